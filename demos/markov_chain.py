"""The intervals of a small nonlinear case against a long Markov chain on the same model.

python demos/markov_chain.py [--steps 60000]

A square of tissue with 8 x 8 pixels has a dark block and a smooth rise, and is lit from two sides
in turn. The scattering is uncertain. The chain samples the whole posterior of docs/model.md: the
pixels, the texture's terms, the scattering's factor and variation, and the errors of the light.
It has the transport equation and total variation as they are, with no normal stand-in and no
reduction to large scales. It takes η and the noise from the fit.

The sampler is Hamiltonian Monte Carlo, whose mass matrix is the Gauss-Newton Hessian at the fit.
"""

import argparse
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

import qpat_fem as qp
from qpat_fem.inverse.model import Model
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.posterior import moments
from qpat_fem.inverse.problem import posed
from qpat_fem.inverse.rounds import solve

PIXELS, WIDTH, NOISE = 8, 8.0, 0.03
START = qp.Medium(absorption=0.04, reduced_scattering=1.0)
OPTIONS: dict[str, Any] = {
    "unknowns": ["absorption"],
    "basis": "pixels",
    "noise": NOISE,
    "uncertain": {"scattering": 0.25},
}
# The length of a leapfrog step, in the posterior's deviations, and the steps of a path.
_LEAP, _PATH = 0.15, 12


def experiment(cells: int) -> qp.Experiment:
    square = qp.Domain.box([WIDTH] * 2, [cells] * 2, length_unit="mm")
    return qp.Experiment(square, [qp.DiffuseSource(x) for x in ("xmin", "ymax")], ordinates=48)


def images() -> list[qp.Image]:
    def absorption(x: Any) -> Any:
        block = (abs(x[0] - 3) < 1) & (abs(x[1] - 5) < 1)
        return 0.03 * (1 + 0.04 * x[0] + 2 * block)

    truth = replace(START, absorption=absorption, reduced_scattering=1.15)
    light = experiment(4 * PIXELS).simulate(truth, grid=[PIXELS] * 2)
    noise = np.random.default_rng(0).normal(1, NOISE, (2, PIXELS, PIXELS))
    return [
        x.with_values(x.values * y) for [x], y in zip(light.images["pressure"], noise, strict=True)
    ]


class Posterior:
    """−ln p and its gradient over z, on one rank. The smooth errors are integrated out."""

    def __init__(self, data: list[qp.Image]) -> None:
        problem = posed(experiment(PIXELS), data, START, Options(**OPTIONS))
        self.model = model = Model(problem)
        solution = solve(model, None, lambda _: False)
        self.z, scales = solution.z, solution.inputs.scales(solution.z)
        fit, basis, factors = model.fit, problem.basis, problem.factors
        signal = (fit.likelihood.weights(fit.data.value) * fit.data.value.values)[:, 0]
        shapes = basis.modes.on_sites.apply(np.eye(48))[:, : moments._REDUNDANT]
        variances = basis.modes.variances(moments._ERROR_LENGTH * basis.size)[: moments._REDUNDANT]
        errors = (signal * moments._optical_depths(fit).T)[:, :, None] * shapes * np.sqrt(variances)
        smooth = linalg.block_diag(*(scales.error**2 * errors @ errors.mT))
        estimate = solution.adaptation.estimate(fit.solved, *model.lit(self.z), keep=True)
        of_light = np.array([fit.light_response(x).values.ravel() for x in estimate.fields])
        white = scales.white * np.eye(len(smooth))
        self._precision = np.linalg.inv(white + smooth + of_light.T @ of_light)
        inputs = np.where(
            factors.with_fields | (factors.deviations == 0), np.inf, factors.deviations
        )
        self._of_inputs = fit.unknowns.collect(fit.unknowns.joined(0.0, inputs**-2.0))
        self._jacobian: Any = None

    def __call__(self, z: Any) -> tuple[float, Any]:
        fit, unknowns = self.model.fit, self.model.fit.unknowns
        point = unknowns.expand(z)
        self._jacobian = fit.jacobian.chain.at(*point, 1e-6, self._jacobian)
        residual = fit.likelihood.at(self._jacobian.value)
        weighted = (self._precision @ residual.value.values.ravel()).reshape(
            residual.value.space.shape
        )
        [load] = residual.transpose(residual.value.space.vector(weighted))
        penalty, of_prior = self.model.objective.prior.evaluate(point)
        gradient = unknowns.collect(self._jacobian.transpose(load, 1e-4, warm=True).flat + of_prior)
        value = (np.vdot(weighted, residual.value.values) + self._of_inputs @ z**2) / 2 + penalty
        return value, gradient + self._of_inputs * z

    def hessian(self) -> Any:
        """That of Gauss and Newton at the fit. It only makes the sampler efficient."""
        fit, unknowns = self.model.fit, self.model.fit.unknowns
        prior = self.model.objective.prior.gaussian(unknowns.expand(self.z), free_edges=False)[1]
        points = [unknowns.expand(x) for x in np.eye(unknowns.size)]
        columns = np.array([fit.whitened(x).values.ravel() for x in points])
        of_data = columns @ self._precision @ columns.T
        return (
            of_data + np.diag(self._of_inputs) + [unknowns.collect(prior.times(x)) for x in points]
        )


