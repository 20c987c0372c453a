"""Methods, bases, instruments and options in all their combinations, each right or refused."""

import functools
import itertools
import json
import os
from dataclasses import replace

import numpy as np
import pytest
import ranks
from scipy import ndimage, sparse

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays
from qpat_fem.inverse import model
from qpat_fem.inverse.likelihoods.likelihood import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::qpat_fem.AccuracyWarning")

N, SIZE, LOW, HIGH = 6, 6.0, 0.01, 0.014
BLOCK = np.zeros((N, N), bool)
BLOCK[1:4, 2:5] = True
START = qp.Medium(absorption=LOW, reduced_scattering=1.0)


class Membrane:
    """A user's prior: neighbours differ by about ``step``."""

    def __init__(self, step=0.3):
        self.step = step

    def curvature_root(self, x, sites):
        first, second = (sparse.eye_array(len(x), format="csr")[k] for k in sites.neighbours.T)
        return sparse.kron(first - second, sparse.eye_array(x.shape[1])) / self.step

    def value(self, x, sites):
        return np.sum((self.curvature_root(x, sites) @ x.ravel()) ** 2) / 2

    def gradient(self, x, sites):
        root = self.curvature_root(x, sites)
        return (root.T @ root @ x.ravel()).reshape(x.shape)


@functools.cache
def experiment(refined=False):
    arrays = replace(box_arrays([SIZE] * 2, [N] * 2), cell_labels=1 + BLOCK.ravel().repeat(2))
    domain = qp.Domain.from_arrays(arrays, length_unit="mm")
    return qp.Experiment(
        domain.refined() if refined else domain, [qp.DiffuseSource("all")], ordinates=8
    )


@functools.cache
def data():
    light = experiment(True).simulate(replace(START, absorption={1: LOW, 2: HIGH}))
    [[field]] = light.pressure
    image, fine = (qp.to_image(light.domain, field, [n, n]) for n in (N, 2 * N))
    blurred = ndimage.gaussian_filter(fine.values, 2 / 2.3548, mode="constant")
    angles = 2 * np.pi * np.arange(16) / 16
    ring = 3 + 6 * np.column_stack([np.cos(angles), np.sin(angles)])
    detectors = qp.Detectors(ring, sampling_rate=5.0, sound_speed=1500.0, waves="cylindrical")
    mixing = np.random.default_rng(0).normal(size=(2 * N * N, N * N))
    return {
        "field": field,
        "image": image,
        "blurred": qp.Image(blurred, 0.5, blur=1.0),
        "means": qp.RegionMeans({1: image.values[~BLOCK].mean(), 2: image.values[BLOCK].mean()}),
        "signals": qp.record(light.domain, image, detectors),
        "operator": qp.OperatorData(mixing @ image.values.ravel(), mixing, image),
    }


METHODS = ["nonlinear", "born", "rytov"]
KINDS = ["field", "image", "blurred", "means", "signals", "operator"]
BASES = {"cells": {}, "pixels": {"basis": "pixels"}, "regions": {"per_region": True}}
OPTIONS = {
    "defaults": {},
    "h1, l2": {"prior": "h1", "misfit": "l2"},
    "robust": {"misfit": "robust", "texture": 0},
    "lbfgs, bounds": {"optimiser": "lbfgs", "bounds": {"absorption": (0.005, 0.05)}},
    "own prior": {"prior": Membrane(), "texture": 0.2, "uncertainty": True},
    "scale": {"fit_scale": True, "known_regions": [1], "level": 0.5},
    "inputs": {"uncertain": {"scattering": 0.1, "energy": 0.01}, "uncertainty": True},
    "variation": {"uncertain": {"gruneisen": {"deviation": 0.01, "length": 3.0}}},
}


def refusal(method, basis, kind, options):
    """The words of the refusal that a combination is due, if any."""
    if options.get("misfit") == "robust" and method != "nonlinear":
        return "robust misfit is for"
    if options.get("texture") and basis == "regions":
        return "per_region leaves no room"
    if kind == "means" and basis != "regions":
        return "Set per_region"
    return None


def solve(method="nonlinear", basis="pixels", kind="image", **options):
    sized = kind in ("signals", "operator") or basis == "pixels"
    options |= BASES[basis] | {"pixel_size": 1.0 if sized else None, "noise": 0.005}
    return qp.reconstruct(
        experiment(), [data()[kind]], START, unknowns=["absorption"], method=method, **options
    )


def pixels(result, name="absorption"):
    return qp.to_image(result.domain, result.fields[name], [N, N]).values


