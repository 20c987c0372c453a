"""The compiled parts of the DG scheme against plain NumPy, SciPy and each other."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from cases import rough_domain

import qpat_fem as qp
from qpat_fem.transport import mixed_precision
from qpat_fem.transport.dg import moments, order
from qpat_fem.transport.dg.cholesky import Cholesky

pytestmark = pytest.mark.filterwarnings("ignore::qpat_fem.base.errors.AccuracyWarning")

TISSUE = qp.Medium(absorption=0.2, scattering=30, anisotropy=0.9, refractive_index=1.4)


def experiment(dim, **options):
    return qp.Experiment(
        rough_domain(dim, 7 if dim == 2 else 3), [qp.DiffuseSource("xmin")], **options
    )


def scheme(dim):
    return experiment(dim).discretise(TISSUE)[0].scheme


def swept(sweeper, source, total):
    psi = np.array(source, order="C")
    sweeper.sweep(psi, slice(0, len(psi)), total, None)
    return psi


@pytest.mark.parametrize(
    ("dim", "sources", "dtype"),
    [(2, 2, "f"), (2, 3, "d"), (2, 7, "f"), (3, 2, "d"), (3, 3, "f"), (3, 8, "d")],
)
def test_a_batch_is_swept_as_its_sources_are_alone(dim, sources, dtype):
    sweeper, random = scheme(dim).equations.sweeper, np.random.default_rng(0)
    total = random.uniform(0, 9, len(sweeper.cells))
    source = random.random((len(sweeper.directions), len(total), dim + 1, sources))
    alone = np.concatenate([swept(sweeper, source[..., [s]], total) for s in range(sources)], 3)
    together = swept(sweeper, source.astype(dtype), total)
    assert np.abs(together - alone).max() < 100 * np.finfo(dtype).eps


def test_the_sweep_for_large_meshes_is_that_for_small_ones(monkeypatch):
    small, random = scheme(3).equations.sweeper, np.random.default_rng(0)
    monkeypatch.setattr(order, "CACHED", 0)
    monkeypatch.setattr(order, "_TILE", 16)
    large = scheme(3).equations.sweeper
    assert (small._order.steps != large._order.steps).any()
    total = random.uniform(0, 9, len(small.cells))
    source = random.random((len(small.directions), len(total), 4, 1))
    assert swept(large, source, total) == pytest.approx(swept(small, source, total), abs=1e-13)


@pytest.mark.parametrize("dim", [2, 3])
def test_one_source_is_swept_alike_in_both_precisions(dim):
    sweeper, random = scheme(dim).equations.sweeper, np.random.default_rng(0)
    total = random.uniform(0, 9, len(sweeper.cells))
    source = random.random((len(sweeper.directions), len(total), dim + 1, 1))
    single, double = (swept(sweeper, source.astype(x), total) for x in "fd")
    assert np.abs(single - double).max() < 100 * np.finfo("f").eps


def test_directions_need_not_come_in_pairs():
    sweeper = scheme(3).equations.sweeper
    cells, ways = sweeper.cells, np.array([0, 4, 10])
    alone = order.sweep_order(cells, sweeper.directions[ways], np.zeros((len(cells), 4), bool))
    assert (alone.steps == sweeper._order.steps[ways]).all()


@pytest.mark.parametrize("dtype", ["f", "d"])
@pytest.mark.parametrize(("dim", "sources"), [(2, 1), (2, 7), (3, 3)])
def test_moments_and_radiance_are_products_with_the_harmonics(dim, sources, dtype):
    scattering, random, block = (
        scheme(dim).setting.scattering,
        np.random.default_rng(0),
        slice(4, 18),
    )
    given = random.normal(size=(len(scattering), 101, dim + 1, sources))
    strengths, close = random.random((scattering.degree + 1, 101)), 100 * np.finfo(dtype).eps
    psi = np.empty((14, *given.shape[1:]), dtype)
    moments.synthesise(scattering, block, given, strengths, psi)
    scaled = given * strengths[scattering.degrees, :, None, None]
    assert np.abs(psi - np.tensordot(scattering.synthesis[block], scaled, 1)).max() < close

    found = given.astype(dtype)
    moments.analyse(scattering, block, -1.0, psi, found)
    assert np.abs(given - np.tensordot(scattering.analysis[:, block], psi, 1) - found).max() < close


def test_the_factors_invert_their_matrix():
    vertices, random = scheme(2).vertices, np.random.default_rng(0)
    gradients = vertices.cells.gradients
    matrix = vertices.matrix(gradients @ gradients.transpose(0, 2, 1) + np.eye(3))
    loads = random.normal(size=(matrix.size[0], 3))
    found = loads.copy()
    Cholesky(vertices.cells.comm, matrix).solve(found)
    assert matrix[:, :] @ found == pytest.approx(loads, abs=1e-10)


def test_the_short_basis_of_large_meshes_gives_the_same_light_as_fast(monkeypatch):
    usual = experiment(3, tolerance=1e-8).simulate(TISSUE)
    monkeypatch.setattr(mixed_precision, "_BYTES", 0)
    short = experiment(3, tolerance=1e-8).simulate(TISSUE)
    assert short.fluence[0][0].x.array == pytest.approx(usual.fluence[0][0].x.array, rel=1e-6)
    assert np.max(short.iterations) <= np.max(usual.iterations) + 3
