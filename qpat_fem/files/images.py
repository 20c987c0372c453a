"""From an image file to pixels with axes (x, y[, z]) in the domain's unit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, unknown_name
from qpat_fem.base.units import centimetres
from qpat_fem.files.formats import containers, pictures, tables
from qpat_fem.files.formats.ipasc import SERIES
from qpat_fem.files.formats.nifti import read_nifti
from qpat_fem.files.formats.patato import read_patato
from qpat_fem.files.formats.raster import Raster
from qpat_fem.files.formats.simpa import read_simpa
from qpat_fem.files.formats.vtk import read_vti
from qpat_fem.files.image_checks import check_place, check_plane
from qpat_fem.files.image_layout import (
    SPACE,
    ImageLayout,
    flat_axis,
    in_order,
    name_axes,
    placement,
    within,
)
from qpat_fem.files.reading import PathLike, reading, suffix
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image

SUFFIXES = (*containers.SUFFIXES, ".nii", ".vti", *pictures.SUFFIXES, *tables.SUFFIXES)


@dataclass(frozen=True, eq=False)
class Stack:
    """The images of a file, one per wavelength, with the wavelengths where they are known."""

    images: list[Image]
    wavelengths: Floats | None

    def at(self, wavelengths: Sequence[float] | Floats) -> list[Image]:
        """The images of these wavelengths: by value if the file has them, else in its order."""
        if self.wavelengths is None:
            if len(self.images) != len(wavelengths):
                raise InputError(
                    f"there are {len(self.images)} image(s) for {len(wavelengths)} wavelength(s). "
                    'Give one per wavelength: a list of files, or one with a "wavelength" axis.'
                )
            return self.images
        distances = np.abs(np.subtract.outer(np.asarray(wavelengths), self.wavelengths))
        for wanted, distance in zip(wavelengths, distances.min(axis=1), strict=True):
            if distance > 0.01:
                known = ", ".join(f"{value:g}" for value in self.wavelengths)
                raise InputError(f"there is no image at {wanted:g} nm. Choose from: {known}.")
        return [self.images[i] for i in distances.argmin(axis=1)]


def read_image(
    path: PathLike,
    domain: Domain,
    *,
    key: str | None = None,
    axes: str | Sequence[str] | None = None,
    index: Mapping[str, int] | None = None,
    spacing: ArrayLike | None = None,
    origin: ArrayLike | None = None,
    file_unit: str | None = None,
    scale: float = 1.0,
    wavelength: float | None = None,
    decimal: str | None = None,
    check_size: bool = True,
    thickness: float | None = None,
    blur: ArrayLike | None = None,
    deviation: ArrayLike | None = None,
) -> Image:
    """Read one image from NumPy, MATLAB, HDF5 (also SIMPA, PATATO), NIfTI, VTK, TIFF or CSV.

    Args:
        path: the file.
        domain: the image gets its dimension and unit, and is checked against its size.
        key: the array's name, or the HDF5 dataset's path.
        axes: the array's axes in order, such as "yx" or ["wavelength", "-z", "x", "y"]. A minus
            sign marks an axis that runs backwards.
        index: the entry to take along other axes, such as {"frame": 0} or {"z": 12}.
        spacing, origin: the pixel size and the image's lowest corner, in the order x, y[, z].
            They replace what the file says.
        file_unit: the unit of ``spacing`` and ``origin``, if it is not the domain's, and of a file
            that states none. It is refused if all it could do is contradict the file.
        scale: a factor on the values.
        wavelength: which to take, in nm, from a file that states its wavelengths.
        decimal: the decimal mark of a text file in which it is ambiguous.
        check_size: whether to refuse an image that looks a unit off in size, or transposed.
        thickness, blur, deviation: as for an Image, with axes (x, y[, z]), but in the file's units:
            ``file_unit`` and ``scale`` apply to them.
    """
    layout = ImageLayout(
        key=key,
        axes=axes,
        index=index,
        spacing=spacing,
        origin=origin,
        file_unit=file_unit,
        scale=scale,
        decimal=decimal,
        other_lengths=thickness is not None or blur is not None,
    )
    stack = read_stack(Path(path), layout, domain.length_unit, image_dim(domain))
    with reading(Path(path), "an image"):
        if wavelength is None and len(stack.images) > 1:
            raise InputError(
                f"it holds {len(stack.images)} wavelengths. Choose one with wavelength=..., or "
                "with index={'wavelength': ...}."
            )
        image = stack.images[0] if wavelength is None else stack.at([wavelength])[0]
        check_plane(image, layout, domain)
        if check_size:
            check_place(image, domain)
        scaled = None if deviation is None else abs(scale) * np.asarray(deviation, float)
        return as_data(image, file_unit, domain.length_unit, thickness, blur, scaled)


def as_data(
    image: Image,
    file_unit: str | None,
    length_unit: str,
    thickness: float | None,
    blur: ArrayLike | None,
    deviation: ArrayLike | None,
) -> Image:
    """An image with what a user says of its instrument. Lengths are in the ``file_unit``."""
    factor = centimetres(file_unit or length_unit) / centimetres(length_unit)
    place = image.place() | ({} if thickness is None else {"thickness": factor * thickness})
    if blur is not None and np.ndim(blur) < 2:
        blur = factor * np.asarray(blur, float)
    return Image(image.values, **place, blur=blur, deviation=deviation)


def image_dim(domain: Domain) -> int | None:
    """The ``dim`` for `read_stack`: for the body of a slice, a volume of one layer is 2D."""
    return domain.dim if domain.section is None else None


def read_stack(
    path: Path, layout: ImageLayout, length_unit: str, dim: int | None, source: int | None = None
) -> Stack:
    """Read a file's images for a mesh of that unit and dimension (None: as the image has it).

    ``source`` is the entry to take if the file has a "source" axis and the layout no index on it.
    """
    with reading(path, "an image"):
        index = dict(layout.index or {})
        loaded = _load(path, layout, index)
        raster = name_axes(loaded, layout)
        values, names = raster.values, list(raster.axes or ())
        if "source" in names and source is not None and values.shape[names.index("source")] > 1:
            index.setdefault("source", source)
        if unknown := index.keys() - {*names, "frame"}:
            raise unknown_name("axis in index", unknown.pop(), names)
        if index.get("frame", 0) not in (0, -1) and "frame" not in names and not loaded.is_a_frame:
            raise InputError(
                'it has no axis of frames. Name one, as in axes = ["frame", "x", "y"].'
            )
        wavelengths = raster.wavelengths
        if layout.wavelengths is not None:
            wavelengths = np.array(layout.wavelengths, float)
        count = values.shape[names.index("wavelength")] if "wavelength" in names else 1
        if wavelengths is not None and len(wavelengths) != count:
            raise InputError(f"{len(wavelengths)} wavelengths are stated for {count} image(s).")
        if wavelengths is not None and "wavelength" in index:
            wavelengths = wavelengths[[within(index["wavelength"], count, "wavelength")]]
        values = in_order(values, names, index)
        flat = flat_axis(values.shape[1:], index, dim)
        if flat is not None:
            values = values.squeeze(flat + 1)
        if dim is not None and values.ndim - 1 > dim:
            raise InputError(
                f"the image is {values.ndim - 1}D, of shape {values.shape[1:]}, but the mesh is "
                f'{dim}D. Name a wavelength axis, as in axes = ["wavelength", "x", "y"], or take a '
                "slice, as in index = { z = 0 }."
            )
        place = placement(raster, layout, length_unit, values.ndim - 1, flat, path)
        if raster.thickness is not None and raster.centimetres:
            place["thickness"] = raster.thickness * raster.centimetres / centimetres(length_unit)
        if dim == 2:
            place.pop("thickness", None)
        images = [
            Image(x if layout.scale == 1 else layout.scale * x.astype(float), **place)
            for x in values
        ]
        if any(np.isnan(image.values.flat[0]) and np.isnan(image.values).all() for image in images):
            raise InputError("every pixel is NaN, which means not measured.")
        return Stack(images, wavelengths)


def _load(path: Path, layout: ImageLayout, index: Mapping[str, int]) -> Raster:
    kind = suffix(path)
    if kind in containers.HDF5_SUFFIXES:
        with containers.open_hdf5(path) as file:
            if SERIES in file and layout.key is None:
                raise InputError(
                    "this is an IPASC file of time series, and no image. Give it as signals."
                )
            raster = read_simpa(file, layout.key) or read_patato(file, layout.key, index)
        if raster is not None:
            return raster
    if kind in containers.SUFFIXES:
        with containers.open_arrays(path, mapped=layout.mapped) as contents:
            return _own_raster(contents, layout.key) or Raster(
                containers.pick(contents, layout.key)
            )
    if kind not in SUFFIXES:
        raise InputError(f"{kind or 'this'} is no image format. Use {', '.join(SUFFIXES)}.")
    if kind == ".vti":
        return read_vti(path, layout.key)
    if layout.key is not None:
        raise InputError(f"a {kind} file holds one array, which has no name. Remove the key.")
    if kind == ".nii":
        return read_nifti(path)
    if kind in tables.SUFFIXES:
        return Raster(tables.read_table(path, layout.decimal, pixels=True).values)
    return Raster(pictures.read_picture(path, axes_given=layout.axes is not None))


def _own_raster(contents: containers.Contents, key: str | None) -> Raster | None:
    """An array of this package's images.npz or images.mat, which state their geometry."""
    described = {"format", "length_unit", "spacing", "origin", "orientation"}
    if key is None or not described <= contents.keys():
        return None
    values, steps = containers.pick(contents, key), contents["orientation"]()
    leading = ("source", "wavelength")[: values.ndim - len(steps)]
    return Raster(
        values,
        (*leading, *SPACE[: len(steps)]),
        steps * contents["spacing"]().ravel(),
        contents["origin"]().ravel(),
        centimetres(str(contents["length_unit"]().item())),
        contents["wavelengths"]().ravel() if leading and "wavelengths" in contents else None,
        float(contents["slab_thickness"]().item()) if "slab_thickness" in contents else None,
    )
