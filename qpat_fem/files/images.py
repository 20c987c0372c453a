"""From an image file to pixels with axes (x, y[, z]) in the domain's unit."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import AccuracyWarning, InputError, unknown_name
from qpat_fem.files.formats import containers, pictures, tables
from qpat_fem.files.formats.nifti import read_nifti
from qpat_fem.files.formats.patato import read_patato
from qpat_fem.files.formats.raster import Raster
from qpat_fem.files.formats.simpa import read_simpa
from qpat_fem.files.formats.vtk import read_vti
from qpat_fem.files.reading import PathLike, reading, suffix
from qpat_fem.model.domain import Domain
from qpat_fem.model.image import Image
from qpat_fem.model.overlap import extents
from qpat_fem.model.units import centimetres

SUFFIXES = (*containers.SUFFIXES, ".nii", ".vti", *pictures.SUFFIXES, *tables.SUFFIXES)
_SPACE = ("x", "y", "z")
_OTHERS = ("wavelength", "source", "frame")


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What a user says about an image file. The fields are those of `read_image`.

    ``other_lengths`` says whether a thickness or a blur is given in the ``file_unit`` too.
    """

    key: str | None = None
    axes: str | Sequence[str] | None = None
    index: Mapping[str, int] | None = None
    spacing: ArrayLike | None = None
    origin: ArrayLike | None = None
    file_unit: str | None = None
    scale: float = 1.0
    wavelengths: Sequence[float] | None = None
    decimal: str | None = None
    other_lengths: bool = False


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
    layout = Layout(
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


def check_plane(image: Image, layout: Layout, domain: Domain) -> None:
    """Refuse a volume of one layer that the user has put beside a slice's plane."""
    origin = np.ravel(layout.origin if layout.origin is not None else [])
    if domain.section is None or image.values.ndim == 3 or len(origin) < 3 or layout.index:
        return
    low = (
        origin[2]
        * centimetres(layout.file_unit or domain.length_unit)
        / centimetres(domain.length_unit)
    )
    if not low <= 0 <= low + image.slab * (1 + 1e-6):
        raise InputError(
            f"the image's layer starts at z = {low:.4g} {domain.length_unit}, but a slice's images "
            "lie in its plane z = 0. Give origin with x and y alone."
        )


def image_dim(domain: Domain) -> int | None:
    """The ``dim`` for `read_stack`: for the body of a slice, a volume of one layer is 2D."""
    return domain.dim if domain.section is None else None


def read_stack(
    path: Path, layout: Layout, length_unit: str, dim: int | None, source: int | None = None
) -> Stack:
    """Read a file's images for a mesh of that unit and dimension (None: as the image has it).

    ``source`` is the entry to take if the file has a "source" axis and the layout no index on it.
    """
    with reading(path, "an image"):
        index = dict(layout.index or {})
        raster = _name_axes(_load(path, layout, index), layout)
        values, names = raster.values, list(raster.axes or ())
        if "source" in names and source is not None and values.shape[names.index("source")] > 1:
            index.setdefault("source", source)
        if unknown := index.keys() - {*names, "frame"}:
            raise unknown_name("axis in index", unknown.pop(), names)
        wavelengths = raster.wavelengths
        if layout.wavelengths is not None:
            wavelengths = np.array(layout.wavelengths, float)
        count = values.shape[names.index("wavelength")] if "wavelength" in names else 1
        if wavelengths is not None and len(wavelengths) != count:
            raise InputError(f"{len(wavelengths)} wavelengths are stated for {count} image(s).")
        if wavelengths is not None and "wavelength" in index:
            wavelengths = wavelengths[[_within(index["wavelength"], count, "wavelength")]]
        values = _in_order(values, names, index)
        flat = _flat_axis(values.shape[1:], index, dim)
        if flat is not None:
            values = values.squeeze(flat + 1)
        if dim is not None and values.ndim - 1 > dim:
            raise InputError(
                f"the image is {values.ndim - 1}D, of shape {values.shape[1:]}, but the mesh is "
                f'{dim}D. Name a wavelength axis, as in axes = ["wavelength", "x", "y"], or take a '
                "slice, as in index = { z = 0 }."
            )
        place = _place(raster, layout, length_unit, values.ndim - 1, flat, path)
        if raster.thickness is not None and raster.centimetres:
            place["thickness"] = raster.thickness * raster.centimetres / centimetres(length_unit)
        if dim == 2:
            place.pop("thickness", None)
        images = [Image(layout.scale * part.astype(float), **place) for part in values]
        if any(np.isnan(image.values).all() for image in images):
            raise InputError("every pixel is NaN, which means not measured.")
        return Stack(images, wavelengths)


def check_place(image: Image, domain: Domain) -> None:
    """Refuse an image whose size tells of a wrong unit or of swapped axes."""
    low, high = image.grid.bounds()
    start, end = domain.low[: len(low)], domain.high[: len(low)]
    ratios = (high - low) / (end - start)
    where, escape = extents(domain, image.grid), "If it is right as it is, set check_size = false."
    if ratios.max() < 0.15 or (ratios.max() > 7 and ratios.min() > 3):
        ratio = ratios.max() if ratios.max() < 1 else np.sqrt(ratios.max() * ratios.min())
        factor, size = 10 ** round(abs(np.log10(ratio))), "smaller" if ratio < 1 else "larger"
        raise InputError(
            f"the image is about a factor of {factor} {size} than the mesh: {where}. Check the "
            f"unit of its spacing, which file_unit can state, and the length_unit. {escape}"
        )
    if (low >= end).any() or (high <= start).any():
        raise InputError(f"the image misses the mesh: {where}. Check its origin and spacing.")
    alike = np.allclose(np.sort(high - low), np.sort(end - start), rtol=0.01, atol=0)
    if alike and ratios.min() < 0.97:
        raise InputError(
            f"the image's axes seem swapped: {where}. State their order, as in "
            f'axes = "{"zyx"[-len(low) :]}". {escape}'
        )


def _load(path: Path, layout: Layout, index: Mapping[str, int]) -> Raster:
    kind = suffix(path)
    if kind in containers.HDF5_SUFFIXES:
        with containers.open_hdf5(path) as file:
            raster = read_simpa(file, layout.key) or read_patato(file, layout.key, index)
        if raster is not None:
            return raster
    if kind in containers.SUFFIXES:
        with containers.open_arrays(path) as contents:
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
        (*leading, *_SPACE[: len(steps)]),
        steps * contents["spacing"]().ravel(),
        contents["origin"]().ravel(),
        centimetres(str(contents["length_unit"]().item())),
        contents["wavelengths"]().ravel() if leading and "wavelengths" in contents else None,
        float(contents["slab_thickness"]().item()) if "slab_thickness" in contents else None,
    )


