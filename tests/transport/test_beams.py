"""Beams from an aperture, against closed forms, and the files that describe them."""

from importlib import resources

import numpy as np
import pytest
from scipy.special import erf

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import MeshArrays, box_arrays

pytestmark = pytest.mark.filterwarnings("ignore:the light's estimated error")

CLEAR = qp.Medium(absorption=0.5, scattering=0)
SIGMA = np.radians(1) / np.sqrt(8 * np.log(2))  # Per degree of full width at half maximum.


def box(dim, cells=4):
    return qp.Domain.box([4] * dim, [cells] * dim, length_unit="mm")


def energy(domain, beam, medium=CLEAR):
    return qp.Experiment(domain, [beam], ordinates=6).simulate(medium).energy[0]


@pytest.mark.parametrize("dim", [2, 3])
def test_an_oblique_beam_is_reflected_and_bent(dim):
    """At 45° onto an index of 1.5, Fresnel reflects 5.024%, and the rest goes on at 28.1°."""
    opening = qp.Aperture(diameter=0.3)
    beam = qp.BeamSource([-1, 0, 2.5][:dim], [1, 1, 0][:dim], aperture=opening, energy=2)
    domain = box(dim, 8)
    medium = qp.Medium(absorption=2, scattering=0, refractive_index=1.5)
    light = qp.Experiment(domain, [beam], ordinates=6).simulate(medium)
    [found] = light.energy
    assert [found[x] for x in ("emitted", "missed")] == [2, 0]
    assert found["reflected"] == pytest.approx(2 * 0.05024, rel=1e-3)
    assert found["input"] == pytest.approx(2 - found["reflected"])
    assert found["absorbed"] + found["escaped"] == pytest.approx(found["input"])
    layers = qp.to_image(domain, light.pressure[0][0], [8, 1, 1][:dim]).values.ravel()
    assert layers[2] / layers[0] == pytest.approx(np.exp(-2 / np.sqrt(7 / 9)), rel=1e-3)


@pytest.mark.parametrize(
    ("dim", "keys", "hitting"),
    [
        (2, {"divergence": 20}, erf(np.arctan(2 / 10) / (20 * SIGMA * np.sqrt(2)))),
        (2, {"numerical_aperture": 0.5}, np.arctan(2 / 10) / np.arcsin(0.5)),
        (2, {"aperture": qp.Aperture(width=10)}, 0.4),
        (3, {"aperture": qp.Aperture(diameter=8)}, 1 / np.pi),
        (3, {"aperture": qp.Aperture(width=8, height=2, along=[5, 1, 0])}, 0.5),
        (3, {"numerical_aperture": 0.6}, 4 * np.arcsin(4 / 104) / (2 * np.pi * 0.2)),
    ],
)
def test_what_passes_the_body_is_reported(dim, keys, hitting):
    found = energy(box(dim), qp.BeamSource([-10, 2, 2][:dim], [1, 0, 0][:dim], **keys))
    assert found["input"] == pytest.approx(hitting, rel=3e-3)
    assert found["missed"] == pytest.approx(1 - found["input"])


def test_a_diverging_slit_paints_its_width_spread_by_a_gaussian():
    opening, domain = qp.Aperture(width=2, along=[0, 1, 0]), box(3, 8)
    beam = qp.BeamSource([-10, 2, 2], [1, 0, 0], aperture=opening, divergence=6)
    light = qp.Experiment(domain, [beam], ordinates=6).simulate(qp.Medium(scattering=0))
    found = qp.to_image(domain, light.fluence[0][0], [8, 8, 8]).values[0] * 0.25
    edges, spread = np.linspace(-2, 2, 9), 10.25 * 6 * SIGMA * np.sqrt(2)
    along = np.mean([np.diff(erf((edges - y) / spread)) for y in np.arange(-0.995, 1, 0.01)], 0)
    exact = np.outer(along, np.diff(erf(edges / spread))) / 4
    assert found == pytest.approx(exact, abs=0.015 * exact.max())


