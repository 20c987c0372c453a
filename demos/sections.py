"""Random sections of a small animal, and their images under the inVision's beams.

A section is the same all along z. It has skin, fat, three to five organs, two large vessels and a
dozen small ones. Haemoglobin and saturation have a fine texture and a trend across the body, and
each tissue has its own scattering and its own exponent of that. A *uniform* section has the same
anatomy, but no texture, no trend, and one scattering throughout.

The images come from pixels of half the size, cells of under half the size, and more than twice the
ordinates of the fit. Each wavelength is solved by itself, so that the exponent can vary.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import ndimage

import qpat_fem as qp

WAVELENGTHS = [700, 760, 800, 850]
#: In mm: the images' pixels, half the width of their field of view, and the body's length.
PIXEL, HALF_WIDTH, LENGTH = 0.2, 11.2, 30.0
#: What a user would state: µM of each haemoglobin, and the reduced scattering in 1/mm at 800 nm.
TYPICAL = {"HbO2": 60.0, "Hb": 30.0, "scattering": 0.9, "exponent": 1.2}
#: By how much, relatively, the true scattering and its exponent differ from those.
UNCERTAIN = {"scattering": 0.25, "scattering_exponent": 0.25}
ANISOTROPY = 0.8
_FINE = PIXEL / 2
_ORIGIN = [-HALF_WIDTH, -HALF_WIDTH]


@dataclass(frozen=True)
class Section:
    """Arrays on the images' pixels. Label 1 is all that is neither an organ nor a large vessel.

    The ``tissues`` and the exact ``pressures`` are on pixels of half the size.
    """

    labels: Any
    oxygenated: Any
    reduced: Any
    images: Any
    noise: float
    scattering: float
    tissues: Any
    pressures: Any


def image(values: Any, spacing: float = PIXEL) -> qp.Image:
    return qp.Image(values, spacing, _ORIGIN, thickness=1.0)


def experiment(labels: Any, spacing: float, folder: Any, cell_size: Any, **solver: Any) -> Any:
    """The beams on the body of some labels, for this rank alone."""
    path = folder / f"labels_{MPI.COMM_WORLD.rank}.npy"
    np.save(path, labels.astype(np.uint8))
    place = {"spacing": spacing, "origin": _ORIGIN, "cell_size": cell_size, "length": LENGTH}
    body = qp.read_domain(path, length_unit="mm", comm=MPI.COMM_SELF, **place)
    return qp.Experiment(body, [qp.read_device("invision", length_unit="mm")], **solver)


def start() -> qp.Medium:
    """The medium of typical values."""
    return qp.Medium(
        chromophores={
            x: qp.Chromophore(TYPICAL[x], qp.absorption_spectrum(x)) for x in ("HbO2", "Hb")
        },
        reduced_scattering=TYPICAL["scattering"],
        scattering_spectrum=qp.power_law(TYPICAL["exponent"], 800),
        anisotropy=ANISOTROPY,
    )


def section(seed: int, folder: Any, *, uniform: bool = False) -> Section:
    """Draw a section, and image it with 2 to 5% noise."""
    random = np.random.default_rng(seed)
    labels, tissues = _anatomy(random)
    inside = labels > 0
    count = tissues.max() + 1
    varied = 0.0 if uniform else 1.0

    def field(length: float) -> Any:
        """A smooth random field with the deviation 1."""
        white = random.normal(size=(2 * len(labels),) * 2)
        smooth = np.fft.ifft2(ndimage.fourier_gaussian(np.fft.fft2(white), length / 2 / _FINE)).real
        return (smooth / smooth.std())[: len(labels), : len(labels)]

    # Tissue 1 is muscle, 2 skin, 3 fat, 4 an artery's blood, 5 a vein's, and the rest are organs.
    blood = 80 * np.exp(0.25 * random.normal() + random.normal(0.3, 0.7, count))
    blood[1:4] = np.array([75, 50, 25]) * np.exp(0.25 * random.normal())
    saturation = random.uniform(0.4, 0.85, count)
    saturation[1:6] = [*random.uniform(0.6, 0.75, 3), 0.97, 0.62]
    depth = ndimage.distance_transform_edt(inside)
    texture = random.uniform(0.1, 0.25) * field(random.uniform(0.7, 2))
    trend = random.uniform(0.1, 0.25) * field(random.uniform(4, 10))
    trend += random.normal(0, 0.2) * (depth / depth.max() - 0.3)
    is_blood = np.isin(tissues, (4, 5))
    total = np.where(is_blood, 2200.0, blood[tissues] * np.exp(varied * (texture + trend)))
    share = saturation[tissues] + varied * ~is_blood * 0.05 * field(random.uniform(2, 4))
    share = share.clip(0.05, 0.99)

    factor = np.exp(UNCERTAIN["scattering"] * random.normal())
    by_tissue = random.normal(0, 0.25, count)[tissues] + 0.1 * field(3)
    scattering = TYPICAL["scattering"] * factor * np.exp(varied * by_tissue)
    exponent = TYPICAL["exponent"] * np.exp(UNCERTAIN["scattering_exponent"] * random.normal())
    exponent = exponent * np.exp(varied * random.normal(0, 0.25, count)[tissues])

    amounts = {"HbO2": total * share, "Hb": total * (1 - share)}
    setup = experiment(inside, _FINE, folder, 0.5, ordinates=110, tolerance=1e-5)
    exact = [_pressure(setup, amounts, scattering, exponent, x) for x in WAVELENGTHS]
    noise = random.uniform(0.02, 0.05)
    images = np.array([_halved(x) for x in exact])
    return Section(
        ndimage.median_filter(labels, 3)[::2, ::2] * (_halved(1.0 * inside) >= 0.5),
        *(_halved(x) for x in amounts.values()),
        images * random.normal(1, noise, images.shape),
        noise,
        float(np.exp(np.log(scattering[inside]).mean())) / TYPICAL["scattering"],
        tissues * inside,
        np.array(exact),
    )


def _anatomy(random: Any) -> tuple[Any, Any]:
    """The regions that a user could segment, and the tissues, on the fine pixels."""
    count = round(2 * HALF_WIDTH / _FINE)
    x, y = (np.indices((count, count)) + 0.5) * _FINE - HALF_WIDTH
    angle = np.arctan2(y, x)

    def wavy(size: float) -> Any:
        return sum(size * random.normal() * np.cos(n * angle + 7 * random.random()) for n in (2, 3))

    inside = np.hypot(x, y) < (random.uniform(7, 10) * (1 + wavy(0.04))).clip(max=HALF_WIDTH - 0.4)
    depth = ndimage.distance_transform_edt(inside) * _FINE
    labels = inside.astype(int)
    tissues = np.select([depth < 0.3, depth < 0.8 + wavy(0.3)], [2, 3], 1)
    room = depth - 1.2
    radii = [*random.uniform(1.3, 3.0, random.integers(3, 6)), 0.6, 0.8]
    for number, radius in enumerate(radii):
        radius = min(radius, room.max() - 0.1)
        centre = random.choice(np.flatnonzero(room > radius))
        turn, squeeze = random.uniform(0, np.pi), random.uniform(0.65, 1) if radius > 1 else 1
        turned = (x - x.flat[centre] + 1j * (y - y.flat[centre])) * np.exp(1j * turn)
        part = np.hypot(turned.real, turned.imag / squeeze) < radius
        labels[part] = number + 2
        tissues[part] = number + 6 if number < len(radii) - 2 else number - len(radii) + 6
        room = np.minimum(room, ndimage.distance_transform_edt(~part) * _FINE - 0.5)
    for centre in random.choice(np.flatnonzero((depth > 0.8) & (labels == 1)), 12):
        part = np.hypot(x - x.flat[centre], y - y.flat[centre]) < random.uniform(0.12, 0.3)
        tissues[part & (labels == 1)] = random.integers(4, 6)
    return labels, tissues


def _pressure(setup: Any, amounts: Any, scattering: Any, exponent: Any, wavelength: float) -> Any:
    """On the fine pixels, with NaN for those that do not lie in the body."""
    per_cm = sum(x * qp.absorption_spectrum(name)([wavelength]) for name, x in amounts.items())
    absorption = per_cm / 10
    medium = qp.Medium(
        absorption=image(absorption, _FINE),
        reduced_scattering=image(scattering * (wavelength / 800) ** -exponent, _FINE),
        anisotropy=ANISOTROPY,
    )
    blank = [image(np.ones(absorption.shape), _FINE)]
    model = qp.ForwardModel(setup, blank, medium, unknowns=["gruneisen"], basis="pixels")
    pressure = np.full(absorption.size, np.nan)
    pressure[model.sites[model._measured[0, 0]]] = model(model.start)
    return pressure.reshape(absorption.shape)


def _halved(values: Any) -> Any:
    return values.reshape(len(values) // 2, 2, -1, 2).mean(axis=(1, 3))
