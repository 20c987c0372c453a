"""A body's own speed of sound and its loss, against closed forms and the full wave equation."""

import numpy as np
import pytest
import wave_equation
from instruments.direct_sums import SOUND, SPEED, blob, error, midpoints, on_centres, ring, times_of
from scipy import fft, ndimage, optimize

import qpat_fem as qp
from qpat_fem.instruments.acoustics.medium import sound_medium
from qpat_fem.instruments.acoustics.rays import Rays

WIDTH = 0.2
#: In nepers per mm and MHz, of one dB per cm and MHz.
NEPERS = np.log(10) / 200


def tissue(speed=None, attenuation=0.0):
    return qp.Medium(scattering=0.0, sound_speed=speed, sound_attenuation=attenuation)


def rays_in(body, medium, points):
    like = qp.Image(np.zeros([1] * body.dim), 1.0)
    return Rays(
        sound_medium(body, medium, like), 1500.0, np.pad(points, [(0, 0), (0, 3 - body.dim)])
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("speed", [1440.0, 1590.0])
def test_rays_leave_a_slab_by_snell_s_law(speed, dim):
    """The slab is 0 < y < 8, and the rays meet its face at up to 37 degrees."""
    body = qp.Domain.box([16, 8, 4][:dim], [1] * dim, length_unit="mm")
    points = np.array([[8, 6, 2], [4, 7, 2], [9, 3, 2.0]])[:, :dim]
    detectors = np.array([[8, -10, 2], [16, -9, 2], [0, -12, 2.0]]) * [1, 1, dim == 3]
    found = rays_in(body, tissue(speed, 0.8), points).paths(detectors)
    exact, straight, inside = np.zeros((3, 3, 3))
    for d, p in np.ndindex(3, 3):
        a, b = detectors[d, :2], points[p, :2]

        def way(x, a=a, b=b):
            return np.hypot(x - a[0], a[1]) + np.hypot(x - b[0], b[1]) * 1500 / speed

        fermat, distance = optimize.minimize_scalar(way), np.linalg.norm(a - b)
        exact[d, p], inside[d, p] = fermat.fun - distance, np.hypot(fermat.x - b[0], b[1])
        straight[d, p] = distance * b[1] / (b[1] - a[1]) * (1500 / speed - 1)
    misses = [1e3 * np.abs(x - exact).max() for x in (found.delays, straight, 0)]
    losses = np.abs(found.losses / (0.8 * NEPERS * inside) - 1).max()
    print(
        f"{dim}D, {speed}: µm of the rays, straight ones, none {np.round(misses, 1)}; {losses:.1%}"
    )
    assert misses[0] < 0.6 * misses[1]
    assert losses < 0.04


@pytest.mark.parametrize("unit", ["mm", "cm"])
@pytest.mark.parametrize(("speed", "attenuation"), [(1560.0, 0.0), (None, 3.0), (1450.0, 1.0)])
def test_a_ball_is_heard_through_a_slab(speed, attenuation, unit):
    """At normal incidence, with the depth d and the distance h from the face, the pressure is

        T (d − s) f(d − s) / 2 (d + h c₀ / c),     s = c (t − h / c₀),     T = 2 c₀ / (c + c₀),

    and its spectrum falls by exp(−α d f).
    """
    size, c = {"mm": 1.0, "cm": 0.1}[unit], (speed or 1500) / 1000
    body = qp.Domain.box(size * np.array([6, 8, 6]), [1, 1, 1], length_unit=unit)
    image = blob([3, 6, 3], WIDTH, 0.08)
    image = qp.Image(image.values, size * 0.08, size * image.origin)
    array = qp.Detectors(size * np.array([[3, -9, 3]]), samples=300, **SOUND)
    found = qp.record(body, image, array, medium=tissue(speed, attenuation))
    lags = 6 - c * (times_of(found) - 9 / SPEED)
    exact = SPEED / (c + SPEED) * lags * np.exp(-(lags**2) / (2 * WIDTH**2)) / (6 + 9 * SPEED / c)
    exact = fft.irfft(fft.rfft(exact) * np.exp(-attenuation * NEPERS * 6 * fft.rfftfreq(300, 0.05)))
    print(f"slab of {speed} m/s, {attenuation} dB, {unit}: {error(found.values[0], exact):.2%}")
    assert error(found.values[0], exact) < 0.03
    assert error(qp.record(body, image, array).values[0], exact) > 0.25


def test_rays_against_the_full_wave_equation():
    """A disc of 8 mm at 1560 m/s holds a slower organ, and three sources."""
    x, y = np.meshgrid(*[midpoints(120, 12)] * 2, indexing="ij")
    inside = ((4 - np.hypot(x, y)) / 0.1 + 0.5).clip(0, 1)
    speed = 1560 - 50 * np.exp(-((x - 1) ** 2 + (y + 1) ** 2) / 4)
    places = [(0.3, 0.2), (-2, 1), (1.5, -2.2)]
    pressure = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * WIDTH**2)) for a, b in places)
    keys = {"waves": "cylindrical", "sampling_rate": 40.0, "samples": 320}
    array = on_centres(ring(8, 7.0, **keys), 0.1)
    [exact] = wave_equation.series(
        pressure[None], 1500 + inside * (speed - 1500), inside, 0.1, array.positions[:, :2], 40, 320
    )
    # The reference takes its values at points, and the package as means over pixels.
    image = qp.Image(pressure - ndimage.laplace(pressure) / 24, 0.1, -6)
    body = qp.disk(8, length_unit="mm", cell_size=0.5)
    media = tissue(qp.Image(speed, 0.1, -6), 1.0), tissue(1560.0, 1.0), None
    found = [qp.record(body, image, array, medium=x).values for x in media]
    # The steps between the pixels sound at 15 MHz, and the reference has none. This removes them.
    exact, *found = ndimage.gaussian_filter1d([exact, *found], 1.2)
    errors = [error(x, exact) for x in found]
    print("full waves, against the map, one speed, and water: {:.1%} {:.1%} {:.1%}".format(*errors))
    assert errors[0] < 0.07
    assert errors[1] > 2 * errors[0]


