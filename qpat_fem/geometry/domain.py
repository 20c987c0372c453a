"""The tissue's shape: a distributed mesh with named regions and boundary patches."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike, NDArray

from qpat_fem.base.arrays import Bools, Floats, Ints, pair_rows
from qpat_fem.base.errors import InputError, unknown_name
from qpat_fem.base.parallel import Comm, anywhere, group_communicators, lasting, total
from qpat_fem.base.units import centimetres
from qpat_fem.geometry.cells import Cells
from qpat_fem.geometry.mesh_arrays import MeshArrays, box_arrays
from qpat_fem.geometry.mixture import Mixture, Shares
from qpat_fem.geometry.partition import from_whole
from qpat_fem.geometry.precision import double_mesh

type Patch = str | int | Callable[[Floats], Bools]
type Boundary = Patch | Sequence[Patch]

UNLABELLED = -1


def as_columns(points: Floats) -> Floats:
    """Points of shape (n, dim) as DOLFINx hands them to a user's function: shape (3, n)."""
    columns = np.zeros((3, len(points)))
    columns[: points.shape[1]] = points.T
    return columns


def patches_of(boundary: Any) -> list[Patch]:
    """A boundary as a list of patches."""
    return [boundary] if isinstance(boundary, str) or np.ndim(boundary) == 0 else list(boundary)


