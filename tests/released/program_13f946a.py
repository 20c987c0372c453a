"""A user's program, written against what release 13f946a added to docs/api.md.

Each part takes a folder to write in. Values are compared with closed forms, or else with what that
release gave, which is in format1_13f946a/program.json.
"""

import importlib.util
import shutil
import tempfile
from functools import partial
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose
from released import program
from released.folders import FITTED, LIGHT, assert_close, assert_interval, saved_state
from released.program import PIXELS, START, block, by_halves, pixels, rectangle, two_lights
from scipy.sparse.linalg import aslinearoperator

import qpat_fem as qp

STORED = Path(__file__).with_name("format1_13f946a")
CASES, FINISHED = STORED / "cases", STORED / "finished"
HALVES = qp.Medium(absorption={1: 0.03, 2: 0.08}, scattering=1.0)
as_released = partial(program.as_released, stored=STORED)


def volume(domain):
    one = dolfinx.fem.Constant(domain.mesh, 1.0)
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(one * ufl.dx(domain.mesh)))


def fine_pressure():
    """That of the two halves under two lights, from a finer mesh than any fit's."""
    light = two_lights(block().refined()).simulate(HALVES, grid=[8, 6])
    return [row[0] for row in light.images["pressure"]]


def case_files(folder):
    case = qp.read_case(path=CASES / "intervals.toml", data=None, groups=1)
    assert isinstance(case, qp.Case)
    assert isinstance(case.experiment, qp.Experiment)
    assert isinstance(case.medium, qp.Medium)
    assert_allclose(case.data[0][0].values, np.load(CASES / "pair.npy")[0])
    assert (list(case.options["unknowns"]), case.options["noise"]) == (["ink"], 0.01)
    assert case.grid.values.shape == (4, 3)
    assert "96" in case.check(figure=folder / "check.png")
    assert (folder / "check.png").read_bytes().startswith(b"\x89PNG")
    as_released("case", case.simulate().images["fluence"][1][0].values, LIGHT)
    result = case.reconstruct(per_region=True, uncertainty=False)
    assert result.fields.keys() == {"ink"}
    assert_allclose(pixels(result.domain, result.fields["ink"]), by_halves(0.3, 0.8), rtol=FITTED)
    assert len(qp.read_case(CASES / "simulated.toml", data=FINISHED / "rod_light").data) == 1


def bodies(folder):
    place = {"length_unit": "mm", "spacing": 0.25, "origin": [-3.5, -3.5]}
    area = np.load(CASES / "outline.npy").sum() / 16
    flat = qp.read_domain(CASES / "outline.npy", cell_size="auto", **place)
    body = qp.read_domain(CASES / "outline.npy", cell_size=1.0, length=4, **place)
    disk = qp.disk(diameter=2, length_unit="cm", cell_size="auto", length=None, groups=1)
    rod = qp.disk(2, length_unit="cm", cell_size=0.4, length=3)
    assert [x.dim for x in (flat, body, disk, rod)] == [2, 3, 2, 3]
    sizes = [volume(x) for x in (flat, body, disk, rod)]
    assert_allclose(sizes, [area, 4 * area, np.pi, 3 * np.pi], rtol=0.02)
    points = rod.mesh.geometry.x
    assert_allclose([points.min(axis=0), points.max(axis=0)], [[-1, -1, -1.5], [1, 1, 1.5]], 0.03)

    bar = qp.extrude(domain=block(), length=5)
    assert_allclose(volume(bar), 60)
    for field in ({"near": 3.0, "far": 5.0}, qp.Image(by_halves(3.0, 5.0), 1.0)):
        assert_allclose(pixels(bar, field), by_halves(3, 5))
    box = qp.extrude(rectangle(), 4)
    layers = qp.Image(np.arange(1.0, 5).reshape(1, 1, 4) ** 2, [4, 3, 1], [0, 0, -2])
    assert_allclose(pixels(box, layers, qp.Image(np.zeros(PIXELS), 1.0, thickness=4)), 7.5)

    shared = qp.in_groups(domain=block(), sources=2, wavelengths=3, inverse=False)
    assert (shared.cell_count, shared.regions()) == (block().cell_count, {"near": 1, "far": 2})


def expressions(folder):
    domain = rectangle()
    slope = dolfinx.fem.Constant(domain.mesh, 2.0)
    medium = qp.Medium(absorption=slope * ufl.SpatialCoordinate(domain.mesh)[0], scattering=1.0)
    slope.value = 5.0
    assert_allclose(pixels(domain, medium.absorption), np.outer([1, 3, 5, 7], np.ones(3)))


