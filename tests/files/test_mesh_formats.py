"""Files as VTK, PyVista, DOLFINx, Gmsh and NIRFAST write them are read whole."""

import shutil

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import pyvista
from files.meshes_read import areas, centres, read, volumes
from files.samples import MESHES

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays

pytestmark = pytest.mark.filterwarnings("error::qpat_fem.AccuracyWarning")


@pytest.mark.parametrize(
    ("name", "volume", "area"),
    [
        ("two_pieces.vtu", 16, 40),
        ("two_blocks.xmf", 16, 40),
        ("pyvista_int32.vtk", 8, 24),
        ("text_field.vtu", 8, 24),
        ("gmsh_binary.vtk", 1, 6),
    ],
)
def test_pieces_and_blocks_make_one_body(name, volume, area):
    mesh = read(MESHES / name)
    assert [sum(volumes(mesh).values()), areas(mesh)["all"]] == pytest.approx([volume, area])


@pytest.mark.parametrize("name", ["1", "22_parts", "22_order2", "40", "41_parts"])
def test_gmsh_in_every_version_with_mixed_cells(name):
    mesh = read(MESHES / f"mixed_{name}.msh")
    assert volumes(mesh) == pytest.approx({1: 1, 2: 1})
    assert areas(mesh) == pytest.approx({"all": 10, 5: 1})


@pytest.mark.parametrize("name", ["views_22.msh", "views_41.msh"])
def test_gmsh_views(name):
    mesh = read(MESHES / name)
    assert mesh.fields["ramp"] == pytest.approx(centres(mesh)[:, 0])
    assert mesh.fields["broken"] == pytest.approx(centres(mesh)[:, 0])
    assert mesh.fields["mua"] == pytest.approx(0.1 * mesh.cell_labels)


def test_gmsh_node_data_follows_its_tags():
    assert read(MESHES / "node_data.msh").fields["mua"] == pytest.approx([2, 1])


def test_only_a_file_that_is_cut_short_is_called_so(tmp_path):
    for name in ("views_22.msh", "views_41.msh", "two_pieces.vtu", "two_blocks.xmf"):
        data = (MESHES / name).read_bytes()
        for damaged, cut in (data[: len(data) // 2], True), (data[:700] + data[760:], False):
            (tmp_path / name).write_bytes(damaged)
            with pytest.raises(qp.InputError) as error:
                read(tmp_path / name)
            assert ("cut short" in str(error.value).split(": ", 1)[1]) == cut, name


def test_vtk_files_that_list_others(tmp_path):
    left = pyvista.ImageData(dimensions=(3, 2, 2)).cast_to_unstructured_grid()
    right = left.translate((2, 0, 0))
    left.cell_data["region"], right.cell_data["region"] = [1, 1], [2, 3]
    pyvista.MultiBlock([left, pyvista.MultiBlock([right])]).save(tmp_path / "a.vtm")
    assert volumes(read(tmp_path / "a.vtm")) == pytest.approx({1: 2, 2: 1, 3: 1})
    # A ghost's values may be stale, so its owner's count.
    ghostly = left.merge(right.extract_cells(0), main_has_priority=None)
    ghosts = ghostly.cell_centers().points[:, 0] > 2
    ghostly.cell_data["region"] = np.where(ghosts, 9, 1)
    ghostly.cell_data["vtkGhostType"] = ghosts.astype(np.uint8)
    ghostly.save(tmp_path / "0.vtu")
    right.save(tmp_path / "1.vtu")
    pieces = '<PUnstructuredGrid><Piece Source="0.vtu"/><Piece Source="1.vtu"/></PUnstructuredGrid>'
    (tmp_path / "a.pvtu").write_text(f'<VTKFile type="PUnstructuredGrid">{pieces}</VTKFile>')
    mesh = read(tmp_path / "a.pvtu")
    assert (volumes(mesh), areas(mesh)["all"]) == (pytest.approx({1: 2, 2: 1, 3: 1}), 18)
    (tmp_path / "1.vtu").unlink()
    with pytest.raises(qp.InputError, match=r"1\.vtu: no such file"):
        read(tmp_path / "a.pvtu")


@pytest.mark.parametrize("on_points", [False, True])
def test_a_vti_file_is_a_label_image_with_fields(tmp_path, on_points):
    shape, corner = np.array([3, 2, 2]), np.array([1.0, 2, 3])
    grid = pyvista.ImageData(
        dimensions=shape + (not on_points),
        spacing=(1, 2, 3),
        origin=corner + on_points * corner / 2,
    )
    data = grid.point_data if on_points else grid.cell_data
    x = (grid if on_points else grid.cell_centers()).points[:, 0]
    data["tissue"], data["mua"] = np.floor(x - 1).astype(np.uint8), x
    grid.save(tmp_path / "a.vti")
    mesh = read(tmp_path / "a.vti")
    assert volumes(mesh) == pytest.approx({1: 24, 2: 24})
    assert mesh.points.min(axis=0) == pytest.approx([2, 2, 3])
    assert mesh.fields["mua"] == pytest.approx(mesh.cell_labels + 1.5)
    domain = qp.read_domain(tmp_path / "a.vti", length_unit="mm", key="tissue")
    assert [*domain.low, *domain.high] == pytest.approx([2, 2, 3, 4, 6, 9])
    image = qp.read_image(tmp_path / "a.vti", domain, key="mua")
    assert image.values[:, 1, 1] == pytest.approx([1.5, 2.5, 3.5])


def unit_square(kind):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 2, dolfinx.mesh.CellType[kind])
    mesh.topology.create_connectivity(1, 2)
    return mesh


def test_a_quadratic_function_from_dolfinx_has_its_exact_means(tmp_path):
    space = dolfinx.fem.functionspace(unit_square("triangle"), ("P", 2))
    square = dolfinx.fem.Function(space, name="square")
    square.interpolate(lambda x: x[0] ** 2)
    with dolfinx.io.VTKFile(MPI.COMM_SELF, tmp_path / "a.pvd", "w") as file:
        file.write_function(square)
    mesh = read(tmp_path / "a.pvd")
    assert (len(mesh.cells), mesh.fields["square"].mean()) == (16, pytest.approx(1 / 3))


def write_tags(path, kind, sets):
    mesh = unit_square(kind)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(mesh)
        for name, (dim, where, number) in sets.items():
            entities = dolfinx.mesh.locate_entities(mesh, dim, where)
            tags = dolfinx.mesh.meshtags(mesh, dim, entities, number)
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)
        mua = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name="mua")
        mua.interpolate(lambda x: 1.0 + (x[0] > 0.5))
        file.write_function(mua)
    return path


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
def test_sets_of_cell_tags_are_not_blended(tmp_path, kind):
    left, right = (2, lambda x: x[0] < 0.3, 1), (2, lambda x: x[0] > 0.2, 2)
    parts = write_tags(tmp_path / "parts.xdmf", kind, {"left": left, "right": right})
    assert volumes(read(parts)) == pytest.approx({1: 0.25, 2: 0.75})
    sets = {"right": right, "roi": (2, lambda x: x[1] < 0.6, 7)}
    path = write_tags(tmp_path / "a.xdmf", kind, sets)
    assert volumes(read(path, labels="roi")) == pytest.approx({-1: 0.5, 7: 0.5})
    with pytest.warns(qp.AccuracyWarning, match="taken from 'right'"):
        assert volumes(read(path)) == pytest.approx({-1: 0.25, 2: 0.75})


