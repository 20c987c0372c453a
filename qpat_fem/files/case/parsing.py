"""From the text of a case or device file to its checked tables, or to one clear message."""

import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from qpat_fem.base.errors import InputError
from qpat_fem.files.case.keys import CaseFile
from qpat_fem.files.case.tables import FORMAT, KeyTable
from qpat_fem.files.reading import read_text, reading

# What a line that is not TOML most likely got wrong. The first match speaks.
_SLIPS = {
    "[“”„‘’]": 'Use straight quotes, as in "cm".',
    r'"[^"]*\\': "Write paths with / in place of \\.",
    r"=\s*[+-]?\d+,\d": "Write decimals with a point, not a comma.",
    r";": "Separate the items of a list by commas, and write decimals with a point.",
    r"(?i)=\s*(true|false)\b": "Write true and false in lower case.",
    r"=\s*[+-]?\d[\d.e-]*\s*[%/A-Za-zµ]": "Write the number alone, without a unit.",
    r"[=\[, ]\s*[+-]?(\.\d|\d+\.(\s|$|[,\]]))": "Write a digit on both sides of the point: 0.5.",
    r"=\s*[A-Za-z]": 'Put text in quotes, as in "cm".',
    r"^[^=\[]*$": "Start a title or a comment with #, and write a setting as key = value.",
}
_EXPECTED = {
    "float_type": "a number",
    "finite_number": "a finite number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "list_type": "a list in square brackets",
    "dict_type": "a table such as { name = value }",
    "model_type": "a table of keys",
}
_EXAMPLES = {
    "length_unit": 'Add length_unit = "mm", "cm" or "m" at the top. Coefficients are per it.',
    "mesh": "Add a [mesh] table.",
    "medium": "Add a [medium] table.",
    "source": "Add a [[source]] table.",
    "beam": "Add a [[beam]] table.",
    "unknowns": 'Add unknowns = ["absorption"], for example.',
}


def read_case_file(path: Path) -> CaseFile:
    """Read and check a case file. No other file is opened yet."""
    with reading(path, "a case file"):
        return parse_case(read_text(path))


def parse_case(text: str) -> CaseFile:
    """Check the text of a case file."""
    return parse_tables(text, CaseFile, "source")


def parse_tables[T: KeyTable](text: str, whole: type[T], repeated: str) -> T:
    """Check a TOML text against the table ``whole``, in which [[repeated]] is a list."""
    # Spelt in two ways, [[source]] would make two lists, and the sources' order would be lost.
    text = re.sub(rf"(?im)^[ \t]*(\[\[?) *{repeated}\b", rf"\1{repeated}", text)
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain_syntax(text, str(error))) from None
    stated = next((value for key, value in tables.items() if key.lower() == "format"), FORMAT)
    if isinstance(stated, int) and stated != FORMAT:
        raise InputError(
            f"format = {stated!r} is not known to this version. Write format = {FORMAT}, or "
            "update qpat_fem."
        )
    return validated(tables, whole)


def validated[T: KeyTable](tables: dict[str, Any], whole: type[T]) -> T:
    """Check the tables of a TOML text."""
    try:
        return whole.model_validate(tables)
    except ValidationError as error:
        raise InputError(_explain_value(tables, error.errors()[0])) from None


def _explain_syntax(text: str, fault: str) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)", fault)
    if place is None:
        return f"this is not valid TOML: {fault}. Close every quote and bracket."
    line = text.split("\n")[int(place[1]) - 1].strip()
    code = line.partition("#")[0]
    cure = next((cure for slip, cure in _SLIPS.items() if re.search(slip, code)), "Correct it.")
    if re.search("overwrite|twice|Duplicate", fault):
        cure = "Give each key and table once; write [[source]] for every source."
    reason = fault[0].lower() + fault[1 : place.start()]
    return f"line {place[1]}, {line[:80]!r}, is not valid TOML ({reason}). {cure}"


def _explain_value(tables: Any, fault: Any) -> str:
    place, kind, given = _place(tables, fault["loc"]), fault["type"], fault["input"]
    if kind == "missing":
        key = fault["loc"][-1]
        message = f"the key {key} is missing. {_EXAMPLES.get(key, 'Add it.')}"
    elif kind == "value_error":
        message = str(fault["ctx"]["error"])
    elif isinstance(given, str) and re.fullmatch(r"[\d\s.,eE+-]+", given):
        mark = ", and with a decimal point" if "," in given else ""
        message = f"write the number {given!r} without quotes{mark}."
    elif kind in _EXPECTED:
        message = f"give {_EXPECTED[kind]}, not {given!r}."
    else:
        message = f"{re.sub('^Input', 'it', fault['msg']).replace(' after validation', '')}"
        message = f"{message[0].lower()}{message[1:]}; it is {given!r}."
    return f"{place}: {message}" if place else message


def _place(tables: Any, location: tuple[Any, ...]) -> str:
    """The keys that lead to a fault, leaving out those that a shorthand has put in."""
    words: list[str] = []
    for step in location:
        if isinstance(tables, list) and isinstance(step, int):
            tables = tables[step]
            if isinstance(tables, dict):
                words[-1] += f" {step + 1}"
        elif isinstance(tables, dict):
            key = next((key for key in tables if key.strip().lower() == str(step).lower()), None)
            if key is not None:
                tables = tables[key]
                words.append(key)
    return ".".join(words)
