"""The boundary term ∫ |v·n| (ψ − g) w, where g is the inflow plus the reflected light."""

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.transport.scheme import Setting
from qpat_fem.transport.supg.space import ElementSpace


class BoundaryTerms:
    """On the nodes. Radiance and loads have the shape (local nodes, ordinates)."""

    def __init__(self, setting: Setting, space: ElementSpace) -> None:
        self._conditions = conditions = setting.conditions
        self._space, weights = space, setting.ordinates.weights
        self._shape = space.size, len(weights)
        self._dofs, self._mass, self._embedding = space.faces()
        self._entering = (
            self._dofs[conditions.faces] * np.int64(len(weights)) + conditions.directions[:, None]
        )
        self._leaving = self._entering ^ 1
        self._rates = (conditions.flux / weights[conditions.directions])[:, None]
        self._mirrored = (
            self._entering[conditions.reflecting],
            self._leaving[conditions.reflecting],
            self._rates[conditions.reflecting],
        )
        self._places = space.place(self._dofs[:, :, None], self._dofs[:, None, :])

    def entries(self, per_face: Floats) -> Floats:
        """The matrix entries of ∫ f ψ w, from the integral of a constant f over each face."""
        values = per_face[:, None, None] * self._mass
        return np.bincount(self._places.ravel(), values.ravel(), len(self._space.rows))

    def inflow_entries(self) -> tuple[tuple[Ints, Ints], Floats]:
        """The places (ordinate, matrix entry) and the values of ∫ |v·n| ψ w; places repeat."""
        conditions = self._conditions
        places = conditions.directions[:, None, None], self._places[conditions.faces]
        return places, self._rates[:, :, None] * self._mass

    def load(self, inflow: Floats) -> Floats:
        """The load of an inflow of shape (boundary entries, face corners)."""
        return self._add(self._entering, self._rates * inflow @ self._embedding.T @ self._mass)

    def reflect(self, radiance: Floats, *, transpose: bool) -> Floats | float:
        """The load of the light that the boundary sends back."""
        (entering, leaving, rates), coupling = self._mirrored, self._conditions.coupling
        if not len(rates):
            return 0.0
        if transpose:
            return self._add(leaving, coupling.T @ (rates * radiance.take(entering) @ self._mass))
        return self._add(entering, rates * (coupling @ radiance.take(leaving)) @ self._mass)

    def escaped(self, radiance: Floats) -> Floats:
        """The energy that leaves through each face, shape (faces, 1)."""
        means = radiance.take(self._leaving) @ self._mass.sum(axis=1)
        return self._conditions.escaping(means[:, None, None])

    def _add(self, places: Ints, values: Floats) -> Floats:
        sums = np.bincount(places.ravel(), values.ravel(), self._shape[0] * self._shape[1])
        return sums.reshape(self._shape).astype(float, copy=False)
