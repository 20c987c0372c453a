"""A square of tissue for the tests of the statistical model. Its images come from a finer mesh."""

from dataclasses import replace

import numpy as np

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays

N = 20
X, Y = (np.indices((N, N)) + 0.5) * 10 / N
DEPTH = 5 - np.maximum(abs(X - 5), abs(Y - 5))
START = qp.Medium(absorption=0.03, reduced_scattering=1.0, anisotropy=0.5)


def square(cells=N):
    arrays = replace(
        box_arrays([10, 10], [cells] * 2),
        cell_labels=np.ones(2 * cells**2, int),
        region_names={"all": 1},
    )
    return qp.Domain.from_arrays(arrays, length_unit="mm")


def experiment(sides=("all",), cells=N, **solver):
    sources = [qp.DiffuseSource(x) for x in sides]
    return qp.Experiment(square(cells), sources, **{"ordinates": 32} | solver)


def medium(**fields):
    """The start with other fields, which may be arrays over the pixels."""
    return replace(
        START, **{k: qp.Image(x, 10 / N) if np.ndim(x) else x for k, x in fields.items()}
    )


def images(truth, sides=("all",), noise=0.03, gains=1.0, **solver):
    """[source][wavelength], times some ``gains`` and with relative noise."""
    light = experiment(sides, 2 * N, **solver).simulate(truth, grid=[N, N])
    exact = np.array([[x.values for x in row] for row in light.images["pressure"]])
    values = gains * exact * np.random.default_rng(0).normal(1, noise, exact.shape)
    return [[qp.Image(x, 10 / N) for x in row] for row in values]


def fit(data, start=START, sides=("all",), solver=None, **options):
    options = {"unknowns": ["absorption"], "basis": "pixels", "noise": 0.03} | options
    return qp.reconstruct(experiment(sides, **solver or {}), data, start, **options)


def pixels(result, name="absorption"):
    return qp.to_image(result.domain, result.fields[name], [N, N]).values


def covered(result, truth, name="absorption"):
    """Whether each pixel's interval holds the truth."""
    return (pixels(result, f"{name}_low") <= truth) & (truth <= pixels(result, f"{name}_high"))


def holds(interval, truth):
    return interval["low"] < truth < interval["high"]


def vessels(strength=0.3):
    values = np.full((N, N), 0.02)
    values[2:5, 9:12] = values[12:14, 5:7] = strength
    return values
