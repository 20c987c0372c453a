"""Layer peeling: the share T of a cone's light that arrives, in one pass along its axis.

With y along the axis and x across it, the share T_k of the radiance in direction v_k obeys

    ∂_y T_k + (v_k,x / v_k,y)·∇_x T_k = −σa T_k / v_k,y,     σa = q / T,     T = Σ_k w_k T_k,

where w_k is that direction's part of the clear fluence. The radiance itself jumps at the edges of
the source, which a scheme would smear; T_k does not, and w_k is known exactly. Likewise T_k has
a kink at the surface, so it is marched relative to its value in a uniform medium.
"""

from mpi4py import MPI

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Bools, Floats, Ints, ratio
from qpat_fem.base.compiler import kernel
from qpat_fem.base.parallel import collectively, total
from qpat_fem.inverse.methods.explicit.illumination import ConeLight, uniform_share
from qpat_fem.inverse.methods.explicit.marks import Mark
from qpat_fem.inverse.methods.explicit.raster import filled
from qpat_fem.transport import sampling

# The directions that sample the cone: at least, which are Fibonacci's lattice in 3D, and at most,
# since the time grows in proportion.
_DIRECTIONS = {2: 40, 3: 89}
_MOST_DIRECTIONS = 400
# Steps to a layer at least, so that none passes over a pixel.
_FEWEST_STEPS = 2
# A place is marked if more than this part of its light has come through a gap or a spent place.
_MOST_TAINTED = 0.1


def peel(
    cone: ConeLight, rates: Floats, gaps: Bools, uniform: float, marching: str
) -> tuple[Floats, Floats, Ints]:
    """T, ∫ q² dy and the marks at the sites, from q and the gaps of the data on the raster.

    T and q are relative to the T of a medium with the absorption ``uniform``. The ranks share the
    directions.
    """
    sites, raster, domain = cone.sites, cone.sites.raster, cone.sites.domain
    comm, frame = domain.comm, sampling.frame(cone.axis)
    corners = domain.cells.vertices @ frame
    low = total(comm, corners.min(axis=(0, 1)), MPI.MIN)
    high = total(comm, corners.max(axis=(0, 1)), MPI.MAX)
    pixel = 1 / np.linalg.norm(np.linalg.solve(raster.steps, frame), axis=0)
    shape = np.rint((high - low) / pixel + 1e-6).astype(int).clip(min=1)
    spacing = (high - low) / shape
    points = (low + (np.moveaxis(np.indices(shape), 0, -1) + 0.5) * spacing) @ frame.T
    inside = raster.interpolate(raster.shares, points, outside="grid-constant")
    rates = raster.interpolate(rates, points)
    gaps = raster.interpolate(gaps * 1.0, points) > 0.5

    count = int(min(_DIRECTIONS[domain.dim] * cone.narrowness, _MOST_DIRECTIONS))
    directions = cone.directions(sampling.spread(count, domain.dim - 1))[0]
    local = directions @ frame
    # The pixels that a ray moves sideways in one layer, and its path through that layer.
    drifts = local[:, 1:] / local[:, :1] * spacing[0] / spacing[1:]
    own = slice(comm.rank, None, comm.size)
    front = _Front(comm, shape[1:], drifts, spacing[0] / local[:, 0], own, uniform, marching)
    layers = []
    for layer, *fields in zip(points, rates, inside, gaps, strict=True):
        with collectively(comm):
            radiance, paths = cone.radiance(layer[..., None, :], directions[own])
        layers.append(front.cross(np.nan_to_num(radiance), paths, *fields))

    left, rates, behind_gap, behind_spent = np.swapaxes(layers, 0, 1)
    squares = np.nancumsum(rates**2, axis=0) * spacing[0]
    places = ((sites.centres @ frame - low) / spacing - 0.5).T
    left, behind_gap, behind_spent, squares = (
        ndimage.map_coordinates(filled(x), places, order=1, mode="nearest")
        for x in (left, behind_gap, behind_spent, squares)
    )
    marks = np.where((behind_spent > _MOST_TAINTED) | (left <= 0), Mark.ENERGY_EXHAUSTED, Mark.NONE)
    marks[behind_gap > _MOST_TAINTED] = Mark.BEHIND_UNMEASURED
    return left, squares, marks


class _Front:
    """For each direction the relative T_k, and its parts that met no gap and no spent place."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        shape: Ints,
        drifts: Floats,
        paths: Floats,
        own: slice,
        uniform: float,
        marching: str,
    ) -> None:
        self._comm, self._uniform, self._implicit = comm, uniform, marching == "semi-implicit"
        # Upwind forward Euler is stable only if no ray moves more than one pixel in a step.
        limit = 0 if self._implicit else int(np.ceil(np.abs(drifts).max() - 1e-9))
        self._steps = max(_FEWEST_STEPS, limit)
        self._drifts, self._paths = drifts[own] / self._steps, paths[own] / self._steps
        self._state = np.ones((3, *shape, len(self._paths)))

    def cross(
        self, radiance: Floats, paths: Floats, rates: Floats, inside: Floats, gaps: Bools
    ) -> Floats:
        """Go through a layer, given the clear radiance and its paths to the layer's middle.

        Returns its relative T, its q and the two tainted parts of its light; NaN where unlit.
        """
        state, comm, uniform = self._state, self._comm, self._uniform
        fluence, path, square = total(comm, [(radiance * paths**n).sum(-1) for n in range(3)])
        lit, fluence = fluence > 0, fluence.clip(min=1e-100)
        reference = uniform_share(uniform, path / fluence, square / fluence - (path / fluence) ** 2)
        weights, rates = radiance / fluence[..., None], rates * reference
        arriving = weights * np.exp(-uniform * (paths - self._paths * self._steps / 2))
        mean = np.zeros(rates.shape)
        for _ in range(self._steps):
            for axis, drifts in enumerate(self._drifts.T):
                rows = np.moveaxis(state, axis + 1, 1)
                rows = rows if rows.ndim == 4 else rows[:, :, None]
                _drift(rows, np.ascontiguousarray(drifts), self._implicit)
            light = arriving * state[0]
            left, passing = total(comm, [light.sum(axis=-1), light @ self._paths]).clip(min=1e-100)
            # The step takes this part of the light, and Beer's law turns that into σa.
            taken = rates * passing / left**2
            state[1, gaps], state[2, lit & (taken >= 1)] = 0, 0
            taken = np.where(np.abs(taken) < 1e-12, 1e-12, taken.clip(-1, 1 - 1e-12))
            depth = -np.log1p(-taken)
            excess = lit * inside * (depth * left / passing - uniform)
            state[0] *= np.exp(-excess[..., None] * self._paths)
            arriving *= np.exp(-uniform * self._paths)
            mean += left * taken / depth / self._steps
        tainted = 1 - total(comm, (weights * state[1:]).sum(axis=-1))
        return np.where(lit, [ratio(mean, reference), rates, *tainted], np.nan)


@kernel
def _drift(state: Floats, drifts: Floats, implicit: bool) -> None:
    """One upwind step along axis 1 of (parts, pixels, pixels, directions). What flows in is 1."""
    parts, size, others, directions = state.shape
    upwind = np.empty(directions)
    for part in range(parts):
        for other in range(others):
            upwind[:] = 1.0
            for n in range(size):
                for k in range(directions):
                    i, courant = n if drifts[k] > 0 else size - 1 - n, abs(drifts[k])
                    old = state[part, i, other, k]
                    new = old + (upwind[k] - old) * (
                        courant / (1 + courant) if implicit else courant
                    )
                    state[part, i, other, k], upwind[k] = new, new if implicit else old
