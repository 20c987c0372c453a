"""How a medium varies within the cells, of which the light sees the averages alone."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

from qpat_fem.base.arrays import Floats, ratio
from qpat_fem.base.parallel import anywhere
from qpat_fem.geometry.domain import Domain
from qpat_fem.geometry.image import Image, PixelField
from qpat_fem.geometry.overlap import column_grid, overlap
from qpat_fem.geometry.precision import double_function
from qpat_fem.model import fields
from qpat_fem.model.fields import Coefficient
from qpat_fem.model.medium import Medium
from qpat_fem.model.regions import region_values
from qpat_fem.model.tissue import Tissue

# How far inside a cell its corners and faces are sampled, in barycentric coordinates. A jump
# that the mesh follows stays outside, even where the mesh was stored with few digits.
_INSET = 1e-3
# A coefficient that varies by less than this share of its mean counts as constant.
_ROUNDING = 1e-9


class Variation(NamedTuple):
    """A field less the average that the light sees. Leading axes, if any, are wavelengths.

    Attributes:
        missed: (cells,), the mean: what the samples behind that average have missed.
        slope: (cells, nodes), the linear part, with a mean of zero.
        spread: (cells,), the standard deviation.
    """

    missed: Floats
    slope: Floats
    spread: Floats


def variations(
    medium: Medium, tissue: Tissue, domain: Domain, is_inherited: Callable[[Coefficient], bool]
) -> tuple[Variation, Variation] | None:
    """Of σa and σs at each wavelength; None if both are constant in every cell.

    ``tissue`` is the medium on the domain's cells, and ``is_inherited`` tells the fields that are
    constant on a mesh which this one refines.
    """
    reduced = medium.scattering is None
    given = {
        "absorption": medium.absorption,
        "scattering": medium.reduced_scattering if reduced else medium.scattering,
    } | {name: x.concentration for name, x in medium.chromophores.items()}
    shape = len(tissue.terms["scattering"].spectrum), len(domain.cells)
    sums: dict[str, Variation] = {}
    for name, field in given.items():
        term = tissue.terms[name]
        factor = 1 - tissue.phase.moments(2)[1] if reduced and name == "scattering" else 1.0
        own = None if is_inherited(field) else _variation(domain, field, term.values * factor, name)
        if own is None:
            continue
        for coefficient in ("absorption", "scattering"):
            if coefficient not in sums:
                zeros = np.zeros(shape), np.zeros((*shape, domain.cells.nodes)), np.zeros(shape)
                sums[coefficient] = Variation(*zeros)
        for summed, part in zip(sums[term.coefficient], own, strict=True):
            summed += np.multiply.outer(term.spectrum, (part.T / factor).T)
    return (sums["absorption"], sums["scattering"]) if sums else None


def _variation(domain: Domain, field: Coefficient, means: Floats, name: str) -> Variation | None:
    cells, missed = domain.cells, np.zeros(len(domain.cells))
    if isinstance(field, Image):
        image = fields.continued(domain, field)
        assert isinstance(image, Image)
        parts = overlap(
            domain, column_grid(domain, image.grid), exact=not isinstance(image, PixelField)
        )
        rests = np.nan_to_num(image.values.ravel()[parts.pixels] - means[parts.cells])
        amounts = [*(parts.integrals.T * rests), parts.volumes * rests**2]
        *moments, squares = (np.bincount(parts.cells, x, len(cells)) for x in amounts)
        integrals, variance = np.column_stack(moments), squares / cells.volumes
    elif isinstance(field, Mapping) and domain.mixture is not None:
        shares = domain.shares
        rests = region_values(domain, field, shares.regions) - means[shares.cells]
        amounts = [*(shares.moments.T * rests), shares.fractions * rests**2]
        *moments, variance = (np.bincount(shares.cells, x, len(cells)) for x in amounts)
        integrals = np.column_stack(moments) * cells.volumes[:, None]
    elif callable(field) or isinstance(field, dolfinx.fem.Function):
        if isinstance(field, dolfinx.fem.Function):
            points, values, weights = fields.function_samples(domain, double_function(field))
            weights = np.nan_to_num(ratio(weights, weights.sum(axis=1, keepdims=True)))
        else:
            points, weights = _rule_with_faces(domain)
            values = fields.point_values(domain, field, points, name)
        rests = np.nan_to_num(values - means[:, None], posinf=0, neginf=0)
        missed, variance = (rests * weights).sum(axis=1), (rests**2 * weights).sum(axis=1)
        integrals = ((rests - missed[:, None]) * weights) @ points * cells.volumes[:, None]
    else:
        return None
    if not anywhere(domain.comm, variance > (_ROUNDING * means) ** 2):
        return None
    return Variation(missed, cells.represent(integrals), np.sqrt(variance))


def _rule_with_faces(domain: Domain) -> tuple[Floats, Floats]:
    """The mean of the usual quadrature and of one on the cell's surface, which sees thin layers.

    The second has the corners and the faces' centres in 3D, and in 2D the corners, the edges'
    midpoints and the centre. It is exact for cubics, but for the inset.
    """
    n = domain.cells.nodes
    points = np.vstack([np.eye(n), (1 - np.eye(n)) / (n - 1), np.full(n, 1 / n)])
    shares = (1 / 40, 9 / 40, 0) if domain.dim == 3 else (1 / 20, 2 / 15, 9 / 20)
    weights = np.repeat(shares, [n, n, 1])
    usual = fields.quadrature(domain)
    inset = points * (1 - n * _INSET) + _INSET
    return np.vstack([usual[0], inset]), np.concatenate([usual[1], weights]) / 2
