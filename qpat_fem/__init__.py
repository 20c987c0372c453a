"""Quantitative photoacoustic tomography with the radiative transport equation.

The names in ``__all__`` are the public interface. They load on first use, so that the command
line starts without the solvers. From the import on, an uncaught error on one MPI rank ends all.
"""

import importlib
import sys
import time
from types import TracebackType
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "AccuracyWarning": "base.errors",
    "Aperture": "model.beams",
    "BeamSource": "model.beams",
    "Chromophore": "model.medium",
    "CollimatedSource": "model.sources",
    "ConeSource": "model.sources",
    "ConvergenceError": "base.errors",
    "Detectors": "model.detectors",
    "OperatorData": "model.detectors",
    "Signals": "model.detectors",
    "initial_pressure": "inverse.initial_pressure",
    "record": "instruments.hearing",
    "read_signals": "files.signals",
    "write_signals": "files.signals",
    "DiffuseSource": "model.sources",
    "Domain": "model.domain",
    "Experiment": "forward.experiment",
    "Image": "model.image",
    "InputError": "base.errors",
    "Medium": "model.medium",
    "PointSource": "model.sources",
    "Reconstruction": "inverse.result",
    "Simulation": "forward.simulation",
    "Spot": "model.sources",
    "StoredResult": "files.output.stored",
    "Table": "model.spectra",
    "absorption_spectrum": "model.spectra",
    "disk": "meshing.shapes",
    "extrude": "meshing.extrusion",
    "plot": "plotting.show",
    "power_law": "model.spectra",
    "read_device": "files.devices",
    "read_domain": "files.meshes",
    "read_image": "files.images",
    "read_result": "files.output.stored",
    "read_spectrum": "files.spectra",
    "reconstruct": "inverse.driver",
    "to_image": "model.fields",
    "write_result": "files.output.writing",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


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
