"""Tables of numbers in text files, as programs and spreadsheets of any country write them."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.files.reading import read_text

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
#: With thousands set off, and a decimal mark of the other kind to tell which is which.
_LONG = re.compile(r"[+-]?\d{1,3}([,.' ])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
#: A spreadsheet's errors, such as #DIV/0!, start like a comment but stand in a row of data.
_COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]|N/?[AV]\b)|%|//|```)')
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

type _Row = tuple[int, list[str]]


class TextTable(NamedTuple):
    """``values`` has one row per line, NaN in empty cells. ``names`` are the columns' headings."""

    values: Floats
    names: list[str]


def read_table(
    path: Path, decimal: str | None = None, *, pixels: bool = False, numbering: bool = True
) -> TextTable:
    """Read numbers that are separated by commas, semicolons, tabs, bars or spaces.

    Titles above the numbers, comments after "#" and blank lines are skipped. ``decimal`` is the
    decimal mark, needed only where "1,234" could be either. In a table of ``pixels`` a value's
    position matters, so rows and columns of empty cells are not passed over lightly. With
    ``numbering``, a first row that counts 0, 1, 2, ... is taken for a heading.
    """
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path).split("\n"), start=1)
        if line.strip() and not _COMMENT.match(line)
    ]
    spacers = {number for number, line in lines if not line.strip(' \t,;|"')}
    rows = _split([(number, line) for number, line in lines if number not in spacers], decimal)
    if not pixels:
        rows = _without_remarks(rows)
    start = next((i for i, (_, cells) in enumerate(rows) if _numeric(cells)), None)
    if start is None:
        raise InputError(
            "no line holds only numbers. Remove units, labels and thousands separators from the "
            "cells, and separate them by commas or semicolons."
        )
    titles, body = rows[:start], _without_numbering(rows[start:]) if numbering else rows[start:]
    inner = [n for n in spacers if (body[0][0] if titles else 0) < n < body[-1][0]]
    if pixels and (inner or not any(cells[0] for _, cells in body)):
        raise InputError(
            f"{f'line {min(inner)}' if inner else 'the first column'} has only empty cells. "
            "Delete it if it is a spacer, or write NaN in it if these pixels are not measured."
        )
    width = len(body[0][1])
    # A line that is mostly numbers is damaged data. Skipping it would shift the whole image.
    damaged = [row for row in titles if 2 * sum(map(_is_number, row[1])) >= max(width, 2)]
    for number, cells in damaged + body:
        for cell in cells:
            if not _is_number(cell) and cell.lower() not in _MISSING:
                raise InputError(
                    f"line {number}: {cell!r} is not a number. Correct it, write NaN for a missing "
                    "value, or start the line with # to skip it."
                )
        if len(cells) != width:
            raise InputError(
                f"line {number} has {len(cells)} values, but line {body[0][0]} has {width}. Make "
                "the rows equally long; with decimal commas, separate the values by semicolons."
            )
    comma = _has_decimal_comma(body, decimal)
    values = np.array([[_value(cell, comma) for cell in cells] for _, cells in body])
    names = titles[-1][1] if titles and len(titles[-1][1]) == width else []
    filled = np.flatnonzero([any(cells[i] for _, cells in body) for i in range(width)])
    kept = slice(filled[0], filled[-1] + 1)  # Spreadsheets pad with empty columns.
    return TextTable(values[:, kept], names[kept])


def _without_remarks(rows: list[_Row]) -> list[_Row]:
    """Empty the columns that hold only words, such as names or notes beside the numbers."""
    data = [cells for _, cells in rows if _mostly_numbers(cells)]
    numeric = {i for cells in data for i, cell in enumerate(cells) if _is_number(cell)}
    return [
        (number, [cell * (i in numeric) for i, cell in enumerate(cells)])
        if _mostly_numbers(cells) and len(cells) == len(data[-1])
        else (number, cells)
        for number, cells in rows
    ]


def _without_numbering(rows: list[_Row]) -> list[_Row]:
    """Drop the row and the column that count 0, 1, 2, ..., which pandas writes by default."""
    first = rows[0][1]
    skip = int(not first[0])
    if (
        len(first) < 4
        or len(rows) < 2
        or first[skip:] != [str(i) for i in range(len(first) - skip)]
    ):
        return rows
    return [(number, cells[skip:]) for number, cells in rows[1:]]


def _split(lines: list[tuple[int, str]], decimal: str | None) -> list[_Row]:
    """Cut the lines at the separator that yields the most lines of several numbers."""

    def cut(separator: str, some: list[tuple[int, str]]) -> list[_Row]:
        rows = []
        for number, line in some:
            text = " ".join(line.split()) if separator == " " else line
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
            rows.append((number, [cell.strip() for cell in cells]))
        return rows

    def score(separator: str) -> int:
        rows = [cells for _, cells in cut(separator, lines[-30:]) if len(cells) > 1]
        return sum(2 if _numeric(cells) else _mostly_numbers(cells) for cells in rows)

    return cut(max(";\t| " if decimal == "," else ";\t|, ", key=score), lines)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _LONG.fullmatch(cell))


def _mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(map(_is_number, cells)) >= max(len(cells), 4)


def _numeric(cells: list[str]) -> bool:
    return all(_is_number(cell) or cell.lower() in _MISSING for cell in cells)


def _has_decimal_comma(rows: list[_Row], decimal: str | None) -> bool:
    marked = [(number, cell) for number, cells in rows for cell in cells]
    commas = [(number, cell) for number, cell in marked if cell.rfind(",") > cell.rfind(".")]
    points = [(number, cell) for number, cell in marked if cell.rfind(".") > cell.rfind(",")]
    if decimal is None and commas:
        number, cell = commas[0]
        if points or all(_GROUPED.fullmatch(cell) for _, cell in commas):
            raise InputError(
                f"line {number}: the comma in {cell!r} could be a decimal mark or separate "
                'thousands. Say which mark is the decimal one: decimal = "," or decimal = ".".'
            )
        return True
    for number, cell in points if decimal == "," else commas:
        if not _GROUPED.fullmatch(cell.replace(".", ",")):
            raise InputError(f"line {number}: {cell!r} does not fit decimal = {decimal!r}.")
    return decimal == ","


def _value(cell: str, comma: bool) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    cell = cell.replace(" ", "").replace("'", "")
    return float(cell.replace(".", "").replace(",", ".") if comma else cell.replace(",", ""))
