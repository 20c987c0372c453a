"""Unknowns on the data's pixels, with the light on a coarse mesh that knows nothing of them."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from cases import rough_box
from scipy import ndimage

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays
from qpat_fem.inverse.solve import adaptation

pytestmark = pytest.mark.filterwarnings("ignore:the light's estimated error")

PIXELS, NOISE = 50, 0.02
SOURCES = [qp.DiffuseSource("xmin"), qp.DiffuseSource("ymax"), qp.CollimatedSource("xmax")]
START = qp.Medium(absorption=0.03, scattering=1.0)
X, Y = np.meshgrid(*[np.arange(0.1, 10, 0.2)] * 2, indexing="ij")
VESSEL, BLOB = np.hypot(X - 3, Y - 6.4) < 0.45, np.hypot(X - 6.3, Y - 3.5) < 1.5
TRUTH = qp.Image(0.015 + 0.6 * VESSEL + 0.06 * BLOB, 0.2)


def experiment(sources=1, **options):
    mesh = rough_box(2, 6, 10.0)
    labels = 1 + (mesh.points[mesh.cells].mean(axis=1)[:, 1] > 8.3)
    domain = qp.Domain.from_arrays(replace(mesh, cell_labels=labels), length_unit="mm")
    return qp.Experiment(domain, SOURCES[:sources], ordinates=8, **options)


def exact(truth, sources=1, **options):
    """Images from a mesh with eight triangles to each pixel."""
    domain = qp.Domain.box([10, 10], [2 * PIXELS] * 2, length_unit="mm")
    light = qp.Experiment(domain, SOURCES[:sources], ordinates=8, **options).simulate(truth)
    return [[qp.to_image(domain, x, TRUTH) for x in row] for row in light.pressure]


@functools.cache
def image():
    return exact(replace(START, absorption=TRUTH))[0][0]


def noisy(picture, noise=NOISE, seed=0):
    factors = np.random.default_rng(seed).normal(1, noise, picture.values.shape)
    return picture.with_values(picture.values * factors)


def solve(data, start=START, **options):
    usual = {"unknowns": ["absorption"], "basis": "pixels", "noise": NOISE}
    options = usual | {"texture": 0} | options
    return qp.reconstruct(experiment(), [data], start, **options)


def errors(result):
    """Of the means over the background, the blob and the vessel."""
    found = qp.to_image(result.domain, result.fields["absorption"], TRUTH).values
    parts = ~(VESSEL | BLOB), BLOB, VESSEL
    return np.abs([found[part].mean() / TRUTH.values[part].mean() - 1 for part in parts])


def test_the_light_is_refined_around_a_vessel_that_shades_itself(monkeypatch):
    result = solve(noisy(image()))
    assert result.fields["absorption"].grid == TRUTH.grid
    assert result.domain.cell_count < result.settings["light_cells"] < PIXELS**2 / 3
    assert (errors(result) < [0.02, 0.02, 0.05]).all()
    monkeypatch.setattr(adaptation, "_GROWTH", 1)
    monkeypatch.setattr(adaptation, "_AFFORDABLE", 0)
    with pytest.warns(qp.AccuracyWarning, match="still too coarse"):
        assert errors(solve(noisy(image())))[2] > 0.1


@pytest.mark.parametrize("as_kernel", [False, True])
def test_a_stated_blur_is_undone(as_kernel):
    """The kernel is lopsided, so that its direction matters."""
    kernel = np.outer([1, 4, 3, 0, 0], [1, 2, 1]) / 32
    if as_kernel:
        values = ndimage.convolve(image().values, kernel, mode="constant")
    else:
        values = ndimage.gaussian_filter(image().values, 3 / 2.3548, mode="constant")
    blurred = noisy(qp.Image(values, 0.2, blur=7 * kernel if as_kernel else 0.6))
    assert (errors(solve(blurred)) < 0.05).all()
    assert errors(solve(qp.Image(blurred.values, 0.2)))[2] > 0.2


@pytest.mark.parametrize("basis", ["pixels", "cells"])
def test_each_pixel_counts_by_its_deviation(basis):
    """Every other row is thirty times as noisy."""
    clean = exact(replace(START, absorption=0.02))[0][0].values
    deviation = clean * np.where(np.arange(PIXELS) % 2, 0.6, 0.02)
    values = np.random.default_rng(0).normal(clean, deviation)
    deviation[0, :5], values[0, :5] = np.inf, 1e3
    result = solve(qp.Image(values, 0.2, deviation=deviation), noise=0, basis=basis)
    found = qp.to_image(result.domain, result.fields["absorption"], [10, 10]).values
    assert np.sqrt(np.mean((found / 0.02 - 1) ** 2)) < 0.02
    assert result.misfit[-1] < (1.3 if basis == "pixels" else 5)


def test_the_unknowns_reach_beyond_an_image_that_shows_only_a_part():
    part = noisy(qp.Image(image().values[:25, 10:], 0.2, [0, 2]))
    found = solve(part).fields["absorption"]
    assert found.grid == TRUTH.grid
    assert found.values[VESSEL].mean() == pytest.approx(0.615, rel=0.06)


def test_larger_pixels_known_regions_and_a_scale():
    """A known pixel on the region's border holds some of the guess, so that must be near."""
    data = noisy(image().with_values(300 * image().values))
    start = replace(START, absorption={1: 0.017, 2: 0.015})
    result = solve(data, start, pixel_size=0.4, fit_scale=True, known_regions=[2])
    assert result.fields["absorption"].values.shape == (25, 25)
    assert result.fields["absorption"].values[:, -1] == pytest.approx(0.015)
    assert result.scale == pytest.approx(300, rel=0.03)
    assert errors(result)[1] < 0.06


