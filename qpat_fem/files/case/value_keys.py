"""The keys of images, quantities, spectra and curves."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from qpat_fem.base.errors import InputError
from qpat_fem.files.case.tables import Label, OneOrMore, Positive, Table, Unit, Whole, shorthand


class Pixels(Table):
    """How to read an image file."""

    file: str | None = None
    key: str | None = None
    axes: OneOrMore[str] | None = None
    index: dict[str, Whole] | None = None
    spacing: OneOrMore[Positive] | None = None
    origin: OneOrMore[float] | None = None
    file_unit: Unit | None = None
    decimal: Literal[".", ","] | None = None


PIXEL_KEYS = set(Pixels.model_fields) - {"file"}


class Values(Pixels):
    """A quantity over the domain."""

    forms = {
        "file": {*PIXEL_KEYS, "wavelengths", "check_size"},
        "regions": set(),
        "field": set(),
        "value": set(),
    }
    regions: dict[str, float] | None = None
    field: str | None = None
    value: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    wavelengths: OneOrMore[Positive] | None = None
    check_size: bool = True


type Quantity = Annotated[Values, shorthand("value", int, float), shorthand("file", str)]


class Companion(Table):
    """An array that goes with an image. What it leaves open is as for that image."""

    file: str | None = None
    key: str | None = None
    axes: OneOrMore[str] | None = None
    index: dict[str, Whole] | None = None
    decimal: Literal[".", ","] | None = None


class Deviation(Companion):
    """The standard deviation of an image's pixels."""

    value: Positive | None = None
    scale: Positive | None = None


class Kernel(Companion):
    """An image's blur: widths, or weights that stand in the case file or in another."""

    width: OneOrMore[Annotated[float, Field(ge=0)]] | None = None
    values: list[Any] | None = None


def _kernel(value: Any) -> Any:
    if isinstance(value, list):
        return {"values" if any(isinstance(row, list) for row in value) else "width": value}
    return {"width": value} if isinstance(value, int | float) else value


class Data(Values):
    """A measured pressure."""

    forms = Values.forms | {"file": Values.forms["file"] | {"thickness", "blur", "deviation"}}
    thickness: Positive | None = None
    blur: Annotated[Kernel, BeforeValidator(_kernel), shorthand("file", str)] | None = None
    deviation: (
        Annotated[Deviation, shorthand("value", int, float), shorthand("file", str)] | None
    ) = None


type Measured = Annotated[Data, shorthand("value", int, float), shorthand("file", str)]


class SpectrumTable(Table):
    """A dependence on the wavelength."""

    forms = {
        "name": set(),
        "values": set(),
        "file": {"column", "per", "scale", "decimal"},
        "exponent": {"reference"},
    }
    name: str | None = None
    values: list[float] | None = None
    file: str | None = None
    column: Label | None = None
    per: Unit | None = None
    scale: Positive = 1.0
    decimal: Literal[".", ","] | None = None
    exponent: float | None = None
    reference: Positive | None = None


type Spectrum = Annotated[SpectrumTable, shorthand("name", str), shorthand("values", list)]


class Curve(Table):
    """A function of an angle in degrees: linear between the points, and zero beyond them."""

    angles: list[Annotated[float, Field(ge=0, le=180)]]
    values: list[Annotated[float, Field(ge=0)]]

    @model_validator(mode="after")
    def _matched(self) -> Self:
        if not 2 <= len(self.angles) == len(self.values) or self.angles != sorted(self.angles):
            raise InputError("give two or more rising angles, and as many values.")
        return self
