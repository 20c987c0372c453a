"""The user's images as data, and the instrument that predicts the same quantities."""

import math
from collections.abc import Sequence
from typing import Any, TypeGuard

from mpi4py import MPI

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, ratio, stored_once
from qpat_fem.base.errors import InputError, about
from qpat_fem.base.parallel import anywhere, largest, total
from qpat_fem.base.spaces import Space
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.images.imager import Imager
from qpat_fem.instruments.images.pixels import INSIDE, Coverage, PixelMeans, SiteMeans
from qpat_fem.instruments.instrument import Instrument
from qpat_fem.inverse import dark_pixels
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.bases.pixels import PixelBasis
from qpat_fem.model.expressions import without_ufl
from qpat_fem.model.fields import Coefficient

# The pixels that are enough to tell whether an image is clipped or rounded.
_EXAMINED = 300_000


def arranged(data: Any, shape: tuple[int, int]) -> list[list[Any]]:
    """The user's data as a table [source][wavelength]."""
    if not isinstance(data, Sequence) or len(data) != shape[0]:
        raise InputError(f"data must be a list with one entry for each of {shape[0]} source(s).")
    table = [list(row) if isinstance(row, Sequence) else [row] for row in data]
    table = [[without_ufl(item, "the data") for item in row] for row in table]
    for number, row in enumerate(table, 1):
        if len(row) != shape[1]:
            raise InputError(
                f"source {number} has {len(row)} image(s), but there are {shape[1]} wavelength(s)."
            )
    return table


