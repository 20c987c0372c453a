"""How much memory a job needs, and how best to share it among ranks."""

from dataclasses import dataclass

import numpy as np

from qpat_fem.base.memory import available_memory
from qpat_fem.geometry.domain import Domain
from qpat_fem.transport.dg import equations, solver
from qpat_fem.transport.mixed_precision import basis_length
from qpat_fem.transport.ordinates import ordinates as ordinate_rule

# Bytes: of the libraries on a rank, and per cell of the mesh, a diffusion operator and a beam.
_LIBRARIES = 3.5e8
_MESH = {2: 900, 3: 1600}
_DIFFUSION = {2: 700, 3: 1000}
_RAYS = {2: 300, 3: 500}
# Bytes for a pixel: times the unknown fields, times their square, and times the images.
_UNKNOWN, _COUPLING, _IMAGE = 560, 200, 150
# Under pixels, the light's mesh usually grows by this factor, or to a cell for so many pixels, but
# then not beyond so many cells.
_REFINED, _PIXELS_TO_A_CELL, _MOST_CELLS = 2, 30, 100_000
# What a batch costs whatever its width, in units of the cost of a further source.
_BATCH_COST = 1.5


@dataclass(frozen=True, kw_only=True)
class Job:
    """The sizes of a simulation or, if ``inverse``, of a reconstruction.

    With a basis of ``pixels``, each has as many ``unknowns``.
    """

    cells: int
    dim: int
    sources: int
    wavelengths: int = 1
    ordinates: int | None = None
    anisotropic: bool = True
    scheme: str = "dg"
    degree: int = 1
    inverse: bool
    pixels: int = 0
    unknowns: int = 1
    ranks: int = 1

    @property
    def images(self) -> int:
        """Sources times wavelengths."""
        return self.sources * self.wavelengths

    def memory(self, groups: int = 1) -> int:
        """An estimate of the peak, in bytes, on all ranks together."""
        dim, count = self.dim, len(ordinate_rule(self.dim, self.ordinates))
        local, own, batch = self._local_cells(groups), self._own(groups), self._batch(groups)
        field = 8.0 * local * (dim + 1)
        vector = self._modes() * field
        radiance = min(count * batch * field / 2, max(equations.BLOCK_BYTES, 2 * batch * field))
        needed = _LIBRARIES + local * (_MESH[dim] + _DIFFUSION[dim] + 8 * count + own * _RAYS[dim])
        needed += (basis_length(batch * vector / 8) / 2 + 3) * batch * vector + radiance
        needed += (count / 4 + 20) * batch * field + 5 * self.images * field  # Estimate, results.
        if self.inverse:
            needed += 3 * own * vector + radiance + 10 * self.images * field
            needed += 3 * local * _MESH[dim]
        per_pixel = self.unknowns * (_UNKNOWN + self.unknowns * _COUPLING) + self.images * _IMAGE
        needed += self.pixels * groups / self.ranks * per_pixel
        if self.scheme == "supg":  # A factorised matrix for each ordinate.
            operators = own if self.inverse else 1
            needed += count * local * self.degree ** (dim + 1) * 250 * operators**0.5
        return int(needed * self.ranks)

    def fastest_groups(self, available: float) -> int:
        """The number of groups of ranks that should finish first, of those that fit in memory.

        Groups hardly communicate, but each holds the whole mesh, all wait for the one with most
        images, and a batch of sources that they divide fills fewer lanes. Within a group, every
        doubling of the ranks costs about a tenth in efficiency.
        """

        def duration(groups: int) -> float:
            members, own = self.ranks // groups, self._own(groups)
            batches = np.ceil(own / self._batch(groups))
            return (own + _BATCH_COST * batches) / (members * 0.9 ** np.log2(members))

        divisors = [n for n in range(2, min(self.ranks, self.images) + 1) if self.ranks % n == 0]
        return min([1, *(n for n in divisors if self.memory(n) <= 0.7 * available)], key=duration)

    def _own(self, groups: int) -> int:
        return -(-self.images // groups)

    def _local_cells(self, groups: int) -> float:
        refined = max(_REFINED * self.cells, min(self.pixels / _PIXELS_TO_A_CELL, _MOST_CELLS))
        return (refined if self.pixels else self.cells) * groups / self.ranks

    def _modes(self) -> int:
        degree = ordinate_rule(self.dim, self.ordinates).degree if self.anisotropic else 0
        return 2 * degree + 1 if self.dim == 2 else (degree + 1) ** 2

    def _batch(self, groups: int) -> int:
        size = self._modes() * self._local_cells(groups) * (self.dim + 1)
        widest = solver.batch_width(size) if self.scheme == "dg" else 1
        return min(widest, self.sources, self._own(groups))


def in_groups(
    domain: Domain, sources: int, wavelengths: int = 1, *, inverse: bool = True
) -> Domain:
    """The same mesh on the groups of ranks that the command would choose.

    Args:
        domain: on any groups.
        sources, wavelengths: their numbers.
        inverse: whether the memory must do for a reconstruction.
    """
    world, section = domain.world, domain.section
    job = Job(
        cells=domain.cell_count,
        dim=domain.dim,
        sources=sources,
        wavelengths=wavelengths,
        inverse=inverse,
        ranks=world.size,
    )
    groups = job.fastest_groups(available_memory(world))
    if groups == domain.across.size:
        return domain
    arrays = (domain if section is None else section.plane).whole()
    shared = Domain.from_arrays(arrays, length_unit=domain.length_unit, comm=world, groups=groups)
    return shared if section is None else shared.stacked(section.levels)
