"""Priors on x = ln(field / start), as sums over the faces between sites.

A prior's strength at a site is its weight times a power of the relative information there, so that
it smooths alike where the signal is strong and where it nears the noise floor.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from qpat_fem.base.arrays import Floats
from qpat_fem.base.compiler import kernel
from qpat_fem.base.parallel import total
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.bases.trends import Trends

# Total variation: its weight in units of the noise, the share of one site's noise over which its
# corner is rounded, and how near to ±1 a jump's sign may come in the Hessian.
_STRENGTH, _ROUNDING, _LARGEST_SIGN = 0.8, 0.1, 0.8
# The share of one site's noise by which neighbours are taken to differ unseen.
_HIDDEN = 0.1
# Tissue counts as uniform in one of so many blocks along each axis, unless its change across that
# block exceeds both the light's usual error and, in its square, this many times the noise.
_BLOCKS, _LEVEL, _SIGNIFICANT = 8, 0.02, 5
# Some factor makes a part of any tissue look uniform by chance. So uniformity counts only where it
# is the rule, above this share of the lit tissue; a tenth less leaves it a fiftieth of its weight.
_MOSTLY, _STEEPNESS = 0.55, 40
# Blurred data leave an edge's shape to the prior, which would then make steps of pixels that are
# partly covered. So sharp edges are spared only in images that are at least this sharp.
_SHARP = 0.8
# Stands for an infinite sharp edge, since kernels assume finite numbers.
_NO_EDGE = 1e100


class Information(NamedTuple):
    """The Fisher information per volume in each unknown's logarithm.

    Attributes:
        alone: (fields,), if the other fields were known.
        jointly: (fields,), when they may imitate its changes.
        indirect: (fields, fields), the part that reaches the data through the light, for the
            smoothest changes.
        relative: (sites,), how it varies from place to place with the ratio of signal to noise.
        lit: the same, but without a floor, so that it is 0 where the data say nothing.
        sharpness: the share of it that the images' blur leaves to the smallest objects.
    """

    alone: Floats
    jointly: Floats
    indirect: Floats
    relative: Floats
    lit: Floats
    sharpness: float

    def smoothness(self, basis: Basis, jumps: Floats) -> Floats:
        """Shape (faces, 1): 1 where the jumps are lost in the noise, and near 0 at an edge."""
        per_site = basis.width**basis.dim * basis.faces.means(self.lit)
        return 1 / (1 + per_site * (jumps**2 @ self.alone))[:, None]


class Normal(NamedTuple):
    """A normal prior: its ψ'' and m, and the share of the tissue that bears it out."""

    stiffness: Floats
    mass: Floats
    support: float


class Prior(Protocol):
    """A penalty Σ_faces ψ(jump) + Σ_sites m x² / 2.

    Arrays over faces have the shape (faces, fields).
    """

    #: (sites, fields), the m.
    mass: Floats
    #: Whether it lowers contrasts by more than the spread of its posterior allows for.
    shrinks: bool

    def __init__(self, basis: Basis, weights: Floats, information: Information) -> None: ...

    @staticmethod
    def automatic(basis: Basis, information: Floats) -> Floats:
        """Weights for fields of which the data hold this much information per volume."""

    def penalty(self, jumps: Floats) -> tuple[float, Floats]:
        """This rank's Σ ψ, and each ψ'. The ``jumps`` are spent."""

    def curvature(self, x: Floats, *, newton: bool) -> Floats:
        """A positive stand-in for ψ'', at values on the sites.

        With ``newton`` it may learn from the previous call.
        """

    def precision(self, jumps: Floats) -> Normal:
        """A normal prior like it, for the posterior. It fades in the dark."""


class Sobolev:
    """H¹ Tikhonov towards the start: ∫ (|∇x|² + x² / size²) / 2, by two-point differences."""

    shrinks = False

    def __init__(self, basis: Basis, weights: Floats, information: Information) -> None:
        strengths = information.relative ** ((basis.dim - 1) / (basis.dim + 1))
        self._stiffness = (
            _weighted_areas(basis, weights, strengths) / basis.faces.distances[:, None]
        )
        self.mass: Floats = np.outer(basis.volumes * strengths, weights) / basis.size**2
        self._faces, self._fading = basis.faces, information.lit / information.relative

    @staticmethod
    def automatic(basis: Basis, information: Floats) -> Floats:
        """Smooth over the length at which blurred edges cost as much as the noise that is left."""
        return information * (basis.size / information) ** (2 / (basis.dim + 1))

    def penalty(self, jumps: Floats) -> tuple[float, Floats]:
        slopes = self._stiffness * jumps
        return float(np.vdot(slopes, jumps)) / 2, slopes

    def curvature(self, x: Floats, *, newton: bool) -> Floats:
        return self._stiffness

    def precision(self, jumps: Floats) -> Normal:
        across = self._faces.means(self._fading)
        return Normal(self._stiffness * across[:, None], self.mass * self._fading[:, None], 1.0)


class TotalVariation:
    """∫ |∇x|, which for a field that is constant on each site is Σ area x |jump|.

    Where the basis has a sharp edge s, s ln(1 + |jump| / s) takes the place of |jump|.
    """

    def __init__(self, basis: Basis, weights: Floats, information: Information) -> None:
        self._areas = _weighted_areas(basis, weights, np.sqrt(information.relative))
        self._rounding = _ROUNDING / np.sqrt(basis.width**basis.dim * information.alone.max())
        self.mass: Floats = np.zeros((len(basis.rows), len(weights)))
        self._edge = min(basis.sharp_edge, _NO_EDGE) if information.sharpness > _SHARP else _NO_EDGE
        self.shrinks, self._basis, self._information = bool(weights.any()), basis, information
        self._before: Floats = np.zeros(self.mass.shape)
        self._signs = np.zeros(self._areas.shape)

    @staticmethod
    def automatic(basis: Basis, information: Floats) -> Floats:
        """Make a small blob's perimeter cost about what fitting the noise in it would gain."""
        return _STRENGTH * np.sqrt(information) * (2 * basis.width) ** (1 - basis.dim / 2)

    def penalty(self, jumps: Floats) -> tuple[float, Floats]:
        return _total_variation(jumps, self._areas, self._rounding, self._edge), jumps

    def curvature(self, x: Floats, *, newton: bool) -> Floats:
        """The lagged diffusivity, or the primal-dual curvature of Chan, Golub and Mulet.

        Newton's method on ψ itself barely converges. In theirs each jump's sign is a variable of
        its own, with its own Newton step.
        """
        jumps = self._basis.faces.jumps(x)
        if not newton:
            sizes = np.hypot(jumps, self._rounding)
            return self._eased(sizes) / sizes
        before, self._before = self._basis.faces.jumps(self._before), x
        _primal_dual(jumps, before, self._signs, self._areas, self._rounding, self._edge)
        return jumps

    def precision(self, jumps: Floats) -> Normal:
        """The lagged diffusivity, with no jump taken for smaller than the noise could hide.

        It vanishes at an edge and along a trend, where ψ is straight: only uniform tissue says
        anything. An edge in one field frees all of them, since the prior may have flattened it in
        those that the data determine less well.
        """
        basis, known = self._basis, self._information
        lit = basis.faces.means(known.lit)[:, None].clip(min=1e-30)
        sizes = np.hypot(jumps, _HIDDEN / np.sqrt(basis.width**basis.dim * lit * known.jointly))
        fading = np.sqrt(lit / basis.faces.means(known.relative)[:, None])
        smooth = known.smoothness(basis, jumps)
        trends = Trends(basis, _BLOCKS, smooth)
        # The variance of a slope that is fitted across a block, from that of a site.
        of_noise = 12 / ((trends.sites * basis.width) ** basis.dim * lit * known.jointly)
        changes = (trends.of(jumps) ** 2).sum(axis=2)[trends.blocks]
        marked = (changes / (_SIGNIFICANT * of_noise + _LEVEL**2)).sum(axis=1, keepdims=True)
        uniform, seen = 1 / (1 + marked**2), smooth * lit.clip(max=1)
        share = float(
            np.divide(*total(basis.rows.comm, [np.vdot(seen, uniform), seen.sum() + 1e-300]))
        )
        fading *= smooth**2 * uniform * special.expit(_STEEPNESS * (share - _MOSTLY))
        return Normal(
            fading * self._eased(np.hypot(jumps, self._rounding)) / sizes, self.mass, share
        )

    def _eased(self, sizes: Floats) -> Floats:
        """The areas of the plain total variation that has the same slope at these jumps."""
        return self._areas / (1 + (sizes - self._rounding) / self._edge)