def test_the_robust_misfit_is_not_led_by_a_bright_streak():
    data = noisy(exact(replace(START, absorption=0.02))[0][0])
    data.values[:, :3] *= 3
    with pytest.warns(qp.AccuracyWarning, match="misses the data"):
        plain, robust = (
            np.median(solve(data, per_region=True, misfit=x).fields["absorption"].x.array) / 0.02
            for x in ("relative", "robust")
        )
    assert plain > 1.08
    assert abs(robust - 1) < (plain - 1) / 2


SHAPES = {
    "absorption": 0.03 * (1 + 0.3 * BLOB),
    "scattering": 1 + 0.25 * (np.abs(X - 5) < 2) * (Y > 5),
    "gruneisen": 0.2 * (1 - 0.2 * (X < 4)),
    "dye": 0.01 * (1 + 0.4 * (Y < 3)),
}


def mixture(fields):
    known = {"absorption": 0.03, "scattering": 1.0, "gruneisen": 0.2, "dye": 0.01} | fields
    dye = {"dye": qp.Chromophore(known.pop("dye"), [3, 0.5])}
    return qp.Medium(**known, chromophores=dye, scattering_spectrum=[1, 0.7])


@pytest.mark.parametrize(
    "unknowns",
    [["gruneisen"], ["absorption", "scattering"], ["absorption", "dye", "gruneisen"]],
    ids="+".join,
)
def test_other_unknowns_and_the_linearised_methods(unknowns):
    truth = mixture({name: qp.Image(SHAPES[name], 0.2) for name in unknowns})
    data, setup = exact(truth, 3, wavelengths=[700, 800]), experiment(3, wavelengths=[700, 800])
    setup = qp.Experiment(setup.domain.refined(), SOURCES, ordinates=8, wavelengths=[700, 800])
    for method in ("nonlinear", "born", "rytov"):
        options = {"method": method, "basis": "pixels", "noise": 0.01, "tolerance": 1e-3}
        result = qp.reconstruct(setup, data, mixture({}), unknowns=unknowns, texture=0, **options)
        for name in unknowns:
            true = SHAPES[name]
            wrong, guess = (
                np.linalg.norm(x - true) for x in (result.fields[name].values, true[-1, -1])
            )
            assert wrong < guess / 2, (method, name)


