"""A case's body: its mesh and its medium."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpat_fem.base.errors import about, warn_user
from qpat_fem.base.parallel import Comm, collectively
from qpat_fem.files.case import quantities
from qpat_fem.files.case.keys import CaseFile, ImageCase, MediumTable, MeshTable
from qpat_fem.files.case.memory import Budget
from qpat_fem.files.case.parsing import validated
from qpat_fem.files.case.quantities import Folder
from qpat_fem.files.case.value_keys import SpectrumTable, Values
from qpat_fem.files.images import SUFFIXES
from qpat_fem.files.meshes import MeshFile, read_mesh, read_shared
from qpat_fem.files.reading import suffix
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.mesh_arrays import MeshArrays, box_arrays
from qpat_fem.meshing.extrusion import extrude
from qpat_fem.meshing.shapes import disk_arrays
from qpat_fem.model.fields import complete_values
from qpat_fem.model.medium import Chromophore, Medium
from qpat_fem.transport.resolution import is_stepped

_OF_SOUND = {"sound_speed", "sound_attenuation"}
_QUANTITIES = {
    "absorption",
    "scattering",
    "reduced_scattering",
    "anisotropy",
    "gruneisen",
    *_OF_SOUND,
}


def domain_of(table: MeshTable, case: CaseFile, folder: Folder, budget: Budget) -> Domain:
    """The body that a [mesh] table describes, if the ``budget`` admits it."""
    if table.file is None:
        with collectively(budget.comm):
            arrays = _shape(table, case.length_unit, budget)
    else:
        file = mesh_file(table, folder)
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
        return domain_of(table.model_copy(update={"cell_size": "auto"}), case, folder, budget)
    return _as_body(domain, table)


def sound_keys(case: ImageCase) -> dict[str, Any]:
    """What a case that is being imaged states of the tissue's sound."""
    table = case.medium if isinstance(case.medium, dict) else {}
    return {name: x for name, x in table.items() if name.lower() in _OF_SOUND}


def stated_body(case: ImageCase, folder: Folder, comm: Comm) -> Domain | None:
    """The body of such a case; None while it has no mesh, or the mesh's file is still to come."""
    if case.mesh is None:
        return None
    whole = _without_light(case, case.mesh)
    if whole.mesh.file is not None and not comm.bcast(folder(whole.mesh.file).exists()):
        return None
    return domain_of(whole.mesh, whole, folder, Budget(whole, comm, False, 1))


def sound_of(case: ImageCase, domain: Domain, folder: Folder) -> Medium:
    """The medium of such a case, with its `sound_keys` alone."""
    return medium_of(_without_light(case, {"file": ""}).medium, domain, folder)


def _without_light(case: ImageCase, mesh: Any) -> CaseFile:
    """The light need not be known yet, so some light stands in for it."""
    medium = {"absorption": 0.0, "scattering": 0.0} | sound_keys(case)
    tables = {"length_unit": case.length_unit, "mesh": mesh, "medium": medium}
    return validated(tables | {"source": {"type": "diffuse", "boundary": "all"}}, CaseFile)


def mesh_file(table: MeshTable, folder: Folder) -> MeshFile:
    """The file that a [mesh] table names, with the keys that say how to read it."""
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


def medium_of(table: MediumTable, domain: Domain, folder: Folder) -> Medium:
    """What a [medium] table describes, with its files read."""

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
