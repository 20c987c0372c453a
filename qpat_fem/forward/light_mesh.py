"""The mesh on which the light is solved, which need not be the user's."""

from dataclasses import dataclass, replace

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.linear_maps import Identity, LinearMap, Sparse
from qpat_fem.geometry.cells import barycentric_gradients
from qpat_fem.geometry.clipping import slab_masses
from qpat_fem.geometry.domain import Boundary, Domain
from qpat_fem.geometry.image import Image
from qpat_fem.meshing.refinement import refine
from qpat_fem.model.fields import Coefficient, complete_values, lives_on
from qpat_fem.model.medium import Medium
from qpat_fem.model.tissue import Tissue, sample


@dataclass(frozen=True, eq=False)
class LightMesh:
    """The user's domain, its half z > 0 or its section, and any of them refined.

    The body of a slice is refined through its section and keeps its layers, until it is
    `unlayered`.

    Attributes:
        body: the user's domain.
        domain: the light's.
        folded: whether that is the upper half, with a mirror in the plane z = 0.
        parents: for each cell of the whole `outline`, the id of the user's cell, or triangle of
            the section, in which it lies. None if it is not refined.
        refinements: the ids of the cells of `outline` that each refinement divided. An empty one
            marks the step to `unlayered`.
    """

    body: Domain
    domain: Domain
    folded: bool = False
    parents: Ints | None = None
    refinements: tuple[Ints, ...] = ()

    @classmethod
    def of(cls, body: Domain, *, folded: bool) -> "LightMesh":
        """The unrefined mesh. Only the body of a slice can be folded."""
        if body.section is None or not folded:
            return cls(body, body)
        return cls(body, body.section.plane.stacked(body.section.levels, both_sides=False), True)

    @classmethod
    def of_section(cls, body: Domain) -> "LightMesh":
        """The unrefined triangles of a slice, on which the fluence is the mean over a slab."""
        assert body.section is not None
        return cls(body, body.section.plane)

    @property
    def flat(self) -> bool:
        """Whether it is the section of a 3D body."""
        return self.domain.dim < self.body.dim

    @property
    def unrefined(self) -> Domain:
        """The user's mesh in the dimension of the light's: the body, or its section."""
        return self.body.section.plane if self.flat and self.body.section else self.body

    @property
    def outline(self) -> Domain:
        """The mesh whose cells are marked for refinement: the light's, or its section."""
        return self.domain if self.domain.section is None else self.domain.section.plane

    @property
    def share(self) -> float:
        """The part of the body, and of all energies, that the light's mesh holds."""
        return 0.5 if self.folded else 1.0

    def refined(self, marked: Ints) -> "LightMesh":
        """The mesh with these cells of `outline` divided."""
        if not len(marked):
            return self.unlayered()
        arrays, parents = refine(self.outline.whole(), marked)
        domain, section = self.body.with_mesh(arrays), self.domain.section
        return replace(
            self,
            domain=domain
            if section is None
            else domain.stacked(section.levels, both_sides=not self.folded),
            parents=parents if self.parents is None else self.parents[parents],
            refinements=(*self.refinements, marked),
        )

    def unlayered(self) -> "LightMesh":
        """The same cells with the same ids, each of which can be refined by itself."""
        if self.domain.section is None:
            return self
        return replace(
            self,
            domain=self.body.with_mesh(replace(self.domain.whole(), fields={})),
            parents=self.domain.cells.rows.whole(self._body_cells()),
            refinements=(*self.refinements, np.zeros(0, int)),
        )

    def inherits(self, field: Coefficient) -> bool:
        """Whether a field has one value on each of the user's cells, which their parts take."""
        if self.flat and isinstance(field, dolfinx.fem.Function | Image):
            return not isinstance(field, Image) or field.values.ndim == 3
        if not isinstance(field, dolfinx.fem.Function):
            return isinstance(field, np.ndarray)
        constant = field.function_space.element.basix_element.degree == 0
        planar = field.function_space.mesh.topology.dim < self.body.dim
        return planar or (constant and lives_on(self.body, field))

    def mirrors(self, given: Boundary) -> Bools:
        """Which local boundary faces reflect everything."""
        fold = self.domain.boundary_faces("zmin" if self.folded else ())
        return self.domain.boundary_faces(given) | fold

    def sample(self, medium: Medium, wavelengths: Floats | None) -> Tissue:
        """A medium on the light's cells."""
        return sample(medium, self.body if self.flat else self.domain, wavelengths, self.average)

    def average(self, field: Coefficient, name: str) -> Floats:
        """A field on the light's cells. What is given on the user's cells is inherited."""
        halved = self.parents is None and isinstance(field, dolfinx.fem.Function)
        if self.domain is self.body or not (halved or self.inherits(field)):
            return complete_values(self.domain, field, name)
        whole = self.body.cells.rows.whole(complete_values(self.body, field, name))
        if self.flat:  # A triangle takes the mean of the three cells of its prism.
            whole = whole.reshape(-1, 3, self.unrefined.cell_count)[0].mean(axis=0)
        return whole[self._body_cells()]

    def inheriting(self, target: Domain) -> LinearMap:
        """From values on the cells of the body, its section or the outline, to the light's."""
        if target is self.domain:
            return Identity()
        own, theirs = self.domain.cells.rows, target.cells.rows
        columns = theirs.positions(self._cells_of(target))
        return Sparse(own.comm, (len(own), len(theirs)), own.own_positions(), columns, 1.0)

    def projection(self, target: Domain, thickness: float | None = None) -> LinearMap:
        """From a linear field on the light's cells to the nearest one on the target's, in L².

        The target is the body, or its section with the ``thickness`` of the slab to average over.
        Both fields are flat arrays of cells x nodes.
        """
        if target is self.domain:
            return Identity()
        cells, ids = self.domain.cells, self._cells_of(target)
        shares: Floats
        if thickness is None or self.flat:
            own = np.arange(len(cells))
            shares = np.broadcast_to((1 + np.eye(cells.nodes)), (len(own), *[cells.nodes] * 2))
            masses = shares * (cells.volumes / (cells.nodes * (cells.nodes + 1)))[:, None, None]
        else:
            own = np.flatnonzero(np.abs(cells.vertices[:, :, 2]).min(axis=1) < thickness / 2)
            shares = slab_masses(np.ascontiguousarray(cells.vertices[own, :, 2] / thickness + 0.5))
            masses = shares * cells.volumes[own, None, None] / (self.share * thickness)
        ids, vertices = ids[own], cells.vertices[own, :, : target.dim]
        if self.folded and thickness is None:  # Each cell stands for its mirror image too.
            ids = np.concatenate([ids, ids + target.cell_count // 2])
            vertices = np.concatenate([vertices, vertices * [1, 1, -1]])
            own, masses = np.tile(own, 2), np.tile(masses, (2, 1, 1))
        theirs, nodes = target.cells, target.cells.nodes
        corners, volumes = (theirs.rows.whole(x)[ids] for x in (theirs.vertices, theirs.volumes))
        # The target's basis functions at the light's nodes, then the inverse of its mass matrix.
        offsets = vertices - corners.mean(axis=1, keepdims=True)
        basis = 1 / nodes + barycentric_gradients(corners) @ offsets.transpose(0, 2, 1)
        inverse = nodes * ((nodes + 1) * np.eye(nodes) - 1) / volumes[:, None, None]
        return Sparse(
            cells.comm,
            (len(target.cells) * nodes, len(cells) * cells.nodes),
            _nodal(theirs.rows.positions(ids), nodes)[:, :, None],
            _nodal(cells.rows.own_positions()[own], cells.nodes)[:, None, :],
            inverse @ basis @ masses,
        )

    def _cells_of(self, target: Domain) -> Ints:
        """For each local cell, the id of the target's cell in which it lies."""
        if target is self.body:
            return self._body_cells()
        if self.domain.section is None:
            return self._body_cells() % target.cell_count
        triangles = self.domain.section.triangles
        return (
            triangles if self.parents is None or target is self.outline else self.parents[triangles]
        )

    def _body_cells(self) -> Ints:
        """Where a section is refined, this finds the right prism but any of its three cells."""
        ids, section = self.domain.cells.ids, self.body.section
        if self.parents is None:
            return ids
        if section is None or self.domain.section is None:
            return self.parents[ids]
        above, triangles = np.divmod(ids, len(self.parents))
        return above * section.plane.cell_count + self.parents[triangles]


def _nodal(positions: Ints, nodes: int) -> Ints:
    return positions[:, None] * nodes + np.arange(nodes)
