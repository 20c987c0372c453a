"""The same light on any number of ranks. Run as a script, this file stores one run's fields."""

import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ranks
from cases import (
    fluence_table,
    imbalance,
    rough_domain,
    twisted_domain,
)
from links import check_coefficients

import qpat_fem as qp


def experiments():
    beams = [
        qp.DiffuseSource("xmin"),
        qp.CollimatedSource("all", [1, 0.4]),
        qp.PointSource([1, 0.5]),
    ]
    yield "square", qp.Experiment(rough_domain(2, 12), beams, mirrors="ymax", tolerance=1e-8)
    groups = MPI.COMM_WORLD.size
    yield "groups", qp.Experiment(rough_domain(2, 6, groups=groups), beams[:2], tolerance=1e-8)
    ring = [qp.DiffuseSource(lambda x: x[0] > 1.5), qp.CollimatedSource("all", [1, 0.2, 0.1])]
    yield "ring", qp.Experiment(twisted_domain(), ring, ordinates=14, tolerance=1e-8)
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 3, 2, 2)
    yield (
        "ghosted",
        qp.Experiment(qp.Domain(mesh, length_unit="cm"), beams[:1], ordinates=14, tolerance=1e-8),
    )


def results():
    found = {}
    medium = qp.Medium(absorption=0.3, scattering=8, anisotropy=0.6, refractive_index=1.3)
    for name, experiment in experiments():
        simulation = experiment.simulate(medium)
        assert imbalance(simulation) < 1e-6
        if name != "square":
            check_coefficients(experiment, ["scattering"])
        found[name] = fluence_table(simulation)
        found[name + " iterations"] = simulation.iterations
    return found


@pytest.fixture(scope="module")
def serial():
    return results()


@pytest.mark.parametrize("count", [2, 3])
def test_ranks_give_the_same_fields(count, serial, tmp_path):
    done = ranks.run(count, __file__, tmp_path / "fields.npz")
    assert done.returncode == 0, done.stderr
    for name, fields in np.load(tmp_path / "fields.npz").items():
        if "iterations" in name:
            assert fields <= 1.2 * serial[name] + 1
        else:
            assert fields == pytest.approx(serial[name], rel=1e-6, abs=1e-7)


def test_an_error_on_one_rank_ends_all():
    script = "import qpat_fem as qp; d = qp.Domain.box([1, 1], [2, 2], length_unit='cm');"
    done = ranks.run(2, "-c", script + "1 / d.comm.rank; d.comm.barrier()", timeout=60)
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr


if __name__ == "__main__":
    fields = results()
    if MPI.COMM_WORLD.rank == 0:
        np.savez(sys.argv[1], **fields)
