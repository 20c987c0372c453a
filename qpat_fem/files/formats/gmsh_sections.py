"""The sections of a Gmsh file, and the numbers in them, whether text or binary."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpat_fem.files.reading import cut_short

_START = re.compile(rb"\$(\w+)[ \t]*\r?\n")


def sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Each section's name and body, in the file's order."""
    position = 0
    while start := _START.search(data, position):
        name = start[1].decode()
        end = re.compile(rb"\$(?:End|END)" + start[1]).search(data, start.end())
        if end is None:
            raise cut_short(f"its section ${name} does")
        yield name, data[start.end() : end.start()]
        position = end.end()


class Numbers:
    """The numbers of one section, taken in order. Their kinds are "int", "size" and "double"."""

    def __init__(self, body: bytes, *, binary: bool, size: int) -> None:
        self.binary, self._body, self._position = binary, body, 0
        self._text: NDArray[np.float64] | None = None
        self._types = {"int": "<i4", "size": f"<u{size}", "double": "<f8"}

    def line(self) -> str:
        """A line that is text even in a binary file. All of these come before the numbers."""
        line, _, self._body = self._body.partition(b"\n")
        return line.decode(errors="replace").strip()

    def rows(self, count: int, *columns: tuple[str, int]) -> list[NDArray[Any]]:
        """Rows that each hold runs of numbers, given as (kind, length). An array for each run."""
        parts, self._position = self._ahead(int(count), columns)
        return [
            part.astype(float if kind == "double" else np.int64)
            for part, (kind, _) in zip(parts, columns, strict=True)
        ]

    def take(self, kind: str, count: int) -> NDArray[Any]:
        """So many numbers of one kind."""
        return self.rows(count, (kind, 1))[0].ravel()

    def counted(self) -> list[int]:
        """A count, and then so many integers."""
        return self.take("int", self.take("size", 1)[0]).tolist()

    def peek(self, *columns: tuple[str, int]) -> list[int]:
        """The last run of the next row, which is not taken yet."""
        return self._ahead(1, columns)[0][-1][0].astype(int).tolist()

    def alike(self, most: int, key: slice, *columns: tuple[str, int]) -> int:
        """How many of the next rows, up to ``most``, agree in the numbers ``key`` of the first run.

        Those numbers say how long a row is, so rows that agree can be taken at once.
        """
        count = 1
        while count < most:
            try:
                ahead = self._ahead(min(2 * count, most), columns)[0][0][:, key]
            except ValueError:  # Shorter rows follow.
                break
            if (other := (ahead != ahead[0]).any(axis=1)).any():
                return int(other.argmax())
            count = len(ahead)
        return count

    def _ahead(
        self, count: int, columns: Sequence[tuple[str, int]]
    ) -> tuple[list[NDArray[Any]], int]:
        """The runs of the next rows, and the position after them."""
        if count < 0:
            raise ValueError("a count is negative")
        if self.binary:
            row = np.dtype([("", self._types[kind], (int(n),)) for kind, n in columns])
            table = np.frombuffer(self._body, row, count, self._position)
            return [table[name] for name in row.names or ()], self._position + table.nbytes
        if self._text is None:
            self._text = np.fromstring(self._body, sep=" ")
        ends = np.cumsum([n for _, n in columns])
        end = self._position + count * int(ends[-1])
        if end > len(self._text):
            raise ValueError("a section holds fewer numbers than it states")
        return np.hsplit(self._text[self._position : end].reshape(count, ends[-1]), ends[:-1]), end
