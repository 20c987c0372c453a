"""The frequencies in which data and model are compared, and series as their cosines there."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.geometry.image import Image
from qpat_fem.model.detectors import Detectors

# Below this share of its largest gain, a response passes less than a scanner's usual noise.
_STOPPED = 0.03
# A response that still has half its gain at this share of the sampling rate counts as flat.
_FLAT = 0.3


class Band(NamedTuple):
    """From one frequency to another, in MHz."""

    low: float
    top: float


def passed(detectors: Detectors, share: float) -> Band:
    """The frequencies between which the response has at least a share of its largest gain."""
    frequencies = np.linspace(0, detectors.sampling_rate / 2, 2001)
    gains = np.abs(detectors.response(frequencies))
    low, top = frequencies[gains >= share * gains.max()][[0, -1]]
    return Band(float(low), float(top))


def sharpest(detectors: Detectors) -> float | None:
    """The frequency that pixels should carry, if the band or the response tells it."""
    tops = [passed(detectors, 0.5).top, *(detectors.band or ())[1:]]
    return min(tops) if min(tops) < _FLAT * detectors.sampling_rate else None


def counted(detectors: Detectors, like: Image, length_unit: str) -> Band:
    """The stated band, or what the response passes and the pixels carry.

    Pixels carry waves that are at least twice as long as they are.
    """
    if detectors.band is not None:
        return Band(detectors.band[0], min(detectors.band[1], detectors.sampling_rate / 2))
    carried = detectors.speed(length_unit) / (2 * float(like.spacing.max()))
    low, top = passed(detectors, _STOPPED)
    if carried <= passed(detectors, 0.1).low:
        raise InputError(
            f"pixels of {like.spacing.max():.3g} {length_unit} carry up to {carried:.3g} MHz, "
            "where the detectors hear next to nothing. Leave pixel_size out, or make it smaller."
        )
    return Band(low, min(top, carried))


class Cosines:
    """The orthonormal cosine transform of so many samples, up to the top of a band.

    Attributes:
        frequencies: of the coefficients, in MHz.
        within: whether each lies in the band. Those below it still matter for masked samples.
    """

    def __init__(self, samples: int, sampling_rate: float, band: Band) -> None:
        self._samples = samples
        frequencies = np.arange(samples) * sampling_rate / (2 * samples)
        self.frequencies: Floats = frequencies[frequencies <= band.top * (1 + 1e-9)]
        self.within = self.frequencies >= band.low
        if np.count_nonzero(self.within) < 2:
            raise InputError(
                f"the sound lasts {samples / sampling_rate:.3g} µs, which is too short to tell "
                f"anything from {band.low:.3g} to {band.top:.3g} MHz. Widen the band, or make "
                "pixel_size smaller."
            )

    def analyse(self, series: Floats) -> Floats:
        """Along the last axis."""
        return fft.dct(series, norm="ortho")[..., : len(self.frequencies)]

    def synthesise(self, coefficients: Floats) -> Floats:
        """The transpose of `analyse`."""
        return fft.idct(coefficients, n=self._samples, norm="ortho")


class Samples(Cosines):
    """The samples themselves, for data that are compared as they are."""

    def __init__(self, samples: int) -> None:
        self.frequencies = np.zeros(samples)
        self.within = np.ones(samples, bool)

    def analyse(self, series: Floats) -> Floats:
        return series

    def synthesise(self, coefficients: Floats) -> Floats:
        return coefficients
