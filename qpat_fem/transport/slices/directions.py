"""Ordinates on rings around z, their harmonics, and their reflection at the body's sides.

All directions of one azimuth visit the triangles in the same order, and a side that is parallel to
z reflects each ring into itself.
"""

import numpy as np
from scipy import special

from qpat_fem.base.arrays import Floats
from qpat_fem.transport import fresnel
from qpat_fem.transport.harmonics import harmonics
from qpat_fem.transport.slices.triangles import Triangles

# The points across a direction's bin, in each angle, over which its reflectance is averaged.
_SAMPLES = 12
# Scalings that give a table of reflections its row sums. What is left then is below 0.1%.
_SCALINGS = 30


class Directions:
    """Evenly spaced ``azimuths`` on each of the Gauss-Legendre ``rings`` with v_z > 0.

    Direction ``a * rings + r`` has azimuth a on ring r, and stands for its mirror image in z too.
    The moments of the harmonics up to ``degree`` are real where those are even in v_z, and
    imaginary where they are odd. Each is stored as one real number, and the even ones come first.

    Attributes:
        vectors: (directions, 3).
        weights: they sum to one.
        reverses: the direction of the opposite azimuth.
        degrees: (modes,), l(m).
        even: how many of the modes are even. They start with 1, √3 v_x and √3 v_y, and the odd ones
            with √3 v_z.
    """

    def __init__(self, azimuths: int, rings: int, degree: int) -> None:
        self.azimuths, self.rings, self.degree = azimuths, rings, degree
        cosines, weights = (x[rings:] for x in special.roots_legendre(2 * rings))
        self._bands = np.append(0, weights.cumsum())
        angles = 2 * np.pi * (np.arange(azimuths) + 0.5) / azimuths
        self.vectors = _on_sphere(angles[:, None], cosines).reshape(-1, 3)
        self.weights = np.tile(weights, azimuths) / azimuths
        self.reverses = np.roll(np.arange(len(self)), len(self) // 2)
        above, degrees = harmonics(self.vectors, degree)
        below = harmonics(self.vectors * [1, 1, -1], degree)[0]
        is_odd = self.weights @ (above * below) < 0
        self._order = np.argsort(is_odd, kind="stable")
        self.degrees, self.even = degrees[self._order], int(np.sum(~is_odd))

    @classmethod
    def at_least(cls, count: int, degree: int) -> "Directions":
        """A rule for the whole sphere with so many ordinates, whose harmonics are orthonormal."""
        rings = max(round(np.sqrt(count / 20)), degree // 2 + 1)
        azimuths = 4 * max(-(-count // (8 * rings)), degree // 2 + 1, 2)
        return cls(azimuths, rings, degree)

    def __len__(self) -> int:
        return len(self.weights)

    def modes(self, vectors: Floats) -> Floats:
        """Y_m in any directions: shape (directions, modes)."""
        return np.ascontiguousarray(harmonics(vectors, self.degree)[0][:, self._order])

    def inflow(self, mesh: Triangles) -> Floats:
        """The flux w v·n that a radiance of 1 carries in: shape (directions, outer edges)."""
        return self.weights[:, None] * (self.vectors[:, :2] @ mesh.inward.T).clip(min=0)

    def reflection(self, mesh: Triangles, index: float) -> Floats:
        """Entry [r, e, j, k]: on ring r and outer edge e, the radiance into azimuth j that a
        radiance of 1 causes which leaves against azimuth k.

        A direction stands for a bin, whose mirror image overlaps two others. As a table of fluxes
        this is symmetric and has the right row sums. So reflection conserves energy, keeps
        isotropic light isotropic, and is transposed by reversing the directions.
        """
        count, step = self.azimuths, 2 * np.pi / self.azimuths
        normals = np.arctan2(mesh.inward[:, 1], mesh.inward[:, 0])
        parts = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        heights = self._bands[:-1, None] + np.diff(self._bands)[:, None] * parts
        turns = (np.arange(count)[:, None] + parts) * step - normals[:, None, None]
        # The axes are: ring, edge, azimuth, and the samples in the two angles.
        cosines = _on_sphere(turns[..., None], heights[:, None, None, None])[..., 0].clip(min=0)
        kept = np.maximum(
            fresnel.reflectance(cosines, index), mesh.mirrors[mesh.outer][:, None, None, None]
        )
        sampled, returned = cosines.sum(axis=(3, 4)), (cosines * kept).sum(axis=(3, 4))
        flux = self.inflow(mesh).reshape(count, self.rings, -1).transpose(1, 2, 0)
        wanted = flux * returned / sampled.clip(min=1e-300)

        # Reversing and then mirroring a direction reflects its azimuth about the normal's.
        sums = np.add.outer(np.arange(count), np.arange(count)) + 1.0
        misses = (sums - 2 * normals[:, None, None] / step + count / 2) % count - count / 2
        table = (1 - np.abs(misses)).clip(min=0) * np.sqrt(wanted[..., None] * wanted[:, :, None])
        for left in range(_SCALINGS, -1, -1):
            ratios = wanted / table.sum(axis=3).clip(min=1e-100)
            scales = np.sqrt(ratios) if left else ratios.clip(max=1)
            table *= scales[..., None] * scales[:, :, None]
        table += np.eye(count) * (wanted - table.sum(axis=3))[..., None]
        return table / flux.clip(min=1e-300)[..., None]


def _on_sphere(azimuths: Floats, cosines: Floats) -> Floats:
    sines = np.sqrt(1 - cosines**2)
    parts = sines * np.cos(azimuths), sines * np.sin(azimuths), cosines
    return np.stack(np.broadcast_arrays(*parts), axis=-1)