class Measurement:
    """All images. Arrays over the data have the shape (sources, wavelengths, sites).

    Attributes:
        instrument: the link from the pressure to the data.
        values: the data; 0 where there is none.
        measured: where there is one.
        counts: how many independent values each datum is the mean of.
        volumes: what each datum averages over.
        deviations: the standard deviation that the image states for each datum, or 0.
        negative: per image, the root mean square of its negative values, and their share.
        steps: per image, between the levels to which it is rounded, or 0.
        sharpness: the share of a blob two sites wide that outlasts the blur, by squared norm.
        shown: the images as averages over the sites, NaN where unmeasured.
        additive: whether the noise is that of ``deviations`` alone, whatever the signal.
        detail: the periods across the body of a wave that stands for the details in the data.
    """

    additive, detail = False, 3
    instrument: Instrument
    values: Floats
    shown: Floats

    def __init__(
        self, basis: Basis, factors: Space, data: list[list[Coefficient]], mask: Coefficient | None
    ) -> None:
        self.comm, self._basis, self._mask = basis.rows.comm, basis, mask
        shape = len(data), len(data[0])
        self.values, self.deviations, self.shown = np.zeros((3, *shape, len(basis.rows)))
        self.negative = np.zeros((*shape, 2))
        self.steps = np.zeros(shape)
        self._retained: list[float] = []
        self._coverages: dict[Any, Coverage] = {}
        self._bins: dict[Any, PixelMeans] = {}
        inside, images, own = _masked(basis, mask), {}, SiteMeans(basis)
        for image in np.ndindex(shape):
            item, name = data[image[0]][image[1]], f"the data of source {image[0] + 1}"
            self.shown[image] = np.where(inside, basis.values(item, name), np.nan)
            means: SiteMeans | PixelMeans
            if isinstance(basis, PixelBasis) and _has_the_pixels(item, basis):
                means, values = own, self._at_sites(image, item, basis)
            elif isinstance(item, Image):
                with about(name):
                    means = self._binned(image, item)
                values = means.means(np.nan_to_num(item.values))
            else:
                means, values = own, self.shown[image]
                self.negative[image] = dark_pixels.lower_tail(
                    self.comm, values[np.isfinite(values)]
                )
            images[image] = means
            self.values[image] = np.where(inside, values, np.nan)
            if not anywhere(self.comm, self.values[image] > 0):
                raise InputError(f"{name} have no positive value in the measured part of the mesh.")
        self.counts = self._table([x.counts.clip(min=1) for x in images.values()])
        self.volumes = self._table([x.volumes for x in images.values()])
        self.measured = np.isfinite(self.values)
        self.values[~self.measured] = 0
        self.instrument = Imager(basis, factors, shape, images)
        self.sharpness = min(max(self._retained, default=1.0), 1.0)

    def brightness(self, prediction: Floats) -> float:
        """The data over a prediction."""
        sums = [x[self.measured].sum() for x in (self.values, prediction)]
        return abs(float(ratio(*total(self.comm, sums))))

    def _table(self, rows: list[Floats]) -> Floats:
        """An array over the data, from one for each image."""
        return stored_once(np.concatenate(rows)).reshape(self.values.shape)

    def _at_sites(self, number: tuple[int, ...], image: Image, basis: PixelBasis) -> Floats:
        """As `_binned`, where each site is one of the image's pixels. A rank reads only its own."""
        values, mask, shape = self.shown[number], self._mask, image.values.shape
        values[basis.shares == 0] = np.nan
        known = np.isfinite(values) & (basis.shares >= INSIDE * largest(self.comm, basis.shares))
        if isinstance(mask, Image) and mask.grid == image.grid:
            known &= np.nan_to_num(mask.values.flat[basis.pixels]) != 0
        planes, within = np.divmod(basis.pixels, math.prod(shape[1:]))
        stride = -(-image.values.size // _EXAMINED)
        examined, taken = np.zeros((-(-shape[0] // stride), *shape[1:]), bool), planes % stride == 0
        examined.reshape(len(examined), -1)[planes[taken] // stride, within[taken]] = known[taken]
        some = np.where(total(self.comm, examined, MPI.LOR), image.values[::stride], np.nan)
        if not (clipped := dark_pixels.clipped_tail(some))[1]:
            first = max(planes[0] - dark_pixels.REACH, 0)
            dead = dark_pixels.dead(image.values[first : planes[-1] + dark_pixels.REACH + 1])
            known &= ~dead.reshape(len(dead), -1)[planes - first, within]
        self._retained.append(1.0)
        if image.deviation is None:
            tail = dark_pixels.lower_tail(self.comm, values[known])
            self.negative[number] = tail if tail[1] else clipped
            self.steps[number] = dark_pixels.rounding_step(some[np.isfinite(some)])
        else:
            known &= np.isfinite(deviations := image.deviation.flat[basis.pixels])
            self.deviations[number] = np.where(known, deviations, 0)
        return np.where(known, values, np.nan)

    def _binned(self, number: tuple[int, ...], image: Image) -> PixelMeans:
        """Choose an image's pixels, and take note of their noise. Like images share the result."""
        geometry = (
            image.grid,
            image.thickness,
            None if image.blur is None else str(image.blur.tolist()),
        )
        if geometry not in self._coverages:
            self._coverages[geometry] = Coverage(self._basis, image)
        coverage, mask = self._coverages[geometry], self._mask
        blob = np.rint(2 * self._basis.width / image.spacing).clip(1, image.values.shape)
        self._retained.append(coverage.blur.retained(blob.astype(int)) if coverage.blur else 1.0)
        beside = np.bincount(coverage.parts.cells, minlength=len(self._basis.rows)) == 0
        self.shown[number][beside] = np.nan  # Beside a slab, which as a coefficient has no end.
        # What lies outside the body or the mask says nothing of the noise within.
        known = np.isfinite(image.values) & coverage.inside
        if isinstance(mask, Image) and mask.grid == image.grid:
            known &= np.nan_to_num(mask.values) != 0
        clipped = dark_pixels.clipped_tail(np.where(known, image.values, np.nan))
        if not clipped[1]:
            known &= ~dark_pixels.dead(image.values)
        weights = known * _precisions(image)
        key = geometry, weights.tobytes()
        if key not in self._bins:
            self._bins[key] = PixelMeans(coverage, weights)
        if image.deviation is None:
            tail = dark_pixels.lower_tail(MPI.COMM_SELF, image.values[known])
            self.negative[number] = tail if tail[1] else clipped
            self.steps[number] = dark_pixels.rounding_step(image.values[known])
        else:
            self.deviations[number] = self._bins[key].deviations(image.deviation)
        return self._bins[key]


def _has_the_pixels(item: Coefficient, basis: PixelBasis) -> TypeGuard[Image]:
    return isinstance(item, Image) and item.blur is None and item.grid == basis.like.grid


def _precisions(image: Image) -> Floats:
    """Each pixel's weight within its bin: one over its variance, and 0 where that is not finite."""
    if image.deviation is None:
        return np.ones(image.values.shape)
    stated = np.isfinite(image.deviation)
    least = image.deviation[stated & (image.deviation > 0)].min()
    return np.where(stated, (least / np.maximum(image.deviation, least)) ** 2, 0)


def _masked(basis: Basis, mask: Coefficient | None) -> Bools:
    """The sites that lie mostly in the measured region."""
    if mask is None:
        return np.ones(len(basis.rows), bool)
    if isinstance(mask, Image):
        mask = mask.with_values(np.nan_to_num(mask.values) != 0)
    return np.abs(np.nan_to_num(basis.values(without_ufl(mask, "mask"), "mask"))) >= 0.5
