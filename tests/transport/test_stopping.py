"""Without a stated tolerance, the iterations stop when every cell's fluence is right."""

from dataclasses import replace

import numpy as np
import pytest
from cases import imbalance, rough_domain

import qpat_fem as qp
from qpat_fem.forward import simulation
from qpat_fem.model.fields import nodal_values
from qpat_fem.transport.dg import diffusion

pytestmark = pytest.mark.filterwarnings("ignore::qpat_fem.base.errors.AccuracyWarning")

TISSUE = qp.Medium(absorption=0.5, reduced_scattering=10, anisotropy=0.9, refractive_index=1.4)


@pytest.fixture(autouse=True)
def as_on_a_large_mesh(monkeypatch):
    monkeypatch.setattr(simulation, "_WORTH_STOPPING", 0)


def hole(x):
    return np.hypot(x[0] - 1.5, x[1] - 1.5) < 0.7


MEDIA = {
    "dark tissue": TISSUE,
    "white": qp.Medium(absorption=0, scattering=3000),
    "nearly white": qp.Medium(absorption=0.01, scattering=25, refractive_index=1.4),
    "thin": replace(TISSUE, absorption=0.01, reduced_scattering=0.05),
    "backward": qp.Medium(absorption=0.3, scattering=5, anisotropy=-0.6),
    "void": replace(TISSUE, reduced_scattering=lambda x: np.where(hole(x), 1e-6, 10)),
    "lens": replace(TISSUE, refractive_index=lambda x: np.where(x[0] > 1.5, 1.5, 1.0)),
}


def both(dim, medium, energy=1.0):
    """The default's simulation, a far stricter one, and each cell's relative difference."""
    domain = rough_domain(dim, 30 if dim == 2 else 8, 3.0)
    spot = qp.Spot([0, 1, 1][:dim], 0.5)
    sources = [qp.CollimatedSource("xmin", profile=spot, energy=energy), qp.DiffuseSource("ymax")]
    usual, strict = (
        qp.Experiment(domain, sources, tolerance=x).simulate(medium) for x in (None, 1e-11)
    )
    found, exact = (
        np.array([nodal_values(domain, f) for [f] in x.fluence]) for x in (usual, strict)
    )
    return usual, strict, np.abs(found - exact).sum(axis=2) / np.abs(exact).sum(axis=2)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", MEDIA)
def test_every_cell_has_three_digits_after_fewer_iterations(name, dim):
    usual, strict, errors = both(dim, MEDIA[name])
    print(f"{name}: {errors.max():.1e} after {usual.iterations} of {strict.iterations} iterations")
    assert errors.max() < 1e-3
    assert imbalance(usual) < 2e-4
    assert usual.iterations < strict.iterations
    assert usual.estimated_error == pytest.approx(strict.estimated_error, rel=0.01)


def test_a_small_mesh_keeps_all_digits(monkeypatch):
    monkeypatch.undo()
    assert imbalance(both(2, TISSUE)[0]) < 1e-7


def test_multigrid_does_not_spread_the_bright_cells_error_into_the_dark(monkeypatch):
    monkeypatch.setitem(diffusion._FACTORISED, 2, 0)
    usual, _, errors = both(2, TISSUE)
    fluence = nodal_values(usual.domain, usual.fluence[0][0]).mean(axis=1)
    assert fluence.min() < 1e-5 * fluence.max()
    assert errors.max() < 1e-3


@pytest.mark.parametrize("energy", [1e-40, 1e40])
def test_a_source_may_lie_beyond_the_range_of_single_precision(energy):
    usual, _, errors = both(2, TISSUE, energy)
    assert errors.max() < 1e-3
    assert usual.estimated_error == pytest.approx(both(2, TISSUE)[0].estimated_error, rel=0.01)
