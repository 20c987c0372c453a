"""The links from the unknowns to the predicted data, joined up.

x --Unknowns--> fields --Coefficients--> σa, σs --Transport--> fluence
                  └---------------------------------------------┴--Pressure--> --instrument-->

The logarithms of the factors enter the Coefficients and the Pressure.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qpat_fem.base.spaces import Tangent, Vector
from qpat_fem.forward.discretisation import LightLink
from qpat_fem.forward.pressure import Coefficients, Pressure
from qpat_fem.instruments.instrument import Instrument
from qpat_fem.inverse.bases.unknowns import Point, Unknowns
from qpat_fem.model.tissue import Tissue


@dataclass(frozen=True, eq=False)
class Chain:
    """It is a link itself, from x and the factors to the data."""

    unknowns: Unknowns
    coefficients: Coefficients
    transport: LightLink
    pressure: Pressure
    instrument: Instrument

    @classmethod
    def joining(
        cls, unknowns: Unknowns, transport: LightLink, tissue: Tissue, instrument: Instrument
    ) -> "Chain":
        """The chain through a transport equation, for the ``tissue`` on its cells."""
        coefficients = Coefficients(
            unknowns.output,
            unknowns.factors.at(transport.domain.cells.centres),
            transport.inputs[0],
            unknowns.names,
            tissue,
            unknowns.basis.averaging(transport.mesh),
        )
        pressure = Pressure(
            unknowns.output,
            unknowns.factors,
            transport.output,
            instrument.inputs[0],
            unknowns.names,
            unknowns.tissue,
            unknowns.basis.sampling(transport.mesh),
        )
        return cls(unknowns, coefficients, transport, pressure, instrument)

    def low_order(self) -> "Chain | None":
        """The same with a much cheaper transport, if there is one."""
        transport = self.transport.low_order()
        return None if transport is None else replace(self, transport=transport)

    def at(
        self,
        x: Vector,
        factors: Vector,
        tolerance: float = 1e-12,
        previous: "Jacobian | None" = None,
    ) -> "Jacobian":
        """A ``previous`` Jacobian of this chain lends its light as a start, and is then spent."""
        guess: Any = None if previous is None else previous.fluence
        return Jacobian(self, Point(x, factors), lambda c: self.transport.at(c, tolerance, guess))


class Jacobian:
    """The Tangent of a Chain. ``value`` is the prediction, and each attribute a link's Tangent.

    ``light`` gives the Tangent of the transport for the coefficients.
    """

    def __init__(self, chain: Chain, point: Point, light: Callable[[Vector], Any]) -> None:
        self.chain, self.point = chain, point
        self.fields = chain.unknowns.at(point.x)
        self.coefficients = chain.coefficients.at(self.fields.value, point.factors)
        self.fluence = light(self.coefficients.value)
        self.pressure = chain.pressure.at(self.fields.value, point.factors, self.fluence.value)

    @cached_property
    def data(self) -> Tangent:
        """A Jacobian that only steers is never asked for this, which is costly for sound."""
        return self.chain.instrument.at(self.pressure.value)

    @property
    def value(self) -> Vector:
        return self.data.value

    def with_light(self, fluence: Any) -> "Jacobian":
        """The same, but for the derivative of the light."""
        other = copy(self)
        other.fluence = fluence
        return other

    def extrapolated(self, point: Point) -> "Jacobian":
        """At another point, with the light that a slab's rough derivative leads there from here."""
        rough, here = self.fluence.rough(scattering=False), self.coefficients.value
        return Jacobian(self.chain, point, lambda coefficients: rough.moved(coefficients - here))

    def derivative(self, dx: Vector, df: Vector, tolerance: float = 1e-12) -> Vector:
        """J (dx, df)."""
        return self.data.derivative(self.pressure_derivative(dx, df, tolerance))

    def pressure_derivative(self, dx: Vector, df: Vector, tolerance: float | None) -> Vector:
        """The change of the pressure; without a ``tolerance``, as if the light stood still."""
        fields, light = self.fields.derivative(dx), self.chain.transport.output
        if tolerance is None:
            return self.pressure.derivative(fields, df, light.vector(np.zeros(light.shape)))
        fluence = self.fluence.derivative(self.coefficients.derivative(fields, df), tolerance)
        return self.pressure.derivative(fields, df, fluence)

    def transpose(self, load: Vector, tolerance: float = 1e-12, *, warm: bool = False) -> Point:
        """Jᵀ load. ``warm`` is as for the Fluence."""
        [on_pressure] = self.data.transpose(load)
        return self.pressure_transpose(on_pressure, tolerance, warm=warm)

    def pressure_transpose(self, on_pressure: Vector, tolerance: float, *, warm: bool) -> Point:
        """The transpose of `pressure_derivative`."""
        directly, on_factors, on_fluence = self.pressure.transpose(on_pressure)
        on_coefficients = self.fluence.transpose(on_fluence, tolerance, warm=warm)
        through_light, of_light = self.coefficients.transpose(*on_coefficients)
        [on_x] = self.fields.transpose(directly + through_light)
        return Point(on_x, on_factors + of_light)
