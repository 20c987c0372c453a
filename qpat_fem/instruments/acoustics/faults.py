"""Samples that tell nothing of the body: those of dead channels, and clipped ones."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.errors import InputError, warn_user
from qpat_fem.model.detectors import Signals

# A channel is dead if it is this much weaker than the median of so many neighbours.
_DEAD, _NEIGHBOURS = 0.2, 6
# A pulse is clipped if so many samples have exactly its extreme value, and more than have the next
# three values together. Rounding alone makes values rarer towards the extremes.
_PILED_UP = 4


def cleaned(signals: Signals, arrivals: Floats) -> Signals:
    """With NaN for such samples. ``arrivals`` are each detector's first and last that matter."""
    samples = np.arange(signals.values.shape[1])
    used = np.isfinite(signals.values) & (samples >= arrivals[:, :1]) & (samples <= arrivals[:, 1:])
    values, dead = signals.values.copy(), _dead(signals, used)
    values[dead] = np.nan
    used[dead] = False
    if not used.any():
        raise InputError("no sample is left in the time in which sound from the body arrives.")
    clipped = _clipped(values)
    if count := np.count_nonzero(clipped & used):
        warn_user(
            f"{count} sample(s) are clipped at the digitiser's limit, and are left out. The "
            "brightest places are then known less well."
        )
    return replace(signals, values=np.where(clipped, np.nan, values))


def _clipped(values: Floats) -> Bools:
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    clipped = np.zeros(values.shape, bool)
    for order in (1, -1) if len(levels) > 2 * _PILED_UP else ():
        ranked = counts[::order]
        if ranked[0] >= _PILED_UP and ranked[0] > ranked[1:4].sum():
            at_limit = values == levels[::order][0]
            # A symmetric array repeats a value in other channels, but not from sample to sample.
            if (at_limit[:, 1:] & at_limit[:, :-1]).any():
                clipped |= at_limit
    return clipped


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
