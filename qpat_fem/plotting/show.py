"""The public way to a result's figures."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

from matplotlib.figure import Figure

from qpat_fem.base.errors import InputError, warn_user
from qpat_fem.base.parallel import collectively
from qpat_fem.files.output.contents import Result, gather
from qpat_fem.files.output.record import read_record
from qpat_fem.files.reading import PathLike
from qpat_fem.forward.simulation import Simulation
from qpat_fem.geometry.image import Image
from qpat_fem.inverse.bases.pixels import PixelBasis
from qpat_fem.inverse.result import Reconstruction
from qpat_fem.model.medium import Medium
from qpat_fem.model.tissue import sample
from qpat_fem.plotting.results import figures, save
from qpat_fem.plotting.scenes import RenderError


def plot(
    result: Result | PathLike, path: PathLike | None = None, *, truth: Medium | None = None
) -> list[Path]:
    """Draw a simulation, a reconstruction or a result folder. Call it on all ranks.

    Args:
        result: what to draw.
        path: a folder for all figures, or a .png, .pdf or .svg file for the main one. Without it
            the figures are shown on the screen, or, where there is none, written to the current
            folder.
        truth: a medium to show beside a reconstruction, on the same colour scale.

    Returns:
        On the first rank, the files written. Where PyVista cannot render, a warning says so.
    """
    true: dict[str, Any] = {}
    if isinstance(result, str | os.PathLike):
        if truth is not None:
            raise InputError("truth can be drawn only beside a Reconstruction, not a folder.")
        with collectively(MPI.COMM_WORLD):
            record = read_record(Path(result)) if MPI.COMM_WORLD.rank == 0 else None
    elif isinstance(result, Simulation | Reconstruction):
        record = gather(result)
        if truth is not None:
            true = _in_the_form_of(result, truth)
    else:
        raise InputError(
            f"plot draws a Simulation, a Reconstruction or a folder, not {type(result).__name__}."
        )
    if record is None:
        return []
    try:
        drawn = figures(record, true)
    except RenderError as error:
        warn_user(f"no figures were drawn. {error}", UserWarning)
        return []
    if path is None and _show(list(drawn.values())):
        return []
    target = Path(path or ".")
    if target.suffix.lower() not in (".png", ".pdf", ".svg"):
        return save(drawn, target)
    target.parent.mkdir(parents=True, exist_ok=True)
    next(iter(drawn.values())).savefig(target, bbox_inches="tight")
    return [target]


def _in_the_form_of(result: Result, truth: Medium) -> dict[str, Any]:
    """A medium's fields on a result's pixels, or else on its cells on the first rank."""
    domain, found = result.domain, getattr(result, "fields", {}).values()
    like = next((x for x in found if isinstance(x, Image)), None)
    if like is None:
        terms = sample(truth, domain, result.wavelengths).terms
        return {name: domain.gather(term.values) for name, term in terms.items()}
    basis = PixelBasis(domain, like)
    terms = sample(truth, domain, result.wavelengths, basis.complete_values).terms
    return {name: basis.field(term.values, name) for name, term in terms.items()}


def _show(drawn: list[Figure]) -> bool:
    """Show the figures in windows or a notebook, if there is either and this is the only rank."""
    from matplotlib import pyplot

    if MPI.COMM_WORLD.size > 1 or pyplot.get_backend().lower() in ("agg", "pdf", "ps", "svg"):
        return False
    for figure in drawn:
        pyplot.figure(FigureClass=lambda *_, figure=figure, **__: figure)  # type: ignore[arg-type]
    pyplot.show()
    return True
