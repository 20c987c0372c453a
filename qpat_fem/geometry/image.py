"""Pixel images and their place in space."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError


@dataclass(frozen=True)
class Grid:
    """Pixel (i, j[, k]) has its first corner at ``origin + steps @ (i, j[, k])``."""

    shape: tuple[int, ...]
    origin: tuple[float, ...]
    steps: tuple[tuple[float, ...], ...]

    @property
    def volume(self) -> float:
        """Of one pixel."""
        return float(abs(np.linalg.det(self.steps)))

    def indices(self, points: Floats) -> Floats:
        """Positions of shape (..., dim) in units of pixels."""
        return (points - self.origin) @ np.linalg.inv(self.steps).T

    def points(self, indices: Floats) -> Floats:
        """The inverse of `indices`."""
        return self.origin + indices @ np.array(self.steps).T

    def bounds(self) -> tuple[Floats, Floats]:
        """Opposite corners of the bounding box."""
        edges = np.array(self.steps) * self.shape
        return self.origin + edges.clip(max=0).sum(1), self.origin + edges.clip(min=0).sum(1)

    def window(self, first: Ints, stop: Ints) -> "Grid":
        """The pixels from the indices ``first`` up to ``stop``, which may lie beyond this grid."""
        origin = self.points(np.asarray(first, float))
        return Grid(tuple((stop - first).tolist()), tuple(origin.tolist()), self.steps)

    def between(self, low: float, high: float) -> "Grid":
        """A 2D grid as one layer of voxels between two heights."""
        steps = (*((*row, 0.0) for row in self.steps), (0.0, 0.0, float(high - low)))
        return Grid((*self.shape, 1), (*self.origin, float(low)), steps)


@dataclass(frozen=True, eq=False, init=False)
class Image:
    """Pixel averages with axes (x, y[, z]). NaN means not measured. Every rank holds all of it.

    On a 3D body, a 2D image is the same all along z where it is a coefficient. Where it is data
    or a result, it is the mean over the slab |z| < thickness / 2.

    Args:
        values: a 2D or 3D array. It is copied, unless it is a read-only memory map of doubles.
        spacing: the pixel size, one number or one per axis, in the domain's unit.
        origin: the corner of the first pixel.
        orientation: for a rotated or mirrored image, a matrix whose columns are the directions
            of its axes.
        thickness: of that slab; by default one pixel.
        blur: of data, the full width at half maximum of a Gaussian, in the domain's unit: one
            number or one per axis. Or a kernel on the same pixels, odd along each axis.
        deviation: of data, each pixel's standard deviation, in the unit of the values.
    """

    values: Floats
    spacing: Floats
    origin: Floats
    orientation: Floats
    thickness: float | None
    blur: Floats | None
    deviation: Floats | None

    def __init__(
        self,
        values: ArrayLike,
        spacing: ArrayLike,
        origin: ArrayLike = 0.0,
        *,
        orientation: ArrayLike | None = None,
        thickness: float | None = None,
        blur: ArrayLike | None = None,
        deviation: ArrayLike | None = None,
    ) -> None:
        pixels = np.asarray(values)
        if pixels.dtype.kind not in "biuf":
            raise InputError(f"an image must hold real numbers, not {pixels.dtype}.")
        if pixels.ndim not in (2, 3) or pixels.size == 0:
            raise InputError(f"an image must have 2 or 3 axes, but its shape is {pixels.shape}.")
        if np.isinf(pixels).any():
            raise InputError("the image holds infinite values. Mark missing pixels with NaN.")
        dim = pixels.ndim
        steps = _per_axis("spacing", spacing, dim)
        if (steps <= 0).any():
            raise InputError(f"an image's spacing must be positive, not {steps.tolist()}.")
        axes = np.eye(dim) if orientation is None else np.asarray(orientation, float)
        if axes.shape != (dim, dim) or not abs(np.linalg.det(axes)) > 1e-6:
            raise InputError(f"an image's orientation must be an invertible {dim} x {dim} matrix.")
        if thickness is not None and dim == 3:
            raise InputError("thickness is for a 2D image of a 3D body, but this image is 3D.")
        if thickness is not None and not 0 < thickness < np.inf:
            raise InputError(f"an image's thickness must be positive, not {thickness}.")
        fields = {
            "values": pixels.astype(float, copy=pixels.flags.writeable or not _is_free(pixels)),
            "spacing": steps,
            "origin": _per_axis("origin", origin, dim),
            "orientation": axes,
            "thickness": thickness,
            "blur": None if blur is None else _blur(blur, steps * pixels.shape),
            "deviation": None if deviation is None else _deviation(deviation, pixels.shape),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @property
    def grid(self) -> Grid:
        """The pixels' geometry, which can be compared and hashed."""
        steps = tuple(map(tuple, (self.orientation * self.spacing).tolist()))
        return Grid(self.values.shape, tuple(self.origin.tolist()), steps)

    @property
    def slab(self) -> float:
        """The thickness, stated or not."""
        return float(self.thickness or np.sqrt(self.spacing.prod()))

    def with_values(self, values: ArrayLike) -> "Image":
        """Other values on the same pixels, with the same blur and deviation."""
        return Image(values, **self.place(), blur=self.blur, deviation=self.deviation)

    def place(self, **changes: Any) -> dict[str, Any]:
        """The keywords that put other values on the same pixels, but for some ``changes``."""
        names = "spacing", "origin", "orientation", "thickness"
        return {name: getattr(self, name) for name in names} | changes

    def window(self, first: Ints, stop: Ints) -> "Image":
        """An image of zeros on the pixels of `Grid.window`."""
        grid = self.grid.window(first, stop)
        return blank(grid.shape, **self.place(origin=grid.origin))


