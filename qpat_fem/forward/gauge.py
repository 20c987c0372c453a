"""The cells or pixels on which the light's error is judged, and how much each of them matters."""

from dataclasses import dataclass

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.linear_maps import LinearMap, Sparse
from qpat_fem.base.parallel import Comm, largest, offset, total
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.geometry.image import Image
from qpat_fem.geometry.overlap import overlap, slab_grid

# The light matters down to the level below which this share of it lies: in a half space, to 0.3% of
# the surface's fluence, which is about where a scanner's signal meets its noise.
_DARK_SHARE = 0.003
# The decades below the peak in which that level is sought, and the bins to each.
_DECADES, _BINS = 16, 8


@dataclass(frozen=True, eq=False)
class Gauge:
    """This rank's sites.

    Attributes:
        sampling: from the nodes of the light's cells to the sites' ``nodes``, as flat arrays.
        volumes, centres: of the sites.
        widths: for each of the light's cells, the width of the sites there.
    """

    sampling: LinearMap
    nodes: int
    volumes: Floats
    centres: Floats
    widths: Floats

    def means(self, field: Floats) -> Floats:
        """Over the sites, of a field of the shape (cells, nodes)."""
        return self.sampling.apply(field.ravel()).reshape(-1, self.nodes).mean(axis=1)

    def transpose(self, load: Floats) -> Floats:
        """The transpose of `means`."""
        spread = self.sampling.transpose(np.repeat(load / self.nodes, self.nodes))
        return spread.reshape(len(self.widths), -1)


def on_cells(mesh: LightMesh) -> Gauge:
    """The user's cells. Of a slice's body, only the layers at its plane count."""
    section = mesh.body.section
    target = mesh.body if section is None else section.plane
    sampling = mesh.projection(target, None if section is None else 2 * section.levels[1])
    cells, widths = target.cells, mesh.inheriting(target).apply(target.cells.widths)
    return Gauge(sampling, cells.nodes, cells.volumes, cells.centres, widths)


def on_pixels(mesh: LightMesh, like: Image) -> Gauge:
    """An image's pixels, of which each rank has a run."""
    cells, grid = mesh.domain.cells, slab_grid(mesh.body, like)
    parts, comm = overlap(mesh.domain, grid), cells.comm
    covered = total(comm, np.bincount(parts.pixels, parts.volumes, like.values.size).astype(float))
    count = len(np.array_split(covered, comm.size)[comm.rank])
    own = offset(comm, count) + np.arange(count)
    sampling = Sparse(
        comm,
        (count, len(cells) * cells.nodes),
        parts.pixels[:, None],
        cells.rows.own_positions()[parts.cells, None] * cells.nodes + np.arange(cells.nodes),
        parts.integrals / covered[parts.pixels, None],
    )
    centres = like.grid.points(np.column_stack(np.unravel_index(own, like.values.shape)) + 0.5)
    return Gauge(sampling, 1, covered[own], centres, np.full(len(cells), like.spacing.min()))


def weights(comm: Comm, volumes: Floats, fluence: Floats, absorption: Floats) -> Floats:
    """Shape (3, sites): each row times the squared errors sums to a mean squared relative error.

    The means are over the lit volume, over the light, and over the absorbed energy. An error is
    relative to the ``fluence`` or, where that is too dark to matter, to the level that does.
    """
    absorbed = absorption * fluence
    floor, of_absorbed = (_dark_level(comm, volumes, x) for x in (fluence, absorbed))
    floors = floor / np.maximum(1, absorption * floor / max(of_absorbed, 1e-300))
    squares = fluence**2 + floors**2 + 1e-300
    rows = volumes * np.array([fluence**2 / squares, fluence, absorbed])
    return rows / total(comm, rows.sum(axis=1))[:, None].clip(min=1e-300) / squares


def _dark_level(comm: Comm, volumes: Floats, values: Floats) -> float:
    if (peak := largest(comm, values)) <= 0:
        return 0.0
    edges = np.linspace(-_DECADES, 0, _DECADES * _BINS + 1)
    levels = np.log10((values / peak).clip(10.0**-_DECADES, 1))
    amounts = total(comm, np.histogram(levels, edges, weights=volumes * values)[0])
    below = np.append(0, amounts.cumsum())
    return float(peak * 10 ** np.interp(_DARK_SHARE * below[-1], below, edges))
