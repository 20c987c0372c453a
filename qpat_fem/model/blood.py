"""What follows from the concentrations of the two haemoglobins."""

from collections.abc import Mapping

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.model.medium import Medium
from qpat_fem.model.spectra import absorption_spectrum

TOTAL, SATURATION = "total_haemoglobin", "oxygen_saturation"


def derived_fields(medium: Medium, concentrations: Mapping[str, Floats]) -> dict[str, Floats]:
    """Total haemoglobin and oxygen saturation, or nothing if the medium lacks a haemoglobin.

    ``concentrations`` holds every chromophore's values. The saturation is a fraction, and NaN
    where there is no haemoglobin.
    """
    groups = [_names(medium, kind) for kind in ("HbO2", "Hb")]
    if not all(groups) or set(groups[0]) & set(groups[1]):
        return {}
    oxygenated, reduced = (np.sum([concentrations[x] for x in names], axis=0) for names in groups)
    both = oxygenated + reduced
    saturation = np.divide(oxygenated, both, out=np.full(both.shape, np.nan), where=both > 0)
    return {TOTAL: both, SATURATION: saturation}


def with_derived(
    medium: Medium, found: Mapping[str, Floats], known: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Fields that were ``found``, and the `derived_fields` if a chromophore is among them."""
    if not found.keys() & medium.chromophores.keys():
        return dict(found)
    return {**found, **derived_fields(medium, {**known, **found})}


def _names(medium: Medium, kind: str) -> list[str]:
    """The chromophores with a built-in spectrum or, failing that, with its name."""
    spectrum, chromophores = absorption_spectrum(kind), medium.chromophores
    by_spectrum = [name for name, x in chromophores.items() if x.spectrum is spectrum]
    return by_spectrum or [name for name in chromophores if name.lower() == kind.lower()]
