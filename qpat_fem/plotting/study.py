"""A case before it is solved: the mesh, the sources and the data, each in its place."""

from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.files.case.study import Study
from qpat_fem.geometry.domain import UNLABELLED
from qpat_fem.geometry.image import Image
from qpat_fem.model.fields import cell_values
from qpat_fem.plotting.geometry import PixelMesh, outline, plane_of
from qpat_fem.plotting.lights import Lighting, lighting
from qpat_fem.plotting.panels import Panel, Scale, View, compose
from qpat_fem.plotting.results import MOST_PANELS, labelled, light_label
from qpat_fem.plotting.scenes import Studio
from qpat_fem.transport.rays.casting import WholeSurface

#: Beyond this many cells their edges would blacken the picture.
_MOST_EDGES = 20_000


def study_figure(study: Study, title: str) -> Figure | None:
    """The figure on the first rank. Call it on all ranks.

    Images are drawn whole, under the body's outline. Of a slice's body the plane z = 0 is drawn.
    """
    domain, unit = study.experiment.domain, study.experiment.domain.length_unit
    is_slice = domain.section is not None
    sources = study.experiment.sources[: 5 if is_slice else MOST_PANELS[domain.dim] - 2]
    body, regions, surface = domain.arrays(), domain.regions(), WholeSurface(domain, folded=False)
    data = [row[0] for row in study.data[: len(sources)]]
    on_cells = {"absorption": study.tissue.optics().absorption[0]}
    on_cells |= {str(i): cell_values(domain, item, "data") for i, item in enumerate(data)}
    fields = {name: np.asarray(domain.gather(values)) for name, values in on_cells.items()}
    lights = [lighting(domain, surface, parts) for parts in sources]
    if body is None or domain.world.rank != 0:
        return None
    mesh, fields = plane_of(body, fields) if is_slice else (body, fields)
    mixed = {} if domain.mixture is None else {"mixed": UNLABELLED}
    places, by_region = _regions(np.asarray(mesh.cell_labels), regions | mixed)
    absorption = Scale.over(labelled("absorption", f"1/{unit}"), [fields["absorption"]])
    count = f"{len(mesh.cells):,} " + ("triangles at z = 0" if is_slice else "cells")
    panels: list[Panel | View] = [
        Panel(count, places, by_region, edges=len(mesh.cells) <= _MOST_EDGES),
        Panel("absorption", fields["absorption"], absorption),
    ]
    measured = [fields[str(i)] for i in range(len(data))]
    label = light_label("data", domain.dim, unit)
    whole = [x.values if isinstance(x, Image) else y for x, y in zip(data, measured, strict=True)]
    scale = Scale.over(label, whole, log=study.heard is None) if data else by_region
    with ExitStack() as stack:

        def studio_of(cells: Any) -> Studio:
            return stack.enter_context(closing(Studio(cells, unit)))

        studio, views, on_pixels = studio_of(mesh), [], {}
        in_space = studio_of(body) if is_slice else studio
        for i, light in enumerate(lights):
            values, own, name = measured[i] if data else places, None, f"source {i + 1}"
            if data and isinstance(image := data[i], Image):
                if image.grid not in on_pixels:
                    pixels = PixelMesh(image, np.ones(image.values.shape, bool))
                    on_pixels[image.grid] = pixels, studio_of(pixels.mesh)
                pixels, own = on_pixels[image.grid]
                values = pixels.values(image)
            picture = in_space.lit(light) if domain.dim == 3 else None
            if is_slice:
                views.append(View(f"the body and the light of {name}", picture))
            drawn = partial(_overlay, surface.corners, light, data[i] if data else None)
            kind = "data" if study.heard is None else "back-projection"
            caption = f"{kind} of {name}, and the outline" if data else name
            panels.append(Panel(caption, values, scale, overlay=drawn, picture=picture, studio=own))
        panels += views
        return compose(studio, title, panels, 2 if len(panels) <= 4 else 3)


def _regions(labels: Ints, regions: dict[str, int]) -> tuple[Floats, Scale]:
    """Each cell's place among the regions, and a colour for each."""
    numbers, places = np.unique(labels, return_inverse=True)
    names = {number: name for name, number in reversed(regions.items())}
    palette = matplotlib.colormaps["Set3"]
    return places.astype(float), Scale(
        "region",
        Normalize(-0.5, len(numbers) - 0.5),
        ListedColormap([palette(i % palette.N) for i in range(len(numbers))]),
        [names.get(number, "no label") for number in numbers] if len(numbers) <= 20 else (),
    )


def _overlay(
    faces: Floats, light: Lighting, data: Any, axes: Any, plane: tuple[int, int], through: Floats
) -> None:
    """Draw the body's outline in cyan and the light in red, and mark an image's first pixel."""
    through = np.pad(through, (0, 3 - len(through)))
    rim = outline(faces, plane, through)
    seen = [np.array([axes.get_xlim(), axes.get_ylim()]).T, rim.reshape(-1, 2)]
    size = np.ptp(np.vstack(seen), axis=0).max()
    axes.add_collection(LineCollection(list(rim), colors="cyan", linewidths=1))
    if len(light.faces):
        lit = outline(light.faces, plane, through)
        axes.add_collection(LineCollection(list(lit), colors="red", linewidths=3))
    if faces.shape[2] == 2:
        axes.plot(*light.points.T, "o", color="red")
        for rays, colour in ((light.hits, "red"), (light.misses, "grey")):
            axes.add_collection(LineCollection(list(rays), colors=colour, linewidths=0.5))
            seen.append(rays[:, 0])
        for direction in light.directions if len(light.faces) else ():
            middles = light.faces.mean(axis=1)
            tip = middles[np.linalg.norm(middles - middles.mean(axis=0), axis=1).argmin()]
            tail = tip - 0.15 * size * direction
            axes.annotate("", tip, tail, arrowprops={"color": "red", "arrowstyle": "->"})
            seen.append(tail)
    if isinstance(data, Image) and data.values.ndim == 2:
        axes.plot(*data.origin, "s", color="tab:blue", markersize=4)
    low, high = np.vstack(seen).min(axis=0) - 0.03 * size, np.vstack(seen).max(axis=0) + 0.03 * size
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
