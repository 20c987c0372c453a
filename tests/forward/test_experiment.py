"""The Jacobian and its transpose."""

import numpy as np
import pytest
from cases import rough_domain, twisted_domain
from links import check_coefficients

import qpat_fem as qp

SOURCES = {
    "diffuse": lambda dim: qp.DiffuseSource("xmin"),
    "collimated": lambda dim: qp.CollimatedSource("all", [1, 0.6, -0.2][:dim]),
    "beam": lambda dim: qp.BeamSource([2, 0.4, 0.5][:dim], [-1, 0.1, 0][:dim], divergence=20),
    "point and cone": lambda dim: [
        qp.PointSource([0.3, 1, 0.6][:dim]),
        qp.ConeSource("xmax", [-1, 0, 0][:dim], 20),
    ],
}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("reflecting", [False, True])
def test_derivative_and_transpose_for_each_coefficient(dim, kind, reflecting):
    domain = rough_domain(dim, 6 if dim == 2 else 2)
    options = {"mirrors": "ymin"} if reflecting else {}
    experiment = qp.Experiment(domain, [SOURCES[kind](dim)], ordinates=14, **options)
    check_coefficients(experiment, refractive_index=1.37 if reflecting else 1)


def test_transpose_with_cycles_and_wavelengths():
    sources = [qp.DiffuseSource("zmin", energy=[1, 2]), qp.CollimatedSource("zmax")]
    experiment = qp.Experiment(twisted_domain(), sources, ordinates=14, wavelengths=[700, 800])
    transport = check_coefficients(experiment, scattering_spectrum=[1, 0.5])
    assert len(transport.scheme.equations.sweeper.cuts) > 0


def test_pressure_is_gruneisen_times_absorption_times_fluence():
    experiment = qp.Experiment(
        rough_domain(2, 4), [qp.DiffuseSource("all")], wavelengths=[700, 900]
    )
    medium = qp.Medium(
        absorption=0.1,
        chromophores={"dye": qp.Chromophore(2.0, lambda nm: nm / 1e4)},
        scattering=3,
        gruneisen=0.2,
        gruneisen_spectrum=[1, 3],
    )
    simulation = experiment.simulate(medium)
    for at, factor in enumerate([0.2 * 0.24, 0.6 * 0.28]):
        ratio = simulation.pressure[0][at].x.array / simulation.fluence[0][at].x.array
        assert np.allclose(ratio, factor)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "supq"}, "Did you mean 'supg'"),
        ({"degree": 2}, "has degree"),
        ({"ordinates": 0}, "ordinates must be"),
        ({"wavelengths": [-1]}, "wavelengths must be"),
        ({"petsc_options": {"ksp_type": "cg"}}, "must start with"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(qp.InputError, match=message):
        qp.Experiment(rough_domain(2, 2), [qp.DiffuseSource("all")], **options)
