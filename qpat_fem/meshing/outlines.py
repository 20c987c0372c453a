"""A graded mesh of the smooth outlines of a label image."""

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import warn_user
from qpat_fem.meshing.cutting import conforming_mesh
from qpat_fem.meshing.framing import framed
from qpat_fem.meshing.level_sets import body_level_set, region_level_sets
from qpat_fem.meshing.mending import mended_labels
from qpat_fem.meshing.remeshing import mesher_failure, remeshed
from qpat_fem.meshing.simplices import qualities, signed_volumes
from qpat_fem.meshing.sizes import SizeField, check_cell_size, size_fields
from qpat_fem.meshing.slivers import without_slivers
from qpat_fem.meshing.volumes import with_volumes
from qpat_fem.model.image import Image
from qpat_fem.model.mesh_arrays import MeshArrays

# Most bodies need one pass of the mesher. A flaw that survives three will survive more.
_MOST_PASSES = 3
# Qualities, 1 for a regular cell, under which a cell is a sliver, and is of no use at all.
_SLIVER, _DEGENERATE = 0.03, 1e-4
# A region whose volume is further than this from its pixels' is reported.
_VOLUME_TOLERANCE = 0.02


def mesh_labels(image: Image, cell_size: float) -> MeshArrays:
    """Triangles or tetrahedra that follow the smooth outlines of a body and its regions.

    Each region has the area or volume of its pixels. Specks, pinholes and whiskers are mended,
    with an `AccuracyWarning`. The same input gives the same mesh.

    Args:
        image: whole numbers, 0 or NaN outside the body. They become the cells' labels.
        cell_size: the edge length at the surface, in the image's unit. Edges grow inwards to 1.7
            times that, and are shorter where a small region or a sharp bend needs it.

    Raises:
        InputError: if the labels are not those of one body, or cannot be meshed.
    """
    labels, values = mended_labels(image)
    steps = np.array(image.grid.steps)
    check_cell_size(cell_size, np.count_nonzero(labels) * abs(np.linalg.det(steps)), labels.ndim)
    # The work is done along the image's axes, in a unit in which a pixel has the volume 1.
    lengths = np.linalg.norm(steps, axis=0)
    unit = float(np.exp(np.log(lengths).mean()))
    spacing, size = np.round(lengths / unit, 9), round(cell_size / unit, 9)
    labels, start, body = framed(labels)
    volumes = np.bincount(labels[labels > 0], minlength=len(values)) * spacing.prod()
    limits = np.array([-start, image.values.shape - start]).clip(0, labels.shape)

    surface = body_level_set(body, spacing)
    regions, last = region_level_sets(labels, spacing)
    sizes, search = size_fields(labels, [surface, *regions.values()], spacing, size)
    mesh = conforming_mesh(surface, regions, last, search)
    mesh = _improved(mesh, sizes, volumes, limits * spacing)
    _report_flaws(mesh, volumes, values)
    points = image.origin + (mesh.points / spacing + start) @ steps.T
    return MeshArrays(points, mesh.cells, values[mesh.cell_labels])


def _improved(mesh: MeshArrays, sizes: SizeField, volumes: Floats, bounds: Floats) -> MeshArrays:
    """Remesh and restore the volumes in turn, with shorter edges wherever slivers remain."""
    for _ in range(_MOST_PASSES):
        mesh = with_volumes(remeshed(mesh, sizes), volumes, bounds, sizes.spacing)
        mesh = without_slivers(mesh, bounds)
        slivers = mesh.cells[qualities(mesh.points, mesh.cells) < _SLIVER]
        if len(slivers):
            sizes = sizes.finer_at(mesh.points[slivers.ravel()])
        elif np.allclose(_volumes(mesh, len(volumes)), volumes, rtol=_VOLUME_TOLERANCE / 4):
            break
    return mesh


def _volumes(mesh: MeshArrays, regions: int) -> Floats:
    assert mesh.cell_labels is not None
    return np.bincount(mesh.cell_labels, signed_volumes(mesh.points, mesh.cells), regions)


def _report_flaws(mesh: MeshArrays, volumes: Floats, values: Ints) -> None:
    quality, meshed = qualities(mesh.points, mesh.cells), _volumes(mesh, len(volumes))
    if not quality.min() > _DEGENERATE:
        raise mesher_failure("some cells have no volume")
    flaws = [
        f"region {values[i]} has {meshed[i] / volumes[i]:.0%} of the size of its pixels"
        for i in np.flatnonzero(abs(meshed - volumes) > _VOLUME_TOLERANCE * volumes)
    ]
    if slivers := np.count_nonzero(quality < _SLIVER):
        flaws.append(f"{slivers} cell(s) are nearly flat")
    if flaws:
        warn_user(
            f"parts of the labels are too thin to mesh well: {'; '.join(flaws)}. Try another "
            "cell_size, or segment on finer pixels."
        )
