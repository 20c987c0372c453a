"""One value for each pixel that meets the body, whatever the mesh."""

import math
import numbers
from weakref import WeakKeyDictionary

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.base.linear_maps import LinearMap, Product, Sparse
from qpat_fem.base.parallel import anywhere, collectively, offset, total
from qpat_fem.base.spaces import Rows
from qpat_fem.forward.gauge import Gauge
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.geometry.domain import Domain, as_columns
from qpat_fem.geometry.image import Image, PixelField
from qpat_fem.geometry.overlap import (
    Overlap,
    column_grid,
    covering_window,
    forget_volumes,
    overlap,
    slab_grid,
)
from qpat_fem.geometry.regrid import shared_volumes
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.bases.faces import Faces
from qpat_fem.model.fields import (
    Coefficient,
    averaged_over,
    complete_values,
    continued,
    lives_on,
    to_image,
)

# Points along each axis of a pixel, at which a function of x is averaged.
_SAMPLES = {2: 4, 3: 2}


class PixelBasis(Basis):
    """The pixels of an image, continued beyond it wherever the body reaches further.

    The sites are those pixels that meet the body, in the order of the flattened image. Each rank
    holds a run of them.

    Attributes:
        like: an image of zeros on all the pixels.
        pixels: each site's index into that image, flattened.
        shares: the part of each site's pixel that lies in the body.
    """

    # Pixels are chosen for small vessels, whose contrast plain total variation lowers by its
    # weight times their perimeter. A step by a factor of e is no noise, and needs no smoothing.
    sharp_edge = 1.0

    def __init__(self, body: Domain, like: Image) -> None:
        self.body, self.dim, self.nodes, comm = body, like.values.ndim, 1, body.comm
        first, stop = covering_window(body, like.grid)
        self.like = like.window(np.minimum(first, 0), np.maximum(stop, like.values.shape))
        self._grid, self._slab = self.like.grid, slab_grid(body, self.like)
        self.thickness = self.like.slab if self.dim < body.dim else None
        self._mesh = body.section.plane if body.section and self.dim == 2 else body
        parts = self._columns(self._mesh)
        inside = np.zeros(self.like.values.size, bool)
        inside[parts.pixels] = True
        inside = total(comm, inside, MPI.LOR)
        if (count := int(np.count_nonzero(inside))) < comm.size:
            raise InputError(f"{count} pixels cannot be shared among {comm.size} ranks.")
        #: Each pixel's site, or -1. A site's id is also its position.
        self._sites = inside.cumsum(dtype=np.int32)
        self._sites -= 1
        own = count // comm.size + (comm.rank < count % comm.size)
        self.rows = Rows(comm, offset(comm, own) + np.arange(own))
        self.pixels = np.searchsorted(self._sites, self.rows.ids.astype(np.int32))
        self._sites[~inside] = -1
        self.volumes = np.broadcast_to(self._grid.volume, own)
        self.faces = self._faces()
        self._samplings: WeakKeyDictionary[LightMesh, Sparse] = WeakKeyDictionary()
        self.labels, covered = self._largest_regions(parts)
        if self._mesh.dim > self.dim:
            in_slab, covered = self._largest_regions(overlap(body, self._slab))
            self.labels, covered = (
                np.where(covered > 0, in_slab, self.labels),
                covered / self.like.slab,
            )
        self.shares = covered / self._grid.volume

    @property
    def centres(self) -> Floats:  # type: ignore[override]
        return self._grid.points(
            np.column_stack(np.unravel_index(self.pixels, self._grid.shape)) + 0.5
        )

    def values(self, field: Coefficient, name: str) -> Floats:
        if isinstance(field, numbers.Real):
            return np.broadcast_to(float(field), len(self.rows))
        if isinstance(field, Image):
            if field.values.ndim > self.body.dim:
                raise InputError(f"{name}: the image is 3D but the mesh is 2D.")
            return averaged_over(self.body, field, self.like).flat[self.pixels]
        domain = self.body
        if isinstance(field, dolfinx.fem.Function):
            mesh = field.function_space.mesh
            if not lives_on(domain, field) and mesh.topology.dim == domain.dim:
                domain = Domain(mesh, length_unit=domain.length_unit)
        elif callable(field):
            return self._function_values(field, name)
        return to_image(domain, field, self.like).values.ravel()[self.pixels]

    def complete_values(self, field: Coefficient, name: str) -> Floats:
        """A pixel that the field does not reach takes the value of the nearest one that it does.

        So does a pixel on the outline where a positive field is not: that value is the outside's.
        """
        field = continued(self.body, field)
        values, on_cells = self.values(field, name), complete_values(self.body, field, name)
        missing = ~np.isfinite(values)
        if not anywhere(self.body.comm, on_cells <= 0):
            missing |= (self.shares < 1 - 1e-6) & (values <= 0)
        if not anywhere(self.body.comm, missing):
            return values
        whole = self.field(np.where(missing, np.nan, values), name).values
        if np.isnan(whole).all():
            raise InputError(f"{name} has no value in any pixel of the unknowns.")
        nearest = ndimage.distance_transform_edt(np.isnan(whole), None, False, True)
        return whole[tuple(nearest)].ravel()[self.pixels]

    def overlap(self, image: Image) -> tuple[Overlap, float]:
        grid = image.grid if image.values.ndim == self.dim else slab_grid(self.body, image)
        shared = shared_volumes(grid, self._grid).tocsc()[:, self.pixels].tocoo()
        volumes = shared.data * self.shares[shared.col]
        sites, pixels, volumes = (x[volumes > 0] for x in (shared.col, shared.row, volumes))
        return Overlap(sites, pixels, volumes[:, None], volumes), grid.volume

    def averaging(self, mesh: LightMesh) -> LinearMap:
        if self._mesh is self.body:
            return self.onto(mesh.domain)
        return Product(mesh.inheriting(mesh.outline), self.onto(mesh.outline))

    def onto(self, domain: Domain) -> LinearMap:
        """From values on the sites to their averages over the cells of a mesh of the body."""
        parts, cells = self._known(self._columns(domain)), domain.cells.rows
        places = cells.own_positions()[parts.cells], self._sites[parts.pixels]
        matrix = Sparse(cells.comm, (len(cells), len(self.rows)), *places, parts.volumes)
        matrix.to_means()
        return matrix

    def sampling(self, mesh: LightMesh) -> LinearMap:
        if mesh not in self._samplings:
            parts, cells = (
                self._known(
                    overlap(mesh.domain, self._grid if mesh.flat else self._slab, exact=False)
                ),
                mesh.domain.cells,
            )
            firsts = (cells.rows.own_positions() * cells.nodes).astype(np.int32)[parts.cells, None]
            self._samplings[mesh] = Sparse(
                cells.comm,
                (len(self.rows), len(cells) * cells.nodes),
                self._sites[parts.pixels, None],
                firsts + np.arange(cells.nodes, dtype=np.int32),
                parts.integrals,
            )
            self._samplings[mesh].to_means()
        forget_volumes()
        return self._samplings[mesh]

    def gauge(self, mesh: LightMesh) -> Gauge:
        widths = np.full(len(mesh.domain.cells), self.like.spacing.min())
        return Gauge(self.sampling(mesh), 1, self.volumes * self.shares, self.centres, widths)

    def field(self, values: Floats, name: str) -> PixelField:
        whole = np.full(self._sites.size, np.nan)
        whole[self._sites >= 0] = np.concatenate(self.rows.comm.allgather(values))
        return PixelField(whole.reshape(self._grid.shape), **self.like.place())

    def pixels_of(self, sites: Ints) -> Ints:
        """The indices into the flattened ``like`` of sites with these ids."""
        return np.flatnonzero(self._sites >= 0)[sites]

    def _columns(self, domain: Domain) -> Overlap:
        return overlap(domain, column_grid(domain, self._grid), exact=False)

    def _known(self, parts: Overlap) -> Overlap:
        """Without the slivers that rounding gives a refined mesh in pixels that are no sites."""
        kept = self._sites[parts.pixels] >= 0
        return parts if kept.all() else Overlap(*(x[kept] for x in vars(parts).values()))

    def _faces(self) -> Faces:
        shape, pairs = self._grid.shape, []
        for axis, count in enumerate(shape):
            stride = math.prod(shape[axis + 1 :])
            beyond = self._sites.take(self.pixels + stride, mode="clip")
            own = (beyond >= 0) & (self.pixels // stride % count < count - 1)
            pairs.append(np.column_stack([self.rows.ids[own].astype(np.int32), beyond[own]]))
        spacing, counts = self.like.spacing, [len(x) for x in pairs]
        areas, distances = (
            x.repeat(counts) if np.ptp(spacing) else np.broadcast_to(x[0], sum(counts))
            for x in (self._grid.volume / spacing, spacing)
        )
        return Faces(self.rows, np.concatenate(pairs), areas, distances, 2 * self.dim)

    def _largest_regions(self, parts: Overlap) -> tuple[Ints, Floats]:
        """For each site, the region that fills most of it, and the volume that all of them fill."""
        labels, cells, parts = self._mesh.cell_labels, self._mesh.cells.rows, self._known(parts)
        places = self._sites[parts.pixels], cells.own_positions()[parts.cells]
        filling = Sparse(cells.comm, (len(self.rows), len(cells)), *places, parts.volumes)
        found, most = np.zeros(len(self.rows), int), np.zeros(len(self.rows))
        for label in np.unique(np.concatenate(cells.comm.allgather(np.unique(labels)))):
            volumes = filling.apply(1.0 * (labels == label))
            larger = volumes > most * (1 + 1e-6)
            found[larger], most[larger] = label, volumes[larger]
        return found, filling.apply(np.ones(len(cells)))

    def _function_values(self, function: Coefficient, name: str) -> Floats:
        assert callable(function)
        count = _SAMPLES[self.dim]
        steps = (np.indices([count] * self.dim).reshape(self.dim, -1).T + 0.5) / count - 0.5
        sums, centres = np.zeros(len(self.rows)), self.centres
        with collectively(self.body.comm), np.errstate(all="ignore"):
            for shift in steps @ np.array(self._grid.steps).T:
                values = np.asarray(function(as_columns(centres + shift)), float)
                if values.shape not in ((), sums.shape):
                    raise InputError(f"{name}(x) must return one value for each column of x.")
                sums += values
        return sums / len(steps)
