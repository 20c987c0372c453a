"""``qpat check``."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import about
from qpat_fem.base.memory import gigabytes
from qpat_fem.base.parallel import largest, total
from qpat_fem.commands.console import Console, describe_losses
from qpat_fem.files.case.keys import CaseFile
from qpat_fem.files.case.light_keys import LightTable
from qpat_fem.files.case.parsing import read_case_file
from qpat_fem.files.case.plausibility import looks_like_a_scan
from qpat_fem.files.case.study import Study, load_study
from qpat_fem.files.output.contents import unit_of
from qpat_fem.forward.discretisation import LightLink
from qpat_fem.forward.simulation import beam_losses
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.acoustics.recording import check_recordable
from qpat_fem.inverse import identifiability
from qpat_fem.inverse.data.series import Series
from qpat_fem.inverse.duration import duration, in_words
from qpat_fem.inverse.methods.choice import METHODS
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.problem import Problem, posed
from qpat_fem.inverse.sound.initial_pressure import back_projection, of_view, sensor_of
from qpat_fem.inverse.sound.parameters import TISSUE
from qpat_fem.model.detectors import Detectors
from qpat_fem.model.fields import cell_values
from qpat_fem.transport.resolution import decay_rates


def check(
    console: Console,
    path: Path,
    output: Path | None,
    *,
    data: Path | None,
    groups: int | None,
    plots: bool,
) -> None:
    """Load a case as a run would, describe it and draw it."""
    case = read_case_file(path)
    study = load_study(
        path,
        case,
        console.comm,
        inverse=case.reconstruct is not None,
        simulated=data,
        groups=groups,
        needs_data=False,
    )
    text, study = described(path, case, study)
    console.say(text)
    if plots:
        from qpat_fem.plotting.scenes import RenderError

        named = output is not None and output.suffix.lower() == ".png"
        target = output if output and named else (output or path.parent) / f"{path.stem}_check.png"
        try:
            if draw_study(study, path, target):
                console.say(f"Figure: {target}")
        except (RenderError, OSError) as error:
            console.warn(f"no figure was drawn. {error}")


def described(path: Path, case: CaseFile, study: Study) -> tuple[str, Study]:
    """A case in words, and its Study with images in place of any signals."""
    with about(path):
        problem = None
        if study.options and study.data:
            options = Options(**study.options)
            problem = posed(study.experiment, study.data, study.medium, options, determined=True)
            if options.method in METHODS:  # This refuses bounds and regions as a run would.
                METHODS[options.method](problem.basis, problem.tissue, problem.factors, options)
        if study.heard is None:
            check_recordable(study.experiment.domain, study.detectors, study.medium)
        detectors = list(_detectors(study, problem))
        if study.heard is not None:  # From here on, its back-projections stand for the data.
            study = replace(study, data=_back_projections(study, study.heard, problem))
        # This refuses sources that light nothing.
        if problem is None:
            transport: LightLink = study.experiment.discretise(study.medium)[0]
        else:
            transport = problem.light().at(None)[0]
        if unknowns := study.options.get("unknowns"):
            identifiability.check_spectra(study.tissue, unknowns)
            identifiability.check_data(study.experiment, study.tissue, unknowns)
    sections = {
        "Mesh": _mesh(study.experiment.domain),
        "Medium": _medium(case, study),
        "Sources": _sources(case, study, transport),
        **({"Detectors": iter(detectors)} if detectors else {}),
        "Job": _job(case, study, transport, problem),
    }
    lines = []
    for title, rows in sections.items():
        lines += [title, *(f"  {name:<20} {text}" for name, text in rows)]
    if looks_like_a_scan(study.experiment.domain, study.tissue, [x[0] for x in study.data]):
        lines.append(
            "Note: this 2D mesh confines the light to the plane. If the images are slices of a "
            "real body, give its length under [mesh]: without it the absorption can be off by a "
            "factor of 2 or more."
        )
    return "\n".join(lines), study


def _back_projections(study: Study, heard: Image, problem: Problem | None) -> list[list[Image]]:
    """Of each source's first pulse, over all pixels, with the focus that a fit would have."""
    domain = study.experiment.domain
    if problem is not None and isinstance(problem.measurement, Series):
        hearing = problem.measurement.hearing
    else:
        hearing = of_view(heard, domain.length_unit, domain.world, domain, study.medium)
    images = []
    for row in study.data:
        pulses, scene = hearing.tuned(row[:1])
        scene = replace(scene, heard=np.arange(heard.values.size))
        images.append([back_projection(sensor_of(domain.world, pulses, scene))])
    return images


def draw_study(study: Study, path: Path, target: Path) -> bool:
    """Save the figure of a case. Returns whether this rank has drawn it."""
    from qpat_fem.plotting.study import study_figure

    if figure := study_figure(study, path.name):
        target.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(target, bbox_inches="tight")
    return bool(figure)


