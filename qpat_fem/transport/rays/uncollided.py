"""The light of a source before it scatters: Beer's law along rays, integrated exactly.

A segment of length ℓ and optical thickness τ, entered with energy I, adds to ∫ φ λ_i

    I ℓ (λ_i(0) E_0 + (λ_i(ℓ) − λ_i(0)) E_1),     E_n = ∫_0^1 uⁿ exp(−τu) du.

No such term is negative, and σt times their sum is exactly what the ray loses in the cell.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.base.errors import warn_user
from qpat_fem.base.lanes import Size, item, load, sized, store
from qpat_fem.base.parallel import anywhere, total
from qpat_fem.transport.rays.bundles import Rays
from qpat_fem.transport.rays.tracing import Geometry, Tracks, trace
from qpat_fem.transport.scheme import Setting

# Rays are traced as far as they would matter at this share of the attenuation.
_MARGIN = 0.8


class TracedRays:
    """A source's rays, traced once and again only if the tissue gets clearer."""

    def __init__(self, setting: Setting, rays: Rays) -> None:
        self._setting, self._rays = setting, rays
        self._least = np.full(len(setting.domain.cells), np.inf)
        self._traced: tuple[Tracks, Floats, Floats | None]

    def attenuated(self, attenuation: Floats) -> "Uncollided":
        """The light for σt in each cell."""
        setting, cells = self._setting, self._setting.domain.cells
        if anywhere(cells.comm, attenuation < self._least):
            self._least = np.minimum(self._least, _MARGIN * attenuation)
            geometry = Geometry(cells, setting.conditions.mirrors, setting.refraction)
            tracks = trace(geometry, self._rays, self._least)
            # Parallel rays share their harmonics, which then multiply the fluence afterwards.
            if len(tracks.directions) and np.ptp(tracks.directions, axis=0).max() < 1e-13:
                common = setting.scattering.modes(tracks.directions[:1])[0]
                self._traced = tracks, np.ones((len(tracks.points), 1)), common
            else:
                self._traced = (
                    tracks,
                    np.ascontiguousarray(setting.scattering.modes(tracks.directions)),
                    None,
                )
        return Uncollided(setting, *self._traced, attenuation)


class Uncollided:
    """The moments U, shape (modes, cells, nodes), for an intensity of 1."""

    def __init__(
        self,
        setting: Setting,
        tracks: Tracks,
        modes: Floats,
        common: Floats | None,
        attenuation: Floats,
    ) -> None:
        self._cells, self._tracks = setting.domain.cells, tracks
        self._modes, self._common, self._attenuation = modes, common, attenuation
        before, within = self._depths(attenuation)
        self._energies = tracks.energies * np.exp(-before)
        self._left = self._energies * np.exp(-within)

    def escaped(self) -> Floats:
        """The energy that leaves through each local boundary face unscattered."""
        tracks = self._tracks
        trapped, given = total(
            self._cells.comm,
            [self._left @ tracks.trapped, tracks.energies[: tracks.lineage.firsts].sum()],
        )
        if trapped > 1e-4 * given:
            warn_user(
                f"{trapped / given:.2%} of a beam is trapped by reflections in a clear medium, "
                "and is counted as escaped."
            )
        faces = len(self._cells.surface)
        return np.bincount(tracks.exits + 1, self._left * tracks.lost, faces + 1)[1:]

    def add_moments(self, intensity: float, change: Floats | None, out: Floats) -> None:
        """Add the first moments of U, or of its derivative for a ``change`` of σt."""
        if self._common is None:
            fields = self._deposited(change)
            fields *= intensity
            out += np.moveaxis(fields, 2, 0)[: len(out)]
            return
        fields = self._fluence if change is None else self._deposited(change)
        for moment, harmonic in zip(out, self._common, strict=False):
            blas.daxpy(fields.reshape(-1), moment.reshape(-1, copy=False), a=intensity * harmonic)

    def transpose(self, load: Floats) -> Floats:
        """The load on σt from a load on U."""
        tracks = self._tracks
        if self._common is not None:
            load = np.tensordot(self._common, load, 1)[None]
        weights = np.ascontiguousarray(self._cells.represent(np.moveaxis(load, 0, 2)))
        out = np.zeros(len(self._cells))
        sums = _collect(self._geometry(), self._energies, self._modes, weights, out)
        sums += tracks.lineage.after(sums)
        _spread_along(tracks.starts, tracks.cells, tracks.ends, sums, out)
        return -out

    @cached_property
    def _fluence(self) -> Floats:
        """Of parallel rays. It is small enough to keep for the estimate of the error."""
        return self._deposited(None)

    def _deposited(self, change: Floats | None) -> Floats:
        """The tracks' own moments, or their derivative: shape (cells, nodes, modes)."""
        cells = self._cells
        integrals = np.zeros((len(cells), cells.nodes, self._modes.shape[1]))
        before = None if change is None else self._depths(change)[0]
        _deposit(self._geometry(), self._energies, self._modes, change, before, integrals)
        return cells.represent(integrals)

    def _depths(self, attenuation: Floats) -> tuple[Floats, Floats]:
        """The optical depth of each track's start, and its own optical thickness."""
        tracks = self._tracks
        within = _sum_along(tracks.starts, tracks.cells, tracks.ends, attenuation)
        return tracks.lineage.before(within), within

    def _geometry(self) -> tuple[Any, ...]:
        tracks, cells = self._tracks, self._cells
        lines = tracks.points, tracks.directions, tracks.starts, tracks.cells, tracks.ends
        sizes = sized(cells.nodes), sized(self._modes.shape[1])
        return *lines, cells.gradients, cells.centres, self._attenuation, *sizes


