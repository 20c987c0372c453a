"""The light that enters the tissue.

A source's strength is its ``energy``, the total that enters the tissue (1 by default), or else its
``intensity``, the boundary value g of Mamonov and Ren. Either is one number, or one per wavelength.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, unknown_name
from qpat_fem.geometry.domain import Boundary, as_columns
from qpat_fem.model.fields import Coefficient

type Strength = float | Sequence[float] | None
type Vector = Sequence[float]


@dataclass(frozen=True)
class Spot:
    """A round spot of light. ``width`` is its diameter: for a Gaussian, at half the maximum.

    Distances count across the beam where the source is collimated in a given direction, and from
    the centre otherwise.
    """

    centre: Vector
    width: float
    shape: str = "gaussian"

    def __post_init__(self) -> None:
        if self.shape not in ("gaussian", "tophat"):
            raise unknown_name("spot shape", self.shape, ("gaussian", "tophat"))
        if not 0 < self.width < np.inf:
            raise InputError(f"a spot's width must be positive, not {self.width}.")

    @property
    def reach(self) -> float:
        """The distance beyond which the spot is dark, or below 1e-10 of its peak."""
        return self.width * (0.5 if self.shape == "tophat" else 2.9)

    def distances(self, points: Floats, axis: Floats | None) -> Floats:
        """How far points of shape (n, dim) are from the centre, or from the axis through it."""
        offsets = points - vector("a spot's centre", self.centre, points.shape[1])
        if axis is not None:
            offsets -= np.outer(offsets @ axis, axis)
        return np.linalg.norm(offsets, axis=1)


#: A Spot, or the relative brightness as a function of x, shape (3, n).
type Profile = Spot | Callable[[Floats], Floats] | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """A source's ``energy`` or ``intensity``: one number, or one for each wavelength."""

    energy: Strength = None
    intensity: Strength = None

    def __post_init__(self) -> None:
        if self.energy is not None and self.intensity is not None:
            raise InputError("give a source's energy or its intensity, not both.")
        values = self._strength()
        if values.ndim != 1 or not (np.isfinite(values) & (values > 0)).all():
            raise InputError(f"a source's energy or intensity must be positive, not {values}.")

    def intensities(self, wavelengths: int, unit_energy: float) -> Floats:
        """The intensity at each wavelength, if an intensity of 1 brings in ``unit_energy``."""
        values = self._strength()
        if len(values) not in (1, wavelengths):
            raise InputError(
                f"a source has {len(values)} energies or intensities for {wavelengths} "
                "wavelength(s). Give one, or one per wavelength."
            )
        return np.ones(wavelengths) * values / (unit_energy if self.intensity is None else 1)

    def _strength(self) -> Floats:
        given = self.energy if self.intensity is None else self.intensity
        return np.atleast_1d(np.asarray(1.0 if given is None else given, float))


@dataclass(frozen=True, eq=False)
class DiffuseSource(Source):
    """The same radiance in every inward direction.

    That holds just inside the tissue, or, with ``refracted``, just outside its surface.
    """

    boundary: Boundary
    _: KW_ONLY
    profile: Profile = None
    refracted: bool = False


@dataclass(frozen=True, eq=False)
class CollimatedSource(Source):
    """A beam. ``direction`` holds outside the tissue; the default is each face's inward normal.

    It lights the faces of the patch that it can see, and bends as it enters.
    """

    boundary: Boundary
    direction: Vector | None = None
    _: KW_ONLY
    profile: Profile = None


@dataclass(frozen=True, eq=False)
class PointSource(Source):
    """Light from one point of the boundary, g(v) δ(x − position).

    ``profile`` gives g for directions inside the tissue, shape (3, n). The energy in a direction
    is g times its cosine to the normal, so the default, g = 1, is a Lambertian emitter.
    """

    position: Vector
    _: KW_ONLY
    profile: Callable[[Floats], Floats] | None = None


@dataclass(frozen=True, eq=False)
class ConeSource(Source):
    """The same radiance in all directions within ``half_angle`` degrees of ``direction``.

    Directions hold outside the tissue. With an ``emitter``, only those rays shine that come from
    it: a segment given by its two ends in 2D, a parallelogram given by a corner and its two
    neighbours in 3D.
    """

    boundary: Boundary
    direction: Vector
    half_angle: float
    _: KW_ONLY
    profile: Profile = None
    emitter: Sequence[Vector] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.half_angle < 90:
            raise InputError(
                f"half_angle must lie between 0 and 90 degrees, not {self.half_angle}."
            )

    def radiance(self, points: Floats, directions: Floats) -> Floats:
        """The radiance for an intensity of 1, at points and in directions of shape (n, dim)."""
        dim = points.shape[1]
        lit = directions @ unit(self.direction, dim) >= np.cos(np.radians(self.half_angle))
        if self.emitter is not None:
            if len(self.emitter) != dim:
                raise InputError(f"an emitter in {dim}D is given by {dim} points.")
            corners = np.array([vector("an emitter's corner", x, dim) for x in self.emitter])
            sides = corners[1:] - corners[0]
            normal = np.linalg.svd(sides)[2][-1]
            with np.errstate(divide="ignore", invalid="ignore"):
                distance = (points - corners[0]) @ normal / (directions @ normal)
                hit = (points - distance[:, None] * directions - corners[0]) @ np.linalg.pinv(sides)
            lit &= (distance >= 0) & ((hit >= 0) & (hit <= 1)).all(axis=1)
        return lit * brightness(self.profile, points)


@dataclass(frozen=True, eq=False)
class IsotropicSource(Source):
    """The same light in all directions from a point anywhere in the tissue.

    With an ``end``, it comes evenly from the line to there, as from a diffusing fibre.
    """

    position: Vector
    end: Vector | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.intensity is not None:
            raise InputError("an isotropic source has no intensity. Give its energy.")


@dataclass(frozen=True, eq=False)
class VolumeSource(Source):
    """The same light in all directions from within the tissue, as from a luminescent one.

    Its ``density`` is any coefficient. With an ``intensity``, their product is the energy per
    volume; otherwise the density is relative.
    """

    density: Coefficient


def vector(name: str, given: Vector, dim: int) -> Floats:
    """A point or a direction as an array, checked against the mesh's dimension."""
    values = np.asarray(given, float)
    if values.shape != (dim,) or not np.isfinite(values).all():
        raise InputError(f"{name} must be {dim} numbers on a {dim}D mesh, not {given}.")
    return values


def unit(direction: Vector, dim: int) -> Floats:
    """A source's direction, of length one."""
    values = vector("a source's direction", direction, dim)
    if not values.any():
        raise InputError("a source's direction must not be zero.")
    return values / np.linalg.norm(values)


def brightness(profile: Profile, points: Floats, axis: Floats | None = None) -> Floats:
    """A profile at points of shape (n, dim); ``axis`` is a collimated beam's direction."""
    if profile is None:
        return np.ones(len(points))
    if isinstance(profile, Spot):
        radii = 2 * profile.distances(points, axis) / profile.width
        return (radii <= 1).astype(float) if profile.shape == "tophat" else 0.5 ** (radii**2)
    values = np.asarray(profile(as_columns(points)), float) * np.ones(len(points))
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("a source's profile must be finite and not negative.")
    return values
