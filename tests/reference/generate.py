"""Compute the images of coarse_meshes.npz: python tests/reference/generate.py [NAME ...]"""

import sys
from pathlib import Path

import numpy as np
from monte_carlo import fluence, reflectance


def centres(edges):
    return np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in edges], indexing="ij")


def lambertian(random, count):
    radii, angles = np.sqrt(random.random(count)), 2 * np.pi * random.random(count)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), np.sqrt(1 - radii**2)])


def layer():
    edges = [np.array([0, 0.5])] * 2 + [np.append(0, np.linspace(0.1, 10.1, 21))]
    dark = centres(edges)[2] < 0.1

    def launch(random, count):
        return random.random((count, 3)) * [0.5, 0.5, 0], lambertian(random, count), 0.25

    optics = np.where(dark, 20, 0.03), np.where(dark, 20, 10), 0.9, 1.4
    return fluence(edges, *optics, launch, 2_000_000, mirrors=(0, 1))


def pencil():
    def launch(random, count):
        points = lambertian(random, count) * [0.1, 0.1, 0] + [4.5, 4.5, 0]
        return points, np.tile([0, 0, 1.0], (count, 1)), 1.0

    mean, error, exits = fluence([np.arange(10)] * 3, 0.02, 10, 0.9, 1.4, launch, 1_000_000)
    images = [np.rot90(x, k) for x in (mean, mean.swapaxes(0, 1)) for k in range(4)]
    return np.mean(images, axis=0), error / np.sqrt(8), exits


def blood():
    edges = [np.linspace(0, 10, 41), np.linspace(0, 6, 25)]
    x, y = centres(edges)
    vessel = (abs(x - 5) < 0.5) & (abs(y - 1.5) < 0.5)

    def launch(random, count):
        return random.random((count, 2)) * [10, 0], np.tile([0, 1.0], (count, 1)), 1.0

    optics = [np.where(vessel, *pair) for pair in ((23.5, 0.05), (70, 15), (0.98, 0.9))]
    mean, error, exits = fluence(edges, *optics, 1.4, launch, 3_000_000)
    return (mean + mean[::-1]) / 2, error / np.sqrt(2), exits


def disk():
    """Parallel light along x. One unit of energy enters."""
    entering = np.mean([1 - reflectance(np.sqrt(1 - y**2), 1, 1.4)[0] for y in np.r_[:1:5e-5]])

    def launch(random, count):
        sines = random.uniform(-1, 1, count)
        normals = np.column_stack([-np.sqrt(1 - sines**2), sines])
        shares, cosines = np.array([reflectance(-x, 1, 1.4) for x in normals[:, 0]]).T
        directions = [1 / 1.4, 0] - (cosines + normals[:, 0] / 1.4)[:, None] * normals
        return 10 * normals, directions, (1 - shares) / entering

    edges = [np.linspace(-10, 10, 41)] * 2
    mean, error, exits = fluence(edges, 0.02, 10, 0.9, 1.4, launch, 2_000_000, radius=10.0)
    return (mean + mean[:, ::-1]) / 2, error / np.sqrt(2), exits


#: A quarter of the skin, in mm: the edges of the cells across it, and in depth.
ACROSS = np.array([0, 0.1, 0.25, 0.5, 0.8, 1.2, 1.7, 2.3, 3, 3.8, 4.8, 6, 8])
DEPTHS = np.array([0, 0.1, 0.25, 0.5, 0.8, 1.2, 1.7, 2.5, 3.5, 5])


def skin_layers(depth):
    """Absorption, scattering and index of epidermis, dermis and fat. The anisotropy is 0.8."""
    layer = np.digitize(depth, [0.1, 1.7])
    return np.array([[0.4, 0.04, 0.01], [15, 10, 6], [1.45, 1.38, 1.44]])[:, layer]


def skin():
    """The energy that a beam 0.2 mm wide brings back out, through each square of the surface."""
    edges = [np.append(-ACROSS[:0:-1], ACROSS)] * 2 + [DEPTHS]

    def launch(random, count):
        return lambertian(random, count) * [0.1, 0.1, 0], np.tile([0, 0, 1.0], (count, 1)), 1.0

    absorption, scattering, index = skin_layers(centres(edges)[2])
    exits = fluence(edges, absorption, scattering, 0.8, index, launch, 1_500_000)[2]
    *places, depths, weights = np.abs(exits).T
    sums, squares = (
        np.histogram2d(*places, [ACROSS] * 2, weights=x * (depths < 1e-9))[0]
        for x in (weights, weights**2)
    )
    return sums, np.sqrt(squares), exits


if __name__ == "__main__":
    path = Path(__file__).with_name("coarse_meshes.npz")
    for name in sys.argv[1:] or ("layer", "pencil", "blood", "disk", "skin"):
        mean, error, exits = globals()[name]()
        noise = np.median(error[mean > 0] / mean[mean > 0])
        print(f"{name}: median noise {noise:.2%}, escaped {exits[:, -1].sum():.4f}", flush=True)
        stored = dict(np.load(path)) if path.exists() else {}
        np.savez_compressed(path, **stored | {name: mean.astype("f4")})
