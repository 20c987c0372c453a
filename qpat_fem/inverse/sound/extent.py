"""How far along z the pressure of a free 2D image is taken to reach.

Tall elements hear a wave from off their focus earlier or later in phase, by an amount that depends
on that reach. So detectors on opposite sides agree best at the right one. A phantom is the same all
along its axis, but the details of a real mouse change within a millimetre.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qpat_fem.base import random
from qpat_fem.base.parallel import Comm, total
from qpat_fem.instruments.acoustics.band import counted
from qpat_fem.instruments.acoustics.elevation import Profiles
from qpat_fem.instruments.acoustics.scene import Scene
from qpat_fem.instruments.sensors import SoundSensor
from qpat_fem.inverse.sound.free_image import coarsened, free_images, levelling
from qpat_fem.model.detectors import Signals

# The Gaussians that are tried, by their full widths at half maximum over the elements' height. The
# first is about that of a scanner's light. It is kept unless another, or an endless pressure,
# explains this share of the signal more.
_WIDTHS, _MORE_EXPLAINED = (1.0, 1 / 4, 1 / 16), 0.01
# The fewest pixels of the trial images, and their conjugate gradient steps.
_PIXELS, _STEPS = 4000, 8


def usual_extent(scene: Scene) -> Scene:
    """A scene without Profiles, with the first of those that `best_extent` tries."""
    return _with_width(scene, _WIDTHS[0])


def best_extent(comm: Comm, pulses: Sequence[Signals], scene: Scene) -> Profiles | None:
    """The Profiles with which a free image explains most of some pulses; None if it is endless."""
    area = len(scene.heard) * scene.like.grid.volume
    coarse = coarsened(usual_extent(scene), np.sqrt(area / max(_PIXELS, len(scene.heard) / 4)))
    band = counted(scene.detectors, scene.like, scene.length_unit)
    top = min(band.top, coarse.speed / (2 * float(coarse.like.spacing.max())))
    sensor = SoundSensor(comm, pulses[:1], coarse, band._replace(top=max(top, 2 * band.low)))
    trials = [*(_with_width(coarse, x) for x in _WIDTHS), replace(coarse, profiles=None)]
    shares: list[float] = []
    loudness, probe = [], random.normal(np.arange(len(coarse.heard)))[None]
    for trial in trials:
        own = sensor.of_scene(trial, top)
        left = free_images(own, own.values, np.sqrt(levelling(own)), _STEPS).residual
        squares = total(comm, [np.sum(left**2), np.sum(own.values**2)])
        shares.append(squares[0] / (squares[1] + 1e-300) + _MORE_EXPLAINED * bool(shares))
        loudness.append(np.sqrt(total(comm, np.sum(own.apply(probe) ** 2))))
    best = int(np.argmin(shares))
    if (profiles := trials[best].profiles) is None:
        return None
    # A short profile is made as loud as the first, so that the image's unit does not jump with it.
    return profiles._replace(shapes=profiles.shapes * loudness[0] / loudness[best])


def _with_width(scene: Scene, share: float) -> Scene:
    places = np.linspace(-1.5, 1.5, 31)
    heights = scene.detectors.positions[0, 2] + places * share * scene.detectors.element_height
    return replace(scene, profiles=Profiles(heights, 0.5 ** (2 * places[None]) ** 2))
