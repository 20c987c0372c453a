"""Absorption in a body with its own speed of sound, with j-Wave as the acoustic model.

python demos/two_speeds.py [-o DIR]        (needs: pip install jwave==0.2.1)

Sound is slower in a disk of tissue than in the water around it. j-Wave serves as a user's own
operator, beside the built-in model with the water's speed alone. The data come from finer light and
a wave grid twice as fine.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from jwave import FourierSeries, geometry
from jwave.acoustics.time_varying import TimeWavePropagationSettings, simulate_wave_propagation
from scipy.sparse.linalg import LinearOperator

import qpat_fem as qp

DIAMETER, TISSUE, WATER = 10.0, 1400.0, 1500.0
#: The pixels of the pressure, their size in mm, and the margin around them on the wave grid.
PIXELS, PIXEL, MARGIN = 36, 0.3, 14
RATE, SAMPLES = 15.0, 140
ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)
#: On nodes of both wave grids.
POSITIONS = PIXEL * np.rint(6.3 / PIXEL * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]))
BACKGROUND, INCLUSION = 0.02, 0.1


def in_inclusion(x: np.ndarray, radius: float = 1.5) -> np.ndarray:
    return np.hypot(x[0] - 1.5, x[1] + 1) < radius


def pixels(finer: int) -> qp.Image:
    """Their centres are the nodes of the wave grid."""
    size = PIXEL / finer
    return qp.Image(np.zeros([PIXELS * finer] * 2), size, -PIXELS * PIXEL / 2 - size / 2)


def waves(finer: int) -> LinearOperator:
    """From the pixels to the series. JAX supplies the transpose."""
    count, size, step = (PIXELS + 2 * MARGIN) * finer, PIXEL / finer, 1e-6 / RATE / finer
    grid = geometry.Domain((count, count), (1e-3 * size,) * 2)
    radii = np.hypot(*(np.indices((count, count)) - count // 2)) * size
    speeds = TISSUE + (WATER - TISSUE) * np.clip((radii - DIAMETER / 2) / size + 0.5, 0, 1)
    medium = geometry.Medium(grid, FourierSeries(speeds[..., None], grid), pml_size=8.0 * finer)
    sensors = geometry.Sensors(tuple((np.rint(POSITIONS / size).astype(int) + count // 2).T))
    times = geometry.TimeAxis(step, (SAMPLES * finer - 0.5) * step)
    settings = TimeWavePropagationSettings(smooth_initial=False, checkpoint=False)
    # The detectors' band ends before that of the coarser grid.
    blur = np.exp(
        -0.5 * (np.subtract.outer(*[np.arange(SAMPLES * finer)] * 2) / (2.5 * finer)) ** 2
    )
    blur = blur[finer - 1 :: finer] / blur.sum(axis=1).max()

    def series(pressure: jax.Array) -> jax.Array:
        start = jax.numpy.pad(pressure.reshape(PIXELS * finer, -1), MARGIN * finer)[..., None]
        keys = {"p0": FourierSeries(start, grid), "sensors": sensors, "settings": settings}
        return (blur @ simulate_wave_propagation(medium, times, **keys)[..., 0]).T.ravel()

    zero = jax.numpy.zeros((PIXELS * finer) ** 2)
    # j-Wave 0.2.1 starts each of its two densities from the pressure, but its gradient has only the
    # first. OperatorData refuses the transpose if this factor is wrong.
    forward, back = jax.jit(series), jax.jit(lambda load: 2 * jax.vjp(series, zero)[1](load)[0])
    return LinearOperator(
        (len(POSITIONS) * SAMPLES, len(zero)),
        lambda x: np.asarray(forward(np.float32(x)), float),
        lambda y: np.asarray(back(np.float32(y)), float),
        dtype=float,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/two_speeds"))
    output, light = parser.parse_args().output, [qp.DiffuseSource("all")]
    optics = {"reduced_scattering": 1.0, "anisotropy": 0.7}
    truth = qp.Medium(
        absorption=lambda x: np.where(in_inclusion(x), INCLUSION, BACKGROUND), **optics
    )
    fine, like = qp.disk(DIAMETER, length_unit="mm", cell_size=0.08), pixels(2)
    pressure = qp.Experiment(fine, light).simulate(truth, grid=like).images["pressure"][0][0]
    centres = (np.indices(like.values.shape) - PIXELS) * PIXEL / 2
    covered = np.clip((DIAMETER / 2 - np.hypot(*centres)) / (PIXEL / 2) + 0.5, 0, 1)
    exact = waves(2) @ (covered * np.nan_to_num(pressure.values)).ravel()
    measured = np.random.default_rng(0).normal(exact, 0.02 * np.abs(exact).max())
    measured = measured.reshape(len(POSITIONS), SAMPLES)

    response = np.exp(-0.5 * (np.arange(-10, 11) / 2.5) ** 2)
    uniform = qp.Detectors(
        POSITIONS,
        sampling_rate=RATE,
        start=1 / RATE,
        sound_speed=WATER,
        waves="cylindrical",
        impulse_response=response / response.sum(),
        zero=10,
    )
    models = {
        "j-Wave": qp.OperatorData(measured, waves(1), pixels(1)),
        "water's speed throughout": qp.Signals(measured, uniform),
    }
    body, like = qp.disk(DIAMETER, length_unit="mm", cell_size=0.5), pixels(1)
    centres = (np.indices(like.values.shape) - PIXELS // 2) * PIXEL
    regions = {
        BACKGROUND: ~in_inclusion(centres, 1.5 + PIXEL),
        INCLUSION: in_inclusion(centres, 1.5 - PIXEL),
    }
    for number, (name, data) in enumerate(models.items()):
        result = qp.reconstruct(
            qp.Experiment(body, light),
            [data],
            qp.Medium(absorption=0.03, **optics),
            unknowns=["absorption"],
            basis="pixels",
            pixel_size=PIXEL if number else None,
            noise=0.02,
        )
        qp.plot(result, output / ("uniform" if number else "jwave"))
        found = qp.to_image(body, result.fields["absorption"], like).values
        errors = (f"{np.nanmean(found[where]) / x - 1:+.1%}" for x, where in regions.items())
        print(
            "{}: background {}, inclusion {}; ".format(name, *errors)
            + f"{result.explained:.1%} of the signal explained in {result.seconds:.0f} s"
        )


if __name__ == "__main__":
    main()
