"""Rendered scenes laid out as a figure, with titles, axes in the domain's unit and colour bars."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from qpat_fem.base.arrays import Floats
from qpat_fem.plotting.scenes import Studio

#: How far below its maximum a logarithmic scale reaches.
_DEPTH = 1e-5
_INCHES = 3.4
#: For text that may hold a user's names, in which Matplotlib would take $...$ for a formula.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}


@dataclass(frozen=True, eq=False)
class Scale:
    """A colour scale that panels share. ``names`` label the whole numbers 0, 1, ..."""

    label: str
    norm: Normalize
    colours: Any
    names: Sequence[str] = ()

    @classmethod
    def over(cls, label: str, fields: Sequence[Floats], *, log: bool = False) -> "Scale":
        """The scale that spans these fields."""
        values = np.concatenate([np.ravel(field) for field in fields])
        values = values[np.isfinite(values)]
        if log and (values > 0).any():
            low, high = np.percentile(values[values > 0], [0.5, 100])
            norm = LogNorm(min(max(low, high * _DEPTH), high / 2), high)
            return cls(label, norm, matplotlib.colormaps["inferno"])
        low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
        if high - low <= 1e-9 * abs(high):
            low, high = low - 0.1 * abs(low), high + (0.1 * abs(high) or 1)
        return cls(label, Normalize(low, high), matplotlib.colormaps["viridis"])

    def shades(self, values: Floats) -> Floats:
        """Each value's place on the scale, from 0 to 1."""
        clipped = np.clip(values, self.norm.vmin, self.norm.vmax).ravel()
        return np.ma.filled(self.norm(clipped), np.nan).reshape(values.shape)


@dataclass(frozen=True, eq=False)
class Panel:
    """One field, on the figure's mesh or on that of its own ``studio``.

    ``overlay(axes, plane, through)`` draws over each section, which runs along the two axes
    ``plane`` through a point. In 3D, ``picture`` replaces the isosurfaces.
    """

    title: str
    values: Floats
    scale: Scale
    edges: bool = False
    overlay: Callable[[Any, tuple[int, int], Floats], None] | None = None
    picture: Any = None
    studio: Studio | None = None


@dataclass(frozen=True, eq=False)
class View:
    """A ready picture among the panels of a 2D figure."""

    title: str
    picture: Any
    scale = None


