"""The link from the pressure to the data of all images."""

from collections.abc import Mapping

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.spaces import Link, Space, Tangent, Vector
from qpat_fem.instruments.pixels import PixelMeans, SiteMeans
from qpat_fem.instruments.sites import Sites


class Imager(Link):
    """A linear instrument that takes each image by itself.

    The pressure has the shape (sources, wavelengths, sites, nodes), and the data lack the nodes.

    Attributes:
        likenesses: of each image, by source and wavelength.
    """

    def __init__(
        self,
        sites: Sites,
        shape: tuple[int, int],
        images: Mapping[tuple[int, ...], SiteMeans | PixelMeans],
    ) -> None:
        self.inputs = (Space("pressure", sites.rows, shape, (sites.nodes,)),)
        self.output = Space("data", sites.rows, shape)
        self.likenesses = {image: means.likeness for image, means in images.items()}
        self._images = images

    def at(self, pressure: Vector) -> Tangent:
        value = self._apply(self.inputs[0].values(pressure))
        return self._tangent(value, self._apply, self._transpose)

    def _apply(self, pressure: Floats) -> Floats:
        data = [means.apply(pressure[image]) for image, means in self._images.items()]
        return np.reshape(data, self.output.shape)

    def _transpose(self, load: Floats) -> tuple[Floats]:
        loads = [means.transpose(load[image]) for image, means in self._images.items()]
        return (np.reshape(loads, self.inputs[0].shape),)