def beams(folder):
    """Without scattering, a beam is dimmed over 2 mm outside, and absorbed over 4 mm inside."""
    domain = block()
    slit = qp.Aperture(width=6, height=0, along=(0, 1))
    beam = qp.BeamSource(position=(-2, 1.5), direction=(1, 0), aperture=slit, energy=4)
    experiment = qp.Experiment(domain, [beam], wavelengths=[800])
    medium = qp.Medium(absorption=0.2, scattering=0, surroundings=0.1)
    light = experiment.simulate(medium, grid=PIXELS, callback=None, progress=False)
    entering = 2 * np.exp(-0.2)
    shares = [light.energy[0][key] for key in ("emitted", "missed", "reflected", "input")]
    assert_allclose(shares, [4, 2, 0, entering], rtol=0.01, atol=1e-9)
    decay = np.outer(-np.diff(np.exp(-0.2 * np.arange(5))) / 0.2, np.ones(3)) * entering / 3
    assert_allclose(light.images["fluence"][0][0].values, decay, rtol=0.01)
    assert_allclose(light.images["pressure"][0][0].values, 0.2 * decay, rtol=0.01)
    exitance = light.exitance[0][0]
    far = exitance.function_space.tabulate_dof_coordinates()[:, 0] > 4 - 1e-9
    assert_allclose(exitance.x.array[far].mean(), entering * np.exp(-0.8) / 3, rtol=0.01)

    index = {"near": 1.5, "far": 1.2}
    glass = qp.Medium(absorption=0.2, scattering=0, refractive_index=index, surroundings=[0.0])
    assert_allclose(experiment.simulate(glass).energy[0]["reflected"], 2 * 0.04, rtol=0.01)

    device = qp.read_device("invision", length_unit="cm", rotation=90, energy=5)
    assert [type(x) for x in device] == [qp.BeamSource] * 10
    assert_allclose(device[0].position, [-3.7025, 0, 1.237], atol=1e-9)
    assert_allclose([x.energy for x in device], 0.5)
    own = qp.read_device(CASES / "scanner.toml", length_unit="mm")
    assert_allclose([x.energy for x in own], [2 / 3, 1 / 3])


def sources(folder):
    domain, opening = rectangle(), qp.Aperture(diameter=0.5)
    lights = {
        "spreading": qp.BeamSource((2, -3), (0, 1), aperture=opening, divergence=20),
        "tip": qp.BeamSource((1.1, 1.4), (1, 0), aperture=opening, numerical_aperture=0.4),
        "point": qp.IsotropicSource(position=(1.1, 1.3), end=None),
        "line": qp.IsotropicSource((1.1, 0.7), end=(3.2, 2.1), energy=2),
        "volume": qp.VolumeSource(density=lambda x: x[0], intensity=0.5),
    }
    light = qp.Experiment(domain, list(lights.values())).simulate(START)
    assert_allclose([x["input"] for x in light.energy], [1, 1, 1, 2, 12], rtol=0.01)
    for name, [fluence] in zip(lights, light.fluence, strict=True):
        as_released(name, pixels(domain, fluence), LIGHT)


def accuracy(folder):
    domain, source = qp.Domain.box([4, 3], PIXELS, length_unit="mm"), qp.DiffuseSource("xmin")
    medium = qp.Medium(absorption=0.5, scattering=4.0)
    with pytest.warns(qp.AccuracyWarning):
        coarse = qp.Experiment(domain, [source]).simulate(medium, grid=[8, 6])
    fine = qp.Experiment(domain, [source], accuracy=0.02).simulate(medium, grid=[8, 6])
    assert 0 < fine.estimated_error < 0.02 < coarse.estimated_error
    assert {"space", "angle", "coefficients", "outline"} <= fine.error_parts.keys()
    # Two results that are both within 2% of the truth may be 4% apart.
    as_released("accurate", fine.images["fluence"][0][0].values, 0.04)

    unread = qp.Experiment(domain, [source], petsc_options={"transport_no_such_option": 1})
    with pytest.warns(UserWarning, match="no_such_option"):
        unread.simulate(START)


