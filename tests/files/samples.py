"""One asymmetric phantom on a grid that is not square, written in every format."""

import gzip
import shutil
from pathlib import Path

from mpi4py import MPI

import dolfinx
import h5py
import meshio
import nibabel
import numpy as np
import PIL.Image
import scipy.io
import tifffile

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays

MESHES = Path(__file__).parent / "meshes"
#: In cm. The pixels are not square either.
SIZE, SPACING = np.array([1.2, 0.6]), np.array([0.2, 0.15])
LABELS = np.ones((6, 4), int)
LABELS[1:3, 2:] = 2
LABELS[4, 0] = 2
PIXELS = np.round(0.1 * LABELS + 0.01 * np.arange(24).reshape(6, 4), 2)
_BOX = box_arrays(SIZE, LABELS.shape)
POINTS, CELLS, CELL_LABELS = _BOX.points, _BOX.cells, np.repeat(LABELS.ravel(), 2)
POINTS_3D = np.pad(POINTS, [(0, 0), (0, 1)])
GIVEN = {"spacing": SPACING.tolist()}


def matlab_73(path, **arrays):
    """As MATLAB saves with -v7.3: a text header, compression, and columns first."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=np.transpose(values), compression="gzip")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def nifti(path, values, affine, unit):
    image = nibabel.Nifti1Image(values, np.array(affine, float))
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)


def simpa(path, volumes, spacing_mm):
    with h5py.File(path, "w") as file:
        file["settings/Settings/voxel_spacing_mm"] = spacing_mm
        for wavelength, values in volumes.items():
            file[f"simulations/optical_forward_model_output/initial_pressure/{wavelength}"] = values


def patato(path, frames, wavelengths, views):
    with h5py.File(path, "w") as file:
        file["wavelengths"] = wavelengths
        dataset = file.create_dataset("recons/Reference Backprojection/0", data=frames)
        for axis, view in zip("XYZ", views, strict=True):
            dataset.attrs[f"RECONSTRUCTION_FIELD_OF_VIEW_{axis}"] = view


def write_images(folder, values=PIXELS):
    """Each file's name, with the keys that its reading needs."""
    np.save(folder / "plain.npy", values)
    np.save(folder / "rows.npy", values.T[::-1])
    np.save(folder / "scaled.npy", values * 1000)
    np.savez(folder / "named.npz", other=values * 0, wanted=values)
    scipy.io.savemat(folder / "five.mat", {"p0": values, "dx": 0.2})
    scipy.io.savemat(folder / "struct.mat", {"scan": {"p0": values, "p1": -values}})
    matlab_73(folder / "seven.MAT", p0=values)
    with h5py.File(folder / "deep.h5", "w", libver="latest") as file:
        file.create_dataset("a/b/c", data=values.T, compression="lzf")
        file["a/other"] = -values
    millimetres = [[2, 0, 0, 1], [0, 1.5, 0, 0.75], [0, 0, 1, 7], [0, 0, 0, 1]]
    nifti(folder / "plain.nii", values, millimetres, "mm")
    # Axis 0 runs down y and axis 1 along x, in metres.
    metres = [[0, 0.002, 0, 0.001], [-0.0015, 0, 0, 0.00525], [0, 0, 1, 0], [0, 0, 0, 1]]
    nifti(folder / "turned.nii.gz", values.T[::-1, :, None], metres, "meter")
    tifffile.imwrite(folder / "plain.tif", values.T, compression="zlib")
    PIL.Image.fromarray(values.astype("f4")).save(folder / "lzw.tiff", compression="tiff_lzw")
    np.savetxt(folder / "plain.csv", values, delimiter=",")
    halves = values.repeat(4, axis=0).repeat(3, axis=1)
    simpa(folder / "simpa.hdf5", {800: halves[:, None, :]}, 0.5)
    views = [(0.001, 0.011), (0, 0), (0.00075, 0.00525)]
    patato(folder / "patato.hdf5", values.T[None, None, :, None, :], [800.0], views)
    return {
        "plain.npy": GIVEN,
        "rows.npy": GIVEN | {"axes": ["-y", "x"]},
        "scaled.npy": {"spacing": [2.0, 1.5], "file_unit": "mm", "scale": 0.001},
        "named.npz": GIVEN | {"key": "wanted"},
        "five.mat": GIVEN,
        "struct.mat": GIVEN | {"key": "scan.p0"},
        "seven.MAT": GIVEN | {"key": "p0"},
        "deep.h5": GIVEN | {"key": "/a/b/c", "axes": "yx"},
        "plain.nii": {},
        "turned.nii.gz": {},
        "plain.tif": GIVEN | {"axes": "yx"},
        "lzw.tiff": GIVEN,
        "plain.csv": GIVEN,
        "simpa.hdf5": {},
        "patato.hdf5": {},
    }


