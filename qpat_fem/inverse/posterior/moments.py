"""The fields and the data, reduced to the body's smooth modes."""

from copy import copy

import numpy as np

from qpat_fem.base import blocks, random
from qpat_fem.base.arrays import Floats, ratio, stored_once
from qpat_fem.base.parallel import anywhere, total
from qpat_fem.base.spaces import Vector
from qpat_fem.geometry.modes import COUNT
from qpat_fem.inverse.bases.unknowns import Unknowns
from qpat_fem.inverse.fit import Fit

# A combination of modes is absent if it keeps less than this share of the largest one's norm.
_ABSENT = 1e-9
# The same for a combination of the fields at one site, whose effect the others can imitate.
_DEPENDENT = 1e-6
# The moments of each image that count as redundant data. Finer ones hold little of the light's
# changes, and more of the mesh's own errors.
_REDUNDANT = 24
# The steps that smooth over about six sites, halfway between a site and the finest mode. The
# noise's power can be told from so many redundant data, and each step needs as many again.
_SMOOTHING, _ENOUGH = 24, 50
# No data tell of a light that is weaker than this share.
_DARKEST = 1e-8
# The model's error varies over this share of the body's size, as the light does.
_ERROR_LENGTH = 0.25


class FieldModes:
    """The linear map from coefficients to changes of x whose y is smooth. ``slopes`` are dy/dx.

    The first ``count`` modes are cut off at known regions, or averaged over regions with one value,
    and are then made orthonormal again.
    """

    def __init__(self, unknowns: Unknowns, slopes: Floats, count: int) -> None:
        self._unknowns = unknowns
        self._shapes = unknowns.basis.modes.on_sites
        self._inverse_slopes = stored_once(np.linalg.inv(slopes))
        self.count = count
        #: Whether the unknowns cannot take the modes as they are.
        self._is_constrained = unknowns.per_region or anywhere(unknowns.comm, ~unknowns.free)
        shares = unknowns.basis.volumes / unknowns.basis.size**unknowns.basis.dim
        modes = (self._allowed(self._shapes.apply(x)[:, None])[:, 0] for x in np.eye(count, COUNT))
        gram = total(unknowns.comm, [self._shapes.transpose(shares * x)[:count] for x in modes])
        values, vectors = _present(gram)
        self._mixing = np.pad(vectors / np.sqrt(values), [(0, COUNT - count), (0, 0)])

    def __len__(self) -> int:
        return self._mixing.shape[1] * self._unknowns.width

    def with_slopes(self, slopes: Floats) -> "FieldModes":
        """The same modes of y, at another x."""
        other = copy(self)
        other._inverse_slopes = stored_once(np.linalg.inv(slopes))
        return other

    def apply(self, coefficients: Floats) -> Floats:
        """The change of x."""
        y = self._shapes.apply(self._mixing @ coefficients.reshape(-1, self._unknowns.width))
        return self._allowed(blocks.times(self._inverse_slopes, y))

    def transpose(self, load: Floats) -> Floats:
        """The load on the coefficients, summed over the ranks."""
        unknowns = self._unknowns
        if self._is_constrained:
            load = unknowns.nearest_transpose(unknowns.collect(unknowns.joined(load, 0.0)))
        on_modes = self._shapes.transpose(blocks.transpose_times(self._inverse_slopes, load))
        return (self._mixing.T @ total(unknowns.comm, on_modes)).ravel()

    def _allowed(self, x: Floats) -> Floats:
        """The nearest change that the unknowns can make."""
        if not self._is_constrained:
            return x
        return self._unknowns.expand(self._unknowns.nearest(x, 0.0)).x.values


