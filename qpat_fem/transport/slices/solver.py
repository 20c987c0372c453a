"""Accelerated solves of all wavenumbers, their derivative, and its transpose.

The equations have the form x = T x + b of `dg.equations`. The vector x holds the moments of all the
light, and then the radiance that enters at reflecting edges. Reversing the azimuths and conjugating
transposes a sweep, and multiplies the moments by (−1)^l. So one solver serves the adjoint too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.gathers import without_subnormals
from qpat_fem.base.workspace import Workspace
from qpat_fem.transport.krylov import Krylov
from qpat_fem.transport.slices.diffusion import Diffusion, Elements
from qpat_fem.transport.slices.directions import Directions
from qpat_fem.transport.slices.sweep import add_products, sweep, sweep_order
from qpat_fem.transport.slices.triangles import Triangles
from qpat_fem.transport.slices.uncollided import Uncollided
from qpat_fem.transport.slices.wavenumbers import COUNT

#: From this tolerance on, all sweeps are in single precision. Their rounding is relative in every
#: cell, where the tolerance is relative to the brightest.
SINGLE = 2e-7

#: Rays, and their intensity.
type Beam = tuple[Uncollided, float]


class _Parts(NamedTuple):
    """Views of a vector."""

    moments: Floats  #: (modes, cells, 3, wavenumbers)
    reflected: Floats  #: (2 parts, directions, 2 x outer edges, wavenumbers), or with no edges


class Equations:
    """Streaming, scattering and reflection on one mesh, with one refractive ``index``.

    ``kernel`` has the k_l of `Scattering` in each cell, and ``numbers`` are the wavenumbers.
    """

    def __init__(
        self, mesh: Triangles, directions: Directions, kernel: Floats, index: float, numbers: Floats
    ) -> None:
        self.mesh, self.directions, self.kernel, self.numbers = mesh, directions, kernel, numbers
        self.index, self.space = index, Workspace()
        steepness = np.linalg.norm(mesh.gradients, axis=2)
        cosines = (
            mesh.gradients @ directions.vectors[:: directions.rings, :2].T / steepness[..., None]
        )
        self._order, reached = sweep_order(np.moveaxis(cosines, 2, 0).copy(), mesh.neighbours)
        if reached.min() < len(mesh):
            raise InputError("some of the mesh's triangles overlap others. Mesh the section again.")
        self.inflow = directions.inflow(mesh)
        self.reflectance: Floats = np.zeros(self.inflow.shape)
        self.reflects = bool(index != 1 or mesh.mirrors.any())
        reflection: Floats = np.zeros(0)
        if self.reflects:
            reflection = directions.reflection(mesh, index)
            self.reflectance = reflection.sum(axis=3).transpose(2, 0, 1).reshape(self.inflow.shape)
        passing, lost = self.inflow.sum(axis=0), (self.inflow * (1 - self.reflectance)).sum(axis=0)
        self.elements = Elements(mesh, numbers, 2 * lost / (2 - lost / passing))
        harmonics = directions.modes(directions.vectors)
        tables = harmonics, directions.vectors, mesh.gradients, numbers, reflection
        self._tables = {np.dtype(x): [table.astype(x) for table in tables] for x in "fd"}
        self._shapes = [
            (len(directions.degrees), len(mesh), 3, COUNT),
            (2, len(directions), mesh.outer_dofs.size * self.reflects, COUNT),
        ]
        self.size = int(np.prod(self._shapes, axis=1).sum())
        self.krylov = Krylov(MPI.COMM_SELF, self.size, {}, mixed=self.space)

    def parts(self, vector: Floats) -> _Parts:
        """Split a flat vector."""
        pieces = np.split(vector.reshape(-1), [np.prod(self._shapes[0])])
        return _Parts(*(x.reshape(shape) for x, shape in zip(pieces, self._shapes, strict=True)))

    def scatter(self, moments: Floats, strengths: Floats, dtype: Any) -> Floats:
        """Moments times ``strengths[degree, cell]``, in a work space."""
        factors = strengths.astype(dtype)[self.directions.degrees, :, None, None]
        out = self.space("emission", moments.shape, dtype)
        return np.multiply(moments, factors, out=out, dtype=dtype)

    def source(self, emission: Floats, reflected: Floats | None, name: str) -> Floats:
        """The source of a sweep, from its moments or from the first alone, in a work space."""
        dofs, even = self.mesh.vertices.size, self.directions.even
        shape = 2, len(self.directions), dofs + self.mesh.outer_dofs.size, COUNT
        psi = self.space(name, shape, emission.dtype)
        if len(emission) == 1:
            psi[0, :, :dofs], psi[1] = emission.reshape(dofs, COUNT), 0
        else:
            harmonics, rows = self._tables[psi.dtype][0], emission.reshape(len(emission), -1)
            for part, modes in zip(
                self._inside(psi), (slice(even), slice(even, None)), strict=True
            ):
                np.matmul(harmonics[:, modes], rows[modes], out=part)
        psi[:, :, dofs:] = reflected if self.reflects and reflected is not None else 0
        return psi

    def sweep(self, psi: Floats, total: Floats) -> Floats:
        """Replace a `source` by its radiance, for σt = ``total``."""
        _, vectors, gradients, numbers, _ = self._tables[psi.dtype]
        with without_subnormals():
            sweep(
                psi,
                vectors,
                self._order,
                gradients,
                self.mesh.across,
                total.astype(psi.dtype),
                numbers,
            )
        return psi

    def collect(self, psi: Floats) -> Floats:
        """The vector of a radiance, in a work space: its moments, and what the outline reflects."""
        directions, vector = self.directions, self.space("collected", (self.size,), psi.dtype)
        harmonics, *_, reflection = self._tables[psi.dtype]
        out, even = self.parts(vector), directions.even
        analysis, rows = (
            harmonics.T * directions.weights.astype(psi.dtype),
            out.moments.reshape(len(out.moments), -1),
        )
        for part, modes in zip(self._inside(psi), (slice(even), slice(even, None)), strict=True):
            np.matmul(analysis[modes], part, out=rows[modes])
        if self.reflects:
            leaving = psi.take(self.mesh.outer_dofs.ravel(), axis=2)[:, directions.reverses]
            shape = 2, directions.azimuths, directions.rings, -1, 2 * COUNT
            leaving, entering = (
                np.moveaxis(x.reshape(shape), 1, 3) for x in (leaving, out.reflected)
            )
            np.matmul(reflection, leaving, out=entering)
        return vector

    def _inside(self, psi: Floats) -> Floats:
        """A view of a radiance without what enters, with one row for each part and direction."""
        return psi.reshape(*psi.shape[:2], -1)[:, :, : self.mesh.vertices.size * COUNT]


class Operator:
    """The equations with σa and σs in each cell. A ``spent`` one hands over its memory."""

    def __init__(
        self,
        equations: Equations,
        absorption: Floats,
        scattering: Floats,
        spent: "Operator | None" = None,
    ) -> None:
        self.equations, self.scattering = equations, scattering
        self.strengths = scattering * equations.kernel
        self.total = absorption + self.strengths[0]
        # The mean free path is the size of the section at most.
        transport = np.maximum(self.total - self.strengths[1], equations.mesh.areas.sum() ** -0.5)
        self.diffusion: Diffusion = Diffusion(
            equations.elements, 1 / (3 * transport), absorption, spent.diffusion if spent else None
        )

    def invert(self, rhs: Floats, tolerance: float, guess: Floats | None) -> tuple[Floats, int]:
        """Solve (I − T) x = rhs, and count the iterations. The ``guess`` is overwritten."""
        equations, dtype = self.equations, precision(tolerance)

        def apply(vector: Floats, out: Floats) -> None:
            x, own = equations.parts(vector), min(vector.dtype, np.dtype(dtype))
            emission = equations.scatter(x.moments, self.strengths, own)
            psi = equations.sweep(equations.source(emission, x.reflected, "radiance"), self.total)
            np.subtract(vector, equations.collect(psi), out=out)

        vector = np.zeros(rhs.shape) if guess is None else guess
        warm = guess is not None
        return vector, equations.krylov.solve(
            apply, self._correct, rhs, vector, tolerance, warm=warm
        )

    def _correct(self, residual: Floats, corrected: Floats) -> None:
        """Add the error that diffusion expects, as in `dg.acceleration`: φ, and J = −D ∇φ."""
        if corrected is not residual:
            corrected[:] = residual
        equations, mesh = self.equations, self.equations.mesh
        x, diffusivity = equations.parts(corrected), self.diffusion.diffusivity[:, None, None]
        loads = mesh.integrate(self.strengths[0, :, None, None] * x.moments[0])
        if equations.reflects:
            entering = x.reflected[0].reshape(*equations.inflow.shape, -1)
            flux = np.einsum("de,dek->ek", equations.inflow * mesh.lengths / 2, entering)
            np.add.at(loads.reshape(-1, COUNT), mesh.outer_dofs, flux.reshape(-1, 2, COUNT))
        fluence = self.diffusion.solve(loads)
        x.moments[0] += fluence
        currents = -np.sqrt(3) * diffusivity * (mesh.gradients.transpose(0, 2, 1) @ fluence)
        x.moments[1:3] += currents.transpose(1, 0, 2)[:, :, None]
        x.moments[equations.directions.even] -= (
            np.sqrt(3) * diffusivity * equations.numbers * fluence
        )
        if equations.reflects:
            on_outline = fluence.reshape(-1, COUNT)[mesh.outer_dofs].reshape(-1, 2 * COUNT)
            entering += equations.reflectance[:, :, None] * on_outline


class Solution:
    """The light of one image. An ``earlier`` one of the same equations is its start, and is spent.

    Attributes:
        fluence: (cells, 3), the mean over the slab.
        missed: what a DiffusedDerivative has lacked, and at which σt, for later ones to use again.
    """

    def __init__(
        self,
        operator: Operator,
        beams: Sequence[Beam],
        tolerance: float,
        earlier: "Solution | None" = None,
    ) -> None:
        self.operator, self._equations, self.beams = operator, operator.equations, beams
        # Single precision has no room for the units, so the light is solved for in this one.
        rhs = self._uncollided(None, precision(tolerance), 1.0)
        self._unit: float = earlier._unit if earlier else _size(rhs)
        self._adjoint: Floats | None = earlier._adjoint if earlier else None
        self.missed: tuple[Floats, Floats] | None = earlier.missed if earlier else None
        self._state: Floats
        self._state, self.iterations = operator.invert(
            rhs / self._unit, tolerance, earlier._state if earlier else None
        )
        self._parts = self._equations.parts(self._state)
        self.fluence = self._unit * self._parts.moments[0].sum(axis=2)

    def moment(self, mode: int) -> Floats:
        """Of all the light, for each wavenumber: shape (cells, 3, wavenumbers)."""
        return self._unit * self._parts.moments[mode]

    def derivative(self, absorption: Floats, scattering: Floats, tolerance: float) -> Floats:
        """The change of the fluence for changes of σa and σs. Its source is δσs k φ − δσt ψ."""
        equations, dtype = self._equations, precision(tolerance)
        strengths = scattering * equations.kernel
        attenuation = absorption + strengths[0]
        size, psi = _size(attenuation) + _size(strengths), self._radiance(dtype)
        emission = equations.scatter(self._parts.moments, strengths / size, dtype)
        source, losses = equations.source(emission, None, "radiance"), attenuation.repeat(3) / size
        source[:, :, : len(losses)] -= psi[:, :, : len(losses)] * losses[:, None].astype(dtype)
        rhs = self._uncollided(attenuation / size, dtype, 1 / self._unit)
        rhs += equations.collect(equations.sweep(source, self.operator.total))
        change = equations.parts(self.operator.invert(rhs, tolerance, None)[0])
        return size * self._unit * change.moments[0].sum(axis=2)

    def transpose(self, load: Floats, tolerance: float, *, warm: bool) -> tuple[Floats, Floats]:
        """The loads on σa and σs from one on the fluence. ``warm`` is as for a `Radiance`."""
        operator, equations, dtype = self.operator, self._equations, precision(tolerance)
        mesh, directions = equations.mesh, equations.directions
        source = mesh.represent(load[:, :, None]).repeat(COUNT, axis=2)[None]
        source = (source / (size := _size(source))).astype(dtype)
        psi = equations.sweep(equations.source(source, None, "radiance"), operator.total)
        guess = self._adjoint / size if warm and self._adjoint is not None else None
        vector = operator.invert(equations.collect(psi).copy(), tolerance, guess)[0]
        if warm:
            self._adjoint = size * vector
        adjoint, light = equations.parts(vector), self._radiance(dtype)
        emission = equations.scatter(adjoint.moments, operator.strengths, dtype)
        emission[:1] += source
        psi = equations.sweep(
            equations.source(emission, adjoint.reflected, "radiance"), operator.total
        )

        # A change of σt takes away ⟨importance ψ⟩, and one of σs k_l gives back its moments' share.
        lost = np.zeros((len(mesh), COUNT))
        for d, reverse in enumerate(directions.reverses):
            add_products(light[0, d], psi[0, reverse], directions.weights[d], lost)
            add_products(light[1, d], psi[1, reverse], -directions.weights[d], lost)
        gained = np.zeros((len(equations.kernel), len(mesh), COUNT))
        for m, degree in enumerate(directions.degrees):
            own, theirs = (
                x.moments[m].reshape(-1, COUNT).astype(dtype) for x in (self._parts, adjoint)
            )
            add_products(own, theirs, (-1.0) ** degree, gained[degree])
            emission[m] *= (-1) ** int(degree)
        scales = size * self._unit * mesh.areas / 12
        on_attenuation = -scales * lost.sum(axis=1)
        for rays, intensity in self.beams:
            on_attenuation += (
                size * intensity * rays.transpose(directions, operator.total, emission)
            )
        on_strengths = scales * (equations.kernel * gained.sum(axis=2)).sum(axis=0)
        return on_attenuation, on_strengths + equations.kernel[0] * on_attenuation

    def _radiance(self, dtype: Any) -> Floats:
        """One sweep brings it back from the moments."""
        operator, equations = self.operator, self._equations
        emission = equations.scatter(self._parts.moments, operator.strengths, dtype)
        source = equations.source(emission, self._parts.reflected, "recalled")
        return equations.sweep(source, operator.total)

    def _uncollided(self, change: Floats | None, dtype: Any, factor: float) -> Floats:
        """A vector with ``factor`` times the moments U, or their derivative for a change of σt."""
        equations, vector = self._equations, np.zeros(self._equations.size, dtype)
        moments = equations.parts(vector).moments
        for rays, intensity in self.beams:
            rays.add_moments(
                equations.directions, factor * intensity, self.operator.total, change, moments
            )
        return vector


def precision(tolerance: float) -> Any:
    """That of the sweeps of a solve."""
    return np.float32 if tolerance >= SINGLE else np.float64


def _size(values: Floats) -> float:
    return float(max(values.max(), -values.min())) or 1.0
