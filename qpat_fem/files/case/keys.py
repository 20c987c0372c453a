"""The tables of a case file, with the values that each key may take."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    WrapSerializer,
    WrapValidator,
    model_validator,
)

from qpat_fem.base.errors import InputError
from qpat_fem.files.case.light_keys import HeardSource, SourceTable
from qpat_fem.files.case.sound_keys import DetectorsTable, ImageTable
from qpat_fem.files.case.tables import (
    FORMAT,
    HOMES,
    Count,
    KeyTable,
    Labels,
    OneOrMore,
    PerAxis,
    PetscOptions,
    Positive,
    Unit,
    Whole,
    coordinates,
    described,
    lower,
    shorthand,
    table_of,
    word,
)
from qpat_fem.files.case.value_keys import PIXEL_KEYS, Curve, Pixels, Quantity, Spectrum, Values
from qpat_fem.forward.options import SolverOptions
from qpat_fem.inverse.options import Options


def _cell_size(value: Any) -> Any:
    is_length = isinstance(value, int | float) and not isinstance(value, bool) and value > 0
    if not (is_length or lower(value) == "auto"):
        raise InputError(f'give a positive length, or "auto", not {value!r}.')
    return lower(value)


class MeshTable(Pixels):
    """[mesh]"""

    forms = {
        "shape": {"size", "cells", "origin", "diameter", "cell_size"},
        "file": {*PIXEL_KEYS, "nodes", "elements", "first_index", "labels"}
        | {"region_names", "boundary_names", "cell_size", "follow_thin_parts"},
    }
    shape: Annotated[str, word("rectangle", "box", "disk")] | None = described(
        '"rectangle", "box" or "disk", in place of `file`.'
    )
    size: PerAxis[Positive] | None = described("A rectangle's or a box's lengths.")
    cells: PerAxis[Count] | None = described(
        "Its numbers of pixels, each of which is cut into 2 triangles or 6 tetrahedra."
    )
    diameter: Positive | None = described("A disk's.")
    cell_size: Annotated[float | str, BeforeValidator(_cell_size)] | None = described(
        "Mesh a label image's [smooth outlines](slices.md#outlines), with edges of this "
        'length at the surface, or "auto". That is the default for a disk.'
    )
    follow_thin_parts: bool = described(
        "Follow every outline of a label volume, however many cells that takes. Otherwise "
        "[thin parts](slices.md#thin-parts) may be averaged over the cells. With `per_region` "
        "it is true unless stated.",
        False,
    )
    length: Positive | None = described(
        "Take a 2D mesh or shape as the plane z = 0 of [a body](slices.md#the-body) this long."
    )
    nodes: str | None = described("The name of that array in the file, if it is unusual.")
    elements: str | None = described(
        "Likewise. If `file` holds only the nodes, this is the other file."
    )
    first_index: Literal[0, 1] | None = described(
        "0 or 1, the number of the first node. By default it is found out."
    )
    labels: str | None = described(
        "The cell field that holds the region numbers, if its name is unusual."
    )
    region_names: dict[str, Whole] = described("Names for numbers: `{ fat = 1, gland = 2 }`.", {})
    boundary_names: dict[str, Whole] = described("The same for boundary patches.", {})
    refine: Annotated[int, Field(ge=0, le=20)] = described("How many times to halve every edge.", 0)
    mirrors: Labels = described(
        "Boundary patches that reflect all light, for planes of symmetry.", []
    )

    @model_validator(mode="after")
    def _sized(self) -> Self:
        dim, is_disk = 3 if self.shape == "box" else 2, self.shape == "disk"
        others = {"size", "cells"} if is_disk else {"diameter", "cell_size"}
        if self.shape and (stray := self.model_fields_set & others):
            needs = "diameter, and perhaps cell_size" if is_disk else "size and cells"
            raise InputError(f"a {self.shape} has no {min(stray)}. Give it {needs}.")
        if is_disk and self.diameter is None:
            raise InputError("a disk needs diameter.")
        for key in ("size", "cells") if self.shape and not is_disk else ():
            if len(getattr(self, key) or ()) != dim:
                raise InputError(f"a {self.shape} needs {key} with {dim} numbers.")
        if self.shape and len(self.origin or [0]) not in (1, dim):
            raise InputError(f"a {self.shape} needs origin with {dim} numbers.")
        return self


class ChromophoreTable(KeyTable):
    """[medium.chromophores.NAME]. Without a spectrum, the name is that of a built-in one."""

    concentration: Quantity
    spectrum: Spectrum | None = None


def _concentration(value: Any) -> Any:
    keys = set(map(lower, value)) if isinstance(value, dict) else {"value"}
    return {"concentration": value} if keys & Values.forms.keys() else value


def _constant(value: Any) -> Any:
    return [value] if isinstance(value, int | float) and not isinstance(value, bool) else value


def _plain_number(value: Any, as_quantity: Any) -> Any:
    """A number stays one, as the fingerprints of stored checkpoints have it."""
    table = as_quantity(value)
    return table.value if isinstance(value, int | float) else table


_AS_GIVEN = WrapSerializer(lambda value, dump: value if isinstance(value, float) else dump(value))
type _NumberOrQuantity = Annotated[Quantity, WrapValidator(_plain_number), _AS_GIVEN]


class MediumTable(KeyTable):
    """[medium]"""

    absorption: Quantity | None = described(
        "A [quantity](#quantities), the same at all wavelengths. It may be left out if there "
        "are chromophores."
    )
    scattering: Quantity | None = described("A quantity. Give exactly one of this and the next.")
    reduced_scattering: Quantity | None = described("(1 − anisotropy) times the scattering.")
    anisotropy: Quantity | None = described(
        "The mean cosine of the Henyey-Greenstein phase function: a quantity, 0 by default."
    )
    phase_function: Curve | None = described(
        "In its place, `{ angles = [...], values = [...] }` over 0 to 180 degrees. It is "
        "interpolated linearly and normalised."
    )
    gruneisen: Quantity | None = described("A quantity, 1 by default.")
    refractive_index: _NumberOrQuantity = described(
        "A quantity, relative to the outside. [Where it "
        "changes](light.md#a-refractive-index-per-region), light is reflected and bent.",
        1.0,
    )
    chromophores: dict[str, Annotated[ChromophoreTable, BeforeValidator(_concentration)]] = (
        described(
            "By name, each with a `concentration` (a quantity) and a `spectrum`. Their products "
            "add to the absorption. A name that result files use, such as `origin` or `file`, is "
            "refused.",
            {},
        )
    )
    scattering_spectrum: Spectrum | None = described(
        "A [spectrum](#spectra) that multiplies the coefficient."
    )
    gruneisen_spectrum: Spectrum | None = described("Likewise.")
    surroundings: Annotated[Spectrum, BeforeValidator(_constant)] | None = described(
        "The absorption outside, which dims beams on their way: a number, or a spectrum such "
        'as "water".'
    )
    sound_speed: Quantity | None = described(
        "A quantity, in m/s. By default it is that of the surroundings, under `[detectors]`."
    )
    sound_attenuation: Quantity | None = described(
        "A quantity, in dB per cm and MHz; 0 by default."
    )

    @model_validator(mode="after")
    def _absorbs(self) -> Self:
        if self.absorption is None and not self.chromophores:
            raise InputError("give absorption, or chromophores.")
        return self


def _weights(value: Any) -> Any:
    """Under the name "", one weight for all unknowns."""
    return value if isinstance(value, dict) else {"": value}


type _Range = Annotated[
    list[Annotated[float, Field(allow_inf_nan=True)]], Field(min_length=2, max_length=2)
]


class SpreadTable(KeyTable):
    """How a quantity varies from place to place."""

    deviation: float
    length: Positive | None = None


def _number_or_table(value: Any) -> str:
    return "table" if isinstance(value, dict | SpreadTable) else "number"


type _Spread = Annotated[
    Annotated[float, Tag("number")] | Annotated[SpreadTable, Tag("table")],
    Discriminator(_number_or_table),
]

SolverTable: Any = table_of(SolverOptions, "SolverTable", {"petsc_options": PetscOptions})
ReconstructTable: Any = table_of(
    Options,
    "ReconstructTable",
    {
        "unknowns": OneOrMore[str],
        "known_regions": Labels,
        "bounds": dict[str, _Range],
        "uncertain": dict[str, _Spread],
        "texture": _Spread,
        "mask": Quantity,
        "weight": Annotated[dict[str, Annotated[float, Field(ge=0)]], BeforeValidator(_weights)],
        "petsc_options": PetscOptions,
    },
)


def _grid(value: Any) -> Any:
    if isinstance(value, str):
        if lower(value) != "data":
            raise InputError(f'give the numbers of pixels, or "data", not {value!r}.')
        return []
    return coordinates(value)


class OutputTable(KeyTable):
    """[output]"""

    #: Empty for "data": the pixels of the first data image.
    grid: Annotated[list[Count], BeforeValidator(_grid)] | None = described(
        "Also write images: `[nx, ny]` or `[nx, ny, nz]` pixels over the mesh's bounding box, "
        'or "data" for the pixels of the first data image. 2D pixels of a 3D body are a slab '
        "around z = 0. Unknowns that are pixels are written by default."
    )
    thickness: Positive | None = described(
        "Of that slab. By default it is the data's, or one pixel."
    )
    formats: OneOrMore[Annotated[str, word("npz", "nifti", "mat", "ipasc")]] = described(
        '"nifti" and "mat" for the images, and "ipasc" for simulated series. "npz" is always '
        "written.",
        ["npz"],
    )


class FramesTable(KeyTable):
    """Frames of a scan, counted from 0."""

    forms = {"values": set(), "last": {"first"}}
    values: Annotated[list[Annotated[Whole, Field(ge=0)]], Field(min_length=1)] | None = None
    first: Annotated[Whole, Field(ge=0)] = 0
    last: Whole | None = None

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if self.last is not None and self.last < self.first:
            raise InputError("the last frame cannot come before the first.")
        if self.values and len(set(self.values)) < len(self.values):
            raise InputError("a frame is named twice.")
        return self


class CaseFile(KeyTable):
    """A whole case file."""

    format: int = described("The version of these keys.", FORMAT)
    length_unit: Unit = described(
        '"mm", "cm" or "m". Lengths are in it, and coefficients per it.', ...
    )
    wavelengths: OneOrMore[Positive] | None = described(
        "In nm. By default they are the data's, or there is a single one."
    )
    frames: Annotated[FramesTable, shorthand("values", list)] | None = described(
        "The frames of a scan to reconstruct in turn, each [starting from the "
        "last](your-own-data.md#frames): a list, or `{ first = 0, last = 9 }`."
    )
    mesh: MeshTable
    medium: MediumTable
    source: OneOrMore[SourceTable]
    solver: SolverTable = Field(default_factory=SolverTable)
    reconstruct: ReconstructTable | None = None
    output: OutputTable = Field(default_factory=OutputTable)
    detectors: DetectorsTable | None = None
    image: ImageTable = Field(default_factory=ImageTable)

    @model_validator(mode="after")
    def _has_pixels(self) -> Self:
        given = self.output.model_fields_set
        if getattr(self.reconstruct, "basis", None) == "pixels" or (
            set(self.output.formats) <= {"npz", "ipasc"} and "ipasc" in self.output.formats
        ):
            given = given - {"formats"}
        if self.output.grid is None and given:
            raise InputError(
                f'output: {min(given)} needs pixels to write: add grid = [nx, ny] or grid = "data".'
            )
        return self


class ImageCase(KeyTable):
    """What ``qpat image`` reads of a case file. The body need not be known yet."""

    format: int = FORMAT
    length_unit: Unit
    wavelengths: OneOrMore[Positive] | None = None
    source: OneOrMore[HeardSource]
    detectors: DetectorsTable | None = None
    image: ImageTable = Field(default_factory=ImageTable)
    reconstruct: ReconstructTable | None = None
    frames: Any = None
    mesh: Any = None
    medium: Any = None
    solver: Any = None
    output: Any = None


HOMES |= {
    "at the top, above the first [table]": CaseFile,
    "under [mesh]": MeshTable,
    "under [medium]": MediumTable,
    "under [[source]]": SourceTable,
    "under [solver]": SolverTable,
    "under [reconstruct]": ReconstructTable,
    "under [output]": OutputTable,
    "under [detectors]": DetectorsTable,
}
