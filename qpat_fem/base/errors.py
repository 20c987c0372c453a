"""The errors and warnings that the package raises on purpose."""

import contextlib
import difflib
import functools
import os
import warnings
from collections.abc import Iterable, Iterator
from typing import Any


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the cure."""


class ConvergenceError(RuntimeError):
    """A solver stopped short of its tolerance. ``result`` holds its last iterate, if any."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class AccuracyWarning(UserWarning):
    """The result is computed, but may be less accurate than the manual says."""


def warn_user(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn, naming the user's own line however deep in the package the cause was found."""
    ours = os.path.dirname(os.path.dirname(__file__)) + os.sep
    # Python 3.12 matches no prefix that is a file's whole name.
    wrappers = (os.path.splitext(x.__file__ or x.__name__)[0] for x in (contextlib, functools))
    warnings.warn(message, category, skip_file_prefixes=(ours, *wrappers))


@contextlib.contextmanager
def about(place: object) -> Iterator[None]:
    """Start the message of an InputError from the block with a file or a key."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{place}: "):
            raise
        raise InputError(f"{place}: {error}") from None


def unknown_name(what: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the known ones, suggesting the nearest."""
    names = [str(item) for item in known]
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {what} {name!r}.{hint} Known: {', '.join(names) or 'none'}.")


def point_text(point: Iterable[float]) -> str:
    """A position, for a message."""
    return f"({', '.join(f'{round(x, 12) + 0.0:.4g}' for x in point)})"
