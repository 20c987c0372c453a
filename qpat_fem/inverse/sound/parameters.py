"""The uncertain numbers of sound, each with a normal prior around 0.

    surroundings' speed = stated x exp(θ_s),      time of arrival = modelled + θ_d,
    tissue's speed = stated x exp(θ_t + Σ_i θ_i z_i(x)),

where the z_i are the body's smooth modes and layers, as for any other input that varies.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import share_of
from qpat_fem.forward.factors import Spread
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.modes import COUNT, LAYERS, Modes, Shapes
from qpat_fem.instruments.acoustics.rays import Rays
from qpat_fem.instruments.acoustics.scene import Scene
from qpat_fem.instruments.acoustics.waves import ROOM
from qpat_fem.instruments.sensors import SoundSensor
from qpat_fem.model.detectors import AUTO

SPEED, DELAY, TISSUE = "sound_speed", "delay", "tissue_sound_speed"
#: The names under which they can be uncertain. They are the first three numbers.
PARAMETERS = SPEED, DELAY, TISSUE
# The deviation of a speed that is "auto". Three of them reach from below heavy water's to above
# that of any gel.
_UNKNOWN = 0.03
#: What a model of the sound leaves is no white noise, and about so many values of it count as one.
#: With 10, the smooth modes of random sections followed the errors; with 1000 they hardly moved.
CORRELATED = 50
#: A derivative by a number is the difference over this share of the shortest wave.
NUDGE = 0.01


class Focus(NamedTuple):
    """The numbers of the Parameters, and their posterior's deviations."""

    numbers: Floats
    deviations: Floats


class Parameters:
    """For a scene as it is stated. An uncertain speed of the tissue needs the scene's medium.

    Attributes:
        deviations: of the priors; 0 holds a number still.
        levers: roughly by how much a typical way changes with each number.
        table: (the medium's cells, numbers from the third on), the z_i with the constant first.
    """

    def __init__(self, scene: Scene, body: Domain | None, uncertain: Mapping[str, Spread]) -> None:
        self._uncertain = uncertain
        self.deviations: Floats = np.zeros(len(PARAMETERS))
        self.deviations[0] = _UNKNOWN * (scene.detectors.sound_speed == AUTO)
        for name, spread in uncertain.items():
            if spread.length is not None and name != TISSUE:
                raise InputError(
                    f"the uncertain {name} is one number, and cannot vary over a length. Give its "
                    f"deviation alone, as in {name} = {spread.deviation:g}."
                )
            # This makes a factor log-normal with a median of 1.
            own = spread.deviation if name == DELAY else np.sqrt(np.log1p(spread.deviation**2))
            if name == SPEED and self.deviations[0]:
                raise InputError('a sound_speed that is "auto" cannot be uncertain as well.')
            self.deviations[PARAMETERS.index(name)] = own
        self.table: Floats = np.ones((1, 1))
        if TISSUE in uncertain and self.deviations[2] and (length := uncertain[TISSUE].length):
            assert body is not None
            assert scene.medium is not None
            centres, shares = scene.medium.centres(), scene.medium.shares.ravel()
            inside = np.flatnonzero(shares > 0)
            part = inside[share_of(body.comm, len(inside))]
            modes = Modes(body, centres[part], shares[part] * scene.medium.grid.volume)
            shapes = Shapes(modes, centres)
            self.table = np.hstack([shapes.apply(np.eye(COUNT)), shapes.layers])
            variances = np.append(modes.variances(length)[1:], np.ones(len(LAYERS)))
            self.deviations = np.append(self.deviations, self.deviations[2] * np.sqrt(variances))
        radius = float(np.ptp(scene.points, axis=0).max() + scene.like.spacing.max()) / 2
        self.levers: Floats = np.full(len(self.deviations), radius / 3)
        self.levers[:3] = scene.ways.mean(), scene.speed, radius

    def applied(self, scene: Scene, numbers: Floats) -> Scene:
        """A stated scene with these numbers in it."""
        stated, medium = scene.detectors, scene.medium
        speed = float(stated.surroundings * np.exp(numbers[0]))
        # A start below a nanosecond would be taken for one in another unit.
        start = float(np.round(stated.start - numbers[1], 3)) if numbers[1] else stated.start
        if medium is not None and numbers[2:].any():
            logarithms = np.broadcast_to(self.table @ numbers[2:], medium.shares.size)
            medium = medium.faster(logarithms.reshape(medium.shares.shape), speed)
        return replace(
            scene, detectors=replace(stated, sound_speed=speed, start=start), medium=medium
        )

    def values(self, numbers: Floats) -> dict[str, float]:
        """The factors and the delay that the user has called uncertain, by name."""
        return {
            name: float(x if name == DELAY else np.exp(x))
            for name, x, deviation in zip(PARAMETERS, numbers, self.deviations, strict=False)
            if deviation and name in self._uncertain
        }


class Tunable:
    """A sensor whose scene is a ``stated`` one with some numbers, and which can take others.

    Their sound must stay within the sensor's slack. The rays' cells are at least a ``step`` wide.
    """

    def __init__(
        self, sensor: SoundSensor, stated: Scene, parameters: Parameters, step: float = 0.0
    ) -> None:
        self._sensor = sensor
        self._stated = stated
        self._parameters = parameters
        self._rays = None
        if (medium := sensor.scene.medium) is not None:
            self._rays = Rays(
                medium, sensor.scene.detectors.surroundings, sensor.waves.points, step
            )

    def at(self, numbers: Floats, room: float = ROOM) -> SoundSensor:
        """The sensor for these numbers. ``room`` is as for its Waves."""
        moved, own = self._parameters.applied(self._stated, numbers), self._sensor.scene
        speed, rays = moved.detectors.surroundings, None
        if self._rays is not None and moved.medium is not None:
            rays = self._rays.through(moved.medium, speed)
        delay = numbers[1] - self._stated.detectors.start + own.detectors.start
        stretch = own.detectors.surroundings / speed
        return self._sensor.with_waves(
            self._sensor.waves.moved(rays, stretch, own.speed * delay, room)
        )
