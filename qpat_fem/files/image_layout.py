"""An array's axes and its place in space: what its file says, and what the user says."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qpat_fem.base.errors import InputError, unknown_name, warn_user
from qpat_fem.base.units import centimetres
from qpat_fem.files.formats import containers
from qpat_fem.files.formats.raster import Raster

SPACE = ("x", "y", "z")
OTHERS = ("wavelength", "source", "frame")


@dataclass(frozen=True, kw_only=True)
class ImageLayout:
    """What a user says about an image file. The fields are those of `read_image`.

    ``other_lengths`` says whether a thickness or a blur is given in the ``file_unit`` too, and
    ``mapped`` whether a large array may stay on the disk.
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
    mapped: bool = False


def name_axes(raster: Raster, layout: ImageLayout) -> Raster:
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
        return Raster(values, SPACE[: values.ndim])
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
        if name not in SPACE + OTHERS:
            raise unknown_name("axis", name, SPACE + OTHERS)
    if len(set(names)) < len(names) or len(set(names) & set(SPACE)) < 2:
        raise InputError(f"axes must name two or three of x, y and z, each once, not {axes!r}.")
    return tuple(words)


def spatial_axes(axes: str | Sequence[str]) -> list[str]:
    """Of an array's axes, those that are x, y or z."""
    return [word for word in _words(axes) if word.lstrip("-") in SPACE]


def within(position: int, count: int, name: str) -> int:
    if not -count <= position < count:
        raise InputError(f"the index along {name} is {position}, but must be 0 to {count - 1}.")
    return position % count


def in_order(values: Any, names: list[str], index: Mapping[str, int]) -> Any:
    """The chosen entries, with axes (wavelength, x, y[, z])."""
    for axis, name in enumerate(names):
        count = values.shape[axis]
        if name in index:
            at = within(index[name], count, name)
            values = values[(slice(None),) * axis + (slice(at, at + 1),)]
        elif name in ("source", "frame") and count > 1:
            raise InputError(
                f"the array has {count} entries along {name}. Choose one, counting from 0: "
                f"index = {{ {name} = 0 }}."
            )
    order = [names.index(name) for name in OTHERS + SPACE if name in names]
    dim = len(set(names) & set(SPACE))
    values = values.transpose(order)
    return values.reshape(-1, *values.shape[-dim:])


def flat_axis(shape: tuple[int, ...], index: Mapping[str, int], dim: int | None) -> int | None:
    """The axis to drop, where a volume of one slice stands for a 2D image."""
    if len(shape) < 3 or dim == 3:
        return None
    sliced = [axis for axis, name in enumerate(SPACE) if name in index]
    return next(reversed(sliced or [axis for axis, n in enumerate(shape) if n == 1]), None)


def placement(
    raster: Raster, layout: ImageLayout, length_unit: str, dim: int, flat: int | None, path: Path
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
        for axis, name in enumerate(SPACE[: len(steps)]):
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


def _unit(raster: Raster, layout: ImageLayout, length_unit: str, path: Path) -> float:
    """The centimetres in the unit of a file's own geometry."""
    stated, given = raster.centimetres, layout.file_unit
    if stated is None:
        if raster.usual_unit and not given and layout.spacing is None:
            message = f"{path} states no unit, so {raster.usual_unit} is assumed."
            warn_user(f"{message} Say it with file_unit.")
        return centimetres(given or raster.usual_unit or length_unit)
    if given and layout.spacing is None and not np.isclose(centimetres(given), stated):
        clash = f"the file states a unit of {10 * stated:g} mm, but file_unit is {given!r}"
        cure = "If the file is wrong, give spacing and origin too."
        if not (layout.other_lengths or np.any(0 if layout.origin is None else layout.origin)):
            raise InputError(f"{clash}. Remove file_unit. {cure}")
        message = f"{path}: {clash}, which holds only for the lengths that you give. {cure}"
        warn_user(message)
    return stated


def _kept_axes(raster: Raster, flat: int | None) -> list[int]:
    names = raster.axes or ()
    return [names.index(name) for axis, name in enumerate(SPACE) if name in names and axis != flat]
