"""A 2D mesh as the plane z = 0 of a body, and 2D images as its slabs."""

from dataclasses import replace
from importlib import resources

import numpy as np
import pytest
from cases import imbalance, rough_box

import qpat_fem as qp
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.model.fields import cell_values, complete_values, nodal_values, to_function

MEDIUM = qp.Medium(absorption=0.2, scattering=6, anisotropy=0.5, refractive_index=1.2)
PAIR = [qp.BeamSource([-1, 0.5, z], [1, 0, -0.8 * z], divergence=20, energy=2) for z in (1, -1)]


def plane():
    """A unit square with two regions, a field, and a patch on the left."""
    mesh = rough_box(2, 4)
    x = mesh.points[mesh.cells].mean(axis=1)[:, 0]
    left = np.flatnonzero(mesh.points[:, 0] == 0)
    left = left[np.argsort(mesh.points[left, 1])]
    facets = np.column_stack([left[1:], left[:-1]])
    mesh = replace(mesh, cell_labels=1 + (x > 0.5), facets=facets, facet_labels=np.full(4, 7))
    return qp.Domain.from_arrays(replace(mesh, fields={"x": x}), length_unit="cm")


def body():
    return qp.extrude(plane(), 2.0)


@pytest.mark.parametrize("refined", [False, True])
def test_the_body_is_whole_and_keeps_the_planes_labels(refined):
    flat, rod = plane(), body().refined() if refined else body()
    cells = rod.cells
    assert (cells.volumes.sum(), cells.surface.areas.sum()) == pytest.approx((2, 10))
    assert (rod.boundary_faces(7) == rod.boundary_faces("xmin")).all()
    area = flat.cells.volumes @ flat.region_cells(2)
    assert cells.volumes @ rod.region_cells(2) == pytest.approx(2 * area)
    assert cells.volumes @ cell_values(rod, rod.fields["x"], "x") == pytest.approx(1)
    assert np.diff(rod.section.levels)[-1] > 1.5 * rod.section.levels[1]


def test_a_2d_image_is_a_column_going_in_and_a_slab_coming_out():
    rod, values = body(), np.array([[1.0, 2], [3, 4]])
    coefficient = cell_values(rod, qp.Image(values, 0.5), "image")
    assert rod.cells.volumes @ coefficient == pytest.approx(2 * values.mean())
    x, _, z = np.moveaxis(rod.cells.vertices, 2, 0)
    field = to_function(rod, x + np.abs(z), "field")
    for thickness, mean in [(None, 0.125), (1.2, 0.3)]:
        found = qp.to_image(rod, field, qp.Image(values, 0.5, thickness=thickness)).values
        assert found == pytest.approx(mean + np.array([[0.25, 0.25], [0.75, 0.75]]))


@pytest.mark.parametrize("folded", [False, True])
def test_the_lights_field_is_carried_to_the_section_as_its_mean_over_the_slab(folded):
    rod = body()
    mesh, section = LightMesh.of(rod, folded=folded).refined(np.array([3, 20])), rod.section.plane
    x, y, z = np.moveaxis(mesh.domain.cells.vertices, 2, 0)
    found = mesh.projection(section, 0.8).apply((x - 2 * y + np.abs(z)).ravel())
    assert found == pytest.approx((section.cells.vertices @ [1, -2] + 0.2).ravel())
    area, cells = section.cells.volumes @ section.region_cells(2), mesh.domain.cells
    assert cells.volumes @ mesh.domain.region_cells(2) == pytest.approx(2 * mesh.share * area)
    assert (mesh.domain.boundary_faces(7) == mesh.domain.boundary_faces("xmin")).all()


@pytest.mark.parametrize(
    ("sources", "tolerance"),
    [
        (PAIR, 0.02),
        ([qp.DiffuseSource("all", energy=3)], 1e-3),
        ([qp.CollimatedSource(7, [1, 0.3, 0], intensity=2)], 1e-3),
    ],
    ids=["beams", "diffuse", "collimated"],
)
def test_half_of_a_symmetric_body_gives_the_whole_ones_light(sources, tolerance):
    rod = body()
    tilted = replace(MEDIUM, gruneisen=lambda x: 2 + x[2])  # The fluence is the same.
    half, whole = (
        qp.Experiment(rod, [sources], ordinates=26, tolerance=1e-8).simulate(x)
        for x in (MEDIUM, tilted)
    )
    assert (half.settings["halved"], whole.settings["halved"]) == (True, False)
    assert half.settings["light_cells"] == rod.cell_count / 2
    first, second = (nodal_values(rod, x.fluence[0][0]) for x in (half, whole))
    assert np.linalg.norm(first - second) < tolerance * np.linalg.norm(second)
    assert half.energy[0] == pytest.approx(whole.energy[0], rel=tolerance / 10)
    assert imbalance(half) < 1e-6


