"""The sparse part S of the Gauss-Newton Hessian, in the optimiser's variables.

It is the prior, the data's dependence on each site's own values, and a mass matrix that stands in
for what reaches the data through the light. It holds the sites' volumes, so iteration counts do not
depend on the mesh, and it knows that the data fix the product Υ σa far better than its factors.
A large problem's texture has only its diagonal in it.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qpat_fem.base import blocks, petsc, random
from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.parallel import anywhere, joined, offset, total
from qpat_fem.forward.factors import TEXTURE
from qpat_fem.inverse.fit import Fit
from qpat_fem.inverse.options import PREFIX
from qpat_fem.inverse.priors.information import Information
from qpat_fem.inverse.priors.tissue import Curvature

# Variables up to which the matrix is factorised, on every rank.
_FACTORISED = {2: 400_000, 3: 40_000}
# Sites up to which the texture is coupled to them, by dimension: five to the shortest half wave.
# With so few the prior ties the two tightly. With more, the dense rows cost more than they save.
_COUPLED = {2: 1_500, 3: 8_000}
# The relative residual to which a larger one is solved: for a posterior, and within a Newton step.
_PRECISELY, _ROUGHLY = 1e-5, 0.03


class Preconditioner:
    """Assembles S at a fit's latest point. ``lit`` is the relative information at each site."""

    def __init__(self, fit: Fit, information: Information) -> None:
        self._fit = fit
        self._unknowns = unknowns = fit.unknowns
        self._comm = unknowns.comm
        self._indirect = information.indirect
        self._approximations = fit.jacobian.chain.instrument.approximations
        #: The position in z of each site's fields.
        self._numbers = unknowns.columns[: unknowns.start.size].reshape(unknowns.start.shape)
        own = unknowns.basis.rows.own_positions()
        shared = [(x.data != own[x.sites]).any() for x in self._approximations.values()]
        #: Whether each datum's approximation depends on its own site alone.
        self._is_local = not anywhere(self._comm, shared)
        self._is_flat = fit.jacobian.chain.transport.mesh.flat
        few = unknowns.basis.rows.count() <= _COUPLED[unknowns.basis.dim]
        self._is_coupled = few and TEXTURE in unknowns.factors.terms

    def matrix(
        self, curvature: Curvature, lit: Floats, into: PETSc.Mat | None, *, texture: bool
    ) -> PETSc.Mat:
        """S: a new matrix, or one from before to write ``into``. The ``texture`` may be held."""
        coupled = texture and self._is_coupled
        unknowns, numbers = self._unknowns, self._numbers
        petsc.free_dropped(self._comm)
        own = (unknowns.basis.volumes * lit)[:, None, None] * self._indirect
        own[:, *np.diag_indices(unknowns.width)] += curvature.mass
        for entries, weights, sites in self._of_data() if self._is_local else ():
            row = weights * [np.bincount(sites, x, len(numbers)) for x in entries.T]
            own += np.einsum("kc,lc->ckl", row, row)
        if (matrix := into) is None:
            sizes = ((unknowns.size, None),) * 2
            matrix = PETSc.Mat().createAIJ(sizes, nnz=self._row_lengths(), comm=self._comm)
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        else:
            matrix.zeroEntries()
        petsc.add_blocks(matrix, numbers, own)
        diagonal = self._of_factors(curvature)
        diagonal[curvature.texture.places] *= not coupled
        diagonal = unknowns.factors.vector(diagonal).values
        petsc.add_blocks(matrix, unknowns.columns[numbers.size :, None], diagonal)
        for edges in curvature.edges:
            edges.add_to(matrix, numbers, curvature.slopes)
        matrix.assemble()
        kinds = PETSc.Mat.Structure
        known = kinds.DIFFERENT_NONZERO_PATTERN if into is None else kinds.SUBSET_NONZERO_PATTERN
        if not self._is_local:
            square = (rows := self._jacobian()).transposeMatMult(rows)
            matrix.axpy(1.0, square, known)
            rows.destroy()
            square.destroy()
        if coupled:
            matrix.axpy(1.0, border := self._border(curvature), known)
            border.destroy()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def samples(self, curvature: Curvature, lit: Floats, numbers: range) -> Floats:
        """Random loads on z, as rows, whose covariance is S. That is a sum of squares."""
        unknowns, ids = self._unknowns, self._unknowns.basis.rows.ids[:, None]
        fields, images = np.arange(unknowns.width), np.arange(len(self._approximations))
        amounts = np.sqrt(unknowns.basis.volumes * lit)[:, None]
        indirect = np.linalg.cholesky(self._indirect).T
        of_factors = np.sqrt(self._of_factors(curvature))
        jacobian = self._jacobian()
        data, on_z = jacobian.createVecs()[::-1]
        loads = np.empty((len(numbers), unknowns.size))
        for load, number in zip(loads, numbers, strict=True):
            on_y = np.sum([edges.sample(number) for edges in curvature.edges], axis=0)
            on_x = blocks.transpose_times(curvature.slopes, on_y)
            on_x += np.sqrt(curvature.mass) * random.normal(number, 2, fields, ids)
            on_x += amounts * random.normal(number, 3, fields, ids) @ indirect
            on_factors = of_factors * random.normal(number, 4, np.arange(len(of_factors)))
            data.array_w[:] = random.normal(number, 5, images, ids).ravel()
            jacobian.multTranspose(data, on_z)
            load[:] = unknowns.collect(unknowns.joined(on_x, on_factors)) + on_z.array_r
        for spent in (jacobian, data, on_z):
            spent.destroy()
        return loads

    def options(self, *, roughly: bool = False) -> dict[str, Any]:
        """How to invert S. Every group of ranks must get the same bits from it."""
        if total(self._comm, self._unknowns.size) > _FACTORISED[self._unknowns.basis.dim]:
            inner: dict[str, Any] = {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "icc"}
            inner["ksp_rtol"] = _ROUGHLY if roughly else _PRECISELY
            return {"pc_type": "ksp"} | {f"ksp_{key}": value for key, value in inner.items()}
        # Minimum fill (2) orders best, unless there are dense rows, which only QAMD (6) sets aside.
        direct = {
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 6 if self._is_coupled else 2,
        }
        # Where a Hessian product costs less than a factorisation's worth of them, and the data
        # dominate the diagonal, incomplete factors take hardly more products.
        if roughly and self._is_local and self._is_flat and not self._is_coupled:
            direct = {"pc_type": "icc", "pc_factor_levels": 2}
        if self._comm.size == 1:
            return direct
        return {"pc_type": "redundant"} | {f"redundant_{key}": x for key, x in direct.items()}

    @contextmanager
    def inverse(self, matrix: PETSc.Mat, options: Mapping[str, Any]) -> Iterator[PETSc.KSP]:
        """A solver for a `matrix`, with the user's PETSc ``options``."""
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(matrix)
        ksp.setOptionsPrefix(prefix := PREFIX + "sparse_")
        with petsc.options(prefix, self.options() | {"ksp_type": "preonly"}, options):
            ksp.setFromOptions()
            ksp.setUp()
            yield ksp
        ksp.destroy()

    def _of_data(self) -> Iterator[tuple[Floats, Floats, Ints]]:
        """Each image's Jacobian at fixed fluence, as the instrument approximates it.

        That is its entries (entries, fields), the weights of its data, and each entry's site.
        """
        fit, jacobian = self._fit, self._fit.jacobian
        shares = jacobian.chain.pressure.shares(jacobian.fields.value, jacobian.point.factors)
        weights = fit.likelihood.weights(fit.data.value)
        weights = jacobian.chain.instrument.approximation_weights(weights)

        def by_image() -> Iterator[tuple[Floats, Floats, Ints]]:
            for image, (_, sites, nodal) in self._approximations.items():
                pressure = (nodal * fit.sensitive.values[image][sites]).sum(axis=1)
                yield pressure[:, None] * shares[image[1], sites], weights[image], sites

        if (mixing := fit.likelihood.mixing) is None:
            return by_image()
        # Such data are approximated by each site's own mean.
        rows = np.tensordot(mixing, [x * own[:, None] for x, own, _ in by_image()], 1)
        return ((x, np.ones(len(x)), np.arange(len(x))) for x in rows)

    def _of_factors(self, curvature: Curvature) -> Floats:
        """The diagonal over the factors and terms. Those that do not move have 1."""
        factors = self._unknowns.factors
        diagonal = curvature.precisions + curvature.of_the_texture()
        return np.where(factors.with_fields, diagonal, 1.0)

    def _border(self, curvature: Curvature) -> PETSc.Mat:
        """The prior's rows and columns of the texture's terms."""
        unknowns = self._unknowns
        units = map(unknowns.unit_factor, curvature.texture.places.ravel().tolist())
        columns = np.array([unknowns.collect(curvature.times(x)) for x in units]).T
        columns *= unknowns.moving[:, None]
        pattern, of_sites = self._border_pattern
        return pattern.matrix(np.append(columns, columns[of_sites]))

    @cached_property
    def _border_pattern(self) -> tuple[petsc.Pattern, Bools]:
        """With this rank's rows that are not the texture's, and so stand in it twice."""
        unknowns, size = self._unknowns, self._unknowns.size
        of_factors = joined(self._comm, unknowns.columns[self._numbers.size :])
        own = offset(self._comm, size) + np.arange(size)
        rows, columns = np.meshgrid(own, of_factors[unknowns.factors.terms[TEXTURE]], indexing="ij")
        of_sites = ~np.isin(own, columns[:1])
        places = np.append(rows, columns[of_sites]), np.append(columns, rows[of_sites])
        return petsc.Pattern(self._comm, (size, size), *places), of_sites

    def _jacobian(self) -> PETSc.Mat:
        """The matrix from z to the residuals, whose square is the data's part of S."""
        entries, weights, _ = zip(*self._of_data(), strict=True)
        matrix = self._pattern.matrix(np.concatenate([x.ravel() for x in entries]))
        matrix.diagonalScale(L=petsc.wrap(self._comm, np.column_stack(weights)))
        return matrix

    @cached_property
    def _pattern(self) -> petsc.Pattern:
        images, parts = len(self._approximations), self._approximations.values()
        rows = np.concatenate([x.data * images + number for number, x in enumerate(parts)])
        columns = np.concatenate([self._numbers[x.sites] for x in parts])
        shape = len(self._numbers) * images, self._unknowns.size
        return petsc.Pattern(self._comm, shape, rows[:, None], columns)

    def _row_lengths(self) -> tuple[Ints, Ints]:
        """Room for each of this rank's rows: in its own columns, and in those of other ranks."""
        unknowns, faces, sites = self._unknowns, self._unknowns.basis.faces, len(self._numbers)
        crossing = faces.sides[faces.sides.max(axis=1, initial=0) >= sites].ravel()
        away = faces.ghosts.transpose(np.bincount(crossing, minlength=len(faces.ghosts)) * 1.0)
        others = np.zeros(unknowns.size)
        places = self._numbers - offset(self._comm, unknowns.size)
        own = (self._numbers >= 0) & (places >= 0) & (places < unknowns.size)
        others[places[own]] = unknowns.width * np.broadcast_to(away[:, None], own.shape)[own]
        inner = np.full(unknowns.size, min(unknowns.width * (faces.per_site + 1), unknowns.size))
        beyond = total(self._comm, unknowns.size) - unknowns.size
        return inner.astype(PETSc.IntType), others.clip(max=beyond).astype(PETSc.IntType)
