"""Meshes of label images and disks, against the shapes that the pixels were drawn from."""

import tempfile

import numpy as np
import pytest

from qpat_fem.base.errors import AccuracyWarning, InputError
from qpat_fem.geometry.image import Image
from qpat_fem.meshing import remeshing
from qpat_fem.meshing.disk import mesh_disk
from qpat_fem.meshing.outlines import mesh_labels
from qpat_fem.meshing.simplices import interfaces, qualities, signed_volumes

pytestmark = pytest.mark.filterwarnings("error::qpat_fem.base.errors.AccuracyWarning")


def radii(shape, centre=0.0, spacing=1.0):
    """The pixels' distances from a point, in an image centred on the origin."""
    points = (np.moveaxis(np.indices(shape), 0, -1) + 0.5 - np.divide(shape, 2)) * spacing
    return np.linalg.norm(points - centre, axis=-1)


def centred(labels, spacing=1.0):
    return Image(labels, spacing, -np.multiply(labels.shape, spacing) / 2)


def outline(mesh, *between):
    """The corners of the facets between two regions, or of all those on the surface."""
    facets, beside = interfaces(mesh.cells, mesh.cell_labels)
    return mesh.points[facets[(beside == between).all(axis=1) if between else beside[:, 0] == 0]]


def normals(corners):
    """As long as the facets' lengths or areas."""
    sides = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        return sides[:, 0, ::-1] * [1, -1]
    return np.cross(sides[:, 0], sides[:, 1]) / 2


def area(corners):
    return np.linalg.norm(normals(corners), axis=1).sum()


def degrees_from_radial(corners):
    normal, radial = normals(corners), corners.mean(axis=1)
    cosines = np.vecdot(normal, radial) / np.linalg.norm([normal, radial], axis=2).prod(axis=0)
    return np.degrees(np.arccos(abs(cosines).clip(max=1)))


def edge_length(corners):
    return np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1).mean()


def checked(image, cell_size):
    """The mesh, once it is known to be sound and to give every region the size of its pixels."""
    mesh = mesh_labels(image, cell_size)
    assert np.array_equal(np.unique(mesh.cells), np.arange(len(mesh.points)))
    assert abs(qualities(mesh.points, mesh.cells)).min() > (0.2 if image.values.ndim == 2 else 0.05)
    labels, counts = np.unique(image.values[image.values > 0], return_counts=True)
    assert np.array_equal(np.unique(mesh.cell_labels), labels)
    volumes = abs(signed_volumes(mesh.points, mesh.cells))
    found = [volumes[mesh.cell_labels == label].sum() / image.spacing.prod() for label in labels]
    assert found == pytest.approx(counts, rel=0.005)
    return mesh


@pytest.mark.parametrize(
    ("shape", "radius", "cell_size"),
    [((40, 40), 20, 0.6), ((40, 40), 20, 2), ((150, 150), 68.75, 7.5), ((18, 18, 18), 7, 1)],
)
def test_the_staircase_of_a_disk_or_ball_is_gone(shape, radius, cell_size):
    surface = outline(checked(centred(radii(shape) < radius), cell_size))
    assert degrees_from_radial(surface).max() < 5
    assert np.linalg.norm(surface, axis=2) == pytest.approx(radius, abs=0.35)
    assert edge_length(surface) == pytest.approx(cell_size, rel=0.15)


def test_a_vessel_four_pixels_wide_keeps_its_place_and_costs_few_cells():
    body = radii((150, 150), spacing=0.2) < 13.75
    plain = checked(centred(body, 0.2), 1.5)
    mesh = checked(centred(body + 6 * (radii(body.shape, (1, -9), 0.2) < 0.4), 0.2), 1.5)
    assert np.linalg.norm(outline(mesh, 1, 7) - (1, -9), axis=2) == pytest.approx(0.4, abs=0.08)
    assert 450 < len(plain.cells) < len(mesh.cells) < 750


@pytest.mark.parametrize(("shape", "radius"), [((70, 70), 32), ((28, 28, 28), 12)])
def test_thin_layers_stay_closed(shape, radius):
    depth = radius - radii(shape)
    mesh = checked(centred(np.digitize(depth, [0, 1, 3])), 5)
    for layer, expected in enumerate([radius, radius - 1, radius - 3]):
        corners = outline(mesh, layer, layer + 1)
        assert np.linalg.norm(corners, axis=2) == pytest.approx(expected, abs=0.4)
    assert len(outline(mesh, 0, 2)) == len(outline(mesh, 1, 3)) == 0


