"""Eight wavenumbers along z, with weights that let them stand for the whole Fourier series.

Diffuse light vanishes a small distance z_e beyond the ends of a body of length L. So with
P = L + 2 z_e it is a series in cos(k_n z), k_n = (2 n + 1) π / P. A source at the height z then
gives the slab of thickness t the mean fluence

    Σ_n (2 / P) sinc(k_n t / 2) cos(k_n z) S(k_n),

where S(k) is the response of the problem in the plane. S is smooth in k: it is a mixture of
exp(−d s) / s with s² = κ² + k², over distances d and rates of decay κ. All such functions can be
interpolated from the same few k_j, which leaves Σ_j w_j(z) S(k_j). The part of a source that is odd
in v_z has sin(k_n z) and an odd S, and its weights are the derivatives w_j'(z) / k_j.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qpat_fem.base.arrays import Floats
from qpat_fem.transport.rays.bundles import Rays

#: So many fill an AVX2 register in single precision, and give the series to 0.1% near the sources.
COUNT = 8
# The weights are tabulated at this many heights to each length that they resolve.
_ROWS_PER_LENGTH = 32
# The series is kept whole up to this multiple of the last wavenumber at which a source's spectrum
# has the share _FAINT of its peak. That of a Gaussian profile is below 0.5% by then.
_BEYOND_FAINT, _FAINT = 1.9, 0.1
# Light that has decayed by more than exp(−this) on its way is not measured by anyone.
_DARKEST = 12
# Combinations of the wavenumbers that are weaker than this would only amplify rounding.
_WEAKEST = 1e-5


@dataclass(frozen=True, eq=False)
class Wavenumbers:
    """The k_j, per unit of length, and their weights.

    Attributes:
        resolution: the length along z over which the weights are smooth.
        reach: half the body's length.
        weights: (heights, 2, COUNT), for the even and the odd part of a source. The heights are
            evenly spaced from −reach to reach.
    """

    numbers: Floats
    resolution: float
    reach: float
    weights: Floats


def smooth_length(rays: Rays, least: float) -> float:
    """The resolution along z that some rays need, if that is coarser than the ``least``.

    It follows from the spectrum of the heights at which they enter each cell. With a coarser one,
    more rays count towards the light in the plane, which is then less noisy.
    """
    rays = rays.rows(np.lexsort((rays.points[:, 2], rays.cells)))
    numbers, firsts = (
        np.pi / least * 0.8 ** np.arange(16),
        np.unique(rays.cells, return_index=True)[1],
    )
    phases = np.outer(np.append(0, numbers), rays.points[:, 2]).astype(np.float32)
    sums = [np.add.reduceat(rays.energies * f(phases), firsts, axis=1) for f in (np.cos, np.sin)]
    powers = np.square(sums).sum(axis=(0, 2))
    highest = numbers[powers[1:] > _FAINT**2 * powers[0]].max(initial=numbers[-1])
    return max(least, float(np.pi / (_BEYOND_FAINT * highest)))


def wavenumbers(
    length: float, width: float, thickness: float, resolution: float, decay: float, beyond: float
) -> Wavenumbers:
    """For a body's ``length`` and ``width``, a slab's ``thickness``, and z_e = ``beyond``.

    The series is faded out between the wavelengths 2 ``resolution`` and ``resolution``, since finer
    detail of a source would only be the noise of its rays. ``decay`` is the least κ.
    """
    period, highest = length + 2 * beyond, 2 * np.pi / resolution
    series = (2 * np.arange(max(int(period / resolution), COUNT)) + 1) * np.pi / period
    fading = np.cos(np.pi / 2 * np.clip(2 * series / highest - 1, 0, 1)) ** 2
    amplitudes = 2 / period * np.sinc(series * thickness / (2 * np.pi)) * fading

    rates = np.geomspace(decay, 2 * max(highest, decay), 24)[:, None, None]
    distances = np.append(0, np.geomspace(resolution / 4, width, 12))[:, None]
    s = np.hypot(rates, series)
    responses = (np.exp(-distances * (s - rates)) / s)[(rates * distances)[:, :, 0] < _DARKEST]
    responses /= (responses @ np.abs(amplitudes))[:, None]
    # Pivoting picks, one by one, the term that the earlier ones explain worst.
    chosen = np.sort(linalg.qr(responses * amplitudes, pivoting=True, mode="r")[1][:COUNT])
    shares = np.linalg.lstsq(responses[:, chosen], responses * amplitudes, rcond=_WEAKEST)[0].T

    rows = 2 * int(_ROWS_PER_LENGTH * length / resolution / 2) + 3
    phases = np.outer(np.linspace(-length / 2, length / 2, rows), series)
    even = np.cos(phases) @ shares
    odd = -np.sin(phases) * series @ shares / series[chosen]
    return Wavenumbers(series[chosen], resolution, length / 2, np.stack([even, odd], axis=1))
