"""A user's DOLFINx meshes and Functions in double precision, which the solvers need."""

import weakref

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx
import numpy as np
import ufl

_doubled: weakref.WeakKeyDictionary[dolfinx.mesh.Mesh, dolfinx.mesh.Mesh] = (
    weakref.WeakKeyDictionary()
)


def double_mesh(mesh: dolfinx.mesh.Mesh) -> dolfinx.mesh.Mesh:
    """The mesh itself, or always the same copy of it, with the same numbering."""
    old = mesh.geometry
    if old.x.dtype == np.float64:
        return mesh
    if mesh not in _doubled:
        element = basix.ufl.element("P", mesh.basix_cell(), 1, shape=(old.dim,))
        geometry = dolfinx.mesh.create_geometry(
            old.index_map(),
            old.dofmaps[0],
            dolfinx.fem.coordinate_element(element.basix_element),
            np.ascontiguousarray(old.x[:, : old.dim], float),
            old.input_global_indices,
        )
        made = dolfinx.cpp.mesh.Mesh_float64(
            mesh.comm, mesh.topology._cpp_object, geometry._cpp_object
        )
        _doubled[mesh] = dolfinx.mesh.Mesh(made, ufl.Mesh(element))
    return _doubled[mesh]


def double_function(function: dolfinx.fem.Function) -> dolfinx.fem.Function:
    """A scalar Function itself, or its copy on the `double_mesh`."""
    space = function.function_space
    mesh, old = double_mesh(space.mesh), space.element.basix_element
    if mesh is space.mesh:
        return function
    element = basix.ufl.element(
        old.family, old.cell_type, old.degree, old.lagrange_variant, discontinuous=old.discontinuous
    )
    copy = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    copy.x.array[copy.function_space.dofmap.list] = function.x.array[space.dofmap.list]
    return copy
