"""Products with one small matrix for each site, at which NumPy's own loops are slow."""

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.compiler import kernel


def times(blocks: Floats, vectors: Floats) -> Floats:
    """Each of (sites, m, n) times its row of (sites, n)."""
    if len(blocks) and not blocks.strides[0]:
        return vectors @ blocks[0].T
    return _product(np.ascontiguousarray(blocks), np.ascontiguousarray(vectors), False)


def transpose_times(blocks: Floats, vectors: Floats) -> Floats:
    """The transpose of each of (sites, m, n) times its row of (sites, m)."""
    if len(blocks) and not blocks.strides[0]:
        return vectors @ blocks[0]
    return _product(np.ascontiguousarray(blocks), np.ascontiguousarray(vectors), True)


@kernel
def _product(blocks: Floats, vectors: Floats, transposed: bool) -> Floats:
    sites, rows, columns = blocks.shape
    result = np.zeros((sites, columns if transposed else rows))
    for site in range(sites):
        for i in range(rows):
            for j in range(columns):
                if transposed:
                    result[site, j] += blocks[site, i, j] * vectors[site, i]
                else:
                    result[site, i] += blocks[site, i, j] * vectors[site, j]
    return result
