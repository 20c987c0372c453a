"""A case's source tables as sources."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, about
from qpat_fem.base.parallel import collectively
from qpat_fem.files.case.light_keys import LightTable
from qpat_fem.files.case.quantities import Folder, coefficient, of_cosine
from qpat_fem.files.devices import is_built_in, read_device
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.model.beams import Aperture, BeamSource
from qpat_fem.model.sources import (
    CollimatedSource,
    ConeSource,
    DiffuseSource,
    IsotropicSource,
    PointSource,
    Source,
    Spot,
    VolumeSource,
    unit,
    vector,
)

_TYPES: dict[str, type[Source]] = {
    "diffuse": DiffuseSource,
    "collimated": CollimatedSource,
    "point": PointSource,
    "cone": ConeSource,
    "isotropic": IsotropicSource,
    "volume": VolumeSource,
}
_PLAIN_KEYS = {"boundary", "energy", "intensity", "direction", "position", "half_angle"}
_PLAIN_KEYS |= {"end", "emitter", "refracted", "divergence", "numerical_aperture"}


def sources(table: LightTable, domain: Domain, folder: Folder, wavelengths: int) -> list[Source]:
    """A table's source, or a device's beams, checked here so that a message can name the table."""
    if table.device is None:
        found = [_source(table, domain, folder)]
    else:
        with about("device"), collectively(domain.world):
            found = list(
                read_device(
                    table.device if is_built_in(table.device) else folder(table.device),
                    length_unit=domain.length_unit,
                    rotation=table.rotation,
                    energy=table.energy or 1.0,
                )
            )
    for light in found:
        light.intensities(wavelengths, 1.0)
        if isinstance(light, BeamSource):
            light.frame(domain.dim)
    return found


def _source(table: LightTable, domain: Domain, folder: Folder) -> Source:
    options: dict[str, Any] = table.model_dump(include=_PLAIN_KEYS, exclude_unset=True)
    if table.type == "beam":
        opening = Aperture() if table.aperture is None else Aperture(**table.aperture.model_dump())
        return BeamSource(aperture=opening, **options)
    if table.boundary is not None:
        with about("boundary"):
            domain.boundary_faces(table.boundary)
    if table.position is not None:
        vector("position", table.position, domain.dim)
    axis = None if table.direction is None else unit(table.direction, domain.dim)
    if table.spot is not None:
        vector("the spot's centre", table.spot.centre, domain.dim)
        options["profile"] = Spot(**table.spot.model_dump())
    if table.density is not None:
        with about("density"):
            options["density"] = coefficient(table.density, domain, folder)
    if table.profile is not None:
        with about("profile"):
            options["profile"] = _look_up(coefficient(table.profile, domain, folder))
    if table.angular_profile is not None:
        radiance = of_cosine(table.angular_profile)
        options["profile"] = lambda directions: radiance(axis @ directions[: domain.dim])
        del options["direction"]
    return _TYPES[str(table.type)](**options)


def _look_up(image: Any) -> Callable[[Floats], Floats]:
    """The value of the pixel in which a point lies; dark outside the image."""
    if not isinstance(image, Image):
        raise InputError("give the brightness as an image: { file = ..., spacing = ... }.")
    grid, values = image.grid, np.nan_to_num(image.values)

    def brightness(x: Floats) -> Floats:
        places = grid.indices(x[: values.ndim].T)
        inside = ((places > -1e-6) & (places < np.add(grid.shape, 1e-6))).all(axis=1)
        pixels = np.clip(places.astype(int), 0, np.subtract(grid.shape, 1))
        return values[tuple(pixels.T)] * inside

    return brightness
