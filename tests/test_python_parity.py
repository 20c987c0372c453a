"""What the command does, from Python and from a notebook."""

import io
import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
import ranks
from files.command import qpat

import qpat_fem as qp
from qpat_fem.base.progress_bar import progress_bar
from qpat_fem.files.output.record import read_record
from qpat_fem.inverse.solve.checkpoint import Checkpoints
from qpat_fem.plotting.window import Window

ROOT = Path(__file__).parents[1]
CASE = """length_unit = "cm"
mesh = { file = "labels.npy", spacing = 0.2 }
medium = { absorption = 0.3, scattering = 5 }
reconstruct = { unknowns = ["absorption"], basis = "pixels", noise = 0.02, tolerance = 1e-6 }
[[source]]
type = "diffuse"
boundary = "xmin"
data = { file = "scan.npy", spacing = 0.1, axes = ["frame", "x", "y"] }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A scan of three frames, in which an absorber grows slowly."""
    folder, domain = (
        tmp_path_factory.mktemp("frames"),
        qp.Domain.box([1, 1], [20, 20], length_unit="cm"),
    )
    experiment, frames = qp.Experiment(domain, [qp.DiffuseSource("xmin")]), []
    for height in (1.0, 1.02, 1.04):
        medium = qp.Medium(absorption=lambda x, h=height: 0.2 + h * (x[1] > 0.6), scattering=5)
        frames.append(experiment.simulate(medium, grid=[10, 10]).images["pressure"][0][0].values)
    np.save(folder / "scan.npy", frames)
    np.save(folder / "labels.npy", np.ones((5, 5)))
    (folder / "last.toml").write_text("frames = [2]\n" + CASE)
    (folder / "all.toml").write_text("frames = { last = 2 }\n" + CASE)
    return folder


def test_each_frame_starts_from_the_last_and_finds_what_it_would_alone(folder):
    qpat("reconstruct", folder / "all.toml", "-o", folder / "all", "--no-plots")
    steps = [
        json.loads(x.read_text())["iterations"] for x in sorted(folder.glob("all/*/summary.json"))
    ]
    alone = qp.read_case(folder / "last.toml").reconstruct()
    found = qp.read_result(folder / "all" / "frame_0002").fields["absorption"]
    assert found.values == pytest.approx(alone.fields["absorption"].values, rel=2e-3)
    assert len(steps) == 3
    assert steps[2] < alone.iterations
    again = qpat("reconstruct", folder / "all.toml", "-o", folder / "all", "--resume")
    assert "Frame" not in again.stdout


def test_a_later_frame_resumes(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Checkpoints, "remove", lambda _: None)
        qpat("reconstruct", folder / "all.toml", "-o", folder / "cut", "--no-plots", "--overwrite")
    (folder / "cut" / "frame_0000" / "checkpoint.npz").unlink()
    said = qpat("reconstruct", folder / "all.toml", "-o", folder / "cut", "--no-plots", "--resume")
    assert said.stdout.count("Resuming") == 2


def test_an_earlier_result_does_not_lower_the_ordinates(folder):
    case = qp.read_case(folder / "last.toml")
    finer = qp.Experiment(case.experiment.domain, case.experiment.sources, ordinates=48)
    result = replace(case, experiment=finer).reconstruct(resume=case.reconstruct())
    assert result.settings["ordinates"] == 48


def test_frames_that_the_file_lacks_are_refused(folder):
    np.save(folder / "one.npy", np.ones((10, 10)))
    (folder / "bad.toml").write_text(
        "frames = [1]\n" + CASE.replace("scan", "one").replace('"frame", ', "")
    )
    with pytest.raises(qp.InputError, match="no axis of frames"):
        qp.read_case(folder / "bad.toml")


