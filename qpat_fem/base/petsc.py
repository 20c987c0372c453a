"""PETSc objects around NumPy arrays, and options under a prefix."""

import difflib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError, warn_user
from qpat_fem.base.parallel import Comm

#: Writes the image of its first array into its second.
type Action = Callable[[Floats, Floats], None]

# The options that some solver has asked for, and which are therefore spelt right.
_read: set[str] = set()


@contextmanager
def options(prefix: str, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> Iterator[None]:
    """Hold a solver's options in PETSc's database for the length of the block.

    ``defaults`` come without the prefix. They yield to the user's ``given`` options, which carry
    it, and to what the database already holds.
    """
    database = PETSc.Options()
    chosen = {prefix + key: value for key, value in defaults.items()}
    chosen |= {key: value for key, value in given.items() if key.startswith(prefix)}
    held = database.getAll()  # Asking by name would count as using the option.
    added = [key for key in chosen if key not in held]
    for key in added:
        database[key] = chosen[key]
    try:
        yield
    finally:
        _read.update(key for key in chosen if database.used(key))
        for key in added:
            del database[key]


def any_stated(prefix: str, chosen: Mapping[str, Any]) -> bool:
    """Whether the user has set an option with this prefix, here or in PETSc's own database."""
    return any(key.startswith(prefix) for key in (*chosen, *PETSc.Options().getAll()))


def stated(key: str, given: Mapping[str, Any]) -> float | None:
    """A number that the user has set: in PETSc's database, or else among the ``given`` options."""
    database = PETSc.Options()
    _read.add(key)
    value = database.getString(key) if database.hasName(key) else given.get(key)
    try:
        return None if value is None else float(value)
    except ValueError:
        raise InputError(f"the option {key} must be a number, not {value!r}.") from None


def warn_of_unread(prefixes: tuple[str, ...], given: Mapping[str, Any] | None) -> None:
    """After a solve, warn of the user's options with these prefixes that nothing has asked for."""
    database = PETSc.Options()
    held = [key for key in database.getAll() if key.startswith(prefixes) and not database.used(key)]
    if unread := sorted({*held, *(given or ())} - _read):
        nearest = difflib.get_close_matches(unread[0], _read, n=1, cutoff=0.85)
        warn_user(
            f"no solver has read the PETSc option {', '.join(unread)}. "
            + (f"Did you mean {nearest[0]}?" if nearest else "It is misspelt, or does not apply.")
        )


@contextmanager
def own_errors() -> Iterator[None]:
    """Raise an error from a Python callback as itself, not as the PETSc error that carries it."""
    try:
        yield
    except PETSc.Error as error:
        raise (error.__cause__ or error) from None


def free_dropped(comm: Comm) -> None:
    """Destroy the objects that Python has dropped on all ranks, which takes a collective call."""
    PETSc.garbage_cleanup(comm)


class Shell:
    """The Python side of a shell matrix or preconditioner. ``action`` may be changed at will."""

    def __init__(self, action: Action | None = None) -> None:
        self.action = action
        self._shift = 0.0

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.action is not None
        self.action(x.array_r, y.array_w)
        if self._shift:
            y.axpy(self._shift, x)

    apply = mult

    def shift(self, _: Any, amount: float) -> None:
        self._shift += amount


def shell_matrix(comm: Comm, size: int, shell: Shell) -> PETSc.Mat:
    """A square matrix known by its action on ``size`` local entries."""
    matrix = PETSc.Mat().createPython(((size, None), (size, None)), shell, comm=comm)
    matrix.setUp()
    return matrix


@contextmanager
def acting(comm: Comm, size: int, action: Action) -> Iterator[PETSc.Mat]:
    """A shell matrix for one block. Python cannot collect what PETSc holds, so it lets go after."""
    shell = Shell(action)
    matrix = shell_matrix(comm, size, shell)
    try:
        yield matrix
    finally:
        shell.action = None
        matrix.destroy()


class _Gathering:
    """The Python side of a shell matrix around an operator that takes whole vectors."""

    def __init__(self, comm: Comm, operator: Any) -> None:
        self._comm, self._operator = comm, operator

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._operator.matvec(self._whole(x))[slice(*y.owner_range)]

    def multTranspose(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._operator.rmatvec(self._whole(x))[slice(*y.owner_range)]

    def _whole(self, x: PETSc.Vec) -> Floats:
        return np.concatenate(self._comm.allgather(x.array_r))


def shared_operator(comm: Comm, operator: Any) -> PETSc.Mat:
    """A SciPy LinearOperator that all ranks apply together, as a distributed matrix."""
    matrix = PETSc.Mat().createPython(operator.shape, _Gathering(comm, operator), comm=comm)
    matrix.setUp()
    return matrix


def wrap(comm: Comm, array: Floats) -> PETSc.Vec:
    """A vector that shares a contiguous array's memory."""
    return PETSc.Vec().createWithArray(array.reshape(-1), (array.size, None), comm=comm)


def add_blocks(matrix: PETSc.Mat, numbers: Ints, blocks: Floats) -> None:
    """Add square blocks, each at its row of ``numbers``. Negative ones are left out."""
    if len(numbers):
        numbers = np.ascontiguousarray(numbers, PETSc.IntType)
        matrix.setValuesRCV(numbers, numbers, blocks.reshape(len(numbers), -1), addv=True)


class Pattern:
    """Makes sparse matrices from entries at fixed global places. Repeated places add up."""

    def __init__(self, comm: Comm, shape: tuple[int, int], rows: Ints, columns: Ints) -> None:
        self._matrix = PETSc.Mat().create(comm)
        self._matrix.setSizes(((shape[0], None), (shape[1], None)))
        self._matrix.setType("aij")
        places = np.broadcast_arrays(rows, columns)
        self._matrix.setPreallocationCOO(*(x.astype(PETSc.IntType).ravel() for x in places))

    def matrix(self, values: Floats) -> PETSc.Mat:
        """A new matrix with these entries."""
        self._matrix.setValuesCOO(np.ascontiguousarray(values, float).ravel())
        return self._matrix.copy()

    def destroy(self) -> None:
        """Free the pattern, on all ranks at once. The matrices made from it stay."""
        self._matrix.destroy()


def reason_name(reasons: type, code: int) -> str:
    """The name of a converged or diverged reason."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))
