"""The series that a known pressure gives."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, about
from qpat_fem.base.parallel import joined, one_thread, share_of, total
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Grid, Image
from qpat_fem.geometry.overlap import overlap, slab_grid
from qpat_fem.instruments.acoustics import grid as grids
from qpat_fem.instruments.acoustics.elevation import Profiles, compressed
from qpat_fem.instruments.acoustics.medium import sound_medium, states_sound
from qpat_fem.instruments.acoustics.scene import Scene
from qpat_fem.instruments.acoustics.waves import Waves
from qpat_fem.model.detectors import AUTO, Detectors, Signals
from qpat_fem.model.fields import Coefficient, cell_values, lives_on, nodal_values
from qpat_fem.model.medium import Medium

# The relative error to which a few profiles give a pressure along z.
_PROFILE_ERROR = 0.005
# Each layer of a slice's mesh is heard as so many, since the pressure is linear within it.
_SUBLAYERS = 2


def record(
    domain: Domain,
    pressure: Coefficient,
    detectors: Detectors,
    *,
    pixel_size: float | None = None,
    medium: Medium | None = None,
) -> Signals:
    """The time series that an initial pressure gives, on every rank.

    Args:
        domain: the body.
        pressure: an Image, which is heard as it is, or any other field on the body. To elements
            with a height, a 2D Image is the same all along the body.
        detectors: the array.
        pixel_size: over which such another field is averaged; by default 1.5 samples' travel.
        medium: its speed of sound and its attenuation hold within the body.
    """
    _check_speed(detectors)
    profiles = None
    if isinstance(pressure, Image):
        like, pixels = pressure, np.nan_to_num(pressure.values).reshape(1, -1)
        if detectors.has_focus and domain.section is not None and like.values.ndim == 2:
            profiles = Profiles(np.array([domain.low[2], domain.high[2]]), np.ones((1, 2)))
    else:
        like = grids.heard_pixels(domain, detectors, pixel_size, grids.SIMULATED_PIXEL)
        pixels, profiles = _on_pixels(domain, pressure, detectors, like)
    heard = np.flatnonzero(pixels.any(axis=0)) if pixels.any() else np.arange(pixels.shape[1])
    like, comm = grids.as_slab(like, detectors, domain.length_unit), domain.world
    sound = sound_medium(domain, medium, like) if states_sound(medium) else None
    scene = Scene(detectors, like, heard, domain.length_unit, sound, profiles)
    count = detectors.samples or _passing(scene)
    scene.check_timing(count)
    if count * len(detectors) > 2e9 / 8:
        raise InputError(
            f"the sound takes {count:,} samples to pass. Check that the positions are in "
            f"{domain.length_unit}, or give the number of samples."
        )
    with one_thread():
        waves = Waves(scene, share_of(comm, len(detectors)), np.arange(count), room=0)
        [series] = waves.apply(pixels[None][:, :, heard])
    return Signals(joined(comm, series), replace(detectors, samples=count))


def check_recordable(domain: Domain, arrays: Sequence[Detectors], medium: Medium) -> None:
    """Refuse detectors or a medium as `record` would, before any time is spent on the light."""
    for number, detectors in enumerate(arrays):
        like = grids.heard_pixels(domain, detectors, None, grids.SIMULATED_PIXEL)
        with about("detectors"):
            _check_speed(detectors)
            Scene(detectors, like, np.arange(1), domain.length_unit)
        if number == 0 and states_sound(medium):
            with about("medium"):
                sound_medium(domain, medium, like)


def _check_speed(detectors: Detectors) -> None:
    if detectors.sound_speed == AUTO:
        raise InputError('series cannot be simulated with sound_speed = "auto". Give it in m/s.')


def _passing(scene: Scene) -> int:
    """The samples until the sound has passed, that of the body's ends included."""
    farthest, beyond = scene.ways.max(), 0.0
    if scene.profiles is not None:
        height = np.abs(scene.profiles.heights).max() + scene.detectors.element_height / 2
        beyond = (np.hypot(farthest, height) - farthest) / scene.travel
    return max(int(scene.arrivals().max() + beyond) + 1, 1)


def _on_pixels(
    domain: Domain, pressure: Coefficient, detectors: Detectors, like: Image
) -> tuple[Floats, Profiles | None]:
    """A field's amounts (profiles, pixels) of some Profiles, or else its means over the pixels."""
    if isinstance(pressure, dolfinx.fem.Function) and lives_on(domain, pressure):
        nodal = np.nan_to_num(nodal_values(domain, pressure))
    else:
        nodal = np.nan_to_num(cell_values(domain, pressure, "the pressure"))[:, None]

    def means(grid: Grid) -> Floats:
        """Of the field and of 1."""
        parts = overlap(domain, grid)
        amounts = (parts.integrals * nodal[parts.cells]).sum(axis=1)
        sums = [np.bincount(parts.pixels, x, like.values.size) for x in (amounts, parts.volumes)]
        return total(domain.comm, np.array(sums, float)) / grid.volume

    in_plane, covered = means(slab_grid(domain, like))
    grids.check_positions(detectors, like, covered, domain.length_unit)
    if not (detectors.has_focus and domain.section is not None):
        return in_plane[None], None
    levels = np.unique([-domain.section.levels, domain.section.levels])
    steps = np.arange(_SUBLAYERS * (len(levels) - 1) + 1) / _SUBLAYERS
    edges = np.interp(steps, np.arange(len(levels)), levels)
    layers = [means(like.grid.between(*x))[0] for x in pairwise(edges)]
    heights = np.concatenate([edges[:1], (edges[:-1] + edges[1:]) / 2, edges[-1:]])
    columns = np.array([layers[0], *layers, layers[-1]]).T
    profiles, matrix = compressed(heights, columns, _PROFILE_ERROR)
    return (columns @ matrix).T, profiles
