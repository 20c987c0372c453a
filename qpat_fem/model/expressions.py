"""UFL expressions as the other kinds of coefficient."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError

# The points that one compiled call evaluates.
_AT_ONCE = 8192
# Of the rule that projects an expression of Functions: that of all other coefficients.
_DEGREE = 5


def without_ufl(field: Any, name: str) -> Any:
    """A field as it is, unless it is a UFL expression, which is then evaluated now.

    One of the position alone becomes a function of x, which holds on any mesh. One that needs its
    mesh becomes a Function there.
    """
    if not isinstance(field, ufl.core.expr.Expr) or isinstance(field, dolfinx.fem.Function):
        return field
    if field.ufl_shape or field.ufl_free_indices or ufl.algorithms.extract_arguments(field):
        raise InputError(f"{name} must be a scalar expression, without test or trial functions.")
    constants = ufl.algorithms.analysis.extract_type(field, ufl.Constant)
    numbers = {
        x: ufl.as_tensor(x.value.tolist()) if x.ufl_shape else float(x.value) for x in constants
    }
    plain = ufl.replace(expand_derivatives(field), {x: ufl.as_ufl(y) for x, y in numbers.items()})
    if isinstance(plain, ufl.classes.ScalarValue | ufl.classes.Zero):
        return float(plain)
    bound = [
        x
        for x in traverse_unique_terminals(plain)
        if isinstance(x, ufl.Coefficient | ufl.classes.GeometricQuantity)
    ]
    if len(bound) <= 1 and all(isinstance(x, ufl.SpatialCoordinate) for x in bound):
        return _of_position(plain, bound)
    return _projected(plain)


def _of_position(expression: Any, coordinates: list[Any]) -> Callable[[Floats], Floats]:
    """The position becomes a coefficient on a mesh of our own, with one point to each cell."""
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, _AT_ONCE)
    dim = coordinates[0].ufl_shape[0] if coordinates else 2
    position = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0, (dim,))))
    moved = ufl.replace(expression, dict.fromkeys(coordinates, position))
    compiled = dolfinx.fem.Expression(moved, np.array([[0.5]]), comm=MPI.COMM_SELF)
    table, rows = position.x.array.reshape(-1, dim), position.function_space.dofmap.list[:, 0]

    def function(x: Floats) -> Floats:
        values = np.empty(x.shape[1])
        for first in range(0, len(values), _AT_ONCE):
            points = x[:dim, first : first + _AT_ONCE].T
            table[rows[: len(points)]] = points
            cells = np.arange(len(points), dtype=np.int32)
            values[first : first + _AT_ONCE] = compiled.eval(mesh, cells).ravel()
        return values

    return function


def _projected(expression: Any) -> dolfinx.fem.Function:
    """Linear in each cell, with the cell's mean, and within the range of its samples."""
    mesh = dolfinx.mesh.Mesh(
        (domain := ufl.domain.extract_unique_domain(expression)).ufl_cargo(), domain
    )
    points, weights = basix.make_quadrature(
        mesh.basix_cell(), _DEGREE, basix.QuadratureType.xiao_gimbutas
    )
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    kind = mesh.geometry.x.dtype
    compiled = dolfinx.fem.Expression(expression, points.astype(kind), comm=mesh.comm, dtype=kind)
    values = compiled.eval(mesh, cells).reshape(len(cells), -1)
    basis = np.column_stack([1 - points.sum(axis=1), points])
    nodal = np.linalg.solve((weights * basis.T) @ basis, (weights * basis.T) @ values.T).T
    means = nodal.mean(axis=1, keepdims=True)
    allowed = nodal.clip(values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True))
    shares = (np.abs(allowed - means) + 1e-300) / (np.abs(nodal - means) + 1e-300)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 1)), dtype=kind)
    limited = means + shares.min(axis=1, keepdims=True).clip(max=1) * (nodal - means)
    function.x.array[function.function_space.dofmap.list[cells]] = limited
    function.x.scatter_forward()
    return function
