"""The keys of images, quantities, spectra and curves."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from qpat_fem.base.errors import InputError
from qpat_fem.files.case.tables import (
    KeyTable,
    Label,
    OneOrMore,
    Positive,
    Unit,
    Whole,
    described,
    shorthand,
)


class Pixels(KeyTable):
    """How to read an image file."""

    file: str | None = described("Its path.")
    key: str | None = described(
        "The array's name, a struct's member such as \"scan.p0\", or an HDF5 path. By default "
        "it is the only image in the file."
    )
    axes: OneOrMore[str] | None = described(
        'The array\'s axes in order, by default x, y[, z]: "yx", or a list that may also hold '
        '"wavelength", "source" and "frame". "-y" runs backwards.'
    )
    index: dict[str, Whole] | None = described(
        "The entry to take along an axis, from 0: `{ frame = 0 }`, or `{ z = 12 }` for a "
        "slice. Along `source`, each source takes its own entry by default."
    )
    spacing: OneOrMore[Positive] | None = described(
        "The pixel size, by default the file's: one number, or one per axis **in the order x, "
        "y, z**, whatever `axes` says."
    )
    origin: OneOrMore[float] | None = described(
        "The image's lowest corner in the same order; by default the file's, or 0. It is the "
        "first pixel's corner unless an axis runs backwards."
    )
    file_unit: Unit | None = described(
        "The unit of `spacing` and `origin`, by default `length_unit`. The values are not "
        "converted; use `scale`."
    )
    decimal: Literal[".", ","] | None = described('"." or ",", where a text file is ambiguous.')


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
    wavelengths: OneOrMore[Positive] | None = described(
        "Those along the wavelength axis, by default the file's or the case's. The case's are "
        "picked from them."
    )
    check_size: bool = described(
        "Refuse an image that spans under 15% of the mesh along every axis; over 7 times the "
        "mesh along one and 3 times along all; or that fits only when transposed.",
        True,
    )


type Quantity = Annotated[Values, shorthand("value", int, float), shorthand("file", str)]


class CompanionArray(KeyTable):
    """An array that goes with an image. What it leaves open is as for that image."""

    file: str | None = None
    key: str | None = None
    axes: OneOrMore[str] | None = None
    index: dict[str, Whole] | None = None
    decimal: Literal[".", ","] | None = None


class Deviation(CompanionArray):
    """The standard deviation of an image's pixels."""

    value: Positive | None = None
    scale: Positive | None = None


class Kernel(CompanionArray):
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
    thickness: Positive | None = described(
        "A 2D image of a 3D body is its mean over the slab this thick around z = 0, in the "
        "unit of `spacing`. By default it is that of a volume's layer, or one pixel."
    )
    blur: Annotated[Kernel, BeforeValidator(_kernel), shorthand("file", str)] | None = described(
        "A Gaussian's full width at half maximum in that unit: one number, or one per axis. "
        "Or a kernel on the image's pixels, odd along each axis: rows of numbers with axes "
        "(x, y[, z]), or a file."
    )
    deviation: (
        Annotated[Deviation, shorthand("value", int, float), shorthand("file", str)] | None
    ) = described(
        "The pixels' standard deviation: a number or a file. It is multiplied by the image's "
        "`scale`, unless it has its own."
    )


type Measured = Annotated[Data, shorthand("value", int, float), shorthand("file", str)]


class SpectrumTable(KeyTable):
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


class Curve(KeyTable):
    """A function of an angle in degrees: linear between the points, and zero beyond them."""

    angles: list[Annotated[float, Field(ge=0, le=180)]]
    values: list[Annotated[float, Field(ge=0)]]

    @model_validator(mode="after")
    def _matched(self) -> Self:
        if not 2 <= len(self.angles) == len(self.values) or self.angles != sorted(self.angles):
            raise InputError("give two or more rising angles, and as many values.")
        return self
