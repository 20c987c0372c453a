"""How the light falls off along z, which tall elements hear along with the imaged plane.

Only the ratio of the fluence to that in the plane z = 0 is needed, and the errors of a rough light
largely cancel in it. So where the light is solved on a section, diffusion gives it: one problem in
the plane for each term of the series in `transport.slices.wavenumbers`. That series has only
the part of the light that is even in z, which is all that elements centred on z = 0 can hear.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from qpat_fem.base.arrays import Floats, ratio
from qpat_fem.base.parallel import total
from qpat_fem.base.spaces import Vector
from qpat_fem.forward.discretisation import LightLink
from qpat_fem.forward.slab_transport import SlabTransport
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Grid, blank
from qpat_fem.geometry.overlap import overlap
from qpat_fem.transport.slices.diffusion import Diffusion, Elements
from qpat_fem.transport.slices.wavenumbers import COUNT

# The ratios are averaged over about so many columns, and given at so many heights. In a mouse of
# 30 mm that is every 0.6 mm in all directions, which is less than a transport mean free path.
_COLUMNS, _HEIGHTS = 32**2, 49
# The terms of the series. The last has a half wave of one step in height.
_TERMS = 3 * COUNT
# Of a solve on tetrahedra.
_TOLERANCE = 1e-4
# A column counts as dark below this share of the brightest, and takes the nearest one's ratios.
_DARK = 1e-4


class AlongZ(NamedTuple):
    """``ratios`` has the shape (sources, wavelengths, *grid's shape, heights)."""

    grid: Grid
    heights: Floats
    ratios: Floats

    def at(self, columns: Floats, points: Floats) -> Floats:
        """Some fields (..., *grid's shape) at points in the plane: shape (..., points)."""
        places = (self.grid.indices(points[:, :2]) - 0.5).T
        fields = columns.reshape(-1, *self.grid.shape)
        found = [ndimage.map_coordinates(x, places, order=1, mode="nearest") for x in fields]
        return np.reshape(found, (*columns.shape[:-2], len(points)))


def along_z(link: LightLink, coefficients: Vector) -> AlongZ:
    """For σa and σs on the cells of a link, whose body is a slice. Every rank gets all of it."""
    body = link.mesh.body
    extent = (body.high - body.low)[:2]
    step = float(np.sqrt(extent.prod() / _COLUMNS))
    grid = blank(np.ceil(extent / step - 1e-6).astype(int), step, body.low[:2]).grid
    heights = np.linspace(body.low[2], body.high[2], _HEIGHTS)
    fluence: Floats
    if isinstance(link, SlabTransport):
        terms, waves = _diffused(link, coefficients, heights)
        fluence = _means(link.domain, grid, terms[:, :, link.domain.cells.ids]) @ waves
    else:
        rise = heights[1] - heights[0]
        layers = blank(
            (*grid.shape, _HEIGHTS), [step, step, rise], [*grid.origin, heights[0] - rise / 2]
        )
        light = link.at(coefficients, _TOLERANCE).value.values
        fluence = _means(link.domain, layers.grid, light[..., None])[..., 0]
        if link.mesh.folded:
            fluence = np.where(heights < 0, fluence[..., ::-1], fluence)
    in_plane = np.nan_to_num(fluence[..., np.abs(heights).argmin()])
    ratios = np.nan_to_num(ratio(fluence, in_plane[..., None])).clip(min=0)
    for image in np.ndindex(in_plane.shape[:2]):
        dark = in_plane[image] <= _DARK * in_plane[image].max()
        nearest = ndimage.distance_transform_edt(dark, None, False, True)
        ratios[image] = ratios[image][tuple(nearest)]
    return AlongZ(grid, heights, ratios)


def _means(domain: Domain, grid: Grid, fields: Floats) -> Floats:
    """From (sources, wavelengths, cells, nodes, terms) to the grid's pixels; NaN outside."""
    parts, size, nodes = overlap(domain, grid), int(np.prod(grid.shape)), domain.cells.nodes
    places = parts.pixels.repeat(nodes), (nodes * parts.cells[:, None] + np.arange(nodes)).ravel()
    matrix = sparse.csr_array((parts.integrals.ravel(), places), (size, nodes * len(domain.cells)))
    columns = fields.reshape(-1, matrix.shape[1], fields.shape[-1])
    sums = total(domain.comm, [matrix @ x for x in columns])
    means = ratio(sums, total(domain.comm, matrix.sum(axis=1))[:, None])
    return means.reshape(*fields.shape[:2], *grid.shape, -1)


def _diffused(link: SlabTransport, coefficients: Vector, heights: Floats) -> tuple[Floats, Floats]:
    """Each term (sources, wavelengths, all cells, nodes, terms), and its cosine at the heights.

    A ray's energy starts to diffuse in the section's triangle that it enters, at the height that it
    has after one transport mean free path.
    """
    equations, mesh = link.equations, link.equations.mesh
    absorption, scattering = link.whole(link.inputs[0].values(coefficients))
    transport = absorption + scattering * (equations.kernel[0] - equations.kernel[1])
    period = heights[-1] - heights[0] + 2 * (link.resolution.beyond or link.slab.beyond)
    numbers = (2 * np.arange(_TERMS) + 1) * np.pi / period
    parents = np.arange(len(mesh)) if link.mesh.parents is None else link.mesh.parents
    shares = mesh.areas / np.bincount(parents, mesh.areas)[parents]
    runs = [slice(k, k + COUNT) for k in range(0, _TERMS, COUNT)]
    elements = [Elements(mesh, numbers[x], equations.elements.leakage) for x in runs]

    terms = np.zeros((*link.shape, len(mesh), 3, _TERMS))
    for source, at in link.images:
        loads = np.zeros((_TERMS, parents.max() + 1))
        for rays, intensities in link.slab.beams[source]:
            paths = 1 / transport[at, link.entries[rays.cells]]
            z = (rays.points[:, 2] + rays.directions[:, 2] * paths).clip(heights[0], heights[-1])
            phases = np.outer(numbers, z).astype(np.float32)
            for load, wave in zip(loads, np.cos(phases), strict=True):
                load += intensities[at] * np.bincount(rays.cells, rays.energies * wave, len(load))
        on_nodes = (loads.T[parents] * shares[:, None] / 3)[:, None].repeat(3, axis=1)
        for run, own in zip(runs, elements, strict=True):
            diffusion = Diffusion(own, 1 / (3 * transport[at]), absorption[at], None)
            terms[source, at, :, :, run] = diffusion.solve(on_nodes[:, :, run])
    fading = np.cos(np.pi / 2 * np.clip(2 * np.arange(_TERMS) / _TERMS - 1, 0, 1)) ** 2
    return total(link.domain.world, terms), fading[:, None] * np.cos(np.outer(numbers, heights))
