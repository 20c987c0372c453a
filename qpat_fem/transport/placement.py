"""Whether a source on the surface shines where it was put."""

from mpi4py import MPI

import numpy as np

from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.errors import point_text
from qpat_fem.base.parallel import total
from qpat_fem.geometry.domain import Domain
from qpat_fem.model.sources import CollimatedSource, PointSource, Source, Spot, unit
from qpat_fem.transport.rays.point import nearest_surface_point

# A spot's centre may lie on the edge of its boundary, as at a mirror. If it is this part of its
# width beyond the edge, less than a third of the spot is left.
_OFF_CENTRE = 0.25


def misplacement(domain: Domain, source: Source, mirrors: Bools, lit: Floats) -> list[str]:
    """What to warn of. ``lit`` holds points of the local faces at which its light enters."""
    if isinstance(source, PointSource):
        return nearest_surface_point(domain, source, mirrors).doubts
    spot = getattr(source, "profile", None)
    # An intensity is not scaled up to make good what misses.
    if not isinstance(spot, Spot) or source.intensity is not None:
        return []
    direction = source.direction if isinstance(source, CollimatedSource) else None
    axis = None if direction is None else unit(direction, domain.dim)
    distance = total(domain.comm, spot.distances(lit, axis).min(initial=np.inf), MPI.MIN)
    if not _OFF_CENTRE * spot.width < distance < np.inf:
        return []
    return [
        f"the spot at {point_text(spot.centre)} misses its boundary by {distance:.2g} "
        f"{domain.length_unit}. Only its fringe enters, and that is given the whole energy. Check "
        "the spot's centre, the source's boundary and the mesh's origin."
    ]
