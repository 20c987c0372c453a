"""How the residual b − A ψ changes with the coefficients, at a fixed radiance.

A cell's coefficients enter only its own integral ∫ ρ (w + τ v·∇w), with the strong residual
ρ = q + σs s − σt ψ − v·∇ψ, where s is the emission for σs = 1. So

    ∂/∂σt = −∫ ψ (w + τ v·∇w) + τ' ∫ ρ v·∇w,     ∂/∂σs = k_0 ∂/∂σt + ∫ s (w + τ v·∇w).

The derivative sums these loads, and the transpose multiplies them by the adjoint radiance.
"""

from collections.abc import Iterator

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.transport.supg.equations import Equations
from qpat_fem.transport.supg.form import stabilisation_slope

# Entries of the cell matrices of all ordinates that are formed at once: they stay in the cache.
_CHUNK = 60_000


def sensitivities(
    equations: Equations, radiance: Floats, direct: Floats | None, emission: Floats | None
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Ranges of cells, with their loads per unit of σa and of σs, each (cells, n, ordinates)."""
    space, setting = equations.grid.space, equations.grid.setting
    phase, v = setting.scattering, setting.ordinates.directions.T
    products = v[space.pairs[0]] * v[space.pairs[1]]
    moments = radiance @ phase.analysis.T
    step = max(_CHUNK // (space.mass[0].size * radiance.shape[1]), 16)
    for start in range(0, len(space.dofs), step):
        part = slice(start, start + step)
        psi, scattered = radiance[space.dofs[part]], moments[space.dofs[part]]
        if direct is not None:
            scattered += space.embedding @ np.moveaxis(direct[:, part], 0, 2)
        scattered *= phase.kernel[:, part][phase.degrees].T[:, None, :]
        emitted = np.tensordot(scattered, phase.synthesis.T, 1)
        flow = np.tensordot(space.flow[:, part], v, (0, 0))
        streamline = np.tensordot(space.streamline[:, part], products, (0, 0))
        psi_along, emitted_along = (np.einsum("cjik,cjk->cik", flow, x) for x in (psi, emitted))
        tau, total, scattering, forward = (
            x[part, None, None]
            for x in (equations.tau, equations.total, equations.scattering, phase.kernel[0])
        )
        residual = scattering * emitted_along - total * psi_along
        residual -= np.einsum("cijk,cjk->cik", streamline, psi)
        if emission is not None:
            residual += emission[part, None, None] * flow.sum(axis=1)
        on_total = stabilisation_slope(tau, total) * residual
        on_total -= space.mass[part] @ psi + tau * psi_along
        yield part, on_total, forward * on_total + space.mass[part] @ emitted + tau * emitted_along
