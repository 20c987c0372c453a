"""A mesh as a file holds it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import InputError
from qpat_fem.files.formats.cell_shapes import SHAPES, Shape

type Fields = dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one kind, a key of `SHAPES`. One in several groups stands in each.

    A row of ``nodes`` starts with the corners. At a higher order, the nodes on each edge follow.
    """

    kind: str
    nodes: Ints
    labels: Ints | None = None
    fields: Fields = field(default_factory=dict)

    @property
    def shape(self) -> Shape:
        """The elements' shape."""
        return SHAPES[self.kind]

    @property
    def corners(self) -> Ints:
        """The nodes without those of higher order."""
        return self.nodes[:, : self.shape.corners].astype(np.int64, copy=False)


@dataclass(frozen=True, eq=False)
class RawMesh:
    """Points and elements, not yet checked.

    Attributes:
        names: maps (dimension, name) to a label.
        tag_sets: the cell fields that the file marks as labels. They are NaN on untagged cells.
    """

    points: Floats
    blocks: list[Block]
    names: dict[tuple[int, str], int] = field(default_factory=dict)
    point_fields: Fields = field(default_factory=dict)
    tag_sets: tuple[str, ...] = ()

    @property
    def dim(self) -> int:
        """The highest dimension of an element."""
        return max((block.shape.dim for block in self.blocks if len(block.nodes)), default=0)

    def of_dimension(self, dim: int) -> list[Block]:
        """The blocks that have elements of that dimension."""
        return [block for block in self.blocks if len(block.nodes) and block.shape.dim == dim]

    def check_nodes(self) -> None:
        """Refuse elements that refer to nodes which are not there."""
        count = len(self.points)
        for block in self.of_dimension(self.dim) + self.of_dimension(self.dim - 1):
            if block.nodes.min() < 0 or block.nodes.max() >= count:
                raise InputError(
                    f"an element refers to a node beyond the {count} that there are. Export the "
                    "nodes and the elements again, together."
                )


def joined(pieces: Sequence[RawMesh]) -> RawMesh:
    """One mesh of several, in their order. A point field is NaN on pieces that lack it."""
    if len(pieces) == 1:
        return pieces[0]
    blocks, start = [], 0
    for piece in pieces:
        piece.check_nodes()
        blocks += [replace(b, nodes=b.nodes.astype(np.int64) + start) for b in piece.blocks]
        start += len(piece.points)
    points = np.vstack([in_space(piece.points) for piece in pieces])
    fields = scalar_fields([(len(piece.points), piece.point_fields) for piece in pieces])
    names = {key: label for piece in pieces for key, label in piece.names.items()}
    tag_sets = dict.fromkeys(name for piece in pieces for name in piece.tag_sets)
    return RawMesh(points, blocks, names, fields, tuple(tag_sets))


def in_space(points: Floats) -> Floats:
    """Points with three coordinates."""
    return np.pad(np.asarray(points, float), [(0, 0), (0, 3 - points.shape[1])])


def scalar_fields(parts: Sequence[tuple[int, Fields]]) -> Fields:
    """The fields with one number per item, over parts of given lengths. NaN where one lacks it."""
    usable = [
        {k: np.ravel(v) for k, v in fields.items() if v.size == count and v.dtype.kind in "biuf"}
        for count, fields in parts
    ]
    return {
        name: np.concatenate(
            [
                own[name] if name in own else np.full(count, np.nan)
                for (count, _), own in zip(parts, usable, strict=True)
                if count
            ]
        )
        for name in dict.fromkeys(name for own in usable for name in own if len(own[name]))
    }


def cell_fields(blocks: Sequence[Block]) -> Fields:
    """The scalar fields of blocks, end to end."""
    return scalar_fields([(len(block.nodes), block.fields) for block in blocks])


def unusable_cells(name: str) -> InputError:
    """The error for elements that have none of the known shapes."""
    return InputError(
        f"the mesh has cells of the kind {name}, which cannot be converted. Split them into "
        "triangles or tetrahedra, for instance with ParaView's Tetrahedralize filter."
    )
