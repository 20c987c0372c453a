"""Fields on a domain: from what a user gives to arrays, and from arrays to Functions and images."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy import ndimage

from qpat_fem.base.arrays import Floats, ratio
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import anywhere, collectively, total
from qpat_fem.geometry.domain import Domain, as_columns
from qpat_fem.geometry.image import Image, PixelField
from qpat_fem.geometry.mesh_arrays import MeshArrays
from qpat_fem.geometry.overlap import column_grid, extents, overlap, slab_grid
from qpat_fem.geometry.precision import double_function, double_mesh
from qpat_fem.geometry.regrid import regrid
from qpat_fem.model.expressions import without_ufl
from qpat_fem.model.regions import region_means, region_values

type Expression = ufl.core.expr.Expr
type Function = dolfinx.fem.Function
#: A number; a function of x, shape (3, n); a value per region; an image; a DOLFINx Function; a
#: UFL expression; or an array with one value per cell in the order of the mesh file.
type Coefficient = (
    float
    | Callable[[Floats], Floats]
    | Mapping[Any, float]
    | Image
    | Function
    | Expression
    | Floats
)

# Of the rule that averages a function over a cell: far beyond the linear fields that it multiplies.
_QUADRATURE_DEGREE = 5
# For a Function on a finer mesh: the parts of one cell, and the points of all cells.
_MOST_PARTS, _MOST_POINTS = 64, 500_000


def cell_values(domain: Domain, field: Coefficient, name: str) -> Floats:
    """The field's average over each local cell; NaN where it is not given."""
    cells, field = domain.cells, without_ufl(field, name)
    if isinstance(field, numbers.Real):
        return np.full(len(cells), float(field))
    if domain.section is not None and is_planar(field, domain.section.plane):
        return domain.section.along_z(cell_values(domain.section.plane, field, name))
    if isinstance(field, Image):
        return _average_pixels(domain, field, name)
    if isinstance(field, dolfinx.fem.Function):
        if field.function_space.value_shape != ():
            raise InputError(f"{name} must be a scalar Function.")
        if field.function_space.mesh.topology.dim != domain.dim:
            raise InputError(
                f"{name} is a Function in another dimension than the {domain.dim}D mesh."
            )
        field = double_function(field)
        if field.function_space.mesh is not domain.mesh:
            _, values, weights = function_samples(domain, field)
            return ratio((values * weights).sum(axis=1), weights.sum(axis=1))
        return nodal_values(domain, field).mean(axis=1)
    if isinstance(field, Mapping):
        return region_means(domain, field)
    if isinstance(field, np.ndarray):
        if field.shape != (domain.cell_count,):
            raise InputError(
                f"{name} is an array of shape {field.shape}, but the mesh has {domain.cell_count} "
                "cells. Give one value per cell, or wrap pixels in Image(values, spacing)."
            )
        return field[cells.ids].astype(float)
    if callable(field):
        barycentric, weights = quadrature(domain)
        return point_values(domain, field, barycentric, name) @ weights
    raise InputError(
        f"{name} must be a number, a function of x, a value per region, an Image or a Function, "
        f"not {type(field).__name__}."
    )


def point_values(domain: Domain, field: Any, barycentric: Floats, name: str) -> Floats:
    """A function of x at the same barycentric points of every cell: shape (cells, points)."""
    points = as_columns((barycentric @ domain.cells.vertices).reshape(-1, domain.dim))
    values = np.asarray(field(points), float)
    with collectively(domain.comm):
        if values.shape not in ((), points[0].shape):
            raise InputError(f"{name}(x) must return one value for each column of x.")
    return np.broadcast_to(values, points[0].shape).reshape(len(domain.cells), -1)


def complete_values(domain: Domain, field: Coefficient, name: str) -> Floats:
    """Like `cell_values`, for a field that must be given everywhere."""
    values = cell_values(domain, continued(domain, field), name)
    missing = ~np.isfinite(values)
    if not anywhere(domain.comm, missing):
        return values
    detail = ""
    if isinstance(field, Image):
        detail = f" The image must cover the mesh: {extents(domain, field.grid)}."
    elif isinstance(field, Mapping):
        shares = domain.shares
        lacking = shares.regions[~np.isfinite(region_values(domain, field, shares.regions))]
        left = [
            region
            for region, number in domain.regions().items()
            if anywhere(domain.comm, lacking == number)
        ]
        detail = f" Give a value for: {', '.join(left) or 'the cells with no label'}."
    count = total(domain.comm, missing.sum())
    raise InputError(f"{name} has no finite value in {count} of {domain.cell_count} cells.{detail}")


