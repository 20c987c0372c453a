"""The open Jacobian. As a script, this stores one run's vectors."""

import runpy
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ranks
from cases import rough_box

import qpat_fem as qp
from qpat_fem.model.fields import cell_values

DEMOS = Path(__file__).parents[2] / "demos"
START = qp.Medium(absorption=0.3, scattering=6, anisotropy=0.5)


def model_of(kind, groups=1):
    mesh = rough_box(2, 3)
    labels = 1 + np.digitize(mesh.points[mesh.cells, 0].mean(axis=1), [0.3, 0.6])
    domain = qp.Domain.from_arrays(
        replace(mesh, cell_labels=labels), length_unit="cm", groups=groups
    )
    sources = [qp.DiffuseSource("xmin"), qp.CollimatedSource("ymax")]
    experiment = qp.Experiment(domain, sources, ordinates=12, tolerance=1e-12)
    image = qp.Image(np.where(np.eye(5), np.nan, 1 + np.arange(25).reshape(5, 5)), 0.25)
    array = qp.Detectors([[2, 0], [2, 1], [0, 2]], sampling_rate=1, sound_speed=1500)
    data, options = {
        "cells": (None, {"known_regions": [2]}),
        "regions": ([image] * 2, {"per_region": True}),
        "pixels": ([image] * 2, {"basis": "pixels"}),
        "signals": (
            [qp.Signals(np.cos(np.arange(60)).reshape(3, 20), array)] * 2,
            {"pixel_size": 0.2},
        ),
    }[kind]
    return qp.ForwardModel(
        experiment, data, START, unknowns=["scattering", "absorption"], **options
    ), experiment


def vectors(kind, groups=1):
    model, _ = model_of(kind, groups)
    random = np.random.default_rng(0)
    at = model.start * random.uniform(0.5, 2, model.shape[1])
    load, change = (random.normal(size=n) for n in model.shape)
    matrix = model.petsc_jacobian(at)
    x, y = matrix.createVecs()
    x.array[:] = change[slice(*x.owner_range)]
    matrix.mult(x, y)
    forth = np.concatenate(MPI.COMM_WORLD.allgather(y.array))
    y.array[:] = load[slice(*y.owner_range)]
    matrix.multTranspose(y, x)
    back = np.concatenate(MPI.COMM_WORLD.allgather(x.array))
    assert forth @ load == pytest.approx(back @ change, rel=1e-8)
    difference = (model(at + 1e-5 * change) - model(at - 1e-5 * change)) / 2e-5
    assert forth == pytest.approx(difference, abs=1e-5 * np.abs(forth).max())
    return np.concatenate([model(at), model.data, model.sites, forth, back])


KINDS = "cells", "regions", "pixels", "signals"


@pytest.mark.parametrize(("count", "groups"), [(3, 1), (2, 2)])
def test_the_order_is_the_same_on_any_ranks(count, groups, tmp_path):
    done = ranks.run(count, __file__, groups, tmp_path / "vectors.npz")
    assert done.returncode == 0, done.stderr
    for kind, found in np.load(tmp_path / "vectors.npz").items():
        assert found == pytest.approx(vectors(kind), rel=1e-6, abs=1e-9)


def test_the_prediction_is_the_simulated_pressure_in_the_file_s_order():
    model, experiment = model_of("cells")
    domain, at = experiment.domain, model.start * np.linspace(2, 0, model.shape[1])
    medium = model.medium(at)
    whole = domain.gather(cell_values(domain, medium.absorption, ""))
    assert whole[model.sites] == pytest.approx(np.split(at, 2)[1])
    assert np.delete(whole, model.sites) == pytest.approx(0.3)
    pressures = [cell_values(domain, x, "") for [x] in experiment.simulate(medium).pressure]
    assert model(at) == pytest.approx(np.concatenate([domain.gather(x) for x in pressures]))


def test_pixels_beyond_the_body_or_without_a_value_have_no_place():
    model, _ = model_of("pixels")
    assert model.sites.tolist() == np.arange(25).reshape(5, 5)[:4, :4].ravel().tolist()
    assert model.data.tolist() == 2 * [1.0 + x for x in model.sites if x % 6]


def test_a_jacobian_outlasts_later_solves_and_bad_parameters_are_refused():
    model, _ = model_of("regions")
    jacobian = model.jacobian(model.start)
    before = jacobian @ np.eye(6)
    model(2 * model.start)
    assert jacobian @ np.eye(6) == pytest.approx(before)
    with pytest.raises(qp.InputError, match="negative"):
        model(-model.start)
    with pytest.raises(qp.InputError, match="must be 6 finite"):
        model(np.ones(5))


def test_the_scipy_demo():
    assert runpy.run_path(str(DEMOS / "scipy_fit.py"))["error"] < 0.02


def test_pytorch():
    torch = pytest.importorskip("torch")
    model, _ = model_of("regions")
    start = torch.tensor(model.start, requires_grad=True)
    assert torch.autograd.gradcheck(model.torch, [start], check_forward_ad=True)
    assert runpy.run_path(str(DEMOS / "network_prior.py"))["error"] < 0.05


if __name__ == "__main__":
    found = {kind: vectors(kind, int(sys.argv[1])) for kind in KINDS}
    if MPI.COMM_WORLD.rank == 0:
        np.savez(sys.argv[2], **found)
