"""The links from the unknowns to the predicted data, joined up.

x --Unknowns--> fields --Coefficients--> σa, σs --Transport--> fluence
                  └---------------------------------------------┴--Pressure--> --instrument-->
"""

from dataclasses import dataclass, replace

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.spaces import Vector
from qpat_fem.forward.pressure import Coefficients, Pressure
from qpat_fem.forward.transport import Fluence, Transport
from qpat_fem.instruments.images import Imager
from qpat_fem.inverse.unknowns import Unknowns
from qpat_fem.model.tissue import Tissue


@dataclass(frozen=True, eq=False)
class Chain:
    """It is a link itself, from x to the data."""

    unknowns: Unknowns
    coefficients: Coefficients
    transport: Transport
    pressure: Pressure
    instrument: Imager

    @classmethod
    def joining(
        cls, unknowns: Unknowns, transport: Transport, tissue: Tissue, instrument: Imager
    ) -> "Chain":
        """The chain through a transport equation, for the ``tissue`` on its cells."""
        basis, fields, names = unknowns.basis, unknowns.output, unknowns.names
        averaging, sampling = basis.averaging(transport.mesh), basis.sampling(transport.mesh)
        coefficients = Coefficients(fields, transport.inputs[0], names, tissue, averaging)
        pressure = Pressure(
            fields, transport.output, instrument.inputs[0], names, unknowns.tissue, sampling
        )
        return cls(unknowns, coefficients, transport, pressure, instrument)

    def rough(self) -> "Chain | None":
        """The same with a much cheaper transport, if there is one."""
        transport = self.transport.rough()
        return None if transport is None else replace(self, transport=transport)

    def at(
        self, x: Vector, tolerance: float = 1e-12, previous: "Jacobian | None" = None
    ) -> "Jacobian":
        """A ``previous`` Jacobian of this chain lends its light as a start, and is then spent."""
        return Jacobian(self, x, tolerance, None if previous is None else previous.fluence)


class Jacobian:
    """The Tangent of a Chain. ``value`` is the prediction, and each attribute a link's Tangent."""

    def __init__(self, chain: Chain, x: Vector, tolerance: float, guess: Fluence | None) -> None:
        self.chain, self.x = chain, x
        self.fields = chain.unknowns.at(x)
        self.coefficients = chain.coefficients.at(self.fields.value)
        self.fluence = chain.transport.at(self.coefficients.value, tolerance, guess)
        self.pressure = chain.pressure.at(self.fields.value, self.fluence.value)
        self.data = chain.instrument.at(self.pressure.value)
        self.value = self.data.value

    def derivative(self, dx: Vector, tolerance: float = 1e-12) -> Vector:
        """J dx."""
        fields = self.fields.derivative(dx)
        fluence = self.fluence.derivative(self.coefficients.derivative(fields), tolerance)
        return self.data.derivative(self.pressure.derivative(fields, fluence))

    def local_derivative(self, dx: Vector) -> Vector:
        """J dx if the light stood still."""
        light = self.chain.transport.output
        still = light.vector(np.zeros(light.shape))
        return self.data.derivative(self.pressure.derivative(self.fields.derivative(dx), still))

    def transpose(
        self, load: Vector, tolerance: float = 1e-12, *, warm: bool = False
    ) -> tuple[Vector, ...]:
        """Jᵀ load. ``warm`` is as for the Fluence."""
        directly, on_fluence = self.pressure.transpose(*self.data.transpose(load))
        on_coefficients = self.fluence.transpose(on_fluence, tolerance, warm=warm)
        [through_light] = self.coefficients.transpose(*on_coefficients)
        return self.fields.transpose(directly + through_light)

    def on_sites(self, per_datum: Floats) -> Floats:
        """Numbers for each datum, handed to the sites that it takes from: shape (sites,)."""
        [load] = self.data.transpose(self.value.space.vector(per_datum))
        return load.values.sum(axis=(0, 1, 3))
