"""Diffusion synthetic acceleration.

After a sweep the error solves the transport equation with the scattered residual q as its source.
Its smooth part, which sweeps barely damp, is φ + d v·J with

    −∇·D∇φ + σa φ = q_0 − ∇·(q_1 / σtr),     J = −D∇φ,     D = 1 / (d σtr).

The current J matters with forward-peaked scattering: without it the preconditioned operator has
complex eigenvalues near zero; with it the smallest is about 1 − g.

Where the error is smooth, a moment of degree l ≥ 1 also scatters into itself, and so is
1 / (1 − σs k_l / σt) times its residual. Where the error is rough it streams away at once, and
neither this gain nor the term with q_1 applies. Each is therefore taken only in part.
"""

from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.base.lanes import Size, item, load, registers, sized, store, sum_of_parts, zero
from qpat_fem.transport.dg.diffusion import Diffusion, Vertices
from qpat_fem.transport.dg.equations import Equations
from qpat_fem.transport.dg.sweep import Crossings

# The parts of σs k_l that count for the gain, and of the term with q_1. They change no solution,
# and need the fewest iterations over tissue of 0.3 to 4 transport mean free paths to a cell.
_GAIN, _FIRST_MOMENT = 0.5, 0.2
# In a body that is less than about this many free paths across, no error is smooth.
_SMOOTH_FROM = 4.0


