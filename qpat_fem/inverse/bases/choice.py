"""The basis that a reconstruction's options and data call for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qpat_fem.base.errors import InputError
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image, blank
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.bases.cells import CellBasis
from qpat_fem.inverse.bases.pixels import PixelBasis
from qpat_fem.model.fields import Coefficient
from qpat_fem.model.region_means import RegionMeans


def choose_basis(
    body: Domain, data: Sequence[Any], on_pixels: bool, pixel_size: float | None
) -> Basis:
    """Where a slice's data are all 2D images, the unknowns are the same all along z."""
    if on_pixels:
        return PixelBasis(body, unknown_pixels(body, data, pixel_size))
    slabs = [x.slab for x in data if isinstance(x, Image) and x.values.ndim == 2]
    of_means = [x.thickness for x in data if isinstance(x, RegionMeans) and x.thickness]
    planar = body.section is not None and len(slabs + of_means) == len(data)
    if of_means and not planar:
        raise InputError(
            "regions' means have a thickness only on a mesh with a length, and if all other data "
            "are of that slab too. Leave the thickness out."
        )
    return CellBasis(body, _common_slab(slabs + of_means) if planar else None)


def unknown_pixels(body: Domain, data: Sequence[Coefficient], pixel_size: float | None) -> Image:
    """An image with the pixels of the unknowns: the data's, or others of ``pixel_size``."""
    images = [item for item in data if isinstance(item, Image)]
    if not images:
        if pixel_size is None:
            raise InputError('basis = "pixels" needs data that are images, or a pixel_size.')
        dim = body.dim if body.section is None else 2
        counts = np.ceil((body.high - body.low)[:dim] / pixel_size - 1e-6).astype(int)
        return blank(counts, pixel_size, body.low[:dim])
    first = max(images, key=lambda image: image.values.ndim)
    place = first.place()
    if first.values.ndim > body.dim:
        raise InputError("the data are 3D images, but the mesh is 2D.")
    if first.values.ndim < body.dim:
        place["thickness"] = _common_slab([x.slab for x in images])
    if pixel_size is None:
        return blank(first.values.shape, **place)
    counts = np.ceil(first.spacing * first.values.shape / pixel_size - 1e-6).astype(int)
    return blank(counts, **place | {"spacing": pixel_size})


def _common_slab(slabs: Sequence[float]) -> float:
    if np.ptp(slabs) > 1e-6 * slabs[0]:
        raise InputError(
            f"the images are slabs from {min(slabs):.4g} to {max(slabs):.4g} thick. Give them all "
            "the same thickness."
        )
    return slabs[0]
