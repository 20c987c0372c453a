"""The light that leaves the body, as Functions on the mesh of its surface."""

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.geometry.domain import Domain
from qpat_fem.model.fields import Function
from qpat_fem.transport import sampling
from qpat_fem.transport.rays.casting import WholeSurface

# Each edge of a refined face is cut into so many parts, to share its light among the user's faces.
# Only on the sides of a slice's body does it lie on more than one.
_PARTS = 4


def on_body(mesh: LightMesh, energies: Floats) -> Floats:
    """The exitance on the body's local boundary faces, from the energy through the light's.

    Both have the faces along their last axis.
    """
    if mesh.domain is mesh.body:
        return energies / mesh.body.cells.surface.areas
    own, whole = mesh.domain.cells.surface, WholeSurface(mesh.body, folded=False)
    outer = np.flatnonzero(own.corners[:, :, -1].any(axis=1) | (not mesh.folded))
    parts = _PARTS if mesh.refinements and mesh.body.section is not None else 1
    rows, barycentric, shares = sampling.equal_parts(mesh.domain.dim, np.full(len(outer), parts))
    rows = outer[rows]
    points, inward = np.einsum("pj,pjx->px", barycentric, own.corners[rows]), -own.normals[rows]
    sums = np.zeros((*energies.shape[:-1], len(whole.areas)))
    for side in (1, -1) if mesh.folded else (1,):
        signs = np.append(np.ones(mesh.domain.dim - 1), side)
        faces = whole.first_hits(signs * points, signs * inward)[0]
        for image in np.ndindex(sums.shape[:-1]):
            sums[image] += np.bincount(faces, shares * energies[image][rows], sums.shape[-1])
    local = np.flatnonzero(whole.rows >= 0)
    local = local[np.argsort(whole.rows[local])]
    return (total(mesh.body.comm, sums) / whole.areas)[..., local]


def on_surface(domain: Domain, values: Floats) -> list[list[Function]]:
    """Functions from values of the shape (sources, wavelengths, local boundary faces)."""
    cells = domain.cells
    facets = cells.facets[cells.surface.cells, cells.surface.faces].astype(np.int32)
    surface, to_body, *_ = dolfinx.mesh.create_submesh(domain.mesh, domain.dim - 1, np.sort(facets))
    space = dolfinx.fem.functionspace(surface, ("DG", 0))
    dofs = space.dofmap.list[to_body.sub_topology_to_topology(facets, inverse=True), 0]
    functions = [[dolfinx.fem.Function(space, name="exitance") for _ in row] for row in values]
    for source, at in np.ndindex(values.shape[:2]):
        functions[source][at].x.array[dofs] = values[source, at]
        functions[source][at].x.scatter_forward()
    return functions
