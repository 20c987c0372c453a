"""The link from the pressure to the data of all images."""

from collections.abc import Mapping

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.spaces import Space, Tangent, Vector
from qpat_fem.instruments.images.pixels import Means, SiteMeans
from qpat_fem.instruments.instrument import Instrument
from qpat_fem.instruments.sites import Sites


class Imager(Instrument):
    """Takes each image by itself, with at most one datum for each site."""

    def __init__(
        self,
        sites: Sites,
        shape: tuple[int, int],
        images: Mapping[tuple[int, ...], Means],
    ) -> None:
        self.inputs = (Space("pressure", sites.rows, shape, (sites.nodes,)),)
        self.output = Space("data", sites.rows, shape)
        self.approximations = {image: means.approximation for image, means in images.items()}
        self._images = images
        #: Whether the data are the pressure's own values, which then need no copy.
        self._same = sites.nodes == 1 and all(isinstance(x, SiteMeans) for x in images.values())

    def at(self, pressure: Vector) -> Tangent:
        data = self._apply(self.inputs[0].values(pressure))
        return self._tangent(data, self._apply, lambda load: (self._transpose(load),))

    def approximation_weights(self, weights: Floats) -> Floats:
        return weights

    def information(self, pressure: Floats, prediction: Floats, weights: Floats) -> Floats:
        # A blur's kernel may have negative lobes.
        return self.on_sites((weights * prediction) ** 2).clip(min=0)

    def on_sites(self, per_datum: Floats) -> Floats:
        """Numbers for each datum, handed to the sites that it takes from, image by image."""
        return self._transpose(per_datum).sum(axis=3)

    def _apply(self, pressure: Floats) -> Floats:
        if self._same:
            return pressure[..., 0]
        data = [means.apply(pressure[image]) for image, means in self._images.items()]
        return np.reshape(data, self.output.shape)

    def _transpose(self, load: Floats) -> Floats:
        if self._same:
            return load[..., None]
        loads = [means.transpose(load[image]) for image, means in self._images.items()]
        return np.reshape(loads, self.inputs[0].shape)
