"""Meshes and reference cases that several tests share."""

from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import MeshArrays, box_arrays
from qpat_fem.model.fields import cell_values


def reference(name):
    """A Monte Carlo case: its domain, source, medium and fluence image."""
    data = np.load(Path(__file__).parent / "reference" / f"{name}.npz")
    absorption, scattering, fluence = (
        qp.Image(data[key], data["spacing"]) for key in ("absorption", "scattering", "fluence")
    )
    shape = fluence.values.shape
    medium = qp.Medium(
        absorption=absorption,
        scattering=scattering,
        anisotropy=float(data["anisotropy"]),
        refractive_index=float(data["refractive_index"]),
    )
    source = (qp.CollimatedSource if "collimated" in name else qp.DiffuseSource)("xmin")
    return qp.Domain.box(fluence.spacing * shape, shape, length_unit="cm"), source, medium, fluence


def pixel_error(domain, function, image):
    """The root-mean-square relative difference of a Function's pixel averages from an image."""
    return np.sqrt(np.mean((qp.to_image(domain, function, image).values / image.values - 1) ** 2))


def relative_error(domain, found, truth, like):
    """The relative L² distance between two fields' pixel averages."""
    found, truth = (qp.to_image(domain, field, like).values for field in (found, truth))
    return np.sqrt(np.nansum((found - truth) ** 2) / np.nansum(truth**2))


def rough_box(dim, pixels, size=1.0, seed=0):
    """A square or cube whose inner points are moved at random; in 2D, triangulated anew."""
    arrays = box_arrays([size] * dim, [pixels] * dim)
    points = arrays.points
    free = (points > 1e-9) & (points < size - 1e-9)
    reach = (0.35 if dim == 2 else 0.18) * size / pixels
    points = points + free * np.random.default_rng(seed).uniform(-reach, reach, points.shape)
    return MeshArrays(points, Delaunay(points).simplices if dim == 2 else arrays.cells)


def rough_domain(dim, pixels, size=1.0, **options):
    return qp.Domain.from_arrays(rough_box(dim, pixels, size), length_unit="cm", **options)


def twisted_domain(**options):
    """A ring of tetrahedra whose faces lean like a fan's blades: sweeps along its axis cycle."""
    around = 12
    arrays = box_arrays([1, around, 1], [2, around, 2])
    radius, step, height = arrays.points.T
    angle = 2 * np.pi * step / around + 1.3 * height
    points = np.column_stack([(1 + radius) * np.cos(angle), (1 + radius) * np.sin(angle), height])
    _, first, same = np.unique(points.round(9) + 0, axis=0, return_index=True, return_inverse=True)
    ring = MeshArrays(points[first], same[arrays.cells])
    return qp.Domain.from_arrays(ring, length_unit="cm", **options)


def imbalance(simulation):
    """The largest share of an image's energy that is neither absorbed nor escaped."""
    return max(abs((x["absorbed"] + x["escaped"]) / x["input"] - 1) for x in simulation.energy)


def fluence_table(simulation):
    """Each cell's centre and mean fluences, in an order that does not depend on the ranks."""
    domain = simulation.domain
    fields = np.column_stack([cell_values(domain, f, "fluence") for [f] in simulation.fluence])
    table = np.vstack(domain.comm.allgather(np.hstack([domain.cells.centres.round(9), fields])))
    return table[np.lexsort(table[:, : domain.dim].T)]
