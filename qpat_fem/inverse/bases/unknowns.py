"""The optimiser's variables.

The inversion works with x = ln(field / start), shape (sites, fields): positive whatever x is, and
free of units. Followed by the logarithms of the factors, it makes up w. The optimiser's vector z
maps linearly to w, which lets a region share one value or keep its known one.

With one value per region on a mesh with mixed cells, x and the start are those of the regions' own
values, and a `Mixing` makes the fields of them. Otherwise the own values are the fields.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints, stored_once
from qpat_fem.base.errors import InputError, unknown_name
from qpat_fem.base.linear_maps import Embedding, Identity, LinearMap, Sparse
from qpat_fem.base.parallel import anywhere, offset, total
from qpat_fem.base.spaces import Link, Space, Tangent, Vector
from qpat_fem.forward.factors import Factors
from qpat_fem.geometry.domain import UNLABELLED
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.bases.known_regions import known_sites
from qpat_fem.inverse.bases.mixing import Mixing
from qpat_fem.model.tissue import Tissue

#: Without a user's bounds a field stays within this factor of its start, which keeps a trial step
#: from overflowing and is far beyond the contrast of any tissue.
WIDEST = 1e5


class Point(NamedTuple):
    """A value of w, a change of it, or a load on it."""

    x: Vector
    factors: Vector

    @property
    def flat(self) -> Floats:
        """This rank's part of w."""
        return np.append(self.x.values, self.factors.values)


