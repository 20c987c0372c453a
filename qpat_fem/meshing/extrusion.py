"""A slice's mesh drawn out along z to the body that it was cut from."""

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import total
from qpat_fem.geometry.domain import Domain

# The layer at the imaged plane, in lengths of the section's outer edges. Oblique beams make the
# fluence curve along z, so it is thinner than a cell is wide.
_FIRST_LAYER = 0.7
# Each layer over the one before. What an error in a layer does to the plane falls exponentially
# with its distance, which allows for this growth.
_GROWTH = 1.3


def extrude(domain: Domain, length: float) -> Domain:
    """The 3D body, from z = −length / 2 to length / 2, whose plane z = 0 is a 2D domain.

    Regions, boundary patches and fields run along z. The layers are thin at the plane and grow
    towards the ends, which are "zmin" and "zmax". Where the medium and the light are symmetric in
    the plane, only one half is solved for.
    """
    if domain.dim != 2:
        raise InputError("length makes a body of a 2D mesh, but this mesh is 3D. Leave it out.")
    edges = domain.cells.surface.areas
    outline, count = total(domain.comm, [edges.sum(), len(edges)])
    # Rounded, so that the layers do not depend on the order of the ranks' sums.
    return domain.stacked(graded_levels(float(f"{outline / count:.6g}"), length))


def graded_levels(cell_size: float, length: float) -> Floats:
    """The heights between the layers, from 0 to half the length."""
    if not 0 < length < np.inf:
        raise InputError(f"length must be positive, not {length}.")
    spanned = length / 2 / (_FIRST_LAYER * cell_size)
    layers = np.ceil(np.log1p((_GROWTH - 1) * spanned) / np.log(_GROWTH))
    levels = _GROWTH ** np.arange(layers + 1) - 1
    return levels / levels[-1] * length / 2
