"""Thin parts of a label volume that are averaged over the cells, against their voxels."""

import io
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ranks

import qpat_fem as qp
from qpat_fem.base.errors import AccuracyWarning, InputError
from qpat_fem.base.progress_bar import preparations_on
from qpat_fem.commands import console
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.meshing import plans
from qpat_fem.meshing.outlines import mesh_labels
from qpat_fem.model.fields import complete_values
from qpat_fem.model.tissue import sample

VOXEL = 0.5
POINTS = np.moveaxis(np.indices((32, 32, 32)), 0, -1) - 15.5
RADII = np.linalg.norm(POINTS, axis=-1)
NAMES = {"tissue": 1, "skin": 4, "organ": 7, "vessel": 9}
LABELS = np.select(
    [
        RADII >= 14,
        RADII >= 13,
        np.linalg.norm(POINTS - (3, 0, 0), axis=-1) < 6,
        np.hypot(POINTS[..., 0] + 8, POINTS[..., 1]) < 1,
    ],
    [0, 4, 7, 9],
    1,
)
PLACE = {"spacing": VOXEL, "origin": [-8, 3, 0], "cell_size": 3.0, "region_names": NAMES}
ABSORPTION = {"tissue": 0.01, "skin": 0.2, "organ": 0.03, "vessel": 0.3}
MEDIUM = qp.Medium(absorption=ABSORPTION, scattering=0.3)


@pytest.fixture(scope="module")
def meshed(tmp_path_factory):
    """The labels' file, their domain and the warnings, as if following them were too costly."""
    np.save(path := tmp_path_factory.mktemp("thin") / "labels.npy", LABELS)
    with pytest.MonkeyPatch.context() as patch, pytest.warns(AccuracyWarning) as heard:
        domain = averaged(patch, path)
    return path, domain, [str(x.message) for x in heard]


def averaged(patch, path):
    patch.setattr(plans, "_AFFORDABLE", 0)
    return qp.read_domain(path, length_unit="mm", **PLACE)


@pytest.fixture(scope="module")
def domain(meshed):
    return meshed[1]


@pytest.fixture(scope="module")
def light(domain):
    with warnings.catch_warnings(action="ignore"):
        return qp.Experiment(domain, [qp.DiffuseSource("all")], ordinates=14).simulate(MEDIUM)


def integral(domain, field):
    return complete_values(domain, field, "it") @ domain.cells.volumes


def only(region):
    return {name: float(name == region) for name in NAMES}


def test_the_user_is_told_once_which_regions_are_averaged(meshed):
    [text] = meshed[2]
    assert "thinner than about 1.5" in text
    assert "all of region skin, vessel" in text
    assert "cell_size" in text
    assert "follow_thin_parts" in text


@pytest.mark.parametrize("region", NAMES)
def test_a_region_has_the_volume_of_its_voxels_by_name_and_as_an_image(domain, region):
    mask = NAMES[region] == LABELS
    expected = mask.sum() * VOXEL**3
    assert domain.regions() == NAMES
    assert integral(domain, only(region)) == pytest.approx(expected, rel=0.02)
    assert domain.region_volume(NAMES[region]) == pytest.approx(integral(domain, only(region)))
    image = qp.Image(mask, VOXEL, PLACE["origin"])
    assert integral(domain, image) == pytest.approx(expected, rel=0.02)


def test_a_thin_part_stays_in_its_place_and_sharpens_on_finer_meshes(domain):
    refined = LightMesh.of(domain, folded=False).refined(np.arange(0, domain.cell_count, 3)).domain
    peak = complete_values(domain, only("vessel"), "it").max()
    for finer in (domain.refined(), refined):
        shares = complete_values(finer, only("vessel"), "it")
        amounts = shares * finer.cells.volumes
        assert amounts.sum() == pytest.approx(integral(domain, only("vessel")))
        assert amounts @ finer.cells.centres / amounts.sum() == pytest.approx((-4, 11, 8), abs=0.2)
        assert shares.max() > peak


def test_equal_values_stay_equal_and_a_missing_region_is_named(domain):
    assert (complete_values(domain, dict.fromkeys(NAMES, 0.3), "it") == 0.3).all()
    with pytest.raises(InputError, match=r"Give a value for: vessel\."):
        complete_values(domain, {"tissue": 1, "skin": 1, "organ": 1}, "it")


def test_only_cells_that_a_region_fills_have_its_label(domain):
    for region in ("tissue", "organ"):
        shares = complete_values(domain, only(region), "it")
        assert np.array_equal(domain.region_cells(region), shares >= 0.98)


