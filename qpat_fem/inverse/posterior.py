"""The linearised posterior at a minimum: a shift, and changes of z whose squares add to variances.

Its precision is the Gauss-Newton Hessian. The part that reaches the data through the light is
smooth, and is taken in on a small subspace; the rest is sampled with the sparse part alone.
"""

from collections.abc import Callable, Iterator, Sequence

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qpat_fem.base import petsc, random
from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import total
from qpat_fem.inverse.low_rank import LowRank
from qpat_fem.inverse.objective import Objective
from qpat_fem.inverse.sparse_part import Penalty

# Where the data say nothing, this weak H¹ prior is left, in units of the body's size. It lets the
# logarithm's mean over a dark half of the body vary by about 1.
_VAGUE_STIFFNESS = 0.2
# The same for one number, such as a region's value or the scale: a deviation of 3.
_VAGUE_PRECISION = 1 / 9
# In `doubts`, the deviation of a factor without a prior: by more, no trend would pass for uniform.
_UNKNOWN_SCALE = 0.3
# The subspace grows from at most so many targets, until their variances change by this share.
_TARGETS, _SETTLED = 12, 0.03
# Its least and largest dimension, and the bytes on each rank that it may take. With a quarter less
# than the least, single deviations of the scattering came out 17% too small.
_LEAST_RANK, _MOST_RANK, _BYTES = 64, 200, 1.5e9
# Samples outside the subspace: as many as this many values allow, within limits. With n of them a
# deviation errs by 1 / √(2 n).
_SAMPLED_VALUES, _LEAST_SAMPLES, _MOST_SAMPLES, _AT_ONCE = 1e7, 64, 1024, 32
# Samples, and Lanczos steps for each, that measure how far the sparse part misjudges the rest.
_PROBES, _PROBE_STEPS = 2, 6


