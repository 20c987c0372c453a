"""``qpat plot``, and the figures with which the other commands end."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from qpat_fem.commands.console import Console
from qpat_fem.files.output.folder import claim
from qpat_fem.files.output.record import Record, read_record, read_summary


def plot(console: Console, folder: Path, *, show: bool) -> None:
    """Draw a result folder's figures into it, or ``show`` its fields in a window."""
    read_summary(folder)
    if show:
        if console.comm.rank == 0:
            from qpat_fem.plotting import scenes, window

            try:
                window.show_window(read_record(folder))
            except scenes.RenderError as error:
                raise OSError(error) from None
        return
    with claim(folder, console.comm, overwrite=True, cure=""):
        if console.comm.rank == 0:
            from qpat_fem.plotting import results, scenes

            record = read_record(folder)
            try:
                _report(console, results.save(results.figures(record), folder))
            except scenes.RenderError as error:
                raise OSError(error) from None


def draw(
    console: Console,
    folder: Path,
    more: Callable[[Record], Mapping[str, Any]] = lambda _: {},
) -> None:
    """Add the figures to a result that is saved. If that fails, the run has still succeeded."""
    if console.comm.rank:
        return
    try:
        from qpat_fem.plotting import results

        record = read_record(folder)
        _report(console, results.save({**more(record), **results.figures(record)}, folder))
    except Exception as error:
        console.warn(f"the result is saved, but without figures; try qpat plot {folder}. {error}")


def _report(console: Console, paths: list[Path]) -> None:
    console.say(f"Figures: {', '.join(map(str, paths))}")
