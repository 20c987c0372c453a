"""Whether the mesh resolves the body's outline and the decay of the light."""

import warnings

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import AccuracyWarning
from qpat_fem.base.parallel import total
from qpat_fem.model.domain import Domain
from qpat_fem.model.phase import Phase
from qpat_fem.model.tissue import Tissue

#: Cell widths, in lengths over which the fluence falls by e, up to which errors stay near 1%.
THICKEST = 0.75
# A body with right angles only lies in at most so many planes by design: a 3D cross needs 12.
_MOST_PLANES = 16


def decay_rates(dim: int, absorption: Floats, reduced_scattering: Floats) -> Floats:
    """How fast the fluence falls: √(d σa (σa + σs')) by diffusion, but no faster than rays do."""
    transport = absorption + reduced_scattering
    return np.minimum(np.sqrt(dim * absorption.clip(min=0) * transport), transport)


def decay_thickness(domain: Domain, absorption: Floats, scattering: Floats, phase: Phase) -> Floats:
    """Each cell's width times the decay rate, at its worst wavelength."""
    rates = decay_rates(domain.dim, absorption, scattering * (1 - phase.moments(2)[1]))
    return rates.max(axis=0) * domain.cells.widths


def is_clear(domain: Domain, tissue: Tissue) -> bool:
    """Whether light crosses the domain with little scattering, at some wavelength."""
    reduced = tissue.optics().scattering.min(axis=0) * (1 - tissue.phase.moments(2)[1])
    volumes = domain.cells.volumes
    amount, volume = total(domain.comm, [reduced @ volumes, volumes.sum()])
    return bool(amount / volume ** (1 - 1 / domain.dim) < 2)


def warn_if_coarse(
    domain: Domain, absorption: Floats, scattering: Floats, phase: Phase, fluence: Floats
) -> None:
    """Warn of a stepped outline, and of thick cells or negative fluence in much of the tissue."""
    warn_if_stepped(domain)
    volumes = imaged_volumes(domain)
    means = fluence.mean(axis=3)
    thick = decay_thickness(domain, absorption, scattering, phase) > THICKEST
    negative = (means < -1e-6 * np.abs(means).max()).any(axis=(0, 1))
    whole, thick, negative = total(
        domain.comm, [volumes.sum(), volumes @ thick, volumes @ negative]
    )
    if max(thick, negative) > 0.02 * whole:
        warnings.warn(
            f"the cells are too thick optically for 1% accuracy: {thick / whole:.0%} of the volume "
            f"has cells wider than {THICKEST} decay lengths, and {negative / whole:.1%} has "
            "negative fluence. Refine the mesh: `refine = 1` under [mesh], or Domain.refined().",
            AccuracyWarning,
            stacklevel=4,
        )


def warn_if_stepped(domain: Domain) -> None:
    """Warn of an outline that is a staircase of pixels, which no refinement mends."""
    surface = domain.cells.surface
    offsets = np.einsum("fx,fx->f", surface.corners[:, 0] - domain.low, surface.normals)
    planes = np.column_stack([surface.normals, offsets / np.linalg.norm(domain.high - domain.low)])
    planes = np.unique(np.vstack(domain.comm.allgather(np.unique(planes.round(5), axis=0))), axis=0)
    if len(planes) > _MOST_PLANES and len(np.unique(planes[:, :-1], axis=0)) <= 2 * domain.dim:
        warnings.warn(
            "the body's outline is a staircase. If it stands for a curved surface, then too much "
            "light leaves it and the rest is reflected wrongly, however small the steps are: "
            "a disk absorbs 17% too little. Mesh a label image with cell_size.",
            AccuracyWarning,
            stacklevel=5,
        )


def imaged_volumes(domain: Domain) -> Floats:
    """The cells' volumes. Of a slice's body only the layers at its plane count."""
    cells = domain.cells
    if domain.section is None:
        return cells.volumes
    return cells.volumes * (cells.vertices[:, :, 2] == 0).any(axis=1)