class Domain:
    """A mesh of triangles in the plane or of tetrahedra, with its unit of length and its labels.

    Args:
        mesh: a DOLFINx mesh with straight cells, in any ghost mode and precision.
        length_unit: "mm", "cm" or "m". Coefficients are per this unit.
        cell_tags, facet_tags: numbers of the regions and the boundary patches.
        region_names, boundary_names: the number that each name stands for.

    With several groups of ranks, each group holds the whole mesh: ``comm`` joins the ranks of one
    group, ``across`` the ranks that hold the same cells, and ``world`` all of them.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        *,
        length_unit: str,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        region_names: Mapping[str, int] | None = None,
        boundary_names: Mapping[str, int] | None = None,
    ) -> None:
        centimetres(length_unit)
        _check_mesh(mesh)
        self.mesh = mesh = double_mesh(mesh)
        self.length_unit = length_unit
        self.region_names = dict(region_names or {})
        self.boundary_names = dict(boundary_names or {})
        self.cells = cells = Cells(mesh)
        self.comm: Comm = cells.comm
        self.world: Comm = cells.comm
        self.across: Comm = MPI.COMM_SELF
        self.dim = cells.dim
        self.cell_count = int(total(self.comm, len(cells)))
        #: Opposite corners of the bounding box.
        self.low: Floats = total(self.comm, cells.vertices.min(axis=(0, 1)), MPI.MIN)
        self.high: Floats = total(self.comm, cells.vertices.max(axis=(0, 1)), MPI.MAX)
        #: Values that came with the mesh file, one per cell in the file's order.
        self.fields: dict[str, Floats] = {}
        #: The discontinuous spaces of the results, by degree, made on first use.
        self.spaces: dict[int, dolfinx.fem.FunctionSpace] = {}
        self.cell_labels = _labels(cell_tags, np.arange(len(cells)))
        self.facet_labels: Ints = np.full(len(cells.surface), UNLABELLED)
        if facet_tags is not None:
            facets = cells.facets[cells.surface.cells, cells.surface.faces]
            self.facet_labels = _labels(facet_tags, facets)
        #: Set where the body is a 2D mesh drawn out along z.
        self.section: Section | None = None
        #: As for MeshArrays.
        self.smoothed = False
        self.mixture: Mixture | None = None

    @classmethod
    def box(
        cls,
        size: ArrayLike,
        cells: ArrayLike,
        *,
        length_unit: str,
        comm: Comm = MPI.COMM_WORLD,
        groups: int = 1,
    ) -> Self:
        """A rectangle or box from the origin, with ``cells`` pixels that are cut into simplices."""
        arrays = box_arrays(size, cells)
        return cls.from_arrays(arrays, length_unit=length_unit, comm=comm, groups=groups)

    @classmethod
    def from_arrays(
        cls, arrays: MeshArrays, *, length_unit: str, comm: Comm = MPI.COMM_WORLD, groups: int = 1
    ) -> Self:
        """Distribute a mesh that every rank holds. ``groups`` of ranks each get all of it."""
        if groups < 1 or comm.size % groups:
            raise InputError(f"groups = {groups} must divide the number of ranks, {comm.size}.")
        return cls._on_ranks(arrays, length_unit, lasting(comm), *group_communicators(comm, groups))

    @classmethod
    def _on_ranks(
        cls, arrays: MeshArrays, length_unit: str, world: Comm, comm: Comm, across: Comm
    ) -> Self:
        if len(arrays.cells) < comm.size:
            raise InputError(
                f"{len(arrays.cells)} cells cannot be shared among {comm.size} ranks. "
                "Use fewer ranks or a finer mesh."
            )
        domain = cls(
            from_whole(comm, arrays),
            length_unit=length_unit,
            region_names=arrays.region_names,
            boundary_names=arrays.boundary_names,
        )
        domain.world, domain.across = world, across
        domain.fields, domain.smoothed = dict(arrays.fields), arrays.smoothed
        domain.mixture = arrays.mixture
        if arrays.cell_labels is not None:
            domain.cell_labels = np.asarray(arrays.cell_labels)[domain.cells.ids]
        if arrays.facets is not None and arrays.facet_labels is not None:
            domain.label_facets(arrays.facets, arrays.facet_labels)
        return domain

    def label_facets(self, facets: Ints, labels: Ints) -> None:
        """Label the boundary faces that have these nodes, in the input's numbers."""
        keys, first = np.unique(np.sort(facets, axis=1), axis=0, return_index=True)
        partner = pair_rows(np.vstack([keys, self.cells.surface.keys]))[len(keys) :]
        self.facet_labels = np.append(labels[first], UNLABELLED)[partner]

    def with_mesh(self, arrays: MeshArrays) -> "Domain":
        """Another mesh, which every rank holds, in this unit and on these groups of ranks."""
        return Domain._on_ranks(arrays, self.length_unit, self.world, self.comm, self.across)

    def refined(self) -> "Domain":
        """The same domain with every edge halved."""
        section = self.section
        if section is None:
            return self.with_mesh(self.whole().refined())
        levels = np.union1d(section.levels, (section.levels[1:] + section.levels[:-1]) / 2)
        return section.plane.refined().stacked(levels)

    def stacked(self, levels: Floats, *, both_sides: bool = True) -> "Domain":
        """A 2D domain drawn out to layers between the heights ``levels``, which start at 0."""
        arrays = self.whole().stacked(levels, both_sides=both_sides)
        body = self.with_mesh(arrays)
        body.section = Section(self, levels, body.cells.ids % self.cell_count)
        return body

    def whole(self) -> MeshArrays:
        """The whole mesh in the input's order, on every rank."""
        return self.comm.bcast(self.arrays())

    def arrays(self) -> MeshArrays | None:
        """The whole mesh in the input's order, on the first rank of each group."""
        labelled = self.facet_labels != UNLABELLED
        patches = self.comm.gather((self.cells.surface.keys[labelled], self.facet_labels[labelled]))
        ids, vertices = self.gather(self.cells.vertex_ids), self.gather(self.cells.vertices)
        labels = self.gather(self.cell_labels)
        if patches is None or ids is None or vertices is None:
            return None
        used, first, cells = np.unique(ids, return_index=True, return_inverse=True)
        return MeshArrays(
            points=vertices.reshape(-1, self.dim)[first],
            cells=cells.reshape(ids.shape),
            cell_labels=labels,
            facets=np.searchsorted(used, np.concatenate([keys for keys, _ in patches])),
            facet_labels=np.concatenate([numbers for _, numbers in patches]),
            region_names=self.region_names,
            boundary_names=self.boundary_names,
            fields=self.fields,
            smoothed=self.smoothed,
            mixture=self.mixture,
        )

    def gather(self, per_cell: NDArray[Any]) -> NDArray[Any] | None:
        """All ranks' rows in the input's order of cells, on the first rank of each group.

        ``whole[domain.cells.ids]`` is the way back.
        """
        return self.cells.rows.gather(per_cell)

    def regions(self) -> dict[str, int]:
        """The number of every region that has a part in a cell, by name or else by its number."""
        averaged = [] if self.mixture is None else [self.mixture.present]
        return self._present(np.concatenate([self.cell_labels, *averaged]), self.region_names)

    def patches(self) -> dict[str, int]:
        """The number of every labelled boundary patch, by name; unnamed ones by their number."""
        return self._present(self.facet_labels, self.boundary_names)

    def region_cells(self, region: str | int) -> Bools:
        """Which local cells lie in a region. A mixed cell lies in none."""
        return self.cell_labels == self.region_number(region)

    def region_number(self, region: str | int) -> int:
        """The label of a region that has cells of its own."""
        number = self.any_region_number(region)
        if self.mixture is not None and not anywhere(self.comm, self.cell_labels == number):
            raise InputError(
                f"region {region!r} is too thin to have cells of its own: it is averaged over the "
                "cells that it passes through. Leave it out here, choose a cell_size under twice "
                "its thickness, or set follow_thin_parts."
            )
        return number

    def any_region_number(self, region: str | int) -> int:
        """The label of a region, even of one that is only averaged over cells."""
        return _number("region", region, self.regions(), [])

    def region_volume(self, number: int) -> float:
        """The area or volume of a region, with its shares of mixed cells."""
        shares = self.shares
        own = shares.regions == number
        return float(
            total(self.comm, shares.fractions[own] @ self.cells.volumes[shares.cells[own]])
        )

    @property
    def hosts(self) -> Ints:
        """For each local cell, the region within whose outline it lies."""
        return self.cell_labels if self.mixture is None else self.mixture.hosts[self.cells.ids]

    @property
    def shares(self) -> Shares:
        """The part that each region has in each local cell."""
        if self.mixture is None:
            return Shares.of_whole_cells(self.cell_labels, self.cells.nodes)
        return self._mixed_shares

    @cached_property
    def _mixed_shares(self) -> Shares:
        assert self.mixture is not None
        return self.mixture.shares(self.cells.vertices, self.hosts)

    def boundary_faces(self, boundary: Boundary) -> Bools:
        """Which local boundary faces lie in a patch, or in any of a list of patches.

        A patch is a name or number from the mesh, "all", a side "xmin" ... "zmax" of the bounding
        box, or a function that picks face midpoints from an array of shape (3, n).
        """
        chosen = np.zeros(len(self.cells.surface), bool)
        for patch in patches_of(boundary):
            faces = self._patch_faces(patch)
            if not anywhere(self.comm, faces):
                raise InputError(
                    f"no boundary face lies in {patch!r}. A side such as 'xmin' must be flat; "
                    f"otherwise use 'all' or a patch: {', '.join(self.patches()) or 'none here'}."
                )
            chosen |= faces
        return chosen

    def _patch_faces(self, patch: Any) -> Bools:
        corners = self.cells.surface.corners
        if callable(patch):
            return np.asarray(patch(as_columns(corners.mean(axis=1))), bool)
        known = self.patches()
        sides = [axis + end for axis in "xyz"[: self.dim] for end in ("min", "max")]
        word = None if patch in known else str(patch).lower()
        if word == "all":
            return np.ones(len(corners), bool)
        if word in sides:
            axis, high = divmod(sides.index(word), 2)
            distance = np.abs(corners[:, :, axis] - (self.high if high else self.low)[axis])
            return distance.max(axis=1) <= 1e-6 * (self.high - self.low)[axis]
        return self.facet_labels == _number("boundary", patch, known, [*sides, "all"])

    def _present(self, labels: Ints, names: Mapping[str, int]) -> dict[str, int]:
        numbers = np.unique(np.concatenate(self.comm.allgather(np.unique(labels)))).tolist()
        named = {name: number for name, number in names.items() if number in numbers}
        unnamed = [n for n in numbers if n != UNLABELLED and n not in named.values()]
        return named | {str(number): number for number in unnamed}


