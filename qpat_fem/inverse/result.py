"""What a reconstruction returns, and what it reports on the way."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import anywhere
from qpat_fem.base.spaces import Rows
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import PixelField
from qpat_fem.model.fields import Function
from qpat_fem.model.medium import Medium

# The relative residual that neither the mesh nor a linearisation accounts for.
_UNEXPLAINED = 0.1
# A guess of the absorption is seldom so far off as to change the pressure by this factor.
_OTHER_UNIT = 8

#: What to do about a result that does not belong to its data.
CURE = (
    "Check the data's unit and axes, the sources and their energy, and the known coefficients. "
    "For data in arbitrary units, set fit_scale."
)


@dataclass(frozen=True, eq=False)
class Iterate:
    """The state after an iteration, from which a reconstruction can resume.

    Attributes:
        fields: each unknown on some sites: this rank's cells or pixels, or all of them.
        sites: their ids.
        scale: the data's unit, in the model's.
        weights: of the prior, for each unknown.
        misfit: its history so far.
        refinements: of the light's mesh, as a LightMesh has them.
        threshold: of the robust misfit, once it is set.
        ordinates: their number, which an accuracy may have raised.
        factors: on the uncertain inputs, by name.
        terms: the coefficients of the texture, and of each input that varies from place to place.
    """

    iteration: int
    fields: dict[str, Floats]
    sites: Ints
    scale: float
    weights: dict[str, float]
    misfit: list[float]
    refinements: list[list[int]] = field(default_factory=list)
    threshold: float | None = None
    ordinates: int | None = None
    factors: dict[str, float] = field(default_factory=dict)
    terms: dict[str, list[float]] = field(default_factory=dict)

    def __str__(self) -> str:
        misfit = f", misfit {self.misfit[-1]:.4g}" if self.misfit else ""
        return f"iteration {self.iteration}{misfit}" + ", on a refined mesh" * bool(
            self.refinements
        )

    def on(self, rows: Rows) -> dict[str, Floats]:
        """The fields on this rank's sites."""
        order = np.argsort(self.sites)
        places = order[np.searchsorted(self.sites, rows.ids, sorter=order).clip(max=len(order) - 1)]
        other = len(self.sites) not in (len(rows), rows.count())
        if anywhere(rows.comm, other or (self.sites[places] != rows.ids).any()):
            raise InputError("cannot resume from an iterate with other cells or pixels.")
        return {name: values[places] for name, values in self.fields.items()}


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The recovered medium, and how it was found.

    Attributes:
        medium: the starting medium with the unknowns replaced by what was found.
        fields: that by name, and what follows from it, such as oxygen saturation. Each is a
            Function, or an Image if the basis is "pixels".
        data: the measured pressure in the same form, [source][wavelength]; NaN where missing.
        misfit: after each iteration, the mean squared residual in units of the noise.
        weights: of the prior, for each unknown.
        scale: the data are this factor times the model's pressure.
        undetermined: for each reason, how many cells it leaves without a value (NaN).
        energy: if beams shine, what they "emitted" in each image, and what of that "missed" or was
            "reflected".
        estimated_error, error_parts: of the light, as for a Simulation. The explicit methods solve
            for no light, and have none.
        factors: on the uncertain inputs and the scale, by name: the "mean", which ``medium``
            includes, and with ``uncertainty`` the 95% interval from "low" to "high".
        regions: with ``uncertainty``, the same for each region's mean of each field. The fields
            then include NAME_low and NAME_high.
        narrowing: with ``uncertainty``, for each uncertain input the share of a typical interval's
            width that would be left if it were known. The one that matters most comes first.
        signals: if the data are no images, what was "measured", less any baseline, and what was
            "fitted", [source][wavelength]; NaN where it did not count. ``data`` is then the
            pressure of the fit.
        explained: the share of their squares that the fit explains.
    """

    domain: Domain
    wavelengths: Floats | None
    medium: Medium
    fields: dict[str, Function | PixelField]
    data: list[list[Function | PixelField]]
    converged: bool
    iterations: int
    seconds: float
    misfit: list[float]
    weights: dict[str, float]
    scale: float
    undetermined: dict[str, int]
    settings: dict[str, Any]
    energy: list[dict[str, float]] = field(default_factory=list)
    estimated_error: float | None = None
    error_parts: dict[str, float] = field(default_factory=dict)
    factors: dict[str, dict[str, float]] = field(default_factory=dict)
    regions: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)
    signals: dict[str, list[list[Floats]]] = field(default_factory=dict)
    explained: float | None = None
    narrowing: dict[str, float] = field(default_factory=dict)
    #: For the fit of a further frame to start from.
    last: Iterate | None = field(default=None, repr=False)


def unit_hint(brightness: float) -> str:
    """What to add to a failure, if the data are so many times the start's pressure."""
    if 1 / _OTHER_UNIT < brightness < _OTHER_UNIT:
        return ""
    return f" The data are {brightness:.3g} times the starting medium's pressure. {CURE}"


def unexplained(excess: float, noise: float) -> str | None:
    """A warning's words if a result misses the data by far more than their relative ``noise``."""
    if excess <= 2 or excess * noise <= _UNEXPLAINED:
        return None
    return (
        f"the result misses the data by {excess:,.0f} times their noise. {CURE} If dark pixels "
        "show noise but are never zero or negative, state its size with noise_floor."
    )
