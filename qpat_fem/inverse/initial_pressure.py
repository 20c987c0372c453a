"""The initial pressure alone from time series, and a body's outline in it."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from scipy import ndimage, optimize

from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import Comm, one_thread, total
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.acoustics.grid import as_slab
from qpat_fem.instruments.pulse_operator import SoundSensor
from qpat_fem.model.detectors import Signals

#: Steps of L-BFGS-B. These find what the detectors hear well. Further ones add what lies below
#: their band: on a real scan that lowers the residual, but fills the water and blurs the outline.
ITERATIONS = 15
#: The weight of the squared gradient, relative to the data's largest curvature. It takes 4% off the
#: finest detail where that is heard best, and more where less is heard.
SMOOTHING = 0.005
# Steps that L-BFGS-B remembers. Each takes the memory of two images.
_REMEMBERED = 6
_STILL = np.zeros(2)


def initial_pressure(
    signals: Signals,
    like: Image,
    *,
    length_unit: str,
    smoothing: float = SMOOTHING,
    iterations: int = ITERATIONS,
    comm: Comm = MPI.COMM_WORLD,
) -> tuple[Image, dict[str, Floats]]:
    """The non-negative image that fits time series best, with a penalty on its gradient.

    Args:
        signals: of one pulse.
        like: an image with the pixels to find.
        length_unit: that of the pixels and the detectors' positions.
        smoothing: the penalty's weight, relative to the data's.
        iterations: of SciPy's L-BFGS-B.
        comm: the ranks that share the detectors.

    Returns:
        The image, and the "measured" and the "fitted" series, with NaN where they did not count.
    """
    if not (smoothing >= 0 and iterations >= 1):
        raise InputError("smoothing must not be negative, and iterations must be at least 1.")
    like = as_slab(like, signals.detectors, length_unit)
    shape, everything = like.values.shape, np.arange(like.values.size)
    with one_thread():
        sensor = SoundSensor(comm, signals, like, everything, length_unit)
        descent = sensor.transpose(sensor.values, _STILL)
        if not descent.any():
            raise InputError(
                "the signals are zero in the time in which sound from the image arrives."
            )
        echo = sensor.apply(descent, _STILL)
        # The data's largest curvature is a little more than that along the back-projection.
        curvature = 1.5 * total(comm, echo @ echo) / (descent @ descent)
        # L-BFGS-B's first step has the length 1. In this unit it is a step of steepest descent.
        unit = np.linalg.norm(descent) / curvature

        def objective(scaled: Floats) -> tuple[float, Floats]:
            """Half the misfit and the penalty, less their value at zero; and the gradient."""
            if not scaled.any():
                return 0.0, -descent / (curvature * unit)
            fitted = sensor.apply(scaled, _STILL)
            residual = fitted - sensor.values / unit
            rough = -smoothing * ndimage.laplace(scaled.reshape(shape), mode="nearest").ravel()
            gained = total(comm, fitted @ (fitted - 2 * sensor.values / unit)) / curvature
            gradient = sensor.transpose(residual, _STILL) / curvature + rough
            return (gained + scaled @ rough) / 2, gradient

        image = (
            unit
            * optimize.minimize(
                objective,
                np.zeros(len(everything)),
                method="L-BFGS-B",
                jac=True,
                bounds=optimize.Bounds(0, np.inf),
                options={"maxiter": iterations, "maxcor": _REMEMBERED, "gtol": 0},
            ).x
        )
        fitted = sensor.apply(image, _STILL)
    series = {"measured": sensor.whole(sensor.values), "fitted": sensor.whole(fitted)}
    return Image(image.reshape(shape), **like.place()), series


def back_projection(signals: Signals, like: Image, length_unit: str, comm: Comm) -> Image:
    """The transpose of the model applied to the series, scaled to fit them best."""
    like = as_slab(like, signals.detectors, length_unit)
    sensor = SoundSensor(comm, signals, like, np.arange(like.values.size), length_unit)
    image = sensor.transpose(sensor.values, _STILL)
    echo = sensor.apply(image, _STILL)
    scale = (image @ image) / (total(comm, echo @ echo) + 1e-300)
    return Image(scale * image.reshape(like.values.shape), **like.place())


def proposed_outline(images: Sequence[Image]) -> Bools:
    """The largest bright object in some images on the same pixels, closed and filled.

    A body's rim is its brightest large feature, since the light enters there.
    """
    summed = sum(x.values / (x.values.max() + 1e-300) for x in images)
    size = max(images[0].values.shape)
    smooth = ndimage.gaussian_filter(summed, size / 300)
    # Vessels would otherwise be the bright class, and the rest of the body the dark one.
    clipped = smooth.clip(max=np.quantile(smooth, 0.9))
    bright = np.pad(clipped > _otsu(clipped), reach := size // 25 + 1)
    grown = ndimage.distance_transform_edt(~bright) < reach
    body = ndimage.distance_transform_edt(ndimage.binary_fill_holes(grown)) >= reach
    body = (
        ndimage.gaussian_filter(1.0 * body, size / 100)[(slice(reach, -reach),) * body.ndim] > 0.5
    )
    parts, count = ndimage.label(body)
    return parts == 1 + np.bincount(parts.ravel())[1:].argmax() if count else body


def _otsu(values: Floats) -> float:
    """The threshold that sets two classes of values furthest apart."""
    counts, edges = np.histogram(values, 256)
    below, sums = counts.cumsum()[:-1], (counts * edges[:-1]).cumsum()
    apart = (sums[-1] * below / values.size - sums[:-1]) ** 2 / (below * (values.size - below) + 1)
    return float(edges[1 + apart.argmax()])
