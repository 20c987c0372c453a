"""The link from the pressure to time series, or to the data of a user's operator."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import fft, ndimage

from qpat_fem.base import random
from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.linear_maps import Sparse
from qpat_fem.base.parallel import anywhere, joined, offset, share_of, total
from qpat_fem.base.spaces import Rows, Space, Tangent, Vector
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.instrument import Instrument
from qpat_fem.instruments.sensors import Sensor
from qpat_fem.instruments.sites import Sites, own_means

# In the shortest half waves that count: the grain of the probe that measures how well each place
# is heard, which is that of small vessels, and the width over which its answer is averaged.
_GRAIN, _AVERAGED = 1.5, 10

#: The sources and the wavelengths of a sensor's pulses, as an index into arrays over both.
type Pulses = tuple[tuple[int, ...], tuple[int, ...]]


class Pixelation:
    """The linear map from the pressure on the sites to the pixels ``like``, on every rank.

    Attributes:
        covered: the volume that the sites fill of each pixel.
        heard: the indices into the flattened image of those that they reach.
    """

    def __init__(self, sites: Sites, like: Image) -> None:
        self.sites = sites
        self.like = like
        self._comm = comm = sites.rows.comm
        parts, volume = sites.overlap(like)
        covered = np.bincount(parts.pixels, parts.volumes, like.values.size).astype(float)
        self.covered: Floats = total(comm, covered)
        self.heard = np.flatnonzero(self.covered)
        self._own = share_of(comm, len(self.heard))
        self._matrix = Sparse(
            comm,
            (self._own.stop - self._own.start, len(sites.rows) * sites.nodes),
            np.searchsorted(self.heard, parts.pixels).clip(max=len(self.heard) - 1)[:, None],
            sites.rows.own_positions()[parts.cells, None] * sites.nodes + np.arange(sites.nodes),
            parts.integrals / volume,
        )

    def apply(self, pressure: Floats) -> Floats:
        """From the shape (sources, wavelengths, sites, nodes)."""
        own = self._matrix.apply(pressure.reshape(*pressure.shape[:2], -1))
        return joined(self._comm, own, axis=2)

    def transpose(self, load: Floats) -> Floats:
        on_sites = self._matrix.transpose(load[:, :, self._own])
        return on_sites.reshape(*load.shape[:2], -1, self.sites.nodes)


class Scanner(Instrument):
    """The pressure is put on pixels, and the ``sensors`` take their pulses from there.

    Args:
        waves: the shortest and the longest wave that the data show well, as lengths.

    Attributes:
        probe: the data of a random pressure with the grain of small vessels.
    """

    is_costly = True

    def __init__(
        self,
        pixelation: Pixelation,
        shape: tuple[int, int],
        sensors: Mapping[Pulses, Sensor],
        waves: tuple[float, float],
    ) -> None:
        sites = pixelation.sites
        self._comm = comm = sites.rows.comm
        self._pixelation = pixelation
        self.sensors = sensors
        # Shorter data are padded with entries that are not measured.
        size = max(x.values[0].size for x in sensors.values())
        if not anywhere(comm, size):
            raise InputError("there are no data.")
        self.inputs = (Space("pressure", sites.rows, shape, (sites.nodes,)),)
        self.output = Space("data", Rows(comm, offset(comm, size) + np.arange(size)), shape)
        everywhere = own_means(sites, np.arange(len(sites.rows)))
        self.approximations = dict.fromkeys(np.ndindex(shape), everywhere)
        self.measured = self.padded(lambda _, sensor: 1.0 * sensor.measured) > 0
        self._try_out(*waves)

    def at(self, pressure: Vector) -> Tangent:
        def apply(values: Floats) -> Floats:
            return self._heard(self._pixelation.apply(values))

        def transpose(load: Floats) -> tuple[Floats]:
            return (self._pixelation.transpose(self._on_pixels(load)),)

        return self._tangent(apply(self.inputs[0].values(pressure)), apply, transpose)

    def approximation_weights(self, weights: Floats) -> Floats:
        sums = total(self._comm, [(weights**2).sum(axis=2), self.measured.sum(axis=2)])
        return np.sqrt(self._sensitivities * (sums[0] / sums[1].clip(min=1))[:, :, None])

    def information(self, pressure: Floats, prediction: Floats, weights: Floats) -> Floats:
        return (self.approximation_weights(weights) * pressure.mean(axis=3)) ** 2

    def padded(self, data_of: Callable[[Pulses, Sensor], Floats]) -> Floats:
        """The values of a vector, from each sensor's data."""
        values = np.zeros(self.output.shape)
        for pulses, sensor in self.sensors.items():
            size = sensor.values[0].size
            values[*pulses, :size] = data_of(pulses, sensor).reshape(len(sensor.values), size)
        return values

    def part(self, values: Floats, pulses: Pulses) -> Floats:
        """The way back: one sensor's data."""
        own = self.sensors[pulses].values
        return values[*pulses, : own[0].size].reshape(own.shape)

    def whole(self, values: Floats) -> Sequence[Sequence[Floats]]:
        """The values of a vector in the user's shapes, [source][wavelength], on every rank."""
        found: dict[tuple[int, int], Floats] = {}
        for pulses, sensor in self.sensors.items():
            images = zip(*pulses, strict=True)
            found |= dict(zip(images, sensor.whole(self.part(values, pulses)), strict=True))
        return [[found[i, j] for j in range(values.shape[1])] for i in range(len(values))]

    def _try_out(self, shortest: float, longest: float) -> None:
        """Find the squared data per squared pressure at each site, with a probe."""
        like, heard = self._pixelation.like, self._pixelation.heard
        shape, half_wave = like.values.shape, max(shortest / 2, float(like.spacing.min()))
        axes = (fft.fftfreq(n, step) for n, step in zip(shape, like.spacing, strict=True))
        cycles = np.sqrt(sum(x**2 for x in np.meshgrid(*axes, indexing="ij", sparse=True)))
        spectrum = np.exp(-((2 * np.pi * (cycles - 1 / longest) * _GRAIN * half_wave) ** 2) / 2)
        white = random.normal(np.arange(like.values.size)).reshape(shape)
        probe = fft.ifftn(spectrum * fft.fftn(white)).real.ravel()[heard]

        def averaged(values: Floats) -> Floats:
            image = np.zeros(shape)
            image.flat[heard] = values
            widths = np.minimum(_AVERAGED * half_wave / like.spacing, shape)
            return ndimage.gaussian_filter(image, widths).ravel()[heard]

        self.probe = self._heard(np.broadcast_to(probe, (*self.output.before, len(probe))))
        echoes, power = self._on_pixels(self.probe), averaged(probe**2)
        for image in np.ndindex(self.output.before):
            local = averaged(probe * echoes[image]) / power
            echoes[image] = local.clip(min=1e-6 * local.max())
        self._sensitivities = self._pixelation.transpose(echoes).sum(axis=3)

    def _heard(self, pixels: Floats) -> Floats:
        return self.padded(lambda pulses, sensor: sensor.apply(pixels[pulses]))

    def _on_pixels(self, load: Floats) -> Floats:
        loads = np.zeros((*self.output.before, len(self._pixelation.heard)))
        for pulses, sensor in self.sensors.items():
            loads[pulses] = sensor.transpose(self.part(load, pulses))
        return loads
