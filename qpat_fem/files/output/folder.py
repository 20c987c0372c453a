"""The output folder: claimed before a solve, and filled in a way that a kill cannot corrupt.

Files are written in a hidden folder inside it and then renamed. The summary comes last, so a
folder that has one holds a whole result.
"""

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import Comm, collectively
from qpat_fem.files.output.record import FIELDS, SUMMARY, read_summary

CHECKPOINT = "checkpoint.npz"
FIGURES = (
    "fluence",
    "pressure",
    "reconstruction",
    "data",
    "misfit",
    "demo",
    "uncertainty",
    "profile",
    "signals",
    "exitance",
)
_STAGE = ".writing"
_FIXED_NAMES = (SUMMARY, FIELDS, "images.npz", "images.mat", *(f"{x}.png" for x in FIGURES))


@contextmanager
def claim(folder: Path, comm: Comm, *, overwrite: bool, cure: str) -> Iterator[None]:
    """Make sure that a result can be written, and keep other runs out while the block runs.

    ``cure`` says how to ask for overwriting. A folder made here and left empty is removed.
    """
    with ExitStack() as stack:
        with collectively(comm):
            if comm.rank == 0:
                try:
                    _claim(folder, stack)
                    earlier = [*_FIXED_NAMES, *(x.name for x in folder.glob("*.nii.gz"))]
                    earlier = [name for name in earlier if (folder / name).exists()]
                except OSError as error:
                    raise InputError(
                        f"{folder}: the output folder cannot be written ({error.strerror}). "
                        "Choose another."
                    ) from None
                if not overwrite and (folder / CHECKPOINT).exists():
                    raise InputError(
                        f"{folder}: this folder holds an unfinished run. Go on with --resume, "
                        f"choose another folder, or replace it with {cure}."
                    )
                if not overwrite and earlier:
                    raise InputError(
                        f"{folder}: this folder holds an earlier result ({earlier[0]}). Choose "
                        f"another folder, or replace it with {cure}."
                    )
        yield


@contextmanager
def staged(folder: Path, *, replaces_result: bool = False) -> Iterator[Path]:
    """A place to write files, which move to the folder once the block has written them all."""
    stage = folder / _STAGE
    shutil.rmtree(stage, ignore_errors=True)
    stage.mkdir()
    try:
        yield stage
        files = sorted(stage.iterdir(), key=lambda file: file.name == SUMMARY)
        for file in files:
            with file.open("rb") as handle:
                os.fsync(handle.fileno())
        if replaces_result:
            _remove_result(folder)
        for file in files:
            file.replace(folder / file.name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _claim(folder: Path, stack: ExitStack) -> None:
    def remove_if_empty(path: Path) -> None:
        with suppress(OSError):
            path.rmdir()

    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file, so it cannot be the output folder.")
    for path in reversed([folder, *folder.parents]):
        if not path.exists():
            path.mkdir(exist_ok=True)
            stack.callback(remove_if_empty, path)
    handle = os.open(folder, os.O_RDONLY)
    stack.callback(os.close, handle)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"{folder}: another run is writing to this folder. Wait for it, or choose another."
        ) from None
    except OSError:  # Some cluster file systems have no locks.
        pass
    with staged(folder) as stage:
        (stage / "probe").write_bytes(bytes(4096))
        (stage / "probe").unlink()


def _remove_result(folder: Path) -> None:
    """Remove an earlier result, its summary first, so that none of it is taken for the new one."""
    names = list(_FIXED_NAMES)
    with suppress(InputError):
        names += [Path(name).name for name in read_summary(folder).get("files", [])]
    for name in names:
        (folder / name).unlink(missing_ok=True)
