"""Linear maps from the pressure on pixels to one pulse's data, shared over the ranks."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Self

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.errors import InputError, warn_user
from qpat_fem.base.parallel import Comm, total
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.acoustics.waves import Waves
from qpat_fem.model.detectors import Detectors, OperatorData, Signals

#: The parameters of sound that can be uncertain: the logarithm of a factor, and a time in µs.
PARAMETERS = ("sound_speed", "delay")
# Samples are fitted from this long before the first sound to this long after the last, in µs and
# as a share of the time of flight. That holds the response's ringing and a misjudged speed.
_MARGIN, _MARGIN_SHARE = 1.0, 0.03
# A channel is dead if it is this much weaker than the median of so many neighbours.
_DEAD, _NEIGHBOURS = 0.2, 6
# The fewest quiet samples from which the noise is estimated.
_QUIET = 16
# In samples: the shift over which the filter is differentiated, one step of its table.
_SHIFT = 1 / 32


def share_of(comm: Comm, count: int) -> slice:
    """This rank's run of so many items."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


class Sensor(ABC):
    """Data are this rank's, flat and 0 where they are not measured. Pixels are all that are heard.

    Attributes:
        values, measured: the data, and where there are some.
        floor: the deviation of their noise, as far as they tell it themselves.
    """

    comm: Comm
    values: Floats
    measured: Bools
    floor: float

    @abstractmethod
    def apply(self, pixels: Floats, parameters: Floats) -> Floats:
        """The data that a pressure gives, for values of the PARAMETERS."""

    @abstractmethod
    def transpose(self, load: Floats, parameters: Floats) -> Floats:
        """The transpose of `apply`, on every rank."""

    def slopes(self, pixels: Floats, parameters: Floats) -> Floats:
        """The derivatives of `apply` by the parameters, as rows."""
        return np.zeros((len(parameters), len(self.values)))

    @abstractmethod
    def whole(self, own: Floats) -> Floats:
        """Data of all ranks in the user's shape, with NaN for those that were not used."""


class OperatorSensor(Sensor):
    """A user's operator, which every rank applies in full."""

    def __init__(self, comm: Comm, data: OperatorData, heard: Ints) -> None:
        self.comm, self._data, self._heard = comm, data, heard
        self._own = share_of(comm, data.values.size)
        self.measured = np.isfinite(data.values.ravel()[self._own])
        self.values, self.floor = (
            np.nan_to_num(data.values.ravel()[self._own]),
            _roughness(data.values),
        )

    def apply(self, pixels: Floats, parameters: Floats) -> Floats:
        image = np.zeros(self._data.pixels.values.size)
        image[self._heard] = pixels
        data = np.asarray(self._data.operator.matvec(image), float)[self._own]
        return np.where(self.measured, data, 0.0)

    def transpose(self, load: Floats, parameters: Floats) -> Floats:
        whole = np.concatenate(self.comm.allgather(self.measured * load))
        return np.asarray(self._data.operator.rmatvec(whole), float)[self._heard]

    def whole(self, own: Floats) -> Floats:
        parts = self.comm.allgather(np.where(self.measured, own, np.nan))
        return np.concatenate(parts).reshape(self._data.values.shape)