def _range(domain: Domain, values: Floats, unit: str = "") -> str:
    known = values[np.isfinite(values)]
    low, high = f"{-largest(domain.comm, -known):.4g}", f"{largest(domain.comm, known):.4g}"
    return f"{low if low == high else f'{low} to {high}'} {unit}".strip()


def _span(low: Floats, high: Floats, unit: str) -> str:
    ends = zip("xyz", low, high, strict=False)
    return ", ".join(f"{axis} {a:.5g} to {b:.5g}" for axis, a, b in ends) + f" {unit}"


def _mesh(domain: Domain) -> Iterator[tuple[str, str]]:
    unit, cells = domain.length_unit, domain.cells

    def groups(known: dict[str, int], labels: Any, sizes: Floats, power: int) -> str:
        measure = unit + ["", "", "²", "³"][power]
        parts = [
            f"{name}{'' if name == str(number) else f' = {number}'} "
            f"({total(domain.comm, sizes[labels == number].sum()):.4g} {measure})"
            for name, number in known.items()
        ]
        return ", ".join(parts) or "none"

    shape = "triangles" if domain.dim == 2 else "tetrahedra"
    yield "cells", f"{domain.cell_count:,} {shape}, {_range(domain, cells.widths, unit)} wide"
    if (section := domain.section) is not None:
        layers = (
            f"{2 * len(section.levels) - 2} layers, {section.levels[1]:.3g} {unit} thick at z = 0"
        )
        yield "slice", f"{section.plane.cell_count:,} triangles in {layers}"
    yield "extent", _span(domain.low, domain.high, unit)
    shares = domain.shares
    volumes = shares.fractions * cells.volumes[shares.cells]
    yield "regions", groups(domain.regions(), shares.regions, volumes, domain.dim)
    patches = groups(domain.patches(), domain.facet_labels, cells.surface.areas, domain.dim - 1)
    yield "boundary patches", patches
    if domain.fields:
        yield "fields", ", ".join(domain.fields)


def _medium(case: CaseFile, study: Study) -> Iterator[tuple[str, str]]:
    domain, tissue = study.experiment.domain, study.tissue
    per, optics, cosine = f"1/{domain.length_unit}", tissue.optics(), tissue.phase.moments(2)[1]
    if study.experiment.wavelengths is not None:
        yield "wavelengths", ", ".join(f"{x:g}" for x in study.experiment.wavelengths) + " nm"
    for name in study.medium.chromophores:
        yield name, _range(domain, tissue.terms[name].values, unit_of(name, domain.length_unit))
    yield "absorption", _range(domain, optics.absorption, per)
    yield "scattering", _range(domain, optics.scattering, per)
    yield "reduced scattering", _range(domain, optics.scattering * (1 - cosine), per)
    yield "anisotropy", _range(domain, cosine.round(9))
    yield "gruneisen", _range(domain, optics.gruneisen)
    yield "refractive index", _range(domain, tissue.refractive_index)
    for name, unit in (("sound_speed", "m/s"), ("sound_attenuation", "dB/(cm MHz)")):
        if name in case.medium.model_fields_set:
            yield (
                name.replace("_", " "),
                _range(domain, cell_values(domain, getattr(study.medium, name), name), unit),
            )
    paths = (optics.absorption + optics.scattering) * domain.cells.widths
    rates = decay_rates(domain.dim, optics.absorption, optics.scattering * (1 - cosine))
    decay = rates * domain.cells.widths
    yield "optical thickness", _range(domain, paths, "mean free paths per cell")
    yield "", _range(domain, decay, "decay lengths of the fluence per cell")


def _light(table: LightTable) -> str:
    given = table.model_dump(exclude_unset=True, exclude={"type", "data", "signals", "together"})
    if table.intensity is None:
        given.setdefault("energy", 1)

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "(" + ", ".join(f"{key} {text(item)}" for key, item in value.items()) + ")"
        if isinstance(value, list):
            return text(value[0]) if len(value) == 1 else f"[{', '.join(map(text, value))}]"
        return f"{value:g}" if isinstance(value, float) else str(value)

    return f"{table.type or 'beams'}, {text(given)[1:-1]}"


