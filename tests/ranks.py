"""Run a script or the command on several MPI ranks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

# The first is this checkout itself, which need not be the installed one.
_FOLDERS = [str(Path(__file__).parents[1] / name) for name in ("", "tests", "demos")]


def run(ranks, *arguments, cwd=None, timeout=300):
    """Run ``python *arguments`` and return the finished process. A hang fails by the timeout."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpiexec", path=path), "-n", str(ranks)] if ranks > 1 else []
    return subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(_FOLDERS)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
