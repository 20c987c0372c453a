"""The spectrum of all that a model of the body cannot explain, by frequency, mode and pulse.

Electronic noise is the same in every channel and independent among them. Clutter is slow, and alike
in neighbouring channels. The model's own error grows with the signal and with the frequency, and is
nearly the same at all wavelengths. All of them are about diagonal in the product of three bases:
the Cosines in time, the modes of the array from the smoothest to the roughest, and the principal
components of the pulses. The variance of each coefficient is the sum of

- the largest of the stated noise, that of the quiet samples, and what a free image leaves, and
- the known error of the pixels, which cannot tell a wave from its alias.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import distance

from qpat_fem.base import random
from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.parallel import joined, largest, total
from qpat_fem.instruments.acoustics.band import Band, Cosines
from qpat_fem.instruments.sensors import SoundSensor
from qpat_fem.inverse.sound.free_image import free_images, levelling, smoothing

# Conjugate gradient steps of the free image. After them it has left under 1% of a ring's signal.
_STEPS = 16
# The widths of the running means of a spectrum, as shares of the mode's number and the frequency.
_ALONG_ARRAY, _IN_FREQUENCY = 0.25, 0.15
# A free image takes up much of the noise too, so what it leaves is divided by the share that it
# leaves of white noise. Below this share the quotient would be that of two errors.
_LEAST_LEFT = 0.25
# More detectors than this count as independent, since their modes would cost more than the sound.
_MOST_MIXED = 1024
# The fewest quiet samples from which the noise is estimated.
_QUIET = 16
# Tissue has edges, so its amplitudes fall as k^(−3/2), and a pixel's mean takes off one more power.
_FALL = 2.5


class White:
    """What a Whitening is for one pulse with white noise of a ``deviation``."""

    def __init__(self, deviation: float) -> None:
        self._deviation = deviation

    def apply(self, data: Floats) -> Floats:
        return data / self._deviation

    def transpose(self, load: Floats) -> Floats:
        return load / self._deviation

    def on_pulses(self, probe: Floats) -> Floats:
        return np.full((1, 1), 1 / self._deviation)


class Whitening:
    """The LinearMap that makes the errors of a sensor's data independent, with the variance 1.

    Its result goes by detector and by time again, so that an outlier stays in its place.

    Args:
        deviations: each pulse's least, as of white noise in its samples.

    Attributes:
        components: (pulses, pulses), takes the pulses to their principal components.
    """

    def __init__(self, sensor: SoundSensor, deviations: Sequence[float]) -> None:
        self._sensor = sensor
        self._first = int(sensor.cosines.within.argmax())
        # The way from the band's coefficients back to time. Their number is seldom good for an FFT.
        self._in_time = np.eye(len(sensor.cosines.within), dtype=np.float32)
        within = self._in_time[self._first :, self._first :]
        within[:] = fft.idct(within, norm="ortho")
        comm, cosines, count = sensor.comm, sensor.cosines, len(deviations)
        alive = joined(comm, sensor.measured.any(axis=2), axis=1)
        kinds, numbers = np.unique(alive, axis=0, return_inverse=True)
        modes = [_modes(sensor.scene.detectors.positions, x) for x in kinds]
        self._modes = [modes[k] for k in numbers.ravel()]

        detectors = np.arange(sensor.own.start, sensor.own.stop)[:, None]
        white = random.normal(detectors, np.arange(len(cosines.within))) * sensor.measured[0]
        data = np.concatenate([sensor.values, white[None]])
        both = sensor.like_pulses([*range(count), 0])
        left = joined(comm, free_images(both, data, levelling(sensor), _STEPS).residual, axis=1)
        data = joined(comm, data, axis=1)
        kept, whole = (self._spectrum(0, x[-1], alive[0]) for x in (left, data))
        shares = (kept / whole.clip(min=1e-300)).clip(_LEAST_LEFT, 1)

        least = np.array(
            [_quiet(sensor, k, alive[k]).clip(min=x**2) for k, x in enumerate(deviations)]
        )
        # Pulses that lack the same channels are mixed. Each is first divided by its usual noise.
        self.components = np.zeros((count, count))
        for kind in range(len(kinds)):
            own = np.flatnonzero(numbers.ravel() == kind)
            rows = [
                x[own][:, kinds[kind], self._first :].reshape(len(own), -1) for x in (left, data)
            ]
            usual = np.maximum(np.median(rows[0] ** 2, axis=1), least[own].min(axis=1)) ** -0.5
            signals = usual[:, None] * rows[1]
            self.components[np.ix_(own, own)] = np.linalg.eigh(signals @ signals.T)[1].T * usual
        left, data = (np.tensordot(self.components, x[:-1], 1) for x in (left, data))
        least = self.components**2 @ least

        sampling = sensor.scene.speed / float(sensor.scene.like.spacing.max())
        aliased = cosines.frequencies / (sampling - cosines.frequencies).clip(min=1e-9)
        self._scales = []
        for k in range(count):
            variances = self._spectrum(k, left[k], alive[k])
            variances /= shares[np.linspace(0, len(shares) - 1, len(variances)).round().astype(int)]
            # A mode whose estimate is low by chance must not outweigh the others.
            variances = np.maximum(variances, np.maximum(least[k], np.median(variances, axis=0)))
            variances += aliased.clip(max=1) ** (2 * _FALL) * self._spectrum(k, data[k], alive[k])
            self._scales.append((cosines.within / np.sqrt(variances)).astype(np.float32))

    def apply(self, data: Floats) -> Floats:
        """For (pulses, own detectors, coefficients)."""
        return self._turned(self._filtered(np.tensordot(self.components, data, 1)), self._in_time)

    def transpose(self, load: Floats) -> Floats:
        load = self._turned(load, self._in_time.T)
        return np.tensordot(self.components.T, self._filtered(load), 1)

    def on_pulses(self, probe: Floats) -> Floats:
        """The matrix across the pulses that does to one pulse's ``probe`` what this map does."""
        alike = np.broadcast_to(probe, self._sensor.values.shape)
        squares = [np.sum(x**2, axis=(1, 2)) for x in (self._filtered(alike), alike)]
        return np.sqrt(np.divide(*total(self._sensor.comm, squares)))[:, None] * self.components

    def _turned(self, data: Floats, matrix: Floats) -> Floats:
        """The product along the last axis, in single precision."""
        size = float(np.abs(data).max(initial=0)) or 1.0
        rows = (data.reshape(-1, len(matrix)) / size).astype(np.float32) @ matrix
        return rows.reshape(data.shape) * np.float64(size)

    def _filtered(self, components: Floats) -> Floats:
        """Each coefficient divided by its deviation. That is a symmetric map."""
        sensor = self._sensor
        size = float(largest(sensor.comm, np.abs(components))) or 1.0
        whole = joined(sensor.comm, (components / size).astype(np.float32), axis=1)
        out = np.empty(components.shape)
        for k, (modes, scales) in enumerate(zip(self._modes, self._scales, strict=True)):
            if modes is None:
                out[k] = scales * whole[k, sensor.own] * sensor.measured[k]
            else:
                out[k] = modes[sensor.own] @ (scales * (modes.T @ whole[k]))
        return size * out

    def _spectrum(self, pulse: int, data: Floats, alive: Bools) -> Floats:
        """The smoothed squares (modes, frequencies) of all detectors' data. Or one row for all."""
        modes, within = self._modes[pulse], self._sensor.cosines.within
        if modes is None:
            squares = np.mean(data[alive] ** 2, axis=0, keepdims=True)
        else:
            squares = smoothing(modes.shape[1], _ALONG_ARRAY) @ (modes.T @ data) ** 2
        along_time = smoothing(len(within), _IN_FREQUENCY) * within
        return squares @ along_time.T / along_time.sum(axis=1).clip(min=1e-300)


