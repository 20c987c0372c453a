"""The keys of detectors, of signals, and of an image of the initial pressure."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from qpat_fem.files.case.tables import (
    Count,
    OneOrMore,
    PerAxis,
    Positive,
    Table,
    Unit,
    Whole,
    listed,
    shorthand,
    word,
)
from qpat_fem.model.detectors import WAVES


class Arc(Table):
    """Evenly spaced places on a circle around the z axis, from one angle in degrees to another."""

    radius: Positive
    first: float
    last: float
    count: Count


class Positions(Table):
    """A row for each detector."""

    forms = {"file": {"key"}, "values": set(), "arc": set()}
    file: str | None = None
    key: str | None = None
    values: list[PerAxis[float]] | None = None
    arc: Arc | None = None


class Response(Table):
    """Convolution weights."""

    forms = {"file": {"key"}, "values": set()}
    file: str | None = None
    key: str | None = None
    values: list[float] | None = None
    zero: Whole | None = None


class DetectorsTable(Table):
    """[detectors]"""

    file: str | None = None
    positions: Annotated[Positions, shorthand("file", str), shorthand("values", list)] | None = None
    file_unit: Unit | None = None
    axes: OneOrMore[str] | None = None
    shift: PerAxis[float] | None = None
    sampling_rate: float | None = None
    start: float | None = None
    samples: Count | None = None
    sound_speed: float | None = None
    waves: Annotated[str, word(*WAVES)] | None = None
    thickness: Positive | None = None
    impulse_response: (
        Annotated[Response, shorthand("file", str), shorthand("values", list)] | None
    ) = None
    centre_frequency: float | None = None
    bandwidth: float | None = None
    element_width: float | None = None


class SignalsTable(Table):
    """A source's measured series."""

    file: str
    key: str | None = None
    axes: list[str] | None = None
    index: dict[str, Whole] = {}
    scale: float = 1.0
    wavelengths: OneOrMore[Positive] | None = None
    baseline: Whole | None = None
    samples: Annotated[list[Whole], Field(min_length=2, max_length=2)] | None = None
    skip: Annotated[list[Whole], BeforeValidator(listed)] = []
    mask: str | None = None


type Recorded = Annotated[SignalsTable, shorthand("file", str)]


class ImageTable(Table):
    """[image]: the pixels and the method of ``qpat image``."""

    pixel_size: Positive | None = None
    size: PerAxis[Positive] | None = None
    origin: PerAxis[float] | None = None
    smoothing: Annotated[float, Field(ge=0)] | None = None
    iterations: Count | None = None
