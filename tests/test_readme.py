"""The scripts and the links of the README and the API page."""

import re
import runpy
import tomllib
from pathlib import Path

import pytest
from cases import relative_error

ROOT = Path(__file__).parents[1]


def run_scripts(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    Path("meshes").symlink_to(ROOT / "meshes")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(block, names)
    return names


def test_the_readme_script_recovers_the_organs(tmp_path, monkeypatch):
    names = run_scripts("README.md", tmp_path, monkeypatch)
    found, guess = (
        relative_error(names["domain"], medium.absorption, names["organs"], [40, 30])
        for medium in (names["result"].medium, names["start"])
    )
    assert found < guess / 10
    assert Path("absorption.png").exists()


def test_the_api_script_runs(tmp_path, monkeypatch):
    assert run_scripts("docs/api.md", tmp_path, monkeypatch)["simulation"].iterations > 0


def test_the_scripts_on_light_and_on_the_jacobian_run(tmp_path, monkeypatch):
    names = run_scripts("docs/light.md", tmp_path, monkeypatch)
    assert names["radii"][names["reflectance"].argmax()] < 1
    Path("meshes").unlink()
    assert run_scripts("docs/jacobian.md", tmp_path, monkeypatch)["gradient"].shape == (256,)


@pytest.mark.parametrize("page", ["README.md", *ROOT.glob("docs/*.md")], ids=lambda x: Path(x).name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", (ROOT / page).read_text("utf-8")):
        assert ((ROOT / page).parent / target).exists(), target


def test_the_tables_of_options_are_those_declared():
    text = (ROOT / "docs" / "case-file.md").read_text("utf-8")
    assert runpy.run_path(str(ROOT / "docs" / "options.py"))["updated"](text) == text


def test_the_page_on_slices_shows_the_demos_case():
    shown = re.search(r"```toml\n(.*?)```", (ROOT / "docs/slices.md").read_text("utf-8"), re.DOTALL)
    assert tomllib.loads(shown[1]) == tomllib.loads((ROOT / "qpat_fem/demo/rod.toml").read_text())
