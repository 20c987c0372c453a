"""A beam's rays, from its aperture through the surroundings into the tissue."""

from dataclasses import dataclass

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.errors import InputError, point_text
from qpat_fem.model.beams import BeamSource
from qpat_fem.transport import fresnel, sampling
from qpat_fem.transport.rays.casting import WholeSurface

# Rays that find out how many faces the beam lights, and the fewest that any beam gets.
_PILOT = 4096
# Rays to each lit face in scattering tissue. Four times as many change the fluence by about 0.4%.
_PER_FACE = 100
# Where little scattering evens out the rays' pattern, they are this much denser.
_DENSER_IF_CLEAR = 16
# Bounds the memory, at about 1 kB a ray.
_MOST_RAYS = 300_000
# The share of a beam that may start inside the tissue, as where a flat aperture touches a mesh.
_BURIED = 0.01


@dataclass(frozen=True, eq=False)
class Arrival:
    """All ranks' rays of one unit of emitted energy, just inside the tissue.

    Attributes:
        faces: of the WholeSurface, where each ray enters.
        points, directions: (rays, dim).
        missed, reflected: the energy that passes the tissue by, and that its surface turns away.
    """

    faces: Ints
    points: Floats
    directions: Floats
    energies: Floats
    missed: float
    reflected: float


def arrive(
    surface: WholeSurface, mirrors: Bools, beam: BeamSource, index: float, *, clear: bool
) -> Arrival:
    """Follow a beam to a tissue of this refractive index. Every rank does all of it.

    Rays that meet one of the surface's ``mirrors`` from outside count as having missed.
    """
    faces = _hits(surface, mirrors, beam, _PILOT)[0]
    shares = np.bincount(faces, minlength=1) / _PILOT
    # (Σ shares)² / Σ shares² is the number of faces that are lit in effect.
    wanted = _PER_FACE * shares.sum() / (shares @ shares + 1e-300)
    count = int(np.clip(wanted * (_DENSER_IF_CLEAR if clear else 1), _PILOT, _MOST_RAYS))
    faces, points, directions = _hits(surface, mirrors, beam, count)
    directions, entering = fresnel.refract(directions, surface.normals[faces], index)
    missed, reflected = 1 - len(faces) / count, float((1 - entering).sum() / count)
    return Arrival(faces, points, directions, entering / count, missed, reflected)


def emit(beam: BeamSource, dim: int, count: int) -> tuple[Floats, Floats]:
    """Starts and directions of rays, spread evenly over just those variables that the beam has."""
    opening, diverges = beam.aperture, bool(beam.divergence or beam.numerical_aperture)
    sides = [opening.diameter or opening.width, opening.diameter or opening.height][: dim - 1]
    varying = np.flatnonzero([diverges] * (dim - 1) + sides)
    uniform = np.full((count, 2 * dim - 2), 0.5)
    uniform[:, varying] = sampling.spread(count, len(varying))[:, : len(varying)]
    return beam.rays(uniform)


def _hits(
    surface: WholeSurface, mirrors: Bools, beam: BeamSource, count: int
) -> tuple[Ints, Floats, Floats]:
    """The faces, points and directions of those of ``count`` rays that meet the tissue."""
    starts, directions = emit(beam, surface.normals.shape[1], count)
    faces, distances = surface.first_hits(starts, directions)
    leaving = np.einsum("ij,ij->i", directions, surface.normals[faces]) >= 0
    if np.mean(leaving & (faces >= 0)) > _BURIED:
        raise InputError(
            f"the aperture of the beam at {point_text(beam.position)} lies in the tissue, wholly "
            "or in part. Move it outside, and check the unit of its position."
        )
    hit = (faces >= 0) & ~leaving & ~mirrors[faces]
    return faces[hit], starts[hit] + distances[hit, None] * directions[hit], directions[hit]
