"""How an element with a height hears pixels that stand for a pressure all along z.

Let the pressure be p(x, y) Z(z). A pixel at the distance ρ within the plane then sends

    ∂/∂r  ⟨ ∫ Z(z) δ(r − R) / (4π R) dz ⟩,     R² = (ρ − s(h))² + (z − h)²,     r = c t,

where ⟨ ⟩ is the mean over the heights h of the element, which stands s(h) before its centre. That
depends on ρ alone, so one filter serves all detectors. With Z = 1 and no height, it is the wave of
the 2D equation. Any other pressure is a short sum of such products.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from qpat_fem.base.arrays import Floats
from qpat_fem.base.compiler import kernel
from qpat_fem.instruments.acoustics.array import sag
from qpat_fem.model.detectors import Detectors

# The response is computed at distances that rise by this ratio, but at no more than so many, and is
# interpolated between them. That errs by under 0.5% for an element of 15 mm at 7 MHz.
_RATIO, _MOST_DISTANCES = 1.03, 48
# Points on an element's height for each bin by which its paths differ, and their least number.
_POINTS_PER_BIN, _FEWEST_POINTS = 4, 16
# The delays are counted in cells of at most this share of a bin. They then alias by under 0.3%.
_CELL = 0.25


class Profiles(NamedTuple):
    """A pressure as Σ_j p_j(x, y) Z_j(z). It is 0 beyond the ends of the ``heights``.

    Attributes:
        heights: rising values of z.
        shapes: (profiles, heights), the Z_j there. They are linear in between.
    """

    heights: Floats
    shapes: Floats


def compressed(heights: Floats, columns: Floats, error: float) -> tuple[Profiles, Floats]:
    """The fewest Profiles that give some ``columns`` (..., heights) to a relative ``error``.

    Also returns the matrix (heights, profiles) that takes a column to its amounts of them.
    """
    rows = columns.reshape(-1, len(heights))
    roots = np.sqrt(np.gradient(heights))
    squares, vectors = np.linalg.eigh(roots[:, None] * (rows.T @ rows) * roots)
    count = max(int(np.count_nonzero(squares.cumsum() > error**2 * squares.sum())), 1)
    kept = vectors[:, : -count - 1 : -1]
    return Profiles(heights, kept.T / roots), kept * roots[:, None]


def responses(
    detectors: Detectors,
    profiles: Profiles | None,
    distances: Floats,
    bin_width: float,
    travel: float,
    period: int,
    reach: float,
) -> tuple[Floats, Floats]:
    """The spectra of ⟨∫ Z δ(r − R) / R dz⟩ over r − ρ, at the frequencies of a real FFT.

    Args:
        profiles: None for a pressure that is the same all along z, without end.
        distances: the rising ρ that are wanted. All lengths are in the domain's unit.
        travel, period: the way of sound from one sample to the next, and the FFT's samples.
        reach: the r − ρ up to which they must be right. They fade out over a tenth more.

    Returns:
        Complex spectra of the shape (profiles, nodes, frequencies), and the weights
        (distances, nodes) that interpolate them.
    """
    ends = distances[[0, -1]].clip(min=[bin_width, 2 * bin_width])
    count = min(int(np.log(ends[1] / ends[0]) / np.log(_RATIO)) + 2, _MOST_DISTANCES)
    nodes = np.geomspace(ends[0], ends[1], count)
    height = detectors.element_height if detectors.has_focus else 0.0
    longest = 1.1 * reach + height
    if profiles is None:
        half = np.sqrt(longest * (longest + 2 * ends[1])) + height
        profiles = Profiles(np.array([-half, half]), np.ones((1, 2)))
        lift = 0.0
    else:
        lift = float(detectors.positions[0, 2])
    spread = float(sag(np.array(height / 2), detectors.element_focus)) + height**2 / (8 * ends[0])
    points = max(int(_POINTS_PER_BIN * min(spread, height) / bin_width), _FEWEST_POINTS)
    points = min(points, 16 * _FEWEST_POINTS) if height else 1
    offsets = ((np.arange(points) + 0.5) / points - 0.5) * height
    sags = sag(offsets, detectors.element_focus)

    # Two points to a bin along z resolve the phase of the steepest path.
    span = profiles.heights[-1] - profiles.heights[0]
    steps = int(2 * span / bin_width) + 1
    z = profiles.heights[0] + (np.arange(steps) + 0.5) * span / steps
    amounts = np.array([np.interp(z, profiles.heights, x) for x in profiles.shapes])
    finer = int(np.ceil(travel / (_CELL * bin_width)))
    table = np.zeros((count, period * finer, len(amounts)))
    amounts = np.ascontiguousarray(amounts.T) * span / (steps * points)
    _count_delays(nodes, offsets + lift, sags, z, amounts, travel / finer, reach, table)
    cycles = np.arange(period // 2 + 1) / (period * finer)
    spectra = fft.rfft(table, axis=1)[:, : len(cycles)].transpose(2, 0, 1) / np.sinc(cycles) ** 2

    # A line's wave falls as 1 / √ρ, which is taken out before interpolating.
    within = distances.clip(*ends)
    weights = np.array([np.interp(within, nodes, x) for x in np.diag(np.sqrt(nodes))]).T
    return spectra, weights / np.sqrt(within)[:, None]


@kernel
def _count_delays(
    nodes: Floats,
    offsets: Floats,
    sags: Floats,
    z: Floats,
    amounts: Floats,
    cell: float,
    reach: float,
    table: Floats,
) -> None:
    """Add each path's Z dz / R to the two cells around its R − ρ. The table is periodic."""
    size = table.shape[1]
    for node in range(len(nodes)):
        for point in range(len(offsets)):
            squared = (nodes[node] - sags[point]) ** 2
            for k in range(len(z)):
                path = np.sqrt(squared + (z[k] - offsets[point]) ** 2) + 1e-3 * cell
                beyond = 10 * ((path - nodes[node]) / reach - 1)
                if beyond >= 1:
                    continue
                fading = 1.0 if beyond <= 0 else 1 - beyond**2 * (3 - 2 * beyond)
                place = (path - nodes[node]) / cell
                below = int(np.floor(place))
                part = place - below
                below += size * (below < 0)
                above = below + 1 if below + 1 < size else 0
                for j in range(amounts.shape[1]):
                    amount = fading * amounts[k, j] / path
                    table[node, below, j] += (1 - part) * amount
                    table[node, above, j] += part * amount
