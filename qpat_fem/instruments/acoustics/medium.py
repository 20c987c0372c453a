"""The body's speed of sound and its attenuation, on a grid of their own."""

from dataclasses import dataclass, replace
from numbers import Real

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import total
from qpat_fem.base.units import centimetres
from qpat_fem.geometry.domain import Domain, as_columns
from qpat_fem.geometry.image import Grid, Image, blank
from qpat_fem.geometry.overlap import overlap, slab_grid
from qpat_fem.model.fields import Coefficient, averaged_over, complete_values, to_image
from qpat_fem.model.medium import Medium

# The grid's cells, by dimension. Across a mouse they are 0.2 mm wide, which is well within the
# first Fresnel zone: sound of 3 MHz averages the medium over about 1 mm to either side of its ray.
_CELLS = {2: 100**2, 3: 40**3}
# In m/s, from below lung to above bone; and in dB per cm and MHz, up to that of bone.
_SPEEDS, _MOST_ATTENUATION = (300.0, 6000.0), 30.0
_NEPERS_PER_DECIBEL = np.log(10) / 20


@dataclass(frozen=True, eq=False)
class SoundMedium:
    """A body in uniform surroundings that do not absorb. All arrays have the grid's shape.

    Attributes:
        shares: the part of each cell that lies in the body.
        speed: that part's, in m/s; None if it is the surroundings'.
        attenuation: that part's, in nepers per unit of length and MHz.
    """

    grid: Grid
    shares: Floats
    speed: Floats | None
    attenuation: Floats

    def speeds(self, surroundings: float) -> Floats:
        """The body's, in m/s."""
        return np.full(self.shares.shape, surroundings) if self.speed is None else self.speed

    def excess(self, surroundings: float) -> Floats:
        """Each cell's mean slowness over that of the surroundings, less 1."""
        return self.shares * (surroundings / self.speeds(surroundings) - 1)

    def faster(self, logarithms: Floats | float, surroundings: float) -> "SoundMedium":
        """The medium with the body's speed multiplied by exp(logarithms)."""
        return replace(self, speed=self.speeds(surroundings) * np.exp(logarithms))

    def centres(self) -> Floats:
        """Of the cells, in the order of the flattened grid."""
        return self.grid.points(np.indices(self.grid.shape).reshape(self.shares.ndim, -1).T + 0.5)


def states_sound(medium: Medium | None) -> bool:
    """Whether a medium differs from its surroundings for sound."""
    if medium is None:
        return False
    lossless = isinstance(medium.sound_attenuation, Real) and medium.sound_attenuation == 0
    return medium.sound_speed is not None or not lossless


def sound_medium(body: Domain, medium: Medium | None, like: Image) -> SoundMedium:
    """On every rank. If the pixels ``like`` are 2D, it is the medium in their plane."""
    dim = like.values.ndim
    extent = (body.high - body.low)[:dim]
    step = float((extent.prod() / _CELLS[dim]) ** (1 / dim))
    counts = np.ceil(extent / step - 1e-6).astype(int)
    thickness = min(step, np.ptp([body.low[2], body.high[2]]) / 4) if dim < body.dim else None
    cells = blank(counts, step, body.low[:dim], thickness=thickness)
    mesh = body.section.plane if body.section is not None and dim == 2 else body
    grid = cells.grid if mesh.dim == dim else slab_grid(body, cells)
    parts = overlap(mesh, grid)
    covered = np.bincount(parts.pixels, parts.volumes, counts.prod()).astype(float)
    shares = total(body.comm, covered).reshape(counts) / grid.volume

    speed, loss = None, np.zeros(counts)
    if medium is not None and medium.sound_speed is not None:
        speed = _sampled(body, medium.sound_speed, "sound_speed", cells, shares)
    if medium is not None:
        loss = _sampled(body, medium.sound_attenuation, "sound_attenuation", cells, shares)
    return checked(cells.grid, shares, speed, loss, body.length_unit)


def checked(
    grid: Grid, shares: Floats, speed: Floats | None, attenuation: Floats, length_unit: str
) -> SoundMedium:
    """A medium from values in a user's units: m/s, and dB per cm and MHz."""
    for extreme in () if speed is None else (speed.min(), speed.max()):
        if not _SPEEDS[0] <= extreme <= _SPEEDS[1]:
            raise InputError(f"sound_speed is in m/s, as in 1540, and so cannot be {extreme:.4g}.")
    for extreme in attenuation.min(), attenuation.max():
        if not 0 <= extreme <= _MOST_ATTENUATION:
            raise InputError(
                "sound_attenuation is in dB per cm and MHz, as in 0.5, and so cannot be "
                f"{extreme:.4g}."
            )
    nepers = attenuation * _NEPERS_PER_DECIBEL * centimetres(length_unit)
    return SoundMedium(grid, shares, speed, nepers)


def _sampled(body: Domain, field: Coefficient, name: str, cells: Image, shares: Floats) -> Floats:
    """A quantity's means over the cells. Those outside the body take the nearest one inside.

    Images and functions of x are taken directly, since the light's mesh may be much coarser.
    """
    if isinstance(field, Real):
        return np.full(shares.shape, float(field))
    if isinstance(field, Image):
        # A map of the speed may be 0 outside the body, which is no speed.
        blanks = (field.values == 0) & (name == "sound_speed")
        complete_values(body, field, name)
        values = averaged_over(
            body, field.with_values(np.where(blanks, np.nan, field.values)), cells
        )
    elif callable(field) and not isinstance(field, dolfinx.fem.Function):
        complete_values(body, field, name)
        indices = np.argwhere(shares > 0) + 0.5
        values = np.full(shares.shape, np.nan)
        with np.errstate(all="ignore"):
            values[shares > 0] = field(as_columns(cells.grid.points(indices)))
    else:
        complete_values(body, field, name)
        values = to_image(body, field, cells).values
    missing = ~np.isfinite(values) | (shares == 0)
    if missing.all():
        raise InputError(f"{name} has no value in the body.")
    return values[tuple(ndimage.distance_transform_edt(missing, None, False, True))]
