"""TIFF and PNG files of measured values or labels. Their axes are ([pages,] rows, columns)."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpat_fem.base.errors import InputError
from qpat_fem.files.reading import cut_short, suffix

SUFFIXES = (".tif", ".tiff", ".png")
_COLOUR = "this is a colour picture. Export the values themselves, in one channel."


def read_picture(path: Path, *, axes_given: bool) -> NDArray[Any]:
    """The values. tifffile stores a stack of 3 or 4 as colours, so given axes are believed."""
    return _stacked(_png_frames(path) if suffix(path) == ".png" else _tiff_series(path, axes_given))


def _tiff_series(path: Path, axes_given: bool) -> list[NDArray[Any]]:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        # tifffile only logs that pages are missing, and returns the others.
        size, handle = path.stat().st_size, tiff.filehandle
        handle.seek(tiff.pages.next_page_offset or 0)
        pointer = handle.read(tiff.tiff.offsetsize)
        ends = (np.add(x.dataoffsets, x.databytecounts).max(initial=0) for x in tiff.pages)
        following = int.from_bytes(pointer, "little" if tiff.byteorder == "<" else "big")
        if following >= size or max(ends, default=0) > size:
            raise cut_short("its pages do")
        if "S" in tiff.series[0].axes and not axes_given:
            raise InputError(_COLOUR)
        return [series.asarray() for series in tiff.series]


def _png_frames(path: Path) -> list[NDArray[Any]]:
    from PIL import Image, ImageSequence

    with Image.open(path) as picture:
        if len(picture.getbands()) > 1:
            raise InputError(_COLOUR)
        return [np.array(page) for page in ImageSequence.Iterator(picture)]


def _stacked(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """The pages of the first one's size, as a volume if there are several. Others are previews."""
    alike = [part for part in parts if part.shape[-2:] == parts[0].shape[-2:]]
    if len({part.shape for part in alike}) > 1:  # Written in batches of several sizes.
        return np.concatenate([part.reshape(-1, *part.shape[-2:]) for part in alike])
    return np.stack(alike) if len(alike) > 1 else parts[0]
