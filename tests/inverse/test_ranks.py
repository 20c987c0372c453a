"""The same reconstruction on any number of ranks. As a script, this stores one run's fields."""

import sys
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ranks
from cases import rough_box

import qpat_fem as qp
from qpat_fem.inverse.solve import preconditioner
from qpat_fem.transport.dg import diffusion


def results(groups):
    mesh = rough_box(2, 5)
    mesh = replace(mesh, cell_labels=(mesh.points[mesh.cells].mean(axis=1)[:, 0] > 0.8).astype(int))
    domain = qp.Domain.from_arrays(mesh, length_unit="cm", groups=groups)
    sources = [qp.DiffuseSource("xmin"), qp.CollimatedSource("ymin")]
    experiment = qp.Experiment(domain, sources, ordinates=8)
    start = qp.Medium(absorption=0.5, scattering=5)
    truth = qp.Medium(absorption=lambda x: 0.7 - 0.2 * x[0], scattering=lambda x: 5 + x[1])
    data = [qp.to_image(domain, x, [7, 6]) for [x] in experiment.simulate(truth).pressure]
    pair, few = ["absorption", "scattering"], MPI.COMM_WORLD.size < 3
    runs = {
        "newton": {"unknowns": pair, "bounds": {"absorption": (0.1, 0.62)}},
        "lbfgs": {
            "unknowns": pair[:1],
            "optimiser": "lbfgs",
            "fit_scale": True,
            "known_regions": [1],
        },
        "born": {
            "unknowns": pair,
            "method": "born",
            "per_region": True,
            "two_step": groups == 1 and few,
        },
    }
    found = {}
    for name, options in runs.items():
        options |= {"noise": 0.02, "prior": "h1", "tolerance": 1e-8}
        fields = qp.reconstruct(experiment, data, start, **options).fields
        found[name] = np.array([qp.to_image(domain, x, [7, 6]).values for x in fields.values()])
    return found


@pytest.fixture(scope="module")
def serial():
    return results(1)


@pytest.mark.parametrize(("count", "groups"), [(2, 1), (3, 1), (4, 2)])
def test_ranks_and_groups_find_the_same(count, groups, serial, tmp_path):
    done = ranks.run(count, __file__, groups, tmp_path / "fields.npz")
    assert done.returncode == 0, done.stderr
    for name, fields in np.load(tmp_path / "fields.npz").items():
        assert fields == pytest.approx(serial[name], rel=1e-3)


if __name__ == "__main__":
    if MPI.COMM_WORLD.size > 2:  # As on a large mesh, where nothing is factorised.
        preconditioner._FACTORISED[2] = diffusion._FACTORISED[2] = 0
    fields = results(int(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        np.savez(sys.argv[2], **fields)
