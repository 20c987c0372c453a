"""Reflection and refraction of unpolarised light at a smooth surface."""

import numpy as np

from qpat_fem.base.arrays import Floats


def reflectance(cosines: Floats, index: Floats | float) -> Floats:
    """The share reflected. ``index`` is that of the light's side relative to the other side."""
    if np.all(index == 1):
        return np.zeros_like(cosines)
    beyond = np.sqrt(np.maximum(1 - index**2 * (1 - cosines**2), 0))
    near = np.maximum(cosines, 1e-300)
    across = (index * near - beyond) / (index * near + beyond)
    along = (near - index * beyond) / (near + index * beyond)
    return (across**2 + along**2) / 2


def refract(directions: Floats, normals: Floats, index: Floats) -> tuple[Floats, Floats]:
    """Bend rays that cross faces against their normals; also give the share that gets through.

    ``index`` is, for each ray, that of the side which it enters relative to the other.
    """
    cosines = -np.einsum("ij,ij->i", directions, normals)
    shares = np.where(cosines > 0, 1 - reflectance(cosines.clip(min=0), 1 / index), 0)
    if np.all(index == 1):
        return directions, shares
    tangents = (directions + cosines[:, None] * normals) / index[:, None]
    inward = np.sqrt(np.maximum(1 - (tangents**2).sum(axis=1), 0))
    return tangents - inward[:, None] * normals, shares


def mirror(directions: Floats, normals: Floats) -> Floats:
    """Directions after specular reflection."""
    return directions - 2 * np.einsum("ij,ij->i", directions, normals)[:, None] * normals
