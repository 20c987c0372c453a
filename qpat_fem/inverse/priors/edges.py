"""The built-in priors, which are sums over the faces between sites.

Their strength at a site is a weight times a power of the relative information there, so that they
smooth alike where the signal is strong and where it nears the noise floor.
"""

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.compiler import kernel
from qpat_fem.base.parallel import total
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.priors.information import Information
from qpat_fem.inverse.priors.jumps import Jumps
from qpat_fem.inverse.priors.prior import Prior

# Total variation: its weight in units of the noise, the share of one site's noise over which its
# corner is rounded, and how near to ±1 a jump's sign may come in the Hessian.
_STRENGTH, _ROUNDING, _LARGEST_SIGN = 0.8, 0.1, 0.8
# Under the density exp(−w Σ |jump|), with n faces to a site, a jump's deviation is about this
# number over n w. It is 2 for the prior alone, and the data take a share of the freedom.
_FLUCTUATION = 1.6
# An edge is clear if a face of it costs this much, which is a jump of about four times the noise.
_CLEAR = 3.0
# Blurred data leave an edge's shape to the prior, which would then make steps of pixels that are
# partly covered. So sharp edges are spared only in images that are at least this sharp.
_SHARP = 0.8
# Stands for an infinite sharp edge, since kernels assume finite numbers.
_NO_EDGE = 1e100


class Sobolev(Prior):
    """H¹ Tikhonov towards the start: ∫ (|∇y|² + y² / size²) / 2, by two-point differences."""

    def __init__(self, basis: Basis, weights: Floats, information: Information) -> None:
        strengths = information.relative ** ((basis.dim - 1) / (basis.dim + 1))
        stiffness = _weighted_areas(basis, weights, strengths) / basis.faces.distances[:, None]
        self._basis = basis
        self._stiffness = stiffness
        self._mass = np.outer(basis.volumes * strengths, weights) / basis.size**2
        self._fading = (information.lit / information.relative)[:, None]

    @staticmethod
    def automatic(basis: Basis, information: Floats) -> Floats:
        """Smooth over the length at which blurred edges cost as much as the noise that is left."""
        return information * (basis.size / information) ** (2 / (basis.dim + 1))

    def evaluate(self, y: Floats) -> tuple[float, Floats]:
        gradient = Jumps(self._basis, self._stiffness, self._mass).times(y)
        return float(total(self._basis.rows.comm, np.vdot(y, gradient))) / 2, gradient

    def curvature(self, y: Floats, scale: float, *, newton: bool) -> Jumps:
        return Jumps(self._basis, scale * self._stiffness, scale * self._mass)

    def gaussian(self, y: Floats, *, free_edges: bool) -> tuple[Floats, Jumps]:
        """Itself, but without the floor that keeps the optimiser steady in the dark."""
        stiffness = self._stiffness * self._basis.faces.means(self._fading)
        faded = Jumps(self._basis, stiffness, self._mass * self._fading)
        return faded.times(y), faded


class TotalVariation(Prior):
    """∫ |∇y|, which for a field that is constant on each site is Σ area x |jump|.

    Where the basis has a sharp edge s, s ln(1 + |jump| / s) takes the place of |jump|.
    """

    def __init__(self, basis: Basis, weights: Floats, information: Information) -> None:
        self._basis = basis
        self._information = information
        self._areas = _weighted_areas(basis, weights, np.sqrt(information.relative))
        self._rounding = _ROUNDING / np.sqrt(basis.width**basis.dim * information.alone.max())
        self._edge = min(basis.sharp_edge, _NO_EDGE) if information.sharpness > _SHARP else _NO_EDGE
        self._before: Floats = np.zeros((len(basis.rows), len(weights)))
        self._signs = np.zeros(self._areas.shape)

    @staticmethod
    def automatic(basis: Basis, information: Floats) -> Floats:
        """Make a small blob's perimeter cost about what fitting the noise in it would gain."""
        return _STRENGTH * np.sqrt(information) * (2 * basis.width) ** (1 - basis.dim / 2)

    def evaluate(self, y: Floats) -> tuple[float, Floats]:
        faces = self._basis.faces
        jumps = faces.jumps(y)
        value = _total_variation(jumps, self._areas, self._rounding, self._edge)
        return float(total(self._basis.rows.comm, value)), faces.transpose(jumps)

    def curvature(self, y: Floats, scale: float, *, newton: bool) -> Jumps:
        """The lagged diffusivity, or the primal-dual curvature of Chan, Golub and Mulet.

        Newton's method on |jump| itself barely converges. In theirs each jump's sign is a variable
        of its own, with its own Newton step.
        """
        jumps = self._basis.faces.jumps(y)
        if not newton:
            sizes = np.hypot(jumps, self._rounding)
            return Jumps(self._basis, scale * self._eased(sizes) / sizes)
        before = self._basis.faces.jumps(self._before)
        self._before = y
        _primal_dual(jumps, before, self._signs, self._areas, self._rounding, self._edge)
        jumps *= scale
        return Jumps(self._basis, jumps)

    def gaussian(self, y: Floats, *, free_edges: bool) -> tuple[Floats, Jumps]:
        """The variational one: w |j| becomes w j² / (2 √⟨j²⟩), with ⟨j²⟩ over the posterior.

        So it is stiff in even tissue, and slack at an edge. It lacks the floor that keeps the
        optimiser steady in the dark.
        """
        faces, known = self._basis.faces, self._information
        jumps = faces.jumps(y)
        fading = np.sqrt(faces.means(known.lit) / faces.means(known.relative))[:, None]
        weights = fading * self._eased(np.hypot(jumps, self._rounding))
        stiffness = weights**2 / np.hypot(weights * jumps, _FLUCTUATION / faces.per_site)
        if free_edges:
            stiffness /= 1 + np.sum((weights * jumps / _CLEAR) ** 2, axis=1, keepdims=True)
        return faces.transpose(stiffness * jumps), Jumps(self._basis, stiffness)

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


def _weighted_areas(basis: Basis, weights: Floats, strengths: Floats) -> Floats:
    """Each face's area times the mean strength of its two sites and each field's weight."""
    return np.outer(basis.faces.areas * basis.faces.means(strengths), weights)


#: "none" is a prior whose weights are zero.
PRIORS: dict[str, type[TotalVariation | Sobolev]] = {
    "tv": TotalVariation,
    "h1": Sobolev,
    "none": Sobolev,
}
