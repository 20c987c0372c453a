"""A program that was written against release 4108c1a keeps working."""

import inspect
import json
from operator import attrgetter

import pytest
from released import program

import qpat_fem as qp

RELEASE = json.loads((program.STORED / "signatures.json").read_text())
# Programs receive these and do not build them, so they may gain required fields.
RESULTS = {"Simulation", "Reconstruction", "StoredResult"}


@pytest.mark.parametrize("part", program.PARTS, ids=lambda part: part.__name__)
def test_the_program_gives_the_same_answers(part, tmp_path):
    part(tmp_path)


def test_every_name_is_still_public():
    assert set(RELEASE["names"]) <= set(qp.__all__)
    assert [name for name in RELEASE["names"] if not hasattr(qp, name)] == []


@pytest.mark.parametrize("name", RELEASE["calls"])
def test_every_call_still_binds(name):
    """Each parameter keeps its name and its place, and none has become required."""
    released, signature = RELEASE["calls"][name], inspect.signature(attrgetter(name)(qp))
    positional = released["positional"]
    placed = signature.bind_partial(*positional).arguments
    assert placed == {key: key for key in positional}
    signature.bind_partial(**dict.fromkeys(positional + released["keyword"]))
    if name not in RESULTS:
        signature.bind(**dict.fromkeys(released["required"]))
