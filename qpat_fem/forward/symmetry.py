"""Whether the body of a slice, its medium and its light are their own mirror image in z = 0."""

from collections.abc import Sequence

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import anywhere
from qpat_fem.geometry.domain import Boundary, Domain, patches_of
from qpat_fem.model.beams import BeamSource
from qpat_fem.model.sources import (
    CollimatedSource,
    ConeSource,
    DiffuseSource,
    IsotropicSource,
    Source,
    Spot,
    unit,
    vector,
)
from qpat_fem.model.tissue import Tissue

# Relative differences that are put down to rounding in a user's files.
_ROUNDING = 1e-6


def symmetric_medium(body: Domain, tissue: Tissue) -> bool:
    """Whether every field is the same in each cell as in its mirror image."""
    fields = [tissue.phase.anisotropy, tissue.refractive_index]
    fields += [term.values for term in tissue.terms.values()]
    return _same_in_both_halves(body, np.column_stack(fields))


def symmetric_light(body: Domain, images: Sequence[Sequence[Source]], mirrors: Boundary) -> bool:
    """Whether each image's light is. Sources whose symmetry cannot be told count as without."""
    for sources in images:
        beams = [_signature(body, x) for x in sources if isinstance(x, BeamSource)]
        unmatched = [reflected for _, reflected in beams]
        for signature, _ in beams:
            twins = [i for i, other in enumerate(unmatched) if _alike(signature, other)]
            if not twins:
                return False
            del unmatched[twins[0]]
        if not all(_symmetric_alone(body, x) for x in sources if not isinstance(x, BeamSource)):
            return False
    return _symmetric_boundary(body, mirrors)


def _signature(body: Domain, beam: BeamSource) -> tuple[Floats, Floats]:
    """Numbers that tell a beam from any other, and those of its mirror image."""
    size, opening = np.linalg.norm(body.high - body.low), beam.aperture
    axis, *sides = beam.frame(3)
    edges = np.array(sides) * [[opening.width], [opening.height]] / size
    scalars = [opening.diameter / size, beam.divergence or 0, beam.numerical_aperture or 0]
    energies = np.log(np.atleast_1d(1.0 if beam.energy is None else beam.energy))

    def seen_through(signs: Floats) -> Floats:
        shape = (signs * edges).T @ (signs * edges)  # The same for edges that are reversed.
        place = signs * np.asarray(beam.position) / size
        return np.concatenate([place, signs * axis, shape.ravel(), scalars, energies])

    return seen_through(np.ones(3)), seen_through(np.array([1.0, 1, -1]))


def _alike(first: Floats, second: Floats) -> bool:
    return first.shape == second.shape and bool(np.abs(first - second).max() < _ROUNDING)


def _symmetric_alone(body: Domain, source: Source) -> bool:
    if isinstance(source, IsotropicSource):
        ends = source.position, source.position if source.end is None else source.end
        first, last = (vector("a source's position", x, 3) for x in ends)
        return bool(first[2] == last[2] == 0 or np.array_equal(first * [1, 1, -1], last))
    if not isinstance(source, DiffuseSource | CollimatedSource | ConeSource):
        return False
    direction, profile = getattr(source, "direction", None), source.profile
    return (
        (direction is None or unit(direction, 3)[2] == 0)
        and getattr(source, "emitter", None) is None
        and (
            profile is None
            or (isinstance(profile, Spot) and vector("a spot's centre", profile.centre, 3)[2] == 0)
        )
        and _symmetric_boundary(body, source.boundary)
    )


def _symmetric_boundary(body: Domain, boundary: Boundary) -> bool:
    """A function is asked by itself as well, since it must find faces on the upper half."""
    surface = body.cells.surface
    for patches in (boundary, *(x for x in patches_of(boundary) if callable(x))):
        chosen = surface.areas * body.boundary_faces(patches)
        if not _same_in_both_halves(body, np.bincount(surface.cells, chosen, len(body.cells))):
            return False
    return True


def _same_in_both_halves(body: Domain, per_cell: Floats) -> bool:
    upper, lower = np.split(body.cells.rows.whole(per_cell), 2)
    return not anywhere(body.comm, np.abs(upper - lower) > _ROUNDING * np.abs(upper))
