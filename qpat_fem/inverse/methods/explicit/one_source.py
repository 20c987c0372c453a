"""Absorption from one image, where the Grüneisen coefficient Υ is known.

Let T be the share of the clear fluence φ0 that arrives. The data give q = H / (Υ φ0) = σa T. Where
one ray reaches each point, the transport form v·∇u = −H/Υ becomes

    T = 1 − ∫ q ds     along the ray,     σa = q / T.

In a thick medium T is a small difference. So only the departure from a uniform medium, whose T is
known, is integrated.
"""

import numpy as np
from scipy.special import lambertw

from qpat_fem.base.arrays import Floats, Ints, ratio
from qpat_fem.base.parallel import total
from qpat_fem.inverse.data.measurement import MODEL_ERROR
from qpat_fem.inverse.methods.explicit.illumination import (
    ConeLight,
    DirectLight,
    Pencil,
    PointLight,
    uniform_share,
)
from qpat_fem.inverse.methods.explicit.marks import CERTAINTY, Mark
from qpat_fem.inverse.methods.explicit.peeling import peel

# In pixel widths: no finite sampling averages the singularity of a point source well.
_NEAR_POINT = 1.2
# The integration's error in T is this times (σa h)².
_INTEGRATION = 0.02


def absorption_from(
    light: DirectLight, absorbed: Floats, noise: Floats, floor: Floats, marching: str
) -> tuple[Floats, Floats, Ints]:
    """σa, the trust in it and the marks of the sites.

    ``absorbed`` is H / Υ at an intensity of 1. Its ``noise`` is relative, its ``floor`` absolute.
    """
    sites, raster = light.sites, light.sites.raster
    rates = ratio(absorbed, light.fluence)
    unmeasured = np.isnan(absorbed) & (light.fluence > 0)
    gaps = raster.gaps(sites.to_raster(unmeasured * 1.0) > 0.5)
    reach = _NEAR_POINT * raster.width * isinstance(light, PointLight)
    near = (light.path < reach) & (light.fluence > 0)
    # Where φ0 is uneven, it matters how a pixel on the edge of the mesh was averaged.
    trusted = np.where(near | ((sites.shares < 1) & (light.unevenness > 0.05)), np.nan, rates)
    uniform = _absorption_at_entry(light, trusted, reach + 2 * raster.width)
    left = uniform_share(uniform, light.path, light.path_variance)
    if isinstance(light, Pencil):
        paths = raster.paths(sites.centres, light.rays.directions, light.rays.lengths)
        left -= paths.integrate(sites.spread(np.where(near, 0, trusted - uniform * left)))
        squares = paths.integrate(sites.spread(trusted) ** 2)
        spent = left <= np.nan_to_num(rates).clip(min=0) * raster.width / 4
        marks = np.where(spent, Mark.ENERGY_EXHAUSTED, Mark.NONE)
        if gaps.any():
            marks[paths.integrate(gaps * 1.0) > raster.width / 2] = Mark.BEHIND_UNMEASURED
    else:
        assert isinstance(light, ConeLight)
        ratios, squares, marks = peel(
            light, sites.spread(ratio(trusted, left)), gaps, uniform, marching
        )
        left *= ratios
    # In a thick medium ∫ q² ds is σa / 2.
    error = np.nan_to_num(ratio(floor, light.fluence))  # Of q.
    doubt = np.sqrt(raster.width * (noise**2 * squares + error**2 * light.path))
    doubt += _INTEGRATION * (2 * squares * raster.width) ** 2
    # The floor is judged against the mean σa on the way here too: a bright σa = 0 is not lost.
    mean = np.nan_to_num(ratio(-np.log(left.clip(1e-100, 1)), light.path))
    signal = np.maximum(sites.smoothed(rates), mean * left) if floor.any() else np.inf
    lost = (left < CERTAINTY * doubt) | (signal < CERTAINTY * error)
    marks[(marks == Mark.NONE) & lost] = Mark.LOST_IN_NOISE
    marks[unmeasured] = Mark.UNMEASURED
    marks[light.fluence == 0] = Mark.UNLIT
    # Where the floor outweighs the relative noise, a dim source counts for less than a bright one.
    relative = (noise + MODEL_ERROR) * np.maximum(signal, error)
    trust = left / np.hypot(1, np.nan_to_num(ratio(error, relative)))
    return ratio(rates, left).clip(min=0), trust, marks


def _absorption_at_entry(light: DirectLight, rates: Floats, reach: float) -> float:
    """The σa for which σa exp(−σa s) matches q on the first part of the rays."""
    sites = light.sites
    first = np.isfinite(rates) & (light.path < reach) & (sites.shares >= 0.5)
    weights = (light.fluence * sites.volumes)[first]
    sums = [weights @ rates[first], weights @ light.path[first], weights.sum()]
    rate, path, weight = total(sites.domain.comm, sums)
    if not rate * path > 0:
        return 0.0
    return float(-lambertw(-min(rate * path / weight**2, 0.36)).real * weight / path)