def sound(folder):
    """A Gaussian ball f gives the pressure (R − ct) f(R − ct) / 2R at a distance R."""
    box = qp.Domain.box([4, 4, 4], [1, 1, 1], length_unit="mm")
    squares = (0.1 * np.arange(40) - 1.95) ** 2
    ball = qp.Image(np.exp(-2 * np.add.outer(np.add.outer(squares, squares), squares)), 0.1)
    timing = {"sampling_rate": 20, "sound_speed": 1500, "start": 2.0, "samples": 80}
    bare = qp.Detectors(positions=[[8, 2, 2]], waves="spherical", **timing)
    heard = qp.record(domain=box, pressure=ball, detectors=bare)
    lag = 6 - 1.5 * (2 + np.arange(80) / 20)
    assert isinstance(heard, qp.Signals)
    assert_close(heard.values, [lag * np.exp(-2 * lag**2) / 12], 0.02)
    late = qp.Detectors([[8, 2, 2]], impulse_response=np.array([0, 0, 0, 2.0]), zero=1, **timing)
    assert_close(qp.record(box, ball, late).values[:, 2:], 2 * heard.values[:, :-2], 0.01)
    band = {"centre_frequency": 0.5, "bandwidth": 0.8, "element_width": 2.0, "thickness": 1.0}
    pair = qp.Detectors(
        [[8, 2, 0], [8, 4, 0]], **timing | {"sampling_rate": 4, "samples": 16}, **band
    )
    bar = qp.extrude(rectangle(), 4)
    as_released("band", qp.record(bar, lambda x: x[0], pair, pixel_size=0.25).values, LIGHT)

    pulse = qp.Signals(values=heard.values, detectors=bare, wavelength=750, pulse_energy=3)
    qp.write_signals(path=folder / "scan.hdf5", signals=[pulse], length_unit="mm")
    [read] = qp.read_signals(path=folder / "scan.hdf5", length_unit="cm", sound_speed=1480)
    assert_allclose(read.values[:, 40:], heard.values, atol=1e-7)
    assert_allclose(read.detectors.positions, [[0.8, 0.2, 0.2]])
    assert_allclose([read.wavelength, read.pulse_energy], [750, 3])
    assert_allclose([read.detectors.sampling_rate, read.detectors.sound_speed], [20, 1480])
    counts = qp.read_signals(
        CASES / "series.npz",
        length_unit="mm",
        key="counts",
        axes=["frame", "sample", "detector", "wavelength"],
        index={"frame": 1},
        scale=2,
        baseline=1,
        positions=[[x, 5] for x in range(20)],
        sampling_rate=8,
        sound_speed=1500,
    )
    assert_allclose([x.values for x in counts], 2 * np.load(CASES / "series.npz")["counts"][1].T)
    assert counts[0].baseline == 1


def series(folder):
    domain, images = block(), fine_pressure()
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    ring = [2, 1.5] + 4 * np.column_stack([np.cos(angles), np.sin(angles)])
    detectors = qp.Detectors(ring, sampling_rate=8, sound_speed=1500, waves="cylindrical")
    clean = [qp.record(domain, image, detectors) for image in images]
    found, fit = qp.initial_pressure(
        signals=clean[0], like=images[0], length_unit="mm", smoothing=1e-4, iterations=100
    )
    assert_close(found.values, images[0].values, FITTED)
    assert_close(fit["fitted"], fit["measured"], FITTED)

    data = [qp.Signals(x.values + 0.01, x.detectors, baseline=0) for x in clean]
    data[0].values[3] = np.nan
    options = {"unknowns": ["absorption"], "per_region": True, "noise": 0.01}
    result = qp.reconstruct(two_lights(domain), data, START, pixel_size=0.5, **options)
    assert_allclose(pixels(domain, result.fields["absorption"]), by_halves(0.03, 0.08), FITTED)
    assert 0.99 < result.explained <= 1
    assert_close(result.signals["fitted"][1][0], result.signals["measured"][1][0], FITTED)

    matrix = np.cos(np.outer(np.arange(20), np.arange(48)) / 7)
    own = [
        qp.OperatorData(
            values=matrix @ x.values.ravel(), operator=aslinearoperator(matrix), pixels=x
        )
        for x in images
    ]
    result = qp.reconstruct(two_lights(domain), own, START, **options)
    assert_allclose(pixels(domain, result.fields["absorption"]), by_halves(0.03, 0.08), FITTED)


def intervals(folder):
    domain, images = block(), fine_pressure()
    np.save(folder / "spoilt.npy", images[0].values * np.where(np.arange(6) == 2, 3, 1))
    deviation = np.tile(np.where(np.arange(6) == 2, np.inf, 1e-6), (8, 1))
    data = [
        qp.read_image(folder / "spoilt.npy", domain, spacing=0.5, deviation=deviation, blur=0.01),
        qp.Image(1.2 * images[1].values, 0.5, blur=np.array([[0, 0, 0], [0, 1.0, 0], [0, 0, 0]])),
    ]
    fit = partial(
        qp.reconstruct,
        two_lights(domain),
        start=START,
        unknowns=["absorption"],
        basis="pixels",
        misfit="robust",
        noise=0.01,
        uncertain={"source_energy": 0.2},
        progress=False,
    )
    result = fit(data, uncertainty=True)
    low, found, high = (result.fields[f"absorption{x}"] for x in ("_low", "", "_high"))
    assert all(isinstance(x, qp.Image) for x in (low, found, high, result.data[0][0]))
    assert ((low.values <= found.values) & (found.values <= high.values)).all()
    for region, truth in {"near": 0.03, "far": 0.08}.items():
        assert_interval(result.regions[region]["absorption"], truth)
    first, second = (result.factors[f"source_energy_source{x}"] for x in (1, 2))
    assert_interval(second, 1.2)
    assert_allclose(second["mean"] / first["mean"], 1.2, rtol=FITTED)
    assert 0 < result.estimated_error < 0.05
    assert "space" in result.error_parts

    # A frame that starts from its own result has next to nothing left to explain.
    again = fit(data, resume=result)
    assert again.misfit[0] < 10 < result.misfit[0]


