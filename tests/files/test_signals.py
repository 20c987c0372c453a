"""Time series in files, and the commands on them."""

import h5py
import numpy as np
import pytest
from files.command import images, qpat, summary, write_case

import qpat_fem as qp
from qpat_fem.files.signals import read_array

ANGLES = 2 * np.pi * np.arange(40) / 40
RING = 0.4 + 0.9 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
VALUES = np.random.default_rng(0).normal(size=(2, 3, 5, 30))  # frame, wavelength, detector, sample
METRES = np.random.default_rng(1).normal(size=(5, 3)) / 100
DETECTORS = {
    "positions": RING.tolist(),
    "sampling_rate": 10.0,
    "sound_speed": 1500.0,
    "waves": "cylindrical",
}
MESH = {"shape": "rectangle", "size": [0.8, 0.8], "cells": [8, 8]}


def ipasc(path, **facts):
    with h5py.File(path, "w") as file:
        file["binary_time_series_data"] = VALUES.transpose(2, 3, 1, 0)
        facts = {
            "ad_sampling_rate": 4e7,
            "speed_of_sound": "None",
            "dimensionality": "time",
        } | facts
        for name, value in facts.items():
            file[f"meta_data/{name}"] = value
        for number, point in enumerate(METRES):
            file[f"meta_data_device/detectors/{number:010d}/detector_position"] = point
    return path


def test_ipasc_with_its_units_gains_energies_and_frames(tmp_path):
    gains, energies = np.arange(1.0, 6), np.array([[1, 2.0], [3, 4], [5, 6]])
    facts = {"acquisition_wavelengths": [7e-7, 8e-7, 9e-7], "pulse_energy": energies}
    path = ipasc(tmp_path / "a.hdf5", overall_gain=2.0, element_dependent_gain=gains, **facts)
    with pytest.raises(qp.InputError, match="2 frame"):
        qp.read_signals(path, length_unit="mm", sound_speed=1500)
    with pytest.raises(qp.InputError, match="nothing states the detectors' sound_speed"):
        qp.read_signals(path, length_unit="mm", index={"frame": 1})
    pulses = qp.read_signals(path, length_unit="cm", index={"frame": 1}, sound_speed=1500)
    assert [(x.wavelength, x.pulse_energy) for x in pulses] == [(700, 2), (800, 4), (900, 6)]
    assert pulses[2].values == pytest.approx(VALUES[1, 2] / 2 / gains[:, None])
    assert pulses[0].detectors.positions == pytest.approx(100 * METRES)
    assert pulses[0].detectors.sampling_rate == 40
    with pytest.raises(qp.InputError, match="IPASC file of time series"):
        qp.read_image(path, qp.Domain.box([1, 1], [1, 1], length_unit="mm"))


