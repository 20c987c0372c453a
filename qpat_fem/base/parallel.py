"""MPI helpers."""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, for `one_thread` to find)
import threadpoolctl

from qpat_fem.base.errors import ConvergenceError, InputError

type Comm = MPI.Intracomm


_lasting: list[Comm] = []
_groupings: dict[tuple[int, int], tuple[Comm, Comm]] = {}


def lasting(comm: Comm) -> Comm:
    """A communicator of the same ranks that lives as long as the process, and is made only once.

    MPI has some two thousand of them, and PETSc frees dropped objects only through the one that
    they were made on, which must therefore outlive every mesh.
    """
    for known in _lasting:
        if MPI.Comm.Compare(known, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting.append(comm.Dup())
    return _lasting[-1]


def group_communicators(comm: Comm, groups: int) -> tuple[Comm, Comm]:
    """Lasting communicators within each of some equal groups of ranks, and across them."""
    if groups == 1:
        return lasting(comm), MPI.COMM_SELF
    key = id(lasting(comm)), groups
    if key not in _groupings:
        group, member = divmod(comm.rank, comm.size // groups)
        _groupings[key] = comm.Split(group, comm.rank), comm.Split(member, comm.rank)  # type: ignore[assignment]
    return _groupings[key]


def total(comm: Comm, local: Any, op: MPI.Op = MPI.SUM) -> Any:
    """Reduce a number or an array, element by element, over the ranks."""
    reduced = np.array(local, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, reduced, op=op)
    return reduced[()]


def largest(comm: Comm, local: Any) -> float:
    """The largest entry of a distributed array; -inf if there is none."""
    return float(total(comm, np.max(np.asarray(local, float), initial=-np.inf), MPI.MAX))


def anywhere(comm: Comm, local: Any) -> bool:
    """Whether any entry of a distributed array is true."""
    return bool(total(comm, int(np.any(local))))


def joined(comm: Comm, own: Any, axis: int = 0) -> Any:
    """All ranks' arrays, one after the other along an axis. A single rank gets its own back."""
    return own if comm.size == 1 else np.concatenate(comm.allgather(own), axis)


def offset(comm: Comm, count: int) -> int:
    """Where this rank's ``count`` items start when all ranks' items stand in rank order."""
    return int(comm.exscan(count) or 0)


def share_of(comm: Comm, count: int) -> slice:
    """This rank's run of so many items."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


@contextmanager
def collectively(comm: Comm) -> Iterator[None]:
    """Raise on every rank an InputError or a ConvergenceError that some rank raises in the block.

    The block must not communicate over ``comm``: a rank that has left it would never answer.
    """
    failure = None
    try:
        yield
    except (InputError, ConvergenceError) as error:
        if comm.size == 1:
            raise
        failure = type(error), str(error)
    for kind, message in filter(None, comm.allgather(failure) if comm.size > 1 else ()):
        raise kind(message)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread in the block, unless the user's environment has chosen a number.

    Ranks are the parallelism, and threads on top of them fight over the same cores.
    """
    chosen = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & os.environ.keys()
    with _libraries().limit(limits=None if chosen else 1, user_api="blas"):
        yield


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    """Finding them takes milliseconds. By the first solve, all have been loaded."""
    return threadpoolctl.ThreadpoolController()
