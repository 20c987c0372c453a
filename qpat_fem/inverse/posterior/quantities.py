"""What gets an interval: the fields on the sites, their means over the regions, and the factors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.inverse.methods.method import Method
from qpat_fem.model.blood import with_derived
from qpat_fem.model.medium import Medium

# The step of z over which the fields are differentiated: its square is lost in rounding.
_STEP = 1e-7


class Parts(NamedTuple):
    """Views of a flat array: (fields, sites followed by regions), and the factors' logarithms."""

    fields: Floats
    factors: Floats


class Quantities:
    """All of them in one flat array, around the z of a result that was found from a ``start``.

    Attributes:
        asked: the unknowns that the user has named.
        names: of the unknown fields, and of those that derive from them.
        regions: those with any site, or "all".
        weights: (sites, regions), of their means.
        values: the result's, which bounds may have changed.
    """

    def __init__(self, method: Method, start: Medium, z: Floats) -> None:
        self._method = method
        self._start = start
        self._z = z
        self.asked = asked = method.asked
        volumes = asked.basis.volumes
        masks = {name: asked.labels == x for name, x in asked.basis.body.regions().items()}
        masks = masks or {"all": np.ones(len(volumes), bool)}
        sizes = dict(
            zip(masks, total(asked.comm, [volumes @ x for x in masks.values()]), strict=True)
        )
        self.regions = [name for name, size in sizes.items() if size > 0]
        self.weights = np.column_stack([volumes * masks[x] / sizes[x] for x in self.regions])
        self._known = {name: term.values for name, term in asked.tissue.terms.items()}
        if asked.mixing is not None:
            own = asked.mixing.own_values(np.column_stack(list(self._known.values())), ~asked.free)
            self._known_own = dict(zip(self._known, own.T, strict=True))
        fields, f = method.decode(z)
        self.names = list(self.with_derived(fields, f))
        self.values = self._flat(asked.separated(fields), f)
        self._smooth = self._flat(*method.smooth(z))

    def with_derived(
        self, found: Mapping[str, Floats], f: Floats, known: Mapping[str, Floats] | None = None
    ) -> dict[str, Floats]:
        """Unknown fields on the sites, followed by those that derive from them."""
        factors = self.asked.factors.values(f) | self.asked.factors.maps(f)
        scaled = {name: x * factors.get(name, 1.0) for name, x in (known or self._known).items()}
        return with_derived(self._start, found, scaled)

    def change(self, dz: Floats) -> Floats:
        """Their first-order change."""
        return (self._flat(*self._method.smooth(self._z + _STEP * dz)) - self._smooth) / _STEP

    def squares(self, dz: Floats) -> Floats:
        """Its squares."""
        return self.change(dz) ** 2

    def parts(self, flat: Floats) -> Parts:
        fields, factors = np.split(flat, [len(flat) - len(self.asked.factors)])
        return Parts(fields.reshape(len(self.names), -1), factors)

    def _flat(self, own: Mapping[str, Floats], f: Floats) -> Floats:
        """Where regions with one value each share cells, a region's mean is that own value."""
        fields = self.with_derived(self.asked.mixed(own), f)
        on_sites = averaged = np.nan_to_num(np.array(list(fields.values())))
        if self.asked.mixing is not None:
            averaged = np.nan_to_num(list(self.with_derived(own, f, self._known_own).values()))
        means = total(self.asked.comm, averaged @ self.weights)
        return np.append(np.hstack([on_sites, means]), f)
