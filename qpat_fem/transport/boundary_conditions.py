"""What the outer surface does to the ordinates: it lets light in, and reflects some back.

An ordinate stands for a bin of directions. A reflection carries the flux of one bin into the bins
that its mirror image overlaps, weighted by the Fresnel coefficient averaged over the bin. The table
of these fluxes is symmetric and has the right row sums. So on a face of any orientation reflection
conserves energy, keeps isotropic light isotropic, and is transposed by reversing the directions.
"""

import numpy as np
from scipy import sparse

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.compiler import inlined, kernel
from qpat_fem.geometry.cells import Surface
from qpat_fem.transport import fresnel, sampling
from qpat_fem.transport.ordinates import Ordinates

#: A direction whose cosine to a face is smaller than this runs along it.
GRAZING = 1e-12
# The edge of total reflection cuts through bins, and so the escape of isotropic light is off by up
# to 8% for some 3D rules, however fine. Those with more ordinates than this are scaled to the exact
# escape. The default rule errs by 1 to 2%, and keeps the results that have been published with it.
_UNSCALED = 50
# Scalings of a boundary face's table, with which the published results were made.
_SCALINGS = 16


class BoundaryConditions:
    """One *entry* for each boundary face and each ordinate that enters through it.

    Entries are sorted by ordinate. Light that leaves is indexed by the entry of its reverse.

    Attributes:
        indices: the refractive one at each face.
        directions, faces: the ordinate, and the row of the Surface.
        flux: w |v·n| x area, the energy that a radiance of 1 carries through the face.
        reflectance: the share of the leaving light that comes back.
        reflecting: the entries on faces that reflect.
        coupling: radiance entering = coupling @ radiance leaving, over the reflecting entries.
    """

    def __init__(
        self, surface: Surface, ordinates: Ordinates, indices: Floats | float, mirrors: Bools
    ) -> None:
        self.indices, self.mirrors = np.broadcast_to(indices, len(surface)), mirrors
        cosines = -ordinates.directions @ surface.normals.T
        self.directions, self.faces = np.nonzero(cosines > GRAZING)
        density = ordinates.weights[self.directions] * cosines[self.directions, self.faces]
        self.flux: Floats = density * surface.areas[self.faces]
        self.reflecting: Ints = np.flatnonzero((mirrors | (self.indices != 1))[self.faces])
        self.coupling = self._couple(surface, ordinates)
        self.reflectance = np.zeros(len(self.flux))
        self.reflectance[self.reflecting] = self.coupling.sum(axis=1)

    def __len__(self) -> int:
        return len(self.flux)

    def escaping(self, leaving: Floats) -> Floats:
        """The energy lost, (faces, sources), by leaving radiance (entries, face nodes, sources)."""
        lost = (self.flux * (1 - self.reflectance))[:, None] * leaving.mean(axis=1)
        return np.column_stack([np.bincount(self.faces, x, len(self.mirrors)) for x in lost.T])

    def _couple(self, surface: Surface, ordinates: Ordinates) -> sparse.csr_array:
        size = len(self.reflecting)
        if size == 0:
            return sparse.csr_array((0, 0))
        faces, directions = self.faces[self.reflecting], self.directions[self.reflecting]
        by_face, counts = np.argsort(faces, kind="stable"), np.bincount(faces)
        firsts, lit = counts.cumsum() - counts, np.flatnonzero(counts)
        # Faces share a table if they agree in normal, index and the ordinates that enter.
        entering = np.zeros((len(counts), len(ordinates)), bool)
        entering[faces, directions] = True
        indices = np.where(self.mirrors, 0.0, self.indices)
        numbers = np.column_stack([surface.normals[lit].round(13) + 0.0, indices[lit]])
        keys = np.hstack(
            [np.ascontiguousarray(numbers).view(np.uint8), np.packbits(entering[lit], axis=1)]
        )
        _, examples, tables = np.unique(
            keys.view(f"V{keys.shape[1]}")[:, 0], return_index=True, return_inverse=True
        )
        samples = half_sphere(surface.normals.shape[1], len(ordinates))
        scaled = ordinates.directions.shape[1] == 3 and len(ordinates) > _UNSCALED
        # By index, with 0 for a mirror: the samples' reflectance, and the escape to scale to.
        kinds: dict[float, tuple[Floats, float]] = {0.0: (np.ones(len(samples)), np.nan)}
        for index in np.unique(self.indices).tolist():
            cosines = (np.arange(10_000) + 0.5) / 10_000
            escape = float(np.mean(cosines * (1 - fresnel.reflectance(cosines, index))) / 2)
            kinds[index] = fresnel.reflectance(samples[:, 0], index), escape if scaled else np.nan
        lengths, columns, values = [np.zeros(1, int)], [], []
        for face in lit[examples]:
            own = np.flatnonzero(entering[face])
            local = ordinates.directions[own] @ sampling.frame(-surface.normals[face])
            table = _table(local, ordinates.weights[own], samples, *kinds[indices[face]])
            filled = table.nonzero()
            lengths.append(np.bincount(filled[0], minlength=len(own)))
            columns.append(filled[1])
            values.append(table[filled])
        # The tables stand one below another. Each entry takes a row of its face's table, whose
        # columns count that face's entries.
        stacked = np.concatenate(values), np.concatenate(columns), np.concatenate(lengths).cumsum()
        heights = counts[lit[examples]]
        shifts = (heights.cumsum() - heights)[tables] - firsts[lit]
        chosen = np.empty(size, int)
        chosen[by_face] = np.arange(size) + np.repeat(shifts, counts[lit])
        rows = sparse.csr_array(stacked, (heights.sum(), heights.max()))[chosen]
        places = by_face[np.repeat(firsts[faces], np.diff(rows.indptr)) + rows.indices]
        return sparse.csr_array((rows.data, places, rows.indptr), (size, size))


