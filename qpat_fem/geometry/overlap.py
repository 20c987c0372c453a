"""Exact integrals over the intersections of cells and pixels."""

import math
import weakref
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import anywhere, total
from qpat_fem.geometry.clipping import intersect, mark_cut
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Grid, Image


@dataclass(frozen=True, eq=False)
class Overlap:
    """One row for each local cell and pixel that meet."""

    cells: Ints
    pixels: Ints  #: indices into the flattened image
    integrals: Floats  #: (rows, nodes), of each λ_i over the intersection
    volumes: Floats  #: of the intersection


#: From this many voxels on, cutting all of them exactly would take longer than a fit's solves.
MANY_VOXELS = 200_000
# A cell that holds fewer whole voxels than this still has its own cut exactly.
_FEWEST_WHOLE = 4

_latest: weakref.WeakKeyDictionary[Domain, tuple[Grid, bool, Overlap]] = weakref.WeakKeyDictionary()


def overlap(domain: Domain, grid: Grid, *, exact: bool = True) -> Overlap:
    """Intersect the local cells with the pixels. A grid that is out of place is refused.

    Unless it must be ``exact``, a large volume's voxel that lies between large cells goes whole to
    one of them. That suits means over cells, and fields that are nearly continuous.
    """
    exact = exact or domain.dim == 2 or min(grid.shape) == 1 or math.prod(grid.shape) < MANY_VOXELS
    if domain in _latest and _latest[domain][:2] == (grid, exact):
        return _latest[domain][2]
    _latest.pop(domain, None)
    if len(grid.shape) != domain.dim:
        raise InputError(f"the image is {len(grid.shape)}D but the mesh is {domain.dim}D.")
    corners = np.ascontiguousarray(grid.indices(domain.cells.vertices))
    gradients = np.ascontiguousarray(domain.cells.gradients @ np.array(grid.steps))
    shape = np.array(grid.shape)
    whole = np.zeros(0, bool) if exact else _uncut(domain, corners, gradients, shape)
    cells, pixels, integrals = intersect(corners, gradients, shape, whole)
    if not anywhere(domain.comm, len(cells)):
        raise InputError(
            f"the image misses the mesh: {extents(domain, grid)}. "
            "Check its origin, its spacing and their unit."
        )
    integrals *= domain.cells.volumes[cells, None]
    parts = Overlap(cells, pixels, integrals, integrals @ np.ones(domain.cells.nodes))
    _latest[domain] = grid, exact, parts
    return parts


def forget_volumes() -> None:
    """Free what is kept of large volumes' intersections, at 50 bytes a voxel for each mesh."""
    for domain in [domain for domain, (_, exact, _) in _latest.items() if not exact]:
        del _latest[domain]


def _uncut(domain: Domain, corners: Floats, gradients: Floats, shape: Ints) -> Bools:
    """The voxels that neither the surface nor a small cell touches, on any rank."""
    whole, surface = np.ones(shape.prod(), bool), domain.cells.surface
    counts = np.bincount(intersect(corners, gradients, shape, whole)[0], minlength=len(corners))
    small = np.flatnonzero(counts < _FEWEST_WHOLE)
    cells, faces = (
        np.append(small, surface.cells),
        np.append(np.full(len(small), -1), surface.faces),
    )
    mark_cut(corners[cells], gradients[cells], faces, shape, whole)
    return total(domain.comm, whole, MPI.LAND)


def slab_grid(domain: Domain, image: Image) -> Grid:
    """Where an image's pixels lie as data or as a result: in a 3D body, a 2D one is a slab."""
    if image.values.ndim >= domain.dim:
        if image.thickness is not None:
            raise InputError(
                "thickness is for a 2D image of a 3D body, but the mesh is 2D. Make it a slice "
                "of a body with length, or leave thickness out."
            )
        return image.grid
    half, low, high = image.slab / 2, domain.low[2], domain.high[2]
    if min(-low, high) < half * (1 - 1e-6):
        elsewhere = ", put the imaged plane at z = 0, or give the image a z axis of one pixel"
        raise InputError(
            f"a 2D image of a 3D body is its slab |z| < {half:.4g} {domain.length_unit}, but that "
            f"lies outside the body, which reaches from z = {low:.4g} to {high:.4g}. Give a "
            f"smaller thickness{elsewhere if domain.section is None else ', or a greater length'}."
        )
    return image.grid.between(-half, half)


def column_grid(domain: Domain, grid: Grid) -> Grid:
    """Where pixels lie as a coefficient: in a 3D body, 2D ones reach from end to end."""
    return grid if len(grid.shape) >= domain.dim else grid.between(domain.low[2], domain.high[2])


def covering_window(domain: Domain, grid: Grid) -> tuple[Ints, Ints]:
    """The `Grid.window` that just covers the mesh."""
    indices = grid.indices(domain.cells.vertices[..., : len(grid.origin)])
    low = total(domain.comm, indices.min(axis=(0, 1)), MPI.MIN)
    high = total(domain.comm, indices.max(axis=(0, 1)), MPI.MAX)
    return np.floor(low + 1e-6).astype(int), np.ceil(high - 1e-6).astype(int)


def extents(domain: Domain, grid: Grid) -> str:
    """Where an image and the mesh lie, for a message."""

    def span(low: Floats, high: Floats) -> str:
        return " x ".join(f"[{a:.4g}, {b:.4g}]" for a, b in zip(low, high, strict=True))

    image, mesh = span(*grid.bounds()), span(domain.low, domain.high)
    return f"it spans {image} and the mesh {mesh} {domain.length_unit}"
