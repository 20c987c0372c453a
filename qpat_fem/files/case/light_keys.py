"""The keys of sources, and of device files."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from qpat_fem.base.errors import InputError
from qpat_fem.files.case.sound_keys import DetectorsTable, Recorded
from qpat_fem.files.case.tables import (
    FORMAT,
    Label,
    OneOrMore,
    PerAxis,
    Positive,
    Table,
    Unit,
    listed,
    word,
)
from qpat_fem.files.case.value_keys import Curve, Measured, Quantity


class SpotTable(Table):
    """A round spot of light."""

    centre: PerAxis[float]
    width: Positive
    shape: Annotated[str, word("gaussian", "tophat")] = "gaussian"


class ApertureTable(Table):
    """The opening from which a beam starts."""

    diameter: float = 0.0
    width: float = 0.0
    height: float = 0.0
    along: PerAxis[float] | None = None


#: The keys that each type of source needs, and those that it may have.
_SOURCES = {
    "diffuse": ({"boundary"}, {"spot", "profile", "refracted"}),
    "collimated": ({"boundary"}, {"direction", "spot", "profile"}),
    "point": ({"position"}, {"direction", "angular_profile"}),
    "cone": ({"boundary", "direction", "half_angle"}, {"spot", "profile", "emitter"}),
    "beam": ({"position", "direction"}, {"aperture", "divergence", "numerical_aperture"}),
    "isotropic": ({"position"}, {"end"}),
    "volume": ({"density"}, set()),
}


class LightTable(Table):
    """One source of light."""

    type: Annotated[str, word(*_SOURCES)] | None = None
    device: str | None = None
    rotation: float = 0.0
    boundary: OneOrMore[Label] | None = None
    energy: OneOrMore[Positive] | None = None
    intensity: OneOrMore[Positive] | None = None
    direction: PerAxis[float] | None = None
    position: PerAxis[float] | None = None
    end: PerAxis[float] | None = None
    density: Quantity | None = None
    half_angle: float | None = None
    emitter: list[PerAxis[float]] | None = None
    spot: SpotTable | None = None
    profile: Quantity | None = None
    angular_profile: Curve | None = None
    refracted: bool = False
    aperture: ApertureTable | None = None
    divergence: float | None = None
    numerical_aperture: float | None = None

    @model_validator(mode="after")
    def _fits_type(self) -> Self:
        given = self.model_fields_set - {"type", "energy", "data", "signals", "together"}
        if self.device is not None:
            stray = given - {"device", "rotation"} if self.type in (None, "beam") else {"type"}
            if stray:
                raise InputError(f"{min(stray)} does not go with device, which has the beams.")
            return self
        if self.type is None:
            names = ", ".join(f'"{name}"' for name in _SOURCES)
            raise InputError(f"the key type is missing. Add one of {names}, or name a device.")
        needed, allowed = _SOURCES[self.type]
        given -= {"intensity"}
        if needed - given:
            raise InputError(f"a {self.type} source needs {', '.join(sorted(needed - given))}.")
        if given - needed - allowed:
            raise InputError(
                f"a {self.type} source has no {min(given - needed - allowed)}. Remove it."
            )
        if {"spot", "profile"} <= given:
            raise InputError("give a spot or a profile, not both.")
        if self.type == "point" and len(given & allowed) == 1:
            raise InputError("give a point source both direction and angular_profile, or neither.")
        return self


class SourceTable(LightTable):
    """[[source]]: one image at each wavelength."""

    together: Annotated[list[LightTable], BeforeValidator(listed)] = []
    data: OneOrMore[Measured] | None = None
    signals: OneOrMore[Recorded] | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.data is not None and self.signals is not None:
            raise InputError("give data or signals, not both.")
        return self


class HeardSource(SourceTable):
    """The same for ``qpat image``, which needs no light."""

    @model_validator(mode="after")
    def _fits_type(self) -> Self:
        return self


class DeviceBeam(Table):
    """[[beam]]. Its energy is a share, relative to the other beams'."""

    in_a_case = False
    position: PerAxis[float]
    direction: PerAxis[float]
    aperture: ApertureTable = Field(default_factory=ApertureTable)
    divergence: float | None = None
    numerical_aperture: float | None = None
    energy: Positive = 1.0


class Device(Table):
    """A whole device file."""

    in_a_case = False
    format: int = FORMAT
    length_unit: Unit
    beam: OneOrMore[DeviceBeam]
    detectors: DetectorsTable | None = None
