"""What every instrument offers."""

from abc import ABC, abstractmethod

from qpat_fem.base.arrays import Floats
from qpat_fem.base.spaces import Link, Tangent, Vector
from qpat_fem.instruments.sites import Approximation


class Instrument(Link, ABC):
    """The link from the pressure to the data.

    The pressure has the shape (sources, wavelengths, sites, nodes). The data are linear in it, and
    have the shape (sources, wavelengths, data).

    Attributes:
        approximations: of each image, by source and wavelength.
    """

    approximations: dict[tuple[int, ...], Approximation]
    #: Whether a product with it costs more than one with the light.
    is_costly = False

    @abstractmethod
    def at(self, pressure: Vector) -> Tangent: ...

    @abstractmethod
    def approximation_weights(self, weights: Floats) -> Floats:
        """Those of the approximations' rows, (sources, wavelengths, sites), from the data's."""

    @abstractmethod
    def information(self, pressure: Floats, prediction: Floats, weights: Floats) -> Floats:
        """The squared ratio of signal to noise that each site has in data of these weights.

        It has the shape (sources, wavelengths, sites).
        """