def half_sphere(dim: int, ordinates: int) -> Floats:
    """Directions around the first axis. Each also stands for its image under a half turn."""
    if dim == 2:
        uniform = (1 + sampling.spread(16 * ordinates, 1)) / 2
    else:
        uniform = sampling.spread(max(512, 8 * ordinates), 2) * [1, 0.5]
    return sampling.cap(uniform, np.pi / 2)[0]


@kernel
def _table(
    directions: Floats, weights: Floats, samples: Floats, shares: Floats, escape: float
) -> Floats:
    """Entry [j, k]: the radiance into bin j that a radiance of 1 leaving against bin k causes.

    Directions are in a frame whose first axis is the inward normal. Reversing and then mirroring a
    direction is a half turn about that axis. Unless it is NaN, ``escape`` is the flux that an
    isotropic radiance of 1 is to lose.
    """
    count = len(directions)
    table, seen = np.zeros((count, count)), np.zeros(count)
    for s in range(len(samples)):
        j, k = nearest_bins(directions, samples[s])
        table[j, k] += samples[s, 0] * shares[s]
        table[k, j] += samples[s, 0] * shares[s]
        seen[j] += samples[s, 0]
        seen[k] += samples[s, 0]
    flux = weights * directions[:, 0]
    wanted = np.empty(count)
    for j in range(count):
        wanted[j] = flux[j] * (table[j].sum() / seen[j] if seen[j] > 0 else shares[-1])
    if not np.isnan(escape):
        wanted = np.maximum(flux - (flux - wanted) * (escape / (flux - wanted).sum()), 0.0)
    balance(table, wanted, _SCALINGS)
    return table / flux.reshape(count, 1)


@inlined
def nearest_bins(directions: Floats, sample: Floats) -> tuple[int, int]:
    """The directions nearest to a sample, and to that after a half turn about the first axis."""
    j, k, best, best_turned = 0, 0, -2.0, -2.0
    for i in range(len(directions)):
        normal, tangential = directions[i, 0] * sample[0], 0.0
        for axis in range(1, len(sample)):
            tangential += directions[i, axis] * sample[axis]
        if normal + tangential > best:
            j, best = i, normal + tangential
        if normal - tangential > best_turned:
            k, best_turned = i, normal - tangential
    return j, k


@kernel
def balance(table: Floats, wanted: Floats, scalings: int) -> None:
    """Give a symmetric table the wanted row sums, by Sinkhorn's scaling.

    A last pass only shrinks it, and what is then missing goes on the diagonal.
    """
    count, scale = len(wanted), np.ones(len(wanted))
    for sweep in range(scalings + 1):
        ratios = np.ones(count)
        for j in range(count):
            row = 0.0
            for k in range(count):
                row += scale[j] * table[j, k] * scale[k]
            if row > 0:
                ratios[j] = wanted[j] / row
        scale *= np.sqrt(ratios) if sweep < scalings else np.minimum(ratios, 1.0)
    for j in range(count):
        for k in range(count):
            table[j, k] *= scale[j] * scale[k]
        table[j, j] += max(wanted[j] - table[j].sum(), 0.0)