@pytest.mark.parametrize(
    "sources",
    [
        PAIR[:1],
        [PAIR[0], replace(PAIR[1], energy=2.1)],
        [PAIR[0], replace(PAIR[1], divergence=10)],
        [qp.DiffuseSource("zmax")],
        [qp.CollimatedSource(7, [1, 0, 0.1])],
        [qp.DiffuseSource(7, profile=qp.Spot([0, 0.5, 0.2], 0.5))],
    ],
)
def test_light_that_is_not_symmetric_gets_the_whole_body(sources):
    assert not qp.Experiment(body(), [sources], ordinates=6).discretise(MEDIUM)[0].mesh.folded


def test_a_slab_must_lie_in_the_body():
    cube = qp.Domain.box([1, 1, 1], [1, 1, 1], length_unit="cm")
    for domain, thickness in [(body(), 2.5), (cube, None)]:
        with pytest.raises(qp.InputError, match="lies outside the body"):
            qp.to_image(domain, 1.0, qp.Image(np.ones((2, 2)), 0.5, thickness=thickness))
    with pytest.raises(qp.InputError, match="this mesh is 3D"):
        qp.extrude(cube, 2)


def test_the_fluence_of_the_monte_carlo_rod(tmp_path):
    rod = np.load(resources.files("qpat_fem") / "demo" / "rod.npz")
    np.save(tmp_path / "outline.npy", rod["labels"] > 0)
    place = {"spacing": 0.2, "origin": -15}
    domain = qp.read_domain(
        tmp_path / "outline.npy", length_unit="mm", cell_size="auto", length=30, **place
    )
    optics = {key: float(rod[key]) for key in ("scattering", "anisotropy", "refractive_index")}
    medium = qp.Medium(absorption=qp.Image(rod["absorption"], **place), **optics)
    light = qp.Experiment(domain, [qp.read_device("invision", length_unit="mm")]).simulate(medium)
    found = qp.to_image(domain, light.fluence[0][0], qp.Image(rod["fluence"], **place, thickness=1))
    corners = np.abs(np.arange(-14.9, 15, 0.2)) + 0.1
    inside = np.hypot(corners[:, None], corners) < 13.75
    error = np.sqrt(np.mean((found.values[inside] / rod["fluence"][inside] - 1) ** 2))
    print(f"rod: {error:.2%} on {light.settings['light_cells']} cells")
    assert error < 0.02


def test_a_smoothly_meshed_disk_of_labels_absorbs_as_the_circle_does(tmp_path):
    """Monte Carlo on the circle absorbs 0.272; the pixels' staircase would absorb 0.227."""
    centres = np.arange(-9.75, 10, 0.5)
    np.save(tmp_path / "labels.npy", np.hypot(centres[:, None], centres) < 10)
    domain = qp.read_domain(
        tmp_path / "labels.npy", length_unit="mm", spacing=0.5, cell_size="auto"
    )
    medium = qp.Medium(absorption=0.02, scattering=10, anisotropy=0.9, refractive_index=1.4)
    [energy] = qp.Experiment(domain, [qp.CollimatedSource("all", (1, 0))]).simulate(medium).energy
    print(f"disk of labels: {energy['absorbed']:.4f}")
    assert energy["absorbed"] == pytest.approx(0.272, rel=0.01)
    stepped = qp.read_domain(tmp_path / "labels.npy", length_unit="mm", spacing=0.5)
    with pytest.warns(qp.AccuracyWarning, match="staircase"):
        qp.Experiment(stepped, [qp.DiffuseSource("all")], ordinates=4).simulate(medium)


@pytest.mark.parametrize("outside", [0, np.nan])
def test_an_image_that_is_blank_outside_holds_up_to_a_smooth_outline(outside):
    radii = np.hypot(*np.meshgrid(*[np.arange(-5.75, 6, 0.5)] * 2))
    rod = qp.disk(10, length_unit="mm", length=4, cell_size=1)
    image = qp.Image(np.where(radii < 5, 2.0 * (radii > 2), outside), 0.5, -6)
    values, places = complete_values(rod, image, "x"), np.hypot(*rod.cells.centres.T[:2])
    assert values[places > 3.5] == pytest.approx(2)
    assert values[places < 0.8] == pytest.approx(0)
