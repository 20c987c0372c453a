"""A plain Monte Carlo code on a rectilinear grid, in 2D and 3D. It shares nothing with qpat_fem.

Photons lose weight continuously, which is tallied along their paths, and end by Russian roulette.
"""

import numba
import numpy as np


def fluence(edges, absorption, scattering, anisotropy, index, launch, photons, **options):
    """The voxels' mean fluence, its standard error, and the exits: (position, weight) rows.

    ``launch(random, count)`` returns positions, directions and weights inside the tissue. The
    options are ``mirrors``, the axes whose two sides reflect all, and ``radius``, which makes a 2D
    body a disk around the origin.
    """
    shape, dim = tuple(len(x) - 1 for x in edges), len(edges)
    fields = [absorption, scattering, anisotropy, index]
    optics = np.stack([np.broadcast_to(x, shape) for x in fields], -1).astype(float)
    optics = optics.reshape(*shape, *[1] * (3 - dim), 4)
    axes = tuple(np.array(x, float) for x in [*edges, [-1, 1]][:3])
    mirrors = np.isin(np.arange(3), options.get("mirrors", ()))
    volumes = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)
    random, batches, exits = np.random.default_rng(0), [], []
    for seed in range(20):
        *rays, weights = launch(random, photons // 20)
        points, directions = (np.pad(x, [(0, 0), (0, 3 - dim)]) for x in rays)
        radius, weights = options.get("radius", 0.0), weights * np.ones(len(points))
        tally = _walk(axes, optics, mirrors, radius, dim, points, directions, weights, seed)
        batches.append(tally.reshape(shape) / volumes / len(points))
        exits.append(np.column_stack([points[:, :dim], weights / photons]))
    return np.mean(batches, 0), np.std(batches, 0, ddof=1) / np.sqrt(20), np.vstack(exits)


@numba.njit
def reflectance(cosine, inner, outer):
    """Fresnel's, for unpolarised light, and the cosine of the refracted ray."""
    squared = 1 - (inner / outer) ** 2 * (1 - cosine**2)
    if squared <= 0:
        return 1.0, 0.0
    beyond = np.sqrt(squared)
    s = (inner * cosine - outer * beyond) / (inner * cosine + outer * beyond)
    p = (inner * beyond - outer * cosine) / (inner * beyond + outer * cosine)
    return (s * s + p * p) / 2, beyond


@numba.njit
def _scatter(v, g, dim):
    chance = np.random.random()
    if dim == 2:
        angle = 2 * np.arctan((1 - g) / (1 + g) * np.tan(np.pi * (chance - 0.5)))
        c, s = np.cos(angle), np.sin(angle)
        v[0], v[1] = c * v[0] - s * v[1], s * v[0] + c * v[1]
        return
    c = 2 * chance - 1
    if g != 0:
        c = (1 + g * g - ((1 - g * g) / (1 + g * c)) ** 2) / (2 * g)
    x, y, z = np.random.normal(), np.random.normal(), np.random.normal()
    along = x * v[0] + y * v[1] + z * v[2]
    x, y, z = x - along * v[0], y - along * v[1], z - along * v[2]
    s = np.sqrt(max(1 - c * c, 0) / (x * x + y * y + z * z))
    x, y, z = c * v[0] + s * x, c * v[1] + s * y, c * v[2] + s * z
    norm = np.sqrt(x * x + y * y + z * z)
    v[0], v[1], v[2] = x / norm, y / norm, z / norm


@numba.njit
def _walk(edges, optics, mirrors, radius, dim, points, directions, weights, seed):
    """Leaves each photon's last position in ``points``, and what escaped in ``weights``."""
    np.random.seed(seed)
    tally, at = np.zeros(optics.shape[:3]), np.zeros(3, np.int64)
    for photon in range(len(points)):
        x, v, weight = points[photon], directions[photon], weights[photon]
        for axis in range(3):
            found = np.searchsorted(edges[axis], x[axis] + 1e-12 * v[axis]) - 1
            at[axis] = min(max(found, 0), optics.shape[axis] - 1)
        depth, faint = -np.log(1 - np.random.random()), 1e-3 * weight
        while weight > 0:
            i, j, k = at[0], at[1], at[2]
            absorption, scattering = optics[i, j, k, 0], optics[i, j, k, 1]
            step, hit = depth / scattering if scattering > 0 else np.inf, -1
            for axis in range(dim):
                if v[axis] != 0:
                    to_face = (edges[axis][at[axis] + (v[axis] > 0)] - x[axis]) / v[axis]
                    if to_face < step:
                        step, hit = max(to_face, 0.0), axis
            if radius > 0:
                along = x[0] * v[0] + x[1] * v[1]
                to_rim = np.sqrt(max(along**2 + radius**2 - x[0] ** 2 - x[1] ** 2, 0)) - along
                if to_rim < step + 1e-9:
                    step, hit = to_rim, 3
            lost = -np.expm1(-absorption * step)
            tally[i, j, k] += weight * (lost / absorption if absorption > 0 else step)
            weight, depth = weight * (1 - lost), depth - step * scattering
            for axis in range(dim):
                x[axis] += step * v[axis]
            if hit < 0:
                _scatter(v, optics[i, j, k, 2], dim)
                depth = -np.log(1 - np.random.random())
                if weight < faint:
                    weight *= 10 * (np.random.random() < 0.1)
            elif hit == 3:
                cosine = (x[0] * v[0] + x[1] * v[1]) / radius
                if np.random.random() >= reflectance(cosine, optics[i, j, k, 3], 1.0)[0]:
                    break
                v[0], v[1] = v[0] - 2 * cosine * x[0] / radius, v[1] - 2 * cosine * x[1] / radius
            else:
                sign = 1 if v[hit] > 0 else -1
                at[hit] += sign
                outside = not 0 <= at[hit] < optics.shape[hit]
                inner, outer = (
                    optics[i, j, k, 3],
                    1.0 if outside else optics[at[0], at[1], at[2], 3],
                )
                share, cosine = 0.0, abs(v[hit])
                if inner != outer:
                    share, cosine = reflectance(cosine, inner, outer)
                if (outside and mirrors[hit]) or (share > 0 and np.random.random() < share):
                    at[hit], v[hit] = at[hit] - sign, -v[hit]
                elif outside:
                    break
                elif inner != outer:
                    v *= inner / outer
                    v[hit] = sign * cosine
        weights[photon] = weight
    return tally
