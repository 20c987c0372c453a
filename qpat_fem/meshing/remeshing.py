"""Well-shaped cells of the wanted sizes from any conforming mesh, by Mmg (Dapogny et al., 2014).

Mmg runs in a process of its own, where it can neither print, crash nor hang the caller.
"""

import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Ints
from qpat_fem.base.errors import InputError
from qpat_fem.geometry.mesh_arrays import MeshArrays
from qpat_fem.meshing.simplices import interfaces, signed_volumes
from qpat_fem.meshing.sizes import SizeField

_PROGRAM = Path(__file__).with_name("mmg_process.py")
# How far Mmg may move an outline, in pixels. The sizes keep it closer; this is a backstop.
_DISTANCE = 0.5
# The largest ratio of neighbouring edges: loose, since the sizes are graded already.
_GRADATION = 2.0
# Seconds allowed: a start on a busy machine, and for each cell some twenty times the usual.
_PATIENCE, _PATIENCE_PER_CELL = 60.0, 2e-3


def mesher_failure(cause: str) -> InputError:
    """The error for labels that the mesher cannot handle."""
    return InputError(
        f"the outlines could not be meshed: {cause}. Try another cell_size, or clean the labels "
        "of parts about one pixel thin, for instance with a median filter."
    )


def remeshed(
    mesh: MeshArrays, sizes: SizeField, waiting: Callable[[], None], leeway: float = 0.0
) -> MeshArrays:
    """The same regions in new cells. Nodes in a side of the sizes' box stay exactly in it.

    ``waiting`` is called every second while Mmg runs. A ``leeway`` lets it move the outlines by
    that length, if this is further than usual.
    """
    assert mesh.cell_labels is not None
    extent = sizes.lengths.shape * sizes.spacing
    planes = list(itertools.product(range(len(extent)), (0, 1)))
    facets, beside = interfaces(mesh.cells, mesh.cell_labels)
    # A patch is a side of the box, or the rest of the surface, or where two given regions meet.
    pairs = np.unique(beside * (beside[:, :1] > 0), axis=0, return_inverse=True)[1].ravel()
    patches = len(planes) + 1 + pairs
    for patch, (axis, end) in enumerate(planes, start=1):
        patches[np.isclose(mesh.points[facets, axis], end * extent[axis]).all(axis=1)] = patch
    indices = {"cells": mesh.cells, "labels": mesh.cell_labels, "facets": facets}
    indices |= {"patches": patches, "ridges": _ridges(facets, patches)}
    lengths = sizes(mesh.points)
    expected = 10 * np.sum(
        signed_volumes(mesh.points, mesh.cells) / lengths[mesh.cells].mean(axis=1) ** len(extent)
    )
    result = _run(
        {name: array.astype(np.int32, order="C") for name, array in indices.items()}
        | {"points": mesh.points, "sizes": lengths}
        | {"distance": max(_DISTANCE, leeway), "gradation": _GRADATION},
        seconds=_PATIENCE + _PATIENCE_PER_CELL * (len(mesh.cells) + expected),
        waiting=waiting,
    )
    points = result["points"]
    for patch, (axis, end) in enumerate(planes, start=1):
        points[result["facets"][result["patches"] == patch], axis] = end * extent[axis]
    if not (signed_volumes(points, result["cells"]) > 0).all():
        raise mesher_failure("some cells have no volume")
    used, cells = np.unique(result["cells"], return_inverse=True)
    return MeshArrays(points[used], cells.reshape(-1, len(extent) + 1), result["labels"])


def _ridges(facets: Ints, patches: Ints) -> Ints:
    """The nodes (2D) or edges (3D) at which patches meet, of shape (ridges, dim - 1)."""
    dim = facets.shape[1]
    rims = facets[:, list(itertools.combinations(range(dim), dim - 1))].reshape(-1, dim - 1)
    per_patch = np.unique(np.column_stack([rims, np.repeat(patches, dim)]), axis=0)
    rims, counts = np.unique(per_patch[:, :-1], axis=0, return_counts=True)
    return rims[counts > 1]


def _run(arrays: dict[str, Any], seconds: float, waiting: Callable[[], None]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "source.npz"), Path(folder, "target.npz")
        np.savez(source, **arrays)
        command = [sys.executable, "-P", str(_PROGRAM), str(source), str(target)]
        with subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            cwd=folder,
        ) as process:
            try:
                errors = _awaited(process, seconds, waiting)
            finally:
                process.kill()
        if process.returncode:
            lines = errors.decode(errors="replace").strip().splitlines()
            raise mesher_failure(
                f"Mmg stopped ({lines[-1] if lines else f'code {process.returncode}'})"
            )
        with np.load(target) as result:
            return dict(result)


def _awaited(
    process: subprocess.Popen[bytes], seconds: float, waiting: Callable[[], None]
) -> bytes:
    """What the process has written as errors, once it has ended."""
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0:
        try:
            return process.communicate(timeout=min(left, 1.0))[1]
        except subprocess.TimeoutExpired:
            waiting()
    raise mesher_failure(f"Mmg did not finish in {seconds:.0f} s")
