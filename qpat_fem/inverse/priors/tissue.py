"""The whole prior of the unknown fields. For each of them,

    y = edges + texture,        texture = Σ_i c_i z_i(x),

    −ln p = R(y − texture) + ½ Σ_i c_i² / (s² v_i) + ½ (ln(mean / start's mean) / level)².

Here y is ln(field / start) or its Composition, and R is a Prior such as total variation. The z_i
are the body's smooth modes, and s² v_i their variances in a Matérn field of the deviation s. The
c_i are estimated along with y. The normal priors of the instrument's parameters stand here too.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from qpat_fem.base import blocks
from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.forward.factors import TEXTURE
from qpat_fem.geometry.modes import COUNT
from qpat_fem.inverse.bases.unknowns import Point, Unknowns
from qpat_fem.inverse.priors.composition import Composition
from qpat_fem.inverse.priors.jumps import Jumps
from qpat_fem.inverse.priors.prior import Prior, Quadratic

# The built-in priors' weights follow the data's precision, and so say nothing where there is no
# signal. There this weak H¹ prior is left to the posterior, in units of the body's size. It lets
# the logarithm's mean over a dark half of the body vary by about 1, as an unseen organ would.
_VAGUE_STIFFNESS = 0.2
# The same for one region's value: its logarithm has a deviation of 3.
_VAGUE_PRECISION = 1 / 9


class Texture:
    """The linear map from all factors and terms to the texture, of the shape (sites, fields)."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._shapes = unknowns.basis.modes.on_sites
        self._factors = unknowns.factors
        #: The place of each c_i among them, with the shape (modes but the constant, fields).
        self.places = self._factors.terms.get(TEXTURE, np.zeros(0, int)).reshape(COUNT - 1, -1)

    def apply(self, f: Floats) -> Floats | float:
        own = f[self.places]
        return self._shapes.apply(np.vstack([0 * own[0], own])) if own.any() else 0.0

    def transpose(self, load: Floats) -> Floats:
        """It is summed over the ranks."""
        loads = np.zeros(len(self._factors))
        if self.places.size:
            loads[self.places] = total(self._factors.space.rows.comm, self._shapes.transpose(load))[
                1:
            ]
        return loads


class Curvature(NamedTuple):
    """A quadratic form over w that stands for the prior's Hessian.

    Attributes:
        scaling: that of the Composition.
        slopes: dy/dx, of the shape (sites, fields, fields).
        edges: their sum acts on y − texture.
        mass: (sites, fields), the diagonal over x.
        levels: (sites, fields). Each column u adds (u · x)².
        precisions: the diagonal over the factors and terms.
    """

    unknowns: Unknowns
    texture: Texture
    scaling: Floats
    slopes: Floats
    edges: Sequence[Quadratic]
    mass: Floats
    levels: Floats
    precisions: Floats

    def times(self, change: Point) -> Floats:
        """Its matrix times a change of w, flat."""
        x, f = change.x.values, self.unknowns.factors.whole(change.factors)
        y = blocks.times(self.slopes, x + f @ self.scaling) - self.texture.apply(f)
        on_y = reduce(np.add, (edges.times(y) for edges in self.edges))
        on_x = blocks.transpose_times(self.slopes, on_y)
        on_f = self.precisions * f - self.texture.transpose(on_y)
        if self.scaling.any():
            on_f += self.scaling @ total(self.unknowns.comm, on_x.sum(axis=0))
        on_x = on_x + self.mass * x
        on_x += self.levels * total(self.unknowns.comm, np.einsum("ck,ck->k", self.levels, x))
        return self.unknowns.joined(on_x, on_f)

    def of_the_texture(self) -> Floats:
        """Roughly the diagonal that the edges add to the texture's terms.

        By Weyl's law the squared gradient of the i-th mode grows as i^(2 / dim). One probe of all
        modes together gives the factor.
        """
        places = self.texture.places
        diagonal, probe = np.zeros((2, len(self.precisions)))
        if places.size:
            roughness = np.arange(1, COUNT)[:, None] ** (2 / self.unknowns.basis.dim)
            probe[places] = roughness**-0.5
            y = np.asarray(self.texture.apply(probe))
            energies = sum(np.sum(y * edges.times(y), axis=0) for edges in self.edges)
            diagonal[places] = roughness * total(self.unknowns.comm, energies) / (COUNT - 1)
        return diagonal


