"""The edge length wanted at each place: graded inwards, and finer at bends and thin parts."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.meshing.level_sets import MARGIN, LevelSet

# Fluence is smoother at depth than under the surface, so edges grow by this much per unit of
# depth, up to this multiple of the cell size.
_GROWTH, _LARGEST = 0.05, 1.7
# Growth away from a small feature. Neighbours differ by about half, which keeps their shapes fair.
_FEATURE_GROWTH = 0.5
# How far the middle of an edge may be from the outline, in pixels: less than the labels' own error.
_SAGITTA = 0.3
# Edges at a corner or junction, in pixels. Shorter ones would only trace its rounding.
_CORNER = 3.5
# Edges per radius of a small round region: it becomes a hexagon or better.
_EDGES_PER_RADIUS = 1.1
# The longest edge along a thin layer, in thicknesses. The smallest angles are then near 18°.
_ASPECT = 3.0
# Edges of the mesh that is cut, relative to the final ones. Mmg comes nearer to the wanted length
# when it coarsens, which is cheap in 2D only.
_SEARCH = {2: 0.4, 3: 0.9}
# The same, relative to a shape's thickness: an outline is found only between the ends of an edge.
_SEARCH_THIN = 0.9
# Where thin parts are averaged: the sagitta and the shortest edge on inner outlines, in cell sizes.
# An edge that long still goes round the thinnest part that is followed.
_COARSE_SAGITTA, _COARSE_EDGE = 0.08, 0.6
# Mmg splits an edge that is √2 times too long, so this makes it rework the cells around a sliver.
_FINER = 0.6
# Mmg's tetrahedra in a cube of the wanted edge length. Regular ones would be 8.5, but its edges
# come out shorter; 9 to 18 were found.
_CELLS_PER_CUBE = 14.0
# Beyond this many cells the mesher needs several gigabytes, and the solver a hundred.
_MOST_CELLS = 5e6


@dataclass(frozen=True, eq=False)
class SizeField:
    """Edge lengths, one per pixel, and the pixels' spacing (dim,)."""

    lengths: Floats
    spacing: Floats

    def __call__(self, points: Floats) -> Floats:
        """The edge lengths at points (points, dim)."""
        indices = (points / self.spacing - 0.5).T
        return ndimage.map_coordinates(self.lengths, indices, order=1, mode="nearest")

    def cells(self, inside: Bools) -> float:
        """About how many tetrahedra of these sizes fill the voxels that are ``inside``."""
        return float(_CELLS_PER_CUBE * self.spacing.prod() * np.sum(self.lengths[inside] ** -3.0))

    def finer_at(self, points: Floats) -> "SizeField":
        """The field with shorter edges around points (points, dim)."""
        lengths = self.lengths.copy()
        corners = np.array(list(np.ndindex((2,) * lengths.ndim))) - 0.5
        pixels = (points[:, None] / self.spacing + corners).astype(int)
        lengths[tuple(pixels.clip(0, np.array(lengths.shape) - 1).T)] *= _FINER
        return _limited(lengths, self.spacing, _FEATURE_GROWTH)


def check_cell_size(cell_size: float, volume: float, dim: int) -> None:
    """Refuse a cell size that is no length, or is far too small for a body of this volume."""
    if not isinstance(cell_size, numbers.Real) or not 0 < cell_size < np.inf:
        raise InputError(f"cell_size must be a positive length, not {cell_size!r}.")
    regular = 3**0.5 / 4 if dim == 2 else 2**0.5 / 12
    smallest = (volume / regular / _MOST_CELLS) ** (1 / dim) / _LARGEST
    if cell_size < smallest:
        raise InputError(
            f"cell_size = {cell_size:g} would make more than {_MOST_CELLS:,.0f} cells. Check its "
            f"unit, and choose more than {smallest:.2g}."
        )


def graded_size(depth: Floats | float, cell_size: float) -> Floats:
    """The edge length at a depth under the surface."""
    return np.minimum(cell_size + _GROWTH * np.asarray(depth), _LARGEST * cell_size)


def size_fields(
    labels: Ints | Bools, level_sets: Iterable[LevelSet], spacing: Floats, cell_size: float
) -> tuple[SizeField, SizeField]:
    """The edge lengths of the final mesh, and those at which a cut finds every outline."""
    inner = (slice(1, -1),) * labels.ndim
    depth = ndimage.distance_transform_edt(np.pad(labels > 0, 1), spacing)[inner]
    final = graded_size((depth - spacing.min()).clip(min=0), cell_size)
    search = np.full(labels.shape, float(labels.shape @ spacing))
    reach = max(MARGIN, min(_LARGEST * cell_size, search.max()) / _ASPECT)
    for level_set in level_sets:
        pixels, points, normals = _samples(level_set, labels.shape)
        if len(points) < 2:
            continue
        radius = _radii(points, normals)
        layer = _thickness(labels, pixels, points, normals, spacing, reach)
        start = level_set.start
        shape = _thickness(
            level_set.mask, pixels - start, points - start * spacing, normals, spacing, reach
        )
        pixel = np.linalg.norm(normals * spacing, axis=1)
        # A shape one pixel thin narrows further where its pixels meet at corners.
        across = 0.75 * pixel[:, None] * normals
        shape[(level_set(points + across) < 0) | (level_set(points - across) > 0)] /= 2
        # Only a bend about as tight as the region is thin is a small region; others are corners.
        small = np.maximum(radius, layer / 2) / _EDGES_PER_RADIUS
        chord = np.maximum(np.sqrt(8 * _SAGITTA * pixel * radius), _CORNER * pixel)
        wanted = np.minimum.reduce([chord, small, _ASPECT * layer])
        for side in pixels:
            where = tuple(side.T)
            np.minimum.at(final, where, wanted)
            np.minimum.at(search, where, _SEARCH[labels.ndim] * final[where])
            np.minimum.at(search, where, _SEARCH_THIN * shape)
    # Away from the outlines an edge need only be short enough to sense how near they are.
    return _limited(final, spacing, _FEATURE_GROWTH), _limited(search, spacing, 0.7)


