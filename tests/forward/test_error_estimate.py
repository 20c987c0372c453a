"""The estimated error, and refinement to an accuracy, against independent images."""

import json
import warnings
from dataclasses import replace
from functools import partial

import coarse_cases
import numpy as np
import pytest
import ranks
from files.command import images, qpat, summary, write_case

import qpat_fem as qp
from qpat_fem.forward import accuracy, resources
from qpat_fem.transport import fresnel
from qpat_fem.transport.boundary_conditions import BoundaryConditions
from qpat_fem.transport.ordinates import ordinates

CASES = {
    "layer": coarse_cases.layer,
    "pencil": coarse_cases.pencil,
    "blood": coarse_cases.blood,
    "hidden layer": coarse_cases.hidden_layer,
    "isotropic square": partial(coarse_cases.coarsened, "square_isotropic", 5),
    "forward-peaked square": partial(coarse_cases.coarsened, "square_forward_peaked", 7),
    "collimated square": partial(coarse_cases.coarsened, "square_collimated", 6),
    "reflecting square": partial(coarse_cases.coarsened, "square_fresnel", 5),
    "cube": partial(coarse_cases.coarsened, "cube_collimated", 3),
}


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_is_near_the_true_error_and_the_accuracy_is_delivered(name):
    case = CASES[name]()
    with pytest.warns(qp.AccuracyWarning, match="estimated error is .* near .* Set accuracy"):
        coarse = case.simulate()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fine = case.simulate(accuracy=0.02, tolerance=1e-6)
    cells = fine.settings["light_cells"]
    print(
        f"{name}: estimated {coarse.estimated_error:.1%}, true {case.error(coarse):.1%}; refined "
        f"{fine.estimated_error:.1%}, {case.error(fine):.1%}, from {case.domain.cell_count} to "
        f"{cells} cells with {fine.settings['ordinates']} ordinates"
    )
    assert 1 / 3 < coarse.estimated_error / case.error(coarse) < 3
    assert max(fine.estimated_error, case.error(fine)) < 0.02
    assert fine.domain is case.domain
    assert fine.energy[0]["absorbed"] + fine.energy[0]["escaped"] == pytest.approx(
        fine.energy[0]["input"], rel=1e-3
    )


@pytest.mark.filterwarnings("ignore:the light's estimated error")
@pytest.mark.parametrize("make", [coarse_cases.layer, partial(coarse_cases.blood, (20, 12))])
def test_local_refinement_needs_a_fifth_of_the_cells_of_uniform_refinement(make):
    case = make()
    local = case.simulate(accuracy=0.02, tolerance=1e-6).settings["light_cells"]
    while case.domain.cell_count < 5 * local:
        assert case.error(case.simulate(tolerance=1e-6)) > 0.02
        case = case._replace(domain=case.domain.refined())
    print(f"{local} cells, where uniform refinement needs {case.domain.cell_count} or more")


def test_the_known_values_of_the_hard_cases():
    layer, blood = (x().simulate(accuracy=0.02) for x in (coarse_cases.layer, coarse_cases.blood))
    dermis = qp.Image(np.zeros((1, 1, 1)), (0.5, 0.5, 1), (0, 0, 1.1))
    found = qp.to_image(layer.domain, layer.fluence[0][0], dermis)
    assert found.values.item() == pytest.approx(0.118, rel=0.02)
    pressure = qp.to_image(blood.domain, blood.pressure[0][0], [40, 24]).values
    assert pressure.min() > -1e-3 * pressure.max()
    assert pressure == pytest.approx(blood.images["pressure"][0][0].values, rel=1e-6)


def test_the_warning_names_the_place_and_the_cause():
    with pytest.warns(qp.AccuracyWarning, match=r"near \([45].\d+, 1.\d+\) mm: the cells are too"):
        coarse_cases.blood().simulate()
    with pytest.warns(qp.AccuracyWarning, match="the medium varies within the cells"):
        coarse_cases.hidden_layer().simulate()
    with pytest.warns(qp.AccuracyWarning, match="too few ordinates"):
        coarse_cases.coarsened("square_isotropic", 25).simulate(ordinates=4)


def test_a_good_mesh_draws_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert coarse_cases.coarsened("square_fresnel", 50).simulate().estimated_error < 0.005


