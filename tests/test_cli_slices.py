"""A scanner's slice through the command: simulated, checked, recovered, stored and resumed."""

import re
import shutil

import numpy as np
import pytest
import ranks
from files.command import error, images, qpat, solved, summary, write_case
from matplotlib.image import imread
from scipy import ndimage

import qpat_fem as qp

CENTRES = np.arange(-4.35, 4.5, 0.3)
RADII = np.hypot(CENTRES[:, None], CENTRES)
VESSEL = np.hypot(CENTRES[:, None] - 1.2, CENTRES + 0.6) < 0.65
PLACE = {"spacing": 0.3, "origin": [-4.5, -4.5]}
SLIT = {"width": 3.0, "along": [0, 1, 0]}
BEAMS = [
    {"type": "beam", "position": [12, 0, z], "direction": [-8, 0, -z], "aperture": SLIT}
    | {"divergence": 12}
    for z in (4, -4)
]
LIGHT = BEAMS[0] | {"together": BEAMS[1:]}
KEYS = {
    "length_unit": "mm",
    "mesh": {"file": "outline.npy", "cell_size": 1.5, "length": 6.0} | PLACE,
    "medium": {"absorption": 0.04, "scattering": 1.0},
    "source": [LIGHT | {"data": {"file": "slice.npy", "thickness": 0.6} | PLACE}],
    "solver": {"ordinates": 14},
    "reconstruct": {"unknowns": ["absorption"], "basis": "pixels", "noise": 0.03},
    "output": {"grid": "data"},
}


