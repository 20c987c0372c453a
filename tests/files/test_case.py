"""The case reader, by seeded properties and by examples."""

import re
import tomllib

import pytest
from files.command import case_text, toml
from hypothesis import given, settings
from hypothesis import strategies as st

from qpat_fem import InputError
from qpat_fem.files.case import keys
from qpat_fem.files.case.parsing import parse_case, read_case_file

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

CLEAN = """\
format = 1
length_unit = "cm"  # µ, for the sake of old code pages
[mesh]
shape = "rectangle"
size = [2.0, 1.5]
cells = [5, 4]
[medium]
absorption = { file = "a.npz", key = "a", spacing = 0.04 }
scattering = 8.0
[[source]]
type = "diffuse"
boundary = "xmin"
[[source]]
type = "collimated"
boundary = ["ymin", 3]
spot = { centre = [1.0, 0.0], width = 0.5 }
[reconstruct]
unknowns = ["absorption"]
method = "born"
noise = 0.05
[output]
grid = [5, 4]
"""
WORDS = r'\w+(?= = )|(?<=\[)[a-z]+(?=\])|(?<=")(cm|rectangle|diffuse|collimated|born)'


@seeded
@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n", " \t\n"]),
    st.sampled_from([" = ", "=", "\xa0=\xa0"]),
    st.randoms(use_true_random=False),
)
def test_a_case_reads_the_same_however_it_was_saved(
    tmp_path_factory, encoding, end, equals, random
):
    text = re.sub(WORDS, lambda x: random.choice([str.upper, str.title, str])(x[0]), CLEAN)
    path = tmp_path_factory.getbasetemp() / "saved.toml"
    path.write_bytes(text.replace("\n", end).replace(" = ", equals).encode(encoding))
    assert read_case_file(path) == parse_case(CLEAN)


@seeded
@given(st.floats(1e-300, 1e300), st.integers(1, 10**6))
def test_numbers_arrive_exactly(number, count):
    mesh = {"shape": "box", "size": [number, count, 1], "cells": [count, float(count), 1]}
    case = parse_case(case_text(mesh=mesh, medium={"absorption": number, "scattering": count}))
    assert (case.mesh.size, case.mesh.cells) == ([number, count, 1], [count, count, 1])
    assert (case.medium.absorption.value, case.medium.scattering.value) == (number, count)


def tables_within(value):
    """Every table in a parsed file, the file itself first."""
    if isinstance(value, dict):
        yield value
    for item in value.values() if isinstance(value, dict) else value:
        if isinstance(item, dict | list):
            yield from tables_within(item)


def dumped(tables):
    return "".join(f'"{key}" = {toml(value)}\n' for key, value in tables.items())


@seeded
@given(st.data())
def test_a_misspelt_key_is_refused_with_the_right_one(data):
    tables = tomllib.loads(CLEAN)
    table = data.draw(st.sampled_from(list(tables_within(tables))))
    key = data.draw(st.sampled_from(list(table)))
    at = data.draw(st.integers(0, len(key) - 1))
    wrong = key[: at + 1] + key[at:]
    table[wrong] = table.pop(key)
    with pytest.raises(InputError, match=f"unknown key '{wrong}'. Did you mean '{key}'"):
        parse_case(dumped(tables))


NAMES = sorted({name for kind in keys.HOMES.values() for name in kind.model_fields})
ANYTHING = st.recursive(
    st.booleans() | st.integers() | st.floats(-9, 9) | st.text("abx1,. ", max_size=4),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(st.sampled_from([*NAMES, "regions", "value"]), inner, max_size=2)
    ),
    max_leaves=5,
)


@settings(seeded, max_examples=400)
@given(st.data(), ANYTHING)
def test_any_value_is_accepted_or_refused_in_one_line_that_names_its_table(data, value):
    tables = tomllib.loads(CLEAN)
    name = data.draw(st.sampled_from(["mesh", "medium", "source", "reconstruct", "output"]))
    kind = next(kind for home, kind in keys.HOMES.items() if f"[{name}]" in home)
    table = tables[name][1] if name == "source" else tables[name]
    table[data.draw(st.sampled_from(list(kind.model_fields)))] = value
    try:
        parse_case(dumped(tables))
    except InputError as error:
        assert re.fullmatch(f"{name}.*: .+", str(error))  # noqa: PT017


@seeded
@given(st.integers(0, len(CLEAN) - 1), st.integers(0, 6), st.text(max_size=3))
def test_damaged_text_raises_nothing_but_an_input_error(at, length, text):
    try:
        case = parse_case(CLEAN[:at] + text + CLEAN[at + length :])
    except InputError as error:
        assert "\n" not in str(error)  # noqa: PT017
    else:
        assert case.length_unit == "cm"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("8.0", "8,0", "line 9, .*with a point, not a comma"),
        ("8.0", '"8,0"', "medium.scattering: write the number '8,0' without quotes"),
        ("8.0", "8.0 /cm", "without a unit"),
        ("8.0", "nan", "medium.scattering: give a finite number"),
        ("8.0", "true", "medium.scattering: give a number"),
        ("0.05", ".05", "a digit on both sides"),
        ("0.05", "5", "for 5%, write 0.05"),
        ("[2.0, 1.5]", "[2,0, 1,5]", "mesh.size: .*not a comma"),
        ("[2.0, 1.5]", "[2.0; 1.5]", "by commas"),
        ("cells = [5, 4]", "cells = [5, 0]", "mesh.cells: .*greater than 0"),
        ('"cm"', "“cm”", "straight quotes"),
        ('"cm"', "cm", "in quotes"),
        ('"cm"', '"inch"', "length_unit: .*mm, cm, m"),
        ('length_unit = "cm"', "", "length_unit is missing"),
        ('"a.npz"', r'"C:\data\a.npz"', "Write paths with /"),
        ("format = 1", "My first case", "line 1, .*with #"),
        ("format = 1", "format = 2", "format = 2 is not known"),
        ("noise", "ordinates", r"reconstruct: .*belongs under \[solver\]"),
        ("noise = 0.05", "Method = 'born'", "given twice"),
        ('"collimated"', '"point"', "source 2: a point source needs position"),
        ('"diffuse"', '"diffuse"\ndirection = [1, 0]', "source 1: .*has no direction"),
        ("width = 0.5", "width = -1", "source 2.spot.width"),
        ('shape = "rectangle"', 'shape = "rectangle"\nfile = "a.msh"', "one of shape, file"),
    ],
)
def test_a_slip_is_named_with_its_cure(old, new, message):
    with pytest.raises(InputError, match=message):
        parse_case(CLEAN.replace(old, new))