def _sources(case: CaseFile, study: Study, transport: LightLink) -> Iterator[tuple[str, str]]:
    domain = study.experiment.domain
    volumes = domain.cells.volumes
    for i, table in enumerate(case.source):
        yield f"source {i + 1}", "; with ".join(map(_light, (table, *table.together)))
        if losses := beam_losses(transport)[i * transport.shape[1]]:
            yield "", describe_losses([losses])
        if not study.data or study.heard is not None:
            continue
        first = study.data[i][0]
        values = np.array([cell_values(domain, item, "data") for item in study.data[i]])
        covered = total(domain.comm, [volumes @ np.isfinite(values[0]), volumes.sum()])
        pressure = f"energy/{domain.length_unit}{'²³'[domain.dim - 2]}"
        unit = "(arbitrary unit)" if study.options.get("fit_scale") else pressure
        yield (
            "  data",
            f"{_range(domain, values, unit)}, on {covered[0] / covered[1]:.0%} of the mesh",
        )
        if isinstance(first, Image):
            shape = " x ".join(map(str, first.values.shape))
            yield "", f"{shape} pixels, {_span(*first.grid.bounds(), domain.length_unit)}"
            yield from (("", text) for text in _instrument(domain, first))
            counts = [
                np.isnan(first.values).sum(),
                (first.values < 0).sum(),
                (first.values == 0).sum(),
            ]
            yield "", "{} NaN, {} negative, {} zero".format(*counts)


def _detectors(study: Study, problem: Problem | None) -> Iterator[tuple[str, str]]:
    unit = study.experiment.domain.length_unit
    found = {} if problem is None else problem.measurement.settings()
    for array in study.detectors[:1]:
        points = array.positions
        yield "positions", f"{len(array)}, {_span(points.min(axis=0), points.max(axis=0), unit)}"
        yield "sampling", f"{array.sampling_rate:g} MHz from {array.start:g} µs"
        speed = found.get("sound_speed", array.surroundings)
        yield (
            "waves",
            f"{array.waves}, at {speed:.5g} m/s"
            + " as focused" * ("sound_speed" in found and speed != array.sound_speed),
        )
        if TISSUE in found:
            yield "", f"in the tissue at {found[TISSUE]:.5g} m/s on average"
        flat = array.impulse_response is None and array.centre_frequency is None
        yield "response", "flat" if flat else "stated"
        yield "elements", _elements(array, unit)
        if "band" in found:
            yield "band", "{:.3g} to {:.3g} MHz".format(*found["band"])
    for number, row in enumerate(study.data if study.heard is not None else (), start=1):
        shape, missing = row[0].values.shape, np.isnan(row[0].values).mean()
        yield f"source {number}", f"{len(row)} pulse(s) of {shape[1]} samples, {missing:.0%} masked"
    if study.heard is not None:
        shape = " x ".join(map(str, study.heard.values.shape))
        yield "heard from", f"{shape} pixels of {study.heard.spacing[0]:g} {unit}"


def _elements(array: Detectors, unit: str) -> str:
    if array.element_diameter:
        text = f"round, {array.element_diameter:g} {unit} across"
    else:
        text = f"{array.element_width:g} {unit} wide"
        if not array.has_focus:
            return text + "; their height does not count" * bool(array.element_height)
        text += f" and {array.element_height:g} high"
    focus = array.element_focus
    return text + (", flat" if focus is None else f", curved with a radius of {focus:g}")


def _instrument(domain: Domain, image: Image) -> Iterator[str]:
    unit = domain.length_unit
    if image.values.ndim < domain.dim:
        yield f"the mean over |z| < {image.slab / 2:.4g} {unit}"
    if image.blur is not None and image.blur.ndim > 1:
        yield f"blurred by a kernel of {' x '.join(map(str, image.blur.shape))} pixels"
    elif image.blur is not None:
        yield f"blurred over {' x '.join(f'{x:.4g}' for x in image.blur)} {unit} at half maximum"
    if image.deviation is not None:
        yield f"standard deviation {_range(domain, image.deviation)}"


def _job(
    case: CaseFile, study: Study, transport: LightLink, problem: Problem | None
) -> Iterator[tuple[str, str]]:
    domain = study.experiment.domain
    yield (
        "solver",
        "{scheme} of degree {degree}, {ordinates} ordinates".format(**transport.settings),
    )
    if transport.mesh.folded:
        yield "", "on the half z > 0, since the medium and the light are symmetric"
    if transport.mesh.flat:
        yield (
            "",
            "on the section, for {wavenumbers} wavenumbers along z".format(**transport.settings),
        )
    yield "ranks", f"{domain.world.size} in {domain.across.size} group(s)"
    if study.options:
        options = Options(**study.options)
        how = f"{options.method}, on {options.basis}"
        if options.noise is not None:
            how += f", noise {options.noise:.1%}"
        elif problem is not None and problem.measurement.noise:
            how += f", noise {problem.measurement.noise:.1%} as estimated"
        yield "unknowns", f"{', '.join(study.options['unknowns'])} ({how})"
    yield "estimated memory", "{} of the {} available".format(*map(gigabytes, study.memory))
    if problem is not None and problem.options.method in METHODS:
        heard = 0 if study.heard is None else study.heard.values.size
        pairs = heard * float(np.mean([len(x) for x in study.detectors] or [0]))
        seconds = duration(transport, problem, pairs)
        frames = " for the first frame" * (case.frames is not None)
        yield "estimated time", f"about {in_words(seconds)}{frames}, within a factor of 3"