def test_sets_of_facet_tags_are_not_blended(tmp_path):
    sets = {"left": (1, lambda x: x[0] < 0.1, 1), "top": (1, lambda x: x[1] > 0.9, 1)}
    with pytest.warns(qp.AccuracyWarning, match="top_1"):
        mesh = read(write_tags(tmp_path / "a.xdmf", "triangle", sets))
    assert areas(mesh) == pytest.approx({"all": 4, 1: 1, mesh.boundary_names["top_1"]: 1})
    assert mesh.fields["mua"] == pytest.approx(1 + (centres(mesh)[:, 0] > 0.5))


@pytest.mark.parametrize("dim", [2, 3])
def test_nirfast(tmp_path, dim):
    box = box_arrays([4, 1, 1][:dim], [4, 1, 1][:dim])
    x = box.points[:, 0]
    np.savetxt(tmp_path / "a.node", np.pad(box.points, [(0, 0), (1, 3 - dim)]), "%g", "\t")
    np.savetxt(tmp_path / "a.elem", box.cells + 1, "%d", "\t")
    np.savetxt(tmp_path / "a.region", 2 * (x > 2.5), "%d")
    columns = np.column_stack([0.01 * x, 1 / (3 * (0.01 * x + 1.5)), np.full(len(x), 1.33)])
    np.savetxt(tmp_path / "a.param", columns, header="stnd", comments="")
    for name in ("a.node", "a.elem"):
        mesh = read(tmp_path / name)
        depth = centres(mesh)[:, 0]
        assert sum(volumes(mesh).values()) == pytest.approx(4)
        assert (mesh.cell_labels == 2 * (depth >= 2.5)).all()
        assert mesh.fields["mua"] == pytest.approx(0.01 * depth)
        assert mesh.fields["musp"] == pytest.approx(1.5)
    np.savetxt(tmp_path / "a.region", [1, 2, 3], "%d")
    with pytest.raises(qp.InputError, match=r"a\.region: .*each of the"):
        read(tmp_path / "a.node")
    shutil.move(tmp_path / "a.elem", tmp_path / "a.ele")
    with pytest.raises(qp.InputError, match="TetGen"):
        read(tmp_path / "a.node")