@pytest.mark.parametrize("shape", [(30, 17), (14, 10, 8)])
@pytest.mark.parametrize("padding", [0, 3])
def test_a_box_is_exact(shape, padding):
    mesh = checked(Image(np.pad(np.ones(shape), padding), 1, -padding), 4)
    surface = outline(mesh)
    assert ((surface == 0) | (surface == shape)).all(axis=1).any(axis=1).all()
    assert area(surface) == pytest.approx(2 * sum(np.prod(shape) / np.array(shape)))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_side_cut_off_by_the_border_is_flat_around_a_hole_and_a_region(dim):
    shape = (36,) * dim
    labels = (radii(shape) < 16) * (1 + (radii(shape, 14 * np.eye(dim)[1]) < 6))
    labels[radii(shape) < 5] = 0
    surface = outline(checked(Image(labels[18:], 1, [0] + [-18] * (dim - 1)), 3))
    flat = (surface[..., 0] == 0).all(axis=1)
    expected = 2 * (16 - 5) if dim == 2 else np.pi * (16**2 - 5**2)
    assert area(surface[flat]) == pytest.approx(expected, rel=0.03)
    assert surface[..., 0].min() == 0
    assert degrees_from_radial(surface[~flat]).max() < 20


def test_a_tilted_rectangle_has_straight_sides_and_reaches_its_corners():
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    beyond = lambda points: (abs(points @ turn) - (24, 16)).max(axis=-1)  # noqa: E731
    mesh = checked(centred(beyond(np.moveaxis(np.indices((70, 70)), 0, -1) - 34.5) < 0), 5)
    assert abs(beyond(outline(mesh))).max() < 1
    assert area(outline(mesh)) == pytest.approx(160, rel=0.05)


@pytest.mark.parametrize("dim", [2, 3])
def test_three_regions_meet_on_the_axis(dim):
    x, y, *_ = np.indices((30,) * dim) - 14.5
    sectors = 1 + np.digitize(np.arctan2(y, x), [-np.pi / 3, np.pi / 3])
    mesh = checked(centred(sectors * (radii(x.shape) < 13)), 4)
    shared = set.intersection(*(set(mesh.cells[mesh.cell_labels == i].flat) for i in (1, 2, 3)))
    assert np.linalg.norm(mesh.points[list(shared), :2], axis=1).max() < 1.5


def test_a_slanting_line_of_pixels_is_a_closed_wall():
    mesh = checked(Image(1 + np.eye(30), 1), 4)
    sides = np.sign(np.diff(mesh.points[mesh.cells].mean(axis=1)).ravel()) * (mesh.cell_labels == 1)
    assert not set(mesh.cells[sides > 0].flat) & set(mesh.cells[sides < 0].flat)


def test_the_mesh_follows_spacing_origin_orientation_and_unit():
    spacing, mirror = np.array([0.5, 1.5]), np.array([[0.6, 0.8], [0.8, -0.6]])
    labels = np.where(radii((90, 30), spacing=spacing) < 20, 1.0, np.nan)
    labels[radii((90, 30), (8, 3), spacing) < 5] = 300
    plain = checked(centred(labels, spacing), 2)
    assert degrees_from_radial(outline(plain)).max() < 6
    assert edge_length(outline(plain)) == pytest.approx(2, rel=0.15)
    assert np.linalg.norm(outline(plain, 1, 300) - (8, 3), axis=2) == pytest.approx(5, abs=0.5)
    metres = checked(Image(labels, spacing * 1e-6, (1, 2), orientation=mirror), 2e-6)
    assert np.array_equal(metres.cells, plain.cells)
    assert (metres.points - (1, 2)) * 1e6 == pytest.approx((plain.points + 22.5) @ mirror.T)


