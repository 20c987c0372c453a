"""Refine the light's mesh where the recovered absorption shades itself.

The light sees each cell's mean absorption. Absorption that varies by s within a cell of width h
changes the fluence there by a share of about s ℓ (1 + d σtr ℓ), with ℓ = h / π: the first term is
the shadow of straight rays, and the second that of diffusion, for half a wave across the cell.
"""

import warnings

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import AccuracyWarning
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.inverse.bases.pixels import PixelBasis
from qpat_fem.model.tissue import Tissue
from qpat_fem.transport.resolution import THICKEST, decay_rates

# The share above which a cell is divided. It is an error of single pixels that changes sign within
# the cell, so the means over inclusions err by a good deal less.
_SHADING = 0.02
# A mesh that has been refined is fitted again only for a cell this far above a limit.
_WORTH_A_ROUND = 1.5
# The light's cells grow to this multiple of the user's at most, or else to a number that any
# laptop holds.
_GROWTH, _AFFORDABLE = 4, 100_000
# Dividing a cell adds about this many, with those that keep the mesh conforming; by dimension.
_ADDED = {2: 5, 3: 14}


def adapted(mesh: LightMesh, basis: PixelBasis, tissue: Tissue) -> LightMesh:
    """The mesh that a tissue on the pixels needs. That is ``mesh`` itself if it will do."""
    most, excess = max(_GROWTH * mesh.body.cell_count, _AFFORDABLE), _excess(mesh, basis, tissue)
    if mesh.refinements and excess.max() < _WORTH_A_ROUND:
        return mesh
    while excess.max() > 1:
        per_mark = _ADDED[mesh.outline.dim] * mesh.domain.cell_count / mesh.outline.cell_count
        affordable = int((most - mesh.domain.cell_count) / per_mark)
        # A last few cells would not pay for another round.
        if affordable < min(float(np.sum(excess > 1)), 0.01 * len(excess)):
            break
        marked = np.argsort(-excess.round(6), kind="stable")[:affordable]
        mesh = mesh.refined(np.sort(marked[excess[marked] > 1]))
        excess = _excess(mesh, basis, tissue)
    if excess.max() > _WORTH_A_ROUND:
        warnings.warn(
            f"the light's mesh was refined to {mesh.domain.cell_count:,} cells, but "
            f"{np.count_nonzero(excess > _WORTH_A_ROUND):,} are still too coarse for the absorbers "
            "in them, which may come out too low. Start from a finer mesh to allow more.",
            AccuracyWarning,
            stacklevel=2,
        )
    return mesh


def _excess(mesh: LightMesh, basis: PixelBasis, tissue: Tissue) -> Floats:
    """For each cell of the whole outline, how many times it exceeds a limit at some wavelength.

    Cells that are too thick for the light's decay count too. None is divided below a pixel's size.
    """
    outline, optics = mesh.outline, tissue.optics()
    reduced = optics.scattering * (1 - tissue.phase.moments(2)[1])
    fields = np.array([optics.absorption, optics.absorption**2, reduced])
    absorption, squares, reduced = basis.onto(outline).apply(fields)
    widths, dim = outline.cells.widths, mesh.domain.dim
    spread, reach = np.sqrt((squares - absorption**2).clip(min=0)), widths / np.pi
    shading = spread * reach * (1 + dim * (absorption + reduced) * reach)
    thickness = decay_rates(dim, absorption, reduced) * widths
    excess = np.maximum(shading / _SHADING, thickness / THICKEST).max(axis=0)
    return outline.cells.rows.whole(excess * (widths > np.sqrt(2) * basis.width))
