"""UFL expressions as coefficients."""

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import pytest
import ufl
from cases import rough_domain

import qpat_fem as qp
from qpat_fem.model.fields import cell_values


def test_an_expression_of_the_position_holds_on_any_mesh():
    domain, finer = rough_domain(2, 3), rough_domain(2, 40)
    x, factor = ufl.SpatialCoordinate(domain.mesh), dolfinx.fem.Constant(domain.mesh, 2.0)
    expression = ufl.conditional(x[0] < 0.4, factor, 1) * ufl.sin(x[1] ** 2).dx(1)
    medium = qp.Medium(absorption=expression, scattering=3 * factor)

    def function(x):
        return np.where(x[0] < 0.4, 2, 1) * 2 * x[1] * np.cos(x[1] ** 2)

    assert medium.scattering == 6
    found, exact = (cell_values(finer, f, "") for f in (medium.absorption, function))
    assert found == pytest.approx(exact)


def test_an_expression_of_functions_keeps_each_cell_s_mean_and_sign():
    domain = rough_domain(2, 4)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("P", 1)))
    u.interpolate(lambda x: x[0] + x[1])
    media = [
        qp.Medium(absorption=0.1, chromophores={"dye": qp.Chromophore(x, [1])}, scattering=5)
        for x in (ufl.max_value(u - 0.9, 0), lambda x: np.maximum(x[0] + x[1] - 0.9, 0))
    ]
    assert media[0].chromophores["dye"].concentration.x.array.min() > -1e-12
    experiment = qp.Experiment(domain, [qp.DiffuseSource("xmin")], wavelengths=[700])
    found, exact = (experiment.simulate(x).pressure[0][0].x.array for x in media)
    assert found == pytest.approx(exact, rel=1e-3)


def test_a_vector_is_refused():
    with pytest.raises(qp.InputError, match="absorption must be a scalar"):
        qp.Medium(absorption=ufl.SpatialCoordinate(rough_domain(2, 2).mesh), scattering=1)
