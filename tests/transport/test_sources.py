"""Uncollided light against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from cases import imbalance, rough_domain

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import MeshArrays, box_arrays
from qpat_fem.model.fields import cell_values

CLEAR = qp.Medium(absorption=0.7, scattering=0)
TURBID = qp.Medium(absorption=0.1, scattering=5)


def fluence(domain, source, medium=CLEAR, **options):
    simulation = qp.Experiment(domain, [source], **options).simulate(medium)
    assert imbalance(simulation) < 1e-6
    values = cell_values(domain, simulation.fluence[0][0], "fluence")
    assert values.min() >= 0
    return values


def deviation(domain, values, exact, where=slice(None)):
    return np.sqrt(np.mean((values[where] / cell_values(domain, exact, "exact")[where] - 1) ** 2))


@pytest.mark.parametrize(("dim", "limit"), [(2, 0.003), (3, 0.015)])
def test_an_oblique_beam_follows_beers_law(dim, limit):
    domain, direction = rough_domain(dim, 16 if dim == 2 else 5), np.array([1, 0.5, 0.3])[:dim]
    values = fluence(domain, qp.CollimatedSource("all", direction, intensity=2))
    v = direction / np.linalg.norm(direction)
    assert deviation(domain, values, lambda x: 2 * np.exp(-0.7 * (x[:dim].T / v).min(1))) < limit


@pytest.mark.parametrize(("dim", "limit"), [(2, 0.003), (3, 0.015)])
def test_a_point_source_spreads_with_its_cosine(dim, limit):
    domain, position = rough_domain(dim, 16 if dim == 2 else 6), np.array([0, 0.5, 0.43])[:dim]

    def exact(x):
        r = np.linalg.norm(x[:dim].T - position, axis=1)
        return x[0] / r * np.exp(-0.7 * r) / (2 * r if dim == 2 else np.pi * r**2)

    values = fluence(domain, qp.PointSource(position))
    assert deviation(domain, values, exact, domain.cells.centres[:, 0] > 0.25) < limit


def test_a_distant_line_source_lights_the_angle_it_subtends():
    domain = rough_domain(2, 20, size=2)
    source = qp.ConeSource("ymin", [0, 1], 45, emitter=[[0, -2], [2, -2]], intensity=1)

    def exact(x):
        return (np.arctan2(x[0], x[1] + 2) + np.arctan2(2 - x[0], x[1] + 2)) / (2 * np.pi)

    assert deviation(domain, fluence(domain, source, qp.Medium(scattering=0)), exact) < 0.01


def test_a_cone_in_3d_carries_its_share_of_directions():
    domain = rough_domain(3, 4)
    source = qp.ConeSource("xmin", [1, 0, 0], 30, intensity=1)
    values = fluence(
        domain, source, qp.Medium(scattering=0), mirrors=["ymin", "ymax", "zmin", "zmax"]
    )
    assert deviation(domain, values, (1 - np.cos(np.pi / 6)) / 2) < 0.02


def test_a_beam_bends_and_loses_its_specular_part():
    domain = qp.Domain.box([1, 8], [8, 64], length_unit="cm")
    source = qp.CollimatedSource("xmin", [1, np.sqrt(3)], intensity=1)
    values = fluence(domain, source, qp.Medium(absorption=4, scattering=0, refractive_index=1.5))
    inside, reflected = np.sqrt(1 - 0.75 / 1.5**2), 0.0892  # Snell and Fresnel at 60 degrees
    x, y = domain.cells.centres.T

    def exact(x):
        return (1 - reflected) * 0.5 / inside * np.exp(-4 * x[0] / inside)

    assert deviation(domain, values, exact, (x < 0.4) & (y > 3) & (y < 5)) < 1e-3


@pytest.mark.parametrize("dim", [2, 3])
def test_an_overhang_casts_a_shadow(dim):
    """Light along x meets a U whose near arm is 2 high and whose far arm is 3 high."""
    whole = box_arrays([3, 3, 1][:dim], [6, 6, 1][:dim])
    x, y = whole.points[whole.cells].mean(axis=1).T[:2]
    kept = (y < 1) | (x > 2) | ((x < 1) & (y < 2))
    used, cells = np.unique(whole.cells[kept], return_inverse=True)
    domain = qp.Domain.from_arrays(MeshArrays(whole.points[used], cells), length_unit="cm")
    source = qp.CollimatedSource("all", [1, 0, 0][:dim], intensity=1)
    values = fluence(domain, source, qp.Medium(scattering=0))
    x, y = domain.cells.centres.T[:2]
    assert values == pytest.approx(np.where((x > 2) & (y > 1) & (y < 2), 0, 1), abs=1e-9)


@pytest.mark.parametrize("kind", [qp.DiffuseSource, qp.CollimatedSource])
@pytest.mark.parametrize("width", [0.3, 0.02])
@pytest.mark.parametrize(
    ("shape", "area"), [("gaussian", np.pi / np.log(16)), ("tophat", np.pi / 4)]
)
def test_a_spot_has_its_area_even_on_large_faces(kind, width, shape, area):
    source = kind("zmin", profile=qp.Spot([0.47, 0.52, 0], width, shape), intensity=1)
    simulation = qp.Experiment(rough_domain(3, 3), [source]).simulate(CLEAR)
    flux = 1 / 4 if kind is qp.DiffuseSource else 1
    assert simulation.energy[0]["input"] == pytest.approx(flux * area * width**2, rel=0.01)


def test_sources_fired_together_add_up():
    domain = rough_domain(2, 8)
    parts = [
        qp.DiffuseSource(["xmin", "ymax"], energy=[1, 2], profile=lambda x: 1 + x[1]),
        qp.PointSource([1, 0.3], energy=[3, 0.5]),
    ]
    experiment = qp.Experiment(domain, [*parts, parts], wavelengths=[700, 800], tolerance=1e-8)
    simulation = experiment.simulate(qp.Medium(absorption=0.3, scattering=5, anisotropy=0.4))
    assert [x["input"] for x in simulation.energy] == pytest.approx([1, 2, 3, 0.5, 4, 2.5])
    for first, second, both in zip(*simulation.fluence, strict=True):
        assert both.x.array == pytest.approx(first.x.array + second.x.array, rel=1e-5)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (qp.CollimatedSource("xmin", [-1, 0]), "points inwards"),
        (qp.CollimatedSource("xmin", [1, 0, 0]), "must be 2 numbers"),
        (qp.DiffuseSource("xmim"), "Did you mean 'xmin'"),
        (qp.DiffuseSource("xmin", profile=qp.Spot([1, 0.5], 0.1)), "profile lies on"),
        (qp.DiffuseSource("xmin", energy=[1, 2]), "2 energies"),
        (qp.PointSource([0.5, 0.4]), "from the surface"),
    ],
)
def test_sources_that_cannot_shine_are_refused(source, message):
    with pytest.raises(qp.InputError, match=message):
        qp.Experiment(rough_domain(2, 4), [source]).simulate(CLEAR)


@pytest.mark.parametrize(
    "source",
    [
        qp.CollimatedSource("xmin", [1, 0], profile=qp.Spot([0, 1.06], 0.025)),
        qp.CollimatedSource("xmin", profile=qp.Spot([-0.2, 0.5], 0.1)),
        qp.CollimatedSource("xmin", profile=qp.Spot([0, 1.09], 0.2, "tophat")),
        qp.ConeSource("xmin", [1, 0], 20, profile=qp.Spot([0.2, 0], 0.1)),
        qp.DiffuseSource("all", profile=qp.Spot([0.5, 1], 0.4)),
        qp.PointSource([0.5, 0.02]),
        qp.PointSource([1.02, 0.3]),
    ],
)
def test_a_misplaced_source_draws_a_warning(source):
    with pytest.warns(qp.AccuracyWarning, match="the spot at .* misses|the point .* is moved"):
        qp.Experiment(rough_domain(2, 4), [source], mirrors="ymax").simulate(TURBID)


@pytest.mark.filterwarnings("error", "ignore:the light's estimated error")
def test_a_point_on_a_curve_and_a_spot_on_a_mirror_s_edge_are_in_place():
    disk = qp.read_domain(Path(__file__).parents[2] / "meshes" / "disk.msh", length_unit="cm")
    points = [qp.PointSource([np.cos(x), np.sin(x)]) for x in (0.3, 1.0, 4.0)]
    qp.Experiment(disk, points, ordinates=4).simulate(TURBID)
    spot = qp.DiffuseSource("all", profile=qp.Spot([0, 1], 0.1))
    qp.Experiment(rough_domain(2, 4), [spot], mirrors="ymax").simulate(TURBID)


@pytest.mark.parametrize(
    "source",
    [
        lambda share: qp.DiffuseSource("all", intensity=1),
        lambda share: qp.CollimatedSource("all", intensity=1),
        lambda share: qp.ConeSource("all", [1, 0], 60, intensity=1),
        lambda share: qp.PointSource([0, 1], energy=share),
    ],
)
def test_light_does_not_enter_through_a_mirror(source):
    """Half a body with a mirror holds the light of the whole."""
    whole, half = (qp.Domain.box([2, n], [16, 8 * n], length_unit="cm") for n in (2, 1))
    expected = qp.Experiment(whole, [source(1)]).simulate(TURBID).fluence[0][0]
    found = qp.Experiment(half, [source(0.5)], mirrors="ymax").simulate(TURBID).fluence[0][0]
    expected = qp.to_image(whole, expected, [8, 8]).values[:, :4]
    assert qp.to_image(half, found, [8, 4]).values == pytest.approx(expected, rel=0.02)


def test_a_point_on_a_mirror_is_refused():
    with pytest.raises(qp.InputError, match="lies on a mirror"):
        fluence(rough_domain(2, 4), qp.PointSource([0.4, 1]), mirrors="ymax")
