"""The Grüneisen coefficient Υ and the absorption σa from two opposed beams or two point sources.

With q_i = H_i / φ0_i = Υ σa exp(−τ_i), and τ_i the integral of σa along the ray from source i,

    τ1 − τ2 = ln(q2 / q1),     P = Υ σa = √(q1 q2) exp((τ1 + τ2) / 2).

For opposed beams the derivative of the first along the rays is 2 σa. For two points it leaves
τ1 + τ2 open by a constant on each confocal ellipse, which the second fixes where P is known: on
the boundary.

P needs no derivative, so it is as sharp and as noisy as the data. Therefore σa is written as P w,
and only w = 1 / Υ comes from differentiating: as the spline whose integrals fit the data.
"""

import numpy as np
from scipy.ndimage import binary_erosion
from scipy.stats import chi2

from qpat_fem.base.arrays import Bools, Floats, Ints, ratio
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import total
from qpat_fem.inverse.data.measurement import MODEL_ERROR
from qpat_fem.inverse.methods.explicit.illumination import CollimatedLight, Pencil
from qpat_fem.inverse.methods.explicit.marks import CERTAINTY, Mark
from qpat_fem.inverse.methods.explicit.regularisation import LinearSystem, fit_smooth, fit_white
from qpat_fem.inverse.methods.explicit.splines import Splines

# The most splines in each round. The early rounds only serve to find P.
_ROUNDS = (1, 150, 150, 1100)
_MOST_IN_SMOOTH_NOISE = 300
# Noise counts as smooth if the two images contradict each other by this many times the variance
# that white noise and sampling explain. Chance does not do that on more than a few rays.
_CONTRADICTION = 3
# The contradiction has only a few independent values, so the variance of smooth noise may be this
# many times what it shows.
_UNSEEN = 2
# Below this part of σa, the central difference of the misfit mostly shows errors of integration.
_LEAST_DETAIL = 0.04
# What sampling adds to the noise of ln q. With h a site's width over the domain's, that is these
# factors times the squared unevenness of φ0, times h², and for boundary values times h.
_UNEVEN, _INTEGRATION, _BOUNDARY = 0.3, 0.5, 0.4


