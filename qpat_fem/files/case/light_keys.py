"""The keys of sources, and of device files."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from qpat_fem.base.errors import InputError
from qpat_fem.files.case.sound_keys import DetectorsTable, Recorded
from qpat_fem.files.case.tables import (
    FORMAT,
    KeyTable,
    Label,
    OneOrMore,
    PerAxis,
    Positive,
    Unit,
    described,
    listed,
    word,
)
from qpat_fem.files.case.value_keys import Curve, Measured, Quantity


class SpotTable(KeyTable):
    """A round spot of light."""

    centre: PerAxis[float]
    width: Positive
    shape: Annotated[str, word("gaussian", "tophat")] = "gaussian"


class ApertureTable(KeyTable):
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


class LightTable(KeyTable):
    """One source of light."""

    type: Annotated[str, word(*_SOURCES)] | None = described(
        '"diffuse" (the same radiance in all inward directions), "collimated", "point" or '
        '"cone" on the surface; a "beam" from an aperture; "isotropic" or "volume" '
        "[inside](light.md#sources-inside)."
    )
    device: str | None = described(
        'In place of `type`: "invision", or [a device file](slices.md#beams-and-devices).'
    )
    rotation: float = described("A device's turn about z in degrees, from x towards y.", 0.0)
    boundary: OneOrMore[Label] | None = described(
        'Diffuse, collimated, cone: "xmin" … "zmax", "all", a patch\'s name or number, or a '
        "list of these."
    )
    energy: OneOrMore[Positive] | None = described(
        "The total that enters the tissue, 1 by default; for a beam or a whole device, what "
        "is emitted. One number, or one per wavelength. Signals may bring their own."
    )
    intensity: OneOrMore[Positive] | None = described(
        "In its place, on the surface: the boundary value g of Mamonov and Ren. For a volume, "
        "the factor on its density."
    )
    direction: PerAxis[float] | None = described(
        "Collimated light's direction outside the tissue, by default the inward normal; a "
        "cone's or a beam's axis; the axis of a point's `angular_profile`."
    )
    position: PerAxis[float] | None = described(
        "A point on the boundary; an isotropic source's place; the centre of a beam's aperture."
    )
    end: PerAxis[float] | None = described(
        "Isotropic: the light comes evenly from the line to here."
    )
    density: Quantity | None = described(
        "Volume: a [quantity](#quantities), the light that is emitted per volume."
    )
    half_angle: float | None = described("Cone: in degrees.")
    emitter: list[PerAxis[float]] | None = described(
        "Cone: only rays from this segment (2 points) or parallelogram (a corner and its 2 "
        "neighbours) shine."
    )
    spot: SpotTable | None = described(
        'Diffuse, collimated, cone: `{ centre = [...], width = 2.0, shape = "gaussian" }`. '
        'The width is a diameter: at half the maximum, or of a "tophat".'
    )
    profile: Quantity | None = described(
        "In its place, an [image](#images) whose pixel at a boundary point is the relative "
        "brightness there."
    )
    angular_profile: Curve | None = described(
        "Point: the radiance against the angle from `direction`, as in `{ angles = [0, 20, "
        "30], values = [1, 1, 0] }`. By default it is constant."
    )
    refracted: bool = described(
        "Diffuse: if true, the light is diffuse outside the surface, not inside.", False
    )
    aperture: ApertureTable | None = described(
        "Beam: `{ diameter = 0.4 }`, or `{ width = 12.0, height = 0.0, along = [1, 0, 0] }` "
        "with the direction of the width. It lies across the beam, and is a point by default."
    )
    divergence: float | None = described(
        "Beam: the full width at half maximum of a Gaussian over the angle, in degrees."
    )
    numerical_aperture: float | None = described(
        "In its place, the sine of the half-angle of an evenly filled cone in the "
        "surroundings. In water, that is the fibre's figure over 1.33."
    )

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

    together: Annotated[list[LightTable], BeforeValidator(listed)] = described(
        "More sources that fire in the same image: a list of tables with the keys above.", []
    )
    data: OneOrMore[Measured] | None = described(
        "The measured pressure: an [image](#images), an image with a wavelength axis, or a "
        "list with one per wavelength."
    )
    signals: OneOrMore[Recorded] | None = described(
        "In its place, the measured [time series](#signals): one file, or a list with one per "
        "wavelength."
    )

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


class DeviceBeam(KeyTable):
    """[[beam]]. Its energy is a share, relative to the other beams'."""

    in_a_case = False
    position: PerAxis[float]
    direction: PerAxis[float]
    aperture: ApertureTable = Field(default_factory=ApertureTable)
    divergence: float | None = None
    numerical_aperture: float | None = None
    energy: Positive = 1.0


class Device(KeyTable):
    """A whole device file."""

    in_a_case = False
    format: int = FORMAT
    length_unit: Unit
    beam: OneOrMore[DeviceBeam]
    detectors: DetectorsTable | None = None
