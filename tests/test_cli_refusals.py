"""Every refusal ends with status 2 and one message, on one rank and on two, and loses nothing."""

import json
import re
import shutil

import numpy as np
import pytest
import ranks
from files import samples
from files.command import qpat, write_case
from files.samples import GIVEN, PIXELS

from qpat_fem.commands import running

BOX = {"shape": "rectangle", "size": [1.2, 0.6], "cells": [6, 4]}
MEDIUM = {"absorption": 0.2, "scattering": 8}
LEFT = {"type": "diffuse", "boundary": "xmin"}


def inverse(data=None, **settings):
    source = LEFT | {"data": {"file": "a.npy"} | GIVEN | (data or {})}
    return {"source": [source], "reconstruct": {"unknowns": ["absorption"]} | settings}


#: The start of the message after the case file's name, and the case.
CASES = {
    "medium: unknown key 'scatering'. Did you mean": {"medium": {"scatering": 1}},
    "the key length_unit is missing": {"length_unit": None},
    "mesh: .*nothing.msh: no such file": {"mesh": {"file": "nothing.msh"}},
    "output.grid: a 2D image of a 3D body": {"mesh": {"file": "blocks_curved.msh"}},
    "mesh: .*cut.vtu: the file is cut short": {"mesh": {"file": "cut.vtu"}},
    "mesh: mirrors: unknown boundary": {"mesh": BOX | {"mirrors": "lid"}},
    "mesh: this job needs .* the limit here is": {"mesh": BOX | {"cells": [10**6] * 2}},
    "mesh: this job needs .* 52,776,558,133,248 cells": {"mesh": BOX | {"refine": 20}},
    "mesh: this job needs .* coarser output grid": {"output": {"grid": [10**6] * 2}},
    "solver: ordinates must be": {"solver": {"ordinates": 10**9}},
    "medium: give exactly one of scattering": {"medium": MEDIUM | {"reduced_scattering": 1}},
    "medium: absorption must not be negative": {"medium": MEDIUM | {"absorption": -1}},
    "medium: anisotropy must lie": {"medium": MEDIUM | {"anisotropy": 1}},
    "medium.gruneisen: unknown region": {"medium": MEDIUM | {"gruneisen": {"regions": {"a": 1}}}},
    "medium.gruneisen: unknown field": {"medium": MEDIUM | {"gruneisen": {"field": "a"}}},
    "medium.absorption: .*must cover the mesh": {
        "medium": MEDIUM | {"absorption": {"file": "a.npy", "spacing": [0.15, 0.15]}}
    },
    "medium.chromophores.blood: unknown": {"medium": MEDIUM | {"chromophores": {"blood": 1}}},
    "medium: a chromophore cannot be named 'origin'": {
        "medium": MEDIUM | {"chromophores": {"origin": {"concentration": 1, "spectrum": [1]}}}
    },
    "medium: .*2000": {"wavelengths": [2000], "medium": MEDIUM | {"chromophores": {"Hb": 1}}},
    "source 2: boundary: unknown boundary 'zmin'": {"source": [LEFT, LEFT | {"boundary": "zmin"}]},
    "source 1: a source has 2 energies": {"source": [LEFT | {"energy": [1, 2]}]},
    ".*light": {"source": [LEFT, LEFT | {"type": "collimated", "direction": [-1, 0]}]},
    "solver: scheme 'dg' has degree": {"solver": {"degree": 2}},
    "petsc_options: .*KSP type gmers": {
        "solver": {"petsc_options": {"transport_ksp_type": "gmers"}}
    },
    "output.grid: give 2 numbers": {"output": {"grid": [2, 2, 2]}},
    "source 1: the key data is missing": inverse() | {"source": [LEFT]},
    "source 1.data: .*factor of 10 larger": inverse({"spacing": [2, 1.5]}),
    "source 1.data: .*misses the mesh": inverse({"origin": 5}),
    "source 1.data: no pixel inside the mesh is positive": inverse({"scale": -1}),
    "source 1.data: there are 1 image.* for 2": inverse() | {"wavelengths": [700, 800]},
    "reconstruct.unknowns: .*Did you mean 'absorption'": inverse(unknowns=["absorbtion"]),
    "reconstruct.known_regions: unknown region": inverse(known_regions=["ink"]),
    ".*sources": inverse(unknowns=["absorption", "scattering"]),
    ".*scatter": inverse(method="explicit"),
}
COMMANDS = {
    "nothing.toml: no such file": "simulate nothing.toml -o out",
    "a.npy: this is not a text file": "check a.npy",
    "a.npy: this is a file": "simulate good.toml -o a.npy",
    "a.npy/out: the output folder cannot be written": "simulate good.toml -o a.npy/out",
    "earlier: this folder holds an earlier result": "simulate good.toml -o earlier",
    "earlier: .* but no checkpoint": "reconstruct inverse.toml -o earlier --resume",
    "earlier: .* its own data": "reconstruct inverse.toml -o earlier --data earlier --overwrite",
    "good.toml: add a .reconstruct. table": "reconstruct good.toml -o out",
    "good.toml: --groups 3 must divide": "simulate good.toml -o out --groups 3",
    "inverse.toml: nowhere: no result is here": "reconstruct inverse.toml -o out --data nowhere",
    "two.toml: 2 unknowns": "check two.toml",
    "nowhere: no result is here": "plot nowhere",
}

