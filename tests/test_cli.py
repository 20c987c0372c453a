"""What the commands compute and write."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import pyvista
import ranks
import scipy.io
from files import samples
from files.command import error, images, qpat, solved, summary, write_case
from files.samples import GIVEN, LABELS, PIXELS, SIZE, SPACING

import qpat_fem as qp

TWO_SIDES = [{"type": "diffuse", "boundary": side} for side in ("xmin", "xmax")]
FINE = {"shape": "rectangle", "size": [1.2, 0.6], "cells": [24, 16]}
COARSE = FINE | {"cells": [12, 8]}
ABSORPTION = {"unknowns": ["absorption"]}


def in_python(medium, sources, **options):
    domain = qp.Domain.box(SIZE, [6, 4], length_unit="cm")
    light = qp.Experiment(domain, sources, ordinates=16, **options).simulate(medium)
    return np.array(
        [[qp.to_image(domain, x, [6, 4]).values for x in row] for row in light.pressure]
    )


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """The folder of a simulation of the phantom on a fine mesh, with images of 12 x 8 pixels."""
    folder = tmp_path_factory.mktemp("measured")
    np.save(folder / "truth.npy", PIXELS)
    medium = {"absorption": {"file": "truth.npy"} | GIVEN, "scattering": 8.0}
    solved(
        "simulate",
        folder,
        "light",
        mesh=FINE,
        medium=medium,
        source=TWO_SIDES,
        output={"grid": [12, 8]},
    )
    return folder / "light"


def test_help_loads_no_solver():
    script = (
        "import sys; from qpat_fem.cli import main\n"
        "try: main(['reconstruct', '--help'])\n"
        "finally: print({'numpy', 'mpi4py', 'dolfinx', 'numba', 'pyvista'} & set(sys.modules))"
    )
    done = ranks.run(1, "-c", script)
    assert done.returncode == 0
    assert "--resume" in done.stdout
    assert done.stdout.endswith("set()\n")


def test_every_public_name_loads():
    assert all(callable(getattr(qp, name)) for name in qp.__all__)


def test_a_beam_through_a_clear_box_follows_beer_lambert(tmp_path):
    found = solved(
        "simulate",
        tmp_path,
        "out",
        mesh={"shape": "box", "size": [1.0, 0.5, 2.0], "cells": [2, 1, 8]},
        medium={"absorption": 0.4, "scattering": 0, "gruneisen": 0.2},
        source=[{"type": "collimated", "boundary": "zmin", "energy": 3}],
        output={"grid": [2, 1, 4]},
    )
    depths = np.linspace(0, 2, 5)
    fluence = 3 / 0.5 * -np.diff(np.exp(-0.4 * depths)) / (0.4 * 0.5)
    assert found["fluence"] == pytest.approx(np.broadcast_to(fluence, (1, 1, 2, 1, 4)), rel=1e-3)
    assert found["pressure"] == pytest.approx(0.08 * found["fluence"])
    written = summary(tmp_path / "out")
    assert (written["format"], written["converged"]) == (1, True)
    assert {"iterations", "seconds", "settings", "versions"} <= written.keys()
    expected = {"input": 3, "absorbed": 3 * (1 - np.exp(-0.8)), "escaped": 3 * np.exp(-0.8)}
    assert written["energy"] == [pytest.approx(expected, rel=1e-3)]
    cells = pyvista.read(tmp_path / "out" / "fields.vtu")
    assert cells["fluence_source1_wavelength1"].mean() == pytest.approx(fluence.mean(), rel=1e-3)
    assert cells.compute_cell_sizes()["Volume"].min() > 0


def test_every_mesh_and_image_format_gives_the_same_result(tmp_path):
    medium = qp.Medium(
        absorption=qp.Image(PIXELS, SPACING), scattering=qp.Image(4.0 * LABELS, SPACING)
    )
    expected = in_python(medium, [qp.DiffuseSource("ymax")])
    pictures = list(samples.write_images(tmp_path).items())
    for i, (mesh, options) in enumerate(samples.write_meshes(tmp_path).items()):
        picture, layout = pictures[i % len(pictures)]
        found = solved(
            "simulate",
            tmp_path,
            f"out{i}",
            mesh={"file": mesh} | options,
            medium={
                "absorption": {"file": picture} | layout,
                "scattering": {"regions": {1: 4, 2: 8}},
            },
            source=[{"type": "diffuse", "boundary": "ymax"}],
        )
        assert found["pressure"] == pytest.approx(expected, rel=1e-5), (mesh, picture)
    assert i >= len(pictures)


def test_the_same_tissue_in_mm_and_cm(tmp_path, measured):
    np.save(tmp_path / "a.npy", PIXELS)
    found = {}
    for unit, per_cm in {"cm": 1, "mm": 10}.items():
        picture = {"file": "a.npy", "spacing": (SPACING * per_cm).tolist(), "scale": 1 / per_cm}
        data = {"file": str(measured / "images.npz"), "key": "pressure", "scale": per_cm**-2}
        case = {
            "length_unit": unit,
            "mesh": COARSE | {"size": (SIZE * per_cm).tolist()},
            "source": [side | {"data": data} for side in TWO_SIDES],
            "reconstruct": ABSORPTION | {"noise": 0.01},
        }
        tissue = {"absorption": picture, "reduced_scattering": 8 / per_cm, "anisotropy": 0.5}
        light = solved("simulate", tmp_path, unit, medium=tissue, **case)
        start = {"absorption": 0.2 / per_cm, "scattering": 8 / per_cm}
        result = solved("reconstruct", tmp_path, f"{unit}2", medium=start, **case)
        found[unit] = [light["pressure"][0, 0] * per_cm**2, result["absorption"] * per_cm]
    assert np.array(found["mm"]) == pytest.approx(np.array(found["cm"]), rel=1e-6)


def test_source_keys_mean_what_the_classes_do(tmp_path):
    np.save(tmp_path / "shade.npy", [[1.0], [0.0]])
    spot = {"centre": [0.5, 0], "width": 0.3, "shape": "tophat"}
    cone = {"direction": [0, -1], "half_angle": 30, "emitter": [[0, 2], [1, 2]]}
    narrow = {"direction": [1, 0], "angular_profile": {"angles": [0, 40], "values": [1, 1]}}
    tables = [
        {"type": "collimated", "boundary": "ymin", "direction": [1, 2], "spot": spot},
        {"type": "cone", "boundary": "ymax", "intensity": 2} | cone,
        {"type": "point", "position": [0, 0.2]} | narrow,
        {"type": "diffuse", "boundary": ["xmin", "ymin"], "together": TWO_SIDES[1:]},
        {"type": "diffuse", "boundary": "ymin", "profile": {"file": "shade.npy", "spacing": 0.6}},
    ]
    sources = [
        qp.CollimatedSource("ymin", [1, 2], profile=qp.Spot(**spot)),
        qp.ConeSource("ymax", intensity=2, **cone),
        qp.PointSource([0, 0.2], profile=lambda v: v[0] >= np.cos(np.radians(40))),
        [qp.DiffuseSource(["xmin", "ymin"]), qp.DiffuseSource("xmax")],
        qp.DiffuseSource("ymin", profile=lambda x: x[0] < 0.6),
    ]
    expected = in_python(qp.Medium(absorption=0.2, scattering=8), sources)
    assert solved("simulate", tmp_path, "out", source=tables)["pressure"] == pytest.approx(expected)


def test_medium_keys_mean_what_the_classes_do(tmp_path):
    (tmp_path / "dye.csv").write_text("nm;dye\n700;0,01\n900;0,03\n")
    table = {
        "chromophores": {
            "HbO2": 40,
            "dye": {"concentration": 2, "spectrum": {"file": "dye.csv", "per": "mm"}},
        },
        "scattering": 8,
        "scattering_spectrum": {"exponent": 1.5, "reference": 800},
        "phase_function": {"angles": [0, 180], "values": [1, 0]},
        "gruneisen_spectrum": [1, 0.5],
        "refractive_index": 1.3,
    }
    medium = qp.Medium(
        chromophores={
            "HbO2": qp.Chromophore(40, qp.absorption_spectrum("HbO2")),
            "dye": qp.Chromophore(2, [0.1, 0.2]),
        },
        scattering=8,
        scattering_spectrum=[(7 / 8) ** -1.5, 1],
        phase_function=lambda cosine: np.pi - np.arccos(cosine),
        gruneisen_spectrum=[1, 0.5],
        refractive_index=1.3,
    )
    source = qp.DiffuseSource("xmin", energy=[1, 3])
    expected = in_python(medium, [source], wavelengths=[700, 800], mirrors="ymin")
    found = solved(
        "simulate",
        tmp_path,
        "out",
        wavelengths=[700, 800],
        mesh=COARSE | {"cells": [6, 4], "mirrors": "ymin"},
        medium=table,
        source=[TWO_SIDES[0] | {"energy": [1, 3]}],
    )
    assert found["pressure"] == pytest.approx(expected)


def test_a_field_of_the_mesh_survives_refinement(tmp_path):
    cells = pyvista.UnstructuredGrid({pyvista.CellType.TRIANGLE: samples.CELLS}, samples.POINTS_3D)
    cells["gland"] = samples.CELL_LABELS - 1.0
    cells.save(tmp_path / "a.vtu")
    medium = {"absorption": {"field": "gland", "scale": 0.3, "offset": 0.1}, "scattering": 8}
    found = solved("simulate", tmp_path, "out", mesh={"file": "a.vtu", "refine": 1}, medium=medium)
    assert (found["pressure"] / found["fluence"])[0, 0] == pytest.approx(0.3 * LABELS - 0.2)
    assert summary(tmp_path / "out")["cells"] == 4 * 48


def test_reconstruction_from_a_simulated_folder_in_another_unit(tmp_path, measured):
    case = {
        "length_unit": "mm",
        "mesh": COARSE | {"size": [12, 6]},
        "medium": {"absorption": 0.02, "scattering": 0.8},
        "source": TWO_SIDES,
        "reconstruct": ABSORPTION,
    }
    found = solved("reconstruct", tmp_path, "out", "--data", measured, **case)
    assert error(10 * found["absorption"], PIXELS) < 0.01 < 0.3 < error(0.2, PIXELS)
    written = summary(tmp_path / "out")
    assert written["converged"]
    assert written["misfit"][-1] < written["misfit"][0]
    assert "absorption" in written["weight"]
    assert sorted(x.name for x in (tmp_path / "out").iterdir()) == [
        "fields.vtu",
        "images.npz",
        "summary.json",
    ]
    stored = qp.read_result(tmp_path / "out")
    again = qp.to_image(stored.domain, stored.fields["absorption"], [6, 4])
    assert again.values == pytest.approx(found["absorption"])


def test_flawed_pixels_and_the_way_back_to_the_inputs_grid(tmp_path, measured):
    sources = []
    for side, values in zip(TWO_SIDES, images(measured)["pressure"][:, 0], strict=True):
        values[2, 3], values[7, 1], values[5, 5:] = 0, -1e-4, np.nan
        # The scanner sees only x < 1, and stores y backwards, in mm.
        affine = [[1, 0, 0, 0.5], [0, -0.75, 0, 5.625], [0, 0, 1, 0], [0, 0, 0, 1]]
        samples.nifti(tmp_path / f"{side['boundary']}.nii", values[:10, ::-1], affine, "mm")
        sources.append(side | {"data": f"{side['boundary']}.nii"})
    output = {"grid": "data", "formats": ["nifti", "mat"]}
    settings = ABSORPTION | {"noise": 0.01}
    found = solved(
        "reconstruct",
        tmp_path,
        "out",
        mesh=COARSE,
        source=sources,
        reconstruct=settings,
        output=output,
    )
    truth = PIXELS.repeat(2, axis=0).repeat(2, axis=1)[:10, ::-1]
    assert np.median(np.abs(found["absorption"] / truth - 1)) < 0.02
    written = nibabel.load(tmp_path / "out" / "absorption.nii.gz")
    assert written.affine == pytest.approx(np.array(affine), abs=1e-6)
    assert written.get_fdata() == pytest.approx(found["absorption"])
    assert scipy.io.loadmat(tmp_path / "out" / "images.mat")["absorption"] == pytest.approx(
        found["absorption"]
    )


def test_wavelengths_come_with_a_scanners_file(tmp_path):
    def medium(oxy, deoxy):
        return {"chromophores": {"HbO2": oxy, "Hb": deoxy}, "scattering": 8}

    light = solved(
        "simulate",
        tmp_path,
        "light",
        wavelengths=[700, 850],
        mesh=FINE,
        medium=medium(70, 30),
        output={"grid": [12, 6]},
    )
    samples.simpa(
        tmp_path / "a.hdf5", dict(zip([700, 850], light["pressure"][0], strict=True)), 1.0
    )
    found = solved(
        "reconstruct",
        tmp_path,
        "out",
        mesh=COARSE,
        medium=medium(40, 40),
        source=[TWO_SIDES[0] | {"data": {"file": "a.hdf5"}}],
        reconstruct={"unknowns": ["hbo2", "hb"], "noise": 0.01},
    )
    assert found["oxygen_saturation"] == pytest.approx(0.7, abs=0.02)
    assert summary(tmp_path / "out")["wavelengths"] == [700, 850]


def test_an_unknown_scale_is_pinned_by_a_known_region(tmp_path, measured):
    labels = np.ones((12, 8))
    labels[:2, :2] = 2
    np.save(tmp_path / "labels.npy", labels)
    data = {"file": str(measured / "images.npz"), "key": "pressure", "scale": 4000}
    found = solved(
        "reconstruct",
        tmp_path,
        "out",
        mesh={"file": "labels.npy", "spacing": [0.1, 0.075], "region_names": {"ink": 2}},
        medium={"absorption": {"regions": {1: 0.2, "ink": PIXELS[0, 0]}}, "scattering": 8},
        source=[side | {"data": data} for side in TWO_SIDES],
        reconstruct=ABSORPTION | {"fit_scale": True, "known_regions": ["ink"]},
    )
    assert summary(tmp_path / "out")["scale"] == pytest.approx(4000, rel=0.03)
    assert error(found["absorption"], PIXELS) < 0.03


def test_a_result_is_written_and_read_on_any_number_of_ranks(tmp_path):
    alone = solved("simulate", tmp_path, "alone", source=TWO_SIDES)
    script = (
        "import numpy as np, qpat_fem as qp; from qpat_fem.cli import main\n"
        "stored = qp.read_result('alone')\n"
        "image = qp.to_image(stored.domain, stored.pressure[1][0], [12, 8])\n"
        "if stored.domain.comm.rank == 0: np.save('read.npy', image.values)\n"
        "for groups in '12':\n"
        "    try: main(f'simulate alone.toml -o {groups} --groups {groups} --no-plots'.split())\n"
        "    except SystemExit as end: assert end.code == 0\n"
    )
    done = ranks.run(2, "-c", script, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Simulated 2 image(s)") == 2
    finer = solved("simulate", tmp_path, "finer", source=TWO_SIDES, output={"grid": [12, 8]})
    assert np.load(tmp_path / "read.npy") == pytest.approx(finer["pressure"][1, 0], rel=1e-12)
    for groups in "12":
        assert summary(tmp_path / groups)["settings"]["groups"] == int(groups)
        assert images(tmp_path / groups)["pressure"] == pytest.approx(alone["pressure"], rel=1e-6)
        stored = qp.read_result(tmp_path / groups)
        image = qp.to_image(stored.domain, stored.pressure[1][0], [12, 8])
        assert image.values == pytest.approx(finer["pressure"][1, 0], rel=1e-6)


def test_check_says_what_was_understood(tmp_path):
    np.save(tmp_path / "half.npy", PIXELS[:3] - 0.105)
    case = write_case(
        tmp_path / "case.toml",
        mesh={"file": str(samples.MESHES / "phantom_41_text.msh")},
        medium={
            "absorption": {"regions": {"fat": 0.1, "gland": 0.3}},
            "reduced_scattering": 8,
            "anisotropy": 0.9,
        },
        source=[TWO_SIDES[0] | {"data": {"file": "half.npy"} | GIVEN}],
        reconstruct=ABSORPTION,
    )
    done = qpat("check", case, "--no-plots")
    lines = {" ".join(line.split()) for line in done.stdout.splitlines()}
    assert {
        "regions fat = 1 (0.57 cm²), gland = 2 (0.15 cm²)",
        "absorption 0.1 to 0.3 1/cm",
        "scattering 80 1/cm",
        "optical thickness 13.87 to 13.91 mean free paths per cell",
        "0 NaN, 1 negative, 0 zero",
    } <= lines
    assert "on 50% of the mesh" in done.stdout
    assert "estimated memory" in done.stdout
    assert done.stderr == ""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"medium": {"absorption": 0.2, "scattering": 8, "anisotropy": 0.9}}, "not mixed up"),
        ({"length_unit": "mm"}, "reduced scattering averages 8 per mm"),
        ({"length_unit": "m"}, "mesh is 1.2 m across"),
        ({"medium": {"absorption": 0.2, "scattering": 8, "gruneisen": 20}}, "gruneisen reaches 20"),
        ({"wavelengths": [700, 800]}, "the same at all"),
    ],
)
def test_implausible_values_draw_one_warning(tmp_path, changes, message):
    case = write_case(tmp_path / "case.toml", **changes)
    for command in (["check"], ["simulate", "-o", tmp_path / "out"]):
        lines = qpat(*command, case, "--no-plots").stderr.splitlines()
        assert sum(message in line for line in lines) == 1
        assert all(line.startswith("qpat: warning: ") for line in lines)


@pytest.mark.parametrize(
    ("name", "noise", "limit"), [("isotropic", 0, 0.015), ("forward_peaked", 0.05, 0.03)]
)
def test_absorption_from_monte_carlo_images(tmp_path, name, noise, limit):
    with np.load(Path(__file__).parent / "reference" / f"square_{name}.npz") as file:
        truth, pressure = file["absorption"], file["absorption"] * file["fluence"]
        known = {key: float(file[key].mean()) for key in ("scattering", "anisotropy")}
    np.save(tmp_path / "a.npy", pressure * np.random.default_rng(0).normal(1, noise, truth.shape))
    found = solved(
        "reconstruct",
        tmp_path,
        "out",
        mesh={"shape": "rectangle", "size": [2, 2], "cells": [50, 50]},
        medium={"absorption": 0.1} | known,
        source=[TWO_SIDES[0] | {"data": {"file": "a.npy", "spacing": 0.04}}],
        solver=None,
        reconstruct=ABSORPTION | {"noise": noise},
        output={"grid": [50, 50]},
    )
    assert error(found["absorption"], truth) <= limit < error(0.1, truth) / 4


def test_reconstruct_keys_reach_the_method(tmp_path, measured):
    np.save(tmp_path / "mask.npy", [[1], [0]])
    given = {"method": "rytov", "prior": "h1", "noise": 0.02, "noise_floor": 1e-6, "misfit": "l2"}
    given |= {"bounds": {"absorption": [0.15, 0.25]}, "max_iterations": 500, "tolerance": 1e-3}
    more = {"weight": {"Absorption": 0.5}, "mask": {"file": "mask.npy", "spacing": 0.6}}
    case = {"source": TWO_SIDES, "reconstruct": ABSORPTION | given | more}
    found = solved("reconstruct", tmp_path, "out", "--data", measured, **case)["absorption"]
    assert [found.min(), found.max()] == pytest.approx([0.15, 0.25])
    written = summary(tmp_path / "out")
    assert given.items() <= written["settings"].items()
    assert written["weight"] == {"absorption": 0.5}
    stored = qp.read_result(tmp_path / "out")
    seen = np.isfinite(qp.to_image(stored.domain, stored.pressure[0][0], [2, 1]).values)
    assert seen.ravel().tolist() == [True, False]


@pytest.mark.parametrize(
    ("scale", "method", "message"),
    [(1, "born", ""), (10, "rytov", "misses the data"), (1e3, "born", "set fit_scale")],
)
def test_data_in_a_wrong_unit_draw_a_warning(tmp_path, measured, scale, method, message):
    data = {"file": str(measured / "images.npz"), "key": "pressure", "scale": scale}
    case = write_case(
        tmp_path / "case.toml",
        source=[source | {"data": data} for source in TWO_SIDES],
        reconstruct=ABSORPTION | {"method": method, "noise": 0.01},
    )
    said = qpat("reconstruct", case, "-o", tmp_path / "out", "--no-plots").stderr
    assert message in said
    assert len(said.splitlines()) == bool(message)


def test_an_explicit_run_speaks_of_no_iterations(tmp_path):
    case = write_case(
        tmp_path / "case.toml",
        medium={"absorption": 0.2, "scattering": 0},
        source=[{"type": "collimated", "boundary": "xmin", "data": 0.1}],
        reconstruct=ABSORPTION | {"method": "explicit", "fit_scale": False},
    )
    said = qpat("reconstruct", case, "-o", tmp_path / "out", "--no-plots").stdout
    assert said.startswith("Reconstructed in ")
