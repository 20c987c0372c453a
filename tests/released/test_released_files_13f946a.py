"""The case files, result folders and checkpoints that release 13f946a wrote still open whole."""

import csv
import re
import shutil
from functools import partial
from pathlib import Path

import meshio
import nibabel
import numpy as np
import pytest
import scipy.io
from files.command import images, qpat, summary, write_case
from numpy.testing import assert_allclose
from released.folders import (
    FITTED,
    LIGHT,
    arrays,
    assert_close,
    assert_drawn,
    assert_interval,
    assert_opens_whole,
    assert_resumed,
    assert_same_layout,
    fields_of,
    saved_state,
)
from scipy.signal import detrend

import qpat_fem as qp

STORED = Path(__file__).with_name("format1_13f946a")
FINISHED = STORED / "finished"
FITS = ["outline", "blood", "heard", "simulated", "series", "intervals", "outliers"]
FRAMES = {"frames": [1, 2, 3], "listed": [1, 0]}
COMMANDS = {"rod_light": "simulate", "inside": "simulate", "image": "image"}
COMMANDS |= dict.fromkeys([*FITS, *FRAMES], "reconstruct")
# What each checkpoint holds that one of the first release did not.
RESUMABLE = {
    "outline": "refinements",
    "blood": "factors",
    "series": "factors",
    "outliers": "threshold",
}
UNFINISHED = [*RESUMABLE, "frames/frame_0001", "frames/frame_0002"]
# The regions' values from which the data were made.
TRUTH = {
    "blood": {
        "muscle": {"HbO2": 60, "Hb": 40, "total_haemoglobin": 100, "oxygen_saturation": 0.6},
        "vessel": {"HbO2": 180, "Hb": 60, "total_haemoglobin": 240, "oxygen_saturation": 0.75},
    },
    "series": {"all": {"absorption": 0.06}},
    "intervals": {"near": {"ink": 0.3}, "far": {"ink": 0.8}},
}


@pytest.fixture
def copy(tmp_path):
    """The stored files, where a command may write."""
    return shutil.copytree(STORED, tmp_path / STORED.name)


def run(copy, name, output, *flags, status=0):
    arguments = copy / "cases" / f"{name}.toml", "-o", output, "--no-plots", *data_flag(name)
    return qpat(COMMANDS[name], *arguments, *flags, status=status)


def data_flag(name):
    return ["--data", FINISHED / "rod_light"] if name == "simulated" else []


def folders_of(name):
    return [f"{name}/frame_{x:04d}" for x in FRAMES[name]] if name in FRAMES else [name]


def assert_as_released(parent, name):
    """``parent`` holds the result of the case under its name."""
    for part in folders_of(name):
        folder, released = parent / part, FINISHED / part
        found, expected = summary(folder), summary(released)
        facts = {"kind", "converged", "length_unit", "sources", "wavelengths", "length"}
        # A slice's cells belong to its discretisation, and the regions' intervals to a method.
        facts |= {"region_numbers" if name in TRUTH else "regions"}
        facts |= set() if "length" in expected else {"cells"}
        assert_same_layout(folder, released, facts)

        tolerance = LIGHT if COMMANDS[name] == "simulate" else FITTED
        if name == "outline":
            tolerance = (
                0.08  # An absorber that shades itself moves about twice as far as the light.
            )
        for key, values in fields_of(released).items():
            if key == "outline":
                assert np.mean(images(folder)[key] != values) < FITTED
            elif not key.endswith(("_low", "_high")):
                # Each source and wavelength counts by itself, or a bright one would hide the rest.
                for at in np.ndindex(values.shape[:-2]):
                    assert_close(images(folder)[key][at], values[at], tolerance, key)
        for image, energy in zip(found.get("energy", []), expected.get("energy", []), strict=True):
            assert {key: image[key] for key in energy} == pytest.approx(energy, LIGHT, 1e-3)
        if (released / "signals.npz").exists():
            assert_same_series(*(arrays(x / "signals.npz") for x in (folder, released)), name)
        if expected.get("explained"):
            assert found["explained"] == pytest.approx(expected["explained"], abs=0.01)
        if name in TRUTH:
            assert_intervals(folder, name)


