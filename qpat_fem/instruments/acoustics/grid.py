"""The pixels from which detectors hear a body, and those of an image of what they see."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image, blank
from qpat_fem.geometry.regrid import shared_volumes
from qpat_fem.instruments.acoustics.array import is_circle
from qpat_fem.instruments.acoustics.band import sharpest
from qpat_fem.model.detectors import Detectors, Signals

#: In the distances that sound travels per sample: a fit's pixels if nothing else tells their size,
#: and a simulation's.
FITTED_PIXEL, SIMULATED_PIXEL = 5, 1.5
# Pixels that follow a band have one of these sizes, times a power of ten.
_ROUND = np.array([1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])
# Default pixels are made larger if there would be more than this many, by dimension.
_MOST_PIXELS = {2: 400_000, 3: 2_000_000}
# The width that a curved array sees well, over its radius.
_VIEW = 0.8


def heard_pixels(
    body: Domain, detectors: Detectors, pixel_size: float | None, samples: float | None = None
) -> Image:
    """An image of zeros over the body: pixels in the plane z = 0, or voxels.

    They have their corners at multiples of their size. By default that is sound's way in so many
    ``samples``, or else what a fit needs.
    """
    planar = body.dim == 2 or body.section is not None or detectors.waves == "cylindrical"
    dim = 2 if planar or detectors.thickness is not None else 3
    low, high = body.low[:dim], body.high[:dim]
    if pixel_size is None:
        least = (np.prod(high - low) / _MOST_PIXELS[dim]) ** (1 / dim)
        pixel_size = _default_size(detectors, body.length_unit, least, samples)
    first, stop = np.floor(low / pixel_size + 1e-6), np.ceil(high / pixel_size - 1e-6)
    like = Image(np.zeros((stop - first).astype(int)), pixel_size, first * pixel_size)
    return as_slab(like, detectors, body.length_unit) if dim < body.dim else like


def _default_size(
    detectors: Detectors, length_unit: str, least: float, samples: float | None = None
) -> float:
    """The pixels that carry the detectors' band, unless those would be below the ``least`` size."""
    if samples is not None or (frequency := sharpest(detectors)) is None:
        return _travel(detectors, length_unit, samples or FITTED_PIXEL, least)
    # Rounding may cost a twentieth of the band, where the response is weak already.
    wanted = 1.05 * max(detectors.speed(length_unit) / (2 * frequency), least)
    sizes = _ROUND * 10 ** np.floor(np.log10(wanted))
    return float(f"{sizes[sizes <= wanted][-1]:.2g}")


def coarser(like: Image, heard: Ints, size: float) -> tuple[Image, Ints]:
    """Pixels of another ``size`` from the same corner on, and those that meet any ``heard``."""
    counts = np.ceil(like.spacing * like.values.shape / size - 1e-6).astype(int)
    other = blank(counts, **like.place(spacing=size))
    shared = shared_volumes(other.grid, like.grid)[:, heard].sum(axis=1)
    return other, np.flatnonzero(shared > 0)


def _travel(detectors: Detectors, length_unit: str, samples: float, least: float = 0.0) -> float:
    """The way of sound in so many samples, or the ``least`` length, to one digit."""
    return float(
        f"{max(samples * detectors.speed(length_unit) / detectors.sampling_rate, least):.1g}"
    )


def field_of_view(
    signals: Signals,
    length_unit: str,
    pixel_size: float | None,
    size: Sequence[float] | None,
    origin: Sequence[float] | None,
) -> Image:
    """An image of zeros on what an array sees, unless its ``size`` and ``origin`` are given.

    A curved array looks at the centre of its circle or sphere. A straight or flat one looks as deep
    as it is wide, towards the positive side of the axis that is nearest to its normal.
    """
    detectors = signals.detectors
    step = detectors.speed(length_unit) / detectors.sampling_rate
    flat = detectors.waves == "cylindrical" or detectors.thickness is not None
    spatial = np.linalg.matrix_rank(detectors.positions - detectors.positions[0], tol=step) > 1
    planar = (
        np.ptp(detectors.positions[:, 2]) < step
        and not np.abs(detectors.positions[:, 2]).max() > step
    )
    dim = (
        len(size)
        if size
        else 2
        if flat or (planar and (not spatial or is_circle(detectors.positions[:, :2])))
        else 3
    )
    points = detectors.positions[:, :dim]
    middle, width = points.mean(axis=0), float(np.ptp(points, axis=0).max())
    _, spreads, directions = np.linalg.svd(points - middle, full_matrices=False)
    if len(spreads) == dim and spreads[-1] > 0.02 * spreads[0]:
        centred = points - middle
        middle = middle + np.linalg.lstsq(2 * centred, (centred**2).sum(axis=1))[0]
        width = _VIEW * float(np.linalg.norm(points - middle, axis=1).mean())
    else:
        normal = directions[-1] * np.sign(directions[-1][np.abs(directions[-1]).argmax()])
        middle = middle + normal * width / 2
    extent = np.full(dim, width) if size is None else np.array(size)
    if not extent.min() > 0 or (origin is not None and len(origin) != dim):
        raise InputError(f"give the size and the origin of the image, with {dim} numbers each.")
    least = (extent.prod() / _MOST_PIXELS[dim]) ** (1 / dim)
    pixel = pixel_size or _default_size(detectors, length_unit, least)
    counts = np.ceil(extent / pixel - 1e-6).astype(int)
    corner = np.round(middle / pixel - counts / 2) * pixel if origin is None else origin
    return Image(np.broadcast_to(np.uint8(0), counts), pixel, corner)


def as_slab(like: Image, detectors: Detectors, length_unit: str) -> Image:
    """2D pixels with the thickness that the detectors state, or else their own.

    If neither has one, it is sound's way in five samples. Spherical waves are as strong as the
    slab is thick, so it must not change with the pixels that are actually used.
    """
    if like.values.ndim == 3 and detectors.waves == "cylindrical":
        raise InputError("cylindrical waves start from a 2D image, but this one is 3D.")
    if like.values.ndim == 3:
        return like
    usual = _travel(detectors, length_unit, FITTED_PIXEL)
    return Image(
        like.values, **like.place(thickness=detectors.thickness or like.thickness or usual)
    )


def check_positions(detectors: Detectors, like: Image, covered: Floats, length_unit: str) -> None:
    """Refuse an array that lies deep in the body, as one in too large a unit does."""
    inside = ndimage.minimum_filter(covered.reshape(like.values.shape) > 0, 3, mode="constant")
    dim = inside.ndim
    places = np.floor(like.grid.indices(detectors.positions[:, :dim])).astype(int)
    within = ((places >= 0) & (places < inside.shape)).all(axis=1)
    within[within] = inside[tuple(places[within].T)]
    within &= (np.abs(detectors.positions[:, dim:]) <= like.slab).all(axis=1) if dim == 2 else True
    extent, (low, high) = np.ptp(detectors.positions, axis=0).max(), like.grid.bounds()
    small = extent < (0.3 if within.any() else 0.01) * (high - low).max()
    if len(detectors) > 7 and (within.mean() > 0.5 or small):
        raise InputError(
            f"the detectors span only {extent:.4g} {length_unit}, or lie inside the body. Give "
            f"their positions in {length_unit}, in the mesh's coordinates."
        )
