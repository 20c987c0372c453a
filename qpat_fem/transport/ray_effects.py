"""Whether a diffuse source must be traced as rays, since ordinates would paint its light in spots.

Ordinates carry a source's light as a few copies of the source, which drift apart by the angle
between them. That shows unless the light scatters first.
"""

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import collectively, total
from qpat_fem.geometry.domain import Domain
from qpat_fem.model.sources import DiffuseSource, brightness
from qpat_fem.transport import sampling
from qpat_fem.transport.rays.bundles import Rays
from qpat_fem.transport.rays.tracing import RayMedium, trace

# The angle between neighbours among the default ordinates, by dimension.
_ANGLE = {2: 2 * np.pi / 32, 3: np.sqrt(4 * np.pi / 50)}
# Copies that are this part of the source's width apart make steps of some percent at its edges.
_APART = 1 / 8
# Light counts as unscattered up to this reduced scattering depth, where 60% of it still is.
_CLEAR_DEPTH = 0.5
# The share of the light that must get so far, as when a part of the source lies on a clear region.
_SHARE = 0.1
# Trial rays from each face: enough to measure that share on a single one.
_TRIALS = 34


class Trial:
    """A few rays of a diffuse source, from the centre of the light on each face.

    Attributes:
        lit: points at which the light enters.
    """

    def __init__(self, domain: Domain, source: DiffuseSource, around: RayMedium) -> None:
        surface, dim = domain.cells.surface, domain.dim
        faces = np.flatnonzero(domain.boundary_faces(source.boundary) & ~around.mirrors)
        with collectively(domain.comm):
            rows, _, points, amounts = sampling.profile_samples(surface, faces, source.profile)
        self.lit = points
        faces, rows = np.unique(rows, return_inverse=True)
        energies = np.bincount(rows, amounts).astype(float)
        centres = np.column_stack([np.bincount(rows, amounts * x) / energies for x in points.T])
        cells = surface.cells[faces]
        squares = amounts * brightness(source.profile, points)
        sums = [energies.sum(), squares.sum(), energies @ domain.cells.widths[cells]]
        energy, square, moment = total(domain.comm, sums) + 1e-300
        # (∫ g)² / ∫ g² is the area that is lit in effect.
        width = (energy**2 / square) ** (1 / (dim - 1))
        self._reach = max(_APART * width, moment / energy) / _ANGLE[dim]
        turned = sampling.cap(sampling.spread(_TRIALS, dim - 1), np.pi / 2)[0]
        frames = [sampling.frame(-normal) for normal in surface.normals[faces]]
        self._rays = Rays(
            np.repeat(cells, _TRIALS),
            np.repeat(centres, _TRIALS, axis=0),
            (turned @ np.reshape(frames, (-1, dim, dim)).transpose(0, 2, 1)).reshape(-1, dim),
            np.outer(energies / energy, turned[:, 0] / turned[:, 0].sum()).ravel(),
        )

    def shows_ray_effects(self, around: RayMedium) -> bool:
        """Whether much light is still unscattered where the copies have drifted apart."""
        comm, tracks = (
            around.cells.comm,
            trace(around, self._rays, around.reduced_scattering, _CLEAR_DEPTH),
        )
        energies = np.concatenate(comm.allgather(self._rays.energies))
        owners = np.repeat(np.arange(len(tracks.points)), np.diff(tracks.starts))
        lengths = np.diff(tracks.ends, prepend=0)
        firsts = tracks.starts[owners] == np.arange(len(owners))
        lengths[firsts] = tracks.ends[firsts]
        rates = around.reduced_scattering[tracks.cells]
        before = np.cumsum(rates * lengths) - rates * lengths
        before += tracks.depths[owners] - before[tracks.starts[owners]]
        free = np.minimum(lengths, (_CLEAR_DEPTH - before).clip(min=0) / rates.clip(min=1e-100))
        paths = np.bincount(tracks.origins[owners], free, len(energies)).astype(float)
        return bool(energies @ (total(comm, paths) > self._reach) > _SHARE)

    def segments_per_ray(self, around: RayMedium, attenuation: Floats) -> float:
        """The mean `Tracks.size` of a ray, which reflections can make very large."""
        tracks = trace(around, self._rays, attenuation)
        segments, rays = total(around.cells.comm, [tracks.size, len(self._rays.cells)])
        return float(segments / rays)