class Pair:
    """Two images of one wavelength.

    Args:
        lights: the two sources.
        pressures: (2, sites), for intensities of 1.
        noise: the relative one of each site.
        floors: (2, sites), the absolute noise of the pressures.
        boundary: P at the sites on the boundary and NaN at the others; None for opposed beams.
    """

    def __init__(
        self,
        lights: list[Pencil],
        pressures: Floats,
        noise: Floats,
        floors: Floats,
        boundary: Floats | None,
    ) -> None:
        self._lights, self._sites = lights, lights[0].sites
        sites, raster = self._sites, self._sites.raster
        # The level comes from the neighbours too, or noise would choose the sites that it raises.
        levels = np.array([sites.smoothed(x) for x in pressures]) if floors.any() else pressures
        faint = np.nan_to_num(ratio(floors, np.maximum(levels, floors)))
        precisions = (CERTAINTY * faint <= 1) / (noise**2 + faint**2 + MODEL_ERROR**2)
        #: Each image's weight in ln P. One is enough where the other lies under the floor.
        self._weights = ratio(precisions, precisions.sum(axis=0))
        noise = np.sqrt(noise**2 + np.mean(faint**2, axis=0))
        self._comm, self._noise = raster.comm, noise
        self._paths = [
            raster.paths(sites.centres, light.rays.directions, light.path) for light in lights
        ]
        fluences = np.array([light.fluence for light in lights])
        rates = ratio(pressures, fluences)
        self._marks = self._marked((fluences > 0).all(axis=0), np.isfinite(rates).all(axis=0))
        lost = ((rates <= 0) | (CERTAINTY * faint > 1)).any(axis=0)
        self._marks[(self._marks == Mark.NONE) & lost] = Mark.LOST_IN_NOISE
        self._silent = ((rates <= 0) | (levels < floors)).all(axis=0)
        self._logarithms = np.log(np.where(rates > 0, rates, np.nan))
        logarithms = np.where(lost, np.nan, self._logarithms)
        self._difference, self._sum = logarithms[1] - logarithms[0], logarithms.sum(axis=0)

        self._size = raster.volume ** (1 / sites.domain.dim)
        unevenness = np.hypot(*(light.unevenness for light in lights))
        sampling = _UNEVEN * unevenness**2 + _INTEGRATION * (raster.width / self._size) ** 2
        # How a pixel on the edge of the mesh was averaged is not known.
        sampling += 3 * (1 - sites.shares) * (unevenness + 0.01)
        # Behind an edge of the surface, the depths have a kink.
        kinks = sum(np.abs(x.path - x.rays.lengths) for x in lights) > 0.01 * raster.width
        self._even = (sites.shares == 1) & (unevenness < 0.1) & np.logical_not(kinks)
        usable = (self._marks == Mark.NONE) & (sites.shares >= 0.5)
        self._variances = np.where(usable, 2 * noise**2 + sampling**2, np.inf)
        self._sampling = sampling
        cell = total(self._comm, sites.domain.cells.widths.sum()) / sites.domain.cell_count
        self._boundary_error = _BOUNDARY * max(raster.width, cell) / self._size
        self._depths = None if boundary is None else 2 * np.log(boundary) - self._sum

    def solve(self) -> tuple[Floats, Floats, Ints]:
        """σa, Υ and the marks of the sites."""
        sites, raster = self._sites, self._sites.raster
        if total(self._comm, np.isfinite(self._variances).sum()) < 4:
            nothing = np.full(len(self._marks), np.nan)
            return nothing, nothing, np.where(self._marks == 0, Mark.LOST_IN_NOISE, self._marks)
        depths = np.zeros((2, len(self._marks)))
        for most in _ROUNDS:
            product = self._product(depths if most > 1 else None)
            field = sites.spread(product)
            inverse, smoothed = self._fit(most, field, depths)
            depths = np.array([paths.integrate(field * inverse) for paths in self._paths])
        absorption = product * raster.interpolate(inverse, sites.centres)
        if isinstance(self._lights[0], CollimatedLight) and not smoothed:
            absorption += self._detail(self._lights[0].axis, self._misfit(depths), absorption)
        marks = np.where((self._marks == 0) & ~(absorption > 0), Mark.LOST_IN_NOISE, self._marks)
        return absorption, ratio(self._product(depths), absorption), marks

    def _marked(self, lit: Bools, measured: Bools) -> Ints:
        sites, raster = self._sites, self._sites.raster
        marks = np.where(lit, np.where(measured, Mark.NONE, Mark.UNMEASURED), Mark.UNLIT)
        unlit, missing = (
            sites.to_raster((marks == x) * 1.0) > 0.5 for x in (Mark.UNLIT, Mark.UNMEASURED)
        )
        # Rays that run along the edge of a shadow do not cross it.
        gaps = raster.gaps(missing) | binary_erosion(unlit, np.ones([3] * unlit.ndim))
        if gaps.any():
            crossed = sum(paths.integrate(gaps * 1.0) for paths in self._paths)
            marks[(marks == Mark.NONE) & (crossed > raster.width)] = Mark.BEHIND_UNMEASURED
        return marks

    def _product(self, depths: Floats | None) -> Floats:
        """P = q_i exp(τ_i). While the depths are unknown, only the even mean has its shape."""
        logarithm = self._sum / 2
        if depths is not None:
            each = self._weights * (self._logarithms + depths.clip(-50, 100))
            logarithm = np.where(self._weights == 0, 0, each).sum(axis=0)
        return np.where(self._silent, 0, np.exp(logarithm))

    def _misfit(self, depths: Floats) -> Floats:
        misfit = self._difference - (depths[0] - depths[1])
        return np.where(np.isfinite(self._variances), misfit, np.nan)

    def _fit(self, most: int, product: Floats, depths: Floats) -> tuple[Floats, bool]:
        """w on the raster, and whether the noise was taken as smooth. ``depths`` are the last."""
        white = self._white_share(self._misfit(depths))
        smooth = self._smooth_share(depths, white) if most > 1 else 0
        splines = Splines(self._sites.raster, min(most, _MOST_IN_SMOOTH_NOISE) if smooth else most)
        blocks = self._equations(splines, product)
        if smooth:
            return splines.on_raster(fit_smooth(blocks, splines.roughness(), white, smooth)), True
        noisy = bool(np.median(blocks[0].shared) > 0.5)  # Beyond the errors of sampling.
        # Point sources leave some changes nearly unseen, and those amplify any systematic error.
        cautious = self._depths is not None and not (noisy and white > 0.5)
        return splines.on_raster(fit_white(blocks, splines.roughness(), cautious=cautious)), False

    def _smooth_share(self, depths: Floats, white: float) -> float:
        """The part of the stated variance that is smooth, as far as the data show it.

        Such noise mimics a change of σa everywhere but on the boundary. For beams, τ1 − τ2 is equal
        and opposite at the two ends of a ray; for points, τ1 + τ2 is known there.
        """
        sites, raster = self._sites, self._sites.raster
        errors = self._sampling**2
        if self._depths is None:
            misfit = sites.spread(self._misfit(depths))
            ends = (sites.centres - x.rays.directions * x.path[:, None] for x in self._lights)
            defect = sum(raster.interpolate(misfit, end) for end in ends) / np.sqrt(2)
        else:
            defect, errors = self._depths - depths.sum(axis=0), errors + self._boundary_error**2
        known = np.isfinite(defect) & np.isfinite(self._variances)
        amounts = defect**2, white * self._variances, errors, 2 * self._noise**2
        sums = [np.sum(x[known] / self._variances[known]) for x in amounts]
        seen, rough, sampled, stated = total(self._comm, sums)
        if seen <= _CONTRADICTION * (rough + sampled) or stated <= 2 * rough + sampled:
            return 0.0
        return float(min(_UNSEEN * seen, stated - rough) / stated)

    def _equations(self, splines: Splines, product: Floats) -> list[LinearSystem]:
        blocks = [self._rows(splines, product, -1, self._difference, 1 / self._variances)]
        if self._depths is not None:
            weights = np.isfinite(self._depths) / (self._variances + self._boundary_error**2)
            blocks.append(self._rows(splines, product, 1, self._depths, weights))
            if not len(blocks[1].data):
                raise InputError(
                    "two point sources need data that reach the boundary, where the product of "
                    "gruneisen and absorption is known. Give images that cover the mesh."
                )
        return blocks

    def _rows(
        self, splines: Splines, product: Floats, sign: int, data: Floats, weights: Floats
    ) -> LinearSystem:
        """τ1 + sign τ2 = data, averaged over each of the splines' pools."""
        centres = self._sites.centres
        pools, count = splines.pools(centres), splines.pool_count
        matrix = np.zeros((count, splines.counts.prod()))
        for paths, factor in zip(self._paths, (1, sign), strict=True):
            paths.integrate_splines(product, splines.counts, pools, factor * weights, matrix)
        amounts = [
            np.ones(len(data)),
            np.nan_to_num(data),
            2 * self._noise**2,
            *centres.T / self._size,
        ]
        sums = total(self._comm, [np.bincount(pools, weights * x, count) for x in amounts])
        used = sums[0] > 0
        weight, data, shared, *moments = sums[:, used]
        matrix = total(self._comm, matrix[used]) / np.sqrt(weight)[:, None]
        return LinearSystem(matrix, data / np.sqrt(weight), shared, (moments / weight).T)

    def _white_share(self, misfit: Floats) -> float:
        """The part of the expected variance that changes from one site to the next.

        It is the median over blocks of pixels, so that edges which the fit has missed do not count.
        """
        sites = self._sites
        boxes = (sites.raster.grid.indices(sites.centres) / 3 + 1e-6).astype(int)
        shape = np.array(sites.raster.shape) // 3 + 1
        known = np.isfinite(misfit)
        pools = np.ravel_multi_index(tuple(boxes[known].T), tuple(shape), mode="clip")
        misfit, weights = misfit[known], 1 / self._variances[known]
        amounts = np.ones(len(pools)), weights, weights * misfit, weights * misfit**2
        sums = total(self._comm, [np.bincount(pools, x, shape.prod()) for x in amounts])
        counts, weight, first, second = sums[:, sums[0] > 1]
        shares = (second - first**2 / weight) / chi2.median(counts - 1)
        return max(float(np.median(shares)), 0) if len(shares) else 1.0

    def _detail(self, axis: Floats, misfit: Floats, absorption: Floats) -> Floats:
        """What the spline has missed of σa = v·∇ ln(q2 / q1) / 2, if it is above the noise."""
        sites, raster = self._sites, self._sites.raster
        field = sites.to_raster(np.where(self._even, misfit, np.nan))
        slope = np.zeros(raster.shape)
        for along, pace in enumerate(np.linalg.solve(raster.steps, axis)):
            if abs(pace) * raster.width > 1e-9:
                ahead = np.diff(field, axis=along, append=np.nan)
                slope += pace * (ahead + np.diff(field, axis=along, prepend=np.nan)) / 2
        detail: Floats = slope / 2
        # Noise shows in most second differences, and edges in few.
        second_differences = np.abs(np.diff(detail, 2, axis=int(np.argmax(detail.shape))))
        doubt = (
            3 * np.median(second_differences[np.isfinite(second_differences)])
            if np.isfinite(second_differences).any()
            else np.inf
        )
        detail = raster.interpolate(np.nan_to_num(detail), sites.centres)
        excess = np.sign(detail) * np.sqrt(
            (detail**2 - doubt**2 - (_LEAST_DETAIL * absorption) ** 2).clip(min=0)
        )
        return np.where(5 * doubt < absorption, excess, 0)
