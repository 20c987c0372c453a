"""The demo and the guides, run as a reader would."""

import re
import shlex
from pathlib import Path

import nibabel
import numpy as np
import pytest
import ranks
from files.command import error, images, qpat, summary
from matplotlib.image import imread

from qpat_fem.files.case import keys, light_keys, sound_keys, value_keys

ROOT = Path(__file__).parents[1]


def follow(page):
    """Save each case file, and run each script and command, in the current folder."""
    text = (ROOT / "docs" / page).read_text()
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "toml":
            Path(block.split()[1]).write_text(block)
        elif language == "python":
            exec(block, {})
        for words in map(shlex.split, block.splitlines() if language == "sh" else ()):
            if words[0] == "mpirun":
                done = ranks.run(int(words[2]), "-m", "qpat_fem", *words[4:])
                assert done.returncode == 0, done.stderr
            else:
                assert qpat(*words[1:]).stderr == ""


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("meshes").symlink_to(ROOT / "meshes")
    follow("tutorial.md")
    truth = np.full((20, 20), 0.1)
    truth[4:8, 4:8], truth[11:16, 11:16] = 0.2, 0.3
    for name, limit in {"recovered": 0.02, "script": 0.005}.items():
        assert error(images(Path("results", name))["absorption"], truth) < limit
        assert Path("results", name, "reconstruction.png").exists()


def test_your_own_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow("your-own-data.md")
    labels = nibabel.load("labels.nii.gz")
    for name in ("block", "long"):
        found = nibabel.load(f"{name}/absorption.nii.gz")
        assert found.affine == pytest.approx(labels.affine)
        assert error(found.get_fdata(), np.where(labels.get_fdata() == 2, 0.05, 0.01)) < 0.03
    assert summary(Path("uncalibrated"))["scale"] == pytest.approx(1e5, rel=0.03)
    assert Path("block_check.png").exists()
    Path("block.toml").write_text(Path("block.toml").read_text().replace('axes = "yxz",', ""))
    assert "axes seem swapped" in qpat("check", "block.toml", status=2).stderr


def test_the_reference_names_every_key():
    words = set(
        re.findall(
            r"\w+",
            " ".join(re.findall("`.*?`|^#.*", (ROOT / "docs/case-file.md").read_text(), re.M)),
        )
    )
    known = [
        x for module in (keys, light_keys, sound_keys, value_keys) for x in vars(module).values()
    ]
    tables = [x for x in known if isinstance(x, type) and issubclass(x, keys.KeyTable)]
    assert {key for table in tables for key in table.model_fields} - words == set()


def test_the_demo_recovers_the_monte_carlo_rod(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("qpat-demo").mkdir()
    said = qpat("demo")
    print(said.stdout)
    *large, vessel, pale = (abs(float(x)) for x in re.findall(r"([+-][\d.]+)%$", said.stdout, re.M))
    assert len(large) == 3
    assert max(*large, pale) < 2.5
    assert vessel < 6
    assert said.stderr == ""
    assert imread("qpat-demo-2/demo.png").std() > 0.1
