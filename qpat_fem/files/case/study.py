"""Everything that a case file describes, loaded and checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qpat_fem.base.errors import InputError, about, warn_user
from qpat_fem.base.parallel import Comm, collectively
from qpat_fem.files.case import lights, quantities, sound
from qpat_fem.files.case.body import domain_of, medium_of, mesh_file
from qpat_fem.files.case.data import as_own_images, check_has_data, read_data
from qpat_fem.files.case.frames import at_frame, frame_numbers
from qpat_fem.files.case.keys import CaseFile, OutputTable
from qpat_fem.files.case.memory import Budget
from qpat_fem.files.case.plausibility import doubts
from qpat_fem.files.case.quantities import Folder
from qpat_fem.files.case.sound_keys import SignalsTable
from qpat_fem.files.output.record import FIELDS, SIGNALS, read_record
from qpat_fem.files.output.stored import pressure_on
from qpat_fem.files.reading import choose
from qpat_fem.forward.experiment import Experiment
from qpat_fem.forward.factors import ENERGIES, EXPONENT
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.geometry.overlap import covering_window, slab_grid
from qpat_fem.instruments.acoustics.grid import heard_pixels
from qpat_fem.inverse.bases.choice import unknown_pixels
from qpat_fem.inverse.data.series import series_pixels
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.solve.checkpoint import saved_pixel_size
from qpat_fem.inverse.sound.parameters import PARAMETERS
from qpat_fem.model.detectors import Detectors
from qpat_fem.model.fields import bounding_pixels
from qpat_fem.model.medium import COEFFICIENTS, Medium
from qpat_fem.model.tissue import Tissue, sample


@dataclass(frozen=True, eq=False)
class Study:
    """A case in the model's terms.

    Attributes:
        data: the measured pressure, [source][wavelength]; empty unless it was asked for.
        options: the keywords of `reconstruct`.
        grid: an image with the pixels of the output.
        memory: the bytes needed and those available, for all ranks together.
        inputs: every file that was read, but for the case file.
        provenance: the case, for the result's summary.
        detectors: each source's, if the case has any.
        heard: the pixels on which signals take the pressure, if the data are signals.
    """

    experiment: Experiment
    medium: Medium
    tissue: Tissue
    data: list[list[Any]]
    options: dict[str, Any]
    grid: Image | None
    memory: tuple[int, int]
    inputs: list[Path]
    provenance: dict[str, Any]
    detectors: list[Detectors]
    heard: Image | None


def load_study(
    path: Path,
    case: CaseFile,
    comm: Comm,
    *,
    inverse: bool,
    simulated: Path | None = None,
    groups: int | None = None,
    needs_data: bool = True,
    earlier: Study | None = None,
    follow_thin_parts: bool | None = None,
    checkpoint: Path | None = None,
) -> Study:
    """Read the files that a case names, and warn of implausible values.

    ``simulated`` is a result folder to take the data from. Without ``needs_data``, the data are
    read if the case has any, whatever the job. Of several frames, the first is taken. An
    ``earlier`` frame lends its mesh, and its whole Experiment if the pulses' energies are the same.
    ``follow_thin_parts`` sets that key of the mesh, whatever the case says. Where it states no
    pixel_size, series keep that of the ``checkpoint`` to resume from, or of the earlier frame.
    """
    folder = Folder(path.parent)
    with about(path):
        if inverse and case.reconstruct is None:
            raise InputError('add a [reconstruct] table, such as unknowns = ["absorption"].')
        if frames := frame_numbers(case):
            case = at_frame(case, frames[0])
        measured = inverse if needs_data else any(x.data or x.signals for x in case.source)
        if measured and simulated is None:
            check_has_data(case)
        budget = Budget(case, comm, inverse, groups)
        with about("mesh"):
            mesh = case.mesh
            # Images tell a thin region's own value only on a mesh that follows it.
            if follow_thin_parts is None and "follow_thin_parts" not in mesh.model_fields_set:
                follow_thin_parts = bool(getattr(case.reconstruct, "per_region", False))
            if follow_thin_parts is not None:
                mesh = mesh.model_copy(update={"follow_thin_parts": follow_thin_parts})
            domain = earlier.experiment.domain if earlier else domain_of(mesh, case, folder, budget)
            if earlier and case.mesh.file is not None:
                mesh_file(case.mesh, folder)  # It still counts among the inputs.
        wavelengths = case.wavelengths
        data: list[list[Any]] = []
        heard = any(source.signals for source in case.source)
        if simulated is not None and (heard or case.detectors) and (simulated / SIGNALS).exists():
            file = [SignalsTable(file=str((simulated / SIGNALS).resolve()))]
            tables = [x.model_copy(update={"signals": file}) for x in case.source]
            with collectively(comm):
                data, wavelengths = sound.read_series(
                    case.model_copy(update={"source": tables}), folder, simulated=True
                )
        elif simulated is None and heard and (measured or case.wavelengths is None):
            with collectively(comm):
                data, wavelengths = sound.read_series(case, folder)
        elif simulated is not None:
            with collectively(comm):
                record = read_record(simulated)
            folder.used.append(simulated / FIELDS)
            wavelengths = wavelengths or record.summary["wavelengths"]
            with about(f"--data {simulated}"):
                data = pressure_on(domain, record, len(case.source), wavelengths)
            if domain.section is not None or getattr(case.reconstruct, "basis", None) == "pixels":
                data = as_own_images(case, domain, folder, data)
        elif measured or case.output.grid == []:
            data, wavelengths = read_data(case, domain, folder)
        count = len(wavelengths or [0])
        budget.admit(domain.cell_count, domain.dim, count)
        medium = medium_of(case.medium, domain, folder)
        with about("medium"):
            tissue = sample(medium, domain, None if wavelengths is None else np.array(wavelengths))
        sources = []
        for number, table in enumerate(case.source, start=1):
            with about(f"source {number}"):
                table = sound.with_pulse_energies(table, data[number - 1] if heard and data else ())
                parts = (table, *table.together)
                sources.append(
                    [x for part in parts for x in lights.sources(part, domain, folder, count)]
                )
        with about("solver"):
            experiment = Experiment(
                domain,
                sources,
                wavelengths=wavelengths,
                mirrors=case.mesh.mirrors,
                **case.solver.model_dump(exclude_none=True),
            )
        if earlier and _energies(earlier.experiment) == _energies(experiment):
            experiment = earlier.experiment
        options = {}
        if inverse and case.reconstruct is not None:
            options = _options(case.reconstruct, domain, medium, folder)
        items, own_pixels = [item for row in data for item in row], on_pixels(options)
        if own_pixels and "pixel_size" not in options:
            kept = earlier.options.get("pixel_size") if earlier else None
            size = kept if checkpoint is None else saved_pixel_size(checkpoint, domain, items)
            options |= {} if size is None else {"pixel_size": size}
        with about("reconstruct"):
            pixels = series_pixels(domain, items, options.get("pixel_size"))
        items, detectors = items if pixels is None else [pixels], []
        if pixels is not None:
            detectors = [row[0].detectors for row in data]
        elif case.detectors is not None and not inverse:
            with collectively(comm):
                detectors = [sound.detectors_of(case, x, folder, {}) for x in case.source]
        if "ipasc" in case.output.formats and not inverse and not detectors:
            raise InputError('output.formats: "ipasc" needs series to write. Add [detectors].')
        if own_pixels and (items or "pixel_size" in options):
            with about("reconstruct"):
                like = unknown_pixels(domain, items, options.get("pixel_size"))
                first, stop = covering_window(domain, like.grid)
                budget.admit(
                    domain.cell_count,
                    domain.dim,
                    count,
                    math.prod((stop - first).tolist()),
                    len(options.get("unknowns") or [0]),
                )
        with about("output.grid"):
            grid = _grid(case.output, domain, items or _heard(case, domain, detectors), own_pixels)
    for doubt in doubts(domain, tissue):
        warn_user(f"{path}: {doubt}")
    memory = budget.needed, budget.available
    provenance = {"case_file": str(path), "case": case.model_dump(exclude_unset=True)}
    return Study(
        experiment,
        medium,
        tissue,
        data,
        options,
        grid,
        memory,
        folder.used,
        provenance,
        detectors,
        pixels,
    )


def on_pixels(options: Mapping[str, Any]) -> bool:
    """Whether a Study's unknowns are pixels."""
    return options.get("basis") == "pixels" and not options.get("per_region")


