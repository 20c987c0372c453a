"""The pressure at the detectors: integrals over shells, followed by one filter in time.

With m(ρ) the integral of the initial pressure over the shell at the distance ρ, and r = c t,

    spherical:    p = ∂/∂r  m(r) / (4π r),
    cylindrical:  p = ∂/∂r  ∫ m(ρ) / (2π √(r² − ρ²)) dρ   over ρ < r.
"""

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.acoustics import shells
from qpat_fem.model.detectors import Detectors

# The filter is tabulated this much finer than the samples; interpolating it then errs by 1e-3.
_OVERSAMPLING = 32
# In cycles per sample: what passes unchanged, and from where on nothing does. A scanner's filter
# against aliasing does the same.
_SAMPLED = 0.3, 0.5
# In bins: by how much the distance may curve within one layer of a slab.
_CURVED = 0.25


class Waves:
    """From some of an image's pixels to some detectors.

    A bin of distance is at most as wide as sound travels from one sample to the next. It is a whole
    part or multiple of a pixel, so that the steps between the pixels cannot alias.

    Args:
        like: an image with the pixels. If it is 2D, it is a slab around z = 0.
        heard: indices into the flattened image.
        own: the detectors to serve.

    Attributes:
        arrivals: (detectors, 2), the first and the last sample that direct sound can reach, for
            all detectors. They may lie outside the series.
    """

    def __init__(
        self, detectors: Detectors, like: Image, heard: Ints, own: slice, length_unit: str
    ) -> None:
        self._detectors, self._spherical = detectors, detectors.waves == "spherical"
        travel, pixel = (
            detectors.speed(length_unit) / detectors.sampling_rate,
            float(like.spacing.min()),
        )
        step = pixel / np.ceil(pixel / travel) if pixel > travel else pixel * (travel // pixel)
        #: A sample's travel, in bins.
        self._travel, dim = travel / step, like.values.ndim
        indices = np.column_stack(np.unravel_index(heard, like.values.shape)) + 0.5
        centres = np.pad(like.grid.points(indices), [(0, 0), (0, 3 - dim)]) / step
        positions = detectors.positions / step * [1, 1, self._spherical]
        edges = np.pad(np.array(like.grid.steps).T / step, (0, 3 - dim))
        #: Each layer's height, and its share of a pixel's volume over that of a bin.
        self._layers, volume = [(0.0, 1.0)], like.grid.volume / step**dim
        near, far = _distances(centres, positions)
        if dim == 2 and self._spherical:
            thickness = like.slab / step
            count = int(np.ceil(thickness / np.sqrt(8 * _CURVED * max(float(near.min()), 1))))
            edges[2, 2], volume = thickness / count, volume * thickness / count
            heights = ((np.arange(count) + 0.5) / count - 0.5) * thickness
            if not positions[:, 2].any():  # Each layer sounds like its mirror image.
                heights = np.abs(heights).round(9)
            self._layers = list(zip(*np.unique(heights, return_counts=True), strict=True))
            near, far = near - thickness / 2, far + thickness / 2
        self._scale = volume / (4 * np.pi if self._spherical else 2 * np.pi)
        middle, widths = centres.mean(axis=0), _widths(positions, detectors.element_width / step)
        reach = np.linalg.norm(edges, axis=1).sum() + detectors.element_width / step
        self._low = float(np.floor(near.min() - reach) - 3)
        self._bins = int(far.max() + reach - self._low) + 5
        self._centres = np.ascontiguousarray((centres - middle).T, np.float32)
        kinds = np.full(len(positions), self._spherical)
        self._table = np.column_stack([positions - middle, widths, kinds])[own].astype(np.float32)
        self._edges = edges.astype(np.float32).ravel()
        self.arrivals = np.column_stack([near - reach / 2, far + reach / 2]) / self._travel
        self.arrivals -= detectors.start * detectors.sampling_rate

    def shells(self, pressure: Floats) -> Floats:
        """Of a pressure on the pixels that are heard: shape (own detectors, bins)."""
        out = np.zeros((len(self._table), self._bins))
        for height, count in self._layers:
            geometry = self._centres, self._edges, self._lowered(height), self._low
            shells.integrate(count * self._scale * pressure, *geometry, out)
        return out

    def spread(self, load: Floats) -> Floats:
        """The transpose of `shells`."""
        out = np.zeros(self._centres.shape[1])
        for height, count in self._layers:
            geometry = self._centres, self._edges, self._lowered(height), self._low
            shells.spread(count * self._scale * load, *geometry, out)
        return out

    def filter(self, samples: Ints, speed: float = 1.0, delay: float = 0.0) -> Floats:
        """The matrix (bins, samples) from the shells to the series.

        Sound is ``speed`` times as fast as stated, and is recorded ``delay`` µs later.
        """
        detectors = self._detectors
        radii = (
            speed * self._travel * ((detectors.start - delay) * detectors.sampling_rate + samples)
        )
        distances = self._low + np.arange(self._bins)[:, None]
        lags = radii - distances
        ringing = 200 + (
            0 if detectors.impulse_response is None else len(detectors.impulse_response)
        )
        half = fft.next_fast_len(256 * int((np.abs(lags).max() + ringing * self._travel) / 256 + 1))
        grid = (np.arange(2 * half * _OVERSAMPLING) - half * _OVERSAMPLING) / _OVERSAMPLING
        cycles = np.arange(half) / (2 * half)
        per_sample = cycles * speed * self._travel
        # The shells come averaged with a hat, which the sinc undoes.
        gain = _tapered(per_sample, *_SAMPLED)
        gain = (
            gain * detectors.response(per_sample * detectors.sampling_rate) / np.sinc(cycles) ** 2
        )

        def filtered(integrals: Floats, order: int) -> Floats:
            """A function's derivative at the lags, from its integrals around the grid's points."""
            spectrum = fft.rfft(integrals)[:half] * gain * (2j * np.pi * cycles) ** order
            table, places = (
                fft.irfft(spectrum, len(grid)) * _OVERSAMPLING,
                (lags + half) * _OVERSAMPLING,
            )
            below = places.astype(int)
            return table[below] + (places - below) * np.diff(table)[below]

        if self._spherical:
            return filtered(1.0 * (grid == 0), 1)
        ends = np.append(grid, half) - 0.5 / _OVERSAMPLING
        root, sums = np.diff(2 * np.sqrt(ends.clip(min=0))), np.maximum(radii + distances, 1)
        return (filtered(root, 1) - filtered(root, 0) / (2 * sums)) / np.sqrt(sums)

    def _lowered(self, height: float) -> Floats:
        table = self._table.copy()
        table[:, 2] -= height
        return table


def _tapered(frequencies: Floats, flat: float, end: float) -> Floats:
    return np.cos(np.pi / 2 * ((frequencies - flat) / (end - flat)).clip(0, 1)) ** 2


def _distances(centres: Floats, positions: Floats) -> tuple[Floats, Floats]:
    """From each position to the nearest and the farthest centre."""
    squares, ends = (centres**2).sum(axis=1), []
    for position in positions:
        own = squares - centres @ (2 * position)
        ends.append(np.array([own.min(), own.max()]) + position @ position)
    near, far = np.sqrt(np.clip(ends, 0, None)).T
    return near, far


def _widths(positions: Floats, width: float) -> Floats:
    """Each element's width as a vector, along the line through its two nearest neighbours."""
    if not width or len(positions) < 2:
        return np.zeros(positions.shape)
    near = KDTree(positions).query(positions, min(3, len(positions)))[1]
    along = positions[near[:, 1]] - positions
    other = positions[near[:, -1]] - positions
    along -= other * (np.einsum("dx,dx->d", along, other) < 0)[:, None]
    return width * along / np.linalg.norm(along, axis=1, keepdims=True).clip(min=1e-300)
