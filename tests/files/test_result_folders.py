"""Result folders with unusual names in them, and damaged ones."""

import json
import shutil
from dataclasses import replace

import meshio
import nibabel
import numpy as np
import pytest
import pyvista
import scipy.io
from files.samples import MESHES

import qpat_fem as qp
from qpat_fem.files.output import record, shared_vtu, writing
from qpat_fem.geometry.mesh_arrays import box_arrays

STORED = MESHES.parents[1] / "released" / "format1" / "finished" / "born"
NAMES = ['PEG & "ICG" <1 µM', "a/b", "a_b", "A_b", "../β\t2", "dye", "dye_corners", "é" * 200]


def test_names_come_back_from_the_fields(tmp_path):
    mesh = replace(box_arrays([1, 1], [1, 1]), cell_labels=np.ones(2, int))
    names = [*NAMES, "bell\a"]
    summary = json.loads((STORED / "summary.json").read_text())
    summary |= {"sources": 1, "wavelengths": None, "cells": 2, "units": dict.fromkeys(names, "")}
    fields = {x: np.full(2, i + 1.0) for i, x in enumerate([*names, "data_source1_wavelength1"])}
    record.write_summary(tmp_path / record.SUMMARY, summary)
    domain = qp.Domain.from_arrays(mesh, length_unit="cm")
    shared_vtu.write_fields(tmp_path / record.FIELDS, domain, fields.items())
    found = qp.read_result(tmp_path).fields
    assert {x: found[x].x.array[0] for x in found} == {x: i + 1 for i, x in enumerate(names)}
    assert set(NAMES) < set(pyvista.read(tmp_path / record.FIELDS).cell_data)


def test_each_name_gets_its_own_file_and_variable(tmp_path):
    images = {name: np.full((2, 2), i + 1.0) for i, name in enumerate(NAMES)}
    summary = {"length_unit": "mm", "wavelengths": None}
    writing.write_images(tmp_path, images, qp.Image(np.ones((2, 2)), 1), summary, ["nifti", "mat"])
    files = {x.name.lower(): nibabel.load(x).get_fdata().max() for x in tmp_path.glob("*.nii.gz")}
    assert sorted(files.values()) == list(range(1, len(NAMES) + 1))
    variables = scipy.io.loadmat(tmp_path / "images.mat")
    assert [variables[x][0, 0] for x in ("PEG____ICG___1__M", "a_b", "a_b_2")] == [1, 3, 2]
    assert np.load(tmp_path / "images.npz")["a/b"][0, 0] == 2


def _set(array, where, value):
    array[where] = value


@pytest.mark.parametrize(
    "damage",
    [
        lambda mesh: _set(mesh.cells[0].data, (0, 0), 10**6),
        lambda mesh: _set(mesh.cells[0].data, (0, 0), -1),
        lambda mesh: _set(mesh.cells[0].data, 0, mesh.cells[0].data[-1]),
        lambda mesh: _set(mesh.cells[0].data, (0, 0), mesh.cells[0].data[0, 1]),
        lambda mesh: _set(mesh.points, 0, np.nan),
        lambda mesh: mesh.cell_data.pop("absorption"),
        lambda mesh: mesh.cell_data.pop("region"),
    ],
)
def test_damaged_fields_are_refused(tmp_path, damage):
    folder = shutil.copytree(STORED, tmp_path / "result")
    mesh = meshio.read(folder / "fields.vtu")
    mesh.points, mesh.cells[0].data = mesh.points.copy(), mesh.cells[0].data.copy()
    damage(mesh)
    mesh.write(folder / "fields.vtu")
    with pytest.raises(qp.InputError, match=r"fields\.vtu: .*Restore"):
        qp.read_result(folder)


@pytest.mark.parametrize(
    "entry",
    [
        {"kind": "other"},
        {"sources": 0},
        {"sources": 10**9},
        {"regions": [1]},
        {"units": None},
        {"wavelengths": "red"},
        {"length_unit": "inch"},
        {"misfit": 3},
        {"cells": 1},
    ],
)
def test_a_damaged_summary_is_refused(tmp_path, entry):
    folder = shutil.copytree(STORED, tmp_path / "result")
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | entry))
    with pytest.raises(qp.InputError, match=r"summary\.json"):
        qp.read_result(folder)
