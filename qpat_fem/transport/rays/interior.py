"""Rays that start inside the tissue: from a point, a diffusing fibre or a fibre's tip."""

import itertools
from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError, point_text
from qpat_fem.base.parallel import total
from qpat_fem.geometry.domain import Domain
from qpat_fem.model.beams import BeamSource
from qpat_fem.model.sources import IsotropicSource, vector
from qpat_fem.transport import sampling
from qpat_fem.transport.rays.aperture import BURIED, emitted, varying
from qpat_fem.transport.rays.bundles import Bundles, Emission, Rays
from qpat_fem.transport.rays.launch import MOST_POINT_RAYS, rays_needed, rays_per_width

# Starts are moved by this share of the body's size along no special direction, off the nodes and
# faces on which users put them.
_NUDGE = 1e-7
# A beam is a fibre's tip if the tissue reaches this share of the body's size behind it.
_BEHIND = 1e-4
# Rays that find a source's opening and its share in the tissue; and the fewest that it gets.
_PILOT = 4096

_ON_OTHER_RANK, _OUTSIDE = -1, -2

#: The starts and directions of rays, from points that fill the unit cube.
type _Shape = Callable[[Floats], tuple[Floats, Floats]]


def locate(domain: Domain, points: Floats) -> tuple[Ints, Floats]:
    """For points that all ranks hold: the local cell of each, and the point just inside that cell.

    The cell is _ON_OTHER_RANK on the others, and _OUTSIDE on all for a point outside the mesh.
    """
    cells, dim = domain.cells, domain.dim
    distinct, back = np.unique(points, axis=0, return_inverse=True)
    size = np.linalg.norm(domain.high - domain.low)
    own = np.arange(len(cells), dtype=np.int32)
    tree = dolfinx.geometry.bb_tree(domain.mesh, dim, entities=own)
    homes, moved = np.full(len(distinct), _OUTSIDE), distinct.copy()
    # On the surface, only some of the moves lead inside.
    for signs in itertools.product((1, -1), repeat=dim):
        if not len(open_ := np.flatnonzero(homes == _OUTSIDE)):
            break
        trial = distinct[open_] + _NUDGE * size * np.sqrt([2, 3, 5])[:dim] * signs
        near = dolfinx.geometry.compute_collisions_points(
            tree, np.pad(trial, [(0, 0), (0, 3 - dim)])
        )
        rows, candidates = np.repeat(np.arange(len(trial)), np.diff(near.offsets)), near.array
        offsets = trial[rows] - cells.centres[candidates]
        heights = np.einsum("cix,cx->ci", cells.gradients[candidates], offsets)
        inside = (heights >= -1 / cells.nodes).all(axis=1)
        claims = np.full(len(trial), -1)
        np.maximum.at(claims, rows[inside], cells.ids[candidates[inside]])
        claims = total(domain.comm, claims, MPI.MAX)
        won = inside & (cells.ids[candidates] == claims[rows])
        homes[open_[claims >= 0]], moved[open_] = _ON_OTHER_RANK, trial
        homes[open_[rows[won]]] = candidates[won]
    return homes[back.ravel()], moved[back.ravel()]


def starts_inside(domain: Domain, beam: BeamSource, *, folded: bool) -> bool:
    """Whether a beam starts inside the tissue. A fibre is round, so no slit in space does."""
    axis, size = beam.frame(domain.dim)[0], np.linalg.norm(domain.high - domain.low)
    if domain.dim == 3 and (beam.aperture.width or beam.aperture.height):
        return False
    ends = np.asarray(beam.position, float) + np.outer([-1, 1], _BEHIND * size * axis)
    return bool((locate(domain, _folded(ends, ends, folded)[0])[0] != _OUTSIDE).all())


def from_inside(
    domain: Domain,
    source: IsotropicSource | BeamSource,
    indices: Floats,
    *,
    clear: bool,
    folded: bool,
) -> Emission:
    """The emission of one unit of energy. ``indices`` are the local cells' refractive ones.

    A ``folded`` domain takes the mirror images of the rays in the other half, and half the energy.
    """
    dim = domain.dim
    if isinstance(source, IsotropicSource):
        shape, variables = _isotropic(source, dim)
    else:
        shape, variables = (lambda x: emitted(source, dim, x)), len(varying(source, dim))

    def rays(bundles: Bundles) -> tuple[Rays, Ints]:
        rows, uniform, shares = bundles.samples(np.ones(len(bundles), bool))
        starts, directions = shape(uniform)
        homes, points = locate(domain, _folded(starts, directions, folded)[0])
        if shares @ (homes == _OUTSIDE) > BURIED:
            raise InputError(
                f"the source at {point_text(source.position)} lies outside the tissue, wholly or "
                f"in part. The body spans {point_text(domain.low)} to {point_text(domain.high)} "
                f"{domain.length_unit}."
            )
        own = homes >= 0
        directions = directions[own]
        if isinstance(source, BeamSource):
            directions = _refracted_at_tip(directions, source.frame(dim)[0], indices[homes[own]])
        directions = _folded(starts[own], directions, folded)[1]
        return Rays(homes[own], points[own], directions, shares[own] / (1 + folded)), rows[own]

    opening = np.pi
    if isinstance(source, BeamSource):
        cosines = shape(sampling.spread(_PILOT, variables)[:, :variables])[1] @ source.frame(dim)[0]
        opening = float(np.arccos(cosines.min().clip(-1, 1)))
    wanted, typical = rays_needed(domain, opening, clear)
    # A line or a disc has one more dimension to fill than a point, near itself.
    count = int(np.clip(wanted, _PILOT * 8 ** (variables >= dim), MOST_POINT_RAYS))
    bundle = Bundles.of(np.array([count]), np.array([typical * max(wanted / count, 1)]), variables)
    return Emission(bundle, rays, rays_per_width(domain, clear) ** (dim - 1))


def _isotropic(source: IsotropicSource, dim: int) -> tuple[_Shape, int]:
    """Its shape, and the number of that shape's variables."""
    first = vector("a source's position", source.position, dim)
    along = 0 * first if source.end is None else vector("a source's end", source.end, dim) - first

    def shape(uniform: Floats) -> tuple[Floats, Floats]:
        return first + uniform[:, -1:] * along, sampling.cap(uniform[:, : dim - 1], np.pi)[0]

    return shape, dim - 1 + bool(along.any())


def _refracted_at_tip(directions: Floats, axis: Floats, indices: Floats) -> Floats:
    """A fibre's angles are stated for the surroundings, and their sines are smaller in tissue."""
    across = (directions - np.outer(directions @ axis, axis)) / indices[:, None]
    refracted = across + np.outer(np.sqrt((1 - (across**2).sum(axis=1)).clip(min=0)), axis)
    return refracted / np.linalg.norm(refracted, axis=1, keepdims=True)


def _folded(starts: Floats, directions: Floats, folded: bool) -> tuple[Floats, Floats]:
    signs = np.ones(starts.shape)
    signs[folded & (starts[:, -1] < 0), -1] = -1
    return signs * starts, signs * directions
