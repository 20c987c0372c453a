"""The figures of a simulation or a reconstruction."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qpat_fem.files.output.record import Record
from qpat_fem.plotting import intervals, sound, surface
from qpat_fem.plotting.geometry import PixelMesh, plane_of
from qpat_fem.plotting.panels import Panel, Scale, compose
from qpat_fem.plotting.scenes import Studio

#: More panels than this, by the dimension, make a figure that no one can read.
MOST_PANELS = {2: 32, 3: 6}
# A plane whose peak is this many times its median gets a logarithmic scale, or all else is flat.
_WIDE = 30


def figures(record: Record, truth: Mapping[str, Any] | None = None) -> dict[str, Figure]:
    """Every figure of a result by name, the main one first.

    ``truth`` stands beside the result's fields, and has their form: values on its cells, or images.
    """
    summary, dim = record.summary, record.mesh.points.shape[1]
    more = {}
    if record.series:
        more["signals"] = sound.series_figure(record.series, summary["wavelengths"])
    if record.surface is not None:
        more["exitance"] = surface.exitance_figure(record, record.surface)
    record = drawable(record, {f"true {name}": x for name, x in (truth or {}).items()})
    with closing(Studio(record.mesh, summary["length_unit"])) as studio:
        if summary["kind"] == "simulation":
            return {
                name: _images(studio, record, name, dim) for name in ("pressure", "fluence")
            } | more
        title = "Reconstruction" + ("" if summary["converged"] else " (NOT CONVERGED)")
        title += ": grey where the data say too little" * ("region_numbers" in summary)
        panels = list(_fields(record, compared=bool(truth)))
        drawn = {
            "reconstruction": compose(studio, title, panels, 2 if truth or len(panels) == 4 else 3),
            "data": _images(studio, record, "data", dim),
        }
        if bounded := [x for x in summary["units"] if intervals.has_interval(record, x)]:
            widths = [intervals.width_panel(record, x, labelled(x, "")) for x in bounded]
            drawn["uncertainty"] = compose(studio, "Half the width of the 95% interval", widths, 2)
            labels = {x: labelled(x, summary["units"][x]) for x in bounded}
            drawn["profile"] = intervals.profiles(record, labels)
    if len(summary["misfit"]) > 1:
        drawn["misfit"] = _misfit(summary["misfit"])
    return drawn | more


def drawable(record: Record, more: Mapping[str, Any]) -> Record:
    """A result with more fields, on what its figures show: its pixels, a slice, or its mesh."""
    if record.pixels:
        first = next(iter(record.pixels.values()))
        pixels = PixelMesh(first, np.isfinite(first.values))
        fields = {name: pixels.values(x) for name, x in {**record.pixels, **more}.items()}
        return Record(record.summary, pixels.mesh, fields)
    fields = {**record.fields, **more}
    if "length" in record.summary:
        return Record(record.summary, *plane_of(record.mesh, fields))
    return Record(record.summary, record.mesh, fields)


def save(drawn: Mapping[str, Figure], folder: Path) -> list[Path]:
    """Write figures as NAME.png."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in drawn.items():
        figure.savefig(folder / ".drawing", format="png", bbox_inches="tight")
        (folder / ".drawing").replace(folder / f"{name}.png")
    return [folder / f"{name}.png" for name in drawn]


def labelled(name: str, unit: str) -> str:
    """A field's name in words, with its unit if it has one."""
    words = name.replace("_", " ").replace("gruneisen", "Grüneisen coefficient")
    return f"{words} ({unit})" if unit else words


def light_label(quantity: str, dim: int, length_unit: str) -> str:
    """The label of the fluence, or of a pressure."""
    name, power = ("fluence", dim - 1) if quantity == "fluence" else ("pressure", dim)
    return f"{name} (energy/{length_unit}{['', '', '²', '³'][power]})"


def _images(studio: Studio, record: Record, quantity: str, dim: int) -> Figure:
    wavelengths = record.summary["wavelengths"]
    named = [
        (f"source {source + 1}" + (f", {wavelengths[at]:g} nm" if wavelengths else ""), values)
        for source, row in enumerate(record.images(quantity))
        for at, values in enumerate(row)
    ]
    shown = named[: MOST_PANELS[studio.dim]]
    label = light_label(quantity, dim, studio.length_unit)
    if record.summary.get("scale", 1) != 1:
        label = "pressure (the data's unit)"
    scale = Scale.over(label, [values for _, values in shown], log=True)
    title = "Measured pressure" if quantity == "data" else quantity.capitalize()
    title = "Fitted pressure" if "explained" in record.summary else title
    title += " at z = 0" * (studio.dim < dim)
    if len(shown) < len(named):
        title += f": the first {len(shown)} of {len(named)} images"
    columns = len(wavelengths) if wavelengths and 1 < len(wavelengths) <= 6 else 4
    return compose(studio, title, [Panel(*item, scale) for item in shown], columns)


def _fields(record: Record, *, compared: bool) -> Iterator[Panel]:
    for name, unit in record.summary["units"].items():
        shown = {"true ": record.fields[f"true {name}"]} if f"true {name}" in record.fields else {}
        if intervals.is_an_end(record, name):
            continue
        shown["reconstructed " * compared] = intervals.known_part(record, name)
        values = record.fields[name][np.isfinite(record.fields[name])]
        wide = record.mesh.points.shape[1] == 2 and len(values) > 0
        wide = wide and 0 < _WIDE * np.median(values) < values.max()
        scale = Scale.over(labelled(name, unit), list(shown.values()), log=bool(wide))
        for kind, values in shown.items():
            yield Panel(kind + labelled(name, ""), values, scale)


def _misfit(history: list[float]) -> Figure:
    figure = Figure(figsize=(5, 3.5), dpi=110, layout="constrained")
    axes = figure.subplots()
    axes.plot(history, marker=".")
    axes.set(title="Misfit of the data", xlabel="iteration", ylabel="misfit")
    axes.set_yscale("log" if all(value and value > 0 for value in history) else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    return figure
