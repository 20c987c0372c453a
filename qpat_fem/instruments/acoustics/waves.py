"""The pressure at the detectors: integrals over shells, followed by one filter in time.

With m(ρ) the integral of the initial pressure over the shell at the distance ρ, and r = c t, the
wave of voxels is p = ∂/∂r m(r) / (4π r). That of pixels which stand for a pressure all along z has
the `elevation` in place of 1 / r. A medium moves each pixel to the shell of its time of flight.
Its loss exp(−L f) is a short polynomial in L, whose every term has shells and a filter of its own.
"""

import math
from collections.abc import Callable, Iterator
from copy import copy, deepcopy
from typing import Any, Self

import numpy as np
from scipy import fft

from qpat_fem.base import random
from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.lanes import sized
from qpat_fem.base.workspace import Workspace
from qpat_fem.instruments.acoustics import array, elevation, shells
from qpat_fem.instruments.acoustics.propagation import Propagation
from qpat_fem.instruments.acoustics.scene import Scene

# In cycles per sample: what passes unchanged, and from where on nothing does. A scanner's filter
# against aliasing does the same.
_SAMPLED = 0.3, 0.5
# Beyond the highest frequency that is wanted, the filter fades out up to this multiple of it.
_FADED = 1.3
# In bins: by how much the distance may curve within one layer of a slab, or one patch.
_CURVED = 0.25
# The polynomial in the loss errs by this share of the lossless wave at the highest frequency, and
# by far less below it. It has no more than so many terms.
_LOSS_ERROR, _MOST_TERMS = 0.025, 8
# The pairs of a patch and a pixel whose taps are worked out at once, which keeps them in the cache.
_BLOCK = 2**16
#: The bytes on each rank in which taps are usually kept.
ROOM = 8e8
# The kernels are compiled for these numbers of lanes, and for runs of these numbers of taps.
_WIDTHS, _RUNS = (4, 16), (6, 8)


