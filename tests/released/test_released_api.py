"""The programs that were written against releases 4108c1a and 13f946a keep working."""

import inspect
import json
from operator import attrgetter

import pytest
from released import program, program_13f946a

import qpat_fem as qp

PROGRAMS = {"4108c1a": program, "13f946a": program_13f946a}
SIGNATURES = {
    release: json.loads((module.STORED / "signatures.json").read_text())
    for release, module in PROGRAMS.items()
}
# Programs receive these and do not build them, so they may gain required fields.
RESULTS = {"Simulation", "Reconstruction", "StoredResult"}


@pytest.mark.parametrize(
    "part",
    [
        pytest.param(part, id=f"{release}-{part.__name__}")
        for release, module in PROGRAMS.items()
        for part in module.PARTS
    ],
)
def test_the_program_gives_the_same_answers(part, tmp_path):
    part(tmp_path)


@pytest.mark.parametrize("release", SIGNATURES)
def test_every_name_is_still_public(release):
    names = SIGNATURES[release]["names"]
    assert set(names) <= set(qp.__all__)
    assert [name for name in names if not hasattr(qp, name)] == []


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release, x in SIGNATURES.items() for name in x["calls"]],
)
def test_every_call_still_binds(release, name):
    """Each parameter keeps its name and its place, and none has become required."""
    released = SIGNATURES[release]["calls"][name]
    signature = inspect.signature(attrgetter(name)(qp))
    positional = released["positional"]
    placed = signature.bind_partial(*positional).arguments
    assert placed == {key: key for key in positional}
    signature.bind_partial(**dict.fromkeys(positional + released["keyword"]))
    if name not in RESULTS:
        signature.bind(**dict.fromkeys(released["required"]))