class Moments:
    """Orthonormal coordinates for the part of the residual that can tell of the inputs.

    At each site the fields' own values can explain some combinations of the images, whatever the
    light is. Of those, only what the FieldModes would change counts. The other combinations are
    redundant, and count by their smoothest moments. The coordinates are turned so that the model's
    error is independent among them.

    Attributes:
        errors: each coordinate's variance, for a model's error with η = 1.
        common: their covariance, for a smooth factor of the deviation 1 that all images share.
        signal: the sum of the squared residuals that such an error leaves.
    """

    def __init__(self, fit: Fit, modes: FieldModes) -> None:
        unknowns, basis, jacobian = fit.unknowns, fit.unknowns.basis, fit.jacobian
        self._basis = basis
        self._modes = modes
        self._shapes = basis.modes.on_sites
        self._comm = unknowns.comm
        self._count = min(modes.count, _REDUNDANT)
        self._view = _SiteView(fit)
        #: (sites, images), what a relative error of each image adds before the images are mixed.
        self._signal = self._view.unmixed(fit.pressure.values) * _optical_depths(fit)
        self.signal = float(total(self._comm, np.sum(self._view.mixed(self._signal) ** 2)))
        shares = jacobian.chain.pressure.shares(jacobian.fields.value, jacobian.point.factors)
        changes = (fit.sensitive.values * x[:, :, None] for x in np.moveaxis(shares, 2, 0))
        #: (sites, images, fields), the derivative by each site's own x.
        self._local = np.stack([self._view.of_pressure(x) for x in changes], axis=2)
        directions, sizes, _ = np.linalg.svd(self._local, full_matrices=False)
        explained = (sizes > _DEPENDENT * sizes[:, :1]) & unknowns.free[:, None]
        self._explained = directions * (explained & (not unknowns.per_region))[:, None]

        images = self._signal.shape[1]
        gram, of_errors = [], []
        for mode, image in np.ndindex(self._count, images):
            error = np.zeros(self._signal.shape)
            error[:, image] = self._signal[:, image] * self._shapes.apply(np.eye(COUNT)[mode])
            of_errors.append(self._products(self._view.mixed(error)))
        for unit in np.eye(len(modes)):
            gram.append(self._products(blocks.times(self._local, modes.apply(unit))))
        # The redundant moments' products with each other are those with the smooth errors.
        by_errors, by_fields = np.array(of_errors), np.array(gram)
        own, mixed = by_errors[:, : len(by_errors)], by_fields[:, : len(by_errors)]
        values, vectors = _present(np.vstack([np.hstack([own, mixed.T]), by_fields]))
        self._smooth_fit = np.linalg.inv(own + _ABSENT * values[-1] * np.eye(len(own)))
        orthonormal = (vectors / np.sqrt(values)).T
        variances = basis.modes.variances(_ERROR_LENGTH * basis.size)[: self._count]
        errors = orthonormal @ by_errors.T * np.sqrt(variances.repeat(images))
        self.errors, turn = np.linalg.eigh(errors @ errors.T)
        self.errors = self.errors.clip(min=0)
        self._coordinates = turn.T @ orthonormal
        self.common: Floats = np.zeros((len(turn), len(turn)))
        if not self._view.is_exact:
            shapes = self._shapes.apply(np.eye(COUNT, self._count) * np.sqrt(variances))
            roots = np.array(
                [
                    self.of_pressure(fit.pressure.space.vector(fit.pressure.values * x[:, None]))
                    for x in shapes.T
                ]
            )
            self.common = roots.T @ roots

    def of_residual(self, residual: Vector) -> Floats:
        """The coordinates of a residual."""
        return self._coordinates @ self._products(self._view.of_residual(residual))

    def of_pressure(self, change: Vector) -> Floats:
        """Those of the residual that a change of the pressure makes."""
        return self._coordinates @ self._products(self._view.of_pressure(change.values))

    def noise_power(self, residual: Vector) -> float:
        """That of the redundant residual over a few sites, relative to white noise of variance 1.

        No fit changes this part. So it shows the noise as it is, at the scales over which a fit
        averages, where correlated noise counts for more. It is 0 if there is no such part.
        """
        if not self._view.is_exact:
            return 0.0
        faces, ids = self._basis.faces, self._basis.rows.ids[:, None]
        white = random.normal(ids, np.arange(self._signal.shape[1])) * (self._signal != 0)
        both = self._rough(self._view.of_residual(residual)), self._rough(white)
        if (count := total(self._comm, np.sum(both[1] ** 2))) < _ENOUGH:
            return 0.0
        steps = min(_SMOOTHING, int(count / _ENOUGH) - 1)
        found, expected = total(self._comm, [np.sum(faces.smoothed(x, steps) ** 2) for x in both])
        return float(found / expected)

    def _rough(self, residual: Floats) -> Floats:
        """The redundant part, less what a smooth error explains of it."""
        amounts = self._smooth_fit @ self._products(residual)[: len(self._smooth_fit)]
        amounts = np.pad(amounts.reshape(self._count, -1), [(0, COUNT - self._count), (0, 0)])
        return self._redundant(
            residual - self._view.mixed(self._signal * self._shapes.apply(amounts))
        )

    def _redundant(self, residual: Floats) -> Floats:
        amounts = blocks.transpose_times(self._explained, residual)
        return residual - blocks.times(self._explained, amounts)

    def _products(self, residual: Floats) -> Floats:
        """Those of (sites, images) with the redundant moments, and with the fields' modes."""
        loads = self._view.mixed(self._redundant(residual), transposed=True)
        moments = self._shapes.transpose(self._signal * loads)[: self._count]
        of_fields = self._modes.transpose(blocks.transpose_times(self._local, residual))
        return np.append(total(self._comm, moments), of_fields)


