"""Priors on x = ln(field / start), as sums over the faces between sites.

A prior's strength at a site is its weight times a power of the relative information there, so that
it smooths alike where the signal is strong and where it nears the noise floor.
"""

from typing import NamedTuple, Protocol

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.inverse.bases.basis import Basis

# Total variation: its weight in units of the noise, the share of one site's noise over which its
# corner is rounded, and how near to ±1 a jump's sign may come in the Hessian.
_STRENGTH, _ROUNDING, _LARGEST_SIGN = 0.8, 0.1, 0.8
# Blurred data leave an edge's shape to the prior, which would then make steps of pixels that are
# partly covered. So sharp edges are spared only in images that are at least this sharp.
_SHARP = 0.8


class Information(NamedTuple):
    """The Fisher information per volume in each unknown's logarithm.

    Attributes:
        alone: (fields,), if the other fields were known.
        jointly: (fields,), when they may imitate its changes.
        indirect: (fields, fields), the part that reaches the data through the light, for the
            smoothest changes.
        relative: (sites,), how it varies from place to place with the ratio of signal to noise.
        sharpness: the share of it that the images' blur leaves to the smallest objects.
    """

    alone: Floats
    jointly: Floats
    indirect: Floats
    relative: Floats
    sharpness: float


class Prior(Protocol):
    """A penalty Σ_faces ψ(jump) + Σ_sites m x² / 2.

    Arrays over faces have the shape (faces, fields).
    """

    #: (sites, fields), the m.
    mass: Floats

    def __init__(self, basis: Basis, weights: Floats, information: Information) -> None: ...

    @staticmethod
    def automatic(basis: Basis, information: Floats) -> Floats:
        """Weights for fields of which the data hold this much information per volume."""

    def penalty(self, jumps: Floats) -> tuple[Floats, Floats]:
        """ψ and its derivative."""

    def curvature(self, jumps: Floats, *, newton: bool) -> Floats:
        """A positive stand-in for ψ''. With ``newton`` it may learn from the previous call."""


class Sobolev:
    """H¹ Tikhonov towards the start: ∫ (|∇x|² + x² / size²) / 2, by two-point differences."""

    def __init__(self, basis: Basis, weights: Floats, information: Information) -> None:
        strengths = information.relative ** ((basis.dim - 1) / (basis.dim + 1))
        self._stiffness = (
            _weighted_areas(basis, weights, strengths) / basis.faces.distances[:, None]
        )
        self.mass: Floats = np.outer(basis.volumes * strengths, weights) / basis.size**2

    @staticmethod
    def automatic(basis: Basis, information: Floats) -> Floats:
        """Smooth over the length at which blurred edges cost as much as the noise that is left."""
        return information * (basis.size / information) ** (2 / (basis.dim + 1))

    def penalty(self, jumps: Floats) -> tuple[Floats, Floats]:
        return self._stiffness * jumps**2 / 2, self._stiffness * jumps

    def curvature(self, jumps: Floats, *, newton: bool) -> Floats:
        return self._stiffness


class TotalVariation:
    """∫ |∇x|, which for a field that is constant on each site is Σ area x |jump|.

    Where the basis has a sharp edge s, s ln(1 + |jump| / s) takes the place of |jump|.
    """

    def __init__(self, basis: Basis, weights: Floats, information: Information) -> None:
        self._areas = _weighted_areas(basis, weights, np.sqrt(information.relative))
        self._rounding = _ROUNDING / np.sqrt(basis.width**basis.dim * information.alone.max())
        self.mass: Floats = np.zeros((len(basis.rows), len(weights)))
        self._edge = basis.sharp_edge if information.sharpness > _SHARP else np.inf
        self._jumps, self._signs = np.zeros((2, *self._areas.shape))

    @staticmethod
    def automatic(basis: Basis, information: Floats) -> Floats:
        """Make a small blob's perimeter cost about what fitting the noise in it would gain."""
        return _STRENGTH * np.sqrt(information) * (2 * basis.width) ** (1 - basis.dim / 2)

    def penalty(self, jumps: Floats) -> tuple[Floats, Floats]:
        sizes = np.hypot(jumps, self._rounding)
        heights = sizes - self._rounding
        if np.isfinite(self._edge):
            heights = self._edge * np.log1p(heights / self._edge)
        return self._areas * heights, self._eased(sizes) * jumps / sizes

    def curvature(self, jumps: Floats, *, newton: bool) -> Floats:
        """The lagged diffusivity, or the primal-dual curvature of Chan, Golub and Mulet.

        Newton's method on ψ itself barely converges. In theirs each jump's sign is a variable of
        its own, with its own Newton step.
        """
        sizes = np.hypot(jumps, self._rounding)
        if not newton:
            return self._eased(sizes) / sizes
        before = np.hypot(self._jumps, self._rounding)
        step = (1 - self._signs * self._jumps / before) * (jumps - self._jumps)
        self._signs = ((self._jumps + step) / before).clip(-_LARGEST_SIGN, _LARGEST_SIGN)
        self._jumps = jumps
        return self._eased(sizes) * (1 - self._signs * jumps / sizes) / sizes

    def _eased(self, sizes: Floats) -> Floats:
        """The areas of the plain total variation that has the same slope at these jumps."""
        return self._areas / (1 + (sizes - self._rounding) / self._edge)


#: "none" is a prior whose weights are zero.
PRIORS: dict[str, type[Prior]] = {"tv": TotalVariation, "h1": Sobolev, "none": Sobolev}


def _weighted_areas(basis: Basis, weights: Floats, strengths: Floats) -> Floats:
    """Each face's area times the mean strength of its two sites and each field's weight."""
    return np.outer(basis.faces.areas * basis.faces.means(strengths), weights)
