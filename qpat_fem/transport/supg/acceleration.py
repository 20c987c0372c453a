"""Diffusion synthetic acceleration.

An approximate inverse of the streaming matrix leaves a smooth error φ + d v·J, with

    −∇·D∇φ + σa φ = r_0,     J = −D∇φ,     D = 1 / (d σtr),

where r_0 is the energy that the full equations still miss at each node.
"""

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats
from qpat_fem.transport.supg.equations import Discretisation, Equations

PREFIX = "diffusion_"

# Nodes up to which the diffusion matrix is factorised, on every rank; beyond, multigrid.
_FACTORISED = {2: 60_000, 3: 6_000}


class Diffusion:
    """The parts of the diffusion problem that the coefficients do not change."""

    def __init__(self, grid: Discretisation) -> None:
        self._grid, space = grid, grid.space
        conditions, cells = grid.setting.conditions, space.cells
        self._pattern = petsc.Pattern(
            space.comm, (space.owned,) * 2, space.numbers[space.rows], space.numbers[space.columns]
        )
        passing, lost = (
            np.bincount(conditions.faces, flux, len(cells.surface))
            for flux in (conditions.flux, conditions.flux * (1 - conditions.reflectance))
        )
        self._leakage = grid.boundary.entries(2 * lost / (2 - lost / passing))
        self._stiffness = space.streamline[np.equal(*space.pairs)].sum(axis=0)
        slopes = np.linalg.inv(space.mass[0] / cells.volumes[0]) @ space.flow
        #: For each axis, the sum over a node's cells of volume times slope.
        self.slopes = sparse.vstack(
            [space.matrix(space.entries(x, np.ones(len(cells)))) for x in slopes], format="csr"
        )

    def solver(self, diffusivity: Floats, absorption: Floats) -> PETSc.KSP:
        """A fixed linear approximation of the inverse of −∇·D∇ + σa."""
        space = self._grid.space
        entries = space.entries(self._stiffness, diffusivity) + space.entries(
            space.mass, absorption
        )
        defaults = {"ksp_type": "preonly", "pc_type": "gamg"}
        if space.map.size_global <= _FACTORISED[space.cells.dim]:
            inner = "redundant_" if space.comm.size > 1 else ""
            defaults |= {"pc_type": "redundant", f"{inner}pc_type": "lu"}
        ksp = PETSc.KSP().create(space.comm)
        ksp.setOperators(self._pattern.matrix(entries + self._leakage))
        ksp.setOptionsPrefix(PREFIX)
        with petsc.options(PREFIX, defaults, self._grid.setting.petsc_options):
            ksp.setFromOptions()
            ksp.setUp()
            ksp.pc.setUpOnBlocks()
        return ksp


class Acceleration:
    """The preconditioner for one set of coefficients, and its transpose."""

    def __init__(self, equations: Equations, diffusion: Diffusion) -> None:
        self._equations, self._slopes = equations, diffusion.slopes
        self._space = space = equations.grid.space
        setting, cells = equations.grid.setting, space.cells
        extent = float(np.linalg.norm(setting.domain.high - setting.domain.low))
        forward = equations.strengths[1] if len(equations.strengths) > 1 else 0
        # In a clear region the mean free path is the size of the domain at most.
        transport = np.maximum(equations.total - forward, 1 / extent)
        self._ksp = diffusion.solver(
            1 / (cells.dim * transport), equations.absorption + 1e-9 / extent
        )
        self._rhs, self._solution = self._ksp.getOperators()[0].createVecs()
        # A node's current follows the mean of σtr around it, not of D, which a void would rule.
        opacity = np.repeat(transport * cells.volumes, space.dofs.shape[1])
        self._opacity = space.collect(space.load(opacity))
        self._weights = setting.ordinates.weights
        self._angles = np.vstack([np.ones(len(self._weights)), -setting.ordinates.directions.T])

    def apply(self, residual: Floats, *, transpose: bool) -> Floats:
        """An estimate of the error that leaves this residual."""
        equations = self._equations
        if transpose:
            smooth = self._diffuse(self._restrict(residual))[:, None] * self._weights
            rest = residual - equations.multiply(smooth, transpose=True)
            return smooth + equations.streaming.solve(rest, transpose=True)
        rough = equations.streaming.solve(residual, transpose=False)
        rest = residual - equations.multiply(rough, transpose=False)
        return rough + self._expand(self._diffuse(rest @ self._weights))

    def _diffuse(self, load: Floats) -> Floats:
        self._rhs.array_w[:] = load
        self._ksp.solve(self._rhs, self._solution)
        return self._solution.array_r.copy()

    def _expand(self, fluence: Floats) -> Floats:
        """The radiance φ − v·∇φ / σtr."""
        space = self._space
        slopes = (self._slopes @ space.spread(fluence[:, None])).reshape(-1, space.size).T
        return np.column_stack([fluence, space.collect(slopes) / self._opacity]) @ self._angles

    def _restrict(self, load: Floats) -> Floats:
        """The transpose of `_expand`."""
        space, moments = self._space, load @ self._angles.T
        slopes = space.spread(moments[:, 1:] / self._opacity).T.reshape(-1, 1)
        return moments[:, 0] + space.collect(self._slopes.T @ slopes)[:, 0]
