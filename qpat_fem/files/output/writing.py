"""From a simulation or a reconstruction on all ranks to a result folder."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import Comm
from qpat_fem.files.formats.nifti import write_nifti
from qpat_fem.files.output import record
from qpat_fem.files.output.contents import (
    Result,
    cell_fields,
    pixels_of,
    series_of,
    summary_of,
    surface_of,
)
from qpat_fem.files.output.folder import claim, staged
from qpat_fem.files.output.names import file_stems, matlab_names
from qpat_fem.files.output.shared_vtu import write_fields
from qpat_fem.files.reading import PathLike, choose
from qpat_fem.files.signals import write_arrays, write_signals
from qpat_fem.forward.simulation import Simulation
from qpat_fem.geometry.image import Image, PixelField
from qpat_fem.geometry.overlap import slab_grid
from qpat_fem.model.detectors import Signals
from qpat_fem.model.fields import bounding_pixels, to_image

type Pixels = Image | Sequence[int] | None


def write_result(
    result: Result,
    folder: PathLike,
    *,
    grid: Pixels = None,
    formats: Iterable[str] = (),
    overwrite: bool = False,
) -> None:
    """Write a result folder as the command does, without the figures. Call it on all ranks.

    Args:
        result: a Simulation or a Reconstruction.
        folder: is made if need be.
        grid: also write images.npz: on an image's pixels, or with these numbers of pixels.
            A result that was simulated or found on pixels has its own by default.
        formats: "nifti" and "mat" write the images in these formats too.
        overwrite: whether an earlier result may be replaced.
    """
    names = [formats] if isinstance(formats, str) else formats
    chosen = [choose("format", name, ("npz", "nifti", "mat")) for name in names]
    if chosen and grid is None and _own_pixels(result) is None:
        raise InputError("formats needs pixels to write. Give grid too.")
    with claim(Path(folder), result.domain.world, overwrite=overwrite, cure="overwrite=True"):
        write_claimed(result, Path(folder), grid, chosen, {})


def write_claimed(
    result: Result,
    folder: Path,
    grid: Pixels,
    formats: list[str],
    extra: Mapping[str, Any],
    signals: Sequence[Sequence[Signals]] = (),
) -> None:
    """Write into a folder that is claimed. ``signals`` are a simulation's, [source][wavelength]."""
    domain, grid = result.domain, _own_pixels(result) if grid is None else grid
    images, like = _images(result, grid) if grid is not None else ({}, None)
    summary, surface, failure = summary_of(result), surface_of(result), None

    def write_the_rest(stage: Path) -> None:
        if surface is not None:
            record.write_surface(stage / record.SURFACE, surface)
        if pixels := pixels_of(result):
            record.write_pixels(stage / record.PIXELS, pixels)
        if domain.mixture is not None:
            record.write_mixture(stage / record.MIXTURE, domain.mixture)
        if "region_numbers" in summary:
            record.write_regions(stage / record.REGIONS, summary)
        if signals:
            write_arrays(stage / record.SIGNALS, signals, domain.length_unit)
        elif series := series_of(result):
            np.savez(stage / record.SIGNALS, **series)  # type: ignore[arg-type]
        for number, row in enumerate(signals if "ipasc" in formats else (), start=1):
            write_signals(
                stage / f"signals_source{number}.hdf5", row, length_unit=domain.length_unit
            )
        if like is not None:
            write_images(stage, images, like, summary, formats)
        summary.update(extra, files=sorted(file.name for file in stage.iterdir()))
        record.write_summary(stage / record.SUMMARY, summary)

    try:
        with ExitStack() as stack:
            stage = _shared_stage(folder, domain.world, stack)
            write_fields(stage / record.FIELDS, domain, cell_fields(result))
            if domain.world.rank == 0:
                write_the_rest(stage)
    except OSError as error:
        failure = f"{folder}: the result could not be written: {error.strerror or error}."
    if failure := domain.world.bcast(failure):
        raise OSError(failure)


def _shared_stage(folder: Path, comm: Comm, stack: ExitStack) -> Path:
    """The first rank makes it, and moves its files when the ``stack`` ends."""
    made: Path | OSError | None = None
    if comm.rank == 0:
        try:
            made = stack.enter_context(staged(folder, replaces_result=True))
        except OSError as error:
            made = error
    if isinstance(stage := comm.bcast(made), OSError):
        raise stage
    return stage


def _own_pixels(result: Result) -> Image | None:
    if isinstance(result, Simulation):
        return result.images["fluence"][0][0] if result.images else None
    return next((field for field in result.fields.values() if isinstance(field, Image)), None)


def _images(result: Result, grid: Image | Sequence[int]) -> tuple[dict[str, Floats], Image]:
    like = grid if isinstance(grid, Image) else bounding_pixels(result.domain, grid)
    if like.values.ndim < result.domain.dim:
        like = Image(like.values, **like.place(thickness=like.slab))

    def pixels(item: Any) -> Floats:
        if isinstance(item, list):
            return np.array([pixels(part) for part in item])
        if isinstance(item, PixelField) and (item.grid, item.slab) == (like.grid, like.slab):
            return item.values
        return to_image(result.domain, item, like).values

    if isinstance(result, Simulation):
        own = _own_pixels(result)
        if own is not None and slab_grid(result.domain, own) == slab_grid(result.domain, like):
            stacks = result.images.items()
            return {k: np.array([[x.values for x in row] for row in v]) for k, v in stacks}, like
        return {"fluence": pixels(result.fluence), "pressure": pixels(result.pressure)}, like
    return {name: pixels(function) for name, function in result.fields.items()}, like


def write_images(
    folder: Path,
    images: dict[str, Any],
    like: Image,
    summary: Mapping[str, Any],
    formats: list[str],
) -> None:
    """Write images.npz, and the same in further formats."""
    unit = summary["length_unit"]
    contents: dict[str, Any] = {
        **images,
        "format": record.FORMAT,
        "length_unit": unit,
        "origin": like.origin,
        "spacing": like.spacing,
        "orientation": like.orientation,
    }
    if like.thickness is not None:
        contents["slab_thickness"] = like.thickness
    if summary["wavelengths"] is not None:
        contents["wavelengths"] = summary["wavelengths"]
    np.savez(folder / "images.npz", **contents)
    if "mat" in formats:
        import scipy.io

        variables = {new: contents[name] for name, new in matlab_names(contents).items()}
        scipy.io.savemat(folder / "images.mat", variables, do_compression=True)
    stems = file_stems(images)
    for name, values in images.items() if "nifti" in formats else ():
        name = stems[name]
        if values.ndim == like.values.ndim:
            write_nifti(folder / f"{name}.nii.gz", values, like, unit)
            continue
        for source, stack in enumerate(values, start=1):
            part = stack if len(stack) > 1 else stack[0]
            write_nifti(folder / f"{name}_source{source}.nii.gz", part, like, unit)
