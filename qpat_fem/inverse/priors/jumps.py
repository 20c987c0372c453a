"""The quadratic form Σ_faces k [y]² + Σ_sites m y², where [y] is the jump across a face."""

from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qpat_fem.base import petsc, random
from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import kernel
from qpat_fem.inverse.bases.basis import Basis

# Faces whose entries are formed at once.
_AT_ONCE = 1 << 16


class Jumps(NamedTuple):
    """A Quadratic. The ``stiffness`` k is (faces, fields), and any ``mass`` m is (sites, fields).

    Two of them with different ``streams`` draw independent samples.
    """

    basis: Basis
    stiffness: Floats
    mass: Floats | None = None
    stream: int = 0

    def times(self, change: Floats) -> Floats:
        across = self.basis.faces.jumps(change)
        across *= self.stiffness
        load = self.basis.faces.transpose(across)
        return load if self.mass is None else load + self.mass * change

    def sample(self, number: int) -> Floats:
        faces, ids = self.basis.faces, self.basis.rows.ids
        fields = np.arange(self.stiffness.shape[1])
        # A face is known by its sites' ids, whose order depends on the ranks.
        ends = faces.ends(ids).round().astype(int)
        draws = random.normal(number, self.stream, fields, *np.sort(ends).T[:, :, None])
        load = faces.transpose(np.sign(np.diff(ends)) * np.sqrt(self.stiffness) * draws)
        if self.mass is not None:
            load += np.sqrt(self.mass) * random.normal(number, self.stream, fields, ids[:, None])
        return load

    def add_to(self, matrix: PETSc.Mat, numbers: Ints, slopes: Floats) -> None:
        faces = self.basis.faces
        if self.mass is not None:
            petsc.add_blocks(
                matrix, numbers, np.einsum("ckl,ck,ckm->clm", slopes, self.mass, slopes)
            )
        numbers = faces.ghosts.apply(numbers.T.astype(float)).T.astype(PETSc.IntType)
        slopes = np.moveaxis(faces.ghosts.apply(np.moveaxis(slopes, 0, 2)), 2, 0)
        slopes = np.ascontiguousarray(slopes)
        for first in range(0, len(faces.sides), _AT_ONCE):
            sides = faces.sides[first : first + _AT_ONCE]
            blocks = _across(sides, self.stiffness[first : first + _AT_ONCE], slopes)
            petsc.add_blocks(matrix, numbers[sides].reshape(len(sides), -1), blocks)


@kernel
def _across(sides: Ints, stiffness: Floats, slopes: Floats) -> Floats:
    """Each face's Σ stiffness [y]² as a matrix over the fields of both its sites."""
    width = stiffness.shape[1]
    blocks, row = np.zeros((len(sides), 2 * width, 2 * width)), np.empty(2 * width)
    for face in range(len(sides)):
        for k in range(width):
            for i in range(width):
                row[i], row[width + i] = slopes[sides[face, 0], k, i], -slopes[sides[face, 1], k, i]
            for i in range(2 * width):
                for j in range(2 * width):
                    blocks[face, i, j] += stiffness[face, k] * row[i] * row[j]
    return blocks