def slice_fit(checkpoint, **more):
    """The absorption of the slice in cases/blood.toml at 800 nm."""
    body = qp.read_domain(CASES / "section.npz", length_unit="mm", length=6)
    place = {"spacing": 0.75, "origin": [-3, -3], "thickness": 0.75}
    layout = {"axes": ["frame", "x", "y"], "index": {"frame": 1}}
    image = qp.read_image(CASES / "blood.npy", body, **layout, **place)
    experiment = qp.Experiment(body, [qp.read_device("invision", length_unit="mm", energy=1.2)])
    start = qp.Medium(absorption=0.03, reduced_scattering=0.5, anisotropy=0.5, surroundings=0.002)
    arguments = {"data": [image], "start": start, "unknowns": ["absorption"], "noise": 0.01}
    return qp.reconstruct(experiment, basis="pixels", checkpoint=checkpoint, **arguments | more)


def checkpoints(folder):
    """The stored file has a signature: the brightness and the misfit of the start."""
    path = shutil.copy(STORED / "unfinished" / "slice_fit.npz", folder)
    brighter = qp.Medium(absorption=0.06, reduced_scattering=0.5, anisotropy=0.5)
    for other in ({"start": brighter}, {"noise": 0.02}):
        with pytest.raises(qp.InputError, match="checkpoint"):
            slice_fit(path, **other)
    history = saved_state(path)["misfit"]
    result = slice_fit(path)
    assert result.converged
    assert result.misfit[: len(history)] == history
    # Other light may add up to 9 to the misfit. One step from the start leaves it above 500.
    assert result.misfit[len(history)] < history[-1] + 20
    assert not Path(path).exists()
    as_released("slice", result.fields["absorption"].values, FITTED)
    as_released("losses", [result.energy[0][x] for x in ("emitted", "missed", "reflected")], LIGHT)


def forward_model(folder):
    domain, images = block(), fine_pressure()
    model = qp.ForwardModel(
        experiment=two_lights(domain),
        data=images,
        start=START,
        unknowns=["absorption"],
        basis="pixels",
    )
    truth = np.repeat([0.03, 0.08], 24)
    assert model.shape == (96, 48)
    assert_allclose(model.start, 0.05)
    assert_allclose(model.data, np.ravel([x.values for x in images]))
    assert_allclose(model.sites, np.arange(48))
    assert_allclose(model.centres, 0.25 + 0.5 * np.argwhere(np.ones((8, 6))))
    assert model.pixels.values.shape == (8, 6)
    assert_close(model(truth), model.data, LIGHT)
    assert_allclose(model.fields(truth)["absorption"].values.ravel(), truth)
    assert_allclose(pixels(domain, model.medium(truth).absorption), by_halves(0.03, 0.08))

    step, load = 1e-3 * np.cos(np.arange(48)), np.sin(np.arange(96))
    difference = (model(truth + step) - model(truth - step)) / 2
    jacobian = model.jacobian(parameters=truth)
    assert_close(jacobian @ step, difference, 1e-3)
    assert_allclose((jacobian.T @ load) @ step, load @ (jacobian @ step), rtol=1e-4)
    matrix = model.petsc_jacobian(truth)
    right, left = matrix.createVecs()
    right.array[:] = step
    matrix.mult(right, left)
    assert_close(left.array, difference, 1e-3)
    if importlib.util.find_spec("torch"):
        tensor = importlib.import_module("torch").tensor(truth, requires_grad=True)
        model.torch(tensor).sum().backward()
        assert_close(tensor.grad.numpy(), model.jacobian(truth).T @ np.ones(96), 1e-3)

    build = partial(qp.ForwardModel, two_lights(domain), unknowns=["absorption"])
    far = build(images, START, per_region=True, known_regions=["near"])
    assert (far.shape[1], list(far.sites)) == (1, [2])
    half = build(None, START, basis="pixels", pixel_size=1.0, mask={"near": 1.0, "far": 0.0})
    assert half.shape == (12, 12)


PARTS = [
    *(case_files, bodies, expressions, beams, sources, accuracy),
    *(sound, series, intervals, checkpoints, forward_model),
]

if __name__ == "__main__":
    for part in PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            part(Path(scratch))
