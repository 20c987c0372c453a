"""The links on either side of the transport: unknown fields to coefficients, and light to pressure.

The unknown fields are constant on each of some *sites*, which may be cells or pixels. They have
the shape (sites, fields). Both links also take the logarithms of the Factors.
"""

from collections.abc import Sequence

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.linear_maps import LinearMap
from qpat_fem.base.spaces import Link, Space, Tangent, Vector
from qpat_fem.forward.factors import Factors
from qpat_fem.model.tissue import Tissue


class Coefficients(Link):
    """σa and σs on the light's cells: the known terms there, plus the unknown ones averaged.

    Args:
        tissue: on the light's cells.
        averaging: from the sites to those cells.
    """

    def __init__(
        self,
        fields: Space,
        factors: Factors,
        coefficients: Space,
        names: Sequence[str],
        tissue: Tissue,
        averaging: LinearMap,
    ) -> None:
        self.inputs, self.output, self._factors = (fields, factors.space), coefficients, factors
        self._names, self._tissue, self._averaging = names, tissue, averaging

    def at(self, fields: Vector, logarithms: Vector) -> Tangent:
        names, factors, f = self._names, self._factors, self._factors.whole(logarithms)

        def averaged(values: Floats) -> dict[str, Floats]:
            return dict(zip(names, self._averaging.apply(values.T), strict=True))

        def derivative(change: Floats, df: Floats) -> Floats:
            by_factors = factors.change(tissue, f, factors.whole(factors.space.vector(df)))
            return np.add(tissue.combine(averaged(change))[:2], by_factors[:2])

        def transpose(load: Floats) -> tuple[Floats, Floats]:
            on_optics = {"absorption": load[0], "scattering": load[1]}
            on_sites = self._averaging.transpose(tissue.split(on_optics, names))
            on_factors = factors.summed(factors.load(tissue, f, on_optics))
            return np.ascontiguousarray(on_sites.T), on_factors

        tissue = self._tissue.with_values(averaged(self.inputs[0].values(fields)))
        tissue = factors.applied(tissue, f)
        return self._tangent(np.array(tissue.optics()[:2]), derivative, transpose)


class Pressure(Link):
    """gain x Υ σa φ on the sites, from the unknown fields, the factors and the fluence.

    Its output has the shape (sources, wavelengths, sites, nodes): a pixel has one node, for its
    mean, and a cell has one at each corner.

    Args:
        tissue: on the sites.
        sampling: from the nodes of the light's cells to those of the sites.
    """

    def __init__(
        self,
        fields: Space,
        factors: Factors,
        fluence: Space,
        pressure: Space,
        names: Sequence[str],
        tissue: Tissue,
        sampling: LinearMap,
    ) -> None:
        self.inputs, self.output = (fields, factors.space, fluence), pressure
        self._names, self._factors, self._tissue, self._sampling = names, factors, tissue, sampling

    def at(self, fields: Vector, logarithms: Vector, fluence: Vector) -> Tangent:
        factors, f = self._factors, self._factors.whole(logarithms)
        tissue, gains = self.tissue(fields, logarithms), factors.gains(f)[:, :, None]
        absorption, gruneisen = map(tissue.coefficient, ("absorption", "gruneisen"))
        light = self._sampled(gains * self.inputs[2].values(fluence).reshape(*gains.shape[:2], -1))

        def efficiency() -> Floats:
            """Υ σa. A volume's takes much memory, so it is not kept."""
            return (gruneisen * absorption)[:, :, None]

        def derivative(change: Floats, own: Floats, of_fluence: Floats) -> Floats:
            df, moved = factors.whole(factors.space.vector(own)), self._by_name(change)
            local = tissue.coefficient("gruneisen", moved) * absorption
            local = local + tissue.coefficient("absorption", moved) * gruneisen
            result = self._sampled(gains * of_fluence.reshape(*gains.shape[:2], -1))
            if df[~factors.with_fields].any():
                by_factors = factors.change(tissue, f, df)
                local = (
                    local + by_factors.gruneisen * absorption + by_factors.absorption * gruneisen
                )
                result += (factors.on_images @ df)[:, :, None, None] * light
            result *= efficiency()
            result += local[:, :, None] * light
            return result

        def transpose(load: Floats) -> tuple[Floats, Floats, Floats]:
            weighted = efficiency() * load
            on_gains = np.einsum("swcn,swcn->sw", weighted, light)
            on_light = self._sampling.transpose(weighted.reshape(*load.shape[:2], -1))
            del weighted
            local = np.einsum("swcn,swcn->wc", load, light)
            on_optics = {"absorption": gruneisen * local, "gruneisen": absorption * local}
            on_factors = factors.load(tissue, f, on_optics)
            on_factors += np.tensordot(on_gains, factors.on_images)
            return (
                np.ascontiguousarray(tissue.split(on_optics, self._names).T),
                factors.summed(on_factors),
                (gains * on_light).reshape(self.inputs[2].shape),
            )

        return self._tangent(efficiency() * light, derivative, transpose)

    def tissue(self, fields: Vector, logarithms: Vector) -> Tissue:
        """On the sites, with these fields and factors."""
        tissue = self._tissue.with_values(self._by_name(self.inputs[0].values(fields)))
        return self._factors.applied(tissue, self._factors.whole(logarithms))

    def shares(self, fields: Vector, logarithms: Vector) -> Floats:
        """d ln pressure / d ln field if the light stood still: (wavelengths, sites, fields)."""
        tissue = self.tissue(fields, logarithms)
        shares = np.zeros((*self.output.shape[1:3], len(self._names)))
        for k, name in enumerate(self._names):
            term = tissue.terms[name]
            if term.coefficient != "scattering":
                whole = np.maximum(tissue.coefficient(term.coefficient), 1e-300)
                shares[:, :, k] = np.outer(term.spectrum, term.values) / whole
        return shares

    def on_sites(self, fluence: Vector) -> Floats:
        """The mean fluence of each site: shape (sources, wavelengths, sites)."""
        return self._sampled(
            self.inputs[2].values(fluence).reshape(*self.output.shape[:2], -1)
        ).mean(axis=3)

    def _by_name(self, values: Floats) -> dict[str, Floats]:
        return dict(zip(self._names, values.T, strict=True))

    def _sampled(self, fluence: Floats) -> Floats:
        return self._sampling.apply(fluence).reshape(self.output.shape)
