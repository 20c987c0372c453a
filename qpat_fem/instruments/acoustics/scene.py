"""All that decides how some pixels sound: the pixels, the detectors, and the medium between."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.acoustics.elevation import Profiles
from qpat_fem.instruments.acoustics.medium import SoundMedium
from qpat_fem.instruments.acoustics.propagation import Propagation
from qpat_fem.instruments.acoustics.rays import Rays
from qpat_fem.model.detectors import Detectors

# Samples are fitted from this long before the first sound to this long after the last, in µs and
# as a share of the time of flight. That holds the response's ringing and a misjudged speed.
_MARGIN, _MARGIN_SHARE = 1.0, 0.03


@dataclass(frozen=True, eq=False)
class Scene:
    """Lengths are in the ``length_unit``, and *ways* are times of flight times the `speed`.

    Attributes:
        like: an image with the pixels. If it is 2D, they lie in the plane z = 0.
        heard: the indices into the flattened image of those that may have a pressure.
        profiles: along z, of the pressure that 2D pixels stand for if the elements have a height.
            By default it is the same all along z.
    """

    detectors: Detectors
    like: Image
    heard: Ints
    length_unit: str
    medium: SoundMedium | None = None
    profiles: Profiles | None = None

    def __post_init__(self) -> None:
        flat = self.like.values.ndim == 2
        if not flat and self.detectors.waves == "cylindrical":
            raise InputError("cylindrical waves start from a 2D image, but this one is 3D.")
        if flat and self.detectors.element_diameter:
            raise InputError(
                "element_diameter is for elements that hear a volume. For a slice, give "
                "element_width and element_height."
            )
        heights = self.detectors.positions[:, 2]
        if flat and self.detectors.has_focus and np.ptp(heights) > self.travel:
            raise InputError(
                "elements with a height hear a slice only if they all lie at the same z, but "
                f"theirs runs from {heights.min():.4g} to {heights.max():.4g}. Turn the array into "
                "the plane with axes, or give a thickness."
            )

    @property
    def is_planar(self) -> bool:
        """Whether the pixels stand for a pressure all along z, and not for a slab or voxels."""
        endless = self.detectors.waves == "cylindrical" or self.detectors.has_focus
        return self.like.values.ndim == 2 and endless

    @property
    def profile_count(self) -> int:
        return 1 if self.profiles is None else len(self.profiles.shapes)

    @property
    def speed(self) -> float:
        """That of sound in the surroundings, per µs."""
        return self.detectors.speed(self.length_unit)

    @property
    def travel(self) -> float:
        """The way of sound from one sample to the next."""
        return self.speed / self.detectors.sampling_rate

    @cached_property
    def points(self) -> Floats:
        """The centres of the pixels that are heard, with three coordinates."""
        indices = np.column_stack(np.unravel_index(self.heard, self.like.values.shape)) + 0.5
        return np.pad(self.like.grid.points(indices), [(0, 0), (0, 3 - indices.shape[1])])

    @cached_property
    def reach(self) -> float:
        """By how much a path from a pixel to an element may differ from that of their centres."""
        detectors, flat = self.detectors, self.like.values.ndim == 2
        size = np.linalg.norm(self.like.grid.steps, axis=0).sum() + detectors.element_width
        if not flat:
            size += detectors.element_height + detectors.element_diameter
        elif not self.is_planar:
            size += self.like.slab
        elif detectors.has_focus and detectors.element_focus:
            size += detectors.element_height**2 / (2 * detectors.element_focus)
        return float(size) / 2

    @cached_property
    def ways(self) -> Floats:
        """(detectors, 2): the shortest and the longest from any pixel, within the plane if any."""
        positions = self.detectors.positions * [1, 1, not self.is_planar]
        squares, ends = (self.points**2).sum(axis=1), []
        for position in positions:
            own = squares - self.points @ (2 * position)
            ends.append(np.array([own.min(), own.max()]) + position @ position)
        propagation = self.propagation(self.points[:1])
        delays = (0.0, 0.0) if propagation is None else propagation.delays
        return np.sqrt(np.clip(ends, 0, None)) + np.add(delays, [-self.reach, self.reach])

    def propagation(self, points: Floats) -> Propagation | None:
        """From some points; None if the medium is the surroundings throughout."""
        if self.medium is None:
            return None
        return Rays(self.medium, self.detectors.surroundings, points)

    def arrivals(self) -> Floats:
        """(detectors, 2): the first and the last sample that tell of the pixels, with margins.

        They may lie outside the series.
        """
        flights, rate = self.ways / self.travel, self.detectors.sampling_rate
        margins = np.array([-1, 1]) * (_MARGIN * rate + _MARGIN_SHARE * flights)
        return flights + margins - self.detectors.start * rate

    def check_timing(self, samples: int) -> None:
        """Refuse series of so many samples, if no sound from the pixels can be in them."""
        detectors = self.detectors
        early, late = self.ways[:, 0].min() / self.speed, self.ways[:, 1].max() / self.speed
        begin, end = detectors.start, detectors.start + samples / detectors.sampling_rate
        if early < end and late > begin:
            return
        fault = "end before sound from the body could arrive" if early >= end else "start too late"
        raise InputError(
            f"the series {fault}: they last from {begin:.4g} to {end:.4g} µs, and the sound from "
            f"{early:.4g} to {late:.4g}. Check that the positions are in {self.length_unit}, the "
            "sampling_rate in MHz and start in µs."
        )
