"""What the tests and the benchmark of the SUPG scheme share."""

from mpi4py import MPI  # noqa: F401

import basix
import numpy as np

import qpat_fem as qp
from qpat_fem.base.parallel import total


def operator(domain, degree, absorption, scattering, anisotropy=0.0):
    """The SUPG operator with 14 ordinates or more, for numbers or for values per cell."""
    options = {"scheme": "supg", "degree": degree, "ordinates": 14}
    experiment = qp.Experiment(domain, [qp.DiffuseSource("all")], **options)
    transport, _ = experiment.discretise(qp.Medium(scattering=1, anisotropy=anisotropy))
    ones = np.ones(len(domain.cells))
    return transport.scheme.operator(absorption * ones, scattering * ones)


def manufactured_error(domain, degree):
    """The fluence's relative L² error for ψ = Π sin(π x_a) (1 + v_x / 2) on the unit box."""
    absorption, scattering, anisotropy = 0.5, 3.0, 0.3
    solver = operator(domain, degree, absorption, scattering, anisotropy)
    cells, space, ordinates = domain.cells, solver.grid.space, solver.grid.setting.ordinates
    v = ordinates.directions
    points, weights = basix.make_quadrature(domain.mesh.basix_cell(), 2 * degree + 3)
    weights = np.outer(cells.volumes, weights / weights.sum())
    angles = np.pi * np.column_stack([1 - points.sum(axis=1), points]) @ cells.vertices
    exact = np.sin(angles).prod(axis=2)
    turned = angles[:, :, None, :] + np.pi / 2 * np.eye(domain.dim)
    gradient = np.pi * np.sin(turned).prod(axis=3)

    angular, scattered = 1 + v[:, 0] / 2, scattering * (1 + anisotropy * v[:, 0] / 2)
    source = gradient @ v.T * angular
    source += exact[:, :, None] * ((absorption + scattering) * angular - scattered)
    source *= weights[:, :, None]
    tables = space.element.tabulate(1, points)[..., 0]
    load = tables[0].T @ source
    for axis, slopes in enumerate(tables[1:], 1):
        upwind = solver.equations.tau[:, None] * cells.gradients[:, axis] @ v.T
        load += upwind[:, None, :] * (slopes.T @ source)

    fluence = solver.invert(space.load(load), 1e-10, None)[0] @ ordinates.weights
    error = fluence[space.dofs] @ tables[0].T - exact
    squares = total(domain.comm, [np.vdot(weights, x**2) for x in (error, exact)])
    return np.sqrt(squares[0] / squares[1])


def experiment_e(pixels, noise, method="nonlinear", **scheme):
    """The relative errors of σa and of its starting guess, from DG data on a mesh twice as fine.

    ``pixels`` is a multiple of 5, so that the two squares follow the pixels.
    """
    truth = np.full((5, 5), 0.2)
    truth[1, 1], truth[3, 3] = 0.3, 0.1
    fine, coarse = (qp.Domain.box([2, 2], [n, n], length_unit="cm") for n in (2 * pixels, pixels))
    sources, known = [qp.DiffuseSource("xmin")], {"scattering": 8, "gruneisen": 0.5}
    medium = qp.Medium(absorption=qp.Image(truth, 0.4), **known)
    [[pressure]] = qp.Experiment(fine, sources, ordinates=128).simulate(medium).pressure
    data = qp.to_image(fine, pressure, [pixels, pixels])
    factors = 1 + noise * np.random.default_rng(0).normal(size=data.values.shape)
    result = qp.reconstruct(
        qp.Experiment(coarse, sources, **scheme),
        [data.with_values(data.values * factors)],
        qp.Medium(absorption=0.2, **known),
        unknowns=["absorption"],
        method=method,
        noise=noise,
    )
    wanted = np.kron(truth, np.ones((pixels // 5,) * 2))
    found = qp.to_image(coarse, result.medium.absorption, data).values
    return [np.linalg.norm(x - wanted) / np.linalg.norm(wanted) for x in (found, 0.2)]
