"""Choose the outlines that a mesh follows: all of them, or those of the thick parts alone."""

from dataclasses import dataclass

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.meshing.level_sets import LevelSet, region_level_sets
from qpat_fem.meshing.sizes import SizeField, size_fields, with_coarse_outlines
from qpat_fem.meshing.thin_parts import displaced, share_of_outlines, without_thin_parts

# Up to so many cells every outline is followed. That takes under a minute, and spares the light
# the error of averaging.
_AFFORDABLE = 100_000
# Nor is anything averaged unless following would take this many times the cells.
_WORTHWHILE = 2.0
# What a cell of the first cut costs Mmg, relative to a final one. A flat layer of one voxel takes
# over ten times as many cells to find as to follow.
_CUT_CELL = 0.25
# The width over which the outlines of thick parts are blurred, in cell sizes. It is under the
# radius of the thinnest of them, which therefore survives.
_BLUR = 0.2
# Labels have thin parts if these have this share of the outlines. The wedges in which thick
# regions meet have about 1%, and a mouse with its skeleton has 5% and more.
_LEAST_THIN = 0.02
# To count the cells of all outlines takes long, so one of this many slabs, with at least so many
# voxels across, is counted first. Its guess decides only if it is this many times too high.
_SLABS, _THINNEST_SLAB, _BEYOND_DOUBT = 10, 8, 3.0


@dataclass(frozen=True, eq=False)
class Plan:
    """What is to be meshed within the body's surface.

    Attributes:
        labels: the regions whose outlines are followed.
        regions, last: as `region_level_sets` gives them.
        sizes, search: as `size_fields` gives them.
        averaged: whether the labels have lost their thin parts.
    """

    labels: Ints
    regions: dict[int, LevelSet]
    last: int
    sizes: SizeField
    search: SizeField
    averaged: bool

    def cells(self) -> float:
        """About how many cells the mesh will have, or as many as would take as long to make."""
        body = self.labels > 0
        return max(self.sizes.cells(body), _CUT_CELL * self.search.cells(body))


def chosen_plan(
    labels: Ints, surface: LevelSet, cell_size: float, *, follow_thin_parts: bool
) -> Plan:
    """Follow every outline, unless the labels are 3D and their thin parts make that costly."""
    spacing = surface.spacing
    one_region = np.count_nonzero(np.bincount(labels.ravel())[1:]) == 1
    if follow_thin_parts or labels.ndim == 2 or one_region:
        return _following(labels, [surface], spacing, cell_size)
    thick = without_thin_parts(labels, spacing, cell_size)
    thin = displaced(labels, thick)
    if share_of_outlines(labels, thin) < _LEAST_THIN:
        return _following(labels, [surface], spacing, cell_size)
    coarse = _averaging(thick, surface, cell_size)
    most = max(_AFFORDABLE, _WORTHWHILE * coarse.cells())
    if _cells_from_a_slab(labels, thin, spacing, cell_size) > _BEYOND_DOUBT * most:
        return coarse
    full = _following(labels, [surface], spacing, cell_size)
    return coarse if full.cells() > most else full


def _following(labels: Ints, surfaces: list[LevelSet], spacing: Floats, cell_size: float) -> Plan:
    regions, last = region_level_sets(labels, spacing)
    fields = size_fields(labels, [*surfaces, *regions.values()], spacing, cell_size)
    return Plan(labels, regions, last, *fields, averaged=False)


def _averaging(thick: Ints, surface: LevelSet, cell_size: float) -> Plan:
    regions, last = region_level_sets(thick, surface.spacing, _BLUR * cell_size)
    of_body = size_fields(thick > 0, [surface], surface.spacing, cell_size)
    fields = with_coarse_outlines(of_body, regions.values(), cell_size)
    return Plan(thick, regions, last, *fields, averaged=True)


def _cells_from_a_slab(labels: Ints, thin: Bools, spacing: Floats, cell_size: float) -> float:
    """The cells that following every outline takes, guessed from the slab with most thin voxels."""
    axis = int(np.argmax(labels.shape))
    per_layer = np.moveaxis(thin, axis, 0).sum(axis=(1, 2))
    width = min(max(len(per_layer) // _SLABS, _THINNEST_SLAB), len(per_layer))
    per_slab = np.convolve(per_layer, np.ones(width, int), "valid")
    slab = labels.take(per_slab.argmax() + np.arange(width), axis)
    return _following(slab, [], spacing, cell_size).cells() * per_layer.sum() / per_slab.max()
