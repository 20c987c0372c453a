"""PyVista scenes, rendered off screen into pictures."""

import functools
import subprocess
import sys
from typing import Any

import numpy as np
import pyvista
from numpy.typing import NDArray

from qpat_fem.base.arrays import Floats
from qpat_fem.geometry.mesh_arrays import MeshArrays
from qpat_fem.plotting.lights import Lighting

type Picture = NDArray[np.uint8]

_PIXELS = 600
_PROBE = """
import sys, vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(1)
window.SetSize(8, 8)
window.Render()
sys.exit(not window.SupportsOpenGL())
"""


class RenderError(RuntimeError):
    """This machine cannot draw."""


@functools.cache
def can_render() -> bool:
    """Try in another process, because without OpenGL VTK crashes rather than raises."""
    try:
        probe = subprocess.run(
            [sys.executable, "-c", _PROBE],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=120,
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return probe.returncode == 0


def unstructured(points: Floats, cells: Any) -> Any:
    """PyVista's grid of triangles, tetrahedra, pixels or voxels."""
    dim = points.shape[1]
    kind = {3: "TRIANGLE", 4: "QUAD" if dim == 2 else "TETRA", 8: "HEXAHEDRON"}[cells.shape[1]]
    in_space = np.pad(points, [(0, 0), (0, 3 - dim)])
    return pyvista.UnstructuredGrid({pyvista.CellType[kind]: cells}, in_space)


class Studio:
    """Renders fields on one mesh. Shades run from 0 to 1 along a colour map; NaN is grey."""

    def __init__(self, mesh: MeshArrays, length_unit: str) -> None:
        if not can_render():
            raise RenderError(
                "PyVista cannot render here. It needs a display or EGL; on Debian or Ubuntu: "
                "apt install libegl1 libegl-mesa0 libgl1-mesa-dri"
            )
        self.mesh, self.length_unit, self.dim = mesh, length_unit, mesh.points.shape[1]
        self.low, self.high = mesh.points.min(axis=0), mesh.points.max(axis=0)
        # In a unit box, since VTK renders in single precision.
        self._size = float((self.high - self.low).max())
        self._grid = self._cells(mesh.points, mesh.cells)
        with pyvista.vtk_verbosity("error"):  # It would say that there is no X server.
            self._plotter = pyvista.Plotter(off_screen=True, window_size=(_PIXELS, _PIXELS))
            self._plotter.show(auto_close=False)

    def close(self) -> None:
        """Free the render window."""
        self._plotter.close()

    def section(
        self, shades: Floats, colours: Any, axes: tuple[int, int], through: Floats, edges: bool
    ) -> tuple[Picture, tuple[float, float, float, float]]:
        """A 2D field, or the slice of a 3D one along ``axes``, with the picture's extent."""
        if shades.ndim == 2 and self.dim == 2:
            corners = self.mesh.points[self.mesh.cells].reshape(-1, 2)
            shown = self._cells(corners, np.arange(len(corners)).reshape(-1, 3))
            shown.point_data["shade"] = shades.ravel()
        else:
            shown = self._shaded(shades)
        across, up = np.eye(3)[list(axes)]
        towards = np.cross(across, up)
        if self.dim == 3:
            shown = shown.slice(normal=towards, origin=self._scaled(through))
        self._plotter.clear_actors()
        if shown.n_cells:
            self._add(shown, colours, lighting=False, show_edges=edges, edge_opacity=0.25)
        middle = (self.low + self.high) / 2
        half = (self.high - self.low)[list(axes)].max() / 2
        focus = self._scaled(middle)
        self._plotter.enable_parallel_projection()
        self._plotter.camera_position = [focus + 3 * towards, focus, up]
        self._plotter.camera.parallel_scale = half / self._size
        self._plotter.camera.clipping_range = (1, 5)
        x, y = middle[list(axes)]
        return self._picture(), (x - half, x + half, y - half, y + half)

    def at_points(self, per_cell: Floats) -> Floats:
        """The mean of the cells around each point; NaN where one of them is."""
        corners = self.mesh.cells.ravel()
        return np.bincount(corners, np.repeat(per_cell, self.mesh.cells.shape[1])) / np.bincount(
            corners
        )

    def isosurfaces(self, at_points: Floats, colours: Any, levels: list[float]) -> Picture:
        """Nested surfaces of a 3D field inside the body's outline; the last level is opaque."""
        grid = self._grid.copy(deep=False)
        grid.point_data["shade"] = at_points
        known = grid.extract_cells(np.isfinite(at_points[self.mesh.cells]).all(axis=1))
        self._plotter.clear_actors()
        for level in levels if known.n_cells else ():
            surface = known.contour([level], scalars="shade")
            if surface.n_cells:
                self._add(surface, colours, opacity=1.0 if level == levels[-1] else 0.3)
        return self._overview(np.array([1.0, -1.6, 1.1]))

    def painted(self, faces: Floats, shades: Floats, colours: Any, towards: Floats) -> Picture:
        """The surface, as faces of the shape (n, 3, 3), seen from the side of a point on it."""
        self._plotter.clear_actors()
        skin = self._cells(faces.reshape(-1, 3), np.arange(3 * len(faces)).reshape(-1, 3))
        skin.cell_data["shade"] = shades
        self._add(skin, colours, lighting=False)
        offset = (2 * towards - self.low - self.high) / (self.high - self.low)
        return self._overview(np.where(offset < 0, -1, 1) * (1 + np.abs(offset)), opacity=0)

    def lit(self, light: Lighting) -> Picture:
        """The body with the light in red; rays that miss it are grey."""
        self._plotter.clear_actors()
        if len(light.faces):
            corners = np.arange(3 * len(light.faces)).reshape(-1, 3)
            faces = self._cells(light.faces.reshape(-1, 3), corners)
            self._plotter.add_mesh(faces, color="red", ambient=0.4)
        for point in light.points:
            self._plotter.add_mesh(
                pyvista.Sphere(radius=0.02, center=self._scaled(point)), color="red"
            )
        for rays, colour in ((light.hits, "red"), (light.misses, "grey")):
            if len(rays):
                self._plotter.add_lines(self._scaled(rays.reshape(-1, 3)), color=colour, width=1)
        middle = (self.low + self.high) / 2
        parts = light.faces, light.points, light.hits, light.misses
        marked = np.vstack([x.reshape(-1, 3) for x in parts]) - middle
        eye = np.where(marked.mean(axis=0) < -0.02 * self._size, -1, 1) * [1.0, 1.6, 1.1]
        return self._overview(eye, np.linalg.norm(marked, axis=1).max() / self._size, 0.5)

    def _overview(self, eye: Floats, reach: float = 0.0, opacity: float = 0.15) -> Picture:
        """The body from afar, with all that lies within ``reach`` times its size of its middle."""
        skin = self._grid.extract_surface(algorithm="dataset_surface")
        self._plotter.add_mesh(skin, color="lightgrey", opacity=opacity)
        self._plotter.add_mesh(self._grid.outline(), color="grey")
        self._plotter.add_point_labels(
            np.diag((self.high - self.low) / self._size + 0.04),
            ["x", "y", "z"],
            font_size=26,
            bold=False,
            shape=None,
            show_points=False,
            always_visible=True,
            justification_horizontal="center",
        )
        focus = self._scaled((self.low + self.high) / 2)
        self._plotter.disable_parallel_projection()
        distance = max(4.6 * float(np.linalg.norm(focus)), 4.0 * reach) / np.linalg.norm(eye)
        self._plotter.camera_position = [focus + distance * eye, focus, (0, 0, 1)]
        self._plotter.reset_camera_clipping_range()
        picture = self._picture()
        rows, columns = np.nonzero((picture != picture[0, 0]).any(axis=2))
        return picture[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]

    def _add(self, shown: Any, colours: Any, **style: Any) -> None:
        self._plotter.add_mesh(
            shown,
            scalars="shade",
            cmap=colours,
            clim=(0, 1),
            nan_color="lightgrey",
            show_scalar_bar=False,
            **style,
        )

    def _picture(self) -> Picture:
        self._plotter.render()
        return self._plotter.screenshot(return_img=True)

    def _shaded(self, shades: Floats) -> Any:
        grid = self._grid.copy(deep=False)
        grid.cell_data["shade"] = shades.reshape(len(shades), -1).mean(axis=1)
        return grid

    def _scaled(self, points: Floats) -> Floats:
        padding = [(0, 0)] * (points.ndim - 1) + [(0, 3 - self.dim)]
        return np.pad((points - self.low) / self._size, padding)

    def _cells(self, points: Floats, cells: Any) -> Any:
        return unstructured(self._scaled(points)[:, : self.dim], cells)
