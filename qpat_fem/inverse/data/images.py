"""Images, fields on a mesh and regions' means as a Measurement, with at most one datum a site."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, ratio, stored_once
from qpat_fem.base.errors import InputError, about
from qpat_fem.base.parallel import anywhere, joined, largest, total
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.images.imager import Imager
from qpat_fem.instruments.images.pixels import (
    INSIDE,
    Coverage,
    GroupMeans,
    Means,
    PixelMeans,
    SiteMeans,
)
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.bases.pixels import PixelBasis
from qpat_fem.inverse.data import dark_pixels
from qpat_fem.inverse.data.measurement import MODEL_ERROR, Measurement
from qpat_fem.inverse.data.noise import floor_of_negatives, pixel_noise, site_noise
from qpat_fem.model.expressions import without_ufl
from qpat_fem.model.fields import Coefficient
from qpat_fem.model.region_means import RegionMeans

# The pixels that are enough to tell an image's noise, and whether it is clipped or rounded.
_EXAMINED = 300_000


@dataclass(frozen=True, eq=False)
class _Reading:
    """One image.

    Attributes:
        values: its data, with NaN at a site that has none.
        shown: its average over each site.
        deviations: those of the data, if it states any.
        pixels: some or all of those that count, with NaN between them; on every rank.
        negative: the root mean square of its negative values, and their share.
        retained: the share of a small blob that outlasts its blur.
    """

    means: Means
    values: Floats
    shown: Floats
    deviations: Floats | None = None
    pixels: Floats | None = None
    negative: tuple[float, float] = (0.0, 0.0)
    retained: float = 1.0


class Images(Measurement):
    """``noise`` and ``floor`` are those of one pixel, and None where they are not stated."""

    signed = False
    detail = 3

    def __init__(
        self,
        basis: Basis,
        data: Sequence[Sequence[Coefficient | RegionMeans]],
        mask: Coefficient | None,
        noise: float | None,
        floor: float | None,
    ) -> None:
        self.comm = basis.rows.comm
        shape = len(data), len(data[0])
        reader = _Reader(basis, mask)
        readings = [
            reader.read(item, f"the data of source {number}")
            for number, row in enumerate(data, 1)
            for item in row
        ]

        def table(rows: Sequence[Any]) -> Floats:
            rows = [np.broadcast_to(x, len(basis.rows)) for x in rows]
            return stored_once(np.concatenate(rows)).reshape(*shape, -1)

        means = dict(zip(np.ndindex(shape), (x.means for x in readings), strict=True))
        self.instrument = Imager(basis, shape, means)
        self.values = np.reshape([np.nan_to_num(x.values) for x in readings], (*shape, -1))
        self.measured = np.reshape([np.isfinite(x.values) for x in readings], (*shape, -1))
        self.counts = table([x.means.counts.clip(min=1) for x in readings])
        self.volumes = table([x.means.volumes for x in readings])
        self.sharpness = min(max(x.retained for x in readings), 1.0)
        self._shown = table([x.shown for x in readings])

        own = table([0.0 if x.deviations is None else x.deviations for x in readings])
        self.stated = stored_once(np.hypot((floor or 0) / np.sqrt(self.counts), own))
        # Whoever states any part of the noise is taken to have stated it all.
        estimating = noise is None and floor is None and not anywhere(self.comm, own)
        estimates = [_white_noise(basis, x) if estimating else (0.0, 0.0) for x in readings]
        relative = float(np.median([x[0] for x in estimates]))
        self.noise = relative * (relative > MODEL_ERROR) if noise is None else noise
        self.floors = self.stated
        if floor is None:
            floors = [self._floor(x, y[1]) for x, y in zip(readings, estimates, strict=True)]
            self.floors = np.hypot(table(floors), own)

    def brightness(self, prediction: Floats) -> float:
        sums = [x[self.measured].sum() for x in (self.values, prediction)]
        return abs(float(ratio(*total(self.comm, sums))))

    def shown(self, pressure: Floats) -> Floats:
        return self._shown

    def _floor(self, reading: _Reading, least: float) -> Floats:
        """The deviation of an image's data in the dark, as far as they show it themselves."""
        counts = reading.means.counts.clip(min=1)
        if reading.deviations is not None:
            return 0 * counts
        if reading.negative[1] > 0:
            scaled = reading.values * np.sqrt(counts)
            positive = joined(self.comm, scaled[scaled > 0])
            least = max(least, floor_of_negatives(positive, *reading.negative))
        pixels = reading.pixels
        step = 0 if pixels is None else dark_pixels.rounding_step(pixels[np.isfinite(pixels)])
        # Neighbours are rounded alike, so that error is taken at its worst and not averaged.
        return np.hypot(least / np.sqrt(counts), step / 2)


def _white_noise(basis: Basis, reading: _Reading) -> tuple[float, float]:
    if reading.pixels is None:
        return site_noise(basis, reading.values), 0.0
    return pixel_noise(reading.pixels)


