"""The program that `remeshing` starts: Mmg, from one file of arrays to another.

It imports nothing from the package, and so starts quickly and never touches MPI.
"""

import sys

import numpy as np


def main(source: str, target: str) -> None:
    """Remesh the arrays in ``source`` to their ``sizes``, and save the new ones as ``target``."""
    import mmgpy

    given = dict(np.load(source))
    points, cells, facets, ridges = (given[key] for key in ("points", "cells", "facets", "ridges"))
    plane = points.shape[1] == 2
    mesh: mmgpy.MmgMesh2D | mmgpy.MmgMesh3D
    if plane:
        mesh = mmgpy.MmgMesh2D()
        mesh.set_mesh_size(vertices=len(points), triangles=len(cells), edges=len(facets))
        mesh.set_vertices(points)
        mesh.set_triangles(cells, given["labels"])
        mesh.set_edges(facets, given["patches"])
        mesh.set_corners(ridges.ravel())
        mesh.set_required_vertices(ridges.ravel())
    else:
        mesh = mmgpy.MmgMesh3D()
        mesh.set_mesh_size(
            vertices=len(points), tetrahedra=len(cells), triangles=len(facets), edges=len(ridges)
        )
        mesh.set_vertices(points)
        mesh.set_tetrahedra(cells, given["labels"])
        mesh.set_triangles(facets, given["patches"])
        if len(ridges):
            mesh.set_edges(ridges)
            mesh.set_ridge_edges(np.arange(len(ridges), dtype=np.int32))
    mesh["metric"] = given["sizes"][:, None]
    # Ridges are given, so Mmg must not guess more from the angles of badly shaped facets.
    # Without `nofem` it splits every edge that crosses a thin layer, and flattens its cells.
    mesh.remesh(
        hausd=float(given["distance"]),
        hgrad=float(given["gradation"]),
        angle=0,
        nofem=1,
        verbose=-1,
    )
    if isinstance(mesh, mmgpy.MmgMesh2D):
        (cells, labels), (facets, patches) = (
            mesh.get_triangles_with_refs(),
            mesh.get_edges_with_refs(),
        )
    else:
        (cells, labels), (facets, patches) = (
            mesh.get_tetrahedra_with_refs(),
            mesh.get_triangles_with_refs(),
        )
    np.savez(
        target,
        points=mesh.get_vertices(),
        cells=cells,
        labels=labels,
        facets=facets,
        patches=patches,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