class _SiteView:
    """Residuals as arrays (sites, images). Those of images are such already.

    For other data the instrument's sparse approximation stands in, scaled so that it hears a smooth
    factor on the pressure as loudly as the instrument does.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._weights: Floats | None = None
        basis, pressure = fit.unknowns.basis, fit.pressure.values
        self.is_exact = fit.residual.value.space.rows is basis.rows
        images, mixing = pressure.shape[0] * pressure.shape[1], fit.likelihood.mixing
        self._mixing = np.eye(images) if mixing is None else mixing
        if self.is_exact:
            return
        weights = fit.likelihood.weights(fit.data.value)
        weights = fit.jacobian.chain.instrument.approximation_weights(weights)
        probe = (
            pressure * basis.modes.on_sites.apply(1.0 * (np.arange(COUNT) < _REDUNDANT))[:, None]
        )
        self._weights = weights
        both = fit.heard(fit.pressure.space.vector(probe)).values, self.of_pressure(probe)
        heard = total(basis.rows.comm, np.sum(both[0] ** 2, axis=2)).ravel()
        loudness = np.sqrt(heard / total(basis.rows.comm, np.sum(both[1] ** 2, axis=0)))
        self._mixing = loudness[:, None] * self._mixing

    def unmixed(self, change: Floats) -> Floats:
        """What a change of the pressure does to each image by itself."""
        if self._weights is None:
            return _by_site(self._fit.heard(self._fit.pressure.space.vector(change)).values)
        return _by_site(self._weights * change.mean(axis=3))

    def mixed(self, values: Floats, *, transposed: bool = False) -> Floats:
        """From there to the residual, in which the images' errors are independent."""
        if self._weights is None:
            return values
        return values @ (self._mixing if transposed else self._mixing.T)

    def of_pressure(self, change: Floats) -> Floats:
        return self.mixed(self.unmixed(change))

    def of_residual(self, residual: Vector) -> Floats:
        if self._weights is None:
            return _by_site(residual.values)
        loads = self._fit.heard_transpose(residual).values.sum(axis=3)
        return _by_site(np.nan_to_num(ratio(loads, self._weights))) @ np.linalg.inv(self._mixing)


def _optical_depths(fit: Fit) -> Floats:
    """1 + ln(φ0 / φ) where the fluence φ is below that of the bright parts, φ0 = ∫ φ² / ∫ φ.

    The light's errors add up along its way, and so grow as this does. The shape is (sites, images).
    """
    basis = fit.unknowns.basis
    fluence = _by_site(fit.jacobian.chain.pressure.on_sites(fit.jacobian.fluence.value)).clip(min=0)
    squares, sums = total(basis.rows.comm, [basis.volumes @ fluence**2, basis.volumes @ fluence])
    return 1 - np.log((fluence * sums / squares).clip(_DARKEST, 1))


def _by_site(values: Floats) -> Floats:
    return np.ascontiguousarray(values.reshape(values.shape[0] * values.shape[1], -1).T)


def _present(gram: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of a Gram matrix that are not zero to rounding, and their vectors."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > _ABSENT * values[-1]
    return values[kept], vectors[:, kept]