def test_a_case_checks_as_the_command_does(folder):
    case = qp.read_case(folder / "last.toml")
    said = qpat("check", folder / "last.toml", "--no-plots").stdout
    assert (
        case.check(folder / "check.png").split("estimated memory")[0]
        == said.split("estimated memory")[0]
    )
    assert (folder / "check.png").exists()
    assert case.simulate().energy[0]["input"] == pytest.approx(1)


def test_a_checkpoint_lets_a_stopped_run_go_on(folder):
    case, path = qp.read_case(folder / "last.toml"), folder / "state" / "run.npz"
    with pytest.raises(qp.ConvergenceError):
        case.reconstruct(checkpoint=path, max_iterations=2)
    darker = replace(case, data=[[x.with_values(0.99 * x.values) for x in case.data[0]]])
    with pytest.raises(qp.InputError, match="has changed"):
        darker.reconstruct(checkpoint=path)
    heard = []
    result = case.reconstruct(checkpoint=path, callback=lambda x: heard.append(x.iteration))
    assert heard[0] == 3
    assert not path.exists()
    whole = case.reconstruct().fields["absorption"].values
    assert result.fields["absorption"].values == pytest.approx(whole, rel=2e-3)


def test_groups_are_chosen_by_the_images():
    script = (
        "import qpat_fem as qp; d = qp.extrude(qp.Domain.box([1, 1], [3, 3], length_unit='cm'), 1);"
        "one, four = (qp.in_groups(d, 1, n) for n in (1, 4));"
        "assert (one.across.size, four.across.size, four.cell_count) == (1, 2, d.cell_count)"
    )
    done = ranks.run(2, "-c", script)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("terminal", [False, True])
def test_only_a_terminal_gets_a_bar(terminal, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    with progress_bar("Solving", True, stream) as advance:
        advance("2 of 4 images", 0.5)
    assert ("2 of 4 images" in stream.getvalue()) == terminal


def test_the_public_names_have_their_types(tmp_path):
    lines = [f"reveal_type(qp.{name})" for name in qp.__all__]
    (tmp_path / "use.py").write_text("\n".join(["import qpat_fem as qp", *lines, "qp.disk('1')"]))
    command = [sys.executable, "-m", "mypy", tmp_path / "use.py"]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert said.count('Revealed type is "def') == len(lines)
    assert 'Argument 1 to "disk" has incompatible type' in said


def test_the_notebook_finds_the_vessel_within_its_interval(tmp_path):
    notebook = nbformat.read(ROOT / "demos" / "scan_to_maps.ipynb", as_version=4)
    client = nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}})
    outputs = [x for cell in client.execute().cells for x in cell.get("outputs", ())]
    found, low, high = map(float, re.findall(r"\d+\.\d", outputs[-1].text))
    print(outputs[-1].text)
    assert low < 90 < high
    assert abs(found - 90) < 3
    assert sum("image/png" in x.get("data", ()) for x in outputs) == 2


def test_the_window_turns_to_other_fields_and_the_folder_has_the_surface(tmp_path, monkeypatch):
    domain = qp.Domain.box([1, 1, 1], [3, 3, 3], length_unit="cm")
    medium = qp.Medium(absorption=1, scattering=3)
    simulation = qp.Experiment(domain, [qp.DiffuseSource("xmin")]).simulate(medium)
    qp.write_result(simulation, tmp_path)
    record = read_record(tmp_path)
    [[exitance]] = record.surface.images("exitance")
    assert exitance.sum() / 18 == pytest.approx(simulation.energy[0]["escaped"])
    window = Window(record, off_screen=True, window_size=(300, 300))
    window.plotter.show(auto_close=False)
    first, before = window.field, window.plotter.screenshot()
    window.turn(1)
    window.plotter.render()
    assert (first[:8], window.field[:7]) == ("pressure", "fluence")
    assert (window.plotter.screenshot() != before).any()
    assert len(window.plotter.plane_widgets) == 3
    window.plotter.close()
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert "no display" in qpat("plot", tmp_path, "--show", status=1).stderr
