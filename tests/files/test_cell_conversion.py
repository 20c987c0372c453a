"""Other cells than straight simplices, and parts that meet at seams."""

import meshio
import numpy as np
import pytest
import pyvista
from files.meshes_read import areas, centres, read, volumes
from vtkmodules.vtkFiltersSources import vtkCellTypeSource

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays

pytestmark = pytest.mark.filterwarnings("error::qpat_fem.AccuracyWarning")


def block_of(kind, counts=(3, 3, 3)):
    source = vtkCellTypeSource()
    source.SetCellType(pyvista.CellType[kind])
    source.SetBlocksDimensions(*counts)
    source.SetCellOrder(3)
    source.SetOutputPrecision(1)
    source.Update()
    return pyvista.wrap(source.GetOutput())


@pytest.mark.parametrize("kind", ["QUAD", "HEXAHEDRON", "WEDGE", "PYRAMID"])
def test_cut_cells_meet_face_to_face_however_the_nodes_are_numbered(tmp_path, kind):
    grid, random, dim = block_of(kind), np.random.default_rng(0), 2 if kind == "QUAD" else 3
    points = np.array(grid.points)
    points += (points % 3 > 0) * random.uniform(-0.17, 0.17, points.shape)
    order = random.permutation(len(points))
    ((code, cells),) = grid.cells_dict.items()
    grid = pyvista.UnstructuredGrid({code: np.argsort(order)[cells]}, points[order])
    grid.point_data["ramp"], grid.cell_data["region"] = grid.points[:, 0], np.arange(len(cells))
    grid.save(tmp_path / "a.vtu")
    mesh = read(tmp_path / "a.vtu")
    assert len(volumes(mesh)) == len(cells)
    assert sum(volumes(mesh).values()) == pytest.approx(3**dim)
    assert areas(mesh)["all"] == pytest.approx(2 * dim * 3 ** (dim - 1))
    assert mesh.fields["ramp"] == pytest.approx(centres(mesh)[:, 0])


@pytest.mark.parametrize("corner", [(0.5, 0.5), (0.4, 0.4), (0, 1)])
@pytest.mark.parametrize("turn", range(4))
def test_a_flat_a_reflex_and_a_collapsed_corner(tmp_path, corner, turn):
    ring = np.roll([(0, 0), (1, 0), corner, (0, 1)], turn, axis=0)
    points = np.column_stack([np.tile(ring, (2, 1)), np.repeat([0, 1], 4)])
    for kind, count in ("quad", 4), ("hexahedron", 8):
        meshio.Mesh(points, [(kind, [range(count)])]).write(tmp_path / "a.vtu")
        assert volumes(read(tmp_path / "a.vtu")) == pytest.approx({-1: sum(corner) / 2})


@pytest.mark.parametrize(
    "kind",
    [
        *(
            f"QUADRATIC_{x}"
            for x in ("TRIANGLE", "QUAD", "TETRA", "HEXAHEDRON", "WEDGE", "PYRAMID")
        ),
        *("TRIQUADRATIC_HEXAHEDRON", "LAGRANGE_TETRAHEDRON", "LAGRANGE_QUADRILATERAL"),
    ],
)
def test_curved_cells_keep_their_curves(tmp_path, kind):
    """A quarter of a ring in two cells. The corners alone miss 10% of it, and halves 2.6%."""
    grid = block_of(kind, (1, 2, 1))
    radius, angle, z = 1 + grid.points[:, 0], np.pi / 4 * grid.points[:, 1], grid.points[:, 2]
    grid.points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])
    grid.point_data["ramp"] = grid.points[:, 0]
    grid.save(tmp_path / "a.vtu")
    mesh = read(tmp_path / "a.vtu")
    assert volumes(mesh) == pytest.approx({-1: 6 * np.sin(np.pi / 8)}, rel=2e-3)
    assert mesh.fields["ramp"] == pytest.approx(centres(mesh)[:, 0], abs=0.04)


def two_boxes(path, gap, *, dim=2, cells=2, shift=0.0):
    left, right = box_arrays([1] * dim, [2] * dim), box_arrays([1] * dim, [cells] * dim)
    points = shift + np.vstack([left.points, right.points + np.eye(dim)[0] * (1 + gap)])
    elements = np.vstack([left.cells, right.cells + len(left.points)])
    np.savez(path / "a.npz", node=points, elem=elements)
    return path / "a.npz"


@pytest.mark.parametrize("gap", [1e-13, -1e-7, 1e-5])
def test_nodes_apart_by_rounding_make_no_wall(tmp_path, gap):
    for dim, area in (2, 6), (3, 10):
        assert areas(read(two_boxes(tmp_path, gap, dim=dim)))["all"] == pytest.approx(area, 1e-4)


def test_a_real_gap_and_a_thin_layer_stay(tmp_path):
    assert areas(read(two_boxes(tmp_path, 1e-3)))["all"] == pytest.approx(8)
    assert areas(read(two_boxes(tmp_path, 0.05, shift=1e6)))["all"] == pytest.approx(8)
    box = box_arrays([2, 1], [2, 1])
    box.points[box.points[:, 0] == 1, 0] = 1e-6
    np.savez(tmp_path / "a.npz", node=box.points, elem=np.c_[box.cells, [0, 0, 0, 0]])
    assert len(read(tmp_path / "a.npz").points) == 6


@pytest.mark.parametrize("dim", [2, 3])
def test_parts_whose_faces_do_not_match_are_pointed_out(tmp_path, dim):
    with pytest.warns(qp.AccuracyWarning, match=r"touch near \(1, "):
        read(two_boxes(tmp_path, 0, dim=dim, cells=3))
