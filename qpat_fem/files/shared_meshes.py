"""A large XDMF mesh, of which each rank reads only its share.

That takes triangles or tetrahedra in HDF5, with values on cells and at most one set each of cell
and facet tags, and with nothing to mend. Any other file is read whole, with the same outcome.
"""

from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
from scipy.spatial import KDTree

from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import Comm, anywhere, group_communicators, lasting
from qpat_fem.files.formats import labels, seams
from qpat_fem.files.formats.containers import open_hdf5
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.partition import from_runs

#: From this many cells on, the whole mesh on every rank would take as much memory as its solve.
LARGE = 50_000
_NODES = {"polyline": 2, "triangle": 3, "tetrahedron": 4}


class _Grid(NamedTuple):
    """Open HDF5 datasets: the elements' nodes, and their values by name."""

    nodes: Any
    values: dict[str, Any]


class SharedXdmf:
    """Use it in a ``with`` block, on all ranks.

    Attributes:
        cells, dim: the mesh's number of cells and its dimension; no cells if it must be read whole.
    """

    def __init__(self, path: Path, comm: Comm) -> None:
        self._path, self._comm, self._files = path, comm, ExitStack()
        self.cells, self.dim = 0, 0
        if comm.size > 1 and path.suffix.lower() in (".xdmf", ".xmf"):
            try:
                self._open()
            except (InputError, OSError, LookupError, ValueError, ElementTree.ParseError):
                self.cells = 0  # The other reader will say what is wrong.
            self.cells *= not anywhere(comm, self.cells < LARGE)

    def __enter__(self) -> "SharedXdmf":
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def domain(
        self, length_unit: str, factor: float, groups: int, wanted: str | None
    ) -> Domain | None:
        """With coordinates times ``factor``, and regions from the field ``wanted``.

        None if the mesh turns out to need mending.
        """
        if groups < 1 or self._comm.size % groups:
            return None
        comm, across = group_communicators(self._comm, groups)
        cells = _share(comm, self._mesh.nodes).astype(np.int64)
        points = _share(comm, self._points) * np.float64(factor)
        astray = cells.min() < 0 or cells.max() >= len(self._points)
        if anywhere(comm, astray or not np.isfinite(points).all() or points[:, self.dim :].any()):
            return None
        try:
            domain = Domain(from_runs(comm, cells, points[:, : self.dim]), length_unit=length_unit)
        except InputError:
            return None
        domain.world, domain.across = lasting(self._comm), across
        if not self._is_seamless(domain):
            return None
        fields = {name: x[()].ravel() for name, x in self._mesh.values.items()}
        tags = {
            name: self._cell_tags(domain, x.nodes, x.values[name])
            for x in self._tags[0]
            for name in x.values
        }
        name = (
            next(iter(tags))
            if tags and wanted is None
            else labels.label_field(fields | tags, wanted)
        )
        domain.fields = {key: x.astype(float) for key, x in (fields | tags).items()}
        if name is not None:
            domain.cell_labels = labels.whole_numbers(domain.fields[name], name)[domain.cells.ids]
        for facets in self._tags[1]:
            outer = np.concatenate(comm.allgather(domain.cells.surface.keys))
            marks = labels.whole_numbers(next(iter(facets.values.values()))[()].ravel(), None)
            domain.label_facets(
                *labels.patches(facets.nodes[()], marks, outer, domain.boundary_names)
            )
        return domain

    def _open(self) -> None:
        first, *others = ElementTree.parse(self._path).getroot().findall("Domain/Grid")
        [item] = first.findall("Geometry/DataItem")
        self._points, self._mesh = self._dataset(item), self._grid(first)
        dim, grids = self._mesh.nodes.shape[1] - 1, [self._grid(x) for x in others]
        #: The grids of cell tags, and those of facet tags.
        self._tags = [[x for x in grids if x.nodes.shape[1] == n] for n in (dim + 1, dim)]
        plain = all(len(x.values) == 1 for x in grids) and all(len(x) < 2 for x in self._tags)
        plain &= not any(x.find("Geometry") is not None for x in others)
        plain &= not any(":" in name for name in self._mesh.values)
        if plain and sum(map(len, self._tags)) == len(grids) and 1 < dim <= self._points.shape[1]:
            self.cells, self.dim = len(self._mesh.nodes), dim

    def _grid(self, grid: Element) -> _Grid:
        [topology] = grid.findall("Topology")
        [item] = topology.findall("DataItem")
        nodes, values = self._dataset(item), {}
        kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        if nodes.shape[1:] != (_NODES[kind],) or "BaseOffset" in topology.attrib:
            raise ValueError("these are no plain simplices")
        for attribute in grid.findall("Attribute"):
            [item] = attribute.findall("DataItem")
            values[attribute.attrib["Name"]] = own = self._dataset(item)
            if attribute.get("Center") != "Cell" or own.size != len(nodes):
                raise ValueError("this is no number for each cell")
        return _Grid(nodes, values)

    def _dataset(self, item: Element) -> Any:
        if item.get("Format") != "HDF":
            raise ValueError("this cannot be read in parts")
        name, _, dataset = (item.text or "").strip().rpartition(":")
        return self._files.enter_context(open_hdf5(self._path.parent / name))[dataset]

    def _cell_tags(self, domain: Domain, nodes: Any, values: Any) -> Any:
        """Tags list their cells by the nodes. Returns a value or NaN for each cell of the file."""
        comm, mesh = domain.comm, domain.mesh
        entities, rows = dolfinx.io.distribute_entity_data(
            mesh,
            domain.dim,
            _share(comm, nodes).astype(np.int64),
            _share(comm, values).ravel().astype(float),
        )
        mesh.topology.create_connectivity(domain.dim, 0)
        tags = dolfinx.mesh.meshtags_from_entities(
            mesh, domain.dim, dolfinx.graph.adjacencylist(entities), rows
        )
        own = np.full(len(domain.cells), np.nan)
        own[tags.indices] = tags.values
        return domain.cells.rows.whole(own)

    def _is_seamless(self, domain: Domain) -> bool:
        """Whether no two nodes of the surface lie in one place. Warns of parts that only touch."""
        cells, surface = domain.cells, domain.cells.surface
        own = ~np.eye(cells.nodes, dtype=bool)[surface.faces]
        heights = domain.dim * cells.volumes[surface.cells] / surface.areas
        parts = surface.corners, cells.vertex_ids[surface.cells][own], heights
        corners, numbers, heights = (np.concatenate(domain.comm.allgather(x)) for x in parts)
        points = corners.reshape(-1, domain.dim)[np.unique(numbers, return_index=True)[1]]
        if KDTree(points).query(points, [2])[0].min() <= seams.ROUNDING * np.abs(points).max():
            return False
        seams.warn_of_walls(corners, heights)
        return True


def _share(comm: Comm, dataset: Any) -> Any:
    return dataset[
        len(dataset) * comm.rank // comm.size : len(dataset) * (comm.rank + 1) // comm.size
    ]