def test_supg_is_estimated_and_refined_too():
    case = coarse_cases.coarsened("square_isotropic", 5)
    with pytest.warns(qp.AccuracyWarning, match="estimated error"):
        coarse = case.simulate(scheme="supg")
    assert 1 / 3 < coarse.estimated_error / case.error(coarse) < 3
    assert case.error(case.simulate(scheme="supg", accuracy=0.02)) < 0.02


def test_a_staircase_counts_as_an_error_and_the_command_smooths_it(tmp_path):
    case = coarse_cases.disk(tmp_path)
    with pytest.warns(qp.AccuracyWarning, match="staircase"):
        stepped = case.simulate()
    assert 1 / 3 < stepped.error_parts["outline"] / case.error(stepped) < 3
    np.save(tmp_path / "like.npy", np.ones((40, 40)))
    like = {"file": "like.npy", "spacing": 0.5}
    file = write_case(
        tmp_path / "case.toml",
        length_unit="mm",
        mesh={"file": "labels.npy", "spacing": 0.5},
        medium={"absorption": 0.02, "scattering": 10, "anisotropy": 0.9, "refractive_index": 1.4},
        source=[{"type": "collimated", "boundary": "all", "direction": [1, 0], "data": like}],
        solver={"accuracy": 0.02},
        output={"grid": "data"},
    )
    assert "cell_size" in qpat("simulate", file, "-o", tmp_path / "out", "--no-plots").stderr
    found = qp.Image(images(tmp_path / "out")["fluence"][0, 0], 0.5)
    error = case.error(replace(stepped, images={"fluence": [[found]]}))
    print(f"disk: {stepped.estimated_error:.1%}, true {case.error(stepped):.1%}; then {error:.1%}")
    assert max(error, summary(tmp_path / "out")["estimated_error"]) < 0.02
    assert summary(tmp_path / "out")["energy"][0]["absorbed"] == pytest.approx(0.272, rel=0.02)


def test_a_slice_is_refined_at_its_plane():
    medium = qp.Medium(absorption=0.1, scattering=10, anisotropy=0.8)
    light, like = [qp.DiffuseSource("xmin")], qp.Image(np.zeros((8, 8)), 1.0)
    coarse, fine = (
        qp.extrude(qp.Domain.box([8, 8], [n, n], length_unit="mm"), 6.0) for n in (2, 16)
    )
    truth = qp.Experiment(fine, light, tolerance=1e-5).simulate(medium, grid=like)
    case = coarse_cases.Case(coarse, light[0], medium, truth.images["fluence"][0][0])
    found = case.simulate(accuracy=0.04, tolerance=1e-5)
    assert found.settings["halved"]
    assert case.error(found) < 0.04
    assert found.settings["light_cells"] < truth.settings["light_cells"] / 2
    absorbed = found.energy[0]["absorbed"]
    assert absorbed == pytest.approx(truth.energy[0]["absorbed"], rel=0.03)
    whole = qp.to_image(coarse, found.pressure[0][0], [1, 1, 1]).values.item() * 8 * 8 * 6
    assert whole == pytest.approx(absorbed)


def test_the_memory_s_limit_ends_the_refinement_and_nothing_is_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(accuracy, "available_memory", lambda _: resources._LIBRARIES + 3e5)
    case = write_case(tmp_path / "case.toml", solver={"accuracy": 0.001})
    done = qpat("simulate", case, "-o", tmp_path / "out", "--no-plots", status=1)
    assert "accuracy = 0.001 is out of reach: it needs" in done.stderr
    assert not summary(tmp_path / "out")["converged"]
    assert summary(tmp_path / "out")["estimated_error"] > 0.001


def test_an_accuracy_beyond_any_machine_is_refused_at_once():
    with pytest.raises(qp.ConvergenceError, match="out of reach") as caught:
        coarse_cases.layer().simulate(accuracy=1e-12)
    assert caught.value.result.settings["light_cells"] < 1000


