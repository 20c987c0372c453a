"""Sound from outside the pixels: from the light's apertures, a holder, or tissue beyond the view.

It is a nuisance with the same physics as the signal. So the series are fitted by coarse free images
of the pixels and of all that lies around them, and the sound of the second is taken off:

    series = A (pressure inside) + B (pressure outside) + the rest.

Whatever both could have caused belongs to the inside, which is fitted first. Clutter that is faint,
or has shorter waves than the coarse pixels carry, is left to the spectrum of the `noise`.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.geometry.image import blank
from qpat_fem.instruments.acoustics.scene import Scene
from qpat_fem.instruments.sensors import SoundSensor
from qpat_fem.inverse.sound.free_image import coarsened, free_images, levelling

# The least number of pixels outside, by dimension. Within a ring of 40 mm they carry 1.7 MHz, and
# most clutter of measured scans lies below that. Those inside are this much smaller, to err less.
_PIXELS, _FINER = {2: 25_000, 3: 60_000}, 0.6
# The outside begins so many of its pixels from the inside, whose rim is blurred by about as much.
_GAP = 2
# Conjugate gradient steps of each image.
_STEPS = 12
# Up to this share of the signal's energy, the outside may take up mere errors of the inside's fit.
_FAINT = 0.02


def without_clutter(sensor: SoundSensor) -> SoundSensor:
    """A sensor in a band, with the sound of its surroundings taken off its data."""
    assert sensor.band is not None
    outside = _surroundings(sensor.scene)
    size = float(outside.like.spacing[0])
    top = min(sensor.band.top, outside.speed / (2 * size))
    carried = sensor.cosines.within & (sensor.cosines.frequencies <= top)

    def is_faint(data: Floats) -> bool:
        squares = total(sensor.comm, [np.sum((carried * data) ** 2), np.sum(sensor.values**2)])
        return bool(squares[0] <= _FAINT * squares[1])

    if is_faint(sensor.values) or not len(outside.heard):
        return sensor
    inner = sensor.of_scene(coarsened(sensor.scene, _FINER * size), top)
    left = free_images(inner, sensor.values, carried * levelling(inner), _STEPS).residual
    if is_faint(left):
        return sensor
    outer = sensor.of_scene(outside, top)
    clutter = left - free_images(outer, left, carried * levelling(outer), _STEPS).residual
    return sensor if is_faint(clutter) else sensor.less(clutter)


def _surroundings(scene: Scene) -> Scene:
    """Coarse pixels around those of a scene, as far out as its detectors.

    A free image of either sign can mimic the elements' focus and the medium, so it has neither.
    """
    dim, detectors = scene.like.values.ndim, scene.detectors
    points = scene.points[:, :dim]
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    own, ends = (np.linalg.norm(x - middle, axis=1) for x in (points, detectors.positions[:, :dim]))
    radius = max(ends.max(), 1.5 * own.max())
    ball = np.pi * radius**2 if dim == 2 else 4 / 3 * np.pi * radius**3
    size = max(
        (ball / max(_PIXELS[dim], len(points))) ** (1 / dim), float(scene.like.spacing.max())
    )
    count = int(2 * radius / size) + 2
    wide = blank([count] * dim, size, middle - count * size / 2)
    free = np.ones(wide.values.shape, bool)
    free[tuple(wide.grid.indices(points).astype(int).T)] = False
    radii = np.linalg.norm(np.indices(free.shape) + 0.5 - count / 2, axis=0) * size
    free = (ndimage.distance_transform_edt(free) > _GAP) & (radii < radius)
    plain = replace(detectors, element_height=0.0, element_diameter=0.0, element_focus=None)
    plain = replace(plain, waves="cylindrical" if dim == 2 else "spherical")
    return Scene(plain, wide, np.flatnonzero(free), scene.length_unit)
