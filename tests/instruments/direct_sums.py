"""Sound as a plain sum over sources and over points on an element, with nothing of the package's.

A Gaussian ball f sends the pressure (R − c t) f(R − c t) / 2R to the distance R. Lengths are in mm.
"""

from dataclasses import replace

import numpy as np

import qpat_fem as qp

SPEED = 1.5
SOUND = {"sampling_rate": 20.0, "sound_speed": 1500.0}
#: Any body will do for an Image that is heard as it is.
SQUARE = qp.Domain.box([1, 1], [1, 1], length_unit="mm")


def error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def midpoints(count, size=1.0):
    return ((np.arange(count) + 0.5) / count - 0.5) * size


def ring(count, radius, **keys):
    angles = 2 * np.pi * np.arange(count) / count
    return qp.Detectors(radius * np.column_stack([np.cos(angles), np.sin(angles)]), **SOUND | keys)


def on_centres(array, pixel):
    """With each detector moved to its pixel's centre, where a solver on a grid has its values."""
    return replace(array, positions=(np.floor(array.positions[:, :2] / pixel) + 0.5) * pixel)


def blob(centre, width, pixel):
    """An Image whose pixels, taken as boxes, have the variance of a Gaussian of this deviation."""
    count = 2 * int(np.ceil(4 * width / pixel))
    variance = width**2 - pixel**2 / 12
    line = np.exp(-(midpoints(count, count * pixel) ** 2) / (2 * variance)) * width / variance**0.5
    values = np.prod(np.meshgrid(*[line] * len(centre)), axis=0)
    return qp.Image(values, pixel, np.subtract(centre, count * pixel / 2))


def balls(centres, amounts, width, points, times):
    """The mean pressure on some points, from Gaussian balls of this deviation."""
    radii = np.linalg.norm(np.asarray(centres)[:, None] - points, axis=2)
    # The distances are first counted in fine bins, which is all that the sum depends on.
    weights = (np.asarray(amounts)[:, None] / (2 * radii * len(points))).ravel()
    sums = np.bincount(np.rint(radii.ravel() / 0.002).astype(int), weights)
    lags = 0.002 * np.flatnonzero(sums)[:, None] - SPEED * times
    return sums[sums != 0] @ (lags * np.exp(-(lags**2) / (2 * width**2)))


def column(centre, profile, width, half_length):
    """The centres and amounts of balls that add up to a 2D Gaussian times a smooth profile(z)."""
    z = midpoints(int(4 * half_length / width), 2 * half_length)
    amounts = profile(z) * (z[1] - z[0]) / (np.sqrt(2 * np.pi) * width)
    return np.column_stack([np.tile(centre, (len(z), 1)), z]), amounts


def face(detectors, number, along, facing, count=40):
    """Points that evenly cover the outline of one element, and lie on its cylinder or bowl."""
    if size := detectors.element_diameter:
        u, v = (x.ravel() for x in np.meshgrid(*[midpoints(2 * count, size)] * 2))
        u, v = (x[np.hypot(u, v) < size / 2] for x in (u, v))
    else:
        sides = midpoints(count // 3, detectors.element_width)
        u, v = (x.ravel() for x in np.meshgrid(sides, midpoints(count, detectors.element_height)))
    focus, squares = detectors.element_focus, v**2 + u**2 * bool(size)
    bulge = 0 * u if focus is None else focus - np.sqrt(focus**2 - squares)
    frame = np.array([along, np.cross(facing, along), facing])
    return detectors.positions[number] + np.column_stack([u, v, bulge]) @ frame


def times_of(signals):
    detectors = signals.detectors
    return detectors.start + np.arange(signals.values.shape[1]) / detectors.sampling_rate
