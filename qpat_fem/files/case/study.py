"""Everything that a case file describes, loaded and checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qpat_fem.base.errors import InputError, about, warn_user
from qpat_fem.base.parallel import Comm, collectively
from qpat_fem.files.case import lights, quantities, sound
from qpat_fem.files.case.data import as_own_images, check_has_data, read_data
from qpat_fem.files.case.frames import at_frame, frame_numbers
from qpat_fem.files.case.keys import CaseFile, MediumTable, MeshTable, OutputTable
from qpat_fem.files.case.memory import Budget
from qpat_fem.files.case.plausibility import doubts
from qpat_fem.files.case.quantities import Folder
from qpat_fem.files.case.sound_keys import SignalsTable
from qpat_fem.files.case.value_keys import SpectrumTable, Values
from qpat_fem.files.images import SUFFIXES
from qpat_fem.files.meshes import MeshFile, read_mesh, read_shared
from qpat_fem.files.output.record import FIELDS, SIGNALS, read_record
from qpat_fem.files.output.stored import pressure_on
from qpat_fem.files.reading import choose, suffix
from qpat_fem.forward.experiment import Experiment
from qpat_fem.forward.factors import ENERGIES, EXPONENT
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.geometry.mesh_arrays import MeshArrays, box_arrays
from qpat_fem.geometry.overlap import covering_window, slab_grid
from qpat_fem.instruments.acoustics.grid import heard_pixels
from qpat_fem.instruments.pulse_operator import PARAMETERS
from qpat_fem.inverse.bases.choice import unknown_pixels
from qpat_fem.inverse.data.series import series_pixels
from qpat_fem.inverse.options import Options
from qpat_fem.meshing.extrusion import extrude
from qpat_fem.meshing.shapes import disk_arrays
from qpat_fem.model.detectors import Detectors
from qpat_fem.model.fields import bounding_pixels, complete_values
from qpat_fem.model.medium import COEFFICIENTS, Chromophore, Medium
from qpat_fem.model.tissue import Tissue, sample
from qpat_fem.transport.resolution import is_stepped

_QUANTITIES = ("absorption", "scattering", "reduced_scattering", "anisotropy", "gruneisen")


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
) -> Study:
    """Read the files that a case names, and warn of implausible values.

    ``simulated`` is a result folder to take the data from. Without ``needs_data``, the data are
    read if the case has any, whatever the job. Of several frames, the first is taken. An
    ``earlier`` frame lends its mesh, and its whole Experiment if the pulses' energies are the same.
    ``follow_thin_parts`` sets that key of the mesh, whatever the case says.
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
            domain = earlier.experiment.domain if earlier else _domain(mesh, case, folder, budget)
            if earlier and case.mesh.file is not None:
                _mesh_file(case.mesh, folder)  # It still counts among the inputs.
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
        medium = _medium(case.medium, domain, folder)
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


def _domain(table: MeshTable, case: CaseFile, folder: Folder, budget: Budget) -> Domain:
    if table.file is None:
        with collectively(budget.comm):
            arrays = _shape(table, case.length_unit, budget)
    else:
        file = _mesh_file(table, folder)
        if not table.refine and (
            shared := read_shared(file, case.length_unit, budget.comm, budget.groups_for)
        ):
            return _as_body(shared, table)
        arrays = read_mesh(file, case.length_unit, budget.comm, budget.admit_unrefined)
    if table.cell_size is not None:  # Only now is the number of cells known.
        budget.admit_unrefined(len(arrays.cells), arrays.points.shape[1])
    for _ in range(table.refine):
        arrays = arrays.refined()
    domain = Domain.from_arrays(
        arrays, length_unit=case.length_unit, comm=budget.comm, groups=budget.groups
    )
    if case.solver.accuracy is not None and arrays.pixelated and is_stepped(domain):
        warn_user(
            'to reach the accuracy, the labels are meshed with cell_size = "auto": their outline '
            "is a staircase, which is taken to stand for a smooth surface."
        )
        return _domain(table.model_copy(update={"cell_size": "auto"}), case, folder, budget)
    return _as_body(domain, table)


def _mesh_file(table: MeshTable, folder: Folder) -> MeshFile:
    apart = table.elements is not None and suffix(Path(table.elements)) in SUFFIXES
    keys = {"nodes", "first_index", "labels", "region_names", "boundary_names"}
    return MeshFile(
        path=folder(str(table.file)),
        elements=folder(str(table.elements)) if apart else table.elements,
        layout=quantities.layout(table),
        **table.model_dump(include=keys | {"cell_size", "follow_thin_parts", "length"}),
    )


def _as_body(domain: Domain, table: MeshTable) -> Domain:
    if table.length is not None:
        domain = extrude(domain, table.length)
    with about("mirrors"):
        domain.boundary_faces(table.mirrors)
    return domain


def _shape(table: MeshTable, length_unit: str, budget: Budget) -> MeshArrays:
    if table.diameter is None:
        assert table.size is not None
        assert table.cells is not None
        dim = len(table.size)
        budget.admit_unrefined(math.prod(table.cells) * math.factorial(dim), dim)
        arrays, shift = box_arrays(table.size, table.cells), np.array(table.origin or 0.0)
    else:
        cell_size, is_slice = table.cell_size or "auto", table.length is not None
        arrays = disk_arrays(table.diameter, cell_size, length_unit, is_slice=is_slice)
        budget.admit_unrefined(len(arrays.cells), 2)
        shift = np.zeros(2) if table.origin is None else np.add(table.origin, table.diameter / 2)
    return replace(arrays, points=arrays.points + shift)


def _medium(table: MediumTable, domain: Domain, folder: Folder) -> Medium:
    def quantity(key: str, values: Values) -> Any:
        with about(f"medium.{key}"):
            field = quantities.coefficient(values, domain, folder)
            complete_values(domain, field, values.file or "it")
            return field

    def spectrum(key: str, given: SpectrumTable) -> Any:
        with about(f"medium.{key}"), collectively(domain.world):
            return quantities.spectrum(given, folder)

    fields: dict[str, Any] = {}
    for key, value in table:
        if key == "refractive_index":
            fields[key] = value if isinstance(value, float) else quantity(key, value)
        elif value is not None and key in _QUANTITIES:
            fields[key] = quantity(key, value)
        elif key == "surroundings" and value is not None and len(value.values or ()) == 1:
            fields[key] = value.values[0]
        elif value is not None and (key.endswith("_spectrum") or key == "surroundings"):
            fields[key] = spectrum(key, value)
    if table.phase_function is not None:
        fields["phase_function"] = quantities.of_cosine(table.phase_function)
    chromophores = {
        name: Chromophore(
            quantity(f"chromophores.{name}", absorber.concentration),
            spectrum(f"chromophores.{name}", absorber.spectrum or SpectrumTable(name=name)),
        )
        for name, absorber in table.chromophores.items()
    }
    with about("medium"):
        return Medium(chromophores=chromophores, **fields)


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
