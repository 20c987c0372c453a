"""Locally refined meshes, and sources whose unscattered light in them has a closed form."""

import functools

import numpy as np

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays
from qpat_fem.meshing.refinement import refine
from qpat_fem.model.fields import cell_values

CENTRE = np.array([0.52, 0.47, 0.51])
VOID = qp.Medium(absorption=0, scattering=0)


@functools.cache
def refined_box(dim, levels):
    """The unit box, whose cells halve their width ``levels`` times towards CENTRE."""
    arrays = box_arrays([1] * dim, [4] * dim)
    for level in range(levels):
        distances = np.linalg.norm(arrays.points[arrays.cells].mean(axis=1) - CENTRE[:dim], axis=1)
        arrays = refine(arrays, np.flatnonzero(distances < 0.2 / 2**level))[0]
    return qp.Domain.from_arrays(arrays, length_unit="mm")


def light(kind, dim):
    """A source, its fluence around CENTRE in a VOID, and the mirrors that this needs."""
    axis, slant = np.eye(dim)[0], np.array([1, 0.17, -0.11][:dim])
    position = np.array([0, 0.4, 0.45][:dim])

    def from_point(x):
        radii = np.linalg.norm(x[:dim].T - position, axis=1)
        return x[0] / radii / (2 * radii if dim == 2 else np.pi * radii**2)

    def from_fibre(x):
        radii = np.linalg.norm(x[:dim].T - position + axis, axis=1)
        return 1 / (np.pi / 3 * radii if dim == 2 else 2 * np.pi * (1 - 0.75**0.5) * radii**2)

    opening = qp.Aperture(diameter=0.8)
    return {
        "collimated": (qp.CollimatedSource("xmin", slant, intensity=1), 1.0, ()),
        "mirrored": (qp.CollimatedSource("xmin", slant, intensity=1), 2.0, "xmax"),
        "point": (qp.PointSource(position), from_point, ()),
        "cone": (
            qp.ConeSource("xmin", axis, 30, intensity=1),
            1 / 6 if dim == 2 else (1 - 0.75**0.5) / 2,
            (),
        ),
        "aperture": (
            qp.BeamSource(position - axis, axis, aperture=opening),
            1 / (0.8 if dim == 2 else np.pi * 0.16),
            (),
        ),
        "fibre": (qp.BeamSource(position - axis, axis, numerical_aperture=0.5), from_fibre, ()),
    }[kind]


def errors_near_centre(domain, kind):
    """The relative error of each local cell within 0.1 of CENTRE, and the simulation."""
    source, exact, mirrors = light(kind, domain.dim)
    simulation = qp.Experiment(domain, [source], mirrors=mirrors, ordinates=6).simulate(VOID)
    found, exact = (cell_values(domain, x, "fluence") for x in (simulation.fluence[0][0], exact))
    near = np.linalg.norm(domain.cells.centres - CENTRE[: domain.dim], axis=1) < 0.1
    return found[near] / exact[near] - 1, simulation
