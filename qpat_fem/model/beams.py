"""Beams that leave an aperture."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy import special

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.model.sources import Source, Vector, unit, vector

#: A Gaussian's full width at half maximum, in standard deviations.
FWHM = np.sqrt(8 * np.log(2))


@dataclass(frozen=True, kw_only=True)
class Aperture:
    """An evenly bright opening across a beam: a disc, or a rectangle. By default it is a point.

    Attributes:
        diameter: of a disc.
        width, height: of a rectangle; a slit has a height of 0. In 2D there is only a width.
        along: the direction of the width, in 3D. Only its part across the beam counts.
    """

    diameter: float = 0.0
    width: float = 0.0
    height: float = 0.0
    along: Vector | None = None

    def __post_init__(self) -> None:
        if not all(0 <= size < np.inf for size in (self.diameter, self.width, self.height)):
            raise InputError("an aperture's diameter, width and height must not be negative.")
        if self.diameter and (self.width or self.height):
            raise InputError("give an aperture a diameter, or a width and a height, not both.")


@dataclass(frozen=True, eq=False)
class BeamSource(Source):
    """Light from an aperture, which crosses clear surroundings and bends as it enters the tissue.

    Its ``energy`` is what leaves the aperture; a part may miss the tissue or be reflected by it.
    A round aperture inside the tissue is a fibre's tip, whose light the tissue's index narrows.

    Attributes:
        position: the aperture's centre.
        direction: the beam's axis.
        divergence: the full width at half maximum of a Gaussian over the angle, in degrees.
        numerical_aperture: in its place, the sine of the half-angle of an evenly filled cone, in
            the surroundings. Without either, the rays are parallel.
    """

    position: Vector
    direction: Vector
    _: KW_ONLY
    aperture: Aperture = Aperture()
    divergence: float | None = None
    numerical_aperture: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.intensity is not None:
            raise InputError("a beam has no intensity. Give the energy that leaves its aperture.")
        if not isinstance(self.aperture, Aperture):
            raise InputError("give aperture as Aperture(diameter=...) or Aperture(width=..., ...).")
        if self.divergence is not None and self.numerical_aperture is not None:
            raise InputError("give a beam's divergence or its numerical_aperture, not both.")
        if not 0 <= (self.divergence or 0) <= 120:
            raise InputError(
                f"divergence is a full angle from 0 to 120 degrees, not {self.divergence}."
            )
        if not 0 <= (self.numerical_aperture or 0) <= 1:
            raise InputError(
                f"numerical_aperture must lie between 0 and 1, not {self.numerical_aperture}."
            )

    def frame(self, dim: int) -> Floats:
        """Orthonormal rows: the axis, the direction of the width and, in 3D, of the height."""
        if dim == 2 and len(self.position) == 3:
            raise InputError(
                "the beam lies in space, but the mesh is 2D. Give the mesh a length, so that it "
                "is a slice of a 3D body."
            )
        vector("a beam's position", self.position, dim)
        axis, opening = unit(self.direction, dim), self.aperture
        if dim == 2:
            if opening.height:
                raise InputError("an aperture on a 2D mesh has a width but no height.")
            return np.array([axis, [-axis[1], axis[0]]])
        if opening.along is None and (opening.width or opening.height):
            raise InputError("a slit or a rectangle needs along, the direction of its width.")
        along = np.eye(3)[np.abs(axis).argmin()] if opening.along is None else opening.along
        height = np.cross(axis, vector("an aperture's along", along, dim))
        if not np.linalg.norm(height) > 1e-3 * np.linalg.norm(along):
            raise InputError("an aperture's along must lie across the beam, not in its direction.")
        height /= np.linalg.norm(height)
        return np.array([axis, np.cross(height, axis), height])

    def rays(self, uniform: Floats) -> tuple[Floats, Floats]:
        """Starts and directions of equally strong rays, from points of shape (rays, 2 dim − 2).

        The points fill the unit cube evenly. Their first half sets the direction.
        """
        across = uniform.shape[1] // 2
        frame, opening = self.frame(across + 1), self.aperture
        turn, shift = uniform[:, :across], uniform[:, across:]
        sideways: Floats
        if across == 1:
            offsets = (shift - 0.5) * (opening.width or opening.diameter)
            angles, sideways = self._angles_in_plane(turn[:, 0]), np.ones((len(turn), 1))
        else:
            offsets = (shift - 0.5) * [opening.width, opening.height]
            offsets += opening.diameter / 2 * np.sqrt(shift[:, :1]) * _circle(shift[:, 1])
            angles, sideways = self._polar_angles(turn[:, 0]), _circle(turn[:, 1])
        local = np.column_stack([np.cos(angles), np.sin(angles)[:, None] * sideways])
        return np.asarray(self.position, float) + offsets @ frame[1:], local @ frame

    def _angles_in_plane(self, uniform: Floats) -> Floats:
        if self.numerical_aperture:
            return np.arcsin(self.numerical_aperture) * (2 * uniform - 1)
        return np.radians(self.divergence or 0) / FWHM * special.ndtri(uniform)

    def _polar_angles(self, uniform: Floats) -> Floats:
        if self.numerical_aperture:
            return np.arccos(1 - uniform * (1 - np.sqrt(1 - self.numerical_aperture**2)))
        return np.radians(self.divergence or 0) / FWHM * np.sqrt(-2 * np.log1p(-uniform))


def _circle(turns: Floats) -> Floats:
    return np.column_stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])