@dataclass(frozen=True, eq=False)
class Section:
    """The plane z = 0 of a body that is the same all along z.

    Attributes:
        plane: its mesh of triangles.
        levels: the heights between the body's layers, from 0 to half its length.
        triangles: for each of the body's local cells, the id of the triangle below it.
    """

    plane: Domain
    levels: Floats
    triangles: Ints

    @property
    def length(self) -> float:
        return 2 * float(self.levels[-1])

    def along_z(self, per_triangle: Floats) -> Floats:
        """Values on the body's local cells, from values on the plane's."""
        return self.plane.cells.rows.whole(per_triangle)[self.triangles]


def _number(what: str, key: str | int, known: Mapping[str, int], others: list[str]) -> int:
    """The label that a name or a number stands for. Letter case counts only where it must."""
    aliases = {name.lower(): number for name, number in known.items()}
    aliases |= {str(number): number for number in known.values()}
    number = known.get(str(key), aliases.get(str(key).lower()))
    if number is None:
        raise unknown_name(what, key, [*known, *others])
    return number


def _labels(tags: dolfinx.mesh.MeshTags | None, entities: Ints) -> Ints:
    if tags is None:
        return np.full(len(entities), UNLABELLED)
    size = max(entities.max(initial=0), tags.indices.max(initial=0)) + 1
    labels = np.full(size, UNLABELLED)
    labels[tags.indices] = tags.values
    return labels[entities]


def _check_mesh(mesh: dolfinx.mesh.Mesh) -> None:
    dim, name = mesh.topology.dim, mesh.topology.cell_name()
    if name not in ("triangle", "tetrahedron"):
        raise InputError(f"the mesh has {name} cells. Use triangles or tetrahedra.")
    if mesh.geometry.dofmaps[0].shape[1] != dim + 1:
        raise InputError("the mesh has curved cells. Mesh it with elements of order 1.")
    if mesh.geometry.dim != dim:
        raise InputError("the triangles lie in space. Make the mesh with gdim = 2.")
