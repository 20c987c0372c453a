"""Files of named arrays: NumPy's .npy and .npz, MATLAB's .mat of any version, and HDF5."""

import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from qpat_fem.base.errors import InputError
from qpat_fem.files.reading import choose, cut_short, suffix

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
SUFFIXES = (".npy", ".npz", ".mat", *HDF5_SUFFIXES)
# From this size on, a copy of a file's image on every rank would count.
_MAPPED_BYTES = 8e6

#: Each array's loader, by name. A member of a group or struct is named "outer/inner".
type Contents = Mapping[str, Callable[[], NDArray[Any]]]


@contextmanager
def open_arrays(path: Path, *, mapped: bool = False) -> Iterator[Contents]:
    """The arrays of a file, with the axes that the program which wrote them shows.

    With ``mapped``, a large one that is stored plainly stays on the disk, read-only. A rank then
    loads what it uses, and ranks on one machine share that.
    """
    kind, mapped = suffix(path), mapped and path.stat().st_size > _MAPPED_BYTES
    with path.open("rb") as file:
        head = file.read(520)
    if kind in (".npy", ".npz"):
        if not head.startswith((b"\x93NUMPY", b"PK")):
            raise InputError("this is no NumPy file. Write it with numpy.save or numpy.savez.")
        if head.startswith(b"PK"):
            if not zipfile.is_zipfile(path):
                raise cut_short("its list of arrays does")
            with np.load(path, allow_pickle=False) as archive:
                yield {name: partial(_plain, archive.__getitem__, name) for name in archive.files}
        else:
            load = partial(np.load, allow_pickle=False, mmap_mode="r" if mapped else None)
            yield {path.stem: partial(_plain, load, path)}
    elif kind == ".mat" and b"\x89HDF" not in (head[:4], head[512:516]):
        yield dict(_matlab_members("", scipy.io.loadmat(path)))
    else:
        with open_hdf5(path) as file:
            # MATLAB 7.3 stores columns first, so HDF5 shows its axes reversed.
            order = np.transpose if kind == ".mat" else np.asarray
            yield {
                name: partial(lambda dataset: order(_values(dataset, mapped)), dataset)
                for name, dataset in datasets(file).items()
                if not name.startswith("#")
            }


def _values(dataset: Any, mapped: bool) -> NDArray[Any]:
    start = dataset.id.get_offset() if mapped and dataset.dtype.kind == "f" else None
    if start is None:  # Chunked, and perhaps compressed.
        return dataset[()]
    return np.memmap(dataset.file.filename, dataset.dtype, "r", start, dataset.shape)


def open_hdf5(path: Path) -> Any:
    """An HDF5 file for reading. It takes no lock, which cluster file systems often refuse."""
    import h5py

    if not h5py.is_hdf5(path):
        raise InputError("this is no HDF5 file. Check its name, or export it again.")
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # This process has the file open already, with a lock.
        return h5py.File(path, "r")


def datasets(group: Any) -> dict[str, Any]:
    """Every dataset below an HDF5 group, by its path from there."""
    found: dict[str, Any] = {}
    group.visititems(
        lambda name, item: found.update({name: item} if hasattr(item, "shape") else {})
    )
    return found


def pick(contents: Contents, key: str | None) -> NDArray[Any]:
    """The array of that name, or else the file's only array with several values."""
    if key is not None:
        name = key.strip("/")
        name = name.replace(".", "/") if name.replace(".", "/") in contents else name
        return numeric(contents[choose("array", name, contents)]())
    names = list(contents)
    if 1 < len(names) <= 20:
        names = [name for name in names if np.squeeze(contents[name]()).ndim > 1] or names
    if len(names) != 1:
        listed = ", ".join(names[:20]) + ", ..." * (len(names) > 20)
        raise InputError(f'the file holds {len(names)} arrays. Choose with key = "...": {listed}.')
    return numeric(contents[names[0]]())


def numeric(array: NDArray[Any]) -> NDArray[Any]:
    """The array, if it holds real numbers."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"the array holds {array.dtype} values. Save real numbers.")
    return array


def _plain(load: Callable[[Any], NDArray[Any]], name: Any) -> NDArray[Any]:
    try:
        return load(name)
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        raise InputError(
            "the file holds pickled Python objects, which are never loaded because they can run "
            "code. Save a plain array of numbers."
        ) from None


def _matlab_members(prefix: str, members: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in members.items():
        if name.startswith("__") or not isinstance(value, np.ndarray):
            continue
        if value.dtype.names and value.size == 1:
            inner = {field: value[field].item() for field in value.dtype.names}
            yield from _matlab_members(f"{prefix}{name}/", inner)
        else:
            yield prefix + name, partial(np.asarray, value)
