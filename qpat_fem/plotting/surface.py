"""The light that leaves the body."""

from contextlib import closing

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from qpat_fem.files.output.record import Record
from qpat_fem.plotting.panels import Scale
from qpat_fem.plotting.scenes import Studio

_MOST_PANELS, _COLUMNS = 8, 4


def exitance_figure(record: Record, surface: Record) -> Figure:
    """Each image's exitance: on the outline in 2D, and in 3D from its brightest side."""
    unit, wavelengths = record.summary["length_unit"], record.summary["wavelengths"]
    named = [
        (f"source {source + 1}" + (f", {wavelengths[at]:g} nm" if wavelengths else ""), values)
        for source, row in enumerate(surface.images("exitance"))
        for at, values in enumerate(row)
    ][:_MOST_PANELS]
    faces = surface.mesh.points[surface.mesh.cells]
    label = f"exitance (energy/{unit}{'²' * (faces.shape[2] == 3)})"
    scale = Scale.over(label, [values for _, values in named], log=True)
    columns, rows = min(len(named), _COLUMNS), -(-len(named) // _COLUMNS)
    figure = Figure(figsize=(3.4 * columns + 1.2, 3.4 * rows + 0.4), dpi=110, layout="constrained")
    figure.suptitle("The light that leaves")
    panels = [figure.add_subplot(rows, columns, i + 1, title=x[0]) for i, x in enumerate(named)]
    if faces.shape[2] == 2:
        for axes, (_, values) in zip(panels, named, strict=True):
            colours = scale.colours(scale.shades(values))
            axes.add_collection(LineCollection(list(faces), colors=colours, linewidths=5))
            axes.autoscale()
            axes.set(aspect="equal", xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    else:
        with closing(Studio(record.mesh, unit)) as studio:
            for axes, (_, values) in zip(panels, named, strict=True):
                brightest = faces[np.argmax(values)].mean(axis=0)
                axes.imshow(studio.painted(faces, scale.shades(values), scale.colours, brightest))
                axes.set_axis_off()
    figure.colorbar(ScalarMappable(scale.norm, scale.colours), ax=panels, label=label)
    return figure