class Posterior:
    """Call `prepare` first, and use the rest while its solver lives."""

    def __init__(self, objective: Objective, z: Floats, *, per_region: bool) -> None:
        objective.evaluate(z)
        self._objective, self._unknowns, self._comm = objective, objective.unknowns, objective.comm
        unknowns, basis, known = objective.unknowns, objective.unknowns.basis, objective.information
        y, slopes = objective.composition(unknowns.expand(z).x.values)
        inflation, faces = objective.fit.inflation, basis.faces
        stiffness, mass, self._support = objective.prior.precision(jumps := faces.jumps(y))
        f = unknowns.factors.whole(unknowns.expand(z).factors)
        on_x = np.einsum("ck,ckl->cl", faces.transpose(stiffness * jumps) + mass * y, slopes)
        # The data's gradient comes from the same model as the Hessian, or the small difference
        # between the two would be divided by the smallest eigenvalues.
        of_data = objective.fit.pull(objective.fit.last_residual).flat
        #: The load that moves z to the mean of this posterior, whose prior spares edges and trends.
        self.relaxing = -unknowns.collect(of_data + unknowns.joined(on_x, objective.precisions * f))
        volumes = np.outer(basis.volumes, np.ones(unknowns.width))
        shares = volumes / basis.size**basis.dim
        if per_region:
            sums = unknowns.expand(unknowns.collect(unknowns.joined(volumes, 0.0))).x.values
            shares = volumes / np.maximum(sums, volumes)
        else:
            shapes = faces.areas / faces.distances / basis.size ** (basis.dim - 2)
            stiffness = stiffness + inflation * _VAGUE_STIFFNESS * shapes[:, None]
        mass = mass + inflation * _VAGUE_PRECISION * shares
        precisions = np.maximum(objective.precisions, inflation * _VAGUE_PRECISION)
        self._penalty = Penalty(slopes, stiffness, mass, unknowns.joined(0 * y, precisions))
        data = objective.sparse_part.of_data()
        self._jacobian, self._lacking = objective.sparse_part.jacobian(data), data.lacking
        self.sparse = objective.fix(self._penalty, data, known.lit)

    def prepare(self, solver: PETSc.KSP, loads: Sequence[Floats]) -> None:
        """Find the subspace. The variances of these ``loads`` on z come out best."""
        size, targets = int(total(self._comm, self._unknowns.size)), self._few(np.array(loads))
        affordable = int(_BYTES / (24 * size / self._comm.size))
        most = min(size, _MOST_RANK, max(affordable, 2 * _TARGETS))
        self._inverse = LowRank(self._objective, solver)
        noise = self._noise(range(-2 if size > _LEAST_RANK else -size, 0))
        # The sparse part does not know that regions share cells, so nothing is left to it then.
        least = min(_LEAST_RANK, most) if self._unknowns.mixing is None else most
        self._inverse.grow(np.vstack([targets, noise]), _SETTLED, least, most)
        self._complete = len(self._inverse) == size
        self._samples = int(np.clip(_SAMPLED_VALUES / size, _LEAST_SAMPLES, _MOST_SAMPLES))

    def relaxed(self, solver: PETSc.KSP) -> Floats:
        """The change of z that `relaxing` causes, at a small part of the cost of `prepare`."""
        unknowns, inverse = self._unknowns, LowRank(self._objective, solver)
        fitted = np.flatnonzero(unknowns.factors.deviations).tolist()
        loads = [self.relaxing, *(unknowns.collect(unknowns.unit_factor(k).flat) for k in fitted)]
        inverse.grow(self._few(np.array(loads)), _SETTLED, 0, _LEAST_RANK)
        return inverse.solve(self.relaxing[None])[0]

    def solve(self, loads: Floats) -> Floats:
        """The changes of z that these loads on it cause, as rows."""
        return self._inverse.solve(loads)

    def known_part(self) -> Floats:
        """Changes of z that make up the covariance on the subspace."""
        return self._inverse.roots()

    def sampled_part(self) -> Iterator[Floats]:
        """Those that make up the rest of it, if the sparse part is right there."""
        for first in range(0, 0 if self._complete else self._samples, _AT_ONCE):
            numbers = range(first, min(first + _AT_ONCE, self._samples))
            yield from self._inverse.outside(self._noise(numbers)) / np.sqrt(self._samples)

    def misjudged(self, squares: Callable[[Floats], Floats]) -> Floats:
        """The ratio of the rest's true variances to the sampled ones, as ``squares`` sums them."""
        if self._complete:
            return np.ones_like(squares(np.zeros(self._unknowns.size)))
        samples = self._inverse.outside(self._noise(range(_PROBES)))
        true = sum(squares(self._inverse.reshaped(x, _PROBE_STEPS)) for x in samples)
        return true / np.maximum(sum(map(squares, samples)), 1e-300)

    def doubts(self) -> Iterator[Floats]:
        """Changes of z for what the prior has told of the factors, and may have told wrongly.

        It takes tissue to be uniform. To the share that this is not, each factor keeps the
        deviation that its own prior has, and the fields follow it.
        """
        unknowns, deviations = self._unknowns, self._unknowns.factors.deviations
        for k in np.flatnonzero(deviations).tolist() if self._support < 1 else ():
            if unknowns.factors.names[k] in unknowns.factors.of_instrument:
                continue
            load = unknowns.collect(unknowns.unit_factor(k).flat)
            [response] = self.solve(load[None])
            variance = total(self._comm, load @ response)
            gained = max(min(deviations[k], _UNKNOWN_SCALE) ** 2 - variance, 0)
            yield (1 - self._support) * np.sqrt(gained) * response / variance

    def _few(self, targets: Floats) -> Floats:
        if len(targets) <= _TARGETS:
            return targets
        norms = np.sqrt(total(self._comm, (targets**2).sum(axis=1))).clip(min=1e-300)
        return (
            random.normal(np.arange(_TARGETS)[:, None], np.arange(len(targets))) / norms @ targets
        )

    def _noise(self, numbers: range) -> Floats:
        """Loads whose covariance is the sparse part, which is a sum of squares."""
        unknowns, penalty, known = self._unknowns, self._penalty, self._objective.information
        basis, fields = unknowns.basis, np.arange(unknowns.width)
        ids, ends = basis.rows.ids[:, None], basis.faces.ends(basis.rows.ids).round().astype(int)
        low, high = np.sort(ends, axis=1).T[:, :, None]
        across = np.sign(np.diff(ends, axis=1)) * np.sqrt(penalty.stiffness)
        indirect = np.linalg.cholesky(known.indirect).T
        amounts = np.sqrt(basis.volumes * known.lit)[:, None]
        factors = np.arange(len(self._lacking))
        own = np.sqrt(penalty.diagonal + unknowns.joined(0 * penalty.mass, self._lacking))
        loads = np.empty((len(numbers), unknowns.size))
        for load, number in zip(loads, numbers, strict=True):
            on_y = basis.faces.transpose(across * random.normal(number, 0, fields, low, high))
            on_y += np.sqrt(penalty.mass) * random.normal(number, 1, fields, ids)
            on_x = np.einsum("ck,ckl->cl", on_y, penalty.slopes)
            on_x += amounts * random.normal(number, 2, fields, ids) @ indirect
            on_w = unknowns.joined(on_x, 0.0)
            on_w += own * unknowns.joined(0 * on_x, random.normal(number, 3, factors))
            data = random.normal(number, 4, self._objective.sparse_part.rows.ids)
            load[:] = unknowns.collect(on_w)
            vectors = petsc.wrap(self._comm, data), petsc.wrap(self._comm, load)
            self._jacobian.multTransposeAdd(*vectors, vectors[1])
            for vector in vectors:
                vector.destroy()
        return loads
