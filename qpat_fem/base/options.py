"""Options that are declared once, as the fields of a dataclass.

A field's type, default and description give a function's keyword, the case file's key and the
row of the manual.
"""

import dataclasses
import inspect
import textwrap
from collections.abc import Callable, Iterable
from typing import Any

from qpat_fem.base.errors import InputError, unknown_name

#: What is wrong with a value, in words that follow the option's name; None if nothing is.
type Rule = Callable[[Any], str | None]


def fraction(value: float) -> str | None:
    return None if 0 < value < 1 else f"must lie between 0 and 1, not {value}"


def positive(value: float) -> str | None:
    return None if 0 < value < float("inf") else f"must be positive, not {value}"


def not_negative(value: float) -> str | None:
    return None if value >= 0 else f"must not be negative, as {value} is"


def option(
    description: str,
    default: Any = dataclasses.MISSING,
    *,
    choices: Iterable[str] = (),
    also: Any = (),
    rule: Rule | None = None,
) -> Any:
    """A field of a dataclass of options. Passing None for it means the default.

    Beside the ``choices``, it may ``also`` be an object of some class.
    """
    facts = {"description": description, "choices": tuple(choices), "also": also, "rule": rule}
    return dataclasses.field(default=default, metadata=facts)


def check_option(field: dataclasses.Field[Any], value: Any) -> None:
    """Refuse a value that is not among the option's choices, or that breaks its rule."""
    choices, rule = field.metadata["choices"], field.metadata["rule"]
    also = field.metadata["also"]
    if choices and value is not None and value not in choices and not isinstance(value, also):
        if also and not isinstance(value, str):
            methods = ", ".join(name for name in vars(also) if not name.startswith("_"))
            raise InputError(f"a {field.name} of your own needs the methods {methods}.")
        raise unknown_name(field.name, value, choices)
    if rule is not None and value is not None and (fault := rule(value)):
        raise InputError(f"{field.name} {fault}.")


def settle(options: Any) -> None:
    """Put in the defaults for None, and check every option."""
    for field in dataclasses.fields(options):
        if getattr(options, field.name) is None and field.default is not dataclasses.MISSING:
            object.__setattr__(options, field.name, field.default)
        check_option(field, getattr(options, field.name))


def takes[F: Callable[..., Any]](declared: Any) -> Callable[[F], F]:
    """Show the options as the keywords of a function that hands ``**options`` to their class.

    Their descriptions replace the line "**options" of its docstring.
    """

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        keywords = inspect.signature(declared).parameters.values()
        function.__signature__ = signature.replace(parameters=[*own, *keywords])  # type: ignore[attr-defined]
        lines = (f"{x.name}: {x.metadata['description']}" for x in dataclasses.fields(declared))
        wrapped = (textwrap.fill(line, 92, subsequent_indent="    ") for line in lines)
        text = textwrap.indent("\n".join(wrapped), "    ").lstrip()
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("**options", text)
        return function

    return decorate
