"""One value for each pixel that meets the body, whatever the mesh."""

import numbers

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
from scipy import ndimage

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import anywhere, collectively, total
from qpat_fem.base.spaces import Rows
from qpat_fem.forward.gauge import Gauge
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.inverse.bases.basis import Basis, Faces
from qpat_fem.model.domain import Domain, as_columns
from qpat_fem.model.fields import (
    Coefficient,
    averaged_over,
    complete_values,
    continued,
    lives_on,
    to_image,
)
from qpat_fem.model.image import Image, PixelField
from qpat_fem.model.overlap import Overlap, column_grid, covering_window, overlap, slab_grid
from qpat_fem.model.regrid import shared_volumes

# Points along each axis of a pixel, at which a function of x is averaged.
_SAMPLES = {2: 4, 3: 2}


class PixelBasis(Basis):
    """The pixels of an image, continued beyond it wherever the body reaches further.

    The sites are those pixels that meet the body, in the order of the flattened image. Each rank
    holds a run of them.

    Attributes:
        like: an image of zeros on all the pixels.
    """

    # Pixels are chosen for small vessels, whose contrast plain total variation lowers by its
    # weight times their perimeter. A step by a factor of e is no noise, and needs no smoothing.
    sharp_edge = 1.0

    def __init__(self, body: Domain, like: Image) -> None:
        self.body, self.dim, self.nodes, comm = body, like.values.ndim, 1, body.comm
        first, stop = covering_window(body, like.grid)
        self.like = like.window(np.minimum(first, 0), np.maximum(stop, like.values.shape))
        self._grid, self._slab = self.like.grid, slab_grid(body, self.like)
        self._mesh = body.section.plane if body.section and self.dim == 2 else body
        parts = self._columns(self._mesh)
        covered = self._per_pixel(parts.pixels, parts.volumes)
        inside = np.flatnonzero(covered > 0)
        if len(inside) < comm.size:
            raise InputError(f"{len(inside)} pixels cannot be shared among {comm.size} ranks.")
        #: Each pixel's site, or -1. A site's id is also its position.
        self._sites = np.full(covered.size, -1)
        self._sites[inside] = np.arange(len(inside))
        self.rows = Rows(comm, np.array_split(np.arange(len(inside)), comm.size)[comm.rank])
        self._pixels = inside[self.rows.ids]
        self.volumes = np.full(len(self.rows), self._grid.volume)
        indices = np.column_stack(np.unravel_index(self._pixels, self._grid.shape))
        self.centres = self._grid.points(indices + 0.5)
        self.faces = self._faces(indices)
        self.labels = self._largest_regions(parts)
        if self._mesh.dim > self.dim:
            parts = overlap(body, self._slab)
            covered = self._per_pixel(parts.pixels, parts.volumes) / self.like.slab
            in_slab = covered[self._pixels] > 0
            self.labels = np.where(in_slab, self._largest_regions(parts), self.labels)
        #: The part of each site's pixel that lies in the body.
        self._shares = covered[self._pixels] / self._grid.volume

    def values(self, field: Coefficient, name: str) -> Floats:
        if isinstance(field, numbers.Real):
            return np.full(len(self.rows), float(field))
        if isinstance(field, Image):
            if field.values.ndim > self.body.dim:
                raise InputError(f"{name}: the image is 3D but the mesh is 2D.")
            return averaged_over(self.body, field, self.like).ravel()[self._pixels]
        domain = self.body
        if isinstance(field, dolfinx.fem.Function):
            mesh = field.function_space.mesh
            if not lives_on(domain, field) and mesh.topology.dim == domain.dim:
                domain = Domain(mesh, length_unit=domain.length_unit)
        elif callable(field):
            return self._function_values(field, name)
        return to_image(domain, field, self.like).values.ravel()[self._pixels]

    def complete_values(self, field: Coefficient, name: str) -> Floats:
        """A pixel that the field does not reach takes the value of the nearest one that it does.

        So does a pixel on the outline where a positive field is not: that value is the outside's.
        """
        field = continued(self.body, field)
        values, on_cells = self.values(field, name), complete_values(self.body, field, name)
        missing = ~np.isfinite(values)
        if not anywhere(self.body.comm, on_cells <= 0):
            missing |= (self._shares < 1 - 1e-6) & (values <= 0)
        if not anywhere(self.body.comm, missing):
            return values
        whole = self.field(np.where(missing, np.nan, values), name).values
        if np.isnan(whole).all():
            raise InputError(f"{name} has no value in any pixel of the unknowns.")
        nearest = ndimage.distance_transform_edt(np.isnan(whole), None, False, True)
        return whole[tuple(nearest)].ravel()[self._pixels]

    def overlap(self, image: Image) -> tuple[Overlap, float]:
        grid = image.grid if image.values.ndim == self.dim else slab_grid(self.body, image)
        shared = shared_volumes(grid, self._grid).tocsc()[:, self._pixels].tocoo()
        volumes = shared.data * self._shares[shared.col]
        sites, pixels, volumes = (x[volumes > 0] for x in (shared.col, shared.row, volumes))
        return Overlap(sites, pixels, volumes[:, None], volumes), grid.volume

    def averaging(self, mesh: LightMesh) -> petsc.LinearMap:
        if self._mesh is self.body:
            return self.onto(mesh.domain)
        return petsc.Product(mesh.inheriting(mesh.outline), self.onto(mesh.outline))

    def onto(self, domain: Domain) -> petsc.LinearMap:
        """From values on the sites to their averages over the cells of a mesh of the body."""
        parts, cells = self._known(self._columns(domain)), domain.cells.rows
        volumes = np.bincount(parts.cells, parts.volumes, len(cells))
        return petsc.Sparse(
            cells.comm,
            (len(cells), len(self.rows)),
            cells.own_positions()[parts.cells],
            self._sites[parts.pixels],
            parts.volumes / volumes[parts.cells],
        )

    def sampling(self, mesh: LightMesh) -> petsc.LinearMap:
        parts, cells = self._known(overlap(mesh.domain, self._slab)), mesh.domain.cells
        covered = self._per_pixel(parts.pixels, parts.volumes)
        return petsc.Sparse(
            cells.comm,
            (len(self.rows), len(cells) * cells.nodes),
            self._sites[parts.pixels, None],
            cells.rows.own_positions()[parts.cells, None] * cells.nodes + np.arange(cells.nodes),
            parts.integrals / covered[parts.pixels, None],
        )

    def gauge(self, mesh: LightMesh) -> Gauge:
        widths = np.full(len(mesh.domain.cells), self.like.spacing.min())
        return Gauge(self.sampling(mesh), 1, self.volumes * self._shares, self.centres, widths)

    def field(self, values: Floats, name: str) -> PixelField:
        whole = np.append(self.rows.whole(values), np.nan)[self._sites]
        return PixelField(whole.reshape(self._grid.shape), **self.like.place())

    def pixels_of(self, sites: Ints) -> Ints:
        """The indices into the flattened ``like`` of sites with these ids."""
        return np.flatnonzero(self._sites >= 0)[sites]

    def _columns(self, domain: Domain) -> Overlap:
        return overlap(domain, column_grid(domain, self._grid))

    def _known(self, parts: Overlap) -> Overlap:
        """Without the slivers that rounding gives a refined mesh in pixels that are no sites."""
        kept = self._sites[parts.pixels] >= 0
        return Overlap(*(x[kept] for x in vars(parts).values()))

    def _per_pixel(self, pixels: Ints, amounts: Floats) -> Floats:
        sums = np.bincount(pixels, amounts, self.like.values.size).astype(float)
        return total(self.body.comm, sums)

    def _faces(self, indices: Ints) -> Faces:
        sites = np.pad(self._sites.reshape(self._grid.shape), (0, 1), constant_values=-1)
        beyond = np.array(
            [sites[tuple((indices + step).T)] for step in np.eye(self.dim, dtype=int)]
        )
        axes, own = np.nonzero(beyond >= 0)
        pairs = np.column_stack([self.rows.ids[own], beyond[axes, own]])
        distances = self.like.spacing[axes]
        return Faces(self.rows, pairs, self._grid.volume / distances, distances, 2 * self.dim)

    def _largest_regions(self, parts: Overlap) -> Ints:
        labels = self._mesh.cell_labels
        found, most = np.zeros(len(self.rows), int), np.zeros(len(self.rows))
        for label in np.unique(np.concatenate(self.body.comm.allgather(np.unique(labels)))):
            own = parts.volumes * (labels[parts.cells] == label)
            volumes = self._per_pixel(parts.pixels, own)[self._pixels]
            larger = volumes > most * (1 + 1e-6)
            found[larger], most[larger] = label, volumes[larger]
        return found

    def _function_values(self, function: Coefficient, name: str) -> Floats:
        assert callable(function)
        count = _SAMPLES[self.dim]
        steps = (np.indices([count] * self.dim).reshape(self.dim, -1).T + 0.5) / count - 0.5
        sums = np.zeros(len(self.rows))
        with collectively(self.body.comm), np.errstate(all="ignore"):
            for shift in steps @ np.array(self._grid.steps).T:
                values = np.asarray(function(as_columns(self.centres + shift)), float)
                if values.shape not in ((), sums.shape):
                    raise InputError(f"{name}(x) must return one value for each column of x.")
                sums += values
        return sums / len(steps)
