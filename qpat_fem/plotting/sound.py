"""Figures of time series, and of the initial pressure that they give."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.geometry.image import Image

_MOST_PULSES = 6


def series_figure(series: Mapping[str, Floats], wavelengths: Sequence[float] | None) -> Figure:
    """A row for each pulse. ``series`` are named arrays (sources, wavelengths, detectors, samples).

    With "measured" and "fitted" ones, their difference and one channel stand beside them.
    """
    first = next(iter(series.values()))
    pulses, shown = list(np.ndindex(first.shape[:2]))[:_MOST_PULSES], dict(series)
    if "fitted" in series:
        shown["residual"] = series["measured"] - series["fitted"]
    figure = Figure(
        figsize=(3.9 * len(shown) + 4.6, 0.4 + 2.7 * len(pulses)), dpi=110, layout="constrained"
    )
    grid = figure.subplots(len(pulses), len(shown) + 1, squeeze=False)
    for pulse, row in zip(pulses, grid, strict=True):
        known = np.isfinite(first[pulse])
        limit, used = (
            np.percentile(np.abs(first[pulse][known]), 99.5),
            np.flatnonzero(known.any(axis=0)),
        )
        name = f"source {pulse[0] + 1}" + (f", {wavelengths[pulse[1]]:g} nm" if wavelengths else "")
        for axes, (kind, values) in zip(row, shown.items(), strict=False):
            picture = axes.imshow(
                values[pulse], cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto"
            )
            axes.set(
                title=f"{kind}, {name}", xlabel="sample", ylabel="detector", facecolor="lightgrey"
            )
            axes.set_xlim(used[0], used[-1] + 1)
        figure.colorbar(picture, ax=row[-2])
        alive = np.flatnonzero(known.any(axis=1))
        channel = alive[len(alive) // 3]
        for kind, values in series.items():
            row[-1].plot(values[pulse][channel], linewidth=0.7, label=kind)
        row[-1].set(title=f"detector {channel}", xlabel="sample")
        row[-1].legend()
    return figure


def pressure_figure(images: Sequence[Image], outline: Bools, summary: Mapping[str, Any]) -> Figure:
    """Each image under the proposed outline; of a volume, the largest value along z."""
    shown, wavelengths, unit = images[:_MOST_PULSES], summary["wavelengths"], summary["length_unit"]
    columns = min(len(shown), 3)
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(4.8 * columns, 0.3 + 4 * rows), dpi=110, layout="constrained")
    figure.suptitle("Initial pressure, and the proposed outline")
    for number, image in enumerate(shown):
        axes, (low, high) = figure.add_subplot(rows, columns, number + 1), image.grid.bounds()
        values, body = (np.atleast_3d(x).max(axis=2).T for x in (image.values, outline))
        place: dict[str, Any] = {"extent": (low[0], high[0], low[1], high[1]), "origin": "lower"}
        picture = axes.imshow(
            values, cmap="inferno", vmax=float(np.percentile(values, 99.8)), **place
        )
        if body.any() and not body.all():
            axes.contour(body, [0.5], colors="cyan", linewidths=0.8, **place)
        source, at = divmod(number, len(wavelengths or [0]))
        title = f"source {source + 1}" + (f", {wavelengths[at]:g} nm" if wavelengths else "")
        axes.set(title=title, xlabel=f"x ({unit})", ylabel=f"y ({unit})")
        figure.colorbar(picture, label="pressure (the data's unit)")
    return figure
