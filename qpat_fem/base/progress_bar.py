"""A progress bar, in a terminal or in a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, TextIO

#: Hears of a step in words, and of the share that is done; None if no one knows it.
type Advance = Callable[[str, float | None], None]
#: Opens a bar with a title.
type Display = Callable[[str], AbstractContextManager[Advance]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def as_line(title: str, text: str, share: float | None, seconds: float) -> str:
    """The bar as plain text."""
    filled = "" if share is None else f" [{'#' * round(20 * share):<20}]"
    return f"{title}{filled} {text}, {seconds:.0f} s"


@contextmanager
def progress_bar(title: str, shown: bool, stream: TextIO | None = None) -> Iterator[Advance]:
    """A bar that leaves no trace. Outside a terminal or a notebook there is none."""
    stream, shell = stream or sys.stderr, _notebook()
    if shown and shell is not None:
        handle, begun = shell.display(shell.Pretty(title), display_id=True), time.monotonic()
        try:
            yield lambda text, share: handle.update(
                shell.Pretty(as_line(title, text, share, time.monotonic() - begun))
            )
        finally:
            handle.update(shell.Pretty(""))
    elif shown and stream is not None and stream.isatty():
        from rich import console, progress

        columns = (
            progress.TextColumn(title),
            progress.BarColumn(bar_width=20),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}"),
        )
        terminal = console.Console(file=stream)
        with progress.Progress(
            *columns,
            console=terminal,
            refresh_per_second=4,
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
        ) as bar:
            task = bar.add_task("", total=None)
            yield lambda text, share: bar.update(
                task, description=text, total=None if share is None else 1, completed=share
            )
    else:
        yield lambda *_: None


def preparing(title: str) -> AbstractContextManager[Advance]:
    """A bar for slow work that one rank does while the input is read."""
    display = _display.get()
    return progress_bar(title, shown=True) if display is None else display(title)


@contextmanager
def preparations_on(display: Display) -> Iterator[None]:
    """Let a command show in its own way the bars that `preparing` opens within the block."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def _notebook() -> Any:
    """IPython's display module, if this runs in a notebook's kernel."""
    ipython = sys.modules.get("IPython")
    if ipython is None or not hasattr(ipython.get_ipython(), "kernel"):
        return None
    return sys.modules.get("IPython.display")
