"""A user's program, written against docs/api.md of release 4108c1a.

Each part takes a folder to write in. Values are compared with closed forms, or else with what that
release gave, which is in format1/program.json.
"""

import json
import tempfile
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qpat_fem as qp

STORED = Path(__file__).with_name("format1")
CASES = STORED / "cases"
SIMULATED, RECONSTRUCTED = 1e-3, 1e-2
PIXELS = [4, 3]
START = qp.Medium(absorption=0.05, scattering=1.0)


def as_released(name, values, tolerance, stored=STORED):
    expected = np.array(json.loads((stored / "program.json").read_text())[name])
    assert np.shape(values) == expected.shape, name
    assert np.linalg.norm(values - expected) <= tolerance * np.linalg.norm(expected), name


def pixels(domain, field, like=PIXELS):
    return qp.to_image(domain, field, like).values


def by_halves(near, far):
    """The pixels of a field that has one value for x < 2 and another beyond."""
    return np.repeat([near, far], 6).reshape(PIXELS)


def rectangle():
    return qp.Domain.box([4, 3], [8, 6], length_unit="mm", groups=1)


def block():
    """The same rectangle, with a region for each half and a patch at each end."""
    return qp.read_domain(
        CASES / "block.msh",
        length_unit="mm",
        groups=1,
        region_names={"near": 1, "far": 2},
        boundary_names={"left": 11, "right": 12},
    )


def two_lights(domain):
    return qp.Experiment(domain, [qp.DiffuseSource("xmin"), qp.DiffuseSource("xmax")], ordinates=16)


def measured(experiment, medium):
    pressure = experiment.simulate(medium).pressure
    return [[qp.to_image(experiment.domain, x, [8, 6]) for x in row] for row in pressure]


def domains(folder):
    box = qp.Domain.box([3, 2, 1], [3, 2, 1], length_unit="cm")
    assert (box.dim, box.length_unit, box.cell_count) == (3, "cm", 36)
    assert_allclose(box.mesh.geometry.x.min(axis=0), 0, atol=1e-12)
    assert_allclose(box.mesh.geometry.x.max(axis=0), [3, 2, 1])
    assert box.refined().cell_count == 8 * 36

    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [4, 3]], [4, 3])
    cells = np.arange(24, dtype=np.int32)
    halves = 1 + (dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] > 2).astype(np.int32)
    faces = np.sort(dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9))
    own = qp.Domain(
        mesh,
        length_unit="mm",
        cell_tags=dolfinx.mesh.meshtags(mesh, 2, cells, halves),
        facet_tags=dolfinx.mesh.meshtags(mesh, 1, faces, np.full_like(faces, 7)),
        region_names={"near": 1, "far": 2},
        boundary_names={"window": 7},
    )
    for domain in (own, own.refined()):
        assert domain.regions() == {"near": 1, "far": 2}
        assert domain.patches() == {"window": 7}
        assert_allclose(pixels(domain, {"near": 3.0, 2: 5.0}), by_halves(3, 5))
    assert block().patches() == {"left": 11, "right": 12}

    arrays = qp.read_domain(
        CASES / "arrays.npz",
        length_unit="mm",
        file_unit="cm",
        nodes="corners",
        elements="connections",
        first_index=1,
        labels="organ",
    )
    assert (arrays.dim, arrays.cell_count) == (2, 12)
    assert_allclose(pixels(arrays, {1: 1.0, 2: 2.0}, [3, 1]), [[1], [1], [2]])
    assert_allclose(pixels(arrays, arrays.fields["pigment"], [1, 2]), [[0.25, 0.75]])

    labels = qp.read_domain(
        CASES / "labels.npz",
        length_unit="mm",
        key="segmentation",
        axes=["frame", "y", "x"],
        index={"frame": 1},
        spacing=0.5,
        origin=[-1, 2],
    )
    image = qp.to_image(labels, {1: 1.0, 2: 2.0, 3: 3.0}, [8, 6])
    assert_allclose(image.values, np.load(CASES / "labels.npz")["segmentation"][1].T)
    assert_allclose(image.origin, [-1, 2])


def coefficients(folder):
    domain = qp.read_domain(CASES / "nodes.csv", length_unit="mm", elements=CASES / "elements.csv")
    nodes = np.loadtxt(CASES / "nodes.csv", delimiter=",")
    centres = nodes[np.loadtxt(CASES / "elements.csv", int, delimiter=",")].mean(axis=1)
    ramp = np.add.outer(np.arange(4) + 0.5, 2 * np.arange(3) + 1)
    other = qp.Domain.box([4, 3], [8, 6], length_unit="mm").mesh
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(other, ("Lagrange", 1)))
    function.interpolate(lambda x: x[0] + 2 * x[1])
    for field in (lambda x: x[0] + 2 * x[1], qp.Image(ramp, 1.0), function, centres @ [1, 2]):
        assert_allclose(pixels(domain, field), ramp, rtol=SIMULATED)
    assert_allclose(pixels(domain, 0.3), 0.3)