class Acceleration:
    """The preconditioner for one set of coefficients; ``strengths`` are σs k_l per cell."""

    def __init__(
        self,
        equations: Equations,
        vertices: Vertices,
        absorption: Floats,
        strengths: Floats,
        extent: float,
        like: "Acceleration | None",
    ) -> None:
        self._equations = equations
        cells, conditions = equations.cells, equations.conditions
        forward = strengths[1] if len(strengths) > 1 else np.zeros(len(cells))
        # In a clear region the mean free path is the size of the domain at most.
        transport = np.maximum(absorption + strengths[0] - forward, 1 / extent)
        self._masses = strengths[0] * cells.volumes / (cells.nodes * (cells.nodes + 1))
        attenuation = absorption + strengths[0]
        smooth = strengths * extent / (attenuation * extent + _SMOOTH_FROM)
        # Both are per sum over a cell's nodes, since they act on the means of the moments.
        self._gains = (1 / (1 - _GAIN * smooth) - 1) / cells.nodes
        self._drifts = (
            _FIRST_MOMENT * forward / transport * cells.volumes / cells.nodes / cells.dim**0.5
        )
        self._diffusivity = 1 / (cells.dim * transport)
        self._fluxes = self._flux(equations.reflecting), self._flux(equations.sweeper.cuts)
        if like is not None:
            self._diffusion: Diffusion = like._diffusion
            return
        surface = cells.surface
        passing, lost = (
            np.bincount(conditions.faces, flux, len(surface)) / surface.areas
            for flux in (conditions.flux, conditions.flux * (1 - conditions.reflectance))
        )
        leakage = np.zeros(cells.neighbours.shape)
        leakage[surface.cells, surface.faces] = 2 * lost / (2 - lost / passing)
        equilibrium, absorption = equations.refraction.equilibrium, absorption + 1e-9 / extent
        self._diffusion = Diffusion(
            vertices,
            equilibrium * self._diffusivity,
            equilibrium * absorption,
            equilibrium[:, None] * leakage,
        )

    def correct(self, residual: Floats) -> None:
        """Add the smooth part of the error to a residual."""
        equations, cells = self._equations, self._equations.cells
        x = equations.parts(residual)
        shape = sized(cells.nodes), sized(x.moments.shape[3])
        loads = equations.space("loads", x.moments.shape[1:])
        _loads(x.moments, self._masses, self._drifts, cells.gradients, loads, *shape)
        if len(x.moments) > 1:
            _amplify(
                x.moments, self._gains, equations.scattering.degrees, shape[0], sized(loads[0].size)
            )
        lagged = (equations.reflecting, x.reflected), (equations.sweeper.cuts, x.cut)
        for (faces, values), flux in zip(lagged, self._fluxes, strict=True):
            if len(faces):
                _face_loads(faces.dofs, flux, values, loads.reshape(-1, loads.shape[2]))
        fluence = self._diffusion.solve(loads)
        if equations.refraction.varies:  # It is φ / n^(d − 1) that is continuous.
            fluence *= equations.refraction.equilibrium[:, None, None]
        current = equations.space("current", (len(cells), cells.dim, loads.shape[2]))
        _correct(x.moments, fluence, self._diffusivity, cells.gradients, current, *shape)
        leaving = self._radiance(equations.reflecting, -1, fluence, current, x.reflected)
        x.reflected[:] += equations.reflect(leaving)
        x.cut[:] += self._radiance(equations.sweeper.cuts, 1, fluence, current, x.cut)

    def _flux(self, faces: Crossings) -> Floats:
        cells = self._equations.cells
        volumes = cells.volumes[faces.apexes // cells.nodes]
        return self._equations.weights[faces.directions] * faces.rates * volumes * cells.dim

    def _radiance(
        self, faces: Crossings, sign: int, fluence: Floats, current: Floats, like: Floats
    ) -> Floats:
        """φ + d v·J on faces, for v = ``sign`` times their directions."""
        values = np.empty_like(like)
        if len(faces):
            directions = sign * self._equations.sweeper.directions
            _face_radiance(fluence, current, directions, faces.directions, faces.dofs, values)
        return values


@inlined
def _over_nodes(fields: Floats, first: int, nodes: Size, width: Size) -> Any:
    """The sum of the rows of one cell, which start at ``first``."""
    summed = load(fields, first, width)
    for i in range(1, len(nodes)):
        summed += load(fields, first + i, width)
    return summed


@kernel
def _loads(
    moments: Floats,
    masses: Floats,
    drifts: Floats,
    gradients: Floats,
    loads: Floats,
    nodes: Size,
    width: Size,
) -> None:
    """∫ (q_0 λ_i + ∇λ_i·q_1 / σtr)."""
    n, count = len(nodes), len(masses)
    flows = registers(zero(width))
    for c in range(count):
        summed = _over_nodes(moments, c * n, nodes, width)
        for axis in range(n - 1):
            flows[axis] = zero(width)
            if len(moments) > 1:
                flows[axis] += drifts[c] * _over_nodes(
                    moments, ((axis + 1) * count + c) * n, nodes, width
                )
        for i in range(n):
            value = masses[c] * (zero(width) + summed + load(moments, c * n + i, width))
            for axis in range(n - 1):
                value += item(gradients, (c * n + i) * (n - 1) + axis) * flows[axis]
            store(loads, c * n + i, value)


@kernel
def _amplify(moments: Floats, gains: Floats, degrees: Ints, nodes: Size, whole: Size) -> None:
    """Add to each moment but the first its sum over the cell's nodes, times its degree's gain.

    The lanes are a ``whole`` cell's nodes and sources.
    """
    count = gains.shape[1]
    for mode in range(1, len(moments)):
        own = degrees[mode] * count
        for c in range(count):
            values = load(moments, mode * count + c, whole)
            gain = item(gains, own + c) * sum_of_parts(values, nodes)
            store(moments, mode * count + c, values + gain)


@kernel
def _correct(
    moments: Floats,
    fluence: Floats,
    diffusivity: Floats,
    gradients: Floats,
    current: Floats,
    nodes: Size,
    width: Size,
) -> None:
    """Add φ and J to the moments, and keep J."""
    n, count = len(nodes), len(diffusivity)
    for c in range(count):
        for row in range(c * n, c * n + n):
            store(moments, row, load(moments, row, width) + load(fluence, row, width))
        for axis in range(n - 1):
            flow = zero(width)
            for i in range(n):
                flow -= diffusivity[c] * gradients[c, i, axis] * load(fluence, c * n + i, width)
            store(current, c * (n - 1) + axis, flow)
            if len(moments) > 1:
                first = ((axis + 1) * count + c) * n
                for row in range(first, first + n):
                    store(moments, row, load(moments, row, width) + np.sqrt(n - 1) * flow)


@kernel
def _face_loads(dofs: Ints, flux: Floats, values: Floats, loads: Floats) -> None:
    """Add the energy that radiance on faces brings to each of their nodes."""
    count, dim, sources = values.shape
    for e in range(count):
        for s in range(sources):
            summed = 0.0
            for j in range(dim):
                summed += values[e, j, s]
            for j in range(dim):
                loads[dofs[e, j], s] += flux[e] * (values[e, j, s] + summed) / (dim * (dim + 1))


@kernel
def _face_radiance(
    fluence: Floats, current: Floats, directions: Floats, ways: Ints, dofs: Ints, values: Floats
) -> None:
    count, dim, sources = values.shape
    for e in range(count):
        cell = dofs[e, 0] // (dim + 1)
        for s in range(sources):
            along = 0.0
            for axis in range(dim):
                along += directions[ways[e], axis] * current[cell, axis, s]
            for j in range(dim):
                values[e, j, s] = fluence[cell, dofs[e, j] - cell * (dim + 1), s] + dim * along
