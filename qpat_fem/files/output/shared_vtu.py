"""One VTU file that all ranks write at once, each its own run of the cells and the points.

The format compresses an array in blocks, and so lets each rank compress and place its own.
"""

import base64
import os
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.parallel import Comm, anywhere, offset, total
from qpat_fem.files.output.names import xml_attribute
from qpat_fem.geometry.domain import Domain

#: Ends the name of a linear field's values at the nodes of each cell.
CORNERS = "_corners"
# Rows to a block.
_BLOCK = 4096
_VTK_TYPES = {2: 5, 3: 10}


def write_fields(path: Path, domain: Domain, fields: Iterable[tuple[str, Floats]]) -> None:
    """Write cell averages for viewing, and beside them the corner values of linear fields.

    ``fields`` have the shape (local cells,) or (local cells, nodes). The file has the input's order
    of cells. Call it on all ranks; an OSError is raised on all of them.
    """
    cells, comm, geometry = domain.cells, domain.world, domain.mesh.geometry
    # VTK gives a cell a negative volume unless its nodes stand in right-handed order.
    order = np.tile(np.arange(cells.nodes), (len(cells), 1))
    order[np.linalg.det(np.diff(cells.vertices, axis=1)) < 0, :2] = 1, 0
    nodes, numbers = geometry.index_map(), np.asarray(geometry.input_global_indices, np.int64)
    if total(comm, numbers.max(), MPI.MAX) >= nodes.size_global:  # The input had unused points.
        numbers = nodes.local_to_global(np.arange(len(numbers), dtype=np.int32))

    def in_runs(ids: Ints, rows: NDArray[Any]) -> NDArray[Any]:
        """The groups of ranks hold the same rows, and each passes on its share of them."""
        own = slice(domain.across.rank, None, domain.across.size)
        return _in_runs(comm, ids[own], rows[own])

    def by_cell(values: NDArray[Any]) -> NDArray[Any]:
        return in_runs(
            cells.ids, np.take_along_axis(values, order, 1) if values.ndim == 2 else values
        )

    points = in_runs(numbers[: nodes.size_local], geometry.x[: nodes.size_local])

    def parts() -> Iterator[bytes]:
        connectivity = by_cell(numbers[cells.local_vertices])
        ends = cells.nodes * (1 + offset(comm, len(connectivity)) + np.arange(len(connectivity)))
        yield from _text(
            comm,
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
            'byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
            f'<UnstructuredGrid>\n<Piece NumberOfPoints="{nodes.size_global}" '
            f'NumberOfCells="{domain.cell_count}">\n<Points>\n',
        )
        yield from _array(comm, "Points", points)
        yield from _text(comm, "</Points>\n<Cells>\n")
        yield from _array(comm, "connectivity", connectivity, flat=True)
        yield from _array(comm, "offsets", ends)
        yield from _array(comm, "types", np.full(len(ends), _VTK_TYPES[domain.dim], np.uint8))
        yield from _text(comm, "</Cells>\n<CellData>\n")
        yield from _array(comm, "region", by_cell(domain.cell_labels.astype(np.int64)))
        for name, values in fields:
            yield from _array(comm, name, by_cell(values.reshape(len(values), -1).mean(axis=1)))
            if values.ndim == 2:
                yield from _array(comm, name + CORNERS, by_cell(values))
        yield from _text(comm, "</CellData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")

    _write_in_turn(path, comm, parts())


def _write_in_turn(path: Path, comm: Comm, parts: Iterator[bytes]) -> None:
    """Each part of all ranks follows the last. A rank that has failed still takes part."""
    end, failure, apart = 0, None, anywhere(comm, not path.parent.is_dir())
    for part in parts:
        if apart:  # The folder is on a disk that only some ranks have.
            part = b"".join(comm.gather(part) or ())
        start, end = end + offset(comm, len(part)), end + int(total(comm, len(part)))
        try:
            if part and failure is None:
                with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
                    file.seek(start)
                    file.write(part)
                    file.flush()
                    if comm.rank:  # The first rank does this for the whole folder.
                        os.fsync(file.fileno())
        except OSError as error:
            failure = error
    for failed in filter(None, comm.allgather(failure)):
        raise failed


def _in_runs(comm: Comm, ids: Ints, rows: NDArray[Any]) -> NDArray[Any]:
    """Rows in the order of their ids, with a whole number of blocks on all but the last rank."""
    run = -(-int(total(comm, len(ids))) // (_BLOCK * comm.size)) * _BLOCK
    order = np.argsort(ids)
    shares = np.split(order, np.searchsorted(ids[order], run * np.arange(1, comm.size)))
    received = comm.alltoall([(ids[x], rows[x]) for x in shares])
    ids, rows = map(np.concatenate, zip(*received, strict=True))
    return rows[np.argsort(ids)]


def _text(comm: Comm, text: str) -> Iterator[bytes]:
    yield b"" if comm.rank else text.encode()


def _array(comm: Comm, name: str, rows: NDArray[Any], *, flat: bool = False) -> Iterator[bytes]:
    blocks = [zlib.compress(rows[i : i + _BLOCK].tobytes(), 1) for i in range(0, len(rows), _BLOCK)]
    if blocks:  # Base64 takes three bytes at a time, and zlib overlooks what follows a block.
        blocks[-1] += bytes(-sum(map(len, blocks)) % 3)
    sizes = [size for own in comm.allgather(list(map(len, blocks))) for size in own]
    width = 1 if rows.ndim == 1 else rows.shape[1]
    last = (int(total(comm, len(rows))) - 1) % _BLOCK + 1
    header = np.array([len(sizes), *(n * width * rows.itemsize for n in (_BLOCK, last)), *sizes])
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[rows.dtype.kind] + str(8 * rows.itemsize)
    components = "" if flat or width == 1 else f' NumberOfComponents="{width}"'
    tag = f'<DataArray type="{kind}" Name="{xml_attribute(name)}"{components} format="binary">\n'
    yield from _text(comm, tag + base64.b64encode(header.astype("<u8")).decode())
    yield base64.b64encode(b"".join(blocks))
    yield from _text(comm, "\n</DataArray>\n")