def images(folder):
    domain, values = rectangle(), np.arange(1.0, 13).reshape(PIXELS)
    image = qp.Image(values, spacing=1.0, origin=0, orientation=None)
    assert_allclose(image.values, values)
    assert_allclose(image.spacing, [1, 1])
    mirrored = qp.Image(values, [1, 1], [4, 0], orientation=[[-1, 0], [0, 1]])
    assert_allclose(mirrored.orientation, [[-1, 0], [0, 1]])
    assert_allclose(qp.to_image(domain, field=mirrored, like=image).values, values[::-1])
    beyond = pixels(domain, image, qp.Image(np.zeros((5, 3)), 1.0))
    assert_allclose(beyond, np.vstack([values, np.full(3, np.nan)]))

    np.savez(folder / "scan.npz", p0=[0 * values.T, values.T[::-1]], other=values)
    read = qp.read_image(
        folder / "scan.npz",
        domain,
        key="p0",
        axes=["frame", "-y", "x"],
        index={"frame": 1},
        spacing=0.1,
        origin=[0, 0],
        file_unit="cm",
        scale=2,
    )
    assert_allclose(pixels(domain, read), 2 * values)
    (folder / "small.csv").write_text("1,500;2,250\n3,125;4,000\n")
    small = qp.read_image(folder / "small.csv", domain, spacing=0.01, decimal=",", check_size=False)
    assert_allclose(small.values, [[1.5, 2.25], [3.125, 4]])
    path = STORED / "finished" / "light_2d" / "images.npz"
    picked = qp.read_image(path, domain, key="fluence", index={"source": 1}, wavelength=800)
    assert_allclose(picked.values, np.load(path)["fluence"][1, 1])


def beams(folder):
    """Without scattering, a beam of unit energy on a side 3 long has the fluence exp(−σa x) / 3."""
    domain, medium = block(), qp.Medium(absorption=0.2, scattering=0, gruneisen=0.5)
    decay = np.outer(-np.diff(np.exp(-0.2 * np.arange(5))) / 0.2, np.ones(3))
    sides = ["left", 11, "xmin", lambda x: x[0] < 1e-9, ["left"]]
    sources = [qp.CollimatedSource(side) for side in sides]
    sources.append(qp.CollimatedSource("all", direction=(1, 0), energy=1.0))
    heard = []
    light = qp.Experiment(domain, sources).simulate(
        medium, callback=lambda done, total: heard.append((done, total))
    )
    assert heard[-1] == (6, 6)
    for [fluence], [pressure], energy in zip(
        light.fluence, light.pressure, light.energy, strict=True
    ):
        assert isinstance(fluence, dolfinx.fem.Function)
        assert_allclose(pixels(domain, fluence), decay / 3, rtol=SIMULATED)
        assert_allclose(pixels(domain, pressure), 0.1 * decay / 3, rtol=SIMULATED)
        shares = [energy[key] for key in ("input", "absorbed", "escaped")]
        assert_allclose(shares, [1, 1 - np.exp(-0.8), np.exp(-0.8)], rtol=SIMULATED)

    both = [qp.CollimatedSource("left", intensity=2), qp.CollimatedSource("right", energy=3)]
    [[fluence]] = qp.Experiment(domain, [both]).simulate(medium).fluence
    assert_allclose(pixels(domain, fluence), 2 * decay + decay[::-1], rtol=SIMULATED)


