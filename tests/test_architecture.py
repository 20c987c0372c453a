"""Imports run one way, and the manual names the whole public interface."""

import ast
import graphlib
from pathlib import Path

import qpat_fem as qp

PACKAGE = Path(qp.__file__).parent
LAYERS = [
    *("__main__", "cli", "commands", "demo", "plotting", "files", "inverse"),
    *("instruments", "forward", "transport", "meshing", "model", "geometry", "base", "__init__"),
]


def imports():
    """For each module, as a tuple of names, the package's modules that it imports."""
    modules = {p.relative_to(PACKAGE).with_suffix("").parts: p for p in PACKAGE.rglob("*.py")}
    found = {}
    for module, path in modules.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            elif isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
        own = {tuple(name.split(".")[1:]) for name in names if name.startswith("qpat_fem.")}
        found[module] = own & modules.keys()
    return found


def test_no_layer_imports_one_above_it():
    graph = imports()
    assert ("geometry", "domain") in graph[("forward", "experiment")]
    for module, others in graph.items():
        for other in others:
            assert LAYERS.index(other[0]) >= LAYERS.index(module[0]), (module, other)


def test_modules_import_each_other_without_cycles():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_every_public_name_loads_and_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in qp.__all__:
        assert getattr(qp, name).__doc__
        assert name in page
