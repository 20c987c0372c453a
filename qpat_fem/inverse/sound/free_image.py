"""The pressures, of either sign, that fit some series best."""

from typing import NamedTuple

import numpy as np

from qpat_fem.base import random
from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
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


def levelling(sensor: SoundSensor) -> Floats:
    """Weights of the frequencies under which the sensor hears waves of all lengths about alike.

    That makes least squares converge in a few steps.
    """
    white = random.normal(np.arange(len(sensor.scene.heard)))
    powers = total(sensor.comm, np.sum(sensor.like_pulses([0]).apply(white[None]) ** 2, (0, 1)))
    powers = smoothing(len(powers), 0.2) @ powers
    return sensor.cosines.within / np.sqrt(powers + _WEAKEST**2 * powers.max())


def free_images(
    sensor: SoundSensor, data: Floats, weights: Floats, steps: int, start: Floats | None = None
) -> FreeImages:
    """So many conjugate gradient steps on ‖weights (data − series)‖², for each pulse by itself.

    Stopping early is the only regularisation: what is hardly heard stays as in the ``start``.
    """
    pixels = np.zeros((len(data), len(sensor.scene.heard))) if start is None else start.copy()
    residual = data.copy() if start is None else data - sensor.apply(start)
    direction: Floats = np.zeros(pixels.shape)
    before: Floats = np.ones(len(data))
    for _ in range(steps):
        descent = sensor.transpose(weights**2 * residual)
        size = np.sum(descent**2, axis=1)
        direction = descent + (size / (before + 1e-300))[:, None] * direction
        series, before = sensor.apply(direction), size
        lengths = size / (total(sensor.comm, np.sum((weights * series) ** 2, axis=(1, 2))) + 1e-300)
        pixels += lengths[:, None] * direction
        residual -= lengths[:, None, None] * series
    return FreeImages(pixels, residual)
