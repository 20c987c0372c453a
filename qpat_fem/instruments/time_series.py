"""The link from the pressure to time series, or to the data of a user's operator."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage

from qpat_fem.base import random
from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, about
from qpat_fem.base.linear_maps import Sparse
from qpat_fem.base.parallel import anywhere, joined, offset, total
from qpat_fem.base.spaces import Rows, Space, Tangent, Vector
from qpat_fem.forward.factors import Factors
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.acoustics.grid import as_slab, check_positions
from qpat_fem.instruments.instrument import Instrument
from qpat_fem.instruments.pulse_operator import (
    PARAMETERS,
    OperatorSensor,
    Sensor,
    SoundSensor,
    share_of,
)
from qpat_fem.instruments.sites import Sites, own_means
from qpat_fem.model.detectors import OperatorData, Signals

# In pixels: the grain of the probe that measures how well each place is heard, which is that of
# small vessels, and the width over which its answer is averaged.
_GRAIN, _AVERAGED = 1.5, 10


class Scanner(Instrument):
    """The pressure is put on the pixels ``like``, and a Sensor takes each image from there.

    Attributes:
        sensors: by source and wavelength.
    """

    def __init__(
        self,
        sites: Sites,
        factors: Factors,
        like: Image,
        data: Sequence[Sequence[Signals | OperatorData]],
        length_unit: str,
    ) -> None:
        self._comm, self._factors, self._sites = sites.rows.comm, factors, sites
        comm, shape, self._shape = self._comm, (len(data), len(data[0])), like.values.shape
        parts, volume = sites.overlap(like)
        covered = total(
            comm, np.bincount(parts.pixels, parts.volumes, like.values.size).astype(float)
        )
        self._heard = np.flatnonzero(covered)
        self._own = share_of(comm, len(self._heard))
        self._to_pixels = Sparse(
            comm,
            (self._own.stop - self._own.start, len(sites.rows) * sites.nodes),
            np.searchsorted(self._heard, parts.pixels).clip(max=len(self._heard) - 1)[:, None],
            sites.rows.own_positions()[parts.cells, None] * sites.nodes + np.arange(sites.nodes),
            parts.integrals / volume,
        )
        self.sensors: dict[tuple[int, ...], Sensor] = {}
        known: dict[tuple[int, ...], SoundSensor] = {}
        for image in np.ndindex(shape):
            item = data[image[0]][image[1]]
            with about(f"the data of source {image[0] + 1}"):
                if isinstance(item, OperatorData):
                    self.sensors[image] = OperatorSensor(comm, item, self._heard)
                elif (key := (id(item.detectors), *item.values.shape)) in known:
                    self.sensors[image] = known[key].with_signals(item)
                else:
                    check_positions(item.detectors, like, covered, length_unit)
                    slab = as_slab(like, item.detectors, length_unit)
                    known[key] = SoundSensor(comm, item, slab, self._heard, length_unit)
                    self.sensors[image] = known[key]
        # Shorter data are padded with entries that are not measured.
        size = max(len(x.values) for x in self.sensors.values())
        rows = Rows(comm, offset(comm, size) + np.arange(size))
        self.inputs = (Space("pressure", sites.rows, shape, (sites.nodes,)), factors.space)
        self.output = Space("data", rows, shape)
        self.approximations = dict.fromkeys(
            self.sensors, own_means(sites, np.arange(len(sites.rows)))
        )
        self._places = [factors.names.index(x) if x in factors.names else None for x in PARAMETERS]
        if not anywhere(comm, size):
            raise InputError("there are no data.")

    def at(self, pressure: Vector, factors: Vector) -> Tangent:
        pixels, parameters = (
            self._pixels(self.inputs[0].values(pressure)),
            self._parameters(factors),
        )
        cached: list[Floats] = []

        def slopes() -> Floats:
            if not cached:
                own = {i: x.slopes(pixels[i], parameters) for i, x in self.sensors.items()}
                cached.extend(self.padded({i: x[k] for i, x in own.items()}) for k in range(2))
            return np.array(cached)

        def derivative(change: Floats, df: Floats) -> Floats:
            data = self._apply(self._pixels(change), parameters)
            moved = self._parameters(self._factors.space.vector(df))
            return data + np.tensordot(moved, slopes(), 1) if moved.any() else data

        def transpose(load: Floats) -> tuple[Floats, Floats]:
            on_factors = np.zeros(len(self._factors))
            for k, place in enumerate(self._places):
                if place is not None:
                    on_factors[place] = np.vdot(slopes()[k], load)
            return self._transpose(load, parameters), self._factors.summed(on_factors)

        return self._tangent(self._apply(pixels, parameters), derivative, transpose)

    def approximation_weights(self, weights: Floats) -> Floats:
        sums = total(self._comm, [(weights**2).sum(axis=2), self._measured.sum(axis=2)])
        return np.sqrt(self._sensitivities * (sums[0] / sums[1].clip(min=1))[:, :, None])

    def information(self, pressure: Floats, prediction: Floats, weights: Floats) -> Floats:
        return (self.approximation_weights(weights) * pressure.mean(axis=3)) ** 2

    def padded(self, own: Mapping[tuple[int, ...], Floats]) -> Floats:
        """The sensors' data as the values of a vector."""
        values = np.zeros(self.output.shape)
        for image, data in own.items():
            values[image][: len(data)] = data
        return values

    def whole(self, values: Floats) -> list[list[Floats]]:
        """The values of a vector in the user's shapes, [source][wavelength], on every rank."""
        found = {i: x.whole(values[i][: len(x.values)]) for i, x in self.sensors.items()}
        return [[found[i, j] for j in range(values.shape[1])] for i in range(len(values))]

    @cached_property
    def _measured(self) -> Floats:
        return self.padded({i: 1.0 * x.measured for i, x in self.sensors.items()})

    @cached_property
    def _sensitivities(self) -> Floats:
        """The squared data per squared pressure at each site: (sources, wavelengths, sites)."""
        probe = random.normal(np.arange(int(np.prod(self._shape)))).reshape(self._shape)
        probe, still = ndimage.gaussian_filter(probe, _GRAIN).ravel()[self._heard], np.zeros(2)

        def averaged(values: Floats) -> Floats:
            image = np.zeros(self._shape)
            image.flat[self._heard] = values
            return ndimage.gaussian_filter(image, _AVERAGED).ravel()[self._heard]

        found = np.zeros(self.inputs[0].shape[:3])
        for image, sensor in self.sensors.items():
            echo = sensor.transpose(sensor.apply(probe, still), still)
            local = averaged(probe * echo) / averaged(probe**2)
            local = local.clip(min=1e-6 * local.max())[self._own]
            found[image] = (
                self._to_pixels.transpose(local).reshape(-1, self._sites.nodes).sum(axis=1)
            )
        return found

    def _parameters(self, factors: Vector) -> Floats:
        f = self._factors.whole(factors)
        return np.array([0.0 if place is None else f[place] for place in self._places])

    def _pixels(self, pressure: Floats) -> Floats:
        own = self._to_pixels.apply(pressure.reshape(*pressure.shape[:2], -1))
        return joined(self._comm, own, axis=2)

    def _apply(self, pixels: Floats, parameters: Floats) -> Floats:
        return self.padded({i: x.apply(pixels[i], parameters) for i, x in self.sensors.items()})

    def _transpose(self, load: Floats, parameters: Floats) -> Floats:
        on_pixels = [
            x.transpose(load[i][: len(x.values)], parameters)[self._own]
            for i, x in self.sensors.items()
        ]
        return self._to_pixels.transpose(np.array(on_pixels)).reshape(self.inputs[0].shape)
