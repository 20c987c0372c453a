"""Check a label image, and mend the flaws of segmentation whose intent is plain."""

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.errors import InputError, warn_user
from qpat_fem.geometry.image import Image

# A loose piece above this share of the body is taken to be meant, and is never dropped.
_SUBSTANTIAL = 0.02
# Mending that would change more than this share of the body, or of a region, is guesswork.
_MOST_MENDED = 0.1
# Each region costs a level set and a cut. An image with more values holds intensities.
_MOST_REGIONS = 255
# The share of neighbouring pixels that differ is 1/2 in noise, and 1/5 for blocks 5 pixels wide.
_SPECKLED = 0.22
# A drawing with fewer pairs of neighbours than this is cheap to mesh however busy it is.
_FEW_PAIRS = 1000


def mended_labels(image: Image) -> tuple[Ints, Ints]:
    """The labels of one body, renumbered from 1, and the image's value for each new number.

    Warns once of all that was mended. Raises `InputError` where the intent is not plain.
    """
    given, values = _numbered(image)
    _refuse_speckle(given)
    body = _main_body(given > 0, image)
    holes = _small_parts(~np.pad(body, 1), connectivity=1)[(slice(1, -1),) * body.ndim]
    labels = given * body
    specks = _specks(labels)
    labels = filled(labels, known=(labels > 0) & ~specks) if (holes | specks).any() else labels
    labels = labels * (body | holes)
    changes = {
        "removed {} of specks or whiskers outside the body": (given > 0) & (labels == 0),
        "filled {} of pinholes": holes,
        "gave {} of specks to the region around them": specks,
    }
    told = [
        f"{text.format(f'{where.sum()} pixel(s)')} (one is at {_place(image, where)})"
        for text, where in changes.items()
        if where.any()
    ]
    if (labels != given).sum() > _MOST_MENDED * np.count_nonzero(given):
        raise InputError(
            f"the labels are too ragged or thin to mesh: mending would have {'; '.join(told)}. "
            "Clean them, for instance with a median filter, or segment on finer pixels."
        )
    if lost := values[np.setdiff1d(given[given > 0], labels)].tolist():
        told.append(f"nothing is left of region {', '.join(map(str, lost))}")
    if told:
        warn_user(f"mended the label image: {'; '.join(told)}.")
    return labels, values


def filled(labels: Ints, known: Bools) -> Ints:
    """The labels, with each unknown pixel taking that of the nearest known one."""
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return labels[tuple(nearest)]


def neighbours(labels: Ints) -> tuple[Ints, Ints]:
    """The two labels at each face between pixels of the body."""
    views = [np.moveaxis(labels, axis, 0) for axis in range(labels.ndim)]
    first = np.concatenate([view[:-1].ravel() for view in views])
    second = np.concatenate([view[1:].ravel() for view in views])
    inside = (first > 0) & (second > 0)
    return first[inside], second[inside]


def _numbered(image: Image) -> tuple[Ints, Ints]:
    pixels = np.nan_to_num(image.values)
    values = np.union1d(pixels, [0])
    wrong = values[(values % 1 != 0) | (values < 0) | (values >= 2**31)]
    if len(wrong) or len(values) == 1:
        found = f"holds {wrong[0]:g}" if len(wrong) else "is empty"
        raise InputError(
            "a label image must hold whole numbers: 0 outside the tissue, and a region's number, "
            f"or just 1, inside. This one {found}."
        )
    if len(values) - 1 > _MOST_REGIONS:
        raise InputError(
            f"the label image has {len(values) - 1} regions, and at most {_MOST_REGIONS} can be "
            "meshed. Merge them, or mesh a mask of the body and give the properties as images."
        )
    return np.searchsorted(values, pixels).astype(np.uint8), values.astype(np.int64)


def _refuse_speckle(labels: Ints) -> None:
    first, second = neighbours(labels)
    if len(first) > _FEW_PAIRS and (share := np.mean(first != second)) > _SPECKLED:
        raise InputError(
            f"the labels are speckled: {share:.0%} of neighbouring pixels differ, so the regions "
            "have no smooth outlines. Clean them, for instance with a median filter, or mesh a "
            "mask of the body and give the properties as images."
        )


def _main_body(mask: Bools, image: Image) -> Bools:
    """The largest part through which a block two pixels wide can slide, with its small bumps."""
    block = np.ones(np.minimum(mask.shape, 2), bool)
    around = np.ones((3,) * mask.ndim, bool)
    parts, count = ndimage.label(ndimage.binary_erosion(mask, block))
    if not count:
        raise InputError(
            f"the body is nowhere more than one pixel thick, as at {_place(image, mask)}. "
            "Segment it on finer pixels."
        )
    sizes = np.bincount(parts.ravel())[1:]
    largest, *others = np.argsort(-sizes, kind="stable")
    core = ndimage.binary_dilation(parts == largest + 1, block)
    near = ndimage.binary_dilation(core, around)
    if others and sizes[others[0]] > _SUBSTANTIAL * sizes[largest]:
        second = ndimage.binary_dilation(parts == others[0] + 1, block)
        if (second & ~near).sum() > block.size:
            raise _in_pieces(mask, core, second, image)
    whiskers = ndimage.binary_propagation(mask & ~near, around, mask & ~core)
    return ndimage.binary_propagation(core, mask=mask & ~whiskers)


def _in_pieces(mask: Bools, first: Bools, second: Bools, image: Image) -> InputError:
    joined = ndimage.binary_propagation(first, np.ones((3,) * mask.ndim), mask & ~second)
    gap = ndimage.distance_transform_edt(~joined)
    place = _place(image, second & (gap == gap[second].min()))
    if gap[second].min() < 2:
        return InputError(
            f"two parts of the body are joined only by a neck one pixel wide, or a corner, at "
            f"{place}. Widen the neck to three pixels, or set one part to 0."
        )
    return InputError(
        f"the labels hold separate bodies, which come closest at {place}. Set all but one to 0, "
        "or join them by giving the medium between them a label."
    )


def _specks(labels: Ints) -> Bools:
    """Small parts of regions, unless they make up so much of their region that they are meant."""
    specks = np.zeros(labels.shape, bool)
    for label, window in enumerate(ndimage.find_objects(labels), start=1):
        if window is not None:
            region = labels[window] == label
            small = _small_parts(region, connectivity=labels.ndim)
            if small.sum() < _MOST_MENDED * region.sum():
                specks[window] |= small
    return specks


def _small_parts(mask: Bools, connectivity: int) -> Bools:
    """The connected parts that have fewer pixels than a block two pixels wide."""
    parts, _ = ndimage.label(mask, ndimage.generate_binary_structure(mask.ndim, connectivity))
    return mask & (np.bincount(parts.ravel()) < 2**mask.ndim)[parts]


def _place(image: Image, where: Bools) -> str:
    index: Floats = np.array(np.unravel_index(where.argmax(), where.shape)) + 0.5
    point = image.origin + np.array(image.grid.steps) @ index
    return f"({', '.join(f'{x:.4g}' for x in point)})"