def test_patato_s_raw_data(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["raw_data"] = (32768 + 1000 * VALUES).astype("u2")
        file["raw_data"].attrs.update(fs=4e7, speedofsound=1468)
        file.update(GEOMETRY=METRES, irf=np.eye(30)[15], wavelengths=[700.0, 730, 760])
        file["OverallCorrectionFactor"] = [[1, 2, 3.0], [4, 5, 6]]
    [pulse] = qp.read_signals(
        tmp_path / "a.hdf5", length_unit="mm", index={"frame": 1, "wavelength": 1}
    )
    assert (pulse.wavelength, pulse.pulse_energy, pulse.baseline) == (730, 5, 0)
    assert pulse.detectors.response(np.array([1.0, 7.0])) == pytest.approx(1)
    assert pulse.detectors.positions == pytest.approx(1000 * METRES)


def test_simpa_s_series(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["simulations/time_series_data/800"], file["simulations/time_series_data/1000"] = (
            VALUES[0, :2]
        )
        file["settings/Settings/dt_acoustic_sim"] = 2e-8
        device = file.create_group(
            "digital_device/Device/detection_geometry/LinearArrayDetectionGeometry"
        )
        device.update(pitch_mm=0.5, number_detector_elements=5, sampling_frequency_MHz=40)
        device["device_position_mm"] = [10.0, 5, 1]
    pulses = qp.read_signals(tmp_path / "a.hdf5", length_unit="mm", sound_speed=1540)
    assert [x.wavelength for x in pulses] == [800, 1000]
    assert pulses[0].detectors.sampling_rate == pytest.approx(50)
    assert pulses[0].detectors.positions[0] == pytest.approx([9, 5, 1])


def test_plain_arrays_by_their_axes(tmp_path):
    np.save(tmp_path / "a.npy", VALUES.transpose(3, 0, 2, 1))
    keys = {"positions": METRES, "sampling_rate": 40, "sound_speed": 1500, "length_unit": "m"}
    axes = ["sample", "frame", "detector", "wavelength"]
    pulses = qp.read_signals(tmp_path / "a.npy", axes=axes, index={"frame": 1}, scale=2, **keys)
    assert pulses[1].values == pytest.approx(2 * VALUES[1, 1])
    with pytest.raises(qp.InputError, match="Name its axes"):
        qp.read_signals(tmp_path / "a.npy", axes=axes[:2], **keys)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scan")
    absorption = np.full((16, 16), 0.2)
    absorption[4:8, 8:12] = 0.8
    np.save(folder / "truth.npy", absorption)
    case = write_case(
        folder / "true.toml",
        mesh=MESH | {"refine": 2},
        medium={"absorption": {"file": "truth.npy", "spacing": 0.05}, "scattering": 8.0},
        source=[{"type": "diffuse", "boundary": "all", "energy": 3.0}],
        detectors=DETECTORS | {"start": 1.5},
        wavelengths=[800],
        output={"formats": "ipasc"},
    )
    qpat("simulate", case, "-o", folder / "true")
    return folder


def fit_case(scan, name, signals, **changes):
    source = {"type": "diffuse", "boundary": "all", "signals": signals} | changes.pop("source", {})
    keys = {"unknowns": ["absorption"], "basis": "pixels", "pixel_size": 0.05, "noise": 0.005}
    defaults = {"mesh": MESH, "detectors": {"waves": "cylindrical"}, "output": {"grid": "data"}}
    return write_case(
        scan / f"{name}.toml", source=[source], reconstruct=keys, **defaults | changes
    )


def test_simulated_series_come_back_as_the_absorption(scan):
    assert (scan / "true" / "signals.png").exists()
    case = fit_case(
        scan, "fit", {"file": "true/signals_source1.hdf5", "skip": [3], "samples": [0, 100]}
    )
    assert "positions" in qpat("check", case).stdout
    assert "The fit explains" in qpat("reconstruct", case, "-o", scan / "fit").stdout
    found, truth = images(scan / "fit")["absorption"], np.load(scan / "truth.npy")
    for value in np.unique(truth):
        assert found[truth == value].mean() == pytest.approx(value, rel=0.08)
    with np.load(scan / "fit" / "signals.npz") as file:
        assert np.isnan(file["fitted"][0, 0, 3]).all()
        assert np.isnan(file["fitted"][0, 0, :, 101:]).all()
    (scan / "fit" / "signals.png").unlink()
    qpat("plot", scan / "fit")
    assert (scan / "fit" / "signals.png").exists()
    rehearsal = fit_case(scan, "again", "none.npy", source={"energy": 3.0})
    qpat("reconstruct", rehearsal, "--data", scan / "true", "-o", scan / "again", "--no-plots")
    assert images(scan / "again")["absorption"] == pytest.approx(found, rel=0.15)


def test_the_image_and_its_outline_need_no_body(scan):
    source = [{"signals": "true/signals.npz"}]
    keys = {"pixel_size": 0.025, "size": [1.1, 1.1]}
    case = write_case(scan / "image.toml", source=source, image=keys, mesh=None, medium=None)
    qpat("image", case, "-o", scan / "image")
    assert summary(scan / "image")["explained"] > 0.99
    place = {key: summary(scan / "image")[key] for key in ("spacing", "origin")}
    body = qp.read_domain(
        scan / "image" / "outline.png", length_unit="cm", axes=["-y", "x"], **place
    )
    assert body.cells.volumes.sum() == pytest.approx(0.64, rel=0.1)
    assert [*body.low, *body.high] == pytest.approx([0, 0, 0.8, 0.8], abs=0.051)


@pytest.mark.parametrize(
    ("detectors", "message"),
    [
        ({"sampling_rate": 1e7}, "detectors: sampling_rate is in MHz"),
        ({"positions": RING[1:].tolist()}, "there are 39 detectors"),
        ({"positions": (100 * RING).tolist()}, "end before sound"),
        ({"positions": RING.tolist(), "file_unit": "mm"}, "positions in cm"),
        ({"axes": "xx"}, "x, y and z once each"),
    ],
)
def test_wrong_detectors_are_refused(scan, detectors, message):
    case = fit_case(scan, "wrong", "true/signals.npz", detectors=detectors)
    assert message in qpat("reconstruct", case, "-o", scan / "wrong", status=2).stderr


def test_positions_follow_their_headings(tmp_path):
    (tmp_path / "places.csv").write_text("Y (mm),x_mm\n1,2\n3,4\n")
    assert read_array(tmp_path / "places.csv", None, "positions").tolist() == [[2, 1], [4, 3]]