def compose(studio: Studio, title: str, panels: Sequence[Panel | View], columns: int = 4) -> Figure:
    """In 2D a grid of panels; in 3D a row for each, with three slices and isosurfaces."""
    columns = min(columns, len(panels)) if studio.dim == 2 else 4
    rows = -(-len(panels) // columns) if studio.dim == 2 else len(panels)
    spans = studio.high - studio.low
    height = np.clip(max(spans[j] / spans[i] for j in range(studio.dim) for i in range(j)), 0.6, 1)
    scales = list(dict.fromkeys(panel.scale for panel in panels if panel.scale))
    bars = min(len(scales), columns) if studio.dim == 2 else 1
    size = (
        _INCHES * columns + 0.9 * bars,
        (_INCHES * height + 0.2 + 0.5 * (studio.dim == 3)) * rows + 0.4,
    )
    figure = Figure(
        figsize=size, dpi=110, layout="compressed" if studio.dim == 2 else "constrained"
    )
    figure.suptitle(title, **VERBATIM)
    grid = figure.subplots(rows, columns, squeeze=False)
    places = grid.reshape(-1, 1) if studio.dim == 2 else grid
    for panel, axes in zip(panels, places, strict=False):
        if isinstance(panel, View):
            _paste(axes[0], panel.picture, panel.title)
        else:
            _draw(panel.studio or studio, panel, axes)
    for unused in places[len(panels) :].ravel():
        unused.remove()
    # A bar stands beside each run of panels that share a scale, row by row.
    run: list[Any] = []
    for i, panel in enumerate(panels):
        if panel.scale is None:
            continue
        run += list(places[i])
        ends_row = len(scales) > 1 and (studio.dim == 3 or (i + 1) % columns == 0)
        if i + 1 == len(panels) or panels[i + 1].scale is not panel.scale or ends_row:
            scale = panel.scale
            bar = figure.colorbar(ScalarMappable(scale.norm, scale.colours), ax=run)
            bar.set_label(scale.label, **VERBATIM)
            if scale.names:
                bar.set_ticks(range(len(scale.names)), labels=scale.names, **VERBATIM)
            run = []
    return figure


def _draw(studio: Studio, panel: Panel, axes: Sequence[Any]) -> None:
    shades = panel.scale.shades(panel.values)
    means = shades.reshape(len(shades), -1).mean(axis=1)
    through = _focus(studio, means, isinstance(panel.scale.norm, LogNorm))
    unit = studio.length_unit
    planes = [(0, 1), (0, 2), (1, 2)][: 1 if studio.dim == 2 else 3]
    for ax in axes[len(planes) :]:
        ax.set_axis_off()
    for plane, ax in zip(planes, axes, strict=False):
        picture, extent = studio.section(shades, panel.scale.colours, plane, through, panel.edges)
        ax.imshow(picture, extent=extent)
        ax.set(
            xlim=(studio.low[plane[0]], studio.high[plane[0]]),
            ylim=(studio.low[plane[1]], studio.high[plane[1]]),
            xlabel=f"{'xyz'[plane[0]]} ({unit})",
            ylabel=f"{'xyz'[plane[1]]} ({unit})",
        )
        cut = 3 - sum(plane)
        where = f"\n{'xyz'[cut]} = {through[cut]:.3g} {unit}" if studio.dim == 3 else ""
        ax.set_title(panel.title + where, fontsize="medium", **VERBATIM)
        if panel.overlay is not None:
            panel.overlay(ax, plane, through)
    if len(axes) > 1 and panel.picture is not None:
        _paste(axes[3], panel.picture, "where the light enters")
    elif studio.dim == 3:
        smooth = studio.at_points(means)
        levels = [0.4, 0.6, 0.8] if isinstance(panel.scale.norm, LogNorm) else _levels(smooth)
        values = ", ".join(f"{float(panel.scale.norm.inverse(level)):.3g}" for level in levels)
        uniform = np.ptp(means) < 1e-9  # Its isosurfaces would be those of rounding.
        title, levels = ("outline", []) if uniform else (f"isosurfaces at\n{values}", levels)
        picture = studio.isosurfaces(smooth, panel.scale.colours, levels)
        _paste(axes[3], picture, "regions" if panel.scale.names else title)


def _paste(axes: Any, picture: Any, title: str) -> None:
    axes.imshow(picture)
    axes.set_title(title, fontsize="medium", **VERBATIM)
    axes.set_axis_off()


def _levels(shades: Floats) -> list[float]:
    """Two shades between the background's and the one that stands out most from it."""
    known = shades[np.isfinite(shades)] if np.isfinite(shades).any() else np.zeros(1)
    usual = np.median(known)
    extreme = known[np.abs(known - usual).argmax()]
    return [float(usual + share * (extreme - usual)) for share in (0.25, 0.5)]


def _focus(studio: Studio, shades: Floats, light: bool) -> Floats:
    """Where to slice: through what stands out most; for light, halfway from there to the middle."""
    middle = (studio.low + studio.high) / 2
    known = np.isfinite(shades)
    if studio.dim == 2 or not known.any() or np.ptp(shades[known]) == 0:
        return middle
    centres = studio.mesh.points[studio.mesh.cells[known]].mean(axis=1)
    contrast = shades[known] if light else np.abs(shades[known] - np.median(shades[known]))
    striking = centres[contrast >= np.percentile(contrast, 99.5)]
    if light:
        return (striking.mean(axis=0) + middle) / 2
    return striking[np.linalg.norm(striking - np.median(striking, axis=0), axis=1).argmin()]