@kernel
def _sum_along(starts: Ints, cells: Ints, ends: Floats, values: Floats) -> Floats:
    sums = np.zeros(len(starts) - 1)
    for track in range(len(sums)):
        distance = 0.0
        for s in range(starts[track], starts[track + 1]):
            sums[track] += values[cells[s]] * (ends[s] - distance)
            distance = ends[s]
    return sums


@kernel
def _spread_along(starts: Ints, cells: Ints, ends: Floats, sums: Floats, values: Floats) -> None:
    """Add the transpose of `_sum_along`."""
    for track in range(len(sums)):
        distance = 0.0
        for s in range(starts[track], starts[track + 1]):
            values[cells[s]] += sums[track] * (ends[s] - distance)
            distance = ends[s]


@inlined
def _exponential_moments(tau: float) -> tuple[float, float, float, float]:
    """exp(−τ), E_0, E_1 and E_2. Thin segments recur downwards, where nothing cancels."""
    left = np.exp(-tau)
    if tau > 0.1:
        inverse = 1 / tau
        e0 = (1 - left) * inverse
        e1 = (e0 - left) * inverse
        return left, e0, e1, (2 * e1 - left) * inverse
    series = 1.0
    for n in range(11, 3, -1):
        series = 1 + series * tau * (1 / n)
    e2 = left * series / 3
    e1 = (tau * e2 + left) / 2
    return left, tau * e1 + left, e1, e2


@inlined
def _coordinate(
    points: Floats,
    directions: Floats,
    track: int,
    gradients: Floats,
    centres: Floats,
    cell: int,
    i: int,
    nodes: Size,
) -> tuple[float, float]:
    """λ_i at the start of a track, and its slope along it."""
    dim = len(nodes) - 1
    value, slope = 1 / len(nodes), 0.0
    for x in range(dim):
        gradient = item(gradients, (cell * len(nodes) + i) * dim + x)
        value += gradient * (item(points, track * dim + x) - item(centres, cell * dim + x))
        slope += gradient * item(directions, track * dim + x)
    return value, slope


@kernel
def _deposit(
    geometry: tuple[Any, ...],
    energies: Floats,
    modes: Floats,
    change: Floats | None,
    before: Floats | None,
    integrals: Floats,
) -> None:
    """Add up ∫ U_m λ_i, or its derivative for a ``change`` of σt."""
    points, directions, starts, cells, ends, gradients, centres, attenuation, nodes, width = (
        geometry
    )
    for track in range(len(energies)):
        energy, distance, deeper = energies[track], 0.0, 0.0
        harmonics = load(modes, track, width)
        if before is not None:
            deeper = before[track]
        for s in range(starts[track], starts[track + 1]):
            cell, length = cells[s], ends[s] - distance
            left, e0, e1, e2 = _exponential_moments(attenuation[cell] * length)
            if change is not None:
                thicker = change[cell] * length
                e0, e1 = -deeper * e0 - thicker * e1, -deeper * e1 - thicker * e2
                deeper += thicker
            for i in range(len(nodes)):
                value, slope = _coordinate(
                    points, directions, track, gradients, centres, cell, i, nodes
                )
                amount = energy * length * (value * e0 + slope * (distance * e0 + length * e1))
                row = cell * len(nodes) + i
                store(integrals, row, load(integrals, row, width) + amount * harmonics)
            energy, distance = energy * left, ends[s]


@kernel
def _collect(
    geometry: tuple[Any, ...], energies: Floats, modes: Floats, weights: Floats, out: Floats
) -> Floats:
    """Weigh each track's deposits, and return their sums.

    A segment dims all later ones: the track's sum less the sum so far. ``out`` receives all but
    the first of these two terms, which the caller spreads together with the later tracks.
    """
    points, directions, starts, cells, ends, gradients, centres, attenuation, nodes, width = (
        geometry
    )
    sums = np.zeros(len(energies))
    for track in range(len(energies)):
        energy, distance = energies[track], 0.0
        for s in range(starts[track], starts[track + 1]):
            cell, length = cells[s], ends[s] - distance
            left, e0, e1, e2 = _exponential_moments(attenuation[cell] * length)
            entry, rise = 0.0, 0.0
            for i in range(len(nodes)):
                value, slope = _coordinate(
                    points, directions, track, gradients, centres, cell, i, nodes
                )
                weight = 0.0
                for m in range(len(width)):
                    weight += (
                        item(weights, (cell * len(nodes) + i) * len(width) + m) * modes[track, m]
                    )
                entry += weight * (value + slope * distance)
                rise += weight * slope * length
            sums[track] += energy * length * (entry * e0 + rise * e1)
            out[cell] += length * (energy * length * (entry * e1 + rise * e2) - sums[track])
            energy, distance = energy * left, ends[s]
    return sums