class SoundSensor(Sensor):
    """Detectors, of which each rank has a run. Samples that sound cannot reach are left out."""

    def __init__(
        self, comm: Comm, signals: Signals, like: Image, heard: Ints, length_unit: str
    ) -> None:
        self.comm, self._detectors, self._shape = comm, signals.detectors, signals.values.shape
        self._own = share_of(comm, len(signals.detectors))
        self.waves = Waves(signals.detectors, like, heard, self._own, length_unit)
        check_timing(signals.detectors, self.waves, self._shape[1], length_unit)
        self._window = with_margins(signals.detectors, self.waves.arrivals)
        low, high = self._window[:, 0].min(), self._window[:, 1].max()
        self._samples = np.arange(max(int(low), 0), min(int(high) + 1, self._shape[1]))
        self._filters: dict[bytes, Floats] = {}
        self._take(signals)

    def with_signals(self, signals: Signals) -> Self:
        """For other signals of the same detectors, sharing the work of this one."""
        other = copy(self)
        other._take(signals)
        return other

    def apply(self, pixels: Floats, parameters: Floats) -> Floats:
        return self._levelled(self.waves.shells(pixels) @ self._filter(parameters)).ravel()

    def transpose(self, load: Floats, parameters: Floats) -> Floats:
        on_shells = self._levelled(load.reshape(self._used.shape)) @ self._filter(parameters).T
        return total(self.comm, self.waves.spread(on_shells))

    def slopes(self, pixels: Floats, parameters: Floats) -> Floats:
        rate, shells = self._detectors.sampling_rate, self.waves.shells(pixels)
        steps = _SHIFT / np.array([abs(self._detectors.start) * rate + self._shape[1], rate])
        changes = [
            self._filter(parameters + x) - self._filter(parameters - x) for x in np.diag(steps)
        ]
        return np.array([self._levelled(shells @ x).ravel() for x in changes]) / (
            2 * steps[:, None]
        )

    def whole(self, own: Floats) -> Floats:
        series = np.full(self._shape, np.nan)
        parts = self.comm.allgather(np.where(self.measured, own, np.nan).reshape(self._used.shape))
        series[:, self._samples] = np.vstack(parts)
        return series

    def _take(self, signals: Signals) -> None:
        samples, (first, last) = np.arange(self._shape[1]), self._window.T[:, :, None]
        used = np.isfinite(signals.values) & (samples >= first) & (samples <= last)
        used[_dead(signals, used)] = False
        if not used.any():
            raise InputError("no sample is left in the time in which sound from the body arrives.")
        self._used = used[self._own][:, self._samples]
        degree = -1 if signals.baseline is None else signals.baseline
        times = np.linspace(-1, 1, len(self._samples))
        self._trends = np.polynomial.legendre.legvander(times, max(degree, 0))[:, : degree + 1]
        grams = np.einsum("ds,sk,sl->dkl", self._used, self._trends, self._trends, optimize=True)
        self._inverses = np.linalg.pinv(grams, hermitian=True) if degree >= 0 else grams
        own = np.nan_to_num(signals.values[self._own][:, self._samples])
        self.measured, self.values = self._used.ravel(), self._levelled(own).ravel()
        # The later half of the quiet time: a laser's own pulse disturbs the first samples.
        quiet = np.where((samples < first) & (samples > first / 2), signals.values, np.nan)
        spreads = [_spread(x[np.isfinite(x)]) for x in quiet[used.any(axis=1)]]
        spreads = [x for x in spreads if x > 0]
        self.floor = (
            float(np.median(spreads))
            if spreads
            else _roughness(np.where(used, signals.values, np.nan))
        )

    def _levelled(self, series: Floats) -> Floats:
        """The samples that are used, less each channel's baseline: an orthogonal projection."""
        series = series * self._used
        if not self._trends.size:
            return series
        amounts = np.einsum("dkl,dl->dk", self._inverses, series @ self._trends)
        return series - self._used * (amounts @ self._trends.T)

    def _filter(self, parameters: Floats) -> Floats:
        if (key := parameters.tobytes()) not in self._filters:
            if len(self._filters) >= 5:  # A point, and those around it for the slopes.
                self._filters.clear()
            self._filters[key] = self.waves.filter(
                self._samples, np.exp(parameters[0]), parameters[1]
            )
        return self._filters[key]


def with_margins(detectors: Detectors, arrivals: Floats) -> Floats:
    """The first and the last sample of each detector that tell of the body."""
    flights = arrivals + detectors.start * detectors.sampling_rate
    return arrivals + np.array([-1, 1]) * (
        _MARGIN * detectors.sampling_rate + _MARGIN_SHARE * flights
    )


def check_timing(detectors: Detectors, waves: Waves, samples: int, length_unit: str) -> None:
    """Refuse series in which no sound from the body can be."""
    first, last = waves.arrivals[:, 0].min(), waves.arrivals[:, 1].max()
    if first < samples and last > 0:
        return
    begin, end, early, late = (
        detectors.start + np.array([0, samples, first, last]) / detectors.sampling_rate
    )
    fault = "end before sound from the body could arrive" if first >= samples else "start too late"
    raise InputError(
        f"the series {fault}: they last from {begin:.4g} to {end:.4g} µs, and the sound from "
        f"{early:.4g} to {late:.4g}. Check that the positions are in {length_unit}, the "
        "sampling_rate in MHz and start in µs."
    )


def _dead(signals: Signals, used: Bools) -> Ints:
    """The channels that are nearly silent beside their neighbours."""
    alive = np.flatnonzero(used.sum(axis=1) > 2)
    if len(alive) <= _NEIGHBOURS:
        return alive[:0]
    strengths = np.array([signals.values[d, used[d]].std() for d in alive])
    points = signals.detectors.positions[alive]
    near = KDTree(points).query(points, _NEIGHBOURS + 1)[1][:, 1:]
    usual = np.median(strengths[near], axis=1)
    dead = alive[(strengths < _DEAD * usual) | (strengths <= 1e-9 * np.median(strengths))]
    if len(dead) == len(alive):
        raise InputError("all channels are constant in the time in which the sound arrives.")
    if len(dead):
        listed = ", ".join(map(str, dead[:12])) + ", ..." * (len(dead) > 12)
        message = f"{len(dead)} channel(s) seem dead, and are left out: {listed}, counting from 0."
        warn_user(message)
    return dead


def _spread(samples: Floats) -> float:
    """About a straight line; 0 if there are too few."""
    if len(samples) < _QUIET:
        return 0.0
    times = np.linspace(-1, 1, len(samples))
    rest = samples - samples.mean() - times * (times @ samples) / (times @ times)
    return float(np.sqrt(rest @ rest / (len(samples) - 2)))


def _roughness(values: Floats) -> float:
    """White noise's deviation, from the median of the second differences along the last axis."""
    second_differences = np.abs(ndimage.convolve1d(values, [1, -2, 1], mode="nearest"))
    second_differences = second_differences[np.isfinite(second_differences)]
    return (
        float(np.median(second_differences) / 0.6745 / np.sqrt(6))
        if len(second_differences)
        else 0.0
    )
