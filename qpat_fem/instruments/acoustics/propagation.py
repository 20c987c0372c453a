"""What a medium does to the sound on its way from each point to a detector.

A propagator is anything with the attributes of `Propagation`. `waves` needs no more of it.
"""

from typing import NamedTuple, Protocol

from qpat_fem.base.arrays import Floats


class Paths(NamedTuple):
    """Single-precision arrays of the shape (detectors, points), relative to the surroundings.

    Attributes:
        delays: by how much the sound comes later, as a length in the surroundings.
        losses: its amplitude at the frequency f falls by exp(−losses f), with f in MHz.
        gains: the factor on its amplitude at all frequencies.
    """

    delays: Floats
    losses: Floats
    gains: Floats


class Propagation(Protocol):
    """Through one medium, from some fixed points."""

    @property
    def slowness(self) -> Floats:
        """At each point, over that of the surroundings."""

    @property
    def delays(self) -> tuple[float, float]:
        """The least and the largest that any path may have."""

    @property
    def most_loss(self) -> float:
        """The largest loss that any path may have."""

    def paths(self, positions: Floats) -> Paths:
        """To detectors at these positions, which have the shape (detectors, 3)."""