def test_a_beam_lights_only_what_it_meets_first():
    """A U whose one arm stands in the beam's way to the other."""
    whole = box_arrays([3, 3], [3, 3])
    x, y = whole.points[whole.cells].mean(axis=1).T
    mesh = MeshArrays(whole.points, whole.cells[~((x > 1) & (x < 2) & (y > 1))])
    domain = qp.Domain.from_arrays(mesh, length_unit="mm")
    beam = qp.BeamSource([-5, 2.5], [1, 0], aperture=qp.Aperture(width=0.8))
    light = qp.Experiment(domain, [beam]).simulate(CLEAR)
    arms = qp.to_image(domain, light.fluence[0][0], [3, 3]).values[::2, 2]
    assert arms == pytest.approx([2 * (1 - np.exp(-0.5)), 0])


def test_beams_with_different_spectra_keep_them():
    beams = [
        qp.BeamSource([-1, y], [1, 0], energy=x)
        for y, x in [(0.3, [1, 2]), (1.3, [3, 6]), (2.3, 5)]
    ]
    light = qp.Experiment(box(2), [beams], wavelengths=[700, 800]).simulate(qp.Medium(scattering=0))
    rows = [qp.to_image(light.domain, x, [1, 4]).values[0] for x in light.fluence[0]]
    assert np.array(rows) == pytest.approx(np.array([[1, 3, 5, 0], [2, 6, 5, 0]]))


def test_one_beam_astray_draws_a_warning_and_all_an_error():
    good, astray = (qp.BeamSource([-1, 2.2], [x, 0]) for x in (1, -1))
    with pytest.warns(qp.AccuracyWarning, match="1 of 2 beams light nothing"):
        assert energy(box(2), [good, astray])["missed"] == 1
    with pytest.raises(qp.InputError, match=r"source 1: no beam meets .* spans \(0, 0\) to \(4, 4"):
        energy(box(2), [astray, astray])


@pytest.mark.parametrize(
    ("dim", "arguments", "keys", "message"),
    [
        (2, ([2, 3.9], [1, 0]), {"aperture": qp.Aperture(width=1)}, "outside the tissue, wholly"),
        (2, ([-1, 2, 0], [1, 0, 0]), {}, "Give the mesh a length"),
        (2, ([-1, 2], [1, 0]), {"divergence": 5, "numerical_aperture": 0.2}, "not both"),
        (2, ([-1, 2], [1, 0]), {"intensity": 1}, "no intensity"),
        (3, ([-1, 2, 2], [1, 0, 0]), {"aperture": qp.Aperture(width=1)}, "needs along"),
        (3, ([-1, 2, 2], [1, 0, 0]), {"aperture": qp.Aperture(width=1, along=[2, 0, 0])}, "across"),
    ],
)
def test_a_beam_without_meaning_is_refused(dim, arguments, keys, message):
    with pytest.raises(qp.InputError, match=message):
        energy(box(dim), qp.BeamSource(*arguments, **keys))


def test_the_invision_has_the_beams_of_the_monte_carlo_rod():
    rod = np.load(resources.files("qpat_fem") / "demo" / "rod.npz")
    beams = qp.read_device("inVision", length_unit="cm", energy=[1, 3])
    assert 10 * np.array([x.position for x in beams]) == pytest.approx(rod["positions"], abs=1e-5)
    assert np.array([x.direction for x in beams]) == pytest.approx(rod["directions"], abs=2e-4)
    assert np.array([x.aperture.along for x in beams]) == pytest.approx(rod["along"], abs=1e-6)
    assert (beams[7].aperture.width, *beams[7].energy) == pytest.approx((1.224, 0.1, 0.3))


def test_a_device_file_is_turned_and_shares_out_its_energy(tmp_path):
    beam = "[[beam]]\nposition = [2, 0, 1]\ndirection = [-1, 0, 0]\n"
    (tmp_path / "mine.toml").write_text(f'length_unit = "cm"\n{beam}{beam}energy = 3')
    first, second = qp.read_device(tmp_path / "mine.toml", length_unit="mm", rotation=90, energy=8)
    assert [*first.position, *first.direction] == pytest.approx([0, 20, 10, 0, -1, 0])
    assert (first.energy, second.energy) == (2, 6)
    with pytest.raises(qp.InputError, match="Did you mean 'invision'"):
        qp.read_device("envision", length_unit="mm")