def chain(posterior: Posterior, steps: int, seed: int = 0) -> Any:
    """Samples of z, one for each path. The first tenth is dropped."""
    random = np.random.default_rng(seed)
    root = np.linalg.cholesky(np.linalg.inv(posterior.hessian()))
    z, (value, gradient), samples = posterior.z, posterior(posterior.z), []
    for _ in range(steps // _PATH):
        leap = _LEAP * random.uniform(0.7, 1.3)
        momentum = random.normal(size=len(z))
        energy = value + momentum @ momentum / 2
        trial, slope = z, gradient
        for _ in range(_PATH):
            momentum = momentum - leap / 2 * root.T @ slope
            trial = trial + leap * root @ momentum
            reached, slope = posterior(trial)
            momentum = momentum - leap / 2 * root.T @ slope
        if np.log(random.random()) < energy - reached - momentum @ momentum / 2:
            z, value, gradient = trial, reached, slope
        samples.append(z)
    return np.array(samples[len(samples) // 10 :])


def compare(steps: int) -> dict[str, Any]:
    """For each quantity, by how much the ends of its intervals differ, over the chain's width."""
    data = images()
    result = qp.reconstruct(experiment(PIXELS), data, START, uncertainty=True, **OPTIONS)
    posterior = Posterior(data)
    samples = chain(posterior, steps)
    fields, logarithms = zip(*map(posterior.model.method.smooth, samples), strict=True)
    pixels = np.array([x["absorption"] for x in fields])
    factors = [posterior.model.problem.factors.values(f)["scattering"] for f in logarithms]
    ends = ("low", "high")
    pairs = {
        "pixels": (pixels, [result.fields[f"absorption_{x}"].values.ravel() for x in ends]),
        "mean": (pixels.mean(axis=1), [result.regions["all"]["absorption"][x] for x in ends]),
        "scattering": (factors, [result.factors["scattering"][x] for x in ends]),
    }
    sampled = {name: np.quantile(x, [0.025, 0.975], axis=0) for name, (x, _) in pairs.items()}
    print(f"{len(samples)} samples, {np.diff(samples[:, 0]).astype(bool).mean():.0%} accepted")
    return {name: (pairs[name][1] - x) / (x[1] - x[0]) for name, x in sampled.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60_000, help="solves of the light")
    warnings.simplefilter("ignore", qp.AccuracyWarning)
    print("| | mean difference of the low ends | of the high ends | largest |")
    for name, (low, high) in compare(parser.parse_args().steps).items():
        largest = np.abs([low, high]).max()
        print(f"| {name} | {np.mean(low):+.1%} | {np.mean(high):+.1%} | {largest:.1%} |")


if __name__ == "__main__":
    main()
