"""An interactive window on a result's fields."""

import os
import sys
from typing import Any

import numpy as np
import pyvista
from matplotlib.colors import LogNorm

from qpat_fem.files.output.record import Record
from qpat_fem.plotting.panels import Scale
from qpat_fem.plotting.results import drawable, labelled
from qpat_fem.plotting.scenes import RenderError, can_render, unstructured

_HELP = "n, b: next and previous field.  q: close."


def show_window(record: Record) -> None:
    """Open the window, and return when it is closed."""
    display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if (sys.platform == "linux" and not display) or not can_render():
        raise RenderError(
            "there is no display for a window. Leave out --show, or open fields.vtu in ParaView."
        )
    Window(record).plotter.show(title="qpat")


class Window:
    """One field at a time. A volume has three planes that the mouse moves along their axes."""

    def __init__(self, record: Record, **plotter: Any) -> None:
        self._record = shown = drawable(record, {})
        self._grid = unstructured(shown.mesh.points, shown.mesh.cells)
        self._names = sorted(shown.fields, key=lambda name: not name.startswith("pressure_"))
        self._number, self._planes = 0, dict.fromkeys("xyz", self._grid.center)
        self.plotter = pyvista.Plotter(**plotter)
        self._is_volume = shown.mesh.points.shape[1] == 3
        self.turn(0)
        self.plotter.add_mesh(self._grid.outline(), color="grey")
        if self._is_volume:
            for axis in self._planes:
                self._add_plane(axis)
            self.plotter.add_axes()
        else:
            self.plotter.view_xy()
            self.plotter.enable_image_style()
        hint = "Drag a plane to move it.  " * self._is_volume + _HELP
        self.plotter.add_text(hint, position="lower_left", font_size=9)
        self.plotter.add_key_event("n", lambda: self.turn(1))
        self.plotter.add_key_event("b", lambda: self.turn(-1))

    @property
    def field(self) -> str:
        """The name of the field that is shown."""
        return self._names[self._number % len(self._names)]

    def turn(self, step: int) -> None:
        """Go on by so many fields."""
        self._number += step
        values = self._record.fields[self.field]
        values = values.reshape(len(values), -1).mean(axis=1)
        units = self._record.summary.get("units", {})
        label = labelled(self.field, units.get(self.field, ""))
        self._scale = scale = Scale.over(label, [values], log=self.field not in units)
        self._grid.cell_data["field"] = np.clip(values, scale.norm.vmin, scale.norm.vmax)
        for title in list(self.plotter.scalar_bars.keys()):
            self.plotter.remove_scalar_bar(title)
        self.plotter.add_text(label, name="title", font_size=12)
        for axis in self._planes if self._is_volume else "z":
            self._draw(axis)

    def _add_plane(self, axis: str) -> None:
        def moved(_: Any, origin: Any) -> None:
            self._planes[axis] = origin
            self._draw(axis)

        self.plotter.add_plane_widget(
            moved,
            assign_to_axis=axis,
            bounds=self._grid.bounds,
            factor=1.0,
            outline_translation=False,
            origin_translation=False,
        )

    def _draw(self, axis: str) -> None:
        part, norm = self._grid, self._scale.norm
        if self._is_volume:  # A little beside the plane, in which a mesh may have faces.
            part = part.slice(axis, origin=np.add(self._planes[axis], 1e-6 * part.length))
        if not part.n_cells:
            self.plotter.remove_actor(axis)
            return
        self.plotter.add_mesh(
            part,
            name=axis,
            scalars="field",
            cmap=self._scale.colours,
            clim=(norm.vmin, norm.vmax),
            log_scale=isinstance(norm, LogNorm),
            nan_color="lightgrey",
            lighting=False,
            reset_camera=False,
            scalar_bar_args={"title": " ", "vertical": True, "position_x": 0.86},
        )
