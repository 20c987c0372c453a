"""Files of which each rank reads or writes its share. As a script, this does so."""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
import pyvista
import ranks

import qpat_fem as qp
from qpat_fem.files import meshes, shared_meshes
from qpat_fem.files.formats import containers
from qpat_fem.geometry.mesh_arrays import box_arrays

#: By file, whether it can be read in shares.
FILES = {"tagged": True, "plain": True, "seam": False}


def write_meshes(folder):
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 12, 12, 11)
    mesh.topology.create_connectivity(2, 3)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, folder / "tagged.xdmf", "w") as file:
        file.write_mesh(mesh)
        for dim, reach in ((3, 0.5), (2, 0.0)):
            found = dolfinx.mesh.locate_entities(mesh, dim, lambda x, r=reach: x[0] < r + 1e-9)
            tags = dolfinx.mesh.meshtags(mesh, dim, found, np.full(len(found), dim, np.int32))
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, mesh.geometry)
    box = box_arrays([1, 1], [8, 8])
    fields = {"region": [np.arange(128) // 50], "fat": [np.linspace(0, 1, 128)]}
    meshio.Mesh(box.points, [("triangle", box.cells)], cell_data=fields).write(
        folder / "plain.xdmf"
    )
    points, cells = (
        np.vstack([box.points, np.add(box.points, [1, 0])]),
        np.vstack([box.cells, box.cells + 81]),
    )
    meshio.Mesh(points, [("triangle", cells)]).write(folder / "seam.xdmf")


def run(folder, name, output):
    domain = qp.read_domain(folder / f"{name}.xdmf", length_unit="mm", file_unit="cm")
    source = qp.DiffuseSource(2 if name == "tagged" else "xmin")
    medium = qp.Medium(absorption=0.05 + domain.fields.get("fat", 0), scattering=0.5)
    qp.write_result(qp.Experiment(domain, [source], ordinates=6).simulate(medium), output / name)


def test_three_ranks_read_and_write_what_one_does(tmp_path):
    write_meshes(tmp_path)
    done = ranks.run(3, __file__, tmp_path)
    assert done.returncode == 0, done.stderr
    for name in FILES:
        run(tmp_path, name, tmp_path / "one")
        one, three = (pyvista.read(tmp_path / x / name / "fields.vtu") for x in ("one", "three"))
        assert np.array_equal(one.points, three.points)
        assert one.cell_centers().points == pytest.approx(three.cell_centers().points)
        assert np.array_equal(one["region"], three["region"])
        key = "fluence_source1_wavelength1"
        assert three[key] == pytest.approx(one[key], rel=1e-5, abs=1e-8)
        assert qp.read_result(tmp_path / "three" / name).domain.cell_count == one.n_cells


@pytest.mark.parametrize("name", ["image.npy", "image.h5"])
def test_a_case_s_large_image_stays_on_the_disk(name, tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "_MAPPED_BYTES", 0)
    frames = np.random.default_rng(0).uniform(1, 2, (3, 4, 5))
    np.save(tmp_path / "image.npy", frames)
    with h5py.File(tmp_path / "image.h5", "w") as file:
        file["pressure"] = frames
    (tmp_path / "case.toml").write_text(
        f"""length_unit = "mm"
        mesh = {{ shape = "rectangle", size = [5, 4], cells = [3, 3] }}
        medium = {{ absorption = 0.02, scattering = 1 }}
        [[source]]
        type = "diffuse"
        boundary = "all"
        data = {{ file = "{name}", spacing = 1, axes = "frame y x", index = {{ frame = 1 }} }}
        """
    )
    [[image]] = qp.read_case(tmp_path / "case.toml").data
    assert np.array_equal(image.values, frames[1].T)
    assert not image.values.flags.owndata
    assert not image.values.flags.writeable


if __name__ == "__main__":
    shared_meshes.LARGE, folder, read_whole, whole = 0, Path(sys.argv[1]), meshes.read_mesh, []
    meshes.read_mesh = lambda file, *rest: whole.append(file.path.stem) or read_whole(file, *rest)
    for name in FILES:
        run(folder, name, folder / "three")
    assert whole == [name for name, shared in FILES.items() if not shared]