@kernel
def _total_variation(jumps: Floats, areas: Floats, rounding: float, edge: float) -> float:
    """Σ ψ, with ψ' written over the jumps. A volume has too many faces for temporary arrays."""
    value = 0.0
    for face, k in np.ndindex(jumps.shape):
        size = np.sqrt(jumps[face, k] ** 2 + rounding**2)
        height = jumps[face, k] ** 2 / (size + rounding)
        eased = edge * np.log1p(height / edge) if edge < _NO_EDGE else height
        value += float(areas[face, k] * eased)
        jumps[face, k] *= areas[face, k] / (size * (1 + height / edge))
    return value


@kernel
def _primal_dual(
    jumps: Floats, before: Floats, signs: Floats, areas: Floats, rounding: float, edge: float
) -> None:
    """Take a Newton step of the ``signs`` in place, and write the curvature over the jumps."""
    for face, k in np.ndindex(jumps.shape):
        new, old = float(jumps[face, k]), float(before[face, k])
        size, old_size = np.sqrt(new**2 + rounding**2), np.sqrt(old**2 + rounding**2)
        step = (1 - signs[face, k] * old / old_size) * (new - old)
        signs[face, k] = sign = min(
            max(float((old + step) / old_size), -_LARGEST_SIGN), _LARGEST_SIGN
        )
        eased = areas[face, k] / (1 + (size - rounding) / edge)
        jumps[face, k] = eased * (1 - sign * new / size) / size


#: "none" is a prior whose weights are zero.
PRIORS: dict[str, type[Prior]] = {"tv": TotalVariation, "h1": Sobolev, "none": Sobolev}


def _weighted_areas(basis: Basis, weights: Floats, strengths: Floats) -> Floats:
    """Each face's area times the mean strength of its two sites and each field's weight."""
    return np.outer(basis.faces.areas * basis.faces.means(strengths), weights)