def write_meshes(folder):
    """Each file's name, with the keys that its reading needs. The regions are 1 and 2."""
    made = {}
    for file in MESHES.glob("phantom*.msh"):
        shutil.copy(file, folder)
        made[file.name] = {}
    tagged = meshio.Mesh(POINTS_3D, [("triangle", CELLS)], cell_data={"region": [CELL_LABELS]})
    for name in ("plain.vtu", "plain.vtk", "plain.xdmf"):
        tagged.write(folder / name)
    tagged.write(folder / "text.xdmf", data_format="XML")
    # Unused nodes, stray lines and points, and every other cell turned over.
    turned = np.where(np.arange(len(CELLS))[:, None] % 2, CELLS, CELLS[:, ::-1]) + 1
    spare = np.vstack([[9, 9, 9], POINTS_3D, [-9, 9, 0]])
    blocks = [("line", [[0, 1], [1, 2]]), ("triangle", turned), ("vertex", [[3]])]
    labels = {"tissue_type": [[5, 5], CELL_LABELS, [7]]}
    meshio.Mesh(spare, blocks, cell_data=labels).write(folder / "untidy.vtu")
    apart = [("triangle", np.arange(CELLS.size).reshape(-1, 3))]
    loose = meshio.Mesh(POINTS_3D[CELLS.ravel()] * 10, apart, cell_data=tagged.cell_data)
    loose.write(folder / "unmerged_mm.vtu")
    numbered = {"netgen:index": [CELL_LABELS]}
    meshio.Mesh(POINTS_3D, tagged.cells, cell_data=numbered).write(folder / "plain.vol")
    (folder / "packed.vol.gz").write_bytes(gzip.compress((folder / "plain.vol").read_bytes()))
    labelled = np.column_stack([CELLS + 1, CELL_LABELS])
    scipy.io.savemat(folder / "iso2mesh.mat", {"node": POINTS_3D, "elem": labelled.astype(float)})
    valomc = {"r": POINTS, "H": CELLS + 1.0, "labels": CELL_LABELS}
    scipy.io.savemat(folder / "valomc.mat", {"vmcmesh": valomc})
    matlab_73(folder / "seven_mesh.mat", node=POINTS, elem=labelled)
    np.savez(folder / "columns.npz", xy=POINTS.T, tri=np.column_stack([CELLS, CELL_LABELS]).T)
    np.savez(folder / "spare.npz", nodes=np.vstack([POINTS, [[0.5, 0.1]] * 2]), elements=labelled)
    np.save(folder / "node.npy", POINTS)
    np.save(folder / "elem.npy", labelled)
    for name, rows in (("node", POINTS_3D), ("elem", labelled)):
        numbers = np.column_stack([1 + np.arange(len(rows)), rows])
        np.savetxt(folder / f"{name}_x.dat", numbers, header=f"1 {len(rows)}", comments="")
    np.save(folder / "labels.npy", np.pad(LABELS, 2).astype(np.uint8))
    PIL.Image.fromarray(LABELS.T[::-1].astype(np.uint8)).save(folder / "labels.png")
    affine = [[2, 0, 0, 1], [0, 1.5, 0, 0.75], [0, 0, 1, 0], [0, 0, 0, 1]]
    nifti(folder / "labels.nii.gz", LABELS[..., None].astype(np.int16), affine, "mm")
    _write_with_dolfinx(folder / "dolfinx.xdmf")
    plain = "plain.vtu plain.vtk plain.xdmf text.xdmf dolfinx.xdmf untidy.vtu plain.vol spare.npz"
    plain += " packed.vol.gz iso2mesh.mat valomc.mat seven_mesh.mat labels.nii.gz"
    return {name: {} for name in [*made, *plain.split()]} | {
        "unmerged_mm.vtu": {"file_unit": "mm"},
        "columns.npz": {"nodes": "xy", "elements": "tri"},
        "node.npy": {"elements": str(folder / "elem.npy")},
        "node_x.dat": {"elements": str(folder / "elem_x.dat")},
        "labels.png": GIVEN | {"axes": "-yx"},
        "labels.npy": GIVEN | {"origin": (-2 * SPACING).tolist()},
    }


def _write_with_dolfinx(path):
    domain = qp.Domain.from_arrays(_BOX, length_unit="cm", comm=MPI.COMM_SELF)
    mesh, labels = domain.mesh, CELL_LABELS[domain.cells.ids].astype(np.int32)
    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
    tags = {
        "cells": dolfinx.mesh.meshtags(mesh, 2, np.arange(len(CELLS), dtype=np.int32), labels),
        "facets": dolfinx.mesh.meshtags(mesh, 1, left, 7),
    }
    mesh.topology.create_connectivity(1, 2)
    height = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)), name="height")
    height.interpolate(lambda x: x[1])
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(mesh)
        for name, tag in tags.items():
            tag.name = name
            file.write_meshtags(tag, mesh.geometry)
        file.write_function(height)