def blank(shape: ArrayLike, spacing: ArrayLike, origin: ArrayLike, **place: Any) -> Image:
    """An image of zeros that takes no memory, to stand for its pixels."""
    return Image(np.broadcast_to(0.0, tuple(np.ravel(shape).tolist())), spacing, origin, **place)


class PixelField(Image):
    """An image that was recovered pixel by pixel, and so is sharper than any mesh it lies on."""


def _is_free(pixels: Any) -> bool:
    """Whether an array takes no memory of its own: one number throughout, or a mapped file."""
    if not any(pixels.strides):
        return True
    while isinstance(pixels, np.ndarray) and not isinstance(pixels, np.memmap):
        pixels = pixels.base
    return isinstance(pixels, np.memmap)


def _per_axis(name: str, given: ArrayLike, dim: int) -> Floats:
    numbers = np.asarray(given, float).ravel()
    if len(numbers) not in (1, dim) or not np.isfinite(numbers).all():
        raise InputError(f"the {name} of a {dim}D image must be 1 or {dim} numbers, not {given!r}.")
    return np.broadcast_to(numbers, dim).copy()


def _blur(given: ArrayLike, extent: Floats) -> Floats:
    """Widths of shape (dim,), or a kernel that sums to 1."""
    blur, dim = np.asarray(given, float), len(extent)
    if blur.ndim < 2:
        widths = _per_axis("blur", given, dim)
        if (widths < 0).any() or (widths > extent.max()).any():
            raise InputError(
                f"blur is a width between 0 and the image's own, {extent.max():.4g}, in the unit "
                f"of its spacing and not in pixels. It cannot be {blur.tolist()}."
            )
        return widths
    if blur.ndim != dim or not all(n % 2 for n in blur.shape):
        raise InputError(
            f"the kernel of a {dim}D image's blur needs {dim} axes of odd length, so that it has "
            f"a centre, but its shape is {blur.shape}."
        )
    if not (np.isfinite(blur).all() and blur.sum() > 1e-3 * np.abs(blur).sum()):
        raise InputError("the blur's kernel must be finite, with a positive sum.")
    return blur / blur.sum()


def _deviation(given: ArrayLike, shape: tuple[int, ...]) -> Floats:
    deviation = np.asarray(given, float)
    if deviation.shape not in ((), shape):
        raise InputError(
            f"the deviation has the shape {deviation.shape}, but its image {shape}. Give one "
            "number, or one for each pixel."
        )
    if (deviation < 0).any() or not (np.isfinite(deviation) & (deviation > 0)).any():
        raise InputError("a deviation is a standard deviation: never negative, nor 0 throughout.")
    return np.broadcast_to(deviation, shape)
