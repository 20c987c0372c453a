"""Linear maps from the pressure on pixels to the data of some pulses, shared over the ranks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.parallel import Comm, joined, share_of, total
from qpat_fem.instruments.acoustics.band import Band, Cosines, Samples
from qpat_fem.instruments.acoustics.scene import Scene
from qpat_fem.instruments.acoustics.waves import ROOM, Waves
from qpat_fem.model.detectors import OperatorData, Signals


class Sensor(ABC):
    """Pixels have the shape (pulses, all that are heard), and data (pulses, this rank's ...).

    Attributes:
        values, measured: the data, and where there are some. They are 0 elsewhere.
    """

    comm: Comm
    values: Floats
    measured: Bools

    @abstractmethod
    def apply(self, pixels: Floats) -> Floats:
        """The data that a pressure gives."""

    @abstractmethod
    def transpose(self, load: Floats) -> Floats:
        """The transpose of `apply`, on every rank."""

    @abstractmethod
    def whole(self, own: Floats) -> Floats:
        """Data of all ranks in the user's shape, with NaN for those that tell nothing."""


class OperatorSensor(Sensor):
    """A user's operator for one pulse, which every rank applies in full."""

    def __init__(self, comm: Comm, data: OperatorData, heard: Ints) -> None:
        self.comm = comm
        self.data = data
        self._heard = heard
        self._own = share_of(comm, data.values.size)
        own = data.values.ravel()[None, self._own]
        self.measured = np.isfinite(own)
        self.values = np.nan_to_num(own)

    def apply(self, pixels: Floats) -> Floats:
        image = np.zeros(self.data.pixels.values.size)
        image[self._heard] = pixels[0]
        data = np.asarray(self.data.operator.matvec(image), float)[self._own]
        return np.where(self.measured, data, 0.0)

    def transpose(self, load: Floats) -> Floats:
        whole = joined(self.comm, (self.measured * load)[0])
        return np.asarray(self.data.operator.rmatvec(whole), float)[None, self._heard]

    def whole(self, own: Floats) -> Floats:
        values = joined(self.comm, np.where(self.measured, own, np.nan)[0])
        return values.reshape(1, *self.data.values.shape)


class SoundSensor(Sensor):
    """Pulses of one array, of whose detectors each rank has a run.

    The data have the shape (pulses, detectors, values). They are the Cosines of the samples that
    sound can reach, with missing samples as 0 and each channel's baseline taken out. The model's
    series are treated in the same way, so neither of the two matters.

    Args:
        band: None to keep the samples as they are.
        slack, room, dtype: as for Waves.

    Attributes:
        own, samples: this rank's detectors, and the run of samples that count.
        amounts: (pulses, profiles, pixels), of each of the scene's profiles in a unit pressure.
    """

    def __init__(
        self,
        comm: Comm,
        pulses: Sequence[Signals],
        scene: Scene,
        band: Band | None,
        *,
        slack: float = 0.0,
        room: float = ROOM,
        dtype: Any = np.float32,
    ) -> None:
        self.comm = comm
        self.scene = scene
        self.own = share_of(comm, len(scene.detectors))
        self._arrivals = scene.arrivals() + np.array([-slack, slack]) / scene.travel
        low, high = self._arrivals[:, 0].min(), self._arrivals[:, 1].max()
        known = np.flatnonzero(np.any([np.isfinite(x.values).any(axis=0) for x in pulses], axis=0))
        self.samples = np.arange(max(int(low), known[0]), min(int(high), known[-1]) + 1)
        count, rate = len(self.samples), scene.detectors.sampling_rate
        self.band = band
        self.cosines = Samples(count) if band is None else Cosines(count, rate, band)
        self.waves = Waves(
            scene,
            self.own,
            self.samples,
            top=np.inf if band is None else band.top,
            transform=self.cosines.analyse,
            slack=slack,
            room=room,
            dtype=dtype,
        )
        self.amounts: Floats = np.ones((1, 1, 1))
        self._take(pulses)

    def like_pulses(self, numbers: Sequence[int]) -> Self:
        """For other data, each with the missing samples and the light of one of these pulses."""
        other = copy(self)
        other.amounts = self.amounts[list(numbers)] if len(self.amounts) > 1 else self.amounts
        other._take([self.pulses[k] for k in numbers])
        other.values = self.values[list(numbers)]
        return other

    def with_waves(self, waves: Waves) -> Self:
        """With its Waves `moved`."""
        other = copy(self)
        other.waves = waves
        return other

    def of_scene(self, scene: Scene, top: float) -> Self:
        """With the same data, which it explains by another scene up to a ``top`` frequency."""
        other = self.with_waves(
            Waves(scene, self.own, self.samples, top=top, transform=self.cosines.analyse, dtype="f")
        )
        other.scene, other.amounts = scene, np.ones((1, 1, 1))
        return other

    def less(self, clutter: Floats) -> Self:
        """With some data taken off its ``values``."""
        other = copy(self)
        other.values = self.values - clutter
        return other

    def apply(self, pixels: Floats) -> Floats:
        return self.cosines.within * self._levelled(
            self.waves.apply(self.amounts * pixels[:, None])
        )

    def transpose(self, load: Floats) -> Floats:
        on_profiles = self.waves.transpose(self._levelled(self.cosines.within * load))
        return total(self.comm, (self.amounts * on_profiles).sum(axis=1))

    def treated(self, series: Floats) -> Floats:
        """The data of series (pulses, own detectors, `samples`)."""
        rows = series.reshape(-1, len(self.samples))
        data = self.cosines.analyse(self._without_baselines(rows, np.arange(len(rows))))
        return self.cosines.within * data.reshape(*series.shape[:2], len(self.cosines.within))

    def whole(self, own: Floats) -> Floats:
        """A detector's samples before and after the sound of the pixels are left out too."""
        known = self._used.reshape(*own.shape[:2], len(self.samples)) & self._reached
        part = np.where(known, self.cosines.synthesise(own), np.nan)
        series = np.full((len(own), *self.pulses[0].values.shape), np.nan)
        series[:, :, self.samples] = joined(self.comm, part, axis=1)
        return series

    def _take(self, pulses: Sequence[Signals]) -> None:
        self.pulses = pulses
        series = np.array([x.values[self.own][:, self.samples] for x in pulses])
        first, last = self._arrivals[self.own].T[:, :, None]
        self._reached = (self.samples >= first) & (self.samples <= last)
        used = np.isfinite(series) & (self._reached | (self.band is not None))
        self._used = used.reshape(-1, len(self.samples))
        self.measured = (
            used if self.band is None else used.any(axis=2)[..., None] & self.cosines.within
        )
        self._alive = self._used.any(axis=1)
        #: The rows that have to be treated sample by sample.
        self._gapped = np.flatnonzero(self._alive & ~self._used.all(axis=1))

        degrees = np.array([-1 if x.baseline is None else x.baseline for x in pulses])
        times = np.linspace(-1, 1, len(self.samples))
        powers = np.polynomial.legendre.legvander(times, max(degrees.max(), 0))
        self._trends = powers[:, : degrees.max() + 1]
        self._trends_in_band = self.cosines.analyse(self._trends.T).T
        free = np.arange(degrees.max() + 1) <= degrees.repeat(series.shape[1])[:, None]
        grams = np.einsum("rs,sk,sl->rkl", self._used, self._trends, self._trends, optimize=True)
        grams = grams * free[:, :, None] * free[:, None]
        self._inverses = np.linalg.pinv(grams, hermitian=True) if grams.size else grams
        self.values = self.treated(np.nan_to_num(series))

    def _without_baselines(self, series: Floats, rows: Ints) -> Floats:
        """The samples that are used, less their baseline: an orthogonal projection of each row."""
        series = series * self._used[rows]
        amounts = np.einsum("rkl,rl->rk", self._inverses[rows], series @ self._trends)
        return series - self._used[rows] * (amounts @ self._trends.T)

    def _levelled(self, values: Floats) -> Floats:
        """That projection for Cosines. It is its own transpose.

        A sensor of one pulse also takes several sets of values, and treats each as that pulse.
        """
        if len(values) > len(self.pulses):
            return np.concatenate([self._levelled(x[None]) for x in values])
        rows = values.reshape(-1, values.shape[2])
        gapped = self.cosines.synthesise(rows[self._gapped])
        if self._trends.size:
            amounts = np.einsum("rkl,rl->rk", self._inverses, rows @ self._trends_in_band)
            rows = rows - amounts @ self._trends_in_band.T
        rows = rows * self._alive[:, None]
        rows[self._gapped] = self.cosines.analyse(self._without_baselines(gapped, self._gapped))
        return rows.reshape(values.shape)
