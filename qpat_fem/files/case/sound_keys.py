"""The keys of detectors, of signals, and of an image of the initial pressure."""

from typing import Annotated

from pydantic import BeforeValidator, Discriminator, Field, Tag

from qpat_fem.files.case.tables import (
    Count,
    KeyTable,
    OneOrMore,
    PerAxis,
    Positive,
    Unit,
    Whole,
    described,
    listed,
    shorthand,
    word,
)
from qpat_fem.model.detectors import AUTO, WAVES


class Arc(KeyTable):
    """Evenly spaced places on a circle around the z axis, from one angle in degrees to another."""

    radius: Positive
    first: float
    last: float
    count: Count


class Line(KeyTable):
    """Evenly spaced places along the x axis, centred on the origin."""

    pitch: Positive
    count: Count


class Positions(KeyTable):
    """A row for each detector."""

    forms = {"file": {"key"}, "values": set(), "arc": set(), "line": set()}
    file: str | None = None
    key: str | None = None
    values: list[PerAxis[float]] | None = None
    arc: Arc | None = None
    line: Line | None = None


class Response(KeyTable):
    """Convolution weights."""

    forms = {"file": {"key"}, "values": set()}
    file: str | None = None
    key: str | None = None
    values: list[float] | None = None
    zero: Whole | None = None


type _Speed = Annotated[
    Annotated[float, Tag("number")] | Annotated[str, word(AUTO), Tag("word")],
    Discriminator(lambda value: "word" if isinstance(value, str) else "number"),
]


class DetectorsTable(KeyTable):
    """[detectors]"""

    file: str | None = described("A file of arrays that are named as the keys below.")
    positions: Annotated[Positions, shorthand("file", str), shorthand("values", list)] | None = (
        described(
            "A row for each detector: a file, a list, `{ arc = { radius = 40.5, first = -45, "
            "last = 225, count = 256 } }` around the z axis in degrees, or `{ line = { pitch = "
            "0.3, count = 128 } }` along the x axis and centred on the origin."
        )
    )
    file_unit: Unit | None = described("The unit of the positions, by default `length_unit`.")
    axes: OneOrMore[str] | None = described(
        'The mesh\'s axis for each of their columns, as in "xzy" or `["x", "z", "-y"]`.'
    )
    shift: PerAxis[float] | None = described("Is added to them after that.")
    sampling_rate: float | None = described("In MHz.")
    start: float | None = described(
        "The time from the pulse to the first sample in µs, 0 by default."
    )
    samples: Count | None = described(
        "How many to simulate. By default they go on until the sound has passed."
    )
    sound_speed: _Speed | None = described(
        'That of the surroundings, in m/s. "auto" finds the one that focuses the series best.'
    )
    waves: Annotated[str, word(*WAVES)] | None = described(
        '"spherical" by default, or "cylindrical" for the 2D wave equation.'
    )
    thickness: Positive | None = described(
        "Of the slab around z = 0 that is heard, by elements without a height. By default a 3D "
        "body is heard whole. So is a slice if the elements have a height; if not, it is heard "
        "over the way of sound in five samples."
    )
    impulse_response: (
        Annotated[Response, shorthand("file", str), shorthand("values", list)] | None
    ) = described(
        'Convolution weights at the sampling rate: `{ file = "response.npy", zero = 64 }`, '
        "where the entry `zero` has no delay."
    )
    centre_frequency: float | None = described(
        "The centre in MHz of a Gaussian filter, which stands in place of an impulse response."
    )
    bandwidth: float | None = described(
        "That filter's full width at half maximum, as a share of its centre."
    )
    element_width: float | None = described("Each detector's extent towards its nearest neighbour.")
    element_height: float | None = described(
        "Its extent at right angles to that, which for a slice is along z."
    )
    element_diameter: float | None = described(
        "That of a round element, in place of a width and a height. It is for volumes."
    )
    element_focus: float | None = described(
        "The radius of curvature of an element's height or round face. By default it is flat."
    )
    band: Annotated[list[float], Field(min_length=2, max_length=2)] | None = described(
        "The lowest and the highest frequency that count in a fit, in MHz. By default they are "
        "all that the response passes and the pixels carry."
    )


class SignalsTable(KeyTable):
    """A source's measured series."""

    file: str = described(
        "IPASC, PATATO, SIMPA, or plain arrays. A name alone stands for this key.", ...
    )
    key: str | None = described("The name of a plain array.")
    axes: list[str] | None = described(
        'Its axes in order. By default they are the last of "source", "wavelength", '
        '"detector" and "sample"; "frame" may be among them.'
    )
    index: dict[str, Whole] = described(
        "The entry to take along an axis, from 0: `{ frame = 0 }`.", {}
    )
    scale: float = described("A factor that gives the values the unit of the pressure.", 1.0)
    wavelengths: OneOrMore[Positive] | None = described("Those along the wavelength axis.")
    baseline: Whole | None = described(
        "The degree of an unknown polynomial in each channel. By default there is none, or "
        "for a digitiser's counts an offset."
    )
    samples: Annotated[list[Whole], Field(min_length=2, max_length=2)] | None = described(
        "The first and the last that count, from 0."
    )
    skip: Annotated[list[Whole], BeforeValidator(listed)] = described(
        "Channels to leave out, from 0.", []
    )
    mask: str | None = described("A file that is 1 where samples, channels or both count.")


type Recorded = Annotated[SignalsTable, shorthand("file", str)]


class ImageTable(KeyTable):
    """[image]: the pixels and the method of ``qpat image``."""

    pixel_size: Positive | None = described(
        "By default that of `[reconstruct]`, or else half the shortest wave that the detectors "
        "hear well."
    )
    size: PerAxis[Positive] | None = described(
        "Of the field of view, which by default follows from the array."
    )
    origin: PerAxis[float] | None = described("Its lowest corner.")
    smoothing: Annotated[float, Field(ge=0)] | None = described(
        "The weight of the squared gradient relative to the data's, 0.005 by default."
    )
    iterations: Count | None = described(
        "Of L-BFGS-B, 15 by default. More of them bring out what is smooth and faint."
    )
