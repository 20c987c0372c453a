"""Where the detectors' elements face, and their surfaces as small flat patches."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.model.detectors import Detectors

# Detectors lie on a line or in a plane if they stray from it by less than this share of its extent.
_FLAT = 0.02
# So many neighbours give the tangent plane of an array that covers a surface.
_NEIGHBOURS = 8
# The most patches along one side of an element. A disc has at least the second number of strips,
# which give its directivity to 1% up to the first zero.
_MOST_PATCHES, _STRIPS = 32, 7


class Patches(NamedTuple):
    """Flat rectangles, each of which hears the mean pressure on it. They stand by detector.

    Attributes:
        owners: each one's detector.
        weights: its share of that detector's signal.
        centres, widths, heights: (patches, 3). The last two are its edges.
        sags: (patches, 3), the mean offset towards the focus of an element whose height is left to
            the `elevation`. That holds for sound along its axis, and is corrected off the axis.
    """

    owners: Ints
    weights: Floats
    centres: Floats
    widths: Floats
    heights: Floats
    sags: Floats

    def of(self, own: slice) -> "Patches":
        """Those of some detectors, which are numbered from 0 again."""
        chosen = (self.owners >= own.start) & (self.owners < own.stop)
        kept = Patches(*(x[chosen] for x in self))
        return kept._replace(owners=kept.owners - own.start)


def sag(offsets: Floats, focus: float | None) -> Floats:
    """How far a curved element stands before its centre, at some distances from there."""
    return 0 * offsets if focus is None else focus - np.sqrt(focus**2 - offsets**2)


def in_plane(detectors: Detectors, target: Floats) -> Patches:
    """One patch for each detector, with its width alone. ``target`` is a point that they face."""
    points = detectors.positions * [1, 1, 0]
    along, facing = _frames(points, target * [1, 1, 0])
    offsets = _midpoints(_MOST_PATCHES) * (detectors.element_height if detectors.has_focus else 0)
    sags = facing * sag(offsets, detectors.element_focus).mean()
    count, widths = len(points), detectors.element_width * along
    return Patches(np.arange(count), np.ones(count), points, widths, 0 * points, sags)


def over_layers(detectors: Detectors, target: Floats, heights: Floats) -> Patches:
    """Elements without a height, which hear the same pixels in layers at these ``heights``."""
    shares: Any = np.ones(len(heights))
    if not detectors.positions[:, 2].any():  # Each layer sounds like its mirror image.
        heights, shares = np.unique(np.abs(heights).round(9), return_counts=True)
    along = _frames(detectors.positions, target)[0]
    centres = (detectors.positions[:, None] - np.outer(heights, [0, 0, 1])).reshape(-1, 3)
    owners = np.arange(len(detectors)).repeat(len(heights))
    widths = detectors.element_width * along[owners]
    weights = np.tile(shares, len(detectors)).astype(float)
    return Patches(owners, weights, centres, widths, 0 * centres, 0 * centres)


def in_space(detectors: Detectors, target: Floats, nearest: float, error: float) -> Patches:
    """Whole elements, cut so finely that no path from the ``nearest`` source is off by ``error``.

    Across a patch of the size a, the distance R to a source curves by a² / (8 R).
    """
    along, facing = _frames(detectors.positions, target)
    across = np.cross(facing, along)
    focus, diameter = detectors.element_focus, detectors.element_diameter
    largest = np.sqrt(8 * error * min(nearest, focus or np.inf))

    def count(size: float, least: int = 1) -> int:
        return int(np.clip(np.ceil(size / largest), least, _MOST_PATCHES))

    if diameter:
        strips, pieces = count(diameter, _STRIPS), count(diameter, 3 if focus else 1)
        edges = np.linspace(-1, 1, strips + 1)
        areas = np.diff(np.arcsin(edges) + edges * np.sqrt(1 - edges**2)) / np.pi
        height = diameter / strips
        chords = areas * np.pi * diameter**2 / 4 / height
        u, v = np.outer(chords, _midpoints(pieces)).ravel(), _midpoints(strips).repeat(pieces)
        v, widths, shares = v * diameter, chords.repeat(pieces) / pieces, areas.repeat(pieces)
    else:
        # A footprint holds two boxes, of which the voxel takes one. So an element with both a width
        # and a height is cut into narrow strips.
        both = detectors.element_width > 0 and detectors.element_height > 0
        strips = count(detectors.element_height, 3 if both else 1)
        height = detectors.element_height / strips
        u, v = np.zeros(strips), _midpoints(strips) * detectors.element_height
        widths, shares = np.full(strips, detectors.element_width), np.ones(strips)
    bulges: Floats = np.zeros(len(u))
    tilt_u, tilt_v = np.zeros((2, len(u)))
    if focus is not None:
        radii = np.hypot(u, v).clip(max=0.99 * focus)
        spans = height**2 + (widths**2 if diameter else 0)
        bulges = sag(radii, focus) + spans / (24 * focus)
        tilt_u, tilt_v = np.array([u, v]) / np.sqrt(focus**2 - radii**2)

    def vectors(*parts: Floats | float) -> Floats:
        """From the parts along, across and facing, for each patch of one element."""
        own = np.array(np.broadcast_arrays(*parts, u)[:3])
        return np.einsum("kp,kdx->dpx", own, [along, across, facing]).reshape(-1, 3)

    owners = np.arange(len(detectors)).repeat(len(u))
    return Patches(
        owners,
        np.tile(shares / shares.sum(), len(detectors)),
        detectors.positions[owners] + vectors(u, v, bulges),
        vectors(widths, 0.0, widths * tilt_u),
        vectors(0.0, height, height * tilt_v),
        np.zeros((len(owners), 3)),
    )


def _midpoints(count: int) -> Floats:
    """Of equal parts of the interval from −1/2 to 1/2."""
    return (np.arange(count) + 0.5) / count - 0.5


def _frames(positions: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Unit vectors along each element's width, and from its face.

    The width lies along the array, towards the nearest neighbour. The face is normal to the array,
    on the side of the ``target``. An array on a curve faces within its plane, and a straight one
    along the coordinate axis that leads most nearly to the target.
    """
    towards = target - positions
    if len(positions) < 2:
        facing = _unit(towards)
        return _unit(np.cross(facing, [0, 0, 1])), facing
    near = KDTree(positions).query(positions, min(_NEIGHBOURS + 1, len(positions)))[1]
    around = positions[near] - positions[:, None]
    along = _tangents(around[:, 1], around[:, min(2, len(positions) - 1)])

    _, spreads, axes = np.linalg.svd(np.cov(positions.T))
    dim = np.count_nonzero(spreads > _FLAT**2 * spreads[0])
    centred = around - around.mean(axis=1, keepdims=True)
    _, local, local_axes = np.linalg.svd(centred.transpose(0, 2, 1) @ centred)
    covers = len(positions) > _NEIGHBOURS and np.median(local[:, 1] / (local[:, 0] + 1e-300)) > 0.25
    if covers and dim == 2:
        # The neighbours in a sparse ring also spread in two directions, but they cover no surface.
        in_its_plane = abs(towards.mean(axis=0) @ axes[2]) < _FLAT * np.sqrt(spreads[0])
        covers = not (in_its_plane or is_circle(positions @ axes[:2].T))
    if covers:
        normals = _surface_normals(around, local_axes)
        along = _unit(around[:, 1] - normals * np.vecdot(around[:, 1], normals)[:, None])
    elif dim == 1:
        beside = towards.mean(axis=0) - axes[0] * (axes[0] @ towards.mean(axis=0))
        normals = np.broadcast_to(np.eye(3)[np.abs(beside).argmax()], positions.shape)
    else:
        normals = np.cross(along, axes[2]) if dim == 2 else towards
    normals = normals - along * np.vecdot(along, normals)[:, None]
    behind = np.vecdot(normals, towards) < 0
    return along, _unit(np.where(behind[:, None], -normals, normals))