def test_meshing_repeats_itself_and_leaves_no_trace(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    image = centred(np.digitize(radii((16, 16, 16)), [7, 3]))
    first, second = mesh_labels(image, 3), mesh_labels(image, 3)
    assert np.array_equal(first.points, second.points)
    assert np.array_equal(first.cells, second.cells)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_plain_flaws_are_mended_with_one_warning():
    clean = np.digitize(radii((60, 60)), [20, 8])
    flawed = clean.copy()
    flawed[2:4, 2:4], flawed[50:57, 30], flawed[30, 15], flawed[15, 30] = 9, 1, 0, 2
    with pytest.warns(AccuracyWarning, match=r"whiskers.*pinholes.*30.5, 15.5.*region 9") as heard:
        mesh = mesh_labels(Image(flawed, 1), 4)
    assert len(heard) == 1
    assert np.array_equal(mesh.points, mesh_labels(Image(clean, 1), 4).points)


def two_blocks(gap, shift=0, bridge=False, dim=2):
    labels = np.zeros((30,) * dim)
    labels[:10, :10], labels[10 + gap : 20 + gap, shift : 10 + shift] = 1, 1
    labels[10 : 10 + gap, 5] = bridge
    return labels


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (np.zeros((5, 5)), "is empty"),
        (np.full((5, 5), np.nan), "is empty"),
        (np.full((5, 5), 1.5), "whole numbers.*holds 1.5"),
        (np.full((5, 5), -1), "whole numbers.*holds -1"),
        (np.arange(900).reshape(30, 30), "899 regions"),
        (np.random.default_rng(0).integers(1, 3, (50, 50)), "speckled"),
        (np.eye(9), "one pixel thick"),
        (two_blocks(20, bridge=True), "ragged"),
        (two_blocks(4), r"separate bodies.*\(14.5, 0.5\).*Set all but one to 0"),
        (two_blocks(4, bridge=True), r"neck.*\(1\d.5, 5.5\).*Widen"),
        (two_blocks(0, shift=10), r"corner, at \(10.5, 10.5\)"),
        (two_blocks(0, shift=10, dim=3), r"corner, at \(10.5, 10.5, "),
    ],
)
def test_labels_of_no_single_body_are_refused(labels, message):
    with pytest.raises(InputError, match=message):
        mesh_labels(Image(labels, 1), 3)


@pytest.mark.parametrize("cell_size", [0, -1, np.nan, np.inf, "fine", 1e-5])
def test_an_impossible_cell_size_is_refused(cell_size):
    with pytest.raises(InputError, match="cell_size"):
        mesh_labels(Image(np.ones((9, 9)), 1), cell_size)
    with pytest.raises(InputError, match="cell_size"):
        mesh_disk(5, cell_size)


def test_a_mesher_that_dies_or_hangs_is_an_input_error(tmp_path, monkeypatch):
    image = Image(np.ones((9, 9)), 1)
    (tmp_path / "dies.py").write_text("import os; os._exit(3)")
    monkeypatch.setattr(remeshing, "_PROGRAM", tmp_path / "dies.py")
    with pytest.raises(InputError, match=r"could not be meshed.*code 3"):
        mesh_labels(image, 3)

    (tmp_path / "hangs.py").write_text("import time; time.sleep(600)")
    monkeypatch.setattr(remeshing, "_PROGRAM", tmp_path / "hangs.py")
    monkeypatch.setattr(remeshing, "_PATIENCE", 0.1)
    monkeypatch.setattr(remeshing, "_PATIENCE_PER_CELL", 0.0)
    with pytest.raises(InputError, match="did not finish"):
        mesh_labels(image, 3)


@pytest.mark.parametrize("cell_size", [0.3, 1.5, 4, 100])
def test_a_disk_has_the_area_of_the_circle(cell_size):
    mesh = mesh_disk(13.75, cell_size)
    assert signed_volumes(mesh.points, mesh.cells).sum() == pytest.approx(np.pi * 13.75**2)
    assert np.linalg.norm(outline(mesh), axis=2) == pytest.approx(13.75 * 1.012, rel=0.012)
    assert qualities(mesh.points, mesh.cells).min() > 0.7
    assert (mesh.cell_labels == 1).all()


def test_a_disk_is_graded():
    assert 450 <= len(mesh_disk(13.75, 1.5).cells) <= 650
    mesh = mesh_disk(30, 1)
    corners = mesh.points[mesh.cells]
    deep = np.linalg.norm(corners.mean(axis=1), axis=1) < 15
    assert edge_length(outline(mesh)) == pytest.approx(1, rel=0.01)
    assert edge_length(corners[deep]) == pytest.approx(1.7, rel=0.05)
