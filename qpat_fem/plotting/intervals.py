"""What the figures show of a result's intervals."""

from collections.abc import Mapping

import matplotlib
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from qpat_fem.base.arrays import Floats
from qpat_fem.files.output.record import Record
from qpat_fem.model.blood import SATURATION
from qpat_fem.plotting.panels import VERBATIM, Panel, Scale

# The relative half-width from which a value is not painted: it is then not known to a factor of 2.
_UNKNOWN = 1.0
_PROFILE_POINTS = 600


def has_interval(record: Record, name: str) -> bool:
    """Whether a field has the two ends of one."""
    return "region_numbers" in record.summary and f"{name}_low" in record.fields


def is_an_end(record: Record, name: str) -> bool:
    """Whether a field is one of those."""
    stem, _, end = name.rpartition("_")
    return end in ("low", "high") and has_interval(record, stem)


def known_part(record: Record, name: str) -> Floats:
    """A field with NaN where its interval is too wide for it to mean anything."""
    values = record.fields[name]
    if not has_interval(record, name):
        return values
    limit = _UNKNOWN / 4 if name == SATURATION else _UNKNOWN
    return np.where(_half_widths(record, name, typical=True) < limit, values, np.nan)


def width_panel(record: Record, name: str, title: str) -> Panel:
    """The half-width in percent of the value, or in points of saturation."""
    widths = 100 * _half_widths(record, name, typical=False)
    low, high = np.nanpercentile(widths.clip(0.01, 100 * _UNKNOWN), [0.5, 100])
    label = "points of saturation" if name == SATURATION else "% of the value"
    norm = LogNorm(10 ** np.floor(np.log10(low * 0.999)), 10 ** np.ceil(np.log10(high)))
    return Panel(title, widths, Scale(label, norm, matplotlib.colormaps["magma"]))


def profiles(record: Record, labels: Mapping[str, str]) -> Figure:
    """Each field with its band, along each axis through what stands out most in the first."""
    corners, first = record.mesh.points[record.mesh.cells], known_part(record, next(iter(labels)))
    centres, dim = corners.mean(axis=1), corners.shape[2]
    contrast = np.nan_to_num(np.abs(first - np.median(record.fields[next(iter(labels))])))
    through, tree = centres[contrast.argmax()], KDTree(centres)
    figure = Figure(figsize=(4.6 * dim, 0.5 + 2.5 * len(labels)), dpi=110, layout="constrained")
    unit, place = record.summary["length_unit"], ", ".join(f"{x:.3g}" for x in through)
    figure.suptitle(f"Profiles through ({place}) {unit}, with the 95% interval")
    grid = figure.subplots(len(labels), dim, squeeze=False)
    for axis in range(dim):
        steps = np.linspace(corners[..., axis].min(), corners[..., axis].max(), _PROFILE_POINTS)
        points = np.where(np.arange(dim) == axis, steps[:, None], through)
        cells = tree.query(points)[1]
        inside = (np.abs(points - centres[cells]) <= np.ptp(corners[cells], axis=1)).all(axis=1)
        for axes, (name, label) in zip(grid[:, axis], labels.items(), strict=True):
            fields = [record.fields[f"{name}_{end}"] for end in ("low", "high")]
            fields += [known_part(record, name), record.fields.get(f"true {name}", np.nan * first)]
            low, high, found, true = (np.where(inside, x[cells], np.nan) for x in fields)
            axes.fill_between(steps, low, high, alpha=0.3, linewidth=0)
            axes.plot(steps, found, label="reconstructed")
            if np.isfinite(true).any():
                axes.plot(steps, true, "k--", linewidth=1, label="true")
                axes.legend()
            if np.isfinite(found).any():
                axes.set_ylim(0, 1.1 * np.nanmax(np.fmax(high * found / found, true)))
            axes.set_xlabel(f"{'xyz'[axis]} ({unit})")
            axes.set_ylabel(label, **VERBATIM)
    return figure


def _half_widths(record: Record, name: str, *, typical: bool) -> Floats:
    """Relative to the value or, if it is larger and ``typical`` is set, to the field's median."""
    values, low, high = (record.fields[name + end] for end in ("", "_low", "_high"))
    if name == SATURATION:
        return (high - low) / 2
    return (high - low) / 2 / np.maximum(values, np.nanmedian(values) if typical else 1e-300)
