"""Rays, and the bundles in which a source emits them.

A source maps the unit cube of its variables (position, direction or both) to rays, once for each
of its *emitters*: a boundary face, a part of one, a point or an aperture. A bundle is a box in
that cube, filled evenly with rays.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.transport import sampling

# The rays of a divided bundle, by the number of variables. Fewer would follow small cells more
# closely, but overlook more of them. With a Fibonacci number, neighbours join into one lattice.
_RAYS_IN_PART = {1: 8, 2: 55, 3: 89, 4: 89}


class _Columns:
    """A dataclass of arrays that have one row for each item."""

    def rows(self, chosen: Bools | Ints) -> Self:
        """Some of the items."""
        return type(self)(*(x[chosen] for x in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The items of all parts."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


@dataclass(frozen=True, eq=False)
class Rays(_Columns):
    """Rays just inside the tissue, with the energies that an intensity of 1 gives them."""

    cells: Ints
    points: Floats
    directions: Floats
    energies: Floats


@dataclass(frozen=True, eq=False)
class Bundles(_Columns):
    """The bundles of one source. Every rank holds all of them.

    Attributes:
        emitters: the number of each bundle's emitter.
        lows, sizes: (bundles, variables), the corner and the edges of its box.
        counts: its number of rays.
        sections: the cross-section of the smallest cell that these rays sample well.
    """

    emitters: Ints
    lows: Floats
    sizes: Floats
    counts: Ints
    sections: Floats

    @classmethod
    def of(cls, counts: Ints, sections: Floats, variables: int) -> "Bundles":
        """One bundle for each emitter."""
        lows = np.zeros((len(counts), variables))
        return cls(np.arange(len(counts)), lows, lows + 1, counts, sections)

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def whole(self) -> Bools:
        """Which bundles hold all the rays of their emitter."""
        return (self.sizes == 1).all(axis=1)

    @property
    def rays_in_part(self) -> int:
        """The number of rays in each part of a divided bundle."""
        return _RAYS_IN_PART[self.sizes.shape[1]]

    def samples(self, chosen: Bools) -> tuple[Ints, Floats, Floats]:
        """For each ray of some bundles: its bundle, its variables and its share of the cube."""
        variables = self.sizes.shape[1]
        parts = [(np.empty(0, int), np.empty((0, variables)))]
        for count in np.unique(self.counts[chosen]):
            own = np.flatnonzero(chosen & (self.counts == count))
            pattern = sampling.spread(count, variables)[:, :variables]
            uniform = self.lows[own, None] + self.sizes[own, None] * pattern
            parts.append((np.repeat(own, count), uniform.reshape(len(own) * count, variables)))
        rows, uniform = (np.concatenate(column) for column in zip(*parts, strict=True))
        return rows, uniform, (self.sizes.prod(axis=1) / self.counts)[rows]

    def halved(self, times: Ints) -> "Bundles":
        """The 2^times parts of each bundle, from halving the longest edge again and again."""
        parts, done = self, []
        while len(parts):
            done.append(parts.rows(times == 0))
            twice = np.repeat(np.flatnonzero(times > 0), 2)
            parts, times = parts.rows(twice), times[twice] - 1
            each, axes = np.arange(len(parts)), parts.sizes.argmax(axis=1)
            parts.sizes[each, axes] /= 2
            parts.lows[each, axes] += each % 2 * parts.sizes[each, axes]
            counts = np.full(len(parts), self.rays_in_part)
            sections = parts.sections * parts.counts / (2 * counts)
            parts = replace(parts, counts=counts, sections=sections)
        return Bundles.joined(done)


@dataclass(frozen=True, eq=False)
class Emission:
    """A source as bundles.

    Attributes:
        bundles: one for each emitter.
        rays: gives those rays of any bundles that start on this rank, and the bundle of each.
            All ranks must call it.
        per_cell: the number of rays that sample a cell well.
    """

    bundles: Bundles
    rays: Callable[[Bundles], tuple[Rays, Ints]]
    per_cell: float