def is_circle(points: Floats) -> bool:
    """Whether some points (count, 2) lie on one circle, and not all over a plane."""
    points = points - points.mean(axis=0)
    squares = (points**2).sum(axis=1)
    radii = np.linalg.norm(points - np.linalg.lstsq(2 * points, squares)[0], axis=1)
    return bool(radii.std() < 0.1 * radii.mean())


def _tangents(nearest: Floats, other: Floats) -> Floats:
    """At the origin, of the circle through two neighbours a and b: along a / |a|² − b / |b|²."""
    a, b = (x / np.vecdot(x, x).clip(min=1e-300)[:, None] for x in (nearest, other))
    return _unit(a - b * (a != b).any(axis=1, keepdims=True))


def _surface_normals(around: Floats, axes: Floats) -> Floats:
    """At the origin, of the quadric through some neighbours (detectors, neighbours, 3).

    ``axes`` are the rows of each one's frame, of which the last is roughly normal.
    """
    sizes = np.linalg.norm(around, axis=2).max(axis=1).clip(min=1e-300)
    u, v, heights = np.einsum("dkx,dnx->kdn", axes, around / sizes[:, None, None])
    terms = np.stack([u, v, u * u, u * v, v * v], axis=2)
    slopes = np.einsum("dkn,dn->dk", np.linalg.pinv(terms, rcond=0.01)[:, :2], heights)
    return _unit(axes[:, 2] - np.einsum("dk,dkx->dx", slopes, axes[:, :2]))


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=1e-300)
