"""The case files, result folders and checkpoints that release 4108c1a wrote still open whole."""

import re
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import scipy.io
from files.command import error, images, qpat, solved, summary
from numpy.testing import assert_allclose
from released.folders import (
    assert_drawn,
    assert_opens_whole,
    assert_resumed,
    assert_same_layout,
    fields_of,
    saved_state,
)

import qpat_fem as qp

STORED = Path(__file__).with_name("format1")
FINISHED = STORED / "finished"
SIMULATIONS = ["light_2d", "light_3d", "supg"]
RESUMABLE = ["labels", "refined", "spectral", "lights", "simulated"]
RECONSTRUCTIONS = [*RESUMABLE, "born", "peeling"]
GEOMETRY = {"origin", "spacing", "orientation", "wavelengths"}


@pytest.fixture
def copy(tmp_path):
    """The stored files, where a command may write."""
    return shutil.copytree(STORED, tmp_path / "format1")


def run(copy, name, output, *flags, status=0):
    command = "simulate" if name in SIMULATIONS else "reconstruct"
    case = copy / "cases" / f"{name}.toml"
    return qpat(
        command, case, "-o", output, "--no-plots", *data_flag(copy, name), *flags, status=status
    )


def data_flag(copy, name):
    return ["--data", copy / "finished" / "light_2d"] if name == "simulated" else []


def assert_as_released(folder, name):
    # The cases state no texture, and so now get that of tissue, which moves them by up to 1.1%.
    released, tolerance = FINISHED / name, 1e-3 if name in SIMULATIONS else 1.5e-2
    facts = {"kind", "converged", "length_unit", "sources", "wavelengths", "cells", "regions"}
    assert_same_layout(folder, released, facts)
    for key, values in fields_of(released).items():
        assert error(images(folder)[key], values) < tolerance, key

    found, expected = summary(folder), summary(released)
    if name in SIMULATIONS:
        for image, energy in zip(found["energy"], expected["energy"], strict=True):
            assert {key: image[key] for key in energy} == pytest.approx(energy, rel=tolerance)
    else:
        assert found["scale"] == pytest.approx(expected["scale"], rel=tolerance)
        assert found["weight"] == pytest.approx(expected["weight"])


# Case files


@pytest.mark.parametrize("name", SIMULATIONS + RECONSTRUCTIONS)
def test_a_stored_case_gives_the_stored_result(name, copy, tmp_path):
    run(copy, name, tmp_path / "result")
    assert_as_released(tmp_path / "result", name)


@pytest.mark.parametrize("name", SIMULATIONS + RECONSTRUCTIONS)
def test_a_stored_case_passes_the_check(name, copy):
    case = copy / "cases" / f"{name}.toml"
    report = qpat("check", case, "--no-plots", "--groups", 1, *data_flag(copy, name)).stdout
    assert re.search(rf"\b{summary(FINISHED / name)['cells']}\b", report)


def test_images_are_written_in_the_same_formats(copy, tmp_path):
    run(copy, "light_2d", tmp_path / "result")
    found, expected = (
        scipy.io.loadmat(x / "images.mat") for x in (tmp_path / "result", FINISHED / "light_2d")
    )
    for key in ("fluence", "pressure", *GEOMETRY):
        assert_allclose(found[key], expected[key], rtol=2e-3, atol=1e-9, err_msg=key)
    found, expected = (
        nibabel.load(x / "pressure_source2.nii.gz")
        for x in (tmp_path / "result", FINISHED / "light_2d")
    )
    assert_allclose(found.affine, expected.affine)
    assert_allclose(found.get_fdata(), expected.get_fdata(), rtol=2e-3)


# Flags


@pytest.mark.parametrize("name", ["light_2d", "labels"])
def test_a_stored_result_is_replaced_only_with_overwrite(name, copy):
    folder = copy / "finished" / name
    (folder / "images.npz").unlink()
    (folder / "notes.txt").write_text("mine")
    run(copy, name, folder, status=2)
    run(copy, name, folder, "--overwrite", "--groups", 1)
    assert_as_released(folder, name)
    assert (folder / "notes.txt").read_text() == "mine"
    assert not list(folder.glob("*.png"))


def test_resume_without_a_checkpoint_starts_from_the_beginning(copy, tmp_path):
    run(copy, "labels", tmp_path / "result", "--resume")
    assert_as_released(tmp_path / "result", "labels")


@pytest.mark.parametrize(
    "line",
    [
        "demo -o DIR --no-plots --overwrite",
        "demo --output DIR",
        "check CASE -o DIR",
        "check CASE --output DIR",
        "simulate CASE --output DIR",
        "reconstruct CASE --output DIR",
    ],
)
def test_the_other_flags_are_known(line):
    """An unknown flag is refused before --help is heard, so nothing needs to run."""
    qpat(*line.split(), "--help", status=0)
    qpat(*line.split(), "--no-such-flag", "--help", status=2)


# Result folders


@pytest.mark.parametrize(
    "folder",
    [f"finished/{name}" for name in SIMULATIONS + RECONSTRUCTIONS]
    + [f"unfinished/{name}" for name in RESUMABLE],
)
def test_a_stored_folder_opens_whole(folder):
    assert_opens_whole(STORED / folder)


def test_a_stored_folder_keeps_its_regions_in_place():
    domain = qp.read_result(FINISHED / "labels").domain
    labels = np.load(STORED / "cases" / "labels.npz")["segmentation"][1].T
    assert_allclose(qp.to_image(domain, {"gel": 1, "ink": 2, "wall": 3}, [8, 6]).values, labels)


@pytest.mark.parametrize(
    "image",
    [
        {"file": "images.npz", "key": "absorption"},
        {"file": "images.mat", "key": "absorption"},
        {"file": "absorption.nii.gz"},
    ],
    ids=lambda image: image["file"],
)
def test_a_stored_image_serves_as_a_coefficient(image, tmp_path):
    light = solved(
        "simulate",
        tmp_path,
        "light",
        length_unit="mm",
        mesh={"shape": "rectangle", "size": [4, 3], "cells": [8, 6], "origin": [-1, 2]},
        medium={
            "absorption": image | {"file": str(FINISHED / "labels" / image["file"])},
            "scattering": 1.0,
        },
        output={"grid": [8, 6]},
    )
    absorption = (light["pressure"] / light["fluence"])[0, 0]
    assert error(absorption, images(FINISHED / "labels")["absorption"]) < 1e-3


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("finished/light_3d", ["fluence", "pressure"]),
        ("finished/labels", ["reconstruction", "data", "misfit"]),
    ],
)
def test_a_stored_folder_is_drawn(name, figures, copy):
    qpat("plot", copy / name)
    assert_drawn(copy / name, figures)


# Checkpoints


@pytest.mark.parametrize("name", RESUMABLE)
def test_a_stored_checkpoint_resumes(name, copy):
    folder = copy / "unfinished" / name
    state = saved_state(folder / "checkpoint.npz")
    run(copy, name, folder, "--resume")
    # These runs stopped at a misfit below 1. With the values shuffled, one step ends above 10.
    assert_resumed(folder, state, 0.5)
    assert_as_released(folder, name)


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [("labels.toml", "Weight = 2", "Weight = 3"), ("scan.csv", ",", ",1")],
    ids=["case", "data"],
)
def test_a_stored_checkpoint_refuses_another_problem(file, old, new, copy):
    path = copy / "cases" / file
    path.write_text(path.read_text().replace(old, new))
    refusal = run(copy, "labels", copy / "unfinished" / "labels", "--resume", status=2)
    assert "checkpoint" in refusal.stderr
