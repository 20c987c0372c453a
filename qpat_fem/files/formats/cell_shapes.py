"""The shapes of elements. VTK, XDMF, Gmsh and Netgen all number their corners as here."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Shape:
    """A kind of element.

    Attributes:
        simplices: the fewest into which it is cut.
        nodes: how many a Lagrange element of a given order has.
        faces: the corners round each polygon, anticlockwise as seen from outside.
    """

    dim: int
    simplices: int
    nodes: Callable[[int], int]
    faces: tuple[tuple[int, ...], ...] = ()

    @property
    def corners(self) -> int:
        """Their number."""
        return self.nodes(1)

    @property
    def edges(self) -> list[tuple[int, int]]:
        """The pairs of corners that the faces' sides join."""
        sides = ((face[i - 1], face[i]) for face in self.faces for i in range(len(face)))
        return sorted({(min(side), max(side)) for side in sides})

    def order(self, count: int) -> int:
        """The order of an element with so many nodes; 1 unless each edge has some."""
        complete = next((order for order in range(1, 11) if self.nodes(order) == count), None)
        # Serendipity elements have nodes only on their edges. Others add a few at centres.
        return complete or 1 + (count - self.corners) // len(self.edges)


SHAPES = {
    "vertex": Shape(0, 1, lambda _: 1),
    "line": Shape(1, 1, lambda p: p + 1),
    "triangle": Shape(2, 1, lambda p: (p + 1) * (p + 2) // 2, ((0, 1, 2),)),
    "quadrilateral": Shape(2, 2, lambda p: (p + 1) ** 2, ((0, 1, 2, 3),)),
    "tetrahedron": Shape(
        3,
        1,
        lambda p: (p + 1) * (p + 2) * (p + 3) // 6,
        ((0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)),
    ),
    "pyramid": Shape(
        3,
        2,
        lambda p: (p + 1) * (p + 2) * (2 * p + 3) // 6,
        ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)),
    ),
    "wedge": Shape(
        3,
        3,
        lambda p: (p + 1) ** 2 * (p + 2) // 2,
        ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
    ),
    "hexahedron": Shape(
        3,
        6,
        lambda p: (p + 1) ** 3,
        ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
    ),
}