def _quiet(sensor: SoundSensor, pulse: int, alive: Bools) -> Floats:
    """The spectrum of the samples before any sound of the pixels, by frequency alone.

    The later half of that time is taken, since a laser's own pulse disturbs the first samples.
    """
    frequencies, rate = sensor.cosines.frequencies, sensor.scene.detectors.sampling_rate
    series = sensor.pulses[pulse].values[alive][:, sensor.samples[0] // 2 : sensor.samples[0]]
    series = series[np.isfinite(series).all(axis=1)]
    if not len(series) or series.shape[1] < _QUIET:
        return np.zeros(len(frequencies))
    line = np.linalg.qr(np.vander(np.linspace(-1, 1, series.shape[1]), 2))[0]
    cosines = Cosines(series.shape[1], rate, Band(0, rate))
    squares = np.mean(cosines.analyse(series - series @ line @ line.T)[:, 2:] ** 2, axis=0)
    squares = smoothing(len(squares), _IN_FREQUENCY) @ squares
    return np.interp(frequencies, cosines.frequencies[2:], squares)


def roughness(values: Floats) -> float:
    """White noise's deviation, from the median of the second differences along the last axis."""
    differences = np.abs(ndimage.convolve1d(values, [1, -2, 1], mode="nearest"))
    differences = differences[np.isfinite(differences)]
    return float(np.median(differences) / 0.6745 / np.sqrt(6)) if len(differences) else 0.0


def _modes(positions: Floats, alive: Bools) -> Floats | None:
    """Orthonormal columns over the detectors that are alive, from the smoothest on.

    They are the eigenvectors of an exponential covariance: cosines, for an even arc or line.
    """
    if not 1 < np.count_nonzero(alive) <= _MOST_MIXED:
        return None
    distances = distance.squareform(distance.pdist(positions[alive]))
    vectors = np.linalg.eigh(np.exp(-4 * distances / (distances.max() + 1e-300)))[1]
    modes = np.zeros((len(alive), len(vectors)), np.float32)
    modes[alive] = vectors[:, ::-1]
    return modes