class Waves:
    """The linear map from pixels (images, profiles, pixels) to series (images, detectors, values).

    A bin of distance is a quarter of the shortest wave, or the way of sound in one sample. It is a
    whole part or multiple of a pixel, so that the steps between the pixels cannot alias.

    Args:
        own: the detectors to serve.
        samples: a run of those that are wanted.
        top: the highest frequency that is wanted, in MHz.
        transform: a linear map along the last axis, from the samples to the values.
        slack: a length by which sound may come earlier or later after `moved`.
        room: the bytes in which taps are kept. Those beyond are worked out at every use.
    """

    def __init__(
        self,
        scene: Scene,
        own: slice,
        samples: Ints,
        *,
        top: float = np.inf,
        transform: Callable[[Floats], Floats] | None = None,
        slack: float = 0.0,
        room: float = ROOM,
        dtype: Any = np.float64,
    ) -> None:
        self._scene = scene
        self._dtype = dtype
        self._room = room
        self._count = own.stop - own.start
        detectors, like = scene.detectors, scene.like
        self._top = min(top, _SAMPLED[1] * detectors.sampling_rate)
        pixel = float(like.spacing.min())
        wanted = max(scene.speed / (4 * self._top), scene.travel) * (1 + 1e-6)
        self._step = step = (
            pixel / np.ceil(pixel / wanted) if pixel > wanted else (pixel * (wanted // pixel))
        )
        patches, edges = self._patches()
        volume = abs(np.linalg.det(edges[: 3 - scene.is_planar, : 3 - scene.is_planar]))
        # The shells are densities per bin, and the taps of spherical waves divide by R in bins.
        self._scale = volume / (4 * np.pi * step ** (1 if scene.is_planar else 2))

        # Neighbouring pixels reach the same bins, and the processor would wait for each one's sum.
        self._order = np.argsort(random.normal(np.arange(len(scene.points))))
        middle = scene.points.mean(axis=0)
        self._centres = np.ascontiguousarray((scene.points[self._order] - middle).T / step, "f")
        self._edges = (edges / step).astype("f").ravel()
        self._own = patches = patches.of(own)
        lengths = np.hstack([patches.centres - middle, *patches[3:]]) / step
        kinds = np.full(len(lengths), not scene.is_planar)
        self._table = np.column_stack([lengths, patches.weights, kinds]).astype("f")

        earliest, latest = scene.ways[:, 0].min() - slack, scene.ways[:, 1].max() + slack
        self._low = float(np.floor(earliest / step) - 3)
        self._bins = int(latest / step - self._low) + 8 + int(2 * scene.reach / step)
        self.points = scene.points[self._order]
        self._propagation = scene.propagation(self.points)
        self._most_loss = 0.0 if self._propagation is None else self._propagation.most_loss
        self._filter = self._filters(samples, transform)
        self._stretch, self._offset = 1.0, 0.0
        self._space = Workspace()
        self._kept: list[shells.Taps] = []

    def moved(
        self, propagation: Propagation | None, stretch: float, offset: float, room: float = ROOM
    ) -> Self:
        """With another propagation from the ``points``. Each way w becomes stretch w + offset."""
        other = copy(self)
        other._propagation, other._stretch, other._offset = propagation, stretch, offset
        other._kept, other._room = [], room
        return other

    def apply(self, pixels: Floats) -> Floats:
        """The series of this rank's detectors."""
        # Single precision has no room for the units, so they are taken out meanwhile.
        size = float(np.abs(pixels).max()) or 1.0
        given = pixels[:, :, self._order] / size
        out = self._space(
            "shells", (len(pixels), self._count, *self._filter.shape[:2]), self._dtype
        )
        out[:] = 0
        vectors = self._vectors(len(pixels))
        for lanes, table in vectors:
            table[:, : len(lanes.places)] = given[lanes.places[:, 0], lanes.profiles].T
        self._run(shells.integrate, vectors, out)
        matrix = self._filter.reshape(-1, self._filter.shape[2])
        series = out.reshape(-1, len(matrix)) @ matrix
        return series.reshape(len(pixels), self._count, matrix.shape[1]) * np.float64(size)

    def transpose(self, load: Floats) -> Floats:
        """This rank's part of the transpose of `apply`."""
        size = float(np.abs(load).max(initial=0)) or 1.0
        matrix = self._filter.reshape(-1, self._filter.shape[2])
        given = self._space(
            "shells", (len(load), self._count, *self._filter.shape[:2]), self._dtype
        )
        rows = (load.reshape(-1, matrix.shape[1]) / size).astype(self._dtype)
        np.matmul(rows, matrix.T, out=given.reshape(-1, len(matrix)))
        vectors = self._vectors(len(load))
        self._run(shells.spread, vectors, given)
        shuffled = np.zeros((len(load), self._scene.profile_count, len(self._order)))
        for lanes, table in vectors:
            for lane, place in enumerate(zip(lanes.places[:, 0], lanes.profiles, strict=True)):
                shuffled[place] += table[:, lane]
        pixels = np.empty(shuffled.shape)
        pixels[:, :, self._order] = size * shuffled
        return pixels

    def _vectors(self, images: int) -> list[tuple[shells.Lanes, Floats]]:
        """All terms of so many images, in vectors. Each has a table (pixels, lanes) of zeros."""
        terms = len(self._filter)
        powers = terms // self._scene.profile_count
        places, vectors = np.indices((images, terms)).reshape(2, -1).T, []
        for first in range(0, len(places), _WIDTHS[1]):
            own = np.ascontiguousarray(places[first : first + _WIDTHS[1]])
            width = _WIDTHS[len(own) > _WIDTHS[0]]
            profiles, degrees = np.divmod(own[:, 1], powers)
            chosen = np.zeros((max(powers, 2), width), self._dtype)
            chosen[degrees, np.arange(len(own))] = 1
            table = self._space(f"pixels {first}", (len(self._order), width), self._dtype)
            table[:] = 0
            vectors.append((shells.Lanes(chosen, own, profiles), table))
        return vectors

    def _run(
        self, kernel: Callable[..., None], vectors: list[tuple[shells.Lanes, Floats]], sums: Floats
    ) -> None:
        for taps in self._taps():
            run = sized(min(taps.weights.shape[1], _RUNS[1]))
            for lanes, table in vectors:
                room = self._space("bins", (self._bins, table.shape[1]), self._dtype)
                kernel(table, taps, lanes, room, sums, sized(table.shape[1]), run)

    def _taps(self) -> Iterator[shells.Taps]:
        count, used = max(_BLOCK // len(self._order), 1), 0
        for number, first in enumerate(range(0, len(self._table), count)):
            kept = number < len(self._kept)
            taps = self._kept[number] if kept else self._block(slice(first, first + count))
            used += sum(x.nbytes for x in taps)
            if not kept and used < self._room:
                self._kept.append(deepcopy(taps))
            yield taps

    def _block(self, chosen: slice) -> shells.Taps:
        """Of some patches, in the work space."""
        table, propagation = self._table[chosen], self._propagation
        shape = len(table), len(self._order)
        if propagation is None:
            slowness = np.ones(shape[1], "f")
            delays, gains, losses = np.zeros(shape, "f"), np.ones(shape, "f"), np.zeros(shape, "f")
        else:
            slowness = propagation.slowness.astype("f")
            delays, losses, gains = propagation.paths(self._own.centres[chosen])
            delays, gains = delays / np.float32(self._step), np.array(gains, order="C")
            losses = (losses * np.float32(2 / (self._most_loss or 1)) - 1).clip(-1, 1)
        sizes = self._space("sizes", (4, *shape), "f")
        shells.footprints(self._centres, self._edges, slowness, table, delays, gains, sizes)
        if (self._stretch, self._offset) != (1, 0):
            sizes[:3] *= self._stretch
            sizes[0] += self._offset / self._step
        count = int(2 * (sizes[1] + sizes[2]).max()) + 3
        count = (
            _RUNS[0]
            if count <= _RUNS[0]
            else min(-(-count // _RUNS[1]), self._bins // _RUNS[1]) * _RUNS[1]
        )
        first: Any = self._space("first", shape, np.int32)
        weights = self._space("weights", (shape[0], count, shape[1]), "f")
        shells.share_out(sizes, self._low, self._bins, first, weights)
        return shells.Taps(self._own.owners[chosen], first, weights, losses)

    def _patches(self) -> tuple[array.Patches, Floats]:
        """The elements, and the three edges of what each pixel stands for, as rows."""
        scene, error = self._scene, _CURVED * self._step
        target, dim = scene.points.mean(axis=0), scene.like.values.ndim
        edges = np.pad(np.array(scene.like.grid.steps).T, (0, 3 - dim))
        nearest = max(float(scene.ways[:, 0].min()), self._step)
        if scene.is_planar:
            return array.in_plane(scene.detectors, target), edges
        if dim == 3:
            return array.in_space(scene.detectors, target, nearest, error), edges
        count = int(np.ceil(scene.like.slab / np.sqrt(8 * error * nearest)))
        edges[2, 2] = scene.like.slab / count
        heights = (np.arange(count) + 0.5 - count / 2) * edges[2, 2]
        return array.over_layers(scene.detectors, target, heights), edges

    def _filters(self, samples: Ints, transform: Callable[[Floats], Floats] | None) -> Floats:
        """From the shells to the values: shape (profiles x powers of the loss, bins, values)."""
        scene, detectors = self._scene, self._scene.detectors
        distances = (self._low + np.arange(self._bins)) * self._step
        radii = scene.travel * (detectors.start * detectors.sampling_rate + samples[[0, -1]])
        ringing = 200 + 4 * detectors.sampling_rate / self._top
        ringing += 0 if detectors.impulse_response is None else len(detectors.impulse_response)
        # The filter is made by an FFT, whose period must hold all that any sample hears.
        reach = max(radii[1] - distances[0], 0) + 100 * scene.travel
        tail = 1.1 * reach + scene.reach if scene.is_planar else 0.0
        span = max(distances[-1] + tail, radii[1]) - min(distances[0] - scene.reach, radii[0])
        period = 2 * fft.next_fast_len(int(span / scene.travel + ringing) // 2 + 1, real=True)

        frequencies = fft.rfftfreq(period, 1 / detectors.sampling_rate)
        frequencies = frequencies[frequencies <= _FADED * self._top]
        cycles = frequencies / scene.speed
        gain = _tapered(frequencies / detectors.sampling_rate, *_SAMPLED)
        gain = gain * _tapered(frequencies / self._top, 1, _FADED) * detectors.response(frequencies)
        # The shells come averaged with a hat, which the sinc undoes.
        gain = gain * 2j * np.pi * cycles / np.sinc((cycles * self._step).clip(max=0.5)) ** 2
        gain *= self._scale * self._step / scene.travel
        # Single precision is enough for the filter, once the whole turns are out of its phases.
        turns = np.outer(radii[0] - distances, cycles)
        phases = np.float32(2 * np.pi) * (turns - np.rint(turns)).astype(np.float32)
        size = float(np.abs(gain).max())
        shifted = np.empty(phases.shape, np.complex64)
        shifted.real, shifted.imag = np.cos(phases), np.sin(phases)
        shifted *= (gain / size).astype(np.complex64)
        by_profile = [shifted]
        if scene.is_planar:
            sampling = self._step, scene.travel, period, reach
            spectra, weights = elevation.responses(detectors, scene.profiles, distances, *sampling)
            pairs = np.ascontiguousarray(spectra[:, :, : len(cycles)], np.complex64).view("f")
            by_profile = [shifted * (weights.astype("f") @ x).view(np.complex64) for x in pairs]
        filters = []
        for spectrum in by_profile:
            for term in self._loss_terms(frequencies):
                series = size * fft.irfft(spectrum * term.astype("f"), period)[:, : len(samples)]
                filters.append(series if transform is None else transform(series))
        return np.array(filters, self._dtype)

    def _loss_terms(self, frequencies: Floats) -> Floats:
        """The rows c_k(f) of exp(−L f) ≈ Σ c_k uᵏ, where u runs from −1 to 1 with L.

        At n of Chebyshev's points that errs by 2 (x / 4)ⁿ exp(−x / 2) / n!, with x the largest L f.
        """
        x = self._most_loss * self._top
        count = 1
        while count < _MOST_TERMS and 2 * (x / 4) ** count / math.factorial(count) > _LOSS_ERROR:
            count += 1
        nodes = np.polynomial.chebyshev.chebpts1(count)
        values = np.exp(-np.outer((nodes + 1) / 2 * self._most_loss, frequencies))
        return np.linalg.solve(np.vander(nodes, increasing=True), values)


def _tapered(frequencies: Floats, flat: float, end: float) -> Floats:
    return np.cos(np.pi / 2 * ((frequencies - flat) / (end - flat)).clip(0, 1)) ** 2