class Unknowns(Link):
    """The link from x to the fields ``names`` of a tissue.

    Attributes:
        start: (sites, fields), the starting own values.
        tissue: on the sites, with the fields that those give.
        mixing: if regions with one value each share cells.
        labels: the region whose value each site carries.
        free: the sites outside the known regions.
        columns: for each of this rank's entries of w, its position in z, or -1 if it is fixed.
        size: of this rank's part of z.
    """

    def __init__(
        self,
        basis: Basis,
        tissue: Tissue,
        names: Sequence[str],
        factors: Factors,
        *,
        per_region: bool,
        known_regions: Sequence[str | int],
    ) -> None:
        self.basis, self.names, self.factors = basis, tuple(names), factors
        self.comm, self.width = basis.rows.comm, len(names)
        self.inputs = (Space("logarithm of the unknowns", basis.rows, (), (self.width,)),)
        self.output = Space("unknown fields", basis.rows, (), (self.width,))
        self.start = np.column_stack([tissue.terms[x].values for x in names])
        self.mixing = Mixing(basis.body) if per_region and basis.body.mixture else None
        self._to_fields: LinearMap = self.mixing or Identity()
        self.labels: Ints = basis.labels if self.mixing is None else self.mixing.owners
        if self.mixing is None:
            self.free: Bools = ~known_sites(basis, known_regions)
        else:
            known = [basis.body.any_region_number(region) for region in known_regions]
            self.free = ~np.isin(self.labels, known)
            self.start = self.mixing.own_values(self.start, ~self.free)
        if not anywhere(self.comm, self.free):
            raise InputError("known_regions cover the whole mesh, so nothing is left to find.")
        groups = self._regions() if per_region else None
        self.start = stored_once(self.start)
        starts = dict(zip(names, self.start.T, strict=True))
        for name, values in starts.items():
            if anywhere(self.comm, values[self.free] <= 0):
                raise InputError(f"the starting guess for {name} must be positive everywhere.")
        self.tissue = tissue.with_values(self.mixed(starts))
        self.per_region = per_region
        self.columns, self.size = self._numbered(groups)
        self._expansion: LinearMap = Embedding(used := self.columns >= 0)
        if per_region:
            rows = offset(self.comm, len(used)) + np.flatnonzero(used)
            self._expansion = Sparse(self.comm, (len(used), self.size), rows, self.columns[used], 1)

    def at(self, x: Vector) -> Tangent:
        own = self.start * np.exp(self.inputs[0].values(x))
        return self._mixed_tangent(own, own)

    def mixed(self, own: Mapping[str, Floats]) -> dict[str, Floats]:
        """The fields, from the own values."""
        if self.mixing is None:
            return dict(own)
        return self.named(self.mixing.apply(self.stacked(own)))

    def separated(self, fields: Mapping[str, Floats]) -> dict[str, Floats]:
        """The own values that come nearest to some fields. It undoes `mixed`."""
        if self.mixing is None:
            return dict(fields)
        return self.named(self.mixing.separated(self.stacked(fields), self.start, self.free))

    def stacked(self, fields: Mapping[str, Floats]) -> Floats:
        """Fields by name, as the columns of one array."""
        return np.column_stack([fields[name] for name in self.names])

    def named(self, columns: Floats) -> dict[str, Floats]:
        """The inverse of `stacked`."""
        return dict(zip(self.names, columns.T, strict=True))

    def expand(self, z: Floats) -> Point:
        """w from z."""
        x, f = np.split(self._expansion.apply(z), [self.start.size])
        return Point(
            self.inputs[0].vector(x.reshape(self.start.shape)), self.factors.space.vector(f)
        )

    def collect(self, load: Floats) -> Floats:
        """The transpose of `expand`, for a flat load."""
        return self._expansion.transpose(load)

    def point(self, x: Floats | float, f: Floats | float) -> Point:
        """From values on the sites, and the logarithms of all factors."""
        on_sites = self.inputs[0].vector(x + np.zeros(self.start.shape))
        return Point(on_sites, self.factors.vector(f + np.zeros(len(self.factors))))

    def joined(self, x: Floats | float, f: Floats | float) -> Floats:
        """That `point`, flat."""
        return self.point(x, f).flat

    def unit_factor(self, number: int) -> Point:
        """The change of one factor's logarithm by 1."""
        return self.point(0.0, 1.0 * (np.arange(len(self.factors)) == number))

    def nearest(self, x: Floats, f: Floats | float) -> Floats:
        """The z whose expansion is closest to x and f."""
        return self.collect(self.joined(self.basis.volumes[:, None] * x, f)) / self._volumes

    def nearest_transpose(self, load: Floats) -> Floats:
        """The load on the x of `nearest`, from one on z."""
        return self.basis.volumes[:, None] * self.expand(load / self._volumes).x.values

    @cached_property
    def moving(self) -> Bools:
        """Whether each entry of z is fitted along with the fields. The inputs are not."""
        return self.collect(self.joined(1.0, 1.0 * self.factors.with_fields)) > 0

    @cached_property
    def _volumes(self) -> Floats:
        """The volume of the sites that each entry of z stands for; 1 for a factor."""
        return self.collect(self.joined(self.basis.volumes[:, None], 1.0))

    def logarithms(self, fields: Mapping[str, Floats]) -> Floats:
        """The x of some fields."""
        x, own = np.zeros(self.start.shape), self.separated(fields)
        for k, name in enumerate(self.names):
            ratios = own[name][self.free] / self.start[self.free, k]
            # Fields that are no mixture of regions may ask for a negative own value.
            x[self.free, k] = np.log(np.where(ratios > 0, ratios, 1.0) if self.mixing else ratios)
        return x

    def limits(self, bounds: Mapping[str, Sequence[float]]) -> tuple[Floats, Floats]:
        """The lowest and highest x."""
        low, high = (np.full(self.start.shape, x) for x in (1 / WIDEST, WIDEST))
        for name, pair in bounds.items():
            if name not in self.names:
                raise unknown_name("unknown in bounds", name, self.names)
            if len(pair) != 2 or not 0 <= pair[0] < pair[1]:
                raise InputError(f"the bounds of {name} must be 0 <= low < high, not {pair}.")
            k = self.names.index(name)
            start = self.start[self.free, k]
            if anywhere(self.comm, (start < pair[0] * (1 - 1e-9)) | (start > pair[1] * (1 + 1e-9))):
                raise InputError(f"the starting guess for {name} is outside its bounds {pair}.")
            low[self.free, k] = np.clip(pair[0] / start, 1 / WIDEST, 1)
            high[self.free, k] = np.clip(pair[1] / start, 1, WIDEST)
        return np.log(low), np.log(high)

    def _mixed_tangent(self, own: Floats, slopes: Floats | float) -> Tangent:
        """The Tangent from the own values, and their derivatives with respect to the input."""
        mixing = self._to_fields
        return self._tangent(
            mixing.apply(own),
            lambda change: mixing.apply(slopes * change),
            lambda load: (slopes * mixing.transpose(load),),
        )

    def _regions(self) -> tuple[Ints, int]:
        """Number the free sites' regions from 0, and make the start constant in each."""
        labels = self.labels[self.free]
        present = np.unique(np.concatenate(self.comm.allgather(np.unique(labels))))
        if UNLABELLED in present:
            raise InputError("per_region needs a mesh in which every cell has a region's tag.")
        groups, volumes = np.searchsorted(present, labels), self.basis.volumes[self.free]
        for values in self.start.T:
            sums = [
                np.bincount(groups, x, len(present)) for x in (volumes * values[self.free], volumes)
            ]
            amounts, sizes = total(self.comm, np.array(sums, float))
            values[self.free] = (amounts / sizes)[groups]
        return groups, len(present)

    def _numbered(self, regions: tuple[Ints, int] | None) -> tuple[Ints, int]:
        """The ``columns`` and the ``size``.

        Values that ranks share belong to the last rank, after its own.
        """
        comm, width, last = self.comm, self.width, self.comm.rank == self.comm.size - 1
        free, fitted = (
            int(self.free.sum()),
            self.factors.deviations[self.factors.space.rows.ids] > 0,
        )
        own = free if regions is None else regions[1] * last
        groups = offset(comm, free) + np.arange(free) if regions is None else regions[0]
        of_x = np.full(self.start.shape, -1)
        of_x[self.free] = groups[:, None] * width + np.arange(width)
        columns = np.append(
            of_x, np.where(fitted, total(comm, own) * width + fitted.cumsum() - 1, -1)
        )
        return columns.astype(np.int32), own * width + int(fitted.sum())
