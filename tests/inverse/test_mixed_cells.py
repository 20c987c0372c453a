"""Regions' values and checkpoints, on a mesh over whose cells thin regions are averaged."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import ranks
from files.command import qpat, summary, write_case
from links import check_link, random_vector
from meshing.test_averaging import ABSORPTION, LABELS, MEDIUM, NAMES, PLACE, averaged

import qpat_fem as qp
from qpat_fem.base.errors import AccuracyWarning, ConvergenceError, InputError
from qpat_fem.inverse.bases.unknowns import Unknowns
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.problem import posed
from qpat_fem.meshing import plans
from qpat_fem.model.fields import cell_values, complete_values

pytestmark = pytest.mark.filterwarnings("ignore::qpat_fem.base.errors.AccuracyWarning")

START = qp.Medium(absorption=0.03, scattering=0.3)
OPTIONS = {"unknowns": ["absorption"], "per_region": True, "noise": 0.01}


def lit(domain, **options):
    return qp.Experiment(domain, [qp.DiffuseSource("all")], ordinates=14, **options)


def means(result, name="absorption"):
    return {region: fields[name]["mean"] for region, fields in result.regions.items()}


@pytest.fixture(scope="module")
def labels(tmp_path_factory):
    np.save(path := tmp_path_factory.mktemp("mixed") / "labels.npy", LABELS)
    return path


@pytest.fixture(scope="module")
def experiment(labels):
    with pytest.MonkeyPatch.context() as patch:
        return lit(averaged(patch, labels))


@pytest.fixture(scope="module")
def data(experiment):
    return experiment.simulate(MEDIUM).pressure


@pytest.fixture(scope="module")
def followed(labels):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plans, "_AFFORDABLE", 0)
        domain = qp.read_domain(labels, length_unit="mm", follow_thin_parts=True, **PLACE)
    assert domain.mixture is None
    return lit(domain).simulate(MEDIUM)


@pytest.mark.parametrize("known", [[], ["skin", "organ"]])
def test_the_link_mixes_the_regions_values(experiment, data, known):
    names, medium = ["absorption", "gruneisen"], replace(MEDIUM, gruneisen=lambda x: 1 + x[2] / 9)
    *_, basis, tissue, factors, _, _ = posed(
        experiment, data, medium, Options(unknowns=names, texture=0)
    )
    link = Unknowns(basis, tissue, names, factors, per_region=True, known_regions=known)
    assert link.size == 2 * (len(NAMES) - len(known))
    check_link(link, random_vector(link.inputs[0], 3))
    start = link.at(link.point(0.0, 0.0).x).value.values
    assert start[:, 0] == pytest.approx(tissue.terms["absorption"].values)
    held = np.isin(basis.labels, [NAMES[x] for x in known])
    assert start[held, 1] == pytest.approx(tissue.terms["gruneisen"].values[held])


def test_a_thin_shell_is_found_from_the_data_of_a_mesh_that_follows_it(experiment, followed):
    image = qp.to_image(followed.domain, followed.pressure[0][0], [35] * 3)
    on_cells = experiment.domain.gather(cell_values(experiment.domain, image, "it"))
    result = qp.reconstruct(experiment, [on_cells], START, uncertainty=True, **OPTIONS)
    # The voxels blur a little of the bright skin into the pale tissue.
    assert means(result) == pytest.approx(ABSORPTION, rel=0.2)
    skin = result.regions["skin"]["absorption"]
    assert 0.185 < skin["low"] < ABSORPTION["skin"] < skin["high"] < 0.225
    found, mixed = (
        complete_values(experiment.domain, x, "it")
        for x in (result.fields["absorption"], means(result))
    )
    assert found == pytest.approx(mixed)


def test_a_known_thin_region_keeps_its_value_in_a_resumed_run(experiment, data, tmp_path):
    start = replace(START, absorption=dict.fromkeys(NAMES, 0.03) | {"skin": 0.2})
    options = OPTIONS | {"known_regions": ["skin"], "checkpoint": tmp_path / "saved.npz"}
    with pytest.raises(ConvergenceError):
        qp.reconstruct(experiment, data, start, max_iterations=1, **options)
    result = qp.reconstruct(experiment, data, start, uncertainty=True, **options)
    assert means(result) == pytest.approx(ABSORPTION, rel=1e-3)
    assert list(result.regions["skin"]["absorption"].values()) == pytest.approx([0.2] * 3)


@pytest.mark.parametrize("method", ["born", "rytov"])
def test_linear_methods_find_a_thin_regions_saturation(experiment, method):
    def blood(oxygenated, reduced):
        amounts = {"HbO2": oxygenated, "Hb": reduced}
        parts = {x: qp.Chromophore(y, qp.absorption_spectrum(x)) for x, y in amounts.items()}
        return qp.Medium(chromophores=parts, scattering=0.3)

    experiment, usual = lit(experiment.domain, wavelengths=[700, 850]), dict.fromkeys(NAMES, 50)
    data = experiment.simulate(blood(usual | {"vessel": 55}, usual | {"vessel": 45})).pressure
    options = OPTIONS | {"unknowns": ["HbO2", "Hb"], "method": method, "uncertainty": True}
    result = qp.reconstruct(experiment, data, blood(50, 50), **options)
    expected = dict.fromkeys(NAMES, 0.5) | {"vessel": 0.55}
    assert means(result, "oxygen_saturation") == pytest.approx(expected, abs=0.003)


def test_the_forward_model_has_the_regions_own_values(experiment, data):
    model = qp.ForwardModel(experiment, data, MEDIUM, unknowns=["absorption"], per_region=True)
    assert model.sites.tolist() == list(NAMES.values())
    assert model.start == pytest.approx(list(ABSORPTION.values()))
    assert model.centres[-1] == pytest.approx((-4, 11, 8), abs=0.2)
    assert model(model.start) == pytest.approx(model.data, rel=1e-3)
    jacobian, change = model.jacobian(model.start), model.start * [1, -1, 2, 1]
    slope = (model(model.start + 1e-3 * change) - model(model.start - 1e-3 * change)) / 2e-3
    assert jacobian @ change == pytest.approx(slope, abs=1e-3 * np.abs(slope).max())
    assert jacobian.rmatvec(slope) @ change == pytest.approx(slope @ slope, rel=1e-3)
    found, mixed = (
        complete_values(experiment.domain, x, "it")
        for x in (model.fields(model.start)["absorption"], ABSORPTION)
    )
    assert found == pytest.approx(mixed)


def test_images_come_with_a_warning(experiment):
    image = qp.Image(np.ones((4, 4, 4)), 4, PLACE["origin"])
    with pytest.warns(AccuracyWarning, match="per_region.*follow_thin_parts"):
        posed(experiment, [image], START, Options(**OPTIONS))


def test_two_ranks_find_the_same_values_and_intervals(experiment, data, tmp_path):
    (tmp_path / "mesh").write_bytes(pickle.dumps(experiment.domain.whole()))
    script = f"""
