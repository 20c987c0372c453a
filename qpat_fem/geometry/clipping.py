"""Compiled integrals over the parts of simplices that lie in a pixel or in a slab."""

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, Ints
from qpat_fem.base.compiler import inlined, kernel

# In pixels. Rounding must not make slivers where cells and pixels share their sides.
_SLACK = 1e-9
# A sequence of multiples of these fills the unit cube evenly.
_STEPS = 1.2207440846057596 ** -np.arange(1.0, 4)


@inlined
def _clip(pieces: Floats, shares: Floats, count: int, heights: Floats) -> int:
    """Cut away where a linear function is negative; return how many pieces remain.

    A piece is a simplex, given by the barycentric coordinates of its nodes and its share of the
    cell's volume. ``heights`` are the function's values at the cell's nodes. An edge that crosses
    zero splits its piece in two, until no edge does.
    """
    nodes = len(heights)
    piece = 0
    while piece < count:
        top, bottom, highest, lowest = 0, 0, -np.inf, np.inf
        for i in range(nodes):
            height = 0.0
            for j in range(nodes):
                height += pieces[piece, i, j] * heights[j]
            if height > highest:
                top, highest = i, height
            if height < lowest:
                bottom, lowest = i, height
        if lowest >= -_SLACK:
            piece += 1
            continue
        split = highest > _SLACK
        source, target = (piece, count) if split else (count - 1, piece)
        for i in range(nodes):
            for j in range(nodes):
                pieces[target, i, j] = pieces[source, i, j]
        shares[target] = shares[source]
        if not split:
            count -= 1
            continue
        t = highest / (highest - lowest)
        for j in range(nodes):
            cut = (1 - t) * pieces[piece, top, j] + t * pieces[piece, bottom, j]
            pieces[piece, bottom, j] = pieces[count, top, j] = cut
        shares[piece] *= t
        shares[count] *= 1 - t
        count += 1
    return count


@inlined
def _classify(corners: Floats, gradients: Floats, pixel: Ints, middle: Floats) -> int:
    """Whether a pixel is outside the cell (-1), inside it (1) or perhaps cut (0).

    ``middle`` receives the barycentric coordinates of the pixel's centre.
    """
    state = 1
    for i in range(len(corners)):
        middle[i], reach = 1.0, 0.0
        for axis in range(len(pixel)):
            middle[i] += gradients[i, axis] * (pixel[axis] + 0.5 - corners[i, axis])
            reach += abs(gradients[i, axis]) / 2
        if middle[i] + reach <= _SLACK * reach:
            return -1
        if middle[i] < reach:
            state = 0
    return state


