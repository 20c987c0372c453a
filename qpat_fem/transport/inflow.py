"""A diffuse source as radiance on the ordinates that enter."""

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.parallel import collectively
from qpat_fem.model.sources import DiffuseSource
from qpat_fem.transport import sampling
from qpat_fem.transport.ordinates import ISOTROPIC_FLUX
from qpat_fem.transport.scheme import Setting


def diffuse_inflow(setting: Setting, source: DiffuseSource) -> Floats:
    """The radiance for an intensity of 1, shape (boundary entries, face nodes).

    Each face lets in the exact energy, however the ordinates happen to lie to it.
    """
    domain, conditions = setting.domain, setting.conditions
    surface, dim = domain.cells.surface, domain.dim
    faces = np.flatnonzero(domain.boundary_faces(source.boundary) & ~conditions.mirrors)
    nodal = np.zeros((len(surface), dim))
    if source.profile is None:
        nodal[faces] = 1
    else:
        with collectively(domain.comm):
            rows, barycentric, _, amounts = sampling.profile_samples(surface, faces, source.profile)
        # A lumped projection: it keeps each face's energy and is never negative.
        np.add.at(nodal, rows, barycentric * (dim * amounts / surface.areas[rows])[:, None])
    carried = np.bincount(conditions.faces, conditions.flux, len(surface))
    return (nodal * (ISOTROPIC_FLUX[dim] * surface.areas / carried)[:, None])[conditions.faces]
