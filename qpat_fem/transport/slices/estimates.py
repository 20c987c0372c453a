"""What is known of a slab's light roughly, at little cost: its derivative, and its error."""

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.model.variation import Variation
from qpat_fem.transport.resolution import shading
from qpat_fem.transport.slices.solver import Solution
from qpat_fem.transport.slices.triangles import QUARTERS, Triangles
from qpat_fem.transport.slices.wavenumbers import COUNT

# The elements' error falls by about 5 when their edges are halved, so it is this multiple of the
# difference between the two solutions.
_RICHARDSON = 1.25
# Of the exact derivative by a factor on the scattering, which then errs less than all the rest.
_TOLERANCE = 1e-3
# What diffusion misses of it is found again once σt has changed by this root-mean-square share.
# Until then it is off by about that share of itself.
_UNCHANGED = 0.02


class DiffusedDerivative:
    """The derivative of a Solution, if the light that a change takes away or turns round diffuses.

    With the solution's own fluence φ and current J, the change of the fluence solves

        −∇·D∇δφ + σa δφ = −δσa φ + ∇·(3 D δσtr J).

    That is right to 2 to 10% for a smooth change of σa. For one of σs it errs by 20%, since the
    beams are not diffuse where they first scatter. So if the scattering is ``fitted``, the part of
    δσs that is a factor on σs gets its exact derivative.
    """

    def __init__(self, solution: Solution, *, fitted: bool = False) -> None:
        equations, self._diffusion = solution.operator.equations, solution.operator.diffusion
        mesh, self._turning = equations.mesh, equations.kernel[0] - equations.kernel[1]
        #: The loads that a unit change of σa, and of σtr, takes from each cell's nodes.
        self._absorbed = mesh.integrate(solution.moment(0))
        in_plane = np.stack([solution.moment(mode).mean(axis=1) for mode in (1, 2)], axis=1)
        along_z = equations.numbers * mesh.integrate(solution.moment(equations.directions.even))
        currents = mesh.areas[:, None, None] * mesh.gradients @ in_plane + along_z
        self._turned = np.sqrt(3) * self._diffusion.diffusivity[:, None, None] * currents
        #: What gives the factor from δσs, and what diffusion misses of its effect.
        self._factor: Floats = np.zeros(len(mesh))
        self._missed: Floats = np.zeros((len(mesh), 3))
        if fitted:
            scattering, still = solution.operator.scattering, np.zeros(len(mesh))
            total, known = solution.operator.total, solution.missed
            if known is None or np.sqrt(np.mean((total / known[0] - 1) ** 2)) > _UNCHANGED:
                exact = solution.derivative(still, scattering, _TOLERANCE)
                solution.missed = known = total, exact - self.derivative(still, scattering)
            self._missed = known[1]
            self._factor = mesh.areas / (mesh.areas @ scattering + 1e-300)

    def derivative(self, absorption: Floats, scattering: Floats) -> Floats:
        """The change of the fluence for changes of σa and σs."""
        transport = absorption + self._turning * scattering
        loads = absorption[:, None, None] * self._absorbed + transport[:, None, None] * self._turned
        return (
            self._diffusion.solve(loads) @ np.full(COUNT, -1.0)
            + self._factor @ scattering * self._missed
        )

    def transpose(self, load: Floats) -> tuple[Floats, Floats]:
        """The loads on σa and σs from one on the fluence."""
        importance = self._diffusion.solve(load[:, :, None].repeat(COUNT, axis=2))
        absorbed, turned = (
            np.einsum("cik,cik->c", importance, x) for x in (self._absorbed, self._turned)
        )
        return -absorbed - turned, np.vdot(
            self._missed, load
        ) * self._factor - self._turning * turned


def error_in_space(mesh: Triangles, coarse: Floats, fine: Floats) -> tuple[Floats, Floats]:
    """From the fluences on a mesh and on its quarters, the error of the first.

    Returns its linear part in each cell, and the root mean square of the rest.
    """
    error = _RICHARDSON * (fine.reshape(-1, 4, 3) - np.einsum("qji,ci->cqj", QUARTERS, coarse))
    means = error @ (1 + np.eye(3)) / 48  # Of each quarter's λ_j times the error, over the cell.
    integrals = mesh.areas[:, None] * np.einsum("cqj,qji->ci", means, QUARTERS)
    linear = mesh.represent(integrals[:, :, None])[:, :, 0]
    squares = (means * error).sum(axis=(1, 2)) - (linear * integrals).sum(axis=1) / mesh.areas
    return linear, np.sqrt(squares.clip(min=0))


def error_of_averaging(
    solution: Solution, absorption: Variation, scattering: Variation
) -> tuple[Floats, Floats]:
    """The same two parts of the error from the coefficients' variation within the cells.

    As in `transport.errors`, the mean that was missed and the slope count to first order, and the
    spread to second: a cell whose σa varies by s absorbs less than its mean, by s times `shading`.
    """
    operator, mesh = solution.operator, solution.operator.equations.mesh
    transport, mean = operator.total - operator.strengths[1], operator.total - operator.strengths[0]
    share = shading(absorption.spread, transport, np.sqrt(2 * mesh.areas), 3)
    share /= 1 + share
    shift = absorption.missed - np.minimum(absorption.spread * share, mean)
    error = DiffusedDerivative(solution).derivative(shift, scattering.missed)
    # Over a triangle, λ_i λ_j λ_k has the mean 1/60, 2/60 or 6/60 if none, two or all are the same.
    slope, fluence = absorption.slope[:, :, None], solution.moment(0)
    products = slope * (2 * fluence + fluence.sum(axis=1, keepdims=True))
    products += (slope * fluence).sum(axis=1, keepdims=True)
    error -= operator.diffusion.solve(products * mesh.areas[:, None, None] / 60).sum(axis=2)
    return error, share * np.abs(solution.fluence).mean(axis=1)


def error_of_steps(solution: Solution, excess: Floats) -> Floats:
    """The light that a staircase loses through the share ``excess`` of each outer edge."""
    equations, fluence = solution.operator.equations, solution.moment(0)
    mesh, loads = equations.mesh, np.zeros(fluence.shape)
    rates = excess * equations.elements.leakage * mesh.lengths / 2
    lost = rates[:, None, None] * fluence.reshape(-1, COUNT)[mesh.outer_dofs]
    np.add.at(loads.reshape(-1, COUNT), mesh.outer_dofs, lost)
    return solution.operator.diffusion.solve(loads).sum(axis=2)