def assert_same_series(found, expected, name):
    for key, values in expected.items():
        if key == "signals":
            # The release's cylindrical waves were off by 2 to 4% a few wavelengths from a source,
            # and by more nearer to it. The detectors of "inside" are 1 mm from its body, and their
            # series have moved by 7%. tests/instruments/test_sound.py has the closed form there.
            assert_close(found[key], values, 0.08 if name == "inside" else FITTED, key)
        elif key in ("measured", "fitted"):
            assert_same_compared(found[key], values, drifts=name == "series")
        elif values.dtype.kind == "U":
            assert found[key] == values
        else:
            assert_allclose(found[key], values, atol=1e-9, err_msg=key)


def assert_same_compared(found, expected, *, drifts):
    """The series that a fit shows. A channel's time of hearing may move by one sample at each end.

    The release found the line of a channel that ``drifts`` over that time. Now it is found over the
    time in which any channel hears, so both are compared without their lines.
    """
    assert found.shape == expected.shape
    pairs = []
    for new, old in zip(*(x.reshape(-1, x.shape[-1]) for x in (found, expected)), strict=True):
        times = [np.flatnonzero(np.isfinite(x)) for x in (new, old)]
        assert times[0].any() == times[1].any()
        if times[1].any():
            first, last = times[1][[0, -1]]
            assert set(np.setxor1d(*times)) <= {first - 1, first, last, last + 1}
            both = np.intersect1d(*times)
            pair = np.array([new[both], old[both]])
            pairs.append(detrend(pair) if drifts else pair)
    assert_close(*np.hstack(pairs), FITTED)


def assert_intervals(folder, name):
    """Their method may change, so they need only be there, in order, and roughly right."""
    found, fields = summary(folder), images(folder)
    with (folder / "regions.csv").open() as file:
        table = {(row["region"], row["quantity"]): row for row in csv.DictReader(file)}
    for region, quantities in TRUTH[name].items():
        for key, truth in quantities.items():
            interval, row = found["regions"][region][key], table[region, key]
            assert_interval(interval, truth)
            assert row["unit"] == found["units"][key]
            for column in ("mean", "low", "high"):
                assert float(row[column]) == pytest.approx(interval[column], rel=1e-4)
            low, high = fields[f"{key}_low"], fields[f"{key}_high"]
            assert ((low <= fields[key]) & (fields[key] <= high) & (low < high)).all(), key
    for key, stored in summary(FINISHED / name)["factors"].items():
        factor = found["factors"][key]
        assert factor["low"] <= factor["mean"] <= factor["high"], key
        near = abs(factor["mean"] - stored["mean"]) < stored["high"] - stored["low"]
        # The speed of sound and the delay are now found from a free image, and are less certain.
        holds = key in ("sound_speed", "delay") and factor["low"] < stored["mean"] < factor["high"]
        assert near or holds, key


# Case files


@pytest.mark.parametrize("name", COMMANDS)
def test_a_stored_case_gives_the_stored_result(name, copy, tmp_path):
    run(copy, name, tmp_path / name)
    assert_as_released(tmp_path, name)


@pytest.mark.parametrize("name", [name for name in COMMANDS if name != "image"])
def test_a_stored_case_passes_the_check(name, copy):
    report = qpat("check", copy / "cases" / f"{name}.toml", "--no-plots", *data_flag(name)).stdout
    written = summary(FINISHED / folders_of(name)[0])
    assert "length" in written or re.search(rf"\b{written['cells']}\b", report)


def test_a_simulated_slice_is_written_in_the_same_formats(copy, tmp_path):
    run(copy, "rod_light", tmp_path / "result")
    folders = tmp_path / "result", FINISHED / "rod_light"
    found, expected = (scipy.io.loadmat(x / "images.mat") for x in folders)
    for key in ("fluence", "pressure", "slab_thickness"):
        assert_close(found[key], expected[key], LIGHT, key)
    [found], [expected] = (
        qp.read_signals(x / "signals_source1.hdf5", length_unit="mm") for x in folders
    )
    assert_close(found.values, expected.values, FITTED)

    # The surface's faces may change, but the light that leaves through them must add up.
    surface = meshio.read(tmp_path / "result" / "surface.vtu")
    a, b, c = surface.points[surface.cells[0].data].transpose(1, 0, 2)
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
    escaped = areas @ surface.cell_data["exitance_source1_wavelength1"][0]
    assert escaped == pytest.approx(summary(folders[1])["energy"][0]["escaped"], rel=LIGHT)


