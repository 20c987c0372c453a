"""Random numbers that belong to an item, and so are the same on any number of ranks."""

import numpy as np
from scipy import special

from qpat_fem.base.arrays import Floats, Ints


def normal(*keys: Ints | int) -> Floats:
    """A standard normal number for each combination of the keys, which are broadcast."""
    state: Ints = np.zeros(1, np.uint64)
    for key in keys:
        state = _mixed(state + np.asarray(key).astype(np.uint64))
    return special.ndtri(((state >> np.uint64(11)) + 0.5) / 2.0**53)


def _mixed(state: Ints) -> Ints:
    """The step of SplitMix64, by Steele, Lea and Flood."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ state >> np.uint64(shift)) * np.uint64(factor)
    return state ^ state >> np.uint64(31)
