"""Your own optimiser on the open Jacobian: bounded least squares with a smoothing term."""

import numpy as np
from scipy import optimize

import qpat_fem as qp

light, optics = [qp.DiffuseSource("xmin"), qp.DiffuseSource("xmax")], {"scattering": 8.0}
truth = qp.Medium(absorption=lambda x: 0.2 + 0.1 * np.sin(3 * x[0]) * np.cos(2 * x[1]), **optics)
fine, coarse = (qp.Domain.box([2, 2], [n, n], length_unit="cm") for n in (48, 12))
exact = qp.Experiment(fine, light).simulate(truth, grid=[24, 24]).images["pressure"]
noise = np.random.default_rng(0).normal(1, 0.03, (2, 24, 24))
data = [x.with_values(x.values * factors) for [x], factors in zip(exact, noise, strict=True)]

start, keys = qp.Medium(absorption=0.3, **optics), {"unknowns": ["absorption"], "basis": "pixels"}
model = qp.ForwardModel(qp.Experiment(coarse, light), data, start, **keys)
weights, smoothing = 1 / (0.03 * model.data), 1e4


def objective(parameters):
    residual = weights * (model(parameters) - model.data)
    gradient = (model.jacobian(parameters).T @ (weights * residual)).reshape(24, 24)
    value = residual @ residual / 2
    for axis in (0, 1):
        steps = np.diff(parameters.reshape(24, 24), axis=axis)
        value += smoothing * np.sum(steps**2) / 2
        gradient -= smoothing * np.diff(steps, axis=axis, prepend=0, append=0)
    return value, gradient.ravel()


bounds = optimize.Bounds(0, np.inf)
found = optimize.minimize(objective, model.start, jac=True, bounds=bounds, tol=1e-5)
true = qp.to_image(fine, truth.absorption, model.pixels).values.ravel()
error = np.linalg.norm(found.x - true) / np.linalg.norm(true)
print(f"{error:.1%} off after {found.nit} iterations")
