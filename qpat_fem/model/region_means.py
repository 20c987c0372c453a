"""Data that are only the mean pressure over some regions."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from qpat_fem.base.errors import InputError


@dataclass(frozen=True, eq=False)
class RegionMeans:
    """One image, of which only the means over some of the mesh's regions are known.

    Attributes:
        values: the mean pressure, by the region's name or number.
        thickness: for a slice, that of the slab around z = 0 over which the means are taken. By
            default they are over the whole region.
    """

    values: Mapping[str | int, float]
    thickness: float | None = None

    def __post_init__(self) -> None:
        means = list(self.values.values()) if isinstance(self.values, Mapping) else []
        if not (means and all(isinstance(x, Real) and np.isfinite(x) for x in means)):
            raise InputError('RegionMeans needs a finite number for each region: {"vein": 0.3}.')
        if not (self.thickness is None or 0 < self.thickness < np.inf):
            raise InputError(f"thickness must be positive, not {self.thickness}.")
