import meshio
import numpy as np
import pytest
import scipy.io
from files import samples
from files.samples import CELL_LABELS, CELLS, MESHES, POINTS, POINTS_3D

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays

SHIPPED = MESHES.parents[2] / "meshes"


def read(path, **options):
    return qp.read_domain(path, length_unit="cm", **options)


def volume(domain, region):
    return domain.cells.volumes[domain.region_cells(region)].sum()


def area(domain, patch):
    return domain.cells.surface.areas[domain.boundary_faces(patch)].sum()


def test_every_format_gives_the_same_cells_and_regions(tmp_path):
    def described(centres, labels):
        return sorted(zip(*(centres.round(6) + 0).T.tolist(), labels.tolist(), strict=True))

    expected = described(POINTS[CELLS].mean(axis=1), CELL_LABELS)
    for name, options in samples.write_meshes(tmp_path).items():
        domain = read(tmp_path / name, **options)
        assert described(domain.cells.centres, domain.cell_labels) == expected, name
        assert area(domain, "all") == pytest.approx(3.6), name


def test_dolfinx_facet_tags_and_functions_are_kept(tmp_path):
    samples.write_meshes(tmp_path)
    domain = read(tmp_path / "dolfinx.xdmf", boundary_names={"window": 7})
    assert (domain.boundary_faces("window") == domain.boundary_faces("xmin")).all()
    assert domain.fields["height"][domain.cells.ids] == pytest.approx(domain.cells.centres[:, 1])


@pytest.mark.parametrize("name", ["blocks_22.msh", "blocks_41.msh", "blocks_all.msh"])
def test_a_patch_that_others_overlap_is_never_lit_in_part(name):
    with pytest.warns(qp.AccuracyWarning, match="'skin' overlaps"):
        domain = read(MESHES / name)
    assert [volume(domain, "fat"), volume(domain, "gland")] == pytest.approx([1, 1])
    assert [area(domain, "left"), area(domain, "skin_rest")] == pytest.approx([1, 9])
    with pytest.raises(qp.InputError, match="Did you mean 'skin_rest'"):
        domain.boundary_faces("skin")


def test_gmsh_without_groups():
    domain = read(MESHES / "blocks_bare.msh")
    assert domain.cells.volumes.sum() == pytest.approx(2)
    assert domain.regions() == domain.patches() == {}


@pytest.mark.parametrize("name", ["blocks_2d.vol", "blocks_3d.vol"])
def test_netgen_names(name):
    domain = read(MESHES / name)
    assert domain.cells.centres[domain.region_cells("gland"), 0].min() > 1
    assert volume(domain, "fat") == pytest.approx(1)
    assert (domain.boundary_faces("left") == domain.boundary_faces("xmin")).all()


def test_cell_and_point_fields_are_cell_averages(tmp_path):
    meshio.Mesh(
        POINTS_3D,
        [("triangle", CELLS)],
        point_data={"ramp": POINTS @ [1, 2]},
        cell_data={"mua": [0.1 * CELL_LABELS]},
    ).write(tmp_path / "a.vtu")
    domain = read(tmp_path / "a.vtu")
    assert domain.fields["ramp"] == pytest.approx(POINTS[CELLS].mean(axis=1) @ [1, 2])
    assert domain.fields["mua"] == pytest.approx(0.1 * CELL_LABELS)
    assert domain.regions() == {}


@pytest.mark.parametrize("first", [0, 1])
def test_tetrahedra_with_unused_nodes_at_both_ends(tmp_path, first):
    box = box_arrays([1, 2, 3], [2, 2, 3])
    nodes = np.column_stack([np.pad(box.points, [(2, 2), (0, 0)]), np.ones(len(box.points) + 4)])
    labels = 1 + (box.points[box.cells, 2].mean(axis=1) > 1)
    elements = np.column_stack([box.cells + 2 + first, labels])
    scipy.io.savemat(tmp_path / "a.mat", {"cfg": {"node": nodes, "elem": elements}})
    domain = read(tmp_path / "a.mat", region_names={"skin": 1})
    assert [volume(domain, "skin"), volume(domain, 2)] == pytest.approx([2, 4])


