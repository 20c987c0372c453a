"""Run each measurement in fresh processes, so that memory, caches and ranks are its own."""

import importlib
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

_MARK = "RESULT "

type Rows = Iterator[tuple[str, str]]


def launcher(ranks: int) -> list[str]:
    """The start of a command that runs Python on so many ranks."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    mpiexec = [str(shutil.which("mpiexec", path=path)), "-n", str(ranks)] if ranks > 1 else []
    return [*mpiexec, sys.executable]


def measure(
    job: str, ranks: int = 1, threads: int = 1, package: Path | None = None, **arguments: Any
) -> dict[str, Any]:
    """Call "module.function" on some ranks, and return the dictionary that it gives.

    ``package`` is a folder with another version of qpat_fem.
    """
    other = {} if package is None else {"PYTHONPATH": str(package)}
    done = subprocess.run(
        [*launcher(ranks), __file__, job, json.dumps(arguments)],
        env=os.environ | other | {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    if done.returncode or _MARK not in done.stdout:
        raise RuntimeError(f"{job} failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.split(_MARK)[-1].splitlines()[0])


def fastest(work: Callable[[], Any], repeats: int = 3) -> float:
    """The least of some timings, each until the last rank is done."""
    from mpi4py import MPI

    times = []
    for _ in range(repeats):
        MPI.COMM_WORLD.barrier()
        begun = time.perf_counter()
        work()
        MPI.COMM_WORLD.barrier()
        times.append(time.perf_counter() - begun)
    return min(times)


def peak() -> float:
    """The most memory that this process has held, in MB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1.024e-3


if __name__ == "__main__":
    from mpi4py import MPI

    module, function = sys.argv[1].split(".")
    result = getattr(importlib.import_module(module), function)(**json.loads(sys.argv[2]))
    if MPI.COMM_WORLD.rank == 0:
        print(f"\n{_MARK}{json.dumps(result)}", flush=True)