def continued(domain: Domain, field: Coefficient) -> Coefficient:
    """A coefficient that holds up to a smooth outline, if it is an image that is blank outside.

    Such an outline strays by up to a pixel into the outside. So a 0 or NaN that near to it gives
    way to the nearest other pixel of the body. Where thin layers are averaged, the labels tell
    what is outside: a 0 just under such a layer is meant, and filling it would thicken the layer.
    """
    if not (domain.smoothed and isinstance(field, Image)) or field.values.ndim > domain.dim:
        return field
    blank, mesh = np.nan_to_num(field.values) == 0, domain
    if not blank.any():
        return field
    if domain.section is not None and field.values.ndim == 2:
        mesh = domain.section.plane
    grid = column_grid(mesh, field.grid)
    parts = overlap(mesh, grid)
    covered = total(mesh.comm, np.bincount(parts.pixels, parts.volumes, blank.size).astype(float))
    shares = covered.reshape(blank.shape) / grid.volume
    deep = ndimage.minimum_filter(shares, 3) > 1 - 1e-6
    kept = deep | ~blank & (shares > 0)
    if domain.mixture is not None:
        doubtful = np.argwhere(~kept & (shares > 0) & (field.values.reshape(blank.shape) == 0))
        centres = np.pad(doubtful + 0.5, [(0, 0), (0, 3 - blank.ndim)], constant_values=0.5)
        kept[tuple(doubtful.T)] = domain.mixture.holds(grid.points(centres))
    if not kept.any():
        return field
    nearest = ndimage.distance_transform_edt(~kept, None, False, True)
    return field.with_values(np.where(blank, field.values[tuple(nearest)], field.values))


def scaled(field: Coefficient, factor: float) -> Coefficient:
    """A multiple of a field, in the same form."""
    if isinstance(field, Image):
        return type(field)(factor * field.values, **field.place())
    if isinstance(field, dolfinx.fem.Function):
        multiple = field.copy()
        multiple.x.array[:] *= factor
        return multiple
    if isinstance(field, Mapping):
        return {region: factor * value for region, value in field.items()}
    return (lambda x: factor * np.asarray(field(x))) if callable(field) else factor * field


def lives_on(domain: Domain, function: Function) -> bool:
    """Whether a Function is a scalar one on the domain's own mesh."""
    space = function.function_space
    return space.value_shape == () and double_mesh(space.mesh) is domain.mesh


def nodal_values(domain: Domain, function: Function) -> Floats:
    """A Function on the domain's mesh, projected on linear pieces: shape (cells, nodes)."""
    cells, space = domain.cells, function.function_space
    barycentric, weights = quadrature(domain)
    basis = space.element.basix_element.tabulate(0, barycentric[:, 1:].copy())[0, :, :, 0]
    projection = np.linalg.solve(
        barycentric.T @ (weights[:, None] * barycentric), barycentric.T @ (weights[:, None] * basis)
    )
    return function.x.array[space.dofmap.list[: len(cells)]] @ projection.T


def to_function(domain: Domain, values: Floats, name: str) -> Function:
    """A discontinuous Function: constant from shape (cells,), linear from (cells, nodes)."""
    function = dolfinx.fem.Function(_space(domain, values.ndim - 1), name=name)
    dofs = function.function_space.dofmap.list[: len(values)]
    function.x.array[dofs] = values.reshape(dofs.shape)
    function.x.scatter_forward()
    return function


def to_image(domain: Domain, field: Coefficient, like: Image | Sequence[int]) -> Image:
    """Average a field over pixels; a pixel that the field does not reach is NaN.

    Args:
        domain: where the field lives.
        field: a Function, or anything else that can be a coefficient.
        like: an image whose pixels to use, or the numbers of pixels across the bounding box.
            2D pixels of a 3D body give the mean over a slab around z = 0.
    """
    if not isinstance(like, Image):
        like = bounding_pixels(domain, like)
    grid = slab_grid(domain, like)
    if isinstance(field, PixelField):
        return Image(averaged_over(domain, field, like), **like.place())
    if isinstance(field, dolfinx.fem.Function) and lives_on(domain, field):
        nodal = nodal_values(domain, double_function(field))
    else:
        nodal = cell_values(domain, field, "the field")[:, None]
    parts = overlap(domain, grid)
    amounts = (parts.integrals * nodal[parts.cells]).sum(axis=1)
    sums = _sum_known(parts.pixels, amounts, parts.volumes, like.values.size)
    return Image(ratio(*total(domain.comm, sums)).reshape(like.values.shape), **like.place())


def bounding_pixels(domain: Domain, counts: Sequence[int]) -> Image:
    """An image of zeros with so many pixels across the bounding box."""
    if not 2 <= len(counts) <= domain.dim or min(counts) < 1:
        raise InputError(f"a grid needs {domain.dim} positive pixel counts, not {list(counts)}.")
    low, high = domain.low[: len(counts)], domain.high[: len(counts)]
    return Image(np.zeros(tuple(counts)), (high - low) / counts, low)