class _Reader:
    """Puts images on the sites. Those with the same pixels share the work."""

    def __init__(self, basis: Basis, mask: Coefficient | None) -> None:
        self._basis = basis
        self._comm = basis.rows.comm
        self._own = SiteMeans(basis)
        self._coverages: dict[Any, Coverage] = {}
        self._bins: dict[Any, PixelMeans] = {}
        if isinstance(mask, Image):
            mask = mask.with_values(np.nan_to_num(mask.values) != 0)
        self._mask = 1.0 if mask is None else without_ufl(mask, "mask")
        #: The sites that lie mostly in the measured region.
        self._inside: Bools = np.abs(np.nan_to_num(basis.values(self._mask, "mask"))) >= 0.5

    def read(self, item: Coefficient | RegionMeans, name: str) -> _Reading:
        basis = self._basis
        if isinstance(item, RegionMeans):
            with about(name):
                reading = self._of_regions(item)
        else:
            shown = np.where(self._inside, basis.values(item, name), np.nan)
            if not isinstance(item, Image):
                tail = dark_pixels.lower_tail(self._comm, shown[np.isfinite(shown)])
                reading = _Reading(self._own, shown, shown, negative=tail)
            elif (
                isinstance(basis, PixelBasis) and item.blur is None and item.grid == basis.like.grid
            ):
                reading = self._at_sites(item, shown, basis)
            else:
                with about(name):
                    reading = self._binned(item, shown)
        if not anywhere(self._comm, reading.values > 0):
            raise InputError(f"{name} have no positive value in the measured part of the mesh.")
        return reading

    def _of_regions(self, data: RegionMeans) -> _Reading:
        groups = np.full(len(self._basis.rows), -1)
        for group, region in enumerate(data.values):
            sites = self._inside & (
                self._basis.labels == self._basis.body.any_region_number(region)
            )
            if anywhere(self._comm, groups[sites] >= 0):
                raise InputError(f"the region {region!r} is given twice.")
            if not anywhere(self._comm, sites):
                raise InputError(f"the region {region!r} has no cell of its own within the mask.")
            groups[sites] = group
        means = GroupMeans(self._basis, groups, len(data.values))
        values = np.array([*data.values.values(), np.nan])
        return _Reading(means, values[means.homes], values[groups])

    def _at_sites(self, image: Image, shown: Floats, basis: PixelBasis) -> _Reading:
        """As `_binned`, where each site is one of the image's pixels. A rank reads only its own."""
        shape = image.values.shape
        shown[basis.shares == 0] = np.nan
        known = np.isfinite(shown) & (basis.shares >= INSIDE * largest(self._comm, basis.shares))
        # Of a large volume only some planes are examined.
        planes, within = np.divmod(basis.pixels, math.prod(shape[1:]))
        stride = -(-image.values.size // _EXAMINED) if len(shape) == 3 else 1
        taken = planes % stride == 0
        examined = np.zeros((-(-shape[0] // stride), *shape[1:]), bool)
        examined.reshape(len(examined), -1)[planes[taken] // stride, within[taken]] = known[taken]
        pixels = np.where(total(self._comm, examined, MPI.LOR), image.values[::stride], np.nan)
        if not (clipped := dark_pixels.clipped_tail(pixels))[1]:
            first = max(planes[0] - dark_pixels.REACH, 0)
            dead = dark_pixels.dead(image.values[first : planes[-1] + dark_pixels.REACH + 1])
            known &= ~dead.reshape(len(dead), -1)[planes - first, within]
        deviations = None
        if image.deviation is not None:
            known &= np.isfinite(image.deviation.flat[basis.pixels])
            deviations = np.where(known, image.deviation.flat[basis.pixels], 0)
        tail = dark_pixels.lower_tail(self._comm, shown[known])
        values = np.where(known, shown, np.nan)
        return _Reading(self._own, values, shown, deviations, pixels, tail if tail[1] else clipped)

    def _binned(self, image: Image, shown: Floats) -> _Reading:
        """Choose the pixels that count, and average those of each site."""
        basis = self._basis
        geometry = (
            image.grid,
            image.thickness,
            None if image.blur is None else str(image.blur.tolist()),
        )
        if geometry not in self._coverages:
            self._coverages[geometry] = Coverage(basis, image)
        coverage = self._coverages[geometry]
        # A site beside the slab shows nothing, although a 2D image as a coefficient has no end.
        shown[np.bincount(coverage.parts.cells, minlength=len(basis.rows)) == 0] = np.nan
        # What lies outside the body or the mask says nothing of the noise within.
        known = np.isfinite(image.values) & coverage.inside
        if isinstance(self._mask, Image) and self._mask.grid == image.grid:
            known &= self._mask.values != 0
        else:
            known &= coverage.mostly_on(self._inside)
        if not (clipped := dark_pixels.clipped_tail(np.where(known, image.values, np.nan)))[1]:
            known &= ~dark_pixels.dead(image.values)
        weights = known * _precisions(image)
        if (key := (geometry, weights.tobytes())) not in self._bins:
            self._bins[key] = PixelMeans(coverage, weights)
        bins = self._bins[key]
        tail = dark_pixels.lower_tail(MPI.COMM_SELF, image.values[known])
        blob = np.rint(2 * basis.width / image.spacing).clip(1, image.values.shape).astype(int)
        stride = -(-image.values.size // _EXAMINED) if image.values.ndim == 3 else 1
        return _Reading(
            bins,
            np.where(self._inside, bins.means(np.nan_to_num(image.values)), np.nan),
            shown,
            None if image.deviation is None else bins.deviations(image.deviation),
            np.where(known[::stride], image.values[::stride], np.nan),
            tail if tail[1] else clipped,
            coverage.blur.retained(blob) if coverage.blur else 1.0,
        )


def _precisions(image: Image) -> Floats:
    """Each pixel's weight within its bin: one over its variance, and 0 where that is not finite."""
    if image.deviation is None:
        return np.ones(image.values.shape)
    stated = np.isfinite(image.deviation)
    least = image.deviation[stated & (image.deviation > 0)].min()
    return np.where(stated, (least / np.maximum(image.deviation, least)) ** 2, 0)