@pytest.mark.parametrize(
    ("method", "basis", "kind"), list(itertools.product(METHODS, BASES, KINDS))
)
def test_every_combination_is_right_or_refused(method, basis, kind):
    """Each option meets every pair of the rest. With QPAT_WHOLE_TABLE=1 it meets every triple."""
    first = METHODS.index(method) + list(BASES).index(basis) + KINDS.index(kind)
    chosen = slice(None) if os.environ.get("QPAT_WHOLE_TABLE") else slice(first % 3, None, 3)
    for name, options in list(OPTIONS.items())[chosen]:
        if words := refusal(method, basis, kind, options):
            with pytest.raises(qp.InputError, match=words):
                solve(method, basis, kind, **options)
            continue
        result = solve(method, basis, kind, **options)
        found = pixels(result)
        assert [found[~BLOCK].mean(), found[BLOCK].mean()] == pytest.approx(
            [LOW, HIGH], rel=0.05
        ), name
        if options.get("uncertainty"):
            interval = result.regions["2"]["absorption"]
            assert HIGH / 1.3 < interval["low"] < HIGH < interval["high"] < 1.3 * HIGH, name


def test_a_known_regions_edge_is_not_taken_for_an_error_of_the_model():
    assert solve("born", "cells", "signals", **OPTIONS["scale"]).scale == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("kind", ["means", "signals", "operator"])
def test_the_explicit_method_refuses_all_but_images(kind):
    with pytest.raises(qp.InputError, match="explicit method needs images"):
        solve("explicit", "cells", kind)


def test_a_users_prior_is_the_built_in_one_that_it_imitates():
    """On square pixels of equal noise, H¹ is a membrane but for its small mass."""
    own = solve(prior=Membrane(1.0), weight=4e4, uncertainty=True)
    built_in = solve(prior="h1", weight=4e4, texture=0, uncertainty=True)
    assert np.abs(pixels(own) / pixels(solve(prior="none")) - 1).max() > 0.05
    for name in ("absorption", "absorption_low"):
        assert pixels(own, name) == pytest.approx(pixels(built_in, name), rel=0.015)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"curvature_root": None}, "needs the methods value, gradient, curvature_root"),
        ({"gradient": lambda *_: np.zeros(3)}, r"of x's shape \(36, 1\)"),
        ({"value": lambda *_: np.nan}, "must be a finite number"),
        (
            {
                "curvature_root": lambda *_: np.eye(3),
                "value": lambda *_: 0,
                "gradient": lambda _, x, s: 0 * x,
            },
            "with 36 columns",
        ),
    ],
)
def test_a_faulty_prior_is_refused(changes, message):
    with pytest.raises(qp.InputError, match=message):
        solve(prior=type("Faulty", (Membrane,), changes)())


class Differences(Likelihood):
    """It is not diagonal: each image's mean residual counts for nothing, as an offset would."""

    def __init__(self, plain):
        super().__init__(plain.data, plain.summary)
        self._weight = 1 / (0.005 * plain.data.values.mean())

    def at(self, prediction):
        def whiten(x):
            return self._weight * (x - x.mean(axis=2, keepdims=True))

        return self._tangent(
            whiten((prediction - self.data).values), whiten, lambda x: (whiten(x),)
        )

    def weights(self, prediction):
        return np.full(prediction.values.shape, self._weight)


def test_a_likelihood_need_not_be_diagonal(monkeypatch):
    choose, image = model.choose_likelihood, data()["image"]
    raised = [image.with_values(image.values + 0.3 * image.values.mean())]
    options = {"unknowns": ["absorption"], "basis": "pixels", "known_regions": [1], "noise": 0.005}
    assert (
        pixels(qp.reconstruct(experiment(), raised, START, **options))[BLOCK].mean() > 1.15 * HIGH
    )
    monkeypatch.setattr(model, "choose_likelihood", lambda *x: Differences(choose(*x)))
    result = qp.reconstruct(experiment(), raised, START, uncertainty=True, **options)
    interval = result.regions["2"]["absorption"]
    assert HIGH / 1.1 < interval["low"] < HIGH < interval["high"] < 1.1 * HIGH


@pytest.mark.parametrize(
    ("means", "options", "message"),
    [
        ({1: 1.0}, {"noise": None}, "do not show their own noise"),
        ({3: 1.0}, {}, "unknown region"),
        ({1: 1.0, "1": 2.0}, {}, "given twice"),
        ({1: np.nan}, {}, "a finite number for each region"),
    ],
)
def test_bad_means_are_refused(means, options, message):
    options = {"unknowns": ["absorption"], "per_region": True, "noise": 0.01} | options
    with pytest.raises(qp.InputError, match=message):
        qp.reconstruct(experiment(), [qp.RegionMeans(means)], START, **options)


def on_any_ranks():
    runs = [
        ("cells", "image", "own prior"),
        ("regions", "means", "inputs"),
        ("pixels", "signals", "inputs"),
    ]
    runs += [("cells", "field", "variation"), ("pixels", "blurred", "scale")]
    results = (solve("nonlinear", x, y, **OPTIONS[z] | {"uncertainty": True}) for x, y, z in runs)
    return [x for result in results for x in result.regions["2"]["absorption"].values()]


def test_two_ranks_find_the_same():
    done = ranks.run(2, __file__)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(on_any_ranks(), rel=2e-3)


if __name__ == "__main__":
    found = on_any_ranks()
    if experiment().domain.world.rank == 0:
        print(json.dumps(found))
