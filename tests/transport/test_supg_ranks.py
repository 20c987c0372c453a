"""SUPG on several ranks, and its form cache. Run as a script, this file stores the fields."""

import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ranks
from cases import fluence_table, imbalance, rough_domain
from links import check_coefficients

import qpat_fem as qp
from qpat_fem.transport.supg import form


def experiments():
    sources = [qp.DiffuseSource("xmin"), qp.CollimatedSource("xmax")]
    options = {"scheme": "supg", "ordinates": 14}
    grouped = rough_domain(2, 5, groups=MPI.COMM_WORLD.size)
    yield "groups", qp.Experiment(grouped, sources, degree=2, **options)
    yield "square", qp.Experiment(rough_domain(2, 6), sources, degree=2, mirrors="ymax", **options)
    mesh = dolfinx.mesh.create_unit_cube(
        MPI.COMM_WORLD, 3, 2, 2, ghost_mode=dolfinx.mesh.GhostMode.shared_facet
    )
    yield "ghosted", qp.Experiment(qp.Domain(mesh, length_unit="cm"), sources[:1], **options)


def results():
    found = {}
    medium = qp.Medium(absorption=0.3, scattering=8, anisotropy=0.6, refractive_index=1.3)
    for name, experiment in experiments():
        simulation = experiment.simulate(medium)
        assert imbalance(simulation) < 1e-6
        assert simulation.iterations < 30
        if name != "groups":
            check_coefficients(experiment, ["scattering"])
        found[name] = fluence_table(simulation)
    return found


@pytest.mark.filterwarnings("ignore::qpat_fem.base.errors.AccuracyWarning")
@pytest.mark.parametrize(("count", "cache"), [(2, "unwritable"), (3, "empty")])
def test_ranks_give_the_same_fields(count, cache, tmp_path, monkeypatch):
    serial = results()
    if cache == "unwritable":  # A file in its place stops even the superuser.
        (tmp_path / "cache").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    done = ranks.run(count, __file__, tmp_path / "fields.npz")
    assert done.returncode == 0, done.stderr
    stored = np.load(tmp_path / "fields.npz")
    for name, fields in serial.items():
        assert stored[name] == pytest.approx(fields, rel=1e-6, abs=1e-7)


def test_an_interrupted_compiler_does_not_spoil_the_cache(tmp_path, monkeypatch):
    usual = dolfinx.jit.get_options
    monkeypatch.setattr(
        dolfinx.jit,
        "get_options",
        lambda _=None: usual({"cache_dir": tmp_path} | (_ or {}) | {"timeout": 1}),
    )
    form._compiled.__wrapped__("triangle", 2, 1)
    [finished] = tmp_path.glob("*/*.cached")
    finished.unlink()
    form._compiled.__wrapped__("triangle", 2, 1)
    assert finished.exists()


if __name__ == "__main__":
    fields = results()
    if MPI.COMM_WORLD.rank == 0:
        np.savez(sys.argv[1], **fields)
