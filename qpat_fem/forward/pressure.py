"""The links on either side of the transport: unknown fields to coefficients, and light to pressure.

The unknown fields are constant on each of some *sites*, which may be cells or pixels. They have
the shape (sites, fields). A last column without a name is the scale of the data.
"""

from collections.abc import Sequence

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.petsc import LinearMap
from qpat_fem.base.spaces import Link, Space, Tangent, Vector
from qpat_fem.model.tissue import Optics, Tissue


class Coefficients(Link):
    """σa and σs on the light's cells: the known terms there, plus the unknown ones averaged.

    Args:
        tissue: on the light's cells.
        averaging: from the sites to those cells.
    """

    def __init__(
        self,
        fields: Space,
        coefficients: Space,
        names: Sequence[str],
        tissue: Tissue,
        averaging: LinearMap,
    ) -> None:
        self.inputs, self.output = (fields,), coefficients
        self._names, self._tissue, self._averaging = names, tissue, averaging

    def at(self, fields: Vector) -> Tangent:
        tissue, names, space = self._tissue, self._names, self.inputs[0]

        def averaged(values: Floats) -> dict[str, Floats]:
            return dict(zip(names, self._averaging.apply(values.T[: len(names)]), strict=True))

        def transpose(load: Floats) -> tuple[Floats]:
            on_cells = tissue.split(Optics(load[0], load[1], np.zeros_like(load[0])), names)
            out = np.zeros(space.shape)
            out[:, : len(names)] = self._averaging.transpose(on_cells).T
            return (out,)

        return self._tangent(
            np.array(tissue.optics(averaged(space.values(fields)))[:2]),
            lambda change: np.array(tissue.combine(averaged(change))[:2]),
            transpose,
        )


class Pressure(Link):
    """scale x Υ σa φ on the sites, from the unknown fields and the fluence.

    Its output has the shape (sources, wavelengths, sites, nodes): a pixel has one node, for its
    mean, and a cell has one at each corner.

    Args:
        tissue: on the sites.
        sampling: from the nodes of the light's cells to those of the sites.
    """

    def __init__(
        self,
        fields: Space,
        fluence: Space,
        pressure: Space,
        names: Sequence[str],
        tissue: Tissue,
        sampling: LinearMap,
    ) -> None:
        self.inputs, self.output = (fields, fluence), pressure
        self._names, self._tissue, self._sampling = names, tissue, sampling

    def at(self, fields: Vector, fluence: Vector) -> Tangent:
        values, named = self.inputs[0].values(fields), len(self._names)
        optics, scale = self._tissue.optics(self._by_name(values)), values[:, named:].prod(axis=1)
        efficiency = optics.gruneisen * optics.absorption
        light = self._sampled(self.inputs[1].values(fluence))

        def derivative(change: Floats, of_fluence: Floats) -> Floats:
            moved = self._tissue.combine(self._by_name(change))
            local = moved.gruneisen * optics.absorption + optics.gruneisen * moved.absorption
            local = scale * local + efficiency * change[:, named:].sum(axis=1)
            through_light = (scale * efficiency)[:, :, None] * self._sampled(of_fluence)
            return local[:, :, None] * light + through_light

        def transpose(load: Floats) -> tuple[Floats, Floats]:
            local = np.einsum("swcn,swcn->wc", load, light)
            on_optics = Optics(optics.gruneisen * local, 0 * local, optics.absorption * local)
            on_fields = np.empty_like(values)
            on_fields[:, :named] = (scale * self._tissue.split(on_optics, self._names)).T
            on_fields[:, named:] = (efficiency * local).sum(axis=0)[:, None]
            on_light = ((scale * efficiency)[:, :, None] * load).reshape(*load.shape[:2], -1)
            return on_fields, self._sampling.transpose(on_light).reshape(self.inputs[1].shape)

        return self._tangent((scale * efficiency)[:, :, None] * light, derivative, transpose)

    def shares(self, fields: Vector) -> Floats:
        """d ln pressure / d ln field if the light stood still: (wavelengths, sites, fields)."""
        values = self.inputs[0].values(fields)
        optics = self._tissue.optics(self._by_name(values))
        shares = np.ones((*optics.absorption.shape, values.shape[1]))
        for k, name in enumerate(self._names):
            term = self._tissue.terms[name]
            whole = np.maximum(getattr(optics, term.coefficient), 1e-300)
            shares[:, :, k] = np.outer(term.spectrum, values[:, k]) / whole
            shares[:, :, k] *= term.coefficient != "scattering"
        return shares

    def _by_name(self, values: Floats) -> dict[str, Floats]:
        return dict(zip(self._names, values.T, strict=False))

    def _sampled(self, fluence: Floats) -> Floats:
        flat = fluence.reshape(*fluence.shape[:2], -1)
        return self._sampling.apply(flat).reshape(self.output.shape)