def spectra(folder):
    wavelengths = np.array([700.0, 800.0])
    table = qp.Table(wavelengths=[650, 850], values=[1.0, 3.0], per="cm")
    assert_allclose(table(wavelengths), [1.5, 2.5])
    assert_allclose(qp.power_law(exponent=2, reference=800)(wavelengths), [64 / 49, 1])
    for name in ("HbO2", "Hb", "water", "fat", "melanin"):
        as_released(name, qp.absorption_spectrum(name=name)(wavelengths), SIMULATED)
    (folder / "dye.csv").write_text("nm;blue;green\n700;9;0,05\n800;9;0,15\n")
    dye = qp.read_spectrum(folder / "dye.csv", column="green", per="cm", scale=2, decimal=",")

    medium = qp.Medium(
        absorption=0.01,
        scattering=0,
        chromophores={
            "table": qp.Chromophore(concentration=0.2, spectrum=table),
            "dye": qp.Chromophore(1.0, dye),
            "list": qp.Chromophore(0.01, [1.0, 2.0]),
            "function": qp.Chromophore(0.01, lambda nm: nm / 100),
        },
        gruneisen_spectrum=[1.0, 0.5],
    )
    absorption, domain = np.array([0.13, 0.19]), rectangle()
    beam = qp.CollimatedSource("xmin", energy=[1, 2])
    light = qp.Experiment(domain, [beam], wavelengths=[700, 800]).simulate(medium)
    absorbed = [1, 2] * (1 - np.exp(-4 * absorption))
    assert_allclose(light.wavelengths, wavelengths)
    assert_allclose([x["absorbed"] for x in light.energy], absorbed, rtol=SIMULATED)
    totals = [pixels(domain, x).sum() for x in light.pressure[0]]
    assert_allclose(totals, [1, 0.5] * absorbed, rtol=SIMULATED)


def sources(folder):
    domain = qp.Domain.box([4, 3], [16, 12], length_unit="mm")
    spot = qp.Spot(centre=(0, 1.5), width=2.0, shape="gaussian")
    lights = {
        "diffuse": qp.DiffuseSource(boundary="xmin", intensity=1, profile=spot, refracted=False),
        "refracted": qp.DiffuseSource("ymin", energy=2, profile=lambda x: 1 + x[0], refracted=True),
        "oblique": qp.CollimatedSource("xmin", (1, 0.2), profile=qp.Spot((0, 1.5), 2, "tophat")),
        "point": qp.PointSource(position=(2.1, 0), energy=2, profile=lambda v: v[1] ** 2),
        "lambertian": qp.PointSource((0, 1.4), intensity=1),
        "cone": qp.ConeSource("xmin", direction=(1, 0), half_angle=30, intensity=1, profile=spot),
        "emitter": qp.ConeSource("ymin", (0, 1), 40, energy=2, emitter=[(0.5, -2), (3.5, -2)]),
    }
    medium = qp.Medium(absorption=0.05, scattering=1.0, anisotropy=0.3, refractive_index=1.2)
    light = qp.Experiment(domain, list(lights.values())).simulate(medium)
    for name, [fluence] in zip(lights, light.fluence, strict=True):
        as_released(name, pixels(domain, fluence), SIMULATED)


def solvers(folder):
    domain, source = rectangle(), qp.DiffuseSource("xmin", intensity=1)
    medium = qp.Medium(absorption=0.05, scattering=2.0, anisotropy=0.5)
    experiment = qp.Experiment(
        domain=domain,
        sources=[source],
        ordinates=16,
        scheme="dg",
        degree=1,
        tolerance=1e-9,
        petsc_options={"transport_ksp_max_it": 300, "diffusion_ksp_max_it": 50},
    )
    light = experiment.simulate(medium=medium)
    fluence = pixels(domain, light.fluence[0][0])
    as_released("dg", fluence, SIMULATED)
    assert isinstance(light, qp.Simulation)
    assert light.domain is domain
    assert light.wavelengths is None
    assert light.iterations > 0
    assert isinstance(light.seconds, float)
    settings = {"scheme": "dg", "degree": 1, "ordinates": 16, "tolerance": 1e-9}
    assert {key: light.settings[key] for key in settings} == settings

    def henyey_greenstein(cosine):
        return 1 / (1.25 - cosine)

    for same in (
        qp.Medium(absorption=0.05, reduced_scattering=1.0, anisotropy=0.5),
        qp.Medium(absorption=0.05, scattering=2.0, phase_function=henyey_greenstein),
    ):
        found = pixels(domain, experiment.simulate(same).fluence[0][0])
        assert_allclose(found, fluence, rtol=SIMULATED)

    half = qp.Domain.box([4, 1.5], [8, 3], length_unit="mm")
    mirrored = qp.Experiment(half, [source], ordinates=16, mirrors="ymax").simulate(medium)
    whole = pixels(domain, light.fluence[0][0], [4, 2])
    assert_allclose(pixels(half, mirrored.fluence[0][0], [4, 1]), whole[:, :1], rtol=1e-2)

    for degree in (1, 2):
        options = {"streaming_ksp_max_it": 50}
        supg = qp.Experiment(
            domain, [source], ordinates=8, scheme="supg", degree=degree, petsc_options=options
        )
        as_released(f"supg {degree}", pixels(domain, supg.simulate(START).fluence[0][0]), SIMULATED)