@pytest.mark.parametrize(
    "options", [{}, {"basis": "pixels"}, {"per_region": True}, {"method": "rytov"}]
)
def test_a_fit_is_refined_between_its_rounds(options):
    case = coarse_cases.coarsened("square_forward_peaked", 25)
    truth = replace(case.medium, absorption=0.4)
    data = qp.Experiment(case.domain, [case.source]).simulate(truth, grid=[20, 20]).images
    arrays = case.domain.box([2, 2], [2, 2], length_unit="cm").whole()
    coarse = qp.Domain.from_arrays(replace(arrays, cell_labels=np.ones(8, int)), length_unit="cm")
    start, errors = replace(truth, absorption=0.42), {}
    for asked in (None, 0.01):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if asked is None else "error")
            result = qp.reconstruct(
                qp.Experiment(coarse, [case.source], accuracy=asked),
                data["pressure"],
                start,
                unknowns=["absorption"],
                noise=0.01,
                texture=0,
                **options,
            )
        found = qp.to_image(coarse, result.fields["absorption"], [4, 4]).values
        errors[asked] = np.abs(found / 0.4 - 1)
    assert result.estimated_error < 0.01
    # Eight cells hold the pressure as a linear function, however fine the light is.
    assert errors[0.01].max() < (0.015 if options else 0.03)
    # The darkest corners count for little in the accuracy, and may stay as they were.
    assert errors[0.01].mean() < errors[None].mean() / 3


def test_a_fit_resumes_with_its_refined_mesh_and_ordinates():
    case = coarse_cases.coarsened("square_isotropic", 4)
    data = [case.truth.with_values(case.truth.values * case.medium.absorption.values)]
    experiment = qp.Experiment(case.domain, [case.source], accuracy=0.02, ordinates=4)
    run = partial(qp.reconstruct, experiment, data, replace(case.medium, absorption=0.15))
    options, seen = {"unknowns": ["absorption"], "basis": "pixels", "noise": 0.02}, []
    whole = run(callback=seen.append, **options)
    resumed = run(resume=next(x for x in seen if x.ordinates > 4), **options)
    assert resumed.settings["ordinates"] == whole.settings["ordinates"] > 4
    assert resumed.fields["absorption"].values == pytest.approx(
        whole.fields["absorption"].values, rel=0.01
    )


SCRIPT = """
import json, sys, coarse_cases
found = {}
for name in ("layer", "blood"):
    case = getattr(coarse_cases, name)(groups=int(sys.argv[1]))
    coarse, fine = case.simulate(), case.simulate(accuracy=0.02)
    found[name] = coarse.estimated_error, case.error(fine)
if case.domain.world.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.filterwarnings("ignore:the light's estimated error")
@pytest.mark.parametrize(("count", "groups"), [(3, 1), (2, 2)])
def test_several_ranks_estimate_alike_and_reach_the_accuracy(count, groups):
    done = ranks.run(count, "-c", SCRIPT, groups, timeout=120)
    assert done.returncode == 0, done.stderr
    for name, (estimated, error) in json.loads(done.stdout).items():
        assert estimated == pytest.approx(CASES[name]().simulate().estimated_error, rel=0.05)
        assert error < 0.02


@pytest.mark.parametrize("count", [86, 110, 194])
def test_finer_rules_lose_isotropic_light_as_fresnel_says(count):
    surface = qp.Domain.box([1, 1, 1], [1, 1, 1], length_unit="mm").cells.surface
    conditions = BoundaryConditions(surface, ordinates(3, count), 1.4, np.zeros(len(surface), bool))
    cosines = (np.arange(4000) + 0.5) / 4000
    exact = np.mean(cosines * (1 - fresnel.reflectance(cosines, 1.4))) / 2
    assert conditions.flux @ (1 - conditions.reflectance) / 6 == pytest.approx(exact, rel=1e-3)


def test_warnings_name_the_callers_line():
    domain = qp.Domain.box([20, 20], [3, 3], length_unit="mm")
    experiment = qp.Experiment(domain, [qp.CollimatedSource("xmin")])
    medium = qp.Medium(absorption=0.5, scattering=1)
    with pytest.warns(qp.AccuracyWarning) as simulating:
        data = experiment.simulate(medium).pressure
    with pytest.warns(qp.AccuracyWarning) as fitting:
        qp.reconstruct(experiment, data, medium, unknowns=["gruneisen"], noise=0.05)
    assert {x.filename for x in (*simulating, *fitting)} == {__file__}