def _name_axes(raster: Raster, layout: Layout) -> Raster:
    """Give each axis a name, and turn round those that run backwards."""
    values = containers.numeric(raster.values)
    if layout.axes is None:
        if raster.axes is not None:
            return raster
        if values.ndim > 3:
            values = values.squeeze()
        if values.ndim not in (2, 3):
            raise InputError(
                f"the array has shape {raster.values.shape}, but an image has 2 or 3 axes. If "
                f'it has more, name them, as in axes = ["wavelength", "x", "y", "z"].'
            )
        return Raster(values, _SPACE[: values.ndim])
    words = _words(layout.axes)
    names = tuple(word.lstrip("-") for word in words)
    if raster.axes is not None and words in (raster.axes, ("frame", *raster.axes)):
        return raster
    if len(names) != values.ndim:
        spare = [axis for axis, n in enumerate(values.shape) if n == 1][::-1]
        if not 0 < values.ndim - len(names) <= len(spare):
            raise InputError(
                f"axes names {len(names)} axes, but the array has shape {values.shape}. "
                "Name each of them, in order."
            )
        values = values.squeeze(tuple(spare[: values.ndim - len(names)]))
    if raster.steps is not None and layout.spacing is None:
        raise InputError(
            f"the file states its own axes ({', '.join(raster.axes or ())}) and geometry. "
            "Remove axes, or give spacing too, so as to replace both."
        )
    backwards = tuple(axis for axis, word in enumerate(words) if word.startswith("-"))
    return replace(raster, values=np.flip(values, backwards), axes=names, steps=None, origin=None)


def _words(axes: str | Sequence[str]) -> tuple[str, ...]:
    text = (axes if isinstance(axes, str) else " ".join(axes)).lower()
    words: list[str] = []
    for word in re.findall(r"[^\s,;]+", text):
        words += re.findall("-?[xyz]", word) if re.fullmatch("(-?[xyz])+", word) else [word]
    names = [word.lstrip("-") for word in words]
    for name in names:
        if name not in _SPACE + _OTHERS:
            raise unknown_name("axis", name, _SPACE + _OTHERS)
    if len(set(names)) < len(names) or len(set(names) & set(_SPACE)) < 2:
        raise InputError(f"axes must name two or three of x, y and z, each once, not {axes!r}.")
    return tuple(words)


def spatial_axes(axes: str | Sequence[str]) -> list[str]:
    """Of an array's axes, those that are x, y or z."""
    return [word for word in _words(axes) if word.lstrip("-") in _SPACE]


def _within(position: int, count: int, name: str) -> int:
    if not -count <= position < count:
        raise InputError(f"the index along {name} is {position}, but must be 0 to {count - 1}.")
    return position % count