def test_every_form_of_a_quantity_gives_the_same_medium(tmp_path):
    labels = np.repeat([1, 2], 8).reshape(4, 4)
    np.save(tmp_path / "labels.npy", labels)
    body = qp.read_domain(tmp_path / "labels.npy", length_unit="mm", spacing=1.0)
    halves = np.where(labels == 1, 1450.0, 1600.0)
    # A map may be 0 outside the body.
    padded = qp.Image(np.pad(halves, 1), 1.0, -1)
    for speed in ({1: 1450, 2: 1600}, padded, lambda x: np.where(x[0] < 2, 1450.0, 1600.0)):
        points, detectors = np.array([[0.5, 2]]), np.array([[9, 2, 0], [-9, 2, 0.0]])
        delays = rays_in(body, tissue(speed), points).paths(detectors).delays[:, 0]
        slow, fast = 1500 / 1450 - 1, 1500 / 1600 - 1
        assert delays == pytest.approx([1.5 * slow + 2 * fast, 0.5 * slow], abs=1e-3)


@pytest.mark.parametrize(
    ("speed", "attenuation", "message"),
    [
        (1.54, 0.0, "sound_speed is in m/s"),
        (lambda x: 1500 - 2000 * x[0], 0.0, "sound_speed"),
        (None, -0.5, "sound_attenuation"),
        (None, 50.0, "sound_attenuation is in dB per cm and MHz"),
        (np.nan, 0.0, "sound_speed"),
    ],
)
def test_bad_values_are_refused_by_name(speed, attenuation, message):
    body = qp.Domain.box([1, 1], [2, 2], length_unit="mm")
    with pytest.raises(qp.InputError, match=message):
        qp.record(body, 1.0, ring(4, 5.0), medium=tissue(speed, attenuation))
