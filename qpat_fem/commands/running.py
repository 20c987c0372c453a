"""Running a subcommand on all ranks: one voice, one exit status, and no rank left waiting."""

import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from qpat_fem.base.errors import AccuracyWarning, ConvergenceError, InputError, about
from qpat_fem.base.parallel import Comm, one_thread
from qpat_fem.base.progress_bar import preparations_on
from qpat_fem.commands.console import Console

DONE, FAILED, BAD_INPUT = 0, 1, 2
#: Seconds that a rank which has met an error waits for the others to meet it too.
_PATIENCE = 20.0
#: PETSc's error code for a solver or a preconditioner that it does not have.
_UNKNOWN_TYPE = 86


def run(command: Callable[..., None], *arguments: Any, **options: Any) -> int:
    """Call ``command(console, *arguments, **options)`` and return the exit status."""
    world = MPI.COMM_WORLD
    console, ending = Console(world), world.Dup()
    status, message = DONE, None
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would take `| head` for a crash.
    if world.size > 1:
        # KeyboardInterrupt would strike the ranks at different places, and they would then wait
        # for each other in different collective calls. Nothing on disk is harmed by just ending.
        signal.signal(signal.SIGINT, lambda *_: _abort(FAILED, "interrupted."))
    with warnings.catch_warnings(), one_thread(), preparations_on(console.preparing):
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = lambda warning, *_, **__: console.warn(str(warning))
        try:
            command(console, *arguments, **options)
        except InputError as error:
            status, message = BAD_INPUT, str(error)
        except (ConvergenceError, OSError) as error:
            status, message = FAILED, str(error)
        except MemoryError:
            status, message = FAILED, "the memory ran out. Use fewer cells, ordinates or groups."
        except KeyboardInterrupt:
            status, message = FAILED, "interrupted."
        except Exception:
            status, message = FAILED, f"this should not have happened.\n{traceback.format_exc()}"
    # A refusal is one message: warnings about a case that cannot run would only bury it.
    console.close(drop_warnings=status == BAD_INPUT)
    if not _all_arrive(ending, _PATIENCE if status else None):
        _abort(status, message)
    failures = [outcome for outcome in ending.allgather((status, message)) if outcome[0]]
    ending.Free()
    if not failures:
        return DONE
    if world.rank == 0:
        print(f"qpat: error: {failures[0][1]}", file=sys.stderr, flush=True)
    return failures[0][0]


@contextmanager
def solving(path: Path) -> Iterator[None]:
    """Blame the case file for the input that a solver refuses."""
    with about(path):
        try:
            yield
        except PETSc.Error as error:
            if error.ierr != _UNKNOWN_TYPE:
                raise
            reason = str(error).splitlines()[-1].partition("] ")[2]
            raise InputError(f"petsc_options: {reason}. Correct it or leave it out.") from None


def _abort(status: int, message: str | None) -> None:
    print(f"qpat: error: {message}", file=sys.__stderr__, flush=True)
    MPI.COMM_WORLD.Abort(status)


def _all_arrive(comm: Comm, patience: float | None) -> bool:
    """Wait for the other ranks without spinning, for the first one may still be drawing."""
    barrier, begun = comm.Ibarrier(), time.monotonic()
    while not barrier.Test():
        if patience is not None and time.monotonic() - begun > patience:
            return False
        time.sleep(0.01)
    return True
