"""What the tables of case files and device files are made of."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any, ClassVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    create_model,
    model_validator,
)

from qpat_fem.base.errors import InputError, unknown_name
from qpat_fem.base.options import check_option

FORMAT = 1


def lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def described(meaning: str, default: Any = None) -> Any:
    """A key with its row of the manual. With a ``default`` of ..., it is required."""
    return Field(default, description=meaning)


def shorthand(key: str, *kinds: type) -> BeforeValidator:
    """Let a plain value stand for a table with one key."""

    def expand(value: Any) -> Any:
        quoted_number = isinstance(value, str) and not value.strip("0123456789eE+-., ")
        return {key: value} if isinstance(value, kinds) and not quoted_number else value

    return BeforeValidator(expand)


def _one_of(*names: str) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if lower(value) not in names:
            raise unknown_name("value", value, names)
        return lower(value)

    return check


def word(*names: str) -> BeforeValidator:
    return BeforeValidator(_one_of(*names))


def coordinates(value: Any) -> Any:
    if isinstance(value, list) and len(value) not in (2, 3):
        commas = " Write decimals with a point, not a comma." * (len(value) > 3)
        raise InputError(f"give 2 or 3 numbers, one per axis, not {len(value)}.{commas}")
    return value


def _patch(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f'give a name such as "xmin", or a number, not {value!r}.')
    return value


type Positive = Annotated[float, Field(gt=0)]
type Whole = Annotated[int, BeforeValidator(_whole)]
type Count = Annotated[int, Field(gt=0, lt=2**31), BeforeValidator(_whole)]
type OneOrMore[T] = Annotated[list[T], Field(min_length=1), BeforeValidator(listed)]
type PerAxis[T] = Annotated[list[T], BeforeValidator(coordinates)]
type Label = Annotated[str | int, BeforeValidator(_patch)]
type Labels = Annotated[list[Label], BeforeValidator(listed)]
type Unit = Annotated[str, word("mm", "cm", "m")]
type PetscOptions = dict[str, str | int | float | bool]


#: Where the tables of a case file stand, for a key that is in the wrong one.
HOMES: dict[str, type["KeyTable"]] = {}


class KeyTable(BaseModel):
    """Keys may be written in any letter case. An unknown one is refused with the nearest."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)
    #: Keys of which exactly one must be given, each with the keys that may go with it.
    forms: ClassVar[dict[str, set[str]]] = {}
    in_a_case: ClassVar[bool] = True

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        keys: dict[str, Any] = {}
        for name, value in given.items():
            if lower(name) not in cls.model_fields:
                homes = [home for home, table in HOMES.items() if name in table.model_fields]
                if len(homes) == 1 and cls.in_a_case:
                    raise InputError(f"unknown key {name!r} here. It belongs {homes[0]}.")
                raise unknown_name("key", lower(name), cls.model_fields)
            if lower(name) in keys:
                raise InputError(f"the key {name!r} is given twice. Keep one.")
            keys[lower(name)] = value
        chosen = [form for form in cls.forms if form in keys]
        if cls.forms and len(chosen) != 1:
            raise InputError(f"give exactly one of {', '.join(chosen or cls.forms)}.")
        for form in chosen:
            stray = keys.keys() & set().union(*cls.forms.values()) - cls.forms[form]
            if stray:
                raise InputError(f"{min(stray)} does not go with {form}. Remove it.")
        return keys


def table_of(declared: Any, name: str, forms: Mapping[str, Any]) -> type[KeyTable]:
    """The table whose keys are the options of a dataclass. A key that is left out is None.

    ``forms`` has the types of those that a file gives otherwise than Python does.
    """
    plain = {bool: bool, float: float, int: Count}
    keys: dict[str, Any] = {}
    for option in dataclasses.fields(declared):
        if option.name in forms:
            kind = forms[option.name]
        elif option.metadata["choices"]:
            kind = Annotated[str, word(*option.metadata["choices"])]
        else:
            number = next(plain[x] for x in plain if option.type in (x, x | None))
            kind = Annotated[number, AfterValidator(partial(_checked, option))]
        keys[option.name] = kind, ... if option.default is dataclasses.MISSING else None
    return create_model(name, __base__=KeyTable, **keys)


def _checked(option: dataclasses.Field[Any], value: Any) -> Any:
    check_option(option, value)
    return value
