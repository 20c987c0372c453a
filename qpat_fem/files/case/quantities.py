"""A case's tables as the coefficients, spectra and images of the model."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, about
from qpat_fem.base.parallel import collectively
from qpat_fem.files.case.value_keys import Curve, Pixels, SpectrumTable, Values
from qpat_fem.files.image_checks import check_place, check_plane
from qpat_fem.files.image_layout import ImageLayout
from qpat_fem.files.images import Stack, image_dim, read_stack
from qpat_fem.files.reading import choose
from qpat_fem.files.spectra import read_spectrum
from qpat_fem.geometry.domain import Domain
from qpat_fem.model.fields import Coefficient
from qpat_fem.model.spectra import Spectrum, absorption_spectrum, power_law


class Folder:
    """Finds the files that a case names, and remembers them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.used: list[Path] = []

    def __call__(self, name: str) -> Path:
        path = self._path / Path(name).expanduser()
        if not path.exists():
            path = self._path / Path(name.replace("\\", "/")).expanduser()
        self.used.append(path)
        return path


def layout(table: Pixels) -> ImageLayout:
    """What a table says about its image file."""
    given = table.model_dump(include=set(ImageLayout.__dataclass_fields__), exclude_unset=True)
    if table.index is not None:
        given["index"] = {axis.lower(): position for axis, position in table.index.items()}
    others = {"thickness", "blur"} & table.model_fields_set
    return ImageLayout(**given, other_lengths=bool(others))


def stack(table: Values, domain: Domain, folder: Folder, source: int | None = None) -> Stack:
    """The images in a table's file, checked against the domain."""
    path = folder(str(table.file))
    with collectively(domain.world):
        found = read_stack(
            path, replace(layout(table), mapped=True), domain.length_unit, image_dim(domain), source
        )
    with about(path):
        check_plane(found.images[0], layout(table), domain)
        if table.check_size:
            check_place(found.images[0], domain)
    if table.offset:
        return Stack(
            [x.with_values(x.values + table.offset) for x in found.images], found.wavelengths
        )
    return found


def coefficient(table: Values, domain: Domain, folder: Folder) -> Coefficient:
    """One quantity over the domain."""
    if table.file is not None:
        images = stack(table, domain, folder).images
        if len(images) > 1:
            raise InputError(
                f"{table.file} holds {len(images)} wavelengths, but one image is needed here. "
                "Choose with index = { wavelength = 0 }, or describe the tissue by chromophores."
            )
        return images[0]
    if table.regions is not None:
        return {name: table.scale * x + table.offset for name, x in table.regions.items()}
    if table.field is not None:
        values = domain.fields[choose("field of the mesh", table.field, domain.fields)]
        return table.scale * values + table.offset
    return table.scale * (table.value or 0.0) + table.offset


def spectrum(table: SpectrumTable, folder: Folder) -> Spectrum:
    """A built-in spectrum, a list, a user's table or a power law."""
    if table.values is not None:
        return table.values
    if table.file is not None:
        options = table.model_dump(include={"column", "per", "scale", "decimal"})
        return read_spectrum(folder(table.file), **options)
    if table.exponent is None:
        return absorption_spectrum(str(table.name))
    if table.reference is None:
        raise InputError("a power law needs reference, the wavelength in nm at which it is 1.")
    return power_law(table.exponent, table.reference)


def of_cosine(curve: Curve) -> Callable[[Floats], Floats]:
    """A curve over an angle, as a function of that angle's cosine."""

    def function(cosines: Floats) -> Floats:
        angles = np.degrees(np.arccos(np.clip(cosines, -1, 1)))
        return np.interp(angles, curve.angles, curve.values, left=0, right=0)

    return function
