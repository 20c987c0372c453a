"""Hand the voxels that a mesh does not follow to its cells, as shares of their volume."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from qpat_fem.base.arrays import Bools, Floats, Ints, ratio
from qpat_fem.base.errors import warn_user
from qpat_fem.geometry.cells import barycentric_gradients
from qpat_fem.geometry.clipping import intersect
from qpat_fem.geometry.domain import UNLABELLED
from qpat_fem.geometry.image import Grid
from qpat_fem.geometry.mesh_arrays import MeshArrays
from qpat_fem.geometry.mixture import Mixture, Shares
from qpat_fem.meshing.mending import filled
from qpat_fem.meshing.simplices import signed_volumes
from qpat_fem.meshing.slivers import without_slivers
from qpat_fem.meshing.thin_parts import displaced
from qpat_fem.meshing.volumes import with_volumes

# A cell keeps a region's label if that fills this share of it. The rest is within the error of
# the regions' volumes.
_PURE = 0.98
# Around a region whose volume is further than this from its voxels', every voxel counts for itself.
_VOLUME_TOLERANCE = 0.015
# That shifts the neighbours' volumes a little, so it may have to be repeated.
_MOST_ROUNDS = 4
# Regions of which less than this share is averaged are named without their figure.
_NOTABLE = 0.01
# Cells whose voxels are listed at a time, which keeps the memory small.
_BATCH = 10_000


class Averaged(NamedTuple):
    """A mesh with its mixture, and for each region its volume and the share that is averaged."""

    mesh: MeshArrays
    volumes: Floats
    shares: Floats


def with_mixture(
    mesh: MeshArrays, labels: Ints, thick: Ints, wanted: Floats, bounds: Floats, spacing: Floats
) -> Averaged:
    """Add to a mesh of the ``thick`` labels what it lacks of the ``labels``.

    The mesh itself decides what is averaged: each voxel that lies more than about one voxel from
    the cells of its region. So whatever the mesher has rounded off or lost still counts. Region
    ``i`` is to have the volume ``wanted[i]``. Mixed cells lose their labels.
    """
    assert mesh.cell_labels is not None
    hosts, inside, count = mesh.cell_labels, labels > 0, len(wanted)
    meshed = _hosts_of_voxels(mesh, thick, spacing)
    listed = displaced(labels, meshed)
    averaged = ratio(np.bincount(labels[listed], minlength=count) * spacing.prod(), wanted)
    # A host's outline must enclose its own voxels, and those that take their share from it.
    enclosed = np.bincount(np.where(listed, meshed, labels)[inside], minlength=count)
    mesh = with_volumes(mesh, enclosed * spacing.prod(), bounds, spacing)
    mesh = without_slivers(mesh, bounds, loose=True)

    corners, sizes = mesh.points[mesh.cells], signed_volumes(mesh.points, mesh.cells)
    grid = Grid(labels.shape, (0.0,) * 3, tuple(map(tuple, np.diag(spacing).tolist())))
    # The smooth surface strays beyond the body's voxels, and a layer on it must reach as far.
    nearest = filled(np.arange(labels.size, dtype=np.int32).reshape(labels.shape), inside)

    def mixture_of(voxels: Bools) -> Mixture:
        return Mixture(hosts, np.arange(count), grid, (labels * voxels).take(nearest), inside)

    def fractions_of(shares: Shares) -> sparse.csr_array:
        places = shares.cells, shares.regions
        return sparse.csr_array((shares.fractions, places), shape=(len(hosts), count))

    unmixed = fractions_of(Shares.of_whole_cells(hosts, 4))
    fractions = fractions_of(mixture_of(listed).shares(corners, hosts))
    for _ in range(_MOST_ROUNDS):
        # Only where the region has cells of its own can its outline be to blame.
        untrue = (abs(sizes @ fractions - wanted) > _VOLUME_TOLERANCE * wanted) & (enclosed > 0)
        added = ndimage.maximum_filter(untrue[labels] | untrue[meshed], 5) & inside & ~listed
        if not added.any():
            break
        listed |= added
        fractions += fractions_of(mixture_of(added).shares(corners, hosts)) - unmixed
    mesh = replace(mesh, cell_labels=_pure_labels(fractions), mixture=mixture_of(listed))
    return Averaged(mesh, sizes @ fractions, np.nan_to_num(averaged))


def report_averaging(averaged: Averaged, names: Sequence[str], thickness: float) -> None:
    """Tell the user which regions are averaged, and what follows from it."""
    mesh, _, shares = averaged
    whole = shares > 1 - _NOTABLE
    notable = [i for i in np.argsort(-shares, kind="stable") if shares[i] >= _NOTABLE]
    groups: list[tuple[str, Ints]] = [
        ("all", np.flatnonzero(whole)),
        *((f"{shares[i]:.0%}", np.array([i])) for i in notable if not whole[i]),
        (f"under {_NOTABLE:.0%}", np.flatnonzero((shares > 0) & (shares < _NOTABLE))),
    ]
    parts = [
        f"{share} of region {', '.join(names[i] for i in regions)}"
        for share, regions in groups
        if len(regions)
    ]
    warn_user(
        f"parts of the labels thinner than about {thickness:.2g} are averaged over the cells that "
        f"they pass through: {'; '.join(parts)}. Each counts with its share of a cell's volume. "
        f"Mixed cells ({np.mean(mesh.cell_labels == UNLABELLED):.0%} of all) belong to no one "
        "region. To resolve the light in a thin part, set accuracy. To mesh the part itself, "
        "choose a cell_size under twice its thickness, or set follow_thin_parts, which follows "
        "every outline however many cells that takes."
    )


def _hosts_of_voxels(mesh: MeshArrays, thick: Ints, spacing: Floats) -> Ints:
    """The host of the cell in which each voxel of the body lies, or else its thick label."""
    assert mesh.cell_labels is not None
    corners, whole = mesh.points[mesh.cells] / spacing, np.ones(thick.size, bool)
    gradients, hosts = barycentric_gradients(corners), thick.copy()
    for first in range(0, len(corners), _BATCH):
        part = slice(first, first + _BATCH)
        cells, voxels, _ = intersect(corners[part], gradients[part], np.array(thick.shape), whole)
        hosts.flat[voxels] = mesh.cell_labels[part][cells]
    return hosts * (thick > 0)


def _pure_labels(fractions: sparse.csr_array) -> Ints:
    """The region that fills each cell, if one does, from their shares (cells, regions)."""
    labels = np.full(fractions.shape[0], UNLABELLED)
    cells, regions = (fractions >= _PURE).nonzero()
    labels[cells] = regions
    return labels
