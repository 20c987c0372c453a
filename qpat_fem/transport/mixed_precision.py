"""Restarted GMRES in single precision, which takes the residual in double before rounding shows.

The solution has the full precision, while nearly all sweeps and the whole basis move half the
bytes. PETSc's build has one precision, and so cannot do this.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from qpat_fem.base.arrays import Floats
from qpat_fem.base.gathers import without_subnormals
from qpat_fem.base.parallel import Comm, largest, total
from qpat_fem.base.petsc import Action
from qpat_fem.base.workspace import Workspace

#: Vectors in the basis. A well-preconditioned solve takes no more iterations with so few, and saves
#: most of their memory and orthogonalisation.
BASIS = 10
# Long vectors get fewer still, down to this many, to keep within some bytes on each rank.
_LEAST, _BYTES = 4, 1e8
# The share to which single precision can lower a residual. Rounding would show not far below it.
_REACH = 2e-5
# The rounding of a sweep in single precision. The preconditioner amplifies it like any residual.
_ROUNDING = 1e-6
# If BASIS iterations leave more of the residual than this, the job needs a longer basis.
_SLOW = 0.2
# Under a `Watch` that trusts single precision, the residual is lowered by this share beyond its
# reach. Rounding is relative to each entry, so the dark entries still gain.
_FURTHER = 0.01
# Entries that are updated at a time, so that no whole copy is made in double.
_PIECE = 1 << 15

#: Gives the watched entries of a correction to the solution, and of the residual that it leaves.
type _Heads = Callable[[], tuple[Floats, Floats]]


class Watch(NamedTuple):
    """A second reason to stop, besides the tolerance.

    Attributes:
        share: it applies once the preconditioned residual has fallen to this share.
        entries: the number of leading entries that are watched.
        settled: tells from these entries of the solution and of that residual, which estimates
            its error, whether the solution will do. It must answer alike on all ranks.
        single: whether the rounding of single precision is known to stay below the share.
    """

    share: float
    entries: int
    settled: Callable[[Floats, Floats], bool]
    single: bool


def basis_length(size: float) -> int:
    """The iterations between restarts, for vectors with so many entries on a rank."""
    return int(np.clip(_BYTES / (4 * size), _LEAST, BASIS))


class MixedPrecision:
    """For vectors of one size. The actions must work in the precision of what they are given."""

    def __init__(self, comm: Comm, size: int, space: Workspace) -> None:
        self._comm, self._space = comm, space
        # The last row is no part of the basis, but sums the corrections of all restarts.
        self._shape = basis_length(largest(comm, size)) + 2, size

    def solve(
        self,
        operator: Action,
        precondition: Action,
        rhs: Floats,
        solution: Floats,
        tolerance: float,
        *,
        warm: bool,
        watch: Watch | None = None,
    ) -> tuple[int, bool]:
        """Improve ``solution``, which is zero unless ``warm``.

        ``precondition`` may be given the same array twice. Returns the number of iterations, and
        whether the preconditioned residual has fallen by the tolerance or satisfies the ``watch``.
        """
        rows, iterations, expected = self._space("basis", self._shape, np.float32), 0, np.inf
        # The basis is idle at a restart, and lends two vectors' room to the exact residual.
        unit, residual = rows[0], rows[2:4].reshape(-1).view(float)

        def settled(size: float, heads: _Heads) -> bool:
            if watch is None or size > watch.share * initial:
                return False
            correction, rest = heads()
            return watch.settled(solution[: watch.entries] + correction, rest)

        with without_subnormals():
            unit[:] = rhs
            plain = _norm(self._comm, unit)
            precondition(unit, unit)
            size = initial = _norm(self._comm, unit)
            goal, reach = tolerance * size, max(_REACH, _ROUNDING * size / (plain + 1e-300))
            watched = 0 if watch is None else watch.entries
            trusted = watch is not None and watch.single and reach <= watch.share
            while True:
                if warm or iterations:
                    operator(solution, residual)
                    np.subtract(rhs, residual, out=residual)
                    precondition(residual, residual)
                    size = _norm(self._comm, residual)
                    np.multiply(residual, 1 / (size + 1e-300), out=unit, casting="same_kind")
                    if settled(size, lambda: (np.zeros(1), residual[:watched])):
                        solution += residual
                        return iterations, True
                elif size > 0:
                    unit *= np.float32(1 / size)
                if size <= goal or not size < expected:
                    return iterations, bool(size <= goal)
                share = max(goal / size, _FURTHER * reach if trusted else min(reach, 0.01))
                run = _Run(self._comm, rows, size, share, watched, settled)
                run.lower(operator, precondition)
                # Single precision is believed only as far as it reaches. A run that follows an
                # exact residual has little to correct, so its rounding does not matter to a watch.
                done = (run.left * size <= goal and goal / size >= reach) or (
                    run.settled and (trusted or iterations > 0)
                )
                run.add_to(solution, with_residual=done, is_zero=not (warm or iterations))
                if done or not (run.settled or run.left <= share):
                    return iterations + run.iterations, done
                iterations += run.iterations
                expected = np.inf if run.settled else _SLOW * size


class _Run:
    """Restarted GMRES on the residual ``size * rows[0]``, wholly in single precision.

    Attributes:
        left: the share of that residual which is left. It is to fall to ``share``.
        settled: whether ``is_settled`` has ended the run. That is given the norm of the residual,
            and a way to the first ``watched`` entries of the correction and of the residual.
    """

    def __init__(
        self,
        comm: Comm,
        rows: Floats,
        size: float,
        share: float,
        watched: int,
        is_settled: Callable[[float, _Heads], bool],
    ) -> None:
        self._comm, self._basis, self._sum = comm, rows[:-1], rows[-1]
        self._size, self._share = size, share
        self._watched, self._is_settled = watched, is_settled
        self.iterations, self.left, self.settled = 0, 1.0, False

    def lower(self, operator: Action, precondition: Action) -> None:
        """Iterate until the residual is small enough, unless that is slow."""
        checked_at, checked = 0, 1.0
        while True:
            steps, rest = self._cycle(operator, precondition)
            if not np.isfinite(remaining := float(np.linalg.norm(rest))):
                self.left = np.inf
                return
            _combine(self._basis, self.left * steps, self._sum, float(self.iterations > 0))
            # The residual comes from the basis, which costs no sweep.
            rest /= remaining + 1e-300
            _combine(self._basis[1:], rest[1:], self._basis[0], rest[0])
            self.iterations, self.left = self.iterations + len(steps), self.left * remaining
            if self.settled or self.left <= self._share:
                return
            length = _norm(self._comm, self._basis[0])  # The basis is not quite orthogonal.
            self._basis[0] *= np.float32(1 / length)
            self.left *= length
            if self.iterations >= checked_at + BASIS:
                if not self.left < _SLOW * checked:
                    return
                checked_at, checked = self.iterations, self.left

    def add_to(self, solution: Floats, *, with_residual: bool, is_zero: bool) -> None:
        """Add the correction. The residual estimates the error, so adding it is a free step."""
        if not self.iterations:
            return
        if with_residual:
            blas.saxpy(self._basis[0], self._sum, a=self.left)
        if is_zero:  # Reading fresh memory before writing it would fault each page twice.
            np.multiply(self._sum, np.float64(self._size), out=solution)
            return
        for first in range(0, len(solution), _PIECE):
            part = slice(first, first + _PIECE)
            solution[part] += np.float64(self._size) * self._sum[part]

    def _cycle(self, operator: Action, precondition: Action) -> tuple[Floats, Floats]:
        """In the basis, the correction for the unit residual ``basis[0]``, and what it leaves."""
        basis = self._basis
        hessenberg = np.zeros((len(basis), len(basis) - 1))
        for j in range(len(basis) - 1):
            operator(basis[j], basis[j + 1])
            precondition(basis[j + 1], basis[j + 1])
            hessenberg[: j + 2, j] = self._orthonormalise(j + 1)
            if not np.isfinite(hessenberg).all():
                return np.zeros(0), np.full(1, np.inf)
            columns, unit = hessenberg[: j + 2, : j + 1], np.eye(j + 2)[0]
            steps = np.linalg.lstsq(columns, unit)[0]
            rest = unit - columns @ steps
            left = self.left * float(np.linalg.norm(rest))
            self.settled = self._is_settled(self._size * left, partial(self._heads, steps, rest))
            if self.settled or left <= self._share:
                break
        return steps, rest

    def _orthonormalise(self, row: int) -> Floats:
        """Against the rows before it, by Gram and Schmidt. Returns the overlaps and the length."""
        known, vector = self._basis[:row], self._basis[row]
        overlaps = total(self._comm, blas.sgemv(1.0, known.T, vector, trans=1))
        _combine(known, -overlaps, vector, 1.0)
        length = _norm(self._comm, vector)
        vector *= np.float32(1 / max(length, 1e-30))
        return np.append(overlaps, length)

    def _heads(self, steps: Floats, rest: Floats) -> tuple[Floats, Floats]:
        """The watched entries of the correction and of the residual, within a cycle."""
        weights = self.left * np.array([np.append(steps, 0), rest], np.float32)
        correction, residual = weights @ self._basis[: len(rest), : self._watched]
        if self.iterations:
            correction += self._sum[: self._watched]
        return np.float64(self._size) * correction, np.float64(self._size) * residual


def _combine(rows: Floats, weights: Floats, out: Floats, keep: float) -> None:
    """out = keep out + Σ_i weights[i] rows[i]."""
    blas.sgemv(1.0, rows[: len(weights)].T, weights, keep, out, overwrite_y=True)


def _norm(comm: Comm, vector: Floats) -> float:
    return float(total(comm, float(vector @ vector))) ** 0.5