def _in_order(values: Any, names: list[str], index: Mapping[str, int]) -> Any:
    """The chosen entries, with axes (wavelength, x, y[, z])."""
    for axis, name in enumerate(names):
        count = values.shape[axis]
        if name in index:
            values = values.take([_within(index[name], count, name)], axis)
        elif name in ("source", "frame") and count > 1:
            raise InputError(
                f"the array has {count} entries along {name}. Choose one, counting from 0: "
                f"index = {{ {name} = 0 }}."
            )
    order = [names.index(name) for name in _OTHERS + _SPACE if name in names]
    dim = len(set(names) & set(_SPACE))
    values = values.transpose(order)
    return values.reshape(-1, *values.shape[-dim:])


def _flat_axis(shape: tuple[int, ...], index: Mapping[str, int], dim: int | None) -> int | None:
    """The axis to drop, where a volume of one slice stands for a 2D image."""
    if len(shape) < 3 or dim == 3:
        return None
    sliced = [axis for axis, name in enumerate(_SPACE) if name in index]
    return next(reversed(sliced or [axis for axis, n in enumerate(shape) if n == 1]), None)


def _place(
    raster: Raster, layout: Layout, length_unit: str, dim: int, flat: int | None, path: Path
) -> dict[str, Any]:
    """Spacing, origin and orientation in the domain's unit: the user's, else the file's."""
    given = centimetres(layout.file_unit or length_unit) / centimetres(length_unit)
    place: dict[str, Any] = {"origin": 0.0}
    if raster.steps is not None:
        if raster.origin is None and layout.origin is None:
            raise InputError("the file does not tell where this image lies. Give its origin.")
        unit = _unit(raster, layout, length_unit, path)
        corner = np.zeros(len(raster.steps)) if raster.origin is None else raster.origin
        steps, origin = (x * unit / centimetres(length_unit) for x in (raster.steps, corner))
        for axis, name in enumerate(_SPACE[: len(steps)]):
            if name in (layout.index or {}) and raster.axes is not None:
                count = raster.values.shape[raster.axes.index(name)]
                origin = origin + steps[:, axis] * ((layout.index or {})[name] % count)
        thickness = None if flat is None else float(np.linalg.norm(steps[:, flat]))
        if flat is not None:
            steps = np.delete(steps, flat, axis=1)
            across = np.abs(steps).sum(axis=1).argmin()
            if np.abs(steps[across]).max() > 1e-4 * np.abs(steps).max():
                raise InputError(
                    "the slice lies obliquely in space, so it has no place on a 2D mesh. "
                    "Give axes, spacing and origin."
                )
            steps, origin = np.delete(steps, across, axis=0), np.delete(origin, across)
        spacing = np.linalg.norm(steps, axis=0)
        place = {"spacing": spacing, "origin": origin, "orientation": steps / spacing}
        place["thickness"] = thickness
    elif layout.spacing is None:
        raise InputError(f"the file states no pixel size. Give spacing, in {length_unit}.")
    for name, value in (("spacing", layout.spacing), ("origin", layout.origin)):
        if value is not None:
            numbers = np.ravel(value).astype(float)
            whole = flat is not None and len(numbers) == dim + 1
            place[name] = given * (np.delete(numbers, flat or 0) if whole else numbers)
            if name == "spacing":
                place["thickness"] = given * numbers[flat] if whole else None
    if layout.origin is not None and "orientation" in place:
        # The user's origin is the lowest corner, which is not the first pixel's if it is mirrored.
        counts = [raster.values.shape[i] for i in _kept_axes(raster, flat)]
        edges = place["orientation"] * place["spacing"] * counts
        place["origin"] = place["origin"] - edges.clip(max=0).sum(axis=1)
    return place


def _unit(raster: Raster, layout: Layout, length_unit: str, path: Path) -> float:
    """The centimetres in the unit of a file's own geometry."""
    stated, given = raster.centimetres, layout.file_unit
    if stated is None:
        if raster.usual_unit and not given and layout.spacing is None:
            message = f"{path} states no unit, so {raster.usual_unit} is assumed."
            warnings.warn(f"{message} Say it with file_unit.", AccuracyWarning, stacklevel=2)
        return centimetres(given or raster.usual_unit or length_unit)
    if given and layout.spacing is None and not np.isclose(centimetres(given), stated):
        clash = f"the file states a unit of {10 * stated:g} mm, but file_unit is {given!r}"
        cure = "If the file is wrong, give spacing and origin too."
        if not (layout.other_lengths or np.any(0 if layout.origin is None else layout.origin)):
            raise InputError(f"{clash}. Remove file_unit. {cure}")
        message = f"{path}: {clash}, which holds only for the lengths that you give. {cure}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return stated


def _kept_axes(raster: Raster, flat: int | None) -> list[int]:
    names = raster.axes or ()
    return [names.index(name) for axis, name in enumerate(_SPACE) if name in names and axis != flat]