@inlined
def _cut_to_pixel(
    corners: Floats, pixel: Ints, pieces: Floats, shares: Floats, row: Floats
) -> None:
    """Write into ``row`` the integrals of each λ_i over the pixel, over the cell's volume."""
    nodes = len(corners)
    count, shares[0] = 1, 1.0
    for i in range(nodes):
        for j in range(nodes):
            pieces[0, i, j] = i == j
    for side in range(2 * len(pixel)):
        for i in range(nodes):
            within = corners[i, side // 2] - pixel[side // 2]
            row[i] = 1 - within if side % 2 else within
        count = _clip(pieces, shares, count, row)
    for j in range(nodes):
        row[j] = 0.0
        for piece in range(count):
            for i in range(nodes):
                row[j] += shares[piece] * pieces[piece, i, j] / nodes


@kernel
def intersect(
    corners: Floats, gradients: Floats, shape: Ints, whole: Bools
) -> tuple[Ints, Ints, Floats]:
    """Cells, pixels and ∫λ_i / cell volume of all intersections. Lengths are in pixels.

    A pixel that is marked ``whole``, in a flat array that may be empty, is not cut. All of it goes
    to the cell that holds one point of it.
    """
    nodes, dim = corners.shape[1:]
    cells, pixels, values = [np.int32(0)][:0], [0][:0], [0.0][:0]
    pieces, shares, row = np.empty((8192, nodes, nodes)), np.empty(8192), np.empty(nodes)
    first, span, pixel = np.empty(dim, np.int64), np.empty(dim, np.int64), np.empty(dim, np.int64)
    for cell in range(len(corners)):
        own, slopes, boxed = corners[cell], gradients[cell], 1
        for axis in range(dim):
            first[axis] = max(0, int(np.floor(own[:, axis].min() + _SLACK)))
            last = min(shape[axis], int(np.ceil(own[:, axis].max() - _SLACK)))
            span[axis] = max(0, last - first[axis])
            boxed *= span[axis]
        for rest in range(boxed):
            flat = 0
            for axis in range(dim):
                pixel[axis] = first[axis] + rest % span[axis]
                rest //= span[axis]
                flat = flat * shape[axis] + pixel[axis]
            state = _classify(own, slopes, pixel, row)
            if state == 0 and len(whole) and whole[flat]:
                state = 1 if _holds_point(slopes, row, flat) else -1
            if state < 0:
                continue
            scale = _pixel_share(slopes) if state else 1.0
            if state == 0:
                _cut_to_pixel(own, pixel, pieces, shares, row)
            if row.sum() > 1e-12:
                cells.append(np.int32(cell))
                pixels.append(flat)
                for i in range(nodes):
                    values.append(scale * row[i])
    return np.array(cells), np.array(pixels), np.array(values).reshape(-1, nodes)


@kernel
def foreign_parts(
    corners: Floats, gradients: Floats, voxels: Ints, hosts: Ints
) -> tuple[Ints, Ints, Floats]:
    """Cells, labels and ∫λ_i / cell volume over all voxels of a label that meet a tetrahedron.

    Lengths are in voxels. Those whose label is 0, or is the cell's host, are left out.
    """
    cells, labels, values = [0][:0], [0][:0], [0.0][:0]
    pieces, shares, row = np.empty((8192, 4, 4)), np.empty(8192), np.empty(4)
    first, stop, voxel = np.empty(3, np.int64), np.empty(3, np.int64), np.empty(3, np.int64)
    sums = np.zeros((int(voxels.max()) + 1, 4))
    for cell in range(len(corners)):
        own, slopes, met = corners[cell], gradients[cell], False
        for axis in range(3):
            first[axis] = max(0, int(np.floor(own[:, axis].min() + _SLACK)))
            stop[axis] = min(voxels.shape[axis], int(np.ceil(own[:, axis].max() - _SLACK)))
        for i in range(first[0], stop[0]):
            for j in range(first[1], stop[1]):
                for k in range(first[2], stop[2]):
                    label = int(voxels[i, j, k])
                    if label == 0 or label == hosts[cell]:
                        continue
                    voxel[0], voxel[1], voxel[2] = i, j, k
                    state = _classify(own, slopes, voxel, row)
                    if state < 0:
                        continue
                    if state == 0:
                        _cut_to_pixel(own, voxel, pieces, shares, row)
                    scale, met = _pixel_share(slopes) if state else 1.0, True
                    for node in range(4):
                        sums[label, node] += scale * row[node]
        for label in range(len(sums) if met else 0):
            if sums[label].any():
                cells.append(cell)
                labels.append(label)
                for node in range(4):
                    values.append(sums[label, node])
                    sums[label, node] = 0.0
    return np.array(cells), np.array(labels), np.array(values).reshape(-1, 4)


@inlined
def _holds_point(gradients: Floats, middle: Floats, flat: int) -> bool:
    """Each pixel has its point at another place, so that no mesh is aligned with them."""
    for i in range(len(middle)):
        height = middle[i]
        for axis in range(len(middle) - 1):
            turns = (flat + 1) * _STEPS[axis]
            height += gradients[i, axis] * (turns - np.floor(turns) - 0.5)
        if height < 0:
            return False
    return True


@kernel
def mark_cut(corners: Floats, gradients: Floats, faces: Ints, shape: Ints, whole: Bools) -> None:
    """Unmark the voxels that the given face of each cell may cut, or, for -1, the cell itself."""
    first, stop = np.empty(3, np.int64), np.empty(3, np.int64)
    for cell in range(len(corners)):
        face = faces[cell]
        for axis in range(3):
            low, high = np.inf, -np.inf
            for i in range(4):
                if i != face:
                    low, high = min(low, corners[cell, i, axis]), max(high, corners[cell, i, axis])
            first[axis] = max(0, int(np.floor(low + _SLACK)))
            stop[axis] = min(shape[axis], int(np.ceil(high - _SLACK)))
        (a, b, c), (x, y, z) = gradients[cell, face], corners[cell, face] - 0.5
        for i in range(first[0], stop[0]):
            for j in range(first[1], stop[1]):
                for k in range(first[2], stop[2]):
                    height = 1 + a * (i - x) + b * (j - y) + c * (k - z)
                    if face < 0 or 2 * abs(height) < abs(a) + abs(b) + abs(c):
                        whole[(i * shape[1] + j) * shape[2] + k] = False


@inlined
def _pixel_share(g: Floats) -> float:
    """A pixel's volume over the cell's, from the gradients of the λ_i in pixel units."""
    if len(g) == 3:
        return 2 * abs(g[0, 0] * g[1, 1] - g[0, 1] * g[1, 0])
    determinant = 0.0
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        determinant += g[0, i] * (g[1, j] * g[2, k] - g[1, k] * g[2, j])
    return 6 * abs(determinant)


@kernel
def slab_masses(heights: Floats) -> Floats:
    """∫ λ_i λ_j over the part of each simplex with heights between 0 and 1, over its volume.

    ``heights`` has the shape (cells, nodes), and the result (cells, nodes, nodes).
    """
    nodes = heights.shape[1]
    masses = np.zeros((len(heights), nodes, nodes))
    pieces, shares = np.empty((256, nodes, nodes)), np.empty(256)
    for cell in range(len(heights)):
        pieces[0], shares[0] = np.eye(nodes), 1.0
        count = _clip(pieces, shares, 1, heights[cell])
        count = _clip(pieces, shares, count, 1 - heights[cell])
        for piece in range(count):
            for i in range(nodes):
                for j in range(nodes):
                    left, right = pieces[piece, :, i], pieces[piece, :, j]
                    product = (left * right).sum() + left.sum() * right.sum()
                    masses[cell, i, j] += shares[piece] * product / (nodes * (nodes + 1))
    return masses