def with_coarse_outlines(
    fields: tuple[SizeField, SizeField], level_sets: Iterable[LevelSet], cell_size: float
) -> tuple[SizeField, SizeField]:
    """The `size_fields` of a body, with inner outlines that need only be followed roughly."""
    final, search = (field.lengths.copy() for field in fields)
    spacing = fields[0].spacing
    for level_set in level_sets:
        pixels, points, normals = _samples(level_set, final.shape)
        if len(points) < 2:
            continue
        chord = np.sqrt(8 * _COARSE_SAGITTA * cell_size * _radii(points, normals))
        wanted = chord.clip(min=_COARSE_EDGE * cell_size)
        for side in pixels:
            where = tuple(side.T)
            np.minimum.at(final, where, wanted)
            search[where] = np.minimum(search[where], _SEARCH[3] * final[where])
    return _limited(final, spacing, _FEATURE_GROWTH), _limited(search, spacing, 0.7)


def _samples(level_set: LevelSet, shape: tuple[int, ...]) -> tuple[Ints, Floats, Floats]:
    """For each face between a pixel inside and one outside, a nearby point of the outline.

    Returns the two pixels (2, faces, dim), inner first, the points, and the inward normals.
    """
    mask, spacing = level_set.mask, level_set.spacing
    steps = np.eye(mask.ndim, dtype=int)
    found = []
    for axis, step in enumerate(steps):
        low = np.argwhere(np.diff(mask, axis=axis))
        pair = np.stack([low, low + step])
        pair = np.where(mask[tuple(low.T)][:, None], pair, pair[::-1])
        found.append(pair[:, level_set.open[tuple(pair.T)].all(axis=1)])
    pixels = np.concatenate(found, axis=1) + level_set.start
    pixels = pixels[:, ((pixels >= 0) & (pixels < shape)).all(axis=(0, 2))]
    points = (pixels.mean(axis=0) + 0.5) * spacing
    values = level_set(points)
    gradients = np.column_stack([level_set(points + 0.01 * step) - values for step in steps]) / 0.01
    slopes = np.linalg.norm(gradients, axis=1).clip(min=1e-9)
    normals = gradients / slopes[:, None]
    return pixels, points - (values / slopes).clip(-1, 1)[:, None] * normals, normals


def _radii(points: Floats, normals: Floats) -> Floats:
    """The least radius of curvature, from how the normal turns towards the nearest samples."""
    count = min(len(points), 3 ** points.shape[1] // 2 + 1)
    distances, nearest = KDTree(points).query(points, count)
    turns = np.linalg.norm(normals[nearest] - normals[:, None], axis=2)
    # A sample that faces the opposite way is on the far side of a thin layer.
    turns[turns > 3**0.5] = 0
    # Samples closer than half a pixel tell nothing, nor does a radius below that.
    return (distances.clip(min=0.5) / turns.clip(min=1e-9)).min(axis=1).clip(min=0.5)


def _thickness(
    labels: Ints | Bools,
    pixels: Ints,
    points: Floats,
    normals: Floats,
    spacing: Floats,
    reach: float,
) -> Floats:
    """How far the thinner of the two regions at each sample extends along the normal."""
    pixel = 1 / np.linalg.norm(normals / spacing, axis=1).clip(min=1 / spacing.max())
    thickness = np.full(len(points), np.inf)
    for side, direction in zip(pixels, (normals, -normals), strict=True):
        own = labels[tuple(side.T)]
        for steps in np.arange(1, reach / spacing.min(), 0.5):
            indices = (points + ((steps + 0.25) * pixel)[:, None] * direction) / spacing - 0.5
            met = ndimage.map_coordinates(labels, indices.T, order=0, mode="nearest")
            thickness = np.where(met != own, np.minimum(thickness, steps * pixel), thickness)
    return thickness


def _limited(lengths: Floats, spacing: Floats, growth: float) -> SizeField:
    """The largest field under ``lengths`` whose slope along each axis is at most ``growth``."""
    for axis, step in enumerate(spacing):
        view = np.moveaxis(lengths, axis, -1)
        ramp = growth * step * np.arange(view.shape[-1])
        for run in (view, view[..., ::-1]):
            run[...] = np.minimum.accumulate(run - ramp, axis=-1) + ramp
    return SizeField(lengths, spacing)
