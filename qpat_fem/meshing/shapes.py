"""Meshes of a disk and of outlines, with a size for their cells where the user leaves it open."""

import numbers
from collections.abc import Mapping
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import Comm
from qpat_fem.base.progress_bar import preparing
from qpat_fem.base.units import centimetres
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.geometry.mesh_arrays import MeshArrays
from qpat_fem.meshing.disk import mesh_disk
from qpat_fem.meshing.extrusion import extrude
from qpat_fem.meshing.rim import with_rim

# By the light's dimension: the edge at the surface in cm, and the fewest and the most edges across
# the body. In 3D, 1.5 transport mean free paths of usual tissue keep the fluence within about 2%;
# 2D is cheap enough for a third of that. The counts keep a small body round, and a large one below
# some 100,000 cells.
_AUTOMATIC = {2: (0.05, 50, 200), 3: (0.15, 18, 40)}


def disk(
    diameter: float,
    *,
    length_unit: str,
    cell_size: float | str = "auto",
    length: float | None = None,
    comm: Comm = MPI.COMM_WORLD,
    groups: int = 1,
) -> Domain:
    """A disk around the origin, as region 1; with a ``length``, a rod along z.

    ``cell_size`` is the length of the edges at its rim. They grow inwards.
    """
    arrays = disk_arrays(diameter, cell_size, length_unit, is_slice=length is not None)
    plane = Domain.from_arrays(arrays, length_unit=length_unit, comm=comm, groups=groups)
    return plane if length is None else extrude(plane, length)


def disk_arrays(
    diameter: float, cell_size: float | str, length_unit: str, *, is_slice: bool
) -> MeshArrays:
    """The triangles of `disk`."""
    if not isinstance(diameter, numbers.Real) or not 0 < diameter < np.inf:
        raise InputError(f"diameter must be a positive length, not {diameter!r}.")
    size = _edge_length(cell_size, np.pi * diameter**2 / 4, 2, length_unit, is_slice)
    mesh = replace(mesh_disk(diameter / 2, size), smoothed=True)
    return with_rim(mesh) if is_slice else mesh


def outline_arrays(
    labels: Image,
    cell_size: float | str,
    length_unit: str,
    *,
    is_slice: bool,
    region_names: Mapping[str, int],
    follow_thin_parts: bool,
) -> MeshArrays:
    """A mesh of a label image's smooth outlines. A slice's coarse cells get a thin rim."""
    from qpat_fem.meshing.outlines import mesh_labels  # Loads the mesher's libraries.

    volume, dim = (
        np.count_nonzero(np.nan_to_num(labels.values)) * labels.grid.volume,
        labels.values.ndim,
    )
    size = _edge_length(cell_size, volume, dim, length_unit, is_slice)
    with preparing("Meshing") as advance:
        mesh = mesh_labels(labels, size, region_names, advance, follow_thin_parts=follow_thin_parts)
    mesh = replace(mesh, smoothed=True)
    return with_rim(mesh) if is_slice and dim == 2 else mesh


def _edge_length(
    cell_size: float | str, volume: float, dim: int, length_unit: str, is_slice: bool
) -> float:
    """A ``cell_size`` as a length, for an outline of this area or volume."""
    if not isinstance(cell_size, str):
        return cell_size
    if cell_size.strip().lower() != "auto":
        raise InputError(f'cell_size must be a length or "auto", not {cell_size!r}.')
    across = (2 * dim * volume / np.pi) ** (1 / dim)  # The diameter of a disk or ball as large.
    usual, fewest, most = _AUTOMATIC[3 if is_slice else dim]
    return float(np.clip(usual / centimetres(length_unit), across / most, across / fewest))
