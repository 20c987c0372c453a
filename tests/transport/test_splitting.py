"""Rays on locally refined meshes. Run as a script, this file stores one run's fields."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import ranks
from cases import fluence_table, imbalance
from links import check_coefficients
from transport import graded

import qpat_fem as qp
from qpat_fem.forward import illumination
from qpat_fem.transport.rays.bundles import Bundles

KINDS = ["collimated", "mirrored", "point", "cone", "aperture", "fibre"]


@pytest.mark.parametrize(
    ("dim", "levels", "kind", "limit"),
    [(2, 8, kind, 0.015 if kind == "cone" else 0.002) for kind in KINDS]
    + [(3, 3, "collimated", 0.015)],
)
def test_rays_reach_small_cells(dim, levels, kind, limit):
    errors, simulation = graded.errors_near_centre(graded.refined_box(dim, levels), kind)
    assert np.abs(errors).max() < limit
    assert imbalance(simulation) < 1e-6


def test_a_lack_of_rays_draws_a_warning(monkeypatch):
    monkeypatch.setattr(illumination, "MOST_ADDED", 100)
    with pytest.warns(qp.AccuracyWarning, match="too many small cells"):
        graded.errors_near_centre(graded.refined_box(2, 8), "collimated")


def test_a_thin_rim_in_scattering_tissue_costs_no_rays(tmp_path, monkeypatch):
    centres = np.arange(-7.9, 8, 0.2)
    np.save(tmp_path / "labels.npy", np.hypot(centres[:, None], centres) < 7.5)
    place = {"spacing": 0.2, "origin": -8, "cell_size": "auto", "length": 10}
    rod = qp.read_domain(tmp_path / "labels.npy", length_unit="mm", **place)
    monkeypatch.setattr(Bundles, "halved", lambda *_: pytest.fail("the beam was split"))
    beam = qp.BeamSource([-20, 0, 0], [1, 0, 0], divergence=10)
    qp.Experiment(rod, [beam], ordinates=6).discretise(qp.Medium(absorption=0.02, scattering=1))


def test_split_rays_have_an_exact_derivative():
    source, _, mirrors = graded.light("mirrored", 2)
    experiment = qp.Experiment(graded.refined_box(2, 4), [source], mirrors=mirrors, ordinates=8)
    check_coefficients(experiment, ["absorption"])


def fields():
    """Each source lights the faces of one rank only."""
    sources = [graded.light(kind, 2)[0] for kind in ("collimated", "point", "fibre")]
    sources.append(qp.DiffuseSource("xmin", profile=qp.Spot([0, 0.3], 0.05)))
    experiment = qp.Experiment(
        graded.refined_box(2, 4), sources, mirrors="xmax", ordinates=8, tolerance=1e-8
    )
    medium = qp.Medium(absorption=1, scattering=lambda x: 30.0 * (x[1] > 0.75))
    return fluence_table(experiment.simulate(medium))


@pytest.mark.filterwarnings("ignore:the light's estimated error")
def test_two_ranks_split_alike(tmp_path):
    done = ranks.run(2, __file__, tmp_path / "fields.npy")
    assert done.returncode == 0, done.stderr
    assert np.load(tmp_path / "fields.npy") == pytest.approx(fields(), rel=1e-5, abs=1e-7)


if __name__ == "__main__":
    table = fields()
    if MPI.COMM_WORLD.rank == 0:
        np.save(sys.argv[1], table)
