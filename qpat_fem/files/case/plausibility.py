"""Values that can be computed with, but more likely tell of a slip than of tissue."""

from collections.abc import Iterator, Sequence

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import anywhere, largest, total
from qpat_fem.base.units import centimetres
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.inverse.result import CURE, Reconstruction, unexplained
from qpat_fem.model.fields import cell_values
from qpat_fem.model.tissue import Tissue

# Generous ranges for soft tissue in the red and near infrared, as averages, per cm.
_ABSORPTION = 0.005, 10.0
_REDUCED_SCATTERING = 2.0, 60.0
_SIZE = 0.1, 60.0


def doubts(domain: Domain, tissue: Tissue) -> Iterator[str]:
    """One sentence or two for each implausible value."""
    unit, length = domain.length_unit, centimetres(domain.length_unit)
    optics = tissue.optics()
    size = float((domain.high - domain.low).max())
    if not _SIZE[0] <= size * length <= _SIZE[1]:
        yield (
            f"the mesh is {size:.4g} {unit} across, which is implausible for tissue. "
            "Check length_unit, or state the mesh's own with file_unit."
        )
    if doubt := _outside(domain, "absorption", optics.absorption, _ABSORPTION):
        yield f"{doubt}. Check that it is per {unit}."
    cosine = tissue.phase.moments(2)[1]
    reduced = optics.scattering * (1 - cosine)
    if doubt := _outside(domain, "reduced scattering", reduced, _REDUCED_SCATTERING):
        yield (
            f"{doubt}. Check that it is per {unit}, and that scattering and reduced_scattering "
            "are not mixed up."
        )
    if (lowest := -largest(domain.comm, -cosine)) < -1e-9:
        yield f"anisotropy reaches {lowest:.3g}, which is implausible: tissue scatters forwards."
    if (highest := largest(domain.comm, optics.gruneisen)) > 3:
        yield (
            f"gruneisen reaches {highest:.3g}, which is implausible for tissue (0.1 to 1). "
            "A calibration factor belongs in the data's scale."
        )
    ends = (sign * largest(domain.comm, sign * tissue.refractive_index) for sign in (-1, 1))
    if odd := [x for x in ends if not 1 <= x <= 1.7]:
        yield (
            f"refractive_index is {odd[0]:g}, which is implausible: tissue has "
            "about 1.4 in air and 1.05 in water."
        )
    if len(optics.absorption) > 1 and not any(np.ptp(t.spectrum) for t in tissue.terms.values()):
        yield (
            f"there are {len(optics.absorption)} wavelengths, but the medium is the same at all "
            "of them. Give it chromophores, or choose one with wavelengths = [...]."
        )


def looks_like_a_scan(domain: Domain, tissue: Tissue, data: Sequence[object]) -> bool:
    """Whether a 2D case has images of something with the size and the optics of tissue."""
    optics, length = tissue.optics(), centimetres(domain.length_unit)
    reduced = optics.scattering * (1 - tissue.phase.moments(2)[1])
    return (
        domain.dim == 2
        and any(isinstance(item, Image) for item in data)
        and _SIZE[0] <= float((domain.high - domain.low).max()) * length <= _SIZE[1]
        and anywhere(domain.comm, reduced > 0)
        and not _outside(domain, "", reduced, _REDUCED_SCATTERING)
    )


def doubt_of_result(tissue: Tissue, result: Reconstruction) -> str | None:
    """What tells that the data do not belong to the case, whose starting medium is ``tissue``."""
    domain = result.domain
    if not result.misfit or unexplained(result.misfit[-1] ** 0.5, result.settings["typical_noise"]):
        return None  # The latter has had its warning.
    found = {x: cell_values(domain, result.fields[x], x) for x in result.settings["unknowns"]}
    before, after = (
        _outside(domain, "the recovered absorption", optics.absorption, _ABSORPTION)
        for optics in (tissue.optics(), tissue.optics(found))
    )
    return f"{after}. {CURE}" if after and not before else None


def _outside(domain: Domain, name: str, field: Floats, limits: tuple[float, float]) -> str | None:
    """Words for a coefficient whose average, at some wavelength, is beyond the limits per cm."""
    volumes, unit = domain.cells.volumes, domain.length_unit
    averages = total(domain.comm, field @ volumes) / total(domain.comm, volumes.sum())
    low, high = (limit * centimetres(unit) for limit in limits)
    odd = [x for x in averages if x > 0 and not low * 0.999 <= x <= high * 1.001]
    if not odd:
        return None
    return (
        f"{name} averages {odd[0]:.3g} per {unit}, which is implausible for tissue "
        f"({low:g} to {high:g})"
    )
