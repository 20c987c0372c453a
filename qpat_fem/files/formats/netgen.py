"""Netgen's .vol format, whose newer sections meshio does not know."""

import gzip
from pathlib import Path

import numpy as np

from qpat_fem.base.errors import InputError
from qpat_fem.files.formats.raw_mesh import Block, RawMesh
from qpat_fem.files.reading import cut_short

# The kinds of element by their numbers of nodes, at first and second order.
_SURFACES = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral"}
_VOLUMES = {4: "tetrahedron", 5: "pyramid", 6: "wedge", 8: "hexahedron"}
_VOLUMES |= {10: "tetrahedron", 13: "pyramid", 15: "wedge", 20: "hexahedron"}


def read_netgen(path: Path) -> RawMesh:
    """Read a 2D or 3D mesh with its materials and boundary names."""
    data = path.read_bytes()
    text = (gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data).decode(
        errors="replace"
    )
    if "mesh3d" not in text[:1000]:
        raise InputError("this is no Netgen mesh: it lacks the line mesh3d.")
    sections = _sections(text.partition("\nendmesh")[0])
    stated, *points = sections.get("points") or [["1"]]
    if "\nendmesh" not in text and len(points) < int(stated[0]):
        raise cut_short("its points do")
    dim = int(sections["dimension"][0][0])
    elements: dict[tuple[int, str, int], list[list[int]]] = {}
    for name, lines in sections.items():
        rows = lines[1:]
        if name.startswith("edgesegments") and rows and len(rows) == 2 * int(lines[0][0]):
            rows = rows[::2]  # Old versions wrap each segment over two lines.
        for row in rows:
            if name == "volumeelements":
                kind, label, nodes = (3, _VOLUMES[int(row[1])]), row[0], row[2 : 2 + int(row[1])]
            elif name.startswith("surfaceelements"):
                kind, label, nodes = (2, _SURFACES[int(row[4])]), row[1], row[5 : 5 + int(row[4])]
            elif name == "edgesegmentsgi3":  # It ends with its edge's number, counted from 0.
                kind, label, nodes = (1, "line"), str(int(row[6]) + 1), row[:2]
            elif name.startswith("edgesegments"):
                kind, label, nodes = (1, "line"), row[0], row[2:4]
            else:
                break
            elements.setdefault((*kind, len(nodes)), []).append([int(label), *map(int, nodes)])
    # Netgen numbers every face and lets several share a name; those become one group.
    names: dict[tuple[int, str], int] = {}
    merged = {}
    for level, section in ((dim, "materials"), (dim - 1, "bcnames")):
        for number, *words in sections.get(section, [])[1:]:
            if words and words != ["default"]:
                merged[level, int(number)] = names.setdefault((level, " ".join(words)), int(number))
    blocks = [
        Block(
            kind,
            np.array(rows)[:, 1:] - 1,
            np.array([merged.get((level, row[0]), row[0]) for row in rows]),
        )
        for (level, kind, _), rows in elements.items()
    ]
    return RawMesh(np.array(points, float), blocks, names)


def _sections(text: str) -> dict[str, list[list[str]]]:
    """The lines of each section, cut into words. A section's first line is a count."""
    sections: dict[str, list[list[str]]] = {}
    rows: list[list[str]] = []
    for words in map(str.split, text.splitlines()):
        if len(words) == 1 and words[0][0].isalpha():
            rows = sections.setdefault(words[0], [])
        elif words and not (words[0][0] == "#" or words[0][0].isalpha()):
            rows.append(words)
    return sections
