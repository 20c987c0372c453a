"""The pressures, of either sign, that fit some series best."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpat_fem.base import random
from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.instruments.acoustics.elevation import Profiles
from qpat_fem.instruments.acoustics.grid import coarser
from qpat_fem.instruments.acoustics.scene import Scene
from qpat_fem.instruments.sensors import SoundSensor

# Frequencies at which a sensor is weaker than this share of its largest gain are not raised
# further, since their noise would then outweigh all else.
_WEAKEST = 0.15


class FreeImages(NamedTuple):
    """``pixels`` (pulses, pixels), and the ``residual`` of the data that they leave."""

    pixels: Floats
    residual: Floats


def smoothing(count: int, width: float) -> Floats:
    """The matrix of a running mean over a share of each index, and over a few at the least."""
    logarithms = np.log(np.arange(count) + 4.0)
    weights = np.exp(-(((logarithms[:, None] - logarithms) / width) ** 2) / 2)
    return weights / weights.sum(axis=1, keepdims=True)


def coarsened(scene: Scene, size: float) -> Scene:
    """A cheaper scene for a free image, whose pixels have at least this size.

    The lesser profiles hardly move a wave in time, and are left out.
    """
    profiles = scene.profiles and Profiles(scene.profiles.heights, scene.profiles.shapes[:1])
    if size <= scene.like.spacing.min():
        return replace(scene, profiles=profiles)
    like, heard = coarser(scene.like, scene.heard, size)
    return replace(scene, like=like, heard=heard, profiles=profiles)


def levelling(sensor: SoundSensor) -> Floats:
    """Weights of the frequencies under which the sensor hears waves of all lengths about alike.

    That makes least squares converge in a few steps.
    """
    white = random.normal(np.arange(len(sensor.scene.heard)))
    powers = total(sensor.comm, np.sum(sensor.like_pulses([0]).apply(white[None]) ** 2, (0, 1)))
    powers = smoothing(len(powers), 0.2) @ powers
    return sensor.cosines.within / np.sqrt(powers + _WEAKEST**2 * powers.max())


def free_images(
    sensor: SoundSensor, data: Floats, weights: Floats, steps: int, variances: Floats | float = 1.0
) -> FreeImages:
    """So many conjugate gradient steps on ‖weights (data − series)‖², for each pulse by itself.

    Stopping early is the only regularisation: what is hardly heard stays 0, and so do pixels
    whose expected ``variances`` are small.
    """
    pixels = np.zeros((len(data), len(sensor.scene.heard)))
    residual = data.copy()
    direction: Floats = np.zeros(pixels.shape)
    before: Floats = np.ones(len(data))
    for _ in range(steps):
        descent = sensor.transpose(weights**2 * residual)
        size = np.sum(variances * descent**2, axis=1)
        direction = variances * descent + (size / (before + 1e-300))[:, None] * direction
        series, before = sensor.apply(direction), size
        lengths = size / (total(sensor.comm, np.sum((weights * series) ** 2, axis=(1, 2))) + 1e-300)
        pixels += lengths[:, None] * direction
        residual -= lengths[:, None, None] * series
    return FreeImages(pixels, residual)