# Flags


def test_a_stored_image_is_replaced_only_with_overwrite(copy):
    folder = copy / "finished" / "image"
    (folder / "outline.npy").unlink()
    run(copy, "image", folder, status=2)
    qpat("image", copy / "cases" / "image.toml", "--output", folder, "--overwrite")
    assert_as_released(folder.parent, "image")
    assert_drawn(folder, ["pressure", "outline"])


def test_the_flag_for_a_window_is_known():
    """An unknown flag is refused before --help is heard, so no window needs to open."""
    qpat("plot", "DIR", "--show", "--help", status=0)
    qpat("plot", "DIR", "--no-such-flag", "--help", status=2)


# Result folders


@pytest.mark.parametrize(
    "folder",
    [f"finished/{x}" for name in COMMANDS if name != "image" for x in folders_of(name)]
    + [f"unfinished/{name}" for name in UNFINISHED],
)
def test_a_stored_folder_opens_whole(folder):
    assert_opens_whole(STORED / folder, refined=folder == "finished/inside")


def test_a_stored_slice_keeps_its_regions_in_place():
    domain, expected = qp.read_result(FINISHED / "blood").domain, np.ones((4, 4))
    expected[2, 1:3] = 2
    assert_allclose(qp.to_image(domain, {"muscle": 1, "vessel": 2}, [4, 4]).values, expected)


def test_stored_series_open_with_their_detectors():
    stored = arrays(FINISHED / "rod_light" / "signals.npz")
    [plain], [ipasc] = (
        qp.read_signals(FINISHED / "rod_light" / name, length_unit="mm")
        for name in ("signals.npz", "signals_source1.hdf5")
    )
    np.testing.assert_array_equal(plain.values, stored["signals"][0, 0])
    for key in stored.keys() - {"signals", "length_unit", "wavelengths"}:
        np.testing.assert_array_equal(getattr(plain.detectors, key), stored[key], err_msg=key)
    # An IPASC file starts with the pulse, which was eight samples earlier.
    assert_close(ipasc.values[:, 8:], plain.values, 1e-6)
    assert_allclose(ipasc.detectors.positions, stored["positions"], atol=1e-9)
    assert (plain.wavelength, ipasc.wavelength, ipasc.pulse_energy) == pytest.approx((930, 930, 2))


@pytest.mark.parametrize(
    ("name", "file", "key"),
    [
        ("rod_light", "images.npz", "pressure"),
        ("rod_light", "images.mat", "pressure"),
        ("blood", "images.npz", "oxygen_saturation_low"),
        ("outline", "absorption.nii.gz", None),
        ("image", "images.npz", "outline"),
    ],
)
def test_a_stored_image_is_read_in_its_place(name, file, key):
    stored = images(FINISHED / name)
    body = qp.read_result(FINISHED / ("series" if name == "image" else name)).domain
    image = qp.read_image(FINISHED / name / file, body, key=key)
    assert_allclose(image.values.squeeze(), stored[key or "absorption"].squeeze(), rtol=1e-6)
    assert_allclose([image.origin[:2], image.spacing[:2]], [stored["origin"], stored["spacing"]])
    if key and "slab_thickness" in stored:
        assert_allclose(image.thickness, stored["slab_thickness"])


@pytest.mark.parametrize(
    "outline", [{"file": "outline.npy"}, {"file": "outline.png", "axes": ["-y", "x"]}], ids=str
)
def test_a_stored_outline_serves_as_a_mesh(outline, tmp_path):
    mesh = outline | {"file": str(FINISHED / "image" / outline["file"]), "spacing": 0.5}
    keys = {"length_unit": "mm", "source": [{"type": "diffuse", "boundary": "all"}]}
    case = qp.read_case(write_case(tmp_path / "case.toml", mesh=mesh, **keys))
    expected = images(FINISHED / "image")["outline"]
    inside = qp.to_image(case.experiment.domain, 1.0, qp.Image(expected, 0.5)).values
    assert_allclose(np.nan_to_num(inside), expected)

    mesh["cell_size"] = "auto"
    smooth = qp.read_case(write_case(tmp_path / "smooth.toml", mesh=mesh, **keys))
    inside = qp.to_image(smooth.experiment.domain, 1.0, qp.Image(expected, 0.5)).values
    assert np.isfinite(inside[expected == 1]).all()
    assert smooth.experiment.domain.cell_count > case.experiment.domain.cell_count


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("rod_light", ["fluence", "pressure", "exitance", "signals"]),
        ("series", ["reconstruction", "data", "misfit", "uncertainty", "profile", "signals"]),
        ("outline", ["reconstruction", "data", "misfit"]),
    ],
)
def test_a_stored_folder_is_drawn(name, figures, copy):
    qpat("plot", copy / "finished" / name)
    assert_drawn(copy / "finished" / name, figures)


