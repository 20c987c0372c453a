"""A value per region, as values on the cells."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.geometry.domain import Domain


class ByHost(dict[Any, float]):
    """Values per region, of which a mixed cell takes its host's alone."""


def region_values(domain: Domain, values: Mapping[Any, float], numbers: Ints) -> Floats:
    """The values for these numbers of regions; NaN where none is given."""
    found = np.full(len(numbers), np.nan)
    for region, value in values.items():
        found[numbers == domain.any_region_number(region)] = value
    return found


def region_means(domain: Domain, values: Mapping[Any, float]) -> Floats:
    """The mean over each local cell; NaN if a region that has a part in it has no value."""
    if domain.mixture is None or isinstance(values, ByHost):
        return region_values(domain, values, domain.hosts)
    shares, means = domain.shares, np.empty(len(domain.cells))
    parts = region_values(domain, values, shares.regions)
    # Summing the differences from one part keeps a cell's value exact where all parts agree.
    means[shares.cells] = parts
    return means + np.bincount(shares.cells, shares.fractions * (parts - means[shares.cells]))
