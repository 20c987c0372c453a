"""The initial pressure alone, from time series."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import ndimage, optimize

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, unknown_name
from qpat_fem.base.parallel import Comm, one_thread, total
from qpat_fem.base.progress_bar import Advance
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.acoustics.band import counted
from qpat_fem.instruments.acoustics.scene import Scene
from qpat_fem.instruments.sensors import SoundSensor
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.sound.clutter import without_clutter
from qpat_fem.inverse.sound.hearing import Hearing, by_array
from qpat_fem.inverse.sound.parameters import PARAMETERS, TISSUE
from qpat_fem.model.detectors import Signals
from qpat_fem.model.medium import Medium

#: Steps of L-BFGS-B. These find what the detectors hear well. Further ones add what lies below
#: their band: on a real scan that lowers the residual, but fills the water and blurs the outline.
ITERATIONS = 15
#: The weight of the squared gradient, relative to the data's largest curvature. It takes 4% off the
#: finest detail where that is heard best, and more where less is heard.
SMOOTHING = 0.005
# Steps that L-BFGS-B remembers. Each takes the memory of two images.
_REMEMBERED = 6


def initial_pressure(
    signals: Signals,
    like: Image,
    *,
    length_unit: str,
    smoothing: float = SMOOTHING,
    iterations: int = ITERATIONS,
    comm: Comm = MPI.COMM_WORLD,
    domain: Domain | None = None,
    medium: Medium | None = None,
    uncertain: Mapping[str, float | Mapping[str, float]] | None = None,
) -> tuple[Image, dict[str, Floats]]:
    """The non-negative image that fits time series best, with a penalty on its gradient.

    To elements with a height, a 2D image reaches as far along z as suits the data best.

    Args:
        signals: of one pulse.
        like: an image with the pixels to find.
        length_unit: that of the pixels and the detectors' positions.
        smoothing: the penalty's weight, relative to the data's.
        iterations: of SciPy's L-BFGS-B.
        comm: the ranks that share the detectors.
        domain, medium: a body, within which the medium's speed of sound and attenuation hold.
        uncertain: "sound_speed", "tissue_sound_speed" or "delay", as for `reconstruct`.

    Returns:
        The image, and the "measured" and the "fitted" series. Both are as far as they lie in the
        band, without baseline and clutter, and NaN where sound from the image cannot be.
    """
    with one_thread():
        hearing = of_view(like, length_unit, comm, domain, medium, uncertain)
        sensor = without_clutter(sensor_of(comm, *hearing.tuned([signals])))
        return non_negative(sensor, smoothing, iterations)


class Survey(NamedTuple):
    """An image for each pulse, and the share of all their series' energy that those explain."""

    images: list[Image]
    explained: float


def survey(hearing: Hearing, pulses: Sequence[Signals], advance: Advance, **options: Any) -> Survey:
    """`initial_pressure` for several pulses, which share their focus and their arrays' waves."""
    images, squares = {}, np.zeros(2)
    with one_thread():
        for numbers in by_array(dict(enumerate(pulses))):
            own, scene = hearing.tuned([pulses[k] for k in numbers])
            sensor = without_clutter(sensor_of(hearing.comm, own, scene))
            for at, number in enumerate(numbers):
                images[number], fit = non_negative(sensor.like_pulses([at]), **options)
                squares += [np.nansum((fit["measured"] - x) ** 2) for x in (fit["fitted"], 0)]
                advance(f"{len(images)} of {len(pulses)} pulses", len(images) / len(pulses))
    return Survey([images[k] for k in range(len(pulses))], float(1 - squares[0] / squares[1]))


def of_view(
    like: Image,
    length_unit: str,
    comm: Comm,
    domain: Domain | None = None,
    medium: Medium | None = None,
    uncertain: Mapping[str, float | Mapping[str, float]] | None = None,
    texture: Any = None,
) -> Hearing:
    """The Hearing of all pixels of an image. ``texture`` is as for `reconstruct`."""
    for name in (uncertain or {}).keys() - set(PARAMETERS):
        raise unknown_name("input in uncertain", name, PARAMETERS)
    if domain is None and (medium is not None or TISSUE in (uncertain or {})):
        raise InputError("the tissue's sound holds within a body. Give that as the domain.")
    if domain is not None and domain.length_unit != length_unit:
        raise InputError(
            f"the domain is in {domain.length_unit}, but length_unit is {length_unit}."
        )
    spreads = Options(unknowns=(), uncertain=uncertain, texture=texture).uncertain_in(length_unit)
    return Hearing(
        comm, like, np.arange(like.values.size), length_unit, domain, medium, spreads, free=True
    )


def sensor_of(comm: Comm, pulses: Sequence[Signals], scene: Scene) -> SoundSensor:
    """In the band that counts."""
    return SoundSensor(comm, pulses, scene, counted(scene.detectors, scene.like, scene.length_unit))


def non_negative(
    sensor: SoundSensor, smoothing: float = SMOOTHING, iterations: int = ITERATIONS
) -> tuple[Image, dict[str, Floats]]:
    """What `initial_pressure` returns, for a sensor of one pulse that hears all its pixels."""
    if not (smoothing >= 0 and iterations >= 1):
        raise InputError("smoothing must not be negative, and iterations must be at least 1.")
    comm, like = sensor.comm, sensor.scene.like
    [descent] = sensor.transpose(sensor.values)
    if not descent.any():
        raise InputError("the signals are zero in the time in which sound from the image arrives.")
    echo = sensor.apply(descent[None])
    # The data's largest curvature is a little more than that along the back-projection.
    curvature = 1.5 * total(comm, np.sum(echo**2)) / (descent @ descent)
    # L-BFGS-B's first step has the length 1. In this unit it is a step of steepest descent.
    unit = np.linalg.norm(descent) / curvature

    def objective(scaled: Floats) -> tuple[float, Floats]:
        """Half the misfit and the penalty, less their value at zero; and the gradient."""
        if not scaled.any():
            return 0.0, -descent / (curvature * unit)
        fitted = sensor.apply(scaled[None])
        rough = -smoothing * ndimage.laplace(scaled.reshape(like.values.shape), mode="nearest")
        gained = total(comm, np.vdot(fitted, fitted - 2 * sensor.values / unit)) / curvature
        [gradient] = sensor.transpose(fitted - sensor.values / unit) / curvature
        return (gained + scaled @ rough.ravel()) / 2, gradient + rough.ravel()

    found = optimize.minimize(
        objective,
        np.zeros(len(descent)),
        method="L-BFGS-B",
        jac=True,
        bounds=optimize.Bounds(0, np.inf),
        options={"maxiter": iterations, "maxcor": _REMEMBERED, "gtol": 0},
    )
    pixels = unit * found.x
    [measured], [fitted] = (sensor.whole(x) for x in (sensor.values, sensor.apply(pixels[None])))
    image = Image(pixels.reshape(like.values.shape), **like.place())
    return image, {"measured": measured, "fitted": fitted}


def back_projection(sensor: SoundSensor) -> Image:
    """The transpose of the model applied to a sensor's first pulse, scaled to fit that best."""
    sensor = sensor.like_pulses([0])
    [pixels], like = sensor.transpose(sensor.values), sensor.scene.like
    squares = total(sensor.comm, np.sum(sensor.apply(pixels[None]) ** 2))
    values = np.zeros(like.values.shape)
    values.flat[sensor.scene.heard] = pixels * (pixels @ pixels) / (squares + 1e-300)
    return Image(values, **like.place())
