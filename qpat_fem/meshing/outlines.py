"""A graded mesh of the smooth outlines of a label image."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import warn_user
from qpat_fem.base.progress_bar import Advance
from qpat_fem.geometry.domain import UNLABELLED
from qpat_fem.geometry.image import Image
from qpat_fem.geometry.mesh_arrays import MeshArrays
from qpat_fem.meshing.averaging import report_averaging, with_mixture
from qpat_fem.meshing.cutting import conforming_mesh
from qpat_fem.meshing.framing import framed
from qpat_fem.meshing.level_sets import body_level_set
from qpat_fem.meshing.mending import mended_labels
from qpat_fem.meshing.plans import Plan, chosen_plan
from qpat_fem.meshing.remeshing import mesher_failure, remeshed
from qpat_fem.meshing.simplices import qualities, signed_volumes
from qpat_fem.meshing.sizes import check_cell_size
from qpat_fem.meshing.slivers import without_slivers
from qpat_fem.meshing.thin_parts import THIN
from qpat_fem.meshing.volumes import with_volumes

# Most bodies need one pass of the mesher. A flaw that survives three will survive more.
_MOST_PASSES = 3
# Qualities, 1 for a regular cell, under which a cell is a sliver, and is of no use at all.
_SLIVER, _DEGENERATE = 0.03, 1e-4
# A region whose volume is further than this from its pixels' is reported.
_VOLUME_TOLERANCE = 0.02
# How far the mesher may move an outline where thin parts are averaged, in cell sizes. The sizes
# keep it closer. Half of this costs a third more cells, and averages hardly fewer voxels.
_LEEWAY = 0.2


def mesh_labels(
    image: Image,
    cell_size: float,
    region_names: Mapping[str, int] | None = None,
    advance: Advance = lambda *_: None,
    *,
    follow_thin_parts: bool = False,
) -> MeshArrays:
    """Triangles or tetrahedra that follow the smooth outlines of a body and its regions.

    Each region has the area or volume of its pixels. Specks, pinholes and whiskers are mended,
    with an `AccuracyWarning`. Thin parts of a volume that would take too many cells become the
    mesh's `Mixture`, with another. The same input gives the same mesh.

    Args:
        image: whole numbers, 0 or NaN outside the body. They become the cells' labels.
        cell_size: the edge length at the surface, in the image's unit. Edges grow inwards to 1.7
            times that, and are shorter where a small region or a sharp bend needs it.
        region_names: what the warnings call the regions.
        advance: hears of each step.
        follow_thin_parts: follow every outline, however many cells that takes.

    Raises:
        InputError: if the labels are not those of one body, or cannot be meshed.
    """
    advance("checking the labels", 0.0)
    labels, values = mended_labels(image)
    steps = np.array(image.grid.steps)
    check_cell_size(cell_size, np.count_nonzero(labels) * abs(np.linalg.det(steps)), labels.ndim)
    # The work is done along the image's axes, in a unit in which a pixel has the volume 1.
    lengths = np.linalg.norm(steps, axis=0)
    unit = float(np.exp(np.log(lengths).mean()))
    spacing, size = np.round(lengths / unit, 9), round(cell_size / unit, 9)
    labels, start, body = framed(labels)
    volumes = _pixel_volumes(labels, spacing, len(values))
    bounds = np.array([-start, image.values.shape - start]).clip(0, labels.shape) * spacing

    advance("smoothing the surface", 0.05)
    surface = body_level_set(body, spacing)
    advance("smoothing the regions' outlines", 0.2)
    plan = chosen_plan(labels, surface, size, follow_thin_parts=follow_thin_parts)
    advance("cutting along the outlines", 0.4)
    mesh = conforming_mesh(surface, plan.regions, plan.last, plan.search)
    followed = _pixel_volumes(plan.labels, spacing, len(values))
    mesh = _improved(mesh, plan, followed, bounds, _LEEWAY * size * plan.averaged, advance)
    meshed = _volumes(mesh, len(values))
    if plan.averaged:
        advance("averaging the thin parts", 0.9)
        averaged = with_mixture(mesh, labels, plan.labels, volumes, bounds, spacing)
        named = {number: name for name, number in (region_names or {}).items()}
        report_averaging(averaged, [named.get(x, str(x)) for x in values], THIN * cell_size)
        mesh, meshed = averaged.mesh, averaged.volumes
    _report_flaws(mesh, meshed, volumes, values)
    advance(f"{len(mesh.cells):,} cells", 1.0)
    return _in_the_image(mesh, image, start, spacing, values)


def _improved(
    mesh: MeshArrays, plan: Plan, volumes: Floats, bounds: Floats, leeway: float, advance: Advance
) -> MeshArrays:
    """Remesh and restore the volumes in turn, with shorter edges wherever slivers remain."""
    sizes = plan.sizes
    for done in range(_MOST_PASSES):
        text = "shaping the cells" + f", pass {done + 1}" * bool(done)
        waiting = partial(advance, text, 0.9 - 0.45 / (1 + done))
        waiting()
        mesh = with_volumes(remeshed(mesh, sizes, waiting, leeway), volumes, bounds, sizes.spacing)
        mesh = without_slivers(mesh, bounds, loose=plan.averaged)
        slivers = mesh.cells[qualities(mesh.points, mesh.cells) < _SLIVER]
        if len(slivers):
            sizes = sizes.finer_at(mesh.points[slivers.ravel()])
        elif plan.averaged:
            break  # The mixture makes up for any volume that is still amiss.
        elif np.allclose(_volumes(mesh, len(volumes)), volumes, rtol=_VOLUME_TOLERANCE / 4):
            break
    return mesh


def _in_the_image(
    mesh: MeshArrays, image: Image, start: Ints, spacing: Floats, values: Ints
) -> MeshArrays:
    """The mesh in the image's coordinates, and with its numbers for the regions."""
    assert mesh.cell_labels is not None
    points = image.origin + (mesh.points / spacing + start) @ np.array(image.grid.steps).T
    labels = np.where(mesh.cell_labels == UNLABELLED, UNLABELLED, values[mesh.cell_labels])
    if (mixture := mesh.mixture) is not None:
        grid = image.grid.window(start, start + mixture.grid.shape)
        mixture = replace(mixture, hosts=values[mixture.hosts], numbers=values, grid=grid)
    return MeshArrays(points, mesh.cells, labels, mixture=mixture)


def _pixel_volumes(labels: Ints, spacing: Floats, regions: int) -> Floats:
    return np.bincount(labels[labels > 0], minlength=regions) * spacing.prod()


def _volumes(mesh: MeshArrays, regions: int) -> Floats:
    assert mesh.cell_labels is not None
    return np.bincount(mesh.cell_labels, signed_volumes(mesh.points, mesh.cells), regions)


def _report_flaws(mesh: MeshArrays, meshed: Floats, volumes: Floats, values: Ints) -> None:
    quality = qualities(mesh.points, mesh.cells)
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
