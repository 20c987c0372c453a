"""Quantitative photoacoustic tomography with the radiative transport equation.

The names in ``__init__.pyi`` are the public interface. They load on first use, so that the command
line starts without the solvers. From the import on, an uncaught error on one MPI rank ends all.
"""

import sys
import time
from types import TracebackType

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _abort_on_uncaught_error() -> None:
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report(kind, error, trace)
        # Where MPI has not started, the launcher ends the others when this process fails.
        mpi = sys.modules.get("mpi4py.MPI")
        if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
            sys.stderr.flush()
            time.sleep(0.5)  # Or the launcher may die before it has passed the message on.
            mpi.COMM_WORLD.Abort(1)

    sys.excepthook = hook


_abort_on_uncaught_error()
