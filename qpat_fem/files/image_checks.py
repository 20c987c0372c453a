"""Refuse an image that cannot lie where it is said to."""

import numpy as np

from qpat_fem.base.errors import InputError
from qpat_fem.base.units import centimetres
from qpat_fem.files.image_layout import ImageLayout
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.geometry.overlap import extents


def check_place(image: Image, domain: Domain) -> None:
    """Refuse an image whose size tells of a wrong unit or of swapped axes."""
    low, high = image.grid.bounds()
    start, end = domain.low[: len(low)], domain.high[: len(low)]
    ratios = (high - low) / (end - start)
    where, escape = extents(domain, image.grid), "If it is right as it is, set check_size = false."
    if ratios.max() < 0.15 or (ratios.max() > 7 and ratios.min() > 3):
        ratio = ratios.max() if ratios.max() < 1 else np.sqrt(ratios.max() * ratios.min())
        factor, size = 10 ** round(abs(np.log10(ratio))), "smaller" if ratio < 1 else "larger"
        raise InputError(
            f"the image is about a factor of {factor} {size} than the mesh: {where}. Check the "
            f"unit of its spacing, which file_unit can state, and the length_unit. {escape}"
        )
    if (low >= end).any() or (high <= start).any():
        raise InputError(f"the image misses the mesh: {where}. Check its origin and spacing.")
    alike = np.allclose(np.sort(high - low), np.sort(end - start), rtol=0.01, atol=0)
    if alike and ratios.min() < 0.97:
        raise InputError(
            f"the image's axes seem swapped: {where}. State their order, as in "
            f'axes = "{"zyx"[-len(low) :]}". {escape}'
        )


def check_plane(image: Image, layout: ImageLayout, domain: Domain) -> None:
    """Refuse a volume of one layer that the user has put beside a slice's plane."""
    origin = np.ravel(layout.origin if layout.origin is not None else [])
    if domain.section is None or image.values.ndim == 3 or len(origin) < 3 or layout.index:
        return
    low = (
        origin[2]
        * centimetres(layout.file_unit or domain.length_unit)
        / centimetres(domain.length_unit)
    )
    if not low <= 0 <= low + image.slab * (1 + 1e-6):
        raise InputError(
            f"the image's layer starts at z = {low:.4g} {domain.length_unit}, but a slice's images "
            "lie in its plane z = 0. Give origin with x and y alone."
        )