def nonlinear(folder):
    domain = block()
    experiment = two_lights(domain)
    data = measured(experiment, qp.Medium(absorption={1: 0.03, 2: 0.08}, scattering=1.0))
    options = {"unknowns": ["absorption"], "noise": 0.01, "noise_floor": 0.0, "tolerance": 1e-6}
    result = qp.reconstruct(
        experiment=experiment,
        data=[row[0] for row in data],
        start=START,
        method="nonlinear",
        prior="h1",
        weight=100.0,
        misfit="relative",
        optimiser="gauss-newton",
        max_iterations=100,
        petsc_options={"inverse_tao_ls_max_funcs": 40},
        **options,
    )
    found = pixels(domain, result.fields["absorption"])
    as_released("h1", found, RECONSTRUCTED)
    assert isinstance(result, qp.Reconstruction)
    assert isinstance(result.fields["absorption"], dolfinx.fem.Function)
    assert isinstance(result.seconds, float)
    assert_allclose(pixels(domain, result.medium.absorption), found)
    assert_allclose(pixels(domain, result.data[1][0], [8, 6]), data[1][0].values)
    assert result.converged
    assert result.iterations > 0
    assert result.misfit[-1] < result.misfit[0] / 10
    assert (result.weights, result.scale, result.undetermined) == ({"absorption": 100.0}, 1, {})
    assert (result.settings["method"], result.settings["noise"]) == ("nonlinear", 0.01)
    assert result.domain is domain
    assert result.wavelengths is None

    def absorption(data, start=START, **more):
        result = qp.reconstruct(experiment, data, start, **options | more)
        return pixels(domain, result.fields["absorption"])

    truth = by_halves(0.03, 0.08)
    assert_allclose(absorption(data, prior="tv"), truth, rtol=RECONSTRUCTED)
    plain = absorption(data, per_region=True, prior="none", misfit="l2", optimiser="lbfgs")
    assert_allclose(plain, truth, rtol=RECONSTRUCTED)
    bounded = absorption(data, per_region=True, bounds={"absorption": (0.04, 0.06)})
    assert_allclose(bounded, by_halves(0.04, 0.06), rtol=RECONSTRUCTED)

    spoilt = [40 * row[0].values for row in data]
    for values in spoilt:
        values[0], values[5, 2] = 5 * values[0], np.nan
    scaled = qp.reconstruct(
        experiment,
        [qp.Image(values, 0.5) for values in spoilt],
        qp.Medium(absorption={"near": 0.05, "far": 0.08}, scattering=1.0),
        per_region=True,
        known_regions=["far"],
        fit_scale=True,
        mask=lambda x: 1.0 * (x[0] > 0.5),
        **options,
    )
    assert_allclose(scaled.scale, 40, rtol=RECONSTRUCTED)
    assert_allclose(pixels(domain, scaled.fields["absorption"]), truth, rtol=RECONSTRUCTED)

    heard = []

    def stop(iterate):
        heard.append(iterate)
        return True

    with pytest.raises(qp.ConvergenceError) as stopped:
        absorption(data, prior="h1", weight={"absorption": 100.0}, callback=stop)
    assert len(heard) == 1
    assert not stopped.value.result.converged
    resumed = qp.reconstruct(
        experiment, data, START, prior="h1", weight=100.0, resume=heard[0], **options
    )
    history = stopped.value.result.misfit
    assert resumed.misfit[: len(history)] == history
    assert_allclose(pixels(domain, resumed.fields["absorption"]), found, rtol=RECONSTRUCTED)


def other_unknowns(folder):
    domain = block()
    experiment = two_lights(domain)
    for name, (near, far) in {"scattering": (0.8, 1.3), "gruneisen": (0.5, 0.8)}.items():
        truth = {"absorption": 0.05, "scattering": 1.0, name: {"near": near, "far": far}}
        data = experiment.simulate(qp.Medium(**truth)).pressure
        result = qp.reconstruct(experiment, data, START, unknowns=[name], per_region=True)
        found = pixels(domain, result.fields[name])
        assert_allclose(found, by_halves(near, far), rtol=RECONSTRUCTED)

    def blood(**amounts):
        return qp.Medium(
            chromophores={
                name: qp.Chromophore(amount, qp.absorption_spectrum(name))
                for name, amount in amounts.items()
            },
            reduced_scattering=1.0,
            scattering_spectrum=qp.power_law(1.0, 700),
        )

    source = qp.DiffuseSource("left", intensity=[1, 2])
    experiment = qp.Experiment(domain, [source], wavelengths=[700, 850], ordinates=16)
    data = measured(experiment, blood(HbO2={1: 60, 2: 90}, Hb={1: 40, 2: 30}))
    result = qp.reconstruct(
        experiment, data, blood(HbO2=50, Hb=50), unknowns=["HbO2", "Hb"], per_region=True
    )
    assert_allclose(result.wavelengths, [700, 850])
    for name, values in {
        "HbO2": (60, 90),
        "Hb": (40, 30),
        "total_haemoglobin": (100, 120),
        "oxygen_saturation": (0.6, 0.75),
    }.items():
        assert_allclose(pixels(domain, result.fields[name]), by_halves(*values), rtol=RECONSTRUCTED)


