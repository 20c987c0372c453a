"""Time series and a user's own data as a Measurement."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import largest, total
from qpat_fem.forward.factors import Factors
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.acoustics.grid import heard_pixels
from qpat_fem.instruments.time_series import Scanner
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.data.measurement import MODEL_ERROR, Measurement
from qpat_fem.model.detectors import OperatorData, Signals

# No array hears edges of all directions alike. The prior's weight falls by this, as for a slight
# blur; it was chosen on the rod.
_SHARPNESS = 0.85


def series_pixels(body: Domain, data: Sequence[Any], pixel_size: float | None) -> Image | None:
    """The pixels on which the data take the pressure; None if the data are images or fields."""
    linear = [x for x in data if isinstance(x, Signals | OperatorData)]
    if not linear:
        return None
    if len(linear) < len(data):
        raise InputError("give all sources signals, or all images, but not some of each.")
    own = [x.pixels for x in linear if isinstance(x, OperatorData)]
    pixels = own or [heard_pixels(body, x.detectors, pixel_size) for x in data]
    if any((x.grid, x.thickness) != (pixels[0].grid, pixels[0].thickness) for x in pixels):
        raise InputError(
            "all data must take the pressure on the same pixels. Give the detectors one thickness "
            "and one kind of waves, and set pixel_size."
        )
    return Image(np.zeros(pixels[0].values.shape), **pixels[0].place())


class Series(Measurement):
    """Data with a sign, whose noise is the same throughout each pulse.

    ``noise`` is relative to a pulse's largest sample. Without it and without a ``floor``, the data
    tell their noise themselves.
    """

    signed = True
    sharpness = _SHARPNESS
    instrument: Scanner

    def __init__(
        self,
        basis: Basis,
        factors: Factors,
        like: Image,
        data: Sequence[Sequence[Signals | OperatorData]],
        noise: float | None,
        floor: float | None,
    ) -> None:
        self.comm = basis.rows.comm
        self.noise = noise or 0.0
        self.instrument = scanner = Scanner(basis, factors, like, data, basis.body.length_unit)
        self.values = scanner.padded({i: x.values for i, x in scanner.sensors.items()})
        self.measured = (
            scanner.padded({i: 1.0 * x.measured for i, x in scanner.sensors.items()}) > 0
        )
        self.counts = self.volumes = np.broadcast_to(1.0, self.values.shape)
        deviations = np.zeros((*self.values.shape[:2], 1))
        for image, sensor in scanner.sensors.items():
            if not (peak := largest(self.comm, np.abs(sensor.values))) > 0:
                raise InputError(f"the data of source {image[0] + 1} are zero throughout.")
            absolute = sensor.floor * (self.noise == 0) if floor is None else floor
            deviations[image] = np.linalg.norm([absolute, self.noise * peak, MODEL_ERROR * peak])
        self.floors = self.stated = np.broadcast_to(deviations, self.values.shape)
        # Eight sites to a period: unlike an image, sound may carry nothing of the widest waves.
        self.detail = max(round(basis.size / basis.width / 8), 3)

    def brightness(self, prediction: Floats) -> float:
        sums = [
            np.vdot(*x) for x in ((self.values, prediction), [prediction] * 2, [self.values] * 2)
        ]
        both, model, data = total(self.comm, sums) + 1e-300
        # Where the start resembles the data too little for a regression, their sizes are compared.
        return float(both / model if both > 0.1 * np.sqrt(model * data) else np.sqrt(data / model))

    def shown(self, pressure: Floats) -> Floats:
        return pressure.mean(axis=3)

    def compared(self, prediction: Floats) -> dict[str, Any]:
        series = {"measured": self.values, "fitted": prediction}
        sums = [np.sum(x**2) for x in (self.values - prediction, self.values)]
        return {
            "signals": {name: self.instrument.whole(x) for name, x in series.items()},
            "explained": float(1 - np.divide(*total(self.comm, sums))),
        }
