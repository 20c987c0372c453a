"""From what a user states of the sound to the sensors of a fit, or of a free image."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy import special

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import Comm
from qpat_fem.forward.factors import Spread
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.acoustics.elevation import Profiles
from qpat_fem.instruments.acoustics.faults import cleaned
from qpat_fem.instruments.acoustics.grid import as_slab
from qpat_fem.instruments.acoustics.medium import sound_medium, states_sound
from qpat_fem.instruments.acoustics.scene import Scene
from qpat_fem.inverse.sound.extent import best_extent, usual_extent
from qpat_fem.inverse.sound.focus import focus, is_opposed
from qpat_fem.inverse.sound.parameters import PARAMETERS, TISSUE, Focus, Parameters
from qpat_fem.model.detectors import AUTO, Detectors, Signals
from qpat_fem.model.medium import Medium

_QUANTILE = float(special.ndtri(0.975))


class Hearing:
    """The way from the ``heard`` pixels of an image to any array. All arrays share one focus.

    Args:
        body, medium: the tissue, if it is known. Without it all is the surroundings.
        uncertain: those of the PARAMETERS that are.
        free: whether the image is, so that its reach along z is found from the data too.
    """

    def __init__(
        self,
        comm: Comm,
        like: Image,
        heard: Ints,
        length_unit: str,
        body: Domain | None = None,
        medium: Medium | None = None,
        uncertain: Mapping[str, Spread] | None = None,
        *,
        free: bool = False,
    ) -> None:
        self._free = free
        self.comm = comm
        self._like = like
        self._heard = heard
        self._unit = length_unit
        self._body = body
        self._uncertain = uncertain or {}
        self._medium = None
        if body is not None and (states_sound(medium) or TISSUE in self._uncertain):
            self._medium = sound_medium(body, medium, like)
        #: From the first array, with its scene as it is stated.
        self._found: tuple[Parameters, Focus, Scene] | None = None

    def stated(self, detectors: Detectors, profiles: Profiles | None = None) -> Scene:
        """The scene of an array before any focusing."""
        like = as_slab(self._like, detectors, self._unit)
        return Scene(detectors, like, self._heard, self._unit, self._medium, profiles)

    def tuned(
        self, pulses: Sequence[Signals], profiles: Profiles | None = None, *, checks: bool = True
    ) -> tuple[list[Signals], Scene]:
        """Some pulses of one array without their faulty samples, and their scene in focus.

        The first call finds the focus. With ``checks`` it also examines a stated one.
        """
        scene = self.stated(pulses[0].detectors, profiles)
        scene.check_timing(pulses[0].values.shape[1])
        pulses = [cleaned(x, scene.arrivals()) for x in pulses]
        free = self._free and scene.is_planar and scene.detectors.has_focus
        if self._found is None:
            parameters = Parameters(scene, self._body, self._uncertain)
            trial = usual_extent(scene) if free else scene
            found = focus(self.comm, pulses, trial, parameters, checks=checks)
            self._found = parameters, found, scene
        parameters, found, first = self._found
        if (first.detectors.sound_speed == AUTO) != (scene.detectors.sound_speed == AUTO):
            raise InputError('all arrays share one speed. Give each sound_speed = "auto", or none.')
        scene = parameters.applied(scene, found.numbers)
        if free:
            scene = replace(scene, profiles=best_extent(self.comm, pulses, scene))
        return pulses, scene

    @property
    def parameters(self) -> Parameters:
        assert self._found is not None
        return self._found[0]

    @property
    def focus(self) -> Focus:
        """As it was found. A fit may set a better one."""
        assert self._found is not None
        return self._found[1]

    @focus.setter
    def focus(self, better: Focus) -> None:
        assert self._found is not None
        self._found = self.parameters, better, self._found[2]

    @property
    def is_rough(self) -> bool:
        """Whether a fit of the body can tell the PARAMETERS better than a free image has.

        That holds from one side. It also holds for two or more of them, since they can together
        enlarge the image, which only the body's outline shows.
        """
        if self._found is None:
            return False
        count = np.count_nonzero(self.parameters.deviations[: len(PARAMETERS)])
        return bool(count > is_opposed(self._found[2]))

    def factors(self, *, intervals: bool) -> dict[str, dict[str, float]]:
        """The uncertain ones as a Reconstruction has them."""
        if self._found is None:
            return {}
        parameters, (numbers, deviations), _ = self._found
        reaches = {"mean": 0.0} | ({"low": -_QUANTILE, "high": _QUANTILE} if intervals else {})
        ends = {end: parameters.values(numbers + x * deviations) for end, x in reaches.items()}
        return {name: {end: x[name] for end, x in ends.items()} for name in ends["mean"]}

    def speeds(self) -> dict[str, float]:
        """In m/s: that of the surroundings as it was used, and the tissue's mean if it differs."""
        if self._found is None:
            return {}
        scene = self.parameters.applied(self._found[2], self.focus.numbers)
        speeds = {"sound_speed": scene.detectors.surroundings}
        if scene.medium is not None and scene.medium.speed is not None:
            speeds[TISSUE] = float(np.average(scene.medium.speed, weights=scene.medium.shares))
        return speeds

    def speed_map(self) -> Image | None:
        """The tissue's speed as it was found, if the user has stated that it varies."""
        spread = self._uncertain.get(TISSUE)
        if self._found is None or spread is None or not (spread.length and spread.stated):
            return None
        scene = self.parameters.applied(self._found[2], self.focus.numbers)
        assert scene.medium is not None
        grid, speeds = scene.medium.grid, scene.medium.speeds(scene.detectors.surroundings)
        return Image(speeds, np.diag(grid.steps), grid.origin)


def by_array(pulses: Mapping[Any, Signals]) -> list[list[Any]]:
    """The keys of some pulses, grouped by equal detectors and numbers of samples."""

    def described(pulse: Signals) -> tuple[Any, ...]:
        stated: list[Floats] = [
            np.asarray(getattr(pulse.detectors, x.name)) for x in fields(Detectors)
        ]
        return pulse.values.shape, *(x.tobytes() if x.ndim else x.item() for x in stated)

    groups: dict[tuple[Any, ...], list[Any]] = {}
    for key, pulse in pulses.items():
        groups.setdefault(described(pulse), []).append(key)
    return list(groups.values())
