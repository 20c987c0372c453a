"""The size of an image's noise, from the image alone.

A pixel of the true value H has the variance a² H² + f², with a relative part a and a floor f. Noise
is rough where tissue is smooth, so a filter that removes all smooth variation leaves it. Edges pass
the filter too, but they are few, and are cut off as outliers.
"""

import numpy as np
from scipy import ndimage, optimize, special

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import joined
from qpat_fem.inverse.bases.basis import Basis

# Values beyond this many deviations count as edges. A normal distribution that is cut there keeps
# this share of its deviation.
_CUT, _KEPT = 2.5, 0.9546
# The pixels are sorted by brightness into at most so many classes, each of at least so many.
_CLASSES, _CLASS_SIZE = 8, 150
# Fewer filtered values than this tell nothing.
_FEWEST = 16


def pixel_noise(pixels: Floats) -> tuple[float, float]:
    """The a and the f of an image with NaN for missing pixels; both are 0 if it is too small.

    The filter is the second difference along each of the last two axes (Immerkær, 1996).
    """
    rough = level = pixels
    for axis in np.flatnonzero(np.array(pixels.shape) > 2)[-2:]:
        weights = np.array([1, -2, 1]) / np.sqrt(6)
        rough = ndimage.convolve1d(rough, weights, axis, mode="constant", cval=np.nan)
        level = ndimage.convolve1d(level, np.ones(3) / 3, axis, mode="constant", cval=np.nan)
    known = np.isfinite(rough) & (level != 0)
    if rough is pixels or known.sum() < _FEWEST:
        return 0.0, 0.0
    rough, level = rough[known], np.abs(level[known])
    classes = np.array_split(np.argsort(level), np.clip(len(level) // _CLASS_SIZE, 1, _CLASSES))
    variances = np.array([_deviation(rough[x]) ** 2 for x in classes])
    squares = np.array([np.median(level[x]) ** 2 for x in classes])
    relative, floor = 1.0, 0.0
    if len(classes) > 2 and variances.all():
        terms = np.column_stack([squares / squares[0], np.ones(len(classes))])
        both = optimize.nnls(terms * (variances[0] / variances)[:, None], terms[:, 1])[0]
        # A floor is believed only if it is the larger part in the darkest class.
        if both[1] > both[0]:
            relative, floor = np.sqrt(both * variances[0] / [squares[0], 1])
    scale = _deviation(rough / np.hypot(relative * level, floor))
    return float(scale * relative), float(scale * floor)


def site_noise(basis: Basis, values: Floats) -> float:
    """The a of a field on the sites, which may be the cells of any mesh.

    Each site's ln H is compared with the plane through its n neighbours. Curvature gives adjacent
    sites differences of the same sign, while noise gives them the covariance −2 a² / n.
    """
    faces = basis.faces
    logarithms = np.log(np.where(values > 0, values, np.nan))
    steps = faces.jumps(basis.centres) / basis.width
    jumps = faces.jumps(logarithms[:, None])
    first, second = (np.column_stack([np.ones(len(steps)), x]) for x in (-steps, steps))
    normal = faces.around(*(x[:, :, None] * x[:, None] for x in (first, second)))
    inner = (normal[:, 0, 0] == faces.per_site) & (np.abs(np.linalg.det(normal)) > 1e-6)
    loads = faces.around(-jumps * first, jumps * second)
    differences = np.full(len(values), np.nan)
    differences[inner] = np.linalg.solve(normal[inner], loads[inner, :, None])[:, 0, 0]
    pairs = joined(basis.rows.comm, faces.ends(differences))
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    if len(pairs) < _FEWEST:
        return 0.0
    # The order of a face's two sites depends on the ranks, and neither size below does.
    apart, together = (_deviation(pairs @ [1, sign]) for sign in (-1, 1))
    return float(np.sqrt(max(apart**2 - together**2, 0) * faces.per_site / 8))


def floor_of_negatives(positive: Floats, spread: float, share: float) -> float:
    """An image's f, from the root-mean-square ``spread`` of its negative values and their share.

    They are the tail of the noise, and the thinner the tail, the more their spread falls short of
    its own. Additive noise also makes at least as many small ``positive`` values as negative ones,
    so the floor is held down to the level of as many of the darkest: outliers cannot raise it.
    """
    return min(spread * (1.5 - min(share, 0.5)), 3 * float(np.quantile(positive, share)))


def _deviation(values: Floats) -> float:
    """That of the normal bulk of some values around 0, of which up to half may be outliers."""
    sizes = np.abs(values)
    deviation = float(np.quantile(sizes, 0.3) / special.ndtri(0.65))
    for _ in range(8):
        deviation = float(np.sqrt(np.mean(sizes[sizes <= _CUT * deviation] ** 2))) / _KEPT
    return deviation