SCRIPT = """
import json, sys
from mpi4py import MPI
from files.command import qpat
said = [qpat(*line.split(), status=2).stderr for line in json.loads(sys.argv[1])]
said = MPI.COMM_WORLD.gather(said)
if said:
    print(json.dumps(["".join(texts) for texts in zip(*said)]))
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("refusals")
    np.save(folder / "a.npy", PIXELS)
    shutil.copy(samples.MESHES / "blocks_curved.msh", folder)
    (folder / "cut.vtu").write_text("<VTKFile")
    write_case(folder / "inverse.toml", **inverse())
    write_case(folder / "two.toml", **inverse(unknowns=["absorption", "gruneisen"]))
    qpat("simulate", write_case(folder / "good.toml"), "-o", folder / "earlier", "--no-plots")
    return folder


@pytest.mark.parametrize("count", [1, 2])
def test_every_refusal_is_one_line_that_names_the_file_and_the_key(folder, count):
    commands = dict(COMMANDS)
    for i, (message, changes) in enumerate(CASES.items()):
        write_case(folder / f"{i}.toml", **changes)
        verb = "reconstruct" if "reconstruct" in changes else "simulate"
        commands[f"{i}.toml: {message}"] = f"{verb} {i}.toml -o out/deeper"
    before = {file: file.read_bytes() for file in (folder / "earlier").iterdir()}
    done = ranks.run(count, "-c", SCRIPT, json.dumps(list(commands.values())), cwd=folder)
    assert done.returncode == 0, done.stderr
    for message, said in zip(commands, json.loads(done.stdout), strict=True):
        assert re.fullmatch(f"qpat: error: {message}.*\n", said), said
    assert not (folder / "out").exists()
    assert before == {file: file.read_bytes() for file in (folder / "earlier").iterdir()}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("simulate nothing.toml -o out", "no such file"), ("simulate good.toml", "Missing option")],
)
def test_the_launcher_passes_the_status_on(folder, arguments, message):
    done = ranks.run(2, "-m", "qpat_fem", *arguments.split(), cwd=folder)
    assert (done.returncode, done.stdout, done.stderr.count(message)) == (2, "", 1)


def test_an_error_on_one_rank_alone_ends_the_others():
    script = (
        "import qpat_fem as qp; from qpat_fem.commands import running\n"
        "running._PATIENCE = 0.2\n"
        "def command(console):\n"
        "    if console.comm.rank == 1: raise qp.InputError('only here')\n"
        "    console.comm.barrier()\n"
        "running.run(command)"
    )
    done = ranks.run(2, "-c", script, timeout=100)
    assert done.returncode == running.BAD_INPUT
    assert "qpat: error: only here" in done.stderr
