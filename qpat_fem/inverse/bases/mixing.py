"""One value per region, on a mesh whose cells hold shares of several regions.

The field in cell c is Σ_r s_cr v_r, for the share s_cr of its volume that region r fills and that
region's *own* value v_r. The fit keeps all its arrays on the cells, so each cell has an *owner*:
one of its regions, whose own value it carries. Who owns a cell affects the fit's preconditioner,
but not the field.
"""

import numpy as np
from scipy import sparse

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.parallel import joined, largest, total
from qpat_fem.geometry.domain import UNLABELLED, Domain

# The fractional parts of this number's multiples spread evenly between 0 and 1.
_GOLDEN = (5**0.5 - 1) / 2
# An own value below this share of the largest one is the rounding error of a zero.
_ROUNDING = 1e-10


class Mixing:
    """The linear map from own values on the cells to the fields, both of shape (cells, fields).

    Every method is collective.

    Attributes:
        numbers: of the regions, rising.
        owners: the number of each local cell's owner.
    """

    def __init__(self, domain: Domain) -> None:
        self._comm = domain.comm
        self._volumes = domain.cells.volumes
        self._pure = domain.cell_labels != UNLABELLED
        parts = domain.shares
        self.numbers: Ints = np.unique(joined(self._comm, np.unique(parts.regions)))
        places = parts.cells, np.searchsorted(self.numbers, parts.regions)
        shape = len(domain.cells), len(self.numbers)
        self._shares = sparse.csr_array((parts.fractions, places), shape)
        self._columns = _owners(domain, self._shares, self.numbers)
        self.owners: Ints = self.numbers[self._columns]
        carriers = np.arange(shape[0]), self._columns
        owned = sparse.csr_array((np.ones(shape[0]), carriers), shape)
        self._own_shares = (self._shares * owned).sum(axis=1)[:, None]
        self._other_shares = self._shares - self._shares * owned
        sizes = total(self._comm, self._volumes @ owned)
        self._means = sparse.csr_array((self._volumes / sizes[self._columns], carriers), shape)
        weighted = self._shares * self._volumes[:, None]
        self._gram = total(self._comm, (self._shares.T @ weighted).toarray())

    def apply(self, own: Floats) -> Floats:
        """The fields. A cell has its owner's value at hand, and takes the others' from theirs."""
        return self._own_shares * own + self._other_shares @ self.of_regions(own)

    def transpose(self, load: Floats) -> Floats:
        """The load on the own values, from that on the fields."""
        on_regions = total(self._comm, self._other_shares.T @ load)
        return self._own_shares * load + self._means @ on_regions

    def of_regions(self, own: Floats) -> Floats:
        """Each region's own value, shape (regions, fields): the mean of those that it carries."""
        return total(self._comm, self._means.T @ own)

    def means(self, fields: Floats) -> Floats:
        """The fields' means over the volume that each region fills, shape (regions, fields)."""
        return self._integrals(fields) / self._gram.sum(axis=1)[:, None]

    def separated(self, fields: Floats, guess: Floats, free: Bools) -> Floats:
        """The own values whose mixture is nearest to the fields, by least squares.

        They differ from the ``guess`` by one number for each region that owns ``free`` cells.
        """
        chosen = total(self._comm, np.bincount(self._columns[free], minlength=len(self._gram))) > 0
        loads = self._integrals(fields - self.apply(guess))
        # Scaling the equations keeps a grain's value as accurate as a large organ's.
        norms = np.sqrt(self._gram.diagonal()[chosen])[:, None]
        matrix = self._gram[np.ix_(chosen, chosen)] / norms / norms.T
        changes = np.zeros_like(loads)
        changes[chosen] = np.linalg.lstsq(matrix, loads[chosen] / norms)[0] / norms
        return guess + changes[self._columns]

    def own_values(self, fields: Floats, varying: Bools) -> Floats:
        """The own values behind fields that are not negative. They are exact for values by region.

        Each region gets one value, but the ``varying`` cells that it fills alone keep theirs.
        """
        everywhere = np.ones(len(fields), bool)
        own = self.separated(fields, self.means(fields)[self._columns], everywhere)
        for values, field in zip(own.T, fields.T, strict=True):
            values[np.abs(values) < _ROUNDING * largest(self._comm, field)] = 0
            values[values < 0] = -largest(self._comm, -field)
        kept = varying & self._pure
        own[kept] += (fields - self.apply(own))[kept] / self._own_shares[kept]
        return own.clip(min=0)

    def _integrals(self, fields: Floats) -> Floats:
        return total(self._comm, self._shares.T @ (self._volumes[:, None] * fields))


def _owners(domain: Domain, shares: sparse.csr_array, numbers: Ints) -> Ints:
    """Each local cell's owner, as an index into ``numbers``. It does not depend on the ranks.

    A mixed cell goes to a region by lot, with its share as the chance. So each region owns about
    its volume, and the preconditioner gives it about the right weight.
    """
    rows = domain.cells.rows
    shares = sparse.vstack(domain.comm.allgather(shares), "csr")
    shares = shares[rows.positions(np.arange(domain.cell_count))].sorted_indices()
    # Each cell's shares add up to 1, so their running sum passes from c to c + 1 in cell c.
    cells = np.arange(domain.cell_count)
    lots = cells + (cells * _GOLDEN % 1).clip(0.01, 0.99)
    drawn = shares.indices[np.searchsorted(shares.data.cumsum(), lots)]
    labels = rows.whole(domain.cell_labels)
    owners = np.where(labels == UNLABELLED, drawn, np.searchsorted(numbers, labels))
    # A region that is left without a cell takes its best one among those that others can spare.
    for region in np.setdiff1d(np.arange(len(numbers)), owners):
        spare = np.bincount(owners)[owners] > 1
        own = shares[:, [region]].toarray()[:, 0]
        owners[np.argmax(np.where(spare, own.round(9), -1))] = region
    return owners[rows.ids]
