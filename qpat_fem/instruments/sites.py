"""What an instrument needs to know of the pressure, and what it tells the preconditioner."""

from typing import NamedTuple, Protocol

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.spaces import Rows
from qpat_fem.geometry.image import Image
from qpat_fem.geometry.overlap import Overlap


class Sites(Protocol):
    """The cells or pixels on which the pressure is given, with ``nodes`` values each."""

    rows: Rows
    nodes: int
    volumes: Floats

    def overlap(self, image: Image) -> tuple[Overlap, float]:
        """The local sites' intersections with an image's pixels, and a whole pixel's volume."""


class Approximation(NamedTuple):
    """A sparse stand-in for an instrument, whose normal matrix is close to the instrument's.

    The datum at the position ``data[i]`` takes ``shares[i] @ pressure[sites[i]]``.
    """

    data: Ints
    sites: Ints
    shares: Floats


def own_means(sites: Sites, chosen: Ints) -> Approximation:
    """The approximation in which the datum of each chosen site is that site's mean."""
    shares = np.broadcast_to(1 / sites.nodes, (len(chosen), sites.nodes))
    return Approximation(sites.rows.own_positions()[chosen], chosen, shares)
