"""A beam's rays, from its aperture through the surroundings into the tissue."""

from dataclasses import dataclass

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.errors import InputError, point_text
from qpat_fem.geometry.domain import Domain
from qpat_fem.model.beams import BeamSource
from qpat_fem.transport import fresnel, sampling
from qpat_fem.transport.rays.bundles import Bundles, Emission, Rays
from qpat_fem.transport.rays.casting import WholeSurface
from qpat_fem.transport.rays.launch import rays_needed

# Rays that find out how many faces the beam lights, and the fewest that any beam gets.
_PILOT = 4096
# Rays to each lit face in scattering tissue. Four times as many change the fluence by about 0.4%.
_PER_FACE = 100
# The same two numbers for a slab's light, to which the rays of several layers add. It is then noisy
# by 1.2% in the outermost pixels, and by 0.3% a millimetre below.
_FOR_A_SLAB = 60, 1024
# Where little scattering evens out the rays' pattern, they are this much denser.
_DENSER_IF_CLEAR = 16
# Bounds the memory, at about 1 kB a ray.
_MOST_RAYS = 300_000
#: The share of a beam that may start on the wrong side of the surface, as where a flat aperture
#: touches a mesh.
BURIED = 0.01
# Rays are thinned out in runs. A run is spread evenly, but every so many rays may lie in a line.
_RUN = 32


@dataclass(frozen=True, eq=False)
class Arrival:
    """All ranks' rays of one unit of emitted energy, just inside the tissue.

    Attributes:
        bundles: each ray's.
        faces: of the WholeSurface, where each ray enters.
        points, directions: (rays, dim).
        paths: how far each has come through the surroundings.
        missed, reflected: the energy that passes the tissue by, and that its surface turns away.
    """

    bundles: Ints
    faces: Ints
    points: Floats
    directions: Floats
    energies: Floats
    paths: Floats
    missed: float
    reflected: float


class Approach:
    """A beam's way to faces with these refractive ``indices``. Every rank follows all its rays.

    Rays that meet one of the surface's ``mirrors`` from outside count as having missed.
    """

    def __init__(
        self,
        domain: Domain,
        surface: WholeSurface,
        mirrors: Bools,
        beam: BeamSource,
        indices: Floats,
        *,
        slab: bool = False,
    ) -> None:
        self._domain, self._surface, self._mirrors = domain, surface, mirrors
        self._beam, self._indices = beam, indices
        self._per_face, self._pilot = (_PER_FACE, _PILOT) if not slab else _FOR_A_SLAB
        self._latest: tuple[Bundles, Arrival] | None = None

    def emission(self, clear: bool) -> Emission:
        """The beam as one bundle, with rays enough for the faces that it lights."""
        variables = len(varying(self._beam, self._domain.dim))
        faces = self.arrival(Bundles.of(np.array([self._pilot]), np.ones(1), variables)).faces
        shares = np.bincount(faces, minlength=len(self._surface.areas)) / self._pilot
        per_face = self._per_face * (_DENSER_IF_CLEAR if clear else 1)
        # (Σ shares)² / Σ shares² is the number of faces that are lit in effect.
        wanted = per_face * shares.sum() / (shares @ shares + 1e-300)
        count = int(np.clip(wanted, self._pilot, _MOST_RAYS))
        section = shares @ self._surface.areas / (shares.sum() + 1e-300) * wanted / count
        if clear and (self._beam.divergence or self._beam.numerical_aperture):
            # Far from a small lit patch, the light has fanned out like that of a point.
            dim = self._domain.dim
            cosines = emit(self._beam, dim, _PILOT)[1] @ self._beam.frame(dim)[0]
            fanned, typical = rays_needed(self._domain, np.arccos(cosines.min().clip(0, 1)), clear)
            count, section = int(np.clip(fanned, count, _MOST_RAYS)), max(section, typical)
        bundle = Bundles.of(np.array([count]), np.array([section]), variables)
        return Emission(bundle, lambda x: self.admitted(self.arrival(x), 1), per_face)

    def arrival(self, bundles: Bundles) -> Arrival:
        """Follow the rays of some bundles."""
        if self._latest is not None and self._latest[0] is bundles:
            return self._latest[1]
        surface, beam = self._surface, self._beam
        rows, uniform, shares = bundles.samples(np.ones(len(bundles), bool))
        starts, directions = emitted(beam, self._domain.dim, uniform)
        faces, distances = surface.first_hits(starts, directions)
        leaving = np.einsum("ij,ij->i", directions, surface.normals[faces]) >= 0
        if shares @ (leaving & (faces >= 0)) > BURIED:
            raise InputError(
                f"the aperture of the beam at {point_text(beam.position)} lies in the tissue, "
                "wholly or in part. Move it outside, and check the unit of its position. Only a "
                "round one, wholly inside, is a fibre's tip."
            )
        hit = (faces >= 0) & ~leaving & ~self._mirrors[faces]
        faces, points = faces[hit], starts[hit] + distances[hit, None] * directions[hit]
        directions, entering = fresnel.refract(
            directions[hit], surface.normals[faces], self._indices[faces]
        )
        missed, reflected = float(shares[~hit].sum()), float(shares[hit] @ (1 - entering))
        energies = shares[hit] * entering
        arrival = Arrival(
            rows[hit], faces, points, directions, energies, distances[hit], missed, reflected
        )
        self._latest = bundles, arrival
        return arrival

    def admitted(self, arrival: Arrival, stride: int) -> tuple[Rays, Ints]:
        """This rank's rays, or one in so many of them with the energy of all, and their bundles.

        A folded domain takes the mirror images of those that enter the other half, and half the
        energy.
        """
        domain, surface = self._domain, self._surface
        rows = surface.rows[arrival.faces]
        taken = np.arange(len(rows)) // _RUN % stride == 0
        own = taken & (rows >= 0) & (arrival.energies > 0)
        scale = arrival.energies.sum() / (arrival.energies[taken].sum() + 1e-300)
        signs = np.ones((own.sum(), domain.dim))
        signs[surface.reflected[arrival.faces[own]], -1] = -1
        rays = Rays(
            domain.cells.surface.cells[rows[own]],
            signs * arrival.points[own],
            signs * arrival.directions[own],
            scale * arrival.energies[own] / (2 if surface.reflected.any() else 1),
        )
        return rays, arrival.bundles[own]


def emit(beam: BeamSource, dim: int, count: int) -> tuple[Floats, Floats]:
    """Starts and directions of rays that are spread evenly over a beam."""
    variables = len(varying(beam, dim))
    return emitted(beam, dim, sampling.spread(count, variables)[:, :variables])


def varying(beam: BeamSource, dim: int) -> Ints:
    """Which of the coordinates of direction and position vary within a beam."""
    opening, diverges = beam.aperture, bool(beam.divergence or beam.numerical_aperture)
    sides = [opening.diameter or opening.width, opening.diameter or opening.height][: dim - 1]
    return np.flatnonzero([diverges] * (dim - 1) + sides)


def emitted(beam: BeamSource, dim: int, uniform: Floats) -> tuple[Floats, Floats]:
    """Starts and directions, from points that fill the unit cube of the `varying` coordinates."""
    coordinates = np.full((len(uniform), 2 * dim - 2), 0.5)
    coordinates[:, varying(beam, dim)] = uniform
    return beam.rays(coordinates)
