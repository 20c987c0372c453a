"""NIfTI images. Their affine maps an index to the centre of a voxel, not to its corner."""

from pathlib import Path
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.units import centimetres
from qpat_fem.files.formats.raster import Raster
from qpat_fem.geometry.image import Image

_CENTIMETRES = {"meter": 100.0, "mm": 0.1, "micron": 1e-4}


def read_nifti(path: Path) -> Raster:
    """The voxels and their place. A fourth axis is taken for the wavelengths."""
    import nibabel

    image: Any = nibabel.load(path)
    values = np.asanyarray(image.dataobj)
    if values.ndim > 3:
        values = values.reshape(*values.shape[:3], *(n for n in values.shape[3:] if n > 1))
    if not 2 <= values.ndim <= 4:
        raise InputError(f"the image has shape {values.shape}. Save two, three or four axes.")
    values = np.atleast_3d(values)
    affine = image.affine
    if not (image.header["sform_code"] or image.header["qform_code"]):
        # The standard's fallback: the voxel size alone, with no shift and no mirroring.
        affine = np.diag([*image.header["pixdim"][1:4], 1.0])
    steps = affine[:3, :3].astype(float)
    return Raster(
        values,
        ("x", "y", "z", "wavelength")[: values.ndim],
        steps,
        affine[:3, 3] - steps.sum(axis=1) / 2,
        _CENTIMETRES.get(image.header.get_xyzt_units()[0]),
        usual_unit="mm",
    )


def write_nifti(path: Path, values: Floats, like: Image, length_unit: str) -> None:
    """Write values of shape ([wavelengths,] nx, ny[, nz]) on an image's pixels, in millimetres."""
    import nibabel

    dim, millimetres = like.values.ndim, 10 * centimetres(length_unit)
    steps = np.array(like.grid.steps) * millimetres
    affine = np.diag([1, 1, like.thickness * millimetres if like.thickness else 1, 1.0])
    affine[:dim, :dim] = steps
    affine[:dim, 3] = like.origin * millimetres + steps.sum(axis=1) / 2
    if values.ndim > dim:
        values = np.moveaxis(values, 0, -1).reshape(*(*like.values.shape, 1)[:3], -1)
    image = nibabel.Nifti1Image(values, affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, path)