# Checkpoints


@pytest.mark.parametrize("name", RESUMABLE)
def test_a_stored_checkpoint_resumes(name, copy):
    folder = copy / "unfinished" / name
    state = saved_state(folder / "checkpoint.npz")
    assert state[RESUMABLE[name]]
    run(copy, name, folder, "--resume")
    # A slice's light may move by three times the noise, which adds up to 9 to the misfit. One step
    # from the start leaves either slice above 500.
    rise = 20 if "length" in summary(folder) else 0.5
    assert_resumed(folder, state, rise + 0.1 * state["misfit"][-1])
    assert_as_released(folder.parent, name)
    if name == "outline":
        found, expected = (nibabel.load(x / "absorption.nii.gz") for x in (folder, FINISHED / name))
        assert_allclose(found.affine, expected.affine)


def assert_halves(absorption):
    """The truth of the case "response", on the release's default pixels of 0.5 mm."""
    assert_close(absorption, np.repeat([0.03, 0.08], 24).reshape(8, 6), FITTED)


def test_series_resume_on_the_default_pixels_of_their_release(copy):
    """The run is interrupted once more, so that a checkpoint of today has to keep them too."""
    case, folder = copy / "cases" / "response.toml", copy / "unfinished" / "response"
    assert "pixels of 0.4 mm" in qpat("check", case, "--no-plots").stdout
    text, arguments = case.read_text(), ("reconstruct", case, "-o", folder, "--no-plots")
    case.write_text(text + "max_iterations = 2\n")
    qpat(*arguments, "--resume", status=1)
    state = saved_state(folder / "checkpoint.npz")
    assert state["iteration"] == 2
    case.write_text(text)
    qpat(*arguments, "--resume")
    assert_resumed(folder, state, 0.5)
    assert_halves(qp.read_result(folder).fields["absorption"].values)


def test_a_program_resumes_on_those_pixels_too(copy):
    case = qp.read_case(copy / "cases" / "response.toml")
    path = copy / "unfinished" / "response_fit.npz"
    history = saved_state(path)["misfit"]
    fit = partial(qp.reconstruct, case.experiment, case.data, case.medium, **case.options)
    with pytest.raises(qp.InputError, match="checkpoint"):
        fit(checkpoint=path, pixel_size=0.4)
    with pytest.raises(qp.ConvergenceError):
        fit(checkpoint=path, max_iterations=2)
    result = fit(checkpoint=path)
    assert result.misfit[: len(history)] == history
    assert_halves(result.fields["absorption"].values)


def test_an_interrupted_run_of_frames_resumes(copy):
    """The first frame is finished, the second was interrupted, and the third has not begun."""
    folder = copy / "unfinished" / "frames"
    state = saved_state(folder / "frame_0002" / "checkpoint.npz")
    run(copy, "frames", folder, "--resume")
    assert summary(folder / "frame_0001") == summary(STORED / "unfinished/frames/frame_0001")
    assert_resumed(folder / "frame_0002", state, 0.5)
    assert_as_released(folder.parent, "frames")


@pytest.mark.parametrize(
    ("name", "file", "old", "new"),
    [
        ("blood", "blood.toml", "length = 6.0", "length = 7.0"),
        ("series", "series.toml", "delay = 0.05", "delay = 0.1"),
        ("series", "positions.csv", "0.3985", "0.3885"),
    ],
    ids=["body", "factor", "detectors"],
)
def test_a_stored_checkpoint_refuses_another_problem(name, file, old, new, copy):
    path = copy / "cases" / file
    path.write_text(path.read_text().replace(old, new))
    refusal = run(copy, name, copy / "unfinished" / name, "--resume", status=2)
    assert "checkpoint" in refusal.stderr.replace(str(copy), "")