def with_data(**changes):
    return KEYS | {"source": [LIGHT | {"data": KEYS["source"][0]["data"] | changes}]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds a noisy slice from a finer mesh with regions, and its reconstruction "whole"."""
    folder = tmp_path_factory.mktemp("slice")
    np.save(folder / "labels.npy", (RADII < 4) * (1 + VESSEL))
    np.save(folder / "outline.npy", RADII < 4)
    np.save(folder / "slice.npy", 1.0 * (RADII < 4))
    fine = {
        "mesh": KEYS["mesh"] | {"file": "labels.npy", "cell_size": 0.6},
        "medium": {"absorption": {"regions": {"1": 0.02, "2": 0.3}}, "scattering": 1.0},
        "solver": {"tolerance": 1e-4},
        "reconstruct": None,
    }
    [[pressure]] = solved("simulate", folder, "light", **KEYS | fine)["pressure"]
    np.save(folder / "exact.npy", pressure)
    np.save(folder / "slice.npy", pressure * np.random.default_rng(0).normal(1, 0.03, RADII.shape))
    solved("reconstruct", folder, "whole", **KEYS)
    return folder


def check_absorption(found):
    assert np.nanmedian(found) == pytest.approx(0.02, rel=0.04)
    assert found[ndimage.binary_erosion(VESSEL)].mean() == pytest.approx(0.3, rel=0.1)


def test_a_slice_is_recovered_at_its_own_resolution_and_stored_so(folder):
    found, said = images(folder / "whole"), summary(folder / "whole")
    check_absorption(found["absorption"])
    assert np.isnan(found["absorption"][RADII > 4.4]).all()
    assert said["settings"]["wavenumbers"] == 8
    assert said["settings"]["light_cells"] > said["cells"] / 18  # Three layers on each side.
    assert (said["length"], said["energy"][0]["emitted"]) == (6, 2)
    stored = qp.read_result(folder / "whole")
    assert stored.fields["absorption"].values == pytest.approx(found["absorption"], nan_ok=True)
    assert stored.pressure[0][0].thickness == 0.6


def test_a_slices_figures_show_the_slice(folder):
    for name, figure in [("whole", "reconstruction"), ("light", "fluence")]:
        qpat("plot", folder / name)
        height, width, _ = imread(folder / name / f"{figure}.png").shape
        assert width < 1.6 * height  # One panel, where a volume has four.


def test_a_simulated_slice_serves_as_data_with_its_thickness(folder):
    data = {"file": "light/images.npz", "key": "pressure"}
    case = write_case(folder / "again.toml", **KEYS | {"source": [LIGHT | {"data": data}]})
    said = qpat("check", case).stdout
    assert "the mean over |z| < 0.3 mm" in said
    assert "on the section, for 8 wavenumbers" in said
    assert re.search(r"estimated time +about \d+ (s|min), within", said)
    assert "% misses the body" in said
    assert "2D mesh" not in said
    red, green, blue = np.moveaxis(imread(folder / "again_check.png")[..., :3], 2, 0)
    assert ((red < 0.2) & (green > 0.9) & (blue > 0.9)).sum() > 200  # The outline.
    assert ((red > 0.8) & (green < 0.3) & (blue < 0.3)).sum() > 200  # The beams.


def test_a_simulation_rehearses_the_slice_and_nifti_keeps_its_thickness(folder):
    keys = KEYS | {"output": {"formats": ["nifti"]}}
    found = solved("reconstruct", folder, "rehearsed", "--data", folder / "light", **keys)
    check_absorption(found["absorption"])
    body = qp.disk(8, length_unit="mm", length=6)
    assert qp.read_image(folder / "rehearsed/absorption.nii.gz", body).slab == pytest.approx(0.6)


def test_check_says_that_a_2d_mesh_is_no_slice(folder):
    source = {"type": "diffuse", "boundary": "all", "data": {"file": "slice.npy"} | PLACE}
    flat = {"mesh": {"shape": "disk", "diameter": 8.0}, "source": [source]}
    said = qpat("check", write_case(folder / "flat.toml", **KEYS | flat), "--no-plots").stdout
    assert "give its length" in said


def test_blur_and_deviation_follow_their_images_axes_and_scale(folder):
    kernel = np.outer([2, 2, 0], [1, 2, 1])
    covered = np.clip(0.5 + (np.sqrt((RADII < 4).sum() / np.pi) - RADII / 0.3), 0, 1)
    blurred = ndimage.convolve(covered * np.nan_to_num(np.load(folder / "exact.npy")), kernel / 16)
    deviation = 0.03 * blurred * (1 + 20 * (CENTRES > 2))
    noisy = np.random.default_rng(0).normal(blurred, deviation)
    np.savez(folder / "scan.npz", p0=1e6 * noisy.T, sd=1e6 * deviation.T)
    np.save(folder / "kernel.npy", kernel.T)
    data = {"file": "scan.npz", "key": "p0", "axes": "yx", "scale": 1e-6}
    keys = with_data(**data, blur="kernel.npy", deviation={"key": "sd"})
    keys["reconstruct"] = KEYS["reconstruct"] | {"noise": 0.0}
    check_absorption(solved("reconstruct", folder, "blurred", **keys)["absorption"])
    assert 0.6 < summary(folder / "blurred")["misfit"][-1] < 1.5


def test_cells_of_a_slice_are_its_triangles(folder):
    keys = KEYS | {"mesh": KEYS["mesh"] | {"file": "labels.npy"}}
    keys["reconstruct"] = {"unknowns": ["absorption"], "noise": 0.03}
    check_absorption(solved("reconstruct", folder, "cells", **keys)["absorption"])
    stored = qp.read_result(folder / "cells")
    layers = qp.to_image(stored.domain, stored.fields["absorption"], [1, 1, 4]).values
    assert np.ptp(layers) < 1e-9


def test_other_ranks_resume_on_a_refined_mesh_and_find_the_same(folder, tmp_path):
    for name in ("outline.npy", "slice.npy"):
        shutil.copy(folder / name, tmp_path)
    whole, steps = images(folder / "whole")["absorption"], summary(folder / "whole")["iterations"]
    inside, arguments = RADII < 3.8, ["reconstruct", "case.toml", "-o", "out", "--no-plots"]
    short = KEYS["reconstruct"] | {"max_iterations": steps - 1}
    write_case(tmp_path / "case.toml", **KEYS | {"reconstruct": short})
    assert ranks.run(2, "-m", "qpat_fem", *arguments, cwd=tmp_path).returncode == 1
    settings = [summary(x)["settings"]["light_cells"] for x in (tmp_path / "out", folder / "whole")]
    assert settings[0] == settings[1]
    write_case(tmp_path / "case.toml", **KEYS)
    done = ranks.run(3, "-m", "qpat_fem", *arguments, "--resume", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert summary(tmp_path / "out")["resumed_after"] == steps - 1
    assert error(images(tmp_path / "out")["absorption"][inside], whole[inside]) < 2e-3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (with_data(thickness=7.0), "lies outside the body"),
        (with_data(file="layer.npy", origin=[-4.5, -4.5, 9]), "lie in its plane z = 0"),
        (with_data(blur=[[1, 2], [3]]), "blur: a kernel must be rows of numbers"),
        (with_data(deviation={"key": "sd"}), "deviation: "),
        ({"source": [BEAMS[0] | {"direction": [1, 0, 0]}]}, "no beam meets the tissue"),
        ({"source": [{"device": "invison"}]}, "Did you mean 'invision'"),
        ({"source": [{"device": "invision", "divergence": 5}]}, "does not go with device"),
        (
            {"mesh": {"shape": "disk", "diameter": 8.0}, "source": [{"device": "invision"}]},
            "length",
        ),
        ({"mesh": {"shape": "disk", "size": [8, 8]}}, "Give it diameter"),
        ({"mesh": KEYS["mesh"] | {"cell_size": "fine"}}, 'or "auto"'),
        ({"mesh": KEYS["mesh"] | {"file": "two.npy"}}, "Set all but one to 0"),
    ],
)
def test_bad_input_is_refused_with_its_cause(folder, changes, message):
    np.save(folder / "layer.npy", RADII[:, :, None])
    np.save(folder / "two.npy", (RADII < 4) & (np.abs(CENTRES) > 0.5))
    case = write_case(folder / "bad.toml", **KEYS | {"output": None} | changes)
    said = qpat("check", case, "--no-plots", status=2).stderr
    assert message in said
    assert said.count("\n") == 1
