"""Ordinates, phase functions and reflection."""

import numpy as np
import pytest
from cases import rough_domain, twisted_domain

import qpat_fem as qp
from qpat_fem.model.phase import Phase
from qpat_fem.transport import fresnel
from qpat_fem.transport.boundary_conditions import BoundaryConditions
from qpat_fem.transport.ordinates import ordinates


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("count", [1, 14, 30, 50, 80, 128, 170, 200, 350, 400, 700, 900, 1202])
def test_rules_are_positive_paired_and_isotropic(dim, count):
    rule = ordinates(dim, count)
    v, w = rule.directions, rule.weights
    assert len(rule) >= count
    assert w.min() > 0
    assert np.array_equal(v[::2], -v[1::2])
    assert v.T @ (w[:, None] * v) == pytest.approx(np.eye(dim) / dim, abs=1e-13)
    if dim == 3 and count >= 50:
        assert w @ np.abs(v) == pytest.approx(0.5)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_users_henyey_greenstein_equals_the_built_in(dim):
    experiment = qp.Experiment(rough_domain(dim, 3), [qp.CollimatedSource("xmin")])
    built_in = qp.Medium(absorption=0.1, scattering=10, anisotropy=0.7)
    own = qp.Medium(
        absorption=0.1,
        reduced_scattering=3,
        phase_function=lambda c: (1.49 - 1.4 * c) ** (-dim / 2),
    )
    first, second = (experiment.simulate(m).fluence[0][0].x.array for m in (built_in, own))
    assert first == pytest.approx(second, rel=1e-6)


def test_the_papers_printed_kernel_is_more_peaked_than_its_parameter():
    printed = Phase(2, np.zeros(1), lambda c: (1.81 - 1.8 * c) ** -1.5)
    assert printed.moments(2)[1, 0] == pytest.approx(0.982, abs=5e-4)


def test_fresnel_at_normal_brewster_and_critical_angles():
    cosines = np.array([1, np.cos(np.arctan(1 / 1.5)), np.cos(np.arcsin(1 / 1.5)) - 1e-9])
    assert fresnel.reflectance(cosines, 1.5) == pytest.approx([0.04, (5 / 13) ** 2 / 2, 1])


@pytest.mark.parametrize("mirror", [False, True])
def test_reflection_on_slanted_faces_is_reciprocal_and_loses_nothing(mirror):
    surface = twisted_domain().cells.surface
    conditions = BoundaryConditions(surface, ordinates(3, 110), 1.4, np.full(len(surface), mirror))
    fluxes = conditions.coupling * conditions.flux[:, None]
    assert abs(fluxes - fluxes.T).max() < 1e-15
    assert conditions.coupling.min() >= 0
    # The reflectance of diffuse light from inside, for an index of 1.4, is 0.529.
    mean = np.average(conditions.reflectance, weights=conditions.flux)
    assert mean == pytest.approx(1 if mirror else 0.529, abs=1e-12 if mirror else 0.01)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_mirror_stands_for_the_other_half(dim):
    medium = qp.Medium(absorption=lambda x: 0.2 + (x[1] - 1) ** 2, scattering=6, anisotropy=0.5)
    images = []
    for halves, mirrors in [(2, ()), (1, "ymax")]:
        domain = qp.Domain.box([1, halves, 1][:dim], [3, 4 * halves, 2][:dim], length_unit="cm")
        sources = [qp.DiffuseSource("xmin", intensity=1), qp.CollimatedSource("xmax", intensity=1)]
        fluence = (
            qp.Experiment(domain, sources, mirrors=mirrors, tolerance=1e-8).simulate(medium).fluence
        )
        grid = [3, 4 * halves, 2][:dim]
        images.append(np.array([qp.to_image(domain, f, grid).values[:, :4] for [f] in fluence]))
    assert images[1] == pytest.approx(images[0], rel=1e-6)