def linearised(folder):
    domain = block()
    experiment = two_lights(domain)
    truth = qp.Medium(absorption={1: 0.047, 2: 0.054}, scattering={1: 1.05, 2: 0.96})
    data, unknowns = measured(experiment, truth), ["absorption", "scattering"]
    for method, two_step in (("born", False), ("born", True), ("rytov", False)):
        result = qp.reconstruct(
            experiment,
            data,
            START,
            unknowns=unknowns,
            method=method,
            two_step=two_step,
            per_region=True,
        )
        for name in unknowns:
            found, right = (pixels(domain, x) for x in (result.fields[name], getattr(truth, name)))
            assert_allclose(found, right, rtol=RECONSTRUCTED)


def explicit(folder):
    domain = qp.Domain.box([4, 3], [16, 12], length_unit="mm")
    start = qp.Medium(scattering=0)
    beam = qp.Experiment(domain, [qp.CollimatedSource("xmin", intensity=1)])
    data = [lambda x: 0.2 * np.exp(-0.2 * x[0])]
    result = qp.reconstruct(beam, data, start, unknowns=["absorption"], method="explicit")
    assert_allclose(pixels(domain, result.fields["absorption"]), 0.2, rtol=RECONSTRUCTED)

    cone = qp.Experiment(domain, [qp.ConeSource("ymin", (0, 1), 20)])
    data = cone.simulate(qp.Medium(absorption=0.2, scattering=0)).pressure
    for marching in ("semi-implicit", "euler"):
        result = qp.reconstruct(
            cone, data, start, unknowns=["absorption"], method="explicit", marching=marching
        )
        assert_allclose(pixels(domain, result.fields["absorption"]), 0.2, rtol=RECONSTRUCTED)


def results(folder):
    domain, truth = block(), qp.Medium(absorption={1: 0.03, 2: 0.08}, scattering=1.0)
    experiment = two_lights(domain)
    light = experiment.simulate(truth)
    qp.write_result(light, folder / "light", grid=PIXELS)
    stored = qp.read_result(folder=folder / "light")
    assert isinstance(stored, qp.StoredResult)
    fluence = pixels(domain, light.fluence[1][0])
    assert_allclose(pixels(stored.domain, stored.fluence[1][0]), fluence)
    assert_allclose(np.load(folder / "light" / "images.npz")["fluence"][1, 0], fluence)

    result = qp.reconstruct(
        experiment, stored.pressure, START, unknowns=["absorption"], per_region=True
    )
    like = qp.Image(np.zeros(PIXELS), 1.0)
    qp.write_result(result=result, folder=folder / "found", grid=like)
    found = np.load(folder / "found" / "images.npz")["absorption"]
    assert_allclose(found, by_halves(0.03, 0.08), rtol=RECONSTRUCTED)

    qp.plot(result, path=folder / "found.png", truth=truth)
    qp.plot(folder / "light", folder / "light.png")
    for path in (folder / "found.png", folder / "light.png"):
        assert path.read_bytes().startswith(b"\x89PNG")


def errors(folder):
    with pytest.raises(qp.InputError) as refused:
        qp.Medium(scattering=1.0, reduced_scattering=1.0)
    assert isinstance(refused.value, ValueError)

    experiment = two_lights(rectangle())
    data = measured(experiment, qp.Medium(absorption=0.3, scattering=1.0))
    with pytest.raises(qp.ConvergenceError) as failed:
        qp.reconstruct(experiment, data, START, unknowns=["absorption"], max_iterations=1)
    assert isinstance(failed.value, RuntimeError)
    assert isinstance(failed.value.result, qp.Reconstruction)
    assert not failed.value.result.converged

    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        experiment.simulate(qp.Medium(absorption=10.0, scattering=100.0))
    assert any(issubclass(warning.category, qp.AccuracyWarning) for warning in heard)


PARTS = [
    *(domains, coefficients, images, beams, spectra, sources, solvers),
    *(nonlinear, other_unknowns, linearised, explicit, results, errors),
]

if __name__ == "__main__":
    for part in PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            part(Path(scratch))
