"""The chain from parameters to data as plain vectors, for users' own optimisers and priors."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import one_thread, total
from qpat_fem.base.spaces import Tangent, Vector
from qpat_fem.forward.experiment import Experiment
from qpat_fem.geometry.image import Image
from qpat_fem.inverse.bases.pixels import PixelBasis
from qpat_fem.inverse.bases.unknowns import Unknowns
from qpat_fem.inverse.chain import Chain, Jacobian
from qpat_fem.inverse.data.measurement import Datum
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.problem import posed
from qpat_fem.model.fields import Function
from qpat_fem.model.medium import Medium, with_fields


class _Fields(Unknowns):
    """The unknowns themselves in place of their logarithms, so that they may be zero."""

    def at(self, x: Vector) -> Tangent:
        return self._mixed_tangent(self.inputs[0].values(x), 1.0)


class ForwardModel:
    """Parameters to predicted data, and the Jacobian. Every rank holds whole vectors.

    The parameters are the first unknown on all sites, then the second, and so on. Sites are cells
    in the order of the mesh file, pixels in the order of the flattened image, or regions by their
    numbers. The data run through the sources, within each through the wavelengths, and then
    through the sites that have a datum, or through the detectors and their samples that count. If
    the detectors state a ``band``, the samples' cosine coefficients within it take their place.

    Args:
        experiment, data, start: as for `reconstruct`. With None for the data, the prediction is the
            mean pressure on every site.
        unknowns, basis, pixel_size, per_region, known_regions, mask: likewise.

    Attributes:
        start: the parameters of the starting medium.
        data: the measured ones.
        shape: the numbers of data and of parameters.
        sites: the cell's or the region's number, or the index into the flattened ``pixels``, of
            each parameter of one unknown.
        centres: (sites, dim).
        pixels: with that basis, an image that has the unknowns' pixels.
    """

    @one_thread()
    def __init__(
        self,
        experiment: Experiment,
        data: Sequence[Datum | Sequence[Datum]] | None,
        start: Medium,
        *,
        unknowns: Sequence[str],
        basis: str = "cells",
        pixel_size: float | None = None,
        per_region: bool = False,
        known_regions: Sequence[str | int] = (),
        mask: Any = None,
    ) -> None:
        sites: dict[str, Any] = {"per_region": per_region, "known_regions": known_regions}
        given = {"unknowns": unknowns, "basis": basis, "pixel_size": pixel_size, "mask": mask}
        options = Options(**given, **sites, noise=0.0, texture=0)
        everywhere = [[1.0] * experiment.shape[1]] * experiment.shape[0]
        problem = posed(experiment, everywhere if data is None else data, start, options, raw=True)
        self._basis = own = problem.basis
        self._medium, self._tolerance = start, experiment.options.tolerance or 1e-8
        self._unknowns = _Fields(own, problem.tissue, options.unknowns, problem.factors, **sites)
        transport, tissue = problem.light().at(None)
        instrument = problem.measurement.instrument
        self._latest: tuple[Floats, Jacobian] | None = None
        self._chain = Chain.joining(self._unknowns, transport, tissue, instrument)
        numbers = self._unknowns.labels if per_region else own.rows.ids
        free = self._unknowns.free
        self.sites: Ints = np.unique(np.concatenate(own.rows.comm.allgather(numbers[free])))
        self._places = np.searchsorted(self.sites, numbers[free])
        volumes = own.volumes[:, None]
        sizes = self._summed(volumes)
        self.start: Floats = (self._summed(volumes * self._unknowns.start) / sizes).ravel()
        self.centres: Floats = (self._summed(volumes * own.centres) / sizes).T
        if (mixing := self._unknowns.mixing) is not None:
            self.centres = mixing.means(own.centres)[np.isin(mixing.numbers, self.sites)]
        self.pixels: Image | None = None
        if isinstance(own, PixelBasis):
            self.pixels, self.sites = own.like, own.pixels_of(self.sites)
        self._measured = self._whole(problem.measurement.measured)
        self.data: Floats = self._whole(problem.measurement.values)[self._measured]
        self.shape = len(self.data), len(self.start)

    def __call__(self, parameters: ArrayLike) -> Floats:
        """The predicted data."""
        return self._whole(self._at(parameters).value.values)[self._measured]

    def jacobian(self, parameters: ArrayLike) -> LinearOperator:
        """The derivative there, with its exact transpose. Each product costs a solve per image."""
        linear, unknowns = self._at(parameters), self._unknowns
        output = self._chain.instrument.output

        @one_thread()
        def forward(change: Floats) -> Floats:
            point = unknowns.point(self._on_sites(change, 0 * unknowns.start), 0.0)
            return self._whole(linear.derivative(*point, self._tolerance).values)[self._measured]

        @one_thread()
        def back(load: Floats) -> Floats:
            whole = np.zeros(self._measured.shape)
            whole[self._measured] = load.ravel()
            own = output.vector(whole[..., output.rows.ids])
            return self._summed(linear.transpose(own, self._tolerance).x.values).ravel()

        return LinearOperator(self.shape, forward, back, dtype=float)

    def petsc_jacobian(self, parameters: ArrayLike) -> PETSc.Mat:
        """The same as a shell matrix, whose vectors the ranks share in runs."""
        return petsc.shared_operator(self._basis.body.world, self.jacobian(parameters))

    def torch(self, parameters: Any) -> Any:
        """The predicted data from a PyTorch tensor, as one through which gradients flow."""
        try:
            from qpat_fem.inverse.autograd import Prediction
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError(
                f"{error}. Install qpat_fem with the extra [torch]."
            ) from None
        return Prediction.apply(parameters, self)

    def fields(self, parameters: ArrayLike) -> dict[str, Function | Image]:
        """The unknowns by name, as a Reconstruction has them."""
        columns = self._on_sites(self._checked(parameters), self._unknowns.start).T
        mixed = self._unknowns.mixed(dict(zip(self._unknowns.names, columns, strict=True)))
        return {name: self._basis.field(values, name) for name, values in mixed.items()}

    def medium(self, parameters: ArrayLike) -> Medium:
        """The start, with those fields."""
        return with_fields(self._medium, self.fields(parameters))

    @one_thread()
    def _at(self, parameters: ArrayLike) -> Jacobian:
        """The last solution is kept. It lends no guess, or its Jacobian would be spent."""
        values = self._checked(parameters)
        if (values < 0).any():
            raise InputError(
                f"a parameter is negative: {values.min():.3g}. Give the optimiser bounds, or let "
                "it work on logarithms."
            )
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], values):
            point = self._unknowns.point(self._on_sites(values, self._unknowns.start), 0.0)
            self._latest = latest = values, self._chain.at(*point, self._tolerance)
        return latest[1]

    def _checked(self, parameters: ArrayLike) -> Floats:
        values = np.array(parameters, float)
        if values.shape != self.start.shape or not np.isfinite(values).all():
            raise InputError(
                f"the parameters must be {len(self.start)} finite numbers in a flat array, but "
                f"their shape is {values.shape}."
            )
        return values

    def _on_sites(self, parameters: Floats, known: Floats) -> Floats:
        """Shape (local sites, fields), with ``known`` in the known regions."""
        values = known.copy()
        values[self._unknowns.free] = parameters.reshape(known.shape[1], -1).T[self._places]
        return values

    def _summed(self, on_sites: Floats) -> Floats:
        """The transpose of `_on_sites`: shape (fields, parameters of each)."""
        columns = on_sites[self._unknowns.free].T
        sums = [np.bincount(self._places, x, len(self.sites)) for x in columns]
        return total(self._basis.rows.comm, np.array(sums, float))

    def _whole(self, data: Any) -> Any:
        rows = self._chain.instrument.output.rows
        return np.moveaxis(rows.whole(np.moveaxis(data, 2, 0)), 0, 2)