def _energies(experiment: Experiment) -> list[Any]:
    """All of the light that can differ from frame to frame."""
    return [np.asarray(x.energy).tolist() for image in experiment.sources for x in image]


def _options(table: Any, domain: Domain, medium: Medium, folder: Folder) -> dict[str, Any]:
    options = table.model_dump(exclude_none=True, exclude={"weight", "bounds", "mask"})
    with about("reconstruct.unknowns"):
        known = [*COEFFICIENTS, *medium.chromophores]
        unknowns = options["unknowns"] = [choose("name", x, known) for x in table.unknowns]
    with about("reconstruct.uncertain"):
        if table.uncertain:
            inputs = [*known, EXPONENT, *ENERGIES, *PARAMETERS]
            options["uncertain"] = {
                choose("input", k, inputs): v for k, v in options["uncertain"].items()
            }
    with about("reconstruct.bounds"):
        if table.bounds:
            options["bounds"] = {
                choose("unknown", name, unknowns): tuple(ends)
                for name, ends in table.bounds.items()
            }
    with about("reconstruct.weight"):
        if "" in (table.weight or ()):
            options["weight"] = table.weight[""]
        elif table.weight:
            options["weight"] = {choose("unknown", k, unknowns): v for k, v in table.weight.items()}
    with about("reconstruct.known_regions"):
        for region in table.known_regions or ():
            domain.any_region_number(region)
    if table.mask is not None:
        with about("reconstruct.mask"):
            options["mask"] = quantities.coefficient(table.mask, domain, folder)
    with about("reconstruct"):
        Options(**options)
    return options


def _heard(case: CaseFile, domain: Domain, detectors: list[Detectors]) -> list[Image]:
    size = getattr(case.reconstruct, "pixel_size", None)
    return [heard_pixels(domain, x, size) for x in detectors[:1]]


def _grid(table: OutputTable, domain: Domain, data: list[Any], own_pixels: bool) -> Image | None:
    """None for no images, or for the result's ``own_pixels``."""
    if table.grid is None:
        return None
    images = [item for item in data if isinstance(item, Image)]
    if len(table.grid) > domain.dim:
        raise InputError(f"give {domain.dim} numbers of pixels for a {domain.dim}D mesh.")
    if table.grid:
        like = bounding_pixels(domain, table.grid)
    elif images:
        like = images[0]
        if any(image.grid != like.grid for image in images):
            message = "the data images differ in their pixels; the output takes those of the first."
            warn_user(message)
    elif own_pixels:
        return None
    else:
        raise InputError('"data" needs a source whose data is an image. Give numbers of pixels.')
    like = Image(like.values, **like.place(thickness=table.thickness or like.thickness))
    slab_grid(domain, like)
    return like
