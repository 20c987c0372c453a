"""Nothing is lost: not to a second run, a full disk, a signal or a kill."""

import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import ranks
from files.command import error, images, qpat, solved, summary, write_case
from files.samples import GIVEN, PIXELS

import qpat_fem as qp
from qpat_fem.files.output import record
from qpat_fem.files.output.folder import claim

MESH = {"shape": "rectangle", "size": [1.2, 0.6], "cells": [12, 8]}
SIDES = [{"type": "diffuse", "boundary": side} for side in ("xmin", "xmax")]

# The command, but each rank lingers after the second iteration until the test has acted.
LINGERING = """
import pathlib, time
from qpat_fem.cli import main
from qpat_fem.inverse.solve.checkpoint import Checkpoints
offer = Checkpoints.offer
def linger(self, iterate):
    offer(self, iterate)
    if iterate.iteration == 2:
        pathlib.Path("midway").touch()
        while not pathlib.Path("go on").exists():
            time.sleep(0.01)
Checkpoints.offer = linger
main()
"""


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    """The keys of a case with noisy data, and the result of an uninterrupted run."""
    folder = tmp_path_factory.mktemp("problem")
    np.save(folder / "truth.npy", PIXELS)
    medium = {"absorption": {"file": "truth.npy"} | GIVEN, "scattering": 8.0}
    fine = MESH | {"refine": 1}
    light = solved(
        "simulate",
        folder,
        "light",
        mesh=fine,
        medium=medium,
        source=SIDES,
        output={"grid": [12, 8]},
    )
    noise = 1 + 0.03 * np.random.default_rng(0).standard_normal((2, 12, 8))
    np.save(folder / "data.npy", light["pressure"][:, 0] * noise)
    data = {"file": str(folder / "data.npy"), "axes": ["source", "x", "y"], "spacing": [0.1, 0.075]}
    keys = {
        "mesh": MESH,
        "source": [side | {"data": data} for side in SIDES],
        "reconstruct": {"unknowns": ["absorption"], "noise": 0.03},
    }
    return keys, solved("reconstruct", folder, "whole", **keys)["absorption"]


def interrupt(folder, number, launcher=()):
    """Start a reconstruction, send it a signal midway, and return its status and its messages."""
    arguments = ["reconstruct", "case.toml", "-o", "out", "--no-plots"]
    command = [*launcher, sys.executable, "-c", LINGERING, *arguments]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=folder, text=True, **pipes) as process:
        try:
            deadline = time.monotonic() + 200
            while not (folder / "midway").exists():
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.02)
            # A batch system signals the ranks; a terminal signals the launcher, which passes it on.
            family = psutil.Process(process.pid).children(recursive=True)
            last = [child for child in family if not child.children()][-1:]
            (last[0] if launcher and number == signal.SIGTERM else process).send_signal(number)
            time.sleep(0.5)
        finally:
            (folder / "go on").touch()
        said = process.communicate(timeout=200)[1]
    return process.returncode, said


def test_a_killed_run_resumes_on_two_ranks(tmp_path, problem):
    keys, whole = problem
    case = write_case(tmp_path / "case.toml", **keys)
    assert interrupt(tmp_path, signal.SIGKILL)[0] == -signal.SIGKILL
    assert not (tmp_path / "out" / "summary.json").exists()
    assert "--resume" in qpat("reconstruct", case, "-o", tmp_path / "out", status=2).stderr
    arguments = ["reconstruct", case, "-o", "out", "--resume", "--no-plots", "--groups", 1]
    done = ranks.run(2, "-m", "qpat_fem", *arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert summary(tmp_path / "out")["resumed_after"] in (1, 2)
    assert error(images(tmp_path / "out")["absorption"], whole) < 1e-3
    assert not (tmp_path / "out" / "checkpoint.npz").exists()


@pytest.mark.parametrize(("number", "count"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_saves_the_last_iterate(tmp_path, problem, number, count):
    keys, whole = problem
    case = write_case(tmp_path / "case.toml", **keys)
    launcher = [f"{sys.prefix}/bin/mpiexec", "-n", "2"] if count == 2 else []
    status, said = interrupt(tmp_path, number, launcher)
    assert (status, said.count("interrupted after iteration 2")) == (1, 1), said
    assert summary(tmp_path / "out")["converged"] is False
    assert error(images(tmp_path / "out")["absorption"], whole) > 4e-4
    qpat("reconstruct", case, "-o", tmp_path / "out", "--resume", "--no-plots")
    assert summary(tmp_path / "out")["resumed_after"] == 2
    assert error(images(tmp_path / "out")["absorption"], whole) < 4e-4


def test_a_run_that_does_not_converge_can_be_given_more_iterations(tmp_path, problem):
    keys, whole = problem

    def run(status, *flags, **settings):
        changed = keys | {"reconstruct": keys["reconstruct"] | settings}
        case = write_case(tmp_path / "case.toml", **changed)
        return qpat(
            "reconstruct", case, "-o", tmp_path / "out", "--no-plots", *flags, status=status
        )

    assert "starts from the beginning" in run(1, "--resume", max_iterations=1).stdout
    assert summary(tmp_path / "out")["converged"] is False
    assert np.isfinite(images(tmp_path / "out")["absorption"]).all()
    assert "has changed since this checkpoint" in run(2, "--resume", noise=0.1).stderr
    run(0, "--resume")
    assert summary(tmp_path / "out")["converged"] is True
    assert error(images(tmp_path / "out")["absorption"], whole) < 1e-3


def test_overwriting_leaves_nothing_stale_and_spares_other_files(tmp_path):
    solved("simulate", tmp_path, "out", output={"grid": [2, 2], "formats": ["nifti", "mat"]})
    (tmp_path / "out" / "notes.txt").write_text("mine")
    case = write_case(tmp_path / "case.toml", output=None)
    qpat("simulate", case, "-o", tmp_path / "out", "--overwrite", "--no-plots")
    names = {file.name for file in (tmp_path / "out").iterdir()}
    assert names == {"fields.vtu", "surface.vtu", "summary.json", "notes.txt"}


def test_a_failed_write_leaves_the_earlier_result_whole(tmp_path, monkeypatch):
    solved("simulate", tmp_path, "out")
    before = {file: file.read_bytes() for file in (tmp_path / "out").iterdir()}

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(record, "write_summary", full_disk)
    case = write_case(tmp_path / "case.toml", medium={"absorption": 1, "scattering": 3})
    done = qpat("simulate", case, "-o", tmp_path / "out", "--overwrite", status=1)
    assert "No space left" in done.stderr
    assert before == {file: file.read_bytes() for file in (tmp_path / "out").iterdir()}


def test_python_does_not_overwrite_either_and_two_runs_share_no_folder(tmp_path):
    domain = qp.Domain.box([1, 1], [2, 2], length_unit="cm")
    experiment = qp.Experiment(domain, [qp.DiffuseSource("all")])
    light = experiment.simulate(qp.Medium(absorption=0.1, scattering=1))
    qp.write_result(light, tmp_path)
    with pytest.raises(qp.InputError, match="overwrite=True"):
        qp.write_result(light, tmp_path)
    running = claim(tmp_path, domain.world, overwrite=True, cure="")
    with running, pytest.raises(qp.InputError, match="another run"):
        qp.write_result(light, tmp_path, overwrite=True)
