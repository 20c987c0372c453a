"""A case's measured images, with what it says of their instrument."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError, about, warn_user
from qpat_fem.base.parallel import anywhere, collectively, total
from qpat_fem.files.case import quantities
from qpat_fem.files.case.keys import CaseFile
from qpat_fem.files.case.quantities import Folder
from qpat_fem.files.case.value_keys import CompanionArray, Data
from qpat_fem.files.image_layout import spatial_axes
from qpat_fem.files.images import Stack, as_data, image_dim, read_stack
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image, PixelField
from qpat_fem.geometry.overlap import slab_grid
from qpat_fem.model.fields import cell_values, to_image


def check_has_data(case: CaseFile) -> None:
    for number, table in enumerate(case.source, start=1):
        if table.data is None and table.signals is None:
            raise InputError(
                f"source {number}: the key data is missing. Add data = {{ file = ... }} with the "
                "measured pressure, or signals with its time series, or pass --data with the "
                "folder of a simulation."
            )


def read_data(case: CaseFile, domain: Domain, folder: Folder) -> tuple[list[list[Any]], Any]:
    """The data of the sources that have some, and the wavelengths: the case's, else the files'."""
    data, wavelengths = [], case.wavelengths
    for number, source in enumerate(case.source):
        if source.data is None:
            continue
        with about(f"source {number + 1}.data"):
            stacks = [
                _images(table, domain, folder, number)
                if table.file is not None
                else Stack([quantities.coefficient(table, domain, folder)], None)  # type: ignore[list-item]
                for table in source.data
            ]
            stated = [stack.wavelengths for stack in stacks if stack.wavelengths is not None]
            whole = Stack(
                [image for stack in stacks for image in stack.images],
                np.concatenate(stated) if len(stated) == len(stacks) else None,
            )
            if wavelengths is None and whole.wavelengths is not None:
                wavelengths = whole.wavelengths.tolist()
            if wavelengths is None and len(whole.images) > 1:
                raise InputError(
                    f"there are {len(whole.images)} images. Say at which wavelengths, with "
                    "wavelengths = [...] at the top of the case file."
                )
            data.append(whole.images if wavelengths is None else whole.at(wavelengths))
            for image in data[-1]:
                _check_coverage(domain, image, f"the data of source {number + 1}")
    return data, wavelengths


def as_own_images(
    case: CaseFile, domain: Domain, folder: Folder, simulated: list[list[Any]]
) -> list[list[Any]]:
    """Simulated pressures on the pixels and the slab of each source's own data, if it has any.

    A slice, or a fit of pixels, is then rehearsed as it will be run.
    """
    rows = []
    for number, (source, row) in enumerate(zip(case.source, simulated, strict=True)):
        if source.data and source.data[0].file is not None:
            with about(f"source {number + 1}.data"):
                like = _images(source.data[0], domain, folder, number).images[0]
                mesh = row[0].function_space.mesh
                own = (
                    domain if mesh is domain.mesh else Domain(mesh, length_unit=domain.length_unit)
                )
                row = [to_image(own, pressure, like) for pressure in row]
        rows.append(row)
    return rows


def _check_coverage(domain: Domain, image: Any, name: str) -> None:
    if isinstance(image, Image):
        slab_grid(domain, image)
    if (
        isinstance(image, Image) and image.values.ndim == 3
    ):  # A large volume need not be cut exactly.
        image = PixelField(image.values, **image.place())
    values, volumes = cell_values(domain, image, "the image"), domain.cells.volumes
    if not anywhere(domain.comm, values > 0):
        raise InputError("no pixel inside the mesh is positive. Check its sign and its origin.")
    covered, whole = total(domain.comm, [volumes @ np.isfinite(values), volumes.sum()])
    if covered < 0.1 * whole:
        message = f"{name} cover only {covered / whole:.1%} of the mesh. Check their geometry."
        warn_user(message)


def _images(table: Data, domain: Domain, folder: Folder, source: int) -> Stack:
    stack = quantities.stack(table, domain, folder, source)

    def companions(own: CompanionArray) -> list[Floats]:
        """One array for each image."""
        with collectively(domain.world):
            arrays = _companion(own, table, domain, folder, source)
        if len(arrays) not in (1, len(stack.images)):
            raise InputError(f"it holds {len(arrays)} arrays for {len(stack.images)} image(s).")
        return arrays * (len(stack.images) // len(arrays))

    blurs: list[Any] = [None] * len(stack.images)
    deviations = list(blurs)
    with about("blur"):
        if table.blur is not None:
            stated = table.blur.width or table.blur.values
            blurs = companions(table.blur) if stated is None else [_numbers(stated)] * len(blurs)
    with about("deviation"):
        if (own := table.deviation) is not None:
            arrays = companions(own) if own.value is None else [np.array(own.value)] * len(blurs)
            deviations = [(own.scale or abs(table.scale)) * values for values in arrays]
    images = [
        as_data(image, table.file_unit, domain.length_unit, table.thickness, blur, deviation)
        for image, blur, deviation in zip(stack.images, blurs, deviations, strict=True)
    ]
    return Stack(images, stack.wavelengths)


def _companion(
    own: CompanionArray, table: Data, domain: Domain, folder: Folder, source: int
) -> list[Floats]:
    """A companion has the axes of its image, or those in space alone, or of its one slice."""
    if own.file is None and own.key is None:
        raise InputError("give a number, a file, or the key of an array in the data's file.")
    path, image = folder(own.file or str(table.file)), quantities.layout(table)
    same = replace(image, key=None, scale=1.0, wavelengths=None, spacing=1.0, origin=None)
    same = replace(
        same,
        **own.model_dump(include=set(CompanionArray.model_fields) - {"file"}, exclude_none=True),
    )
    in_space = {axis: i for axis, i in (same.index or {}).items() if axis in "xyz"}
    axes = same.axes and spatial_axes(same.axes)
    sliced = axes and [word for word in axes if word.lstrip("-") not in in_space]
    layouts = [same, replace(same, axes=axes, index=in_space), replace(same, axes=sliced, index={})]
    for layout in layouts[:-1]:
        with suppress(InputError):
            stack = read_stack(path, layout, domain.length_unit, image_dim(domain), source)
            break
    else:
        stack = read_stack(path, layouts[-1], domain.length_unit, image_dim(domain), source)
    return [part.values for part in stack.images]


def _numbers(given: list[Any]) -> Floats:
    try:
        return np.array(given, float)
    except (TypeError, ValueError):
        raise InputError("a kernel must be rows of numbers, all of the same length.") from None
