"""The sites that keep their starting values, because they lie in known regions."""

from collections.abc import Sequence

import numpy as np

from qpat_fem.base.arrays import Bools
from qpat_fem.base.errors import InputError, warn_user
from qpat_fem.base.parallel import anywhere, largest, total
from qpat_fem.inverse.bases.basis import Basis

# A thin region passes through the cells of which it fills this share, or half of its largest one.
_NOTABLE = 0.02


def known_sites(basis: Basis, regions: Sequence[str | int]) -> Bools:
    """Those of each region; for one without cells of its own, those that it passes through."""
    body, known = basis.body, np.zeros(len(basis.rows), bool)
    for region in regions:
        number = body.any_region_number(region)
        has_cells = anywhere(body.comm, body.cell_labels == number)
        sites = basis.labels == number if has_cells else _passed_through(basis, number)
        if not (count := int(total(body.comm, sites.sum()))):
            raise InputError(
                f"the known region {region!r} fills most of no pixel. Use smaller pixels, or "
                'basis = "cells".'
            )
        if not has_cells:
            warn_user(
                f"the known region {region!r} is too thin to have cells of its own, so the "
                f"{count:,} cell(s) or pixel(s) over which it is averaged keep their starting "
                "values, with the other regions' shares of them. To hold this region alone, set "
                "per_region, or mesh it with follow_thin_parts."
            )
        known |= sites
    return known


def _passed_through(basis: Basis, number: int) -> Bools:
    """The cells in which a region has a notable share, or the pixels that lie mostly in those."""
    body, parts = basis.body, basis.body.shares
    shares = np.bincount(parts.cells, parts.fractions * (parts.regions == number))
    cells = shares > min(_NOTABLE, largest(body.comm, shares) / 2)
    return basis.values(body.cells.rows.whole(cells.astype(float)), "known_regions") > 0.5
