"""The error of a solution, from a companion problem with far fewer ordinates.

Each part is a field with a sign, the exact fluence less the computed one, and costs a few
iterations of the companion:

- angle: the companion's own difference, scaled by the rate at which the rules converge;
- space: the light whose source is the flux that the linear elements leave out;
- coefficients: the light whose source is their variation within the cells;
- outline: the light that a staircase loses through its excess of surface.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.model.variation import Variation
from qpat_fem.transport import ordinates as rules
from qpat_fem.transport.boundary_conditions import BoundaryConditions
from qpat_fem.transport.dg.equations import Emission
from qpat_fem.transport.dg.solver import DG, Operator, Radiance
from qpat_fem.transport.dg.sweep import Crossings
from qpat_fem.transport.dg.truncation import Truncation
from qpat_fem.transport.resolution import shading
from qpat_fem.transport.scheme import Scheme, Setting, SourceTerms
from qpat_fem.transport.solver import Light

#: The power of the number of ordinates with which their error falls, by dimension: the mean over
#: twenty cases of tissue, beams, dark layers and clear regions.
ANGULAR_ORDER = {2: 1.75, 3: 1.3}
# The companion has at least this share of the ordinates: 14 of 50, and 12 of 32.
_SHARE = 0.275
# And this share of the degree of scattering, so that its truncation shows too.
_DEGREE_SHARE = 0.4
# Of the companion's solves. It moves the estimate by a few percent, which needs one digit.
_TOLERANCE = 0.05
# Of the DG solve against which another scheme is held.
_REFERENCE_TOLERANCE = 1e-5
# The quadratic part of the radiance leaves out the cubic one and the kinks at edges and shadows.
# Against finer solves of twenty cases it gave 0.35 to 1.7 of the true error, and typically 0.67.
_SPACE_FACTOR = 1.5
# A beam dies within a cell that is many free paths thick, where no parabola fits it. Its quadratic
# part is divided by 1 + thickness / _THICK, up to _MOST_DAMPING, if the beam supplies more than
# _BEAM_LIT of that cell's fluence. These values made the same cases' estimates unbiased.
_THICK, _MOST_DAMPING, _BEAM_LIT = 3.0, 2.5, 0.05
# The scattered light that a beam narrower than its cell misplaces, over the beam's jump between
# cells, where the cell is thick. Likewise from those cases.
_MISPLACED = 2.5


class Companion:
    """The DG scheme with fewer ordinates, on the mesh of a setting."""

    def __init__(self, setting: Setting, scheme: Scheme) -> None:
        domain, fine = setting.domain, setting.ordinates
        self.fine = scheme if isinstance(scheme, DG) else DG(setting)
        fewer = rules.ordinates(domain.dim, int(np.ceil(_SHARE * len(fine))))
        if len(fewer) == len(fine):  # No rule is smaller, so the next one must serve.
            fewer = rules.ordinates(domain.dim, 2 * len(fine))
        fewer = replace(fewer, degree=min(max(1, round(_DEGREE_SHARE * fine.degree)), fewer.degree))
        conditions = BoundaryConditions(
            domain.cells.surface, fewer, setting.conditions.indices, setting.conditions.mirrors
        )
        scattering = setting.scattering.truncated(fewer)
        own = replace(setting, ordinates=fewer, scattering=scattering, conditions=conditions)
        self.scheme = DG(own, self.fine)
        #: The error of the setting's rule over its difference from the companion's.
        self.ratio = 1 / ((len(fine) / len(fewer)) ** ANGULAR_ORDER[domain.dim] - 1)


class Errors:
    """Of one batch of images.

    Args:
        variation: of σa and σs at this wavelength, if they have any.
        excess: for each local boundary face of a staircase, the share of its area that the smooth
            surface lacks.

    Attributes:
        parts: by name, each of the shape (cells, nodes, images).
        misplaced: (cells, images), a further error in space, of unknown sign, near narrow beams.
        unresolved: by part, (cells, images): how far the fluence is from linear within a cell.
    """

    def __init__(
        self,
        companion: Companion,
        light: Light,
        absorption: Floats,
        scattering: Floats,
        variation: tuple[Variation, Variation] | None,
        excess: Floats | None,
    ) -> None:
        fine = light.radiance
        if not isinstance(fine, Radiance):
            operator = companion.fine.operator(absorption, scattering)
            fine = operator.solve(light.source_terms(), light.direct(), _REFERENCE_TOLERANCE, None)
        self._operator = Operator(companion.scheme, absorption, scattering, fine.operator)
        self._equations = equations = self._operator.equations
        self._modes, cells = len(equations.scattering), equations.cells
        direct = light.direct(modes=self._modes)
        strengths, means = self._operator.strengths, np.abs(fine.fluence.mean(axis=1))
        self._reduced = strengths[0] - (strengths[1] if len(strengths) > 1 else 0)
        shares, jumps = np.full(means.shape, _SPACE_FACTOR), np.zeros(means.shape)
        if direct is not None:
            thickness = (self._operator.total * cells.widths)[:, None]
            scattered = thickness * np.abs(direct[0].mean(axis=1))
            lit = scattered / (scattered + _BEAM_LIT * means + 1e-300)
            shares /= 1 + lit * np.minimum(thickness / _THICK, _MOST_DAMPING)
            jumps = cells.jumps(direct[0])
        depth = (self._reduced * cells.widths / np.pi)[:, None]
        self.misplaced = _MISPLACED * depth / (1 + depth) * jumps
        units = total(cells.comm, means.max(axis=0), MPI.MAX) + 1e-300
        terms = light.source_terms(companion.scheme.setting)
        coarse, self._truncation = self._solve_near(fine, terms, direct, shares, units)
        of_space = units * self._fluence(self._truncation.right_hand_side(np.float32))
        self._of_scheme = fine.fluence - light.fluence
        self.parts = {
            "space": of_space + self._of_scheme,
            "angle": companion.ratio * (fine.fluence - coarse.fluence),
        }
        # A jump is shared by two cells, each of which errs by half of it.
        self.unresolved = {"space": np.hypot(self._truncation.curvature(), jumps / 2)}
        self._lost = np.zeros(means.shape)
        if variation is not None:
            self._add_variation(light, coarse, absorption, *variation)
        if excess is not None:
            self._add_outline(excess[:, None] * coarse.escaped())

    def contributions(self, load: Floats) -> Floats:
        """What each cell adds to the sum of ``load`` times the error in space and coefficients.

        The shape is (cells, images). The adjoint light carries the load back to the cells.
        """
        operator, equations = self._operator, self._equations
        equilibrium, rhs = (
            equations.refraction.equilibrium[:, None],
            np.zeros((equations.size, load.shape[2])),
        )
        source = (equilibrium[:, None] * equations.cells.represent(load))[None]
        operator.add_sweep(rhs, Emission.of(source), None)
        adjoint = equations.parts(operator.invert(rhs, _TOLERANCE, None)[0])
        emission = equations.scatter(adjoint.moments, operator.strengths, "emission")
        emission[:1] += source
        of_space = self._truncation.contributions(
            lambda block: equations.radiance(block, operator.total, Emission.of(emission), adjoint)
        )
        of_scheme = np.abs((load * self._of_scheme).sum(axis=1))
        of_coefficients = np.abs(adjoint.moments[0]).mean(axis=1) * self._lost
        return (np.abs(of_space) + of_coefficients) / equilibrium + of_scheme

    def _solve_near(
        self,
        fine: Radiance,
        terms: SourceTerms,
        direct: Floats | None,
        shares: Floats,
        units: Floats,
    ) -> tuple[Radiance, Truncation]:
        """The companion's solution, as a correction to the fine one, and the Truncation.

        The sweep that finds the residual gives the fine radiance in the companion's directions.
        """
        operator, equations = self._operator, self._equations
        vector = np.zeros((equations.size, fine.fluence.shape[2]), fine.precision)
        x = equations.parts(vector)
        x.moments[:] = fine.moments[: self._modes]
        collided = x.moments if direct is None else x.moments - direct
        x.reflected[:] = equations.reflect(self._on_faces(collided, equations.reflecting, 1))
        x.cut[:] = self._on_faces(collided, equations.sweeper.cuts, 0)
        residual = -vector
        equations.parts(residual).moments[:] = -collided
        emission = equations.emission(x.moments, operator.strengths, "emission")
        truncation = Truncation(operator, emission, shares, units)
        entering, out = operator.entering(terms), equations.parts(residual)
        equations.transport(operator.total, emission, x, entering, out, observer=truncation.add)
        solution = operator.invert(residual, _TOLERANCE, None)[0]
        solution += vector
        return Radiance(operator, solution, terms, 0, None, fine.precision), truncation

    def _on_faces(self, moments: Floats, faces: Crossings, flip: int) -> Floats:
        """The radiance that some moments stand for; in the reverse directions if ``flip`` is 1."""
        harmonics = self._equations.scattering.synthesis[faces.directions ^ flip]
        values = moments.reshape(len(moments), -1, moments.shape[3]).take(faces.dofs, axis=1)
        return np.einsum("em,mens->ens", harmonics, values)

    def _fluence(self, rhs: Floats) -> Floats:
        return self._equations.parts(self._operator.invert(rhs, _TOLERANCE, None)[0]).moments[0]

    def _add_variation(
        self,
        light: Light,
        coarse: Radiance,
        mean: Floats,
        absorption: Variation,
        scattering: Variation,
    ) -> None:
        """The mean that was missed and the slope count to first order, and the spread to second.

        A cell whose absorption varies by s absorbs less than its mean would, by s times `shading`.
        """
        operator, equations, cells = self._operator, self._equations, self._equations.cells
        kernel = equations.scattering.kernel
        share = shading(absorption.spread, mean + self._reduced, cells.widths, cells.dim)
        share /= 1 + share
        self.unresolved["coefficients"] = share[:, None] * np.abs(coarse.fluence).mean(axis=1)
        shift = absorption.missed - np.minimum(absorption.spread * share, mean)
        direct = light.direct(shift + scattering.missed * kernel[0], self._modes)
        rhs = coarse.perturbation(shift, scattering.missed, direct, coarse.precision)
        removal = (kernel[0] - kernel)[equations.scattering.degrees, :, None]
        slopes = absorption.slope + removal * scattering.slope
        source = -_product(slopes[..., None], coarse.moments).astype(rhs.dtype)
        operator.add_sweep(rhs, Emission.of(source), None)
        self.parts["coefficients"] = self._fluence(rhs)
        # For `contributions`: the sizes of these sources. A slope acts through that of the light.
        sizes = np.abs(coarse.moments)
        isotropic = (np.abs(shift) + np.abs(scattering.missed) * kernel[0] / 10)[:, None]
        sloping = np.ptp(slopes, axis=2)[..., None] * np.ptp(coarse.moments, axis=2)
        amounts = isotropic * sizes[0].mean(axis=1) + sloping.sum(axis=0) / cells.nodes**2
        self._lost = amounts * cells.volumes[:, None]

    def _add_outline(self, energies: Floats) -> None:
        """Put ``energies`` of the shape (faces, images) back into the cells that they left."""
        equations, cells = self._equations, self._equations.cells
        source = np.zeros((1, len(cells), cells.nodes, energies.shape[1]))
        homes = cells.surface.cells
        np.add.at(source[0], homes, (energies / cells.volumes[homes, None])[:, None])
        rhs = np.zeros((equations.size, energies.shape[1]))
        self._operator.add_sweep(rhs, Emission.of(source), None)
        self.parts["outline"] = self._fluence(rhs)


def _product(first: Floats, second: Floats) -> Floats:
    """The projection of the product of two linear fields, whose nodes run along the third axis."""
    n = first.shape[2]
    a, b = first.sum(axis=2, keepdims=True), second.sum(axis=2, keepdims=True)
    both = a * b + (first * second).sum(axis=2, keepdims=True)
    return (both + first * b + second * a + 2 * first * second) / (n + 2) - both / (n + 1)