def averaged_over(domain: Domain, image: Image, like: Image) -> Floats:
    """A coefficient's pixels averaged over those of ``like`` directly, and not through cells."""
    if image.values.ndim == like.values.ndim:
        return regrid(image.values, image.grid, like.grid)
    means = regrid(image.values, column_grid(domain, image.grid), slab_grid(domain, like))
    return means.reshape(like.values.shape)


def is_planar(field: Coefficient, plane: Domain) -> bool:
    """Whether a field is given on a body's section, and so is the same all along z."""
    if isinstance(field, dolfinx.fem.Function):
        return field.function_space.mesh.topology.dim == 2
    if isinstance(field, np.ndarray):
        return field.shape == (plane.cell_count,)
    return isinstance(field, Image) and field.values.ndim == 2


def _space(domain: Domain, degree: int) -> dolfinx.fem.FunctionSpace:
    if degree not in domain.spaces:
        domain.spaces[degree] = dolfinx.fem.functionspace(domain.mesh, ("DG", degree))
    return domain.spaces[degree]


def quadrature(domain: Domain, degree: int = _QUADRATURE_DEGREE) -> tuple[Floats, Floats]:
    """Barycentric coordinates of interior points, and positive weights that sum to one."""
    points, weights = basix.make_quadrature(
        domain.mesh.basix_cell(), degree, basix.QuadratureType.xiao_gimbutas
    )
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


def _resolving_quadrature(domain: Domain, pieces: int) -> tuple[Floats, Floats]:
    """A rule that sees the jumps of a field with so many pieces: each cell is cut as finely."""
    dim = domain.dim
    wanted = min(pieces / domain.cell_count, _MOST_PARTS)
    affordable = _MOST_POINTS / domain.cell_count / (dim + 1)
    cell = MeshArrays(np.eye(dim + 1)[:, 1:], np.arange(dim + 1)[None])
    while 1.2 * len(cell.cells) < wanted and 2**dim * len(cell.cells) <= affordable:
        cell = cell.refined()
    if len(cell.cells) == 1:
        return quadrature(domain)
    barycentric, weights = quadrature(domain, 2)
    points = (barycentric @ cell.points[cell.cells]).reshape(-1, dim)
    shares = np.tile(weights, len(cell.cells)) / len(cell.cells)
    return np.column_stack([1 - points.sum(axis=1), points]), shares


def _sum_known(bins: Any, amounts: Floats, volumes: Floats, size: int) -> Floats:
    known = np.isfinite(amounts)
    return np.array([np.bincount(bins[known], x[known], size) for x in (amounts, volumes)], float)


def _average_pixels(domain: Domain, image: Image, name: str) -> Floats:
    try:
        parts = overlap(
            domain, column_grid(domain, image.grid), exact=not isinstance(image, PixelField)
        )
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    amounts = parts.volumes * image.values.ravel()[parts.pixels]
    return ratio(*_sum_known(parts.cells, amounts, parts.volumes, len(domain.cells)))


def function_samples(domain: Domain, function: Function) -> tuple[Floats, Floats, Floats]:
    """A Function from any mesh at points of each cell.

    Returns:
        The points' barycentric coordinates; and the values and the quadrature weights, both of
        shape (cells, points). Points outside the Function's mesh have no weight.
    """
    other = function.function_space.mesh.topology
    barycentric, weights = _resolving_quadrature(domain, other.index_map(other.dim).size_global)
    if function.function_space.mesh is domain.mesh:
        space, cells = function.function_space, len(domain.cells)
        basis = space.element.basix_element.tabulate(0, barycentric[:, 1:].copy())[0, :, :, 0]
        values = function.x.array[space.dofmap.list[:cells]] @ basis.T
        return barycentric, values, np.broadcast_to(weights, values.shape)
    # Off the faces of a nested mesh, where rounding would pick the side of a jump.
    points = barycentric[:, 1:] + 1e-5 * np.sqrt([2, 3, 5])[: domain.dim]
    element = basix.ufl.quadrature_element(domain.mesh.basix_cell(), points=points, weights=weights)
    samples = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, element))
    own = np.arange(len(domain.cells), dtype=np.int32)
    places = dolfinx.fem.create_interpolation_data(
        samples.function_space, function.function_space, own, padding=1e-12
    )
    inside = dolfinx.fem.Function(function.function_space)
    inside.x.array[:] = 1
    found = []
    for source in (function, inside):
        samples.interpolate_nonmatching(source, own, places)
        found.append(samples.x.array[samples.function_space.dofmap.list[own]])
    return barycentric, found[0], found[1] * weights