def test_a_mask_is_meshed_where_it_is_set(tmp_path):
    mask = np.zeros((5, 4, 3), bool)
    mask[1:4, 1, 1:] = mask[3, 2, 2] = True
    np.save(tmp_path / "mask.npy", mask)
    domain = read(tmp_path / "mask.npy", spacing=[1, 2, 3])
    assert domain.cells.volumes.sum() == pytest.approx(7 * 6)
    assert [*domain.low, *domain.high] == pytest.approx([1, 2, 3, 4, 6, 9])


@pytest.mark.parametrize(
    ("name", "regions"),
    [
        ("square", {"background", "small", "large"}),
        ("disk", {"background", "inclusion"}),
        ("mouse_section", {"muscle", "liver", "kidney", "spine", "vessel"}),
    ],
)
def test_the_shipped_meshes_name_their_parts(name, regions):
    domain = read(SHIPPED / f"{name}.msh")
    assert set(domain.regions()) == regions
    assert domain.boundary_faces(["left", "right", "bottom", "top"]).all()
    middles = domain.cells.surface.corners.mean(axis=1) - (domain.low + domain.high) / 2
    for patch, outward in dict(left=[-1, 0], right=[1, 0], bottom=[0, -1], top=[0, 1]).items():  # noqa: C408
        assert (middles[domain.boundary_faces(patch)] @ outward > 0).all()


CUBE = np.indices((2, 2, 2), float).reshape(3, -1).T
BOW_TIE = [("quad", [[0, 4, 2, 6]])]


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (CUBE, [("hexahedron", [range(8)])], "hexahedron.*tangled"),
        (CUBE * [1, 1, 0] + np.outer(np.arange(8) == 6, [0.5, 0, 0]), BOW_TIE, "tangled"),
        (CUBE, [("polygon", [[0, 4, 6, 2, 1]])], "kind polygon"),
        (CUBE, [("triangle", [[0, 4, 2], [0, 1, 2]])], "do not lie in a plane"),
        (CUBE, [("line", [[0, 1]])], "no triangles or tetrahedra"),
        (CUBE, [("tetra", [[0, 1, 2, 4], [4, 5, 6, 7]])], r"degenerate.*\(1, 0.5, 0.5\)"),
        (CUBE, [("tetra", [[0, 1, 2, 40]])], "refers to a node"),
        (CUBE * [1, 1, np.nan], [("tetra", [[0, 1, 2, 4]])], "not finite"),
    ],
)
def test_unusable_cells_are_refused_by_name(tmp_path, points, cells, message):
    meshio.Mesh(points, cells).write(tmp_path / "a.vtu")
    with pytest.raises(qp.InputError, match=f"a.vtu: .*{message}"):
        read(tmp_path / "a.vtu")


def test_a_quadrilaterals_fourth_node_is_not_taken_for_a_label(tmp_path):
    corner = np.arange(35).reshape(7, 5)[:-1, :-1].ravel()
    np.savez(tmp_path / "a.npz", node=POINTS, elem=corner[:, None] + [0, 5, 6, 1])
    domain = read(tmp_path / "a.npz")
    assert (domain.cells.volumes.sum(), domain.regions()) == (pytest.approx(0.72), {})


@pytest.mark.parametrize("heading", ["", "0,1,2,3"])
def test_a_first_tetrahedron_is_told_from_the_heading_that_pandas_writes(tmp_path, heading):
    box = box_arrays([1, 2, 3], [2, 2, 2])
    order = np.array(list(dict.fromkeys(box.cells.ravel())))
    np.savetxt(tmp_path / "nodes.csv", box.points[order], delimiter=",")
    cells = np.argsort(order)[box.cells]
    np.savetxt(tmp_path / "cells.csv", cells, "%d", ",", header=heading, comments="")
    domain = read(tmp_path / "nodes.csv", elements=tmp_path / "cells.csv")
    assert domain.cells.volumes.sum() == pytest.approx(6)


def test_a_file_that_is_cut_short_is_refused(tmp_path):
    for name, options in samples.write_meshes(tmp_path).items():
        data = (tmp_path / name).read_bytes()
        (tmp_path / name).write_bytes(data[: len(data) // 2])
        with pytest.raises(qp.InputError, match=name):
            read(tmp_path / name, **options)