@pytest.mark.parametrize("as_image", [True, False])
def test_voxels(as_image):
    """The data are an image, or a Function on a finer mesh."""
    values = np.full((10, 10, 10), 0.02)
    values[2:4, 3:8, 4:6] = 0.2
    truth, source = qp.Image(values, 0.4), [qp.DiffuseSource("all")]
    fine = qp.Domain.box([4] * 3, [10] * 3, length_unit="mm")
    light = qp.Experiment(fine, source, ordinates=14).simulate(replace(START, absorption=truth))
    data = (
        noisy(qp.to_image(fine, light.pressure[0][0], truth)) if as_image else light.pressure[0][0]
    )
    coarse = qp.Experiment(qp.Domain.box([4] * 3, [3] * 3, length_unit="mm"), source, ordinates=14)
    options = {"basis": "pixels", "noise": NOISE, "pixel_size": None if as_image else 0.4}
    result = qp.reconstruct(coarse, [data], START, unknowns=["absorption"], **options)
    found = result.fields["absorption"].values
    assert [found[values == x].mean() for x in (0.02, 0.2)] == pytest.approx([0.02, 0.2], rel=0.04)
    assert result.settings["light_cells"] > coarse.domain.cell_count


def test_a_region_that_crosses_the_slab_is_known_there_and_a_start_along_z_draws_a_warning():
    mesh = box_arrays([6] * 3, [3] * 3)
    mesh.points[:, 2] -= 3
    middle = (np.abs(mesh.points[mesh.cells].mean(axis=1) - [3, 3, 0]) < 1).all(axis=1)
    body = qp.Domain.from_arrays(replace(mesh, cell_labels=1 + middle), length_unit="mm")
    data, light = [qp.Image(np.full((3, 3), 1e-3), 2)], [qp.DiffuseSource("all")]
    options = {"unknowns": ["absorption"], "basis": "pixels", "noise": 0.3}
    result = qp.reconstruct(
        qp.Experiment(body, light, ordinates=6), data, START, known_regions=[2], **options
    )
    found = result.fields["absorption"].values
    assert (found == 0.03).tolist() == (np.indices((3, 3)) == 1).all(axis=0).tolist()
    rod = qp.Experiment(
        qp.extrude(qp.Domain.box([6, 6], [3, 3], length_unit="mm"), 6), light, ordinates=6
    )
    with pytest.warns(qp.AccuracyWarning, match="varies along z"):
        qp.reconstruct(
            rod, data, replace(START, absorption=lambda x: 0.03 + x[2] ** 2 / 99), **options
        )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (1.0, {}, "needs data that are images, or a pixel_size"),
        (TRUTH, {"basis": "cells", "pixel_size": 1}, "pixel_size is for"),
        (TRUTH, {"method": "explicit"}, 'cannot use basis = "pixels"'),
        (TRUTH, {"method": "born", "misfit": "robust"}, "robust misfit is for"),
        (qp.Image(TRUTH.values, 0.2, thickness=1), {}, "the mesh is 2D"),
    ],
)
def test_bad_requests_are_refused(data, options, message):
    with pytest.raises(qp.InputError, match=message):
        solve(data, **options)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"blur": 30}, "not in pixels"),
        ({"blur": np.ones((2, 3))}, "odd length"),
        ({"deviation": np.ones((3, 3))}, "one for each pixel"),
        ({"deviation": -1}, "never negative"),
    ],
)
def test_an_instrument_without_meaning_is_refused(keys, message):
    with pytest.raises(qp.InputError, match=message):
        qp.Image(TRUTH.values, 0.2, **keys)