class TissuePrior:
    """In the units of a Fit's objective, which are ``inflation`` times those of −ln p.

    Args:
        edges: the R. Its weights include the inflation.
        deviations: each field's s, or none if there is no texture.
        spectrum: the v_i, but for the constant's.
        level: infinite if nothing is known of it.
        linear: whether the method is, so that the level too is taken to first order.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        composition: Composition,
        edges: Prior,
        deviations: Floats,
        spectrum: Floats,
        level: float,
        inflation: float,
        *,
        linear: bool,
    ) -> None:
        self._linear = linear
        self.composition = composition
        self._unknowns = unknowns
        self._edges = edges
        self._texture = Texture(unknowns)
        self._inflation = inflation
        factors = unknowns.factors
        self._precisions = (
            inflation / np.where(factors.with_fields, factors.deviations, np.inf) ** 2
        )
        self._precisions[self._texture.places] = inflation / np.outer(spectrum, deviations**2)
        self._deviations = deviations
        self._level = level / np.sqrt(inflation)
        self._volumes = (unknowns.free * unknowns.basis.volumes)[:, None]
        self._amounts = total(unknowns.comm, (self._volumes * unknowns.start).sum(axis=0))

    def evaluate(self, point: Point) -> tuple[float, Floats]:
        """The value, and its gradient over w, flat."""
        y, slopes, f = self._variables(point)
        value, on_y = self._edges.evaluate(y)
        offsets, levels = self._levels(point)
        value += (self._precisions @ f**2 + offsets @ offsets) / 2
        return value, self._gradient(on_y, slopes, levels * offsets, self._precisions * f)

    def curvature(self, point: Point, scale: float, damping: float, *, newton: bool) -> Curvature:
        """For the optimiser, with the edges ``scale`` times as stiff.

        Changing all logarithms by 1 costs about ``damping`` in addition.
        """
        basis = self._unknowns.basis
        y, slopes, _ = self._variables(point)
        edges = [self._edges.curvature(y, scale, newton=newton)]
        mass = (damping * basis.volumes / basis.size**basis.dim)[:, None]
        rest = mass, self._levels(point)[1], self._precisions + damping
        return Curvature(
            self._unknowns, self._texture, self.composition.scaling, slopes, edges, *rest
        )

    def gaussian(self, point: Point, *, free_edges: bool) -> tuple[Floats, Curvature]:
        """The gradient and the Hessian of the normal density that stands for it around a point.

        An organ with a soft border is taken for texture in part, however strong it is. That must
        not be blamed on an input. So the edges' variance over the body is added to s², and the
        texture's own replaces s² if it is larger.
        """
        unknowns, basis, faces = self._unknowns, self._unknowns.basis, self._unknowns.basis.faces
        y, slopes, f = self._variables(point)
        on_y, quadratic = self._edges.gaussian(y, free_edges=free_edges)
        edges = [quadratic]
        volumes = np.outer(basis.volumes, np.ones(unknowns.width))
        shares = volumes / basis.size**basis.dim
        if unknowns.per_region:
            sums = unknowns.expand(unknowns.collect(unknowns.joined(volumes, 0.0))).x.values
            shares = volumes / np.maximum(sums, volumes)
        else:
            shapes = faces.areas / faces.distances / basis.size ** (basis.dim - 2)
            stiffness = np.outer(self._inflation * _VAGUE_STIFFNESS * shapes, np.ones(y.shape[1]))
            edges.insert(0, Jumps(basis, stiffness, stream=1))
        offsets, levels = self._levels(point)
        precisions = self._precisions.copy()
        if len(self._deviations):
            means, squares = total(unknowns.comm, [(shares * x).sum(axis=0) for x in (y, y**2)])
            stated = self._deviations**2
            found = np.maximum(np.sum(f[self._texture.places] ** 2, axis=0), stated)
            precisions[self._texture.places] *= stated / (found + squares - means**2)
        rest = self._inflation * _VAGUE_PRECISION * shares, levels, precisions
        curvature = Curvature(
            unknowns, self._texture, self.composition.scaling, slopes, edges, *rest
        )
        return self._gradient(on_y, slopes, levels * offsets, precisions * f), curvature

    def _variables(self, point: Point) -> tuple[Floats, Floats, Floats]:
        """y − texture, dy/dx, and all factors and terms."""
        f = self._unknowns.factors.whole(point.factors)
        y, slopes = self.composition(point.x.values + f @ self.composition.scaling)
        return y - self._texture.apply(f), slopes, f

    def _levels(self, point: Point) -> tuple[Floats, Floats]:
        """Each field's ln(mean / start's mean) / level, and the derivatives of that by x."""
        x, comm = point.x.values, self._unknowns.comm
        shares = self._volumes * self._unknowns.start / self._amounts
        if self._linear:
            return total(comm, (shares * x).sum(axis=0)) / self._level, shares / self._level
        shares *= np.exp(x)
        ratios = total(comm, shares.sum(axis=0))
        return np.log(ratios) / self._level, shares / (ratios * self._level)

    def _gradient(self, on_y: Floats, slopes: Floats, of_levels: Floats, on_f: Floats) -> Floats:
        on_x = blocks.transpose_times(slopes, on_y)
        if (scaling := self.composition.scaling).any():
            on_f = on_f + scaling @ total(self._unknowns.comm, on_x.sum(axis=0))
        return self._unknowns.joined(on_x + of_levels, on_f - self._texture.transpose(on_y))