def test_refractive_indices_are_not_mixed(domain):
    indices = dict.fromkeys(NAMES, 1.4) | {"organ": 1.3, "vessel": 1.5}
    with pytest.warns(AccuracyWarning, match="vessel take the refractive_index"):
        tissue = sample(qp.Medium(scattering=1, refractive_index=indices), domain, None)
    assert set(tissue.refractive_index) == {1.3, 1.4}


@pytest.mark.filterwarnings("ignore")
def test_the_light_is_that_of_a_mesh_that_follows_the_layers(meshed, light):
    followed = qp.read_domain(meshed[0], length_unit="mm", **PLACE)
    assert followed.mixture is None
    assert followed.cell_count > 3 * light.domain.cell_count
    exact = qp.Experiment(followed, [qp.DiffuseSource("all")], ordinates=14).simulate(MEDIUM)
    ours, theirs = (x.energy[0]["absorbed"] / x.energy[0]["input"] for x in (light, exact))
    assert ours == pytest.approx(theirs, rel=0.03)
    assert light.error_parts["coefficients"] > 0.01


@pytest.mark.filterwarnings("ignore")
def test_a_fit_holds_a_known_regions_own_cells_or_those_that_it_passes_through(domain, light):
    experiment = qp.Experiment(domain, [qp.DiffuseSource("all")], ordinates=14)

    def model(**options):
        return qp.ForwardModel(
            experiment, light.pressure, MEDIUM, unknowns=["absorption"], **options
        )

    free = ~domain.gather(domain.region_cells("organ"))
    assert np.array_equal(model(known_regions=["organ"]).sites, np.flatnonzero(free))
    free = complete_values(domain, only("vessel"), "it") <= 0.02
    with pytest.warns(AccuracyWarning, match=f"'vessel' is too thin.* {np.sum(~free)} cell"):
        sites = model(known_regions=["vessel"]).sites
    assert np.array_equal(sites, np.flatnonzero(domain.gather(free)))
    everywhere, outside = (
        model(basis="pixels", pixel_size=2.0, known_regions=x) for x in ([], ["vessel"])
    )
    held = everywhere.centres[~np.isin(everywhere.sites, outside.sites)]
    assert held.mean(axis=0) == pytest.approx((-4, 11, 8), abs=1)


def test_a_stored_result_keeps_the_thin_parts(domain, light, tmp_path):
    qp.write_result(light, tmp_path)
    stored = qp.read_result(tmp_path).domain
    assert stored.regions() == NAMES
    assert integral(stored, ABSORPTION) == pytest.approx(integral(domain, ABSORPTION))
    arrays = dict(np.load(tmp_path / "mixture.npz"))
    np.savez(tmp_path / "mixture.npz", **arrays | {"hosts": arrays["hosts"][1:]})
    with pytest.raises(InputError, match=r"mixture\.npz.*does not fit"):
        qp.read_result(tmp_path)


def test_two_ranks_find_the_same_shares(meshed, domain):
    script = f"""
import qpat_fem as qp
from qpat_fem.meshing import plans
plans._AFFORDABLE = 0
domain = qp.read_domain({str(meshed[0])!r}, length_unit="mm", **{PLACE!r})
volumes = [domain.region_volume(x) for x in domain.regions().values()]
domain.region_number("organ")
if domain.comm.rank == 0:
    print(*volumes)
"""
    done = ranks.run(2, "-c", script, cwd=Path(__file__).parents[2], timeout=100)
    assert done.stderr.count("are averaged") == 1
    expected = [domain.region_volume(x) for x in NAMES.values()]
    assert [float(x) for x in done.stdout.split()] == pytest.approx(expected)


def test_planes_and_thick_regions_are_never_averaged(monkeypatch):
    monkeypatch.setattr(plans, "_AFFORDABLE", 0)
    monkeypatch.setattr(plans, "_WORTHWHILE", 0)
    assert mesh_labels(qp.Image(LABELS[:, :, 16], 1), 6).mixture is None
    halves = np.ones((12, 12, 12)) + (np.arange(12) < 6)
    assert mesh_labels(qp.Image(halves, 1), 6).mixture is None


def test_progress_shows_in_a_terminal_and_in_the_log_of_a_command(tmp_path, monkeypatch, capsys):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    np.save(path := tmp_path / "square.npy", np.ones((9, 9)))
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    qp.read_domain(path, length_unit="mm", spacing=1, cell_size=3)
    assert "Meshing" in terminal.getvalue()

    for quick, shown in [(1e9, False), (0.0, True)]:
        monkeypatch.setattr(console, "_QUICK", quick)
        with preparations_on(console.Console(MPI.COMM_WORLD).preparing):
            qp.read_domain(path, length_unit="mm", spacing=1, cell_size=3)
        assert ("Meshing [####################]" in capsys.readouterr().out) == shown