import pathlib, pickle
import qpat_fem as qp
domain = qp.Domain.from_arrays(pickle.loads(pathlib.Path("mesh").read_bytes()), length_unit="mm")
experiment = qp.Experiment(domain, [qp.DiffuseSource("all")], ordinates=14)
data = experiment.simulate(qp.Medium(absorption={ABSORPTION}, scattering=0.3)).pressure
start = qp.Medium(absorption=0.03, scattering=0.3)
result = qp.reconstruct(experiment, data, start, uncertainty=True, **{OPTIONS})
if domain.comm.rank == 0:
    print(*(x for region in result.regions.values() for x in region["absorption"].values()))
"""
    done = ranks.run(2, "-c", script, cwd=tmp_path, timeout=100)
    assert done.returncode == 0, done.stderr
    result = qp.reconstruct(experiment, data, START, uncertainty=True, **OPTIONS)
    expected = [x for region in result.regions.values() for x in region["absorption"].values()]
    assert [float(x) for x in done.stdout.split()] == pytest.approx(expected, rel=2e-3)


def test_a_checkpoint_of_a_mesh_that_follows_the_outlines_names_the_option(
    experiment, data, followed, tmp_path
):
    options = OPTIONS | {"checkpoint": tmp_path / "saved.npz", "max_iterations": 1}
    with pytest.raises(ConvergenceError):
        qp.reconstruct(lit(followed.domain), followed.pressure, START, **options)
    with pytest.raises(InputError, match="set follow_thin_parts"):
        qp.reconstruct(experiment, data, START, **options)


@pytest.mark.parametrize("follows", [True, False])
def test_the_command_resumes_on_the_mesh_of_the_checkpoint(tmp_path, monkeypatch, follows):
    def run(*flags, steps, status, **keys):
        case = write_case(
            tmp_path / "case.toml",
            length_unit="mm",
            mesh={"file": "labels.npy", "spacing": 0.5, "cell_size": 3.0} | keys,
            medium={"absorption": 0.03, "scattering": 0.3},
            source=[{"type": "diffuse", "boundary": "all", "data": image}],
            solver={"ordinates": 14},
            reconstruct=OPTIONS | {"known_regions": [2], "max_iterations": steps},
            output=None,
        )
        qpat("reconstruct", case, "-o", tmp_path / "result", "--no-plots", *flags, status=status)
        return summary(tmp_path / "result")

    block = np.ones((12, 12, 12))
    block[5:7, 5:7] = 2
    np.save(tmp_path / "labels.npy", block)
    np.save(tmp_path / "image.npy", np.full((6, 6, 6), 1e-4))
    image = {"file": "image.npy", "spacing": 1}
    monkeypatch.setattr(plans, "_AFFORDABLE", 0)
    monkeypatch.setattr(plans, "_WORTHWHILE", 0)
    # A case with per_region follows the outlines, unless it says otherwise.
    first = run(steps=1, status=1, **({} if follows else {"follow_thin_parts": False}))
    second = run("--resume", steps=30, status=0)
    assert (tmp_path / "result" / "mixture.npz").exists() != follows
    assert (second["cells"], second["resumed_after"]) == (first["cells"], 1)
