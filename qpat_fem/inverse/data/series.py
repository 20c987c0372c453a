"""Time series and a user's own data as a Measurement."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, about
from qpat_fem.base.parallel import total
from qpat_fem.forward.along_z import AlongZ
from qpat_fem.forward.factors import Spread
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.acoustics.band import counted, passed
from qpat_fem.instruments.acoustics.elevation import compressed
from qpat_fem.instruments.acoustics.grid import check_positions, heard_pixels
from qpat_fem.instruments.acoustics.waves import ROOM
from qpat_fem.instruments.sensors import OperatorSensor, Sensor, SoundSensor
from qpat_fem.instruments.time_series import Pixelation, Pulses, Scanner
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.data.measurement import MODEL_ERROR, Measurement
from qpat_fem.inverse.sound.clutter import without_clutter
from qpat_fem.inverse.sound.hearing import Hearing, by_array
from qpat_fem.inverse.sound.noise import White, Whitening, roughness
from qpat_fem.inverse.sound.parameters import Tunable
from qpat_fem.model.detectors import OperatorData, Signals
from qpat_fem.model.medium import Medium

# No array hears edges of all directions alike. The prior's weight falls by this, as for a slight
# blur; it was chosen on the rod.
_SHARPNESS = 0.85
# Most of a series' noise is the model's error, which stays near the bright places that cause it. A
# weight that flattens all below that noise would also flatten thin layers and texture elsewhere.
# With the second factor the intervals of four random sections held about 90% of the pixels; with 1,
# 70%. The first is for phantoms. With 1 the rod's pale inclusion was 10% off, and with 0.3 a
# phantom's evenness no longer told an unknown scale.
_FLATTENING = 0.6, 0.3
# The relative error to which a few profiles give the light along z. In a mouse that takes two.
_PROFILE_ERROR = 0.03
# The share of the body's size by which a fit may move the sound from where a free image put it.
_SLACK = 0.03
# Waves are long from this share of the body's size on, which is about that of its finest mode.
_LONG = 0.2


def series_pixels(body: Domain, data: Sequence[Any], pixel_size: float | None) -> Image | None:
    """The pixels on which the data take the pressure; None if the data are images or fields."""
    linear = [x for x in data if isinstance(x, Signals | OperatorData)]
    if not linear:
        return None
    if len(linear) < len(data):
        raise InputError("give all sources signals, or all images, but not some of each.")
    own = [x.pixels for x in linear if isinstance(x, OperatorData)]
    if not own and pixel_size is None:
        pixel_size = min(float(heard_pixels(body, x.detectors, None).spacing[0]) for x in data)
    pixels = own or [heard_pixels(body, x.detectors, pixel_size) for x in data]
    if any((x.grid, x.thickness) != (pixels[0].grid, pixels[0].thickness) for x in pixels):
        raise InputError(
            "all data must take the pressure on the same pixels. Give the detectors one thickness "
            "and one kind of waves, and set pixel_size."
        )
    return Image(np.zeros(pixels[0].values.shape), **pixels[0].place())


class Series(Measurement):
    """Data with a sign, whose noise does not follow the pressure.

    Args:
        start, uncertain: the medium, and those of the sound's PARAMETERS that are uncertain.
        light: gives the start's light along z, if elements with a height need it.
        noise, floor: of white noise, relative to a pulse's largest sample and absolute.
        raw: whether to keep the samples as they are, in double precision, unless a band is stated.
    """

    signed = True
    sharpness = _SHARPNESS
    flattening = _FLATTENING
    instrument: Scanner

    def __init__(
        self,
        basis: Basis,
        like: Image,
        data: Sequence[Sequence[Signals | OperatorData]],
        start: Medium,
        uncertain: Mapping[str, Spread],
        light: Callable[[], AlongZ],
        noise: float | None,
        floor: float | None,
        *,
        raw: bool = False,
    ) -> None:
        self.comm = comm = basis.rows.comm
        self.noise = noise or 0.0
        self._floor = floor
        self._basis = basis
        body, shape = basis.body, (len(data), len(data[0]))
        pixelation = Pixelation(basis, like)
        self.hearing = Hearing(
            comm, like, pixelation.heard, body.length_unit, body, start, uncertain
        )
        items = {image: data[image[0]][image[1]] for image in np.ndindex(shape)}
        sensors: dict[Pulses, Sensor] = {}
        for (source, at), item in items.items():
            if isinstance(item, OperatorData):
                sensors[(source,), (at,)] = OperatorSensor(comm, item, pixelation.heard)
        signals = {image: x for image, x in items.items() if isinstance(x, Signals)}
        #: For each sensor that hears along z, what takes a column of light to its profiles.
        self._to_profiles: dict[Pulses, Floats] = {}
        self._tunables: dict[Pulses, Tunable] = {}
        groups, along = by_array(signals), None
        for images in groups:
            pulses: Pulses = tuple(x[0] for x in images), tuple(x[1] for x in images)
            detectors, profiles = signals[images[0]].detectors, None
            with about(f"the data of source {images[0][0] + 1}"):
                check_positions(detectors, like, pixelation.covered, body.length_unit)
                if detectors.has_focus and basis.dim < body.dim:
                    along = along or light()
                    profiles, self._to_profiles[pulses] = compressed(
                        along.heights, along.ratios[pulses], _PROFILE_ERROR
                    )
                own, scene = self.hearing.tuned(
                    [signals[x] for x in images], profiles, checks=not raw
                )
                band = None
                if not raw or detectors.band is not None:
                    band = counted(scene.detectors, like, body.length_unit)
                dtype = np.float64 if raw else np.float32
                slack = _SLACK * basis.size * (self.hearing.is_rough and not raw)
                self._room = ROOM / len(groups)
                sensors[pulses] = sensor = SoundSensor(
                    comm, own, scene, band, slack=slack, room=self._room, dtype=dtype
                )
                if slack:
                    stated = self.hearing.stated(detectors, profiles)
                    self._tunables[pulses] = Tunable(sensor, stated, self.hearing.parameters)
        self._sensors = sensors
        if along is not None:
            self.follow(along)
        if not raw:
            sensors |= {
                k: without_clutter(x) for k, x in sensors.items() if isinstance(x, SoundSensor)
            }

        shortest, longest = self._waves()
        #: The length of the shortest wave that counts.
        self.shortest = shortest
        self.instrument = scanner = Scanner(pixelation, shape, sensors, (shortest, longest))
        self.values = scanner.padded(lambda _, sensor: sensor.values)
        self.measured = scanner.measured
        self.counts = self.volumes = np.broadcast_to(1.0, self.values.shape)
        for source, squares in enumerate(total(comm, np.sum(self.values**2, axis=2))):
            if not squares.all():
                raise InputError(f"the data of source {source + 1} are zero throughout.")
        # Eight sites to a period: unlike an image, sound may carry nothing of the widest waves.
        period = min(max(8 * basis.width, 4 * shortest), np.sqrt(basis.dim) * longest)
        self.detail = max(round(basis.size / period), 3)

    @property
    def hears_along_z(self) -> bool:
        """Whether the data depend on how the light falls off along z."""
        return bool(self._to_profiles)

    def follow(self, light: AlongZ) -> None:
        """From now on, hear the pressure as if it fell off along z as this light does."""
        for pulses, matrix in self._to_profiles.items():
            sensor = self._sensors[pulses]
            assert isinstance(sensor, SoundSensor)
            columns = np.moveaxis(light.ratios[pulses] @ matrix, -1, 1)
            sensor.amounts = light.at(columns, sensor.scene.points)

    def tune(self, numbers: Floats) -> None:
        """From now on, hear with these numbers of the Parameters. The hearing must be rough."""
        for pulses, tunable in self._tunables.items():
            sensor = self._sensors[pulses]
            assert isinstance(sensor, SoundSensor)
            sensor.waves = tunable.at(numbers, self._room).waves

    def apply(self, data: Floats) -> Floats:
        """Whiten the errors of some data. With `transpose` this is a LinearMap."""
        scanner, maps = self.instrument, self._whitenings
        return scanner.padded(lambda pulses, _: maps[pulses].apply(scanner.part(data, pulses)))

    def transpose(self, load: Floats) -> Floats:
        scanner, maps = self.instrument, self._whitenings
        return scanner.padded(lambda pulses, _: maps[pulses].transpose(scanner.part(load, pulses)))

    def across_pulses(self) -> Floats:
        """The matrix (images, images) that whitens the scanner's probe about as `apply` does."""
        scanner, shape = self.instrument, self.values.shape[:2]
        matrix = np.zeros((*shape, *shape))
        for pulses, whitening in self._whitenings.items():
            block = whitening.on_pulses(scanner.part(scanner.probe, pulses).mean(axis=0))
            matrix[*np.array(pulses)[:, :, None], *pulses] = block
        return matrix.reshape(shape[0] * shape[1], -1)

    def brightness(self, prediction: Floats) -> float:
        # Whitened, the data would be mostly details, of which a smooth start has none.
        values = self.values
        sums = [np.vdot(*x) for x in ((values, prediction), [prediction] * 2, [values] * 2)]
        both, model, data = total(self.comm, sums) + 1e-300
        # Where the start resembles the data too little for a regression, their sizes are compared.
        return float(both / model if both > 0.1 * np.sqrt(model * data) else np.sqrt(data / model))

    def smooth_error(self, prediction: Floats) -> float:
        """The relative residual in the long waves, which tell of the pressure's large scales.

        It is 1 if the band has none of them, and otherwise stays below that.
        """
        squares, heard = np.zeros(2), False
        for pulses, sensor in self._sensors.items():
            if isinstance(sensor, SoundSensor):
                long = sensor.cosines.frequencies * _LONG * self._basis.size < sensor.scene.speed
                left = sensor.values - self.instrument.part(prediction, pulses)
                squares += [np.sum(x[..., long] ** 2) for x in (left, sensor.values)]
                heard = True
        left, whole = total(self.comm, squares)
        return min(float(np.sqrt(left / whole)), 0.99) if whole else float(heard)

    def shown(self, pressure: Floats) -> Floats:
        return pressure.mean(axis=3)

    def compared(self, prediction: Floats) -> dict[str, Any]:
        measured, fitted = (self.instrument.whole(x) for x in (self.values, prediction))
        pairs = [x for row in zip(measured, fitted, strict=True) for x in zip(*row, strict=True)]
        left, squares = np.sum([[np.nansum((x - y) ** 2), np.nansum(x**2)] for x, y in pairs], 0)
        return {
            "signals": {"measured": measured, "fitted": fitted},
            "explained": float(1 - left / squares),
        }

    def settings(self) -> dict[str, Any]:
        bands = [x.band for x in self._sensors.values() if isinstance(x, SoundSensor) and x.band]
        band = {"band": [min(x.low for x in bands), max(x.top for x in bands)]} if bands else {}
        return band | self.hearing.speeds()

    @cached_property
    def _whitenings(self) -> dict[Pulses, White | Whitening]:
        maps: dict[Pulses, White | Whitening] = {}
        for pulses, sensor in self._sensors.items():
            if isinstance(sensor, OperatorSensor):
                values = sensor.data.values
                own = roughness(values) * (self.noise == 0) if self._floor is None else self._floor
                maps[pulses] = White(self._stated(own, float(np.nanmax(np.abs(values)))))
            elif isinstance(sensor, SoundSensor):
                peaks = [float(np.nanmax(np.abs(x))) for x in sensor.whole(sensor.values)]
                deviations = [self._stated(self._floor or 0.0, x) for x in peaks]
                maps[pulses] = Whitening(sensor, deviations)
        return maps

    def _stated(self, floor: float, peak: float) -> float:
        """The deviation of white noise in a pulse with this largest sample."""
        return float(np.linalg.norm([floor, self.noise * peak, MODEL_ERROR * peak]))

    def _waves(self) -> tuple[float, float]:
        """The shortest and the longest wave that the first array hears well."""
        for sensor in self._sensors.values():
            if isinstance(sensor, SoundSensor) and sensor.band is not None:
                low = max(sensor.band.low, passed(sensor.scene.detectors, 0.5).low)
                low = min(low, 0.7 * sensor.band.top)
                return sensor.scene.speed / sensor.band.top, sensor.scene.speed / (low + 1e-300)
        return 0.0, np.inf
