"""What an image's darkest pixels tell: of faults, of a floor of noise, or of rounding."""

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.parallel import Comm, total

#: How many pixels to either side decide whether one is dead.
REACH = 2
# The relative spread up to which neighbouring pixels count as even.
_EVEN = 0.3
# The share of an image that must be speckle for it to count as clipped.
_SPECKLED = 0.02
# Fewer distinct values than this are a drawing's, and not a rounded image's.
_FEWEST_LEVELS = 8


def dead(pixels: Floats) -> Bools:
    """Isolated zeros, and isolated negative pixels amid an even signal, which no noise explains."""
    if not (pixels <= 0).any():
        return np.zeros(pixels.shape, bool)
    signal = np.where(pixels > 0, pixels, 0)
    share, first, second = (
        ndimage.uniform_filter(x, 3, mode="mirror") for x in (1.0 * (pixels > 0), signal, signal**2)
    )
    even = second * share < (1 + _EVEN**2) * first**2
    # At the straight edge of a clear region, two fifths or more are zero.
    isolated = ndimage.uniform_filter(1.0 * (pixels <= 0), 2 * REACH + 1, mode="reflect") < 1 / 3
    return isolated & ((pixels == 0) | (pixels < 0) & even)


def lower_tail(comm: Comm, values: Floats) -> tuple[float, float]:
    """The root mean square of the negative values, and their share."""
    below = values[values < 0]
    squares, count, size = total(comm, [below @ below, len(below), len(values)])
    return np.sqrt(squares / max(count, 1)), count / max(size, 1)


def clipped_tail(pixels: Floats) -> tuple[float, float]:
    """The same for an image whose negative values were set to zero, or (0, 0) if none were.

    Noise then leaves single positive pixels between zeros, which are as large as the lost ones.
    """
    zero, between = pixels == 0, np.zeros(pixels.shape, bool)
    for axis in np.flatnonzero(np.array(pixels.shape) > 2):
        between |= np.roll(zero, 1, axis) & np.roll(zero, -1, axis)
    speckle, size = pixels[between & (pixels > 0)], np.isfinite(pixels).sum()
    if len(speckle) <= _SPECKLED * size:
        return 0.0, 0.0
    return float(np.sqrt(np.mean(speckle**2))), float(zero.sum() / size)


def rounding_step(values: Floats) -> float:
    """The step of which all values are whole multiples, as in a file of integers; else 0."""
    levels = np.unique(values)
    if len(levels) < _FEWEST_LEVELS or len(levels) > len(values) / 2:
        return 0.0
    step = np.diff(levels).min()
    # Beyond this many steps, single precision could not tell, and rounding does not matter.
    if np.abs(levels).max() > 2**16 * step:
        return 0.0
    counts = np.rint(levels / step)
    step = counts @ levels / (counts @ counts)
    return float(step) if np.abs(levels / step - counts).max() < 0.02 else 0.0
