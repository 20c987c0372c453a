"""What the iterative methods offer: their variables, their Fit, and their way to its minimum."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from qpat_fem.base.arrays import Bools, Floats, stored_once
from qpat_fem.base.spaces import Vector
from qpat_fem.forward.factors import Factors
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.bases.unknowns import WIDEST, Point, Unknowns
from qpat_fem.inverse.chain import Jacobian
from qpat_fem.inverse.fit import Fit
from qpat_fem.inverse.likelihoods.likelihood import Likelihood
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.solve.objective import Objective
from qpat_fem.inverse.solve.progress import Progress
from qpat_fem.model.tissue import Tissue

# No logarithm counts for more than this, which is far beyond the bounds and far from overflow.
_LARGEST = 30


class Method(ABC):
    """``tissue`` is the start on the sites. By default the variables are x = ln(field / start).

    Attributes:
        linear: whether the light stays linearised around the start.
        asked: the unknowns that the user has named.
        unknowns: those that are fitted.
        limits: the lowest and the highest x of those that are asked for.
    """

    linear: bool

    def __init__(self, basis: Basis, tissue: Tissue, factors: Factors, options: Options) -> None:
        self._options = options
        self.asked = self.unknowns = self._unknowns(basis, tissue, options.unknowns, factors)
        low, high = self.asked.limits(options.bounds or {})
        self.limits = stored_once(low), stored_once(high)

    @staticmethod
    def fitted_names(tissue: Tissue, options: Options) -> Sequence[str]:
        """The names of the ``unknowns``."""
        return options.unknowns

    @abstractmethod
    def fit(self, jacobian: Jacobian, likelihood: Likelihood) -> Fit:
        """From the chain's Tangent at the start."""

    @abstractmethod
    def minimise(self, objective: Objective, z: Floats, progress: Progress, *, last: bool) -> None:
        """Overwrite z by the minimiser of the objective as it stands.

        Unless this may be the ``last`` round, its gradient may be a rough one.
        """

    def first_guess(self, fit: Fit) -> Floats:
        """The z from which a fresh run starts. It costs no solve."""
        return np.zeros(self.unknowns.size)

    def approaches(self, fit: Fit) -> bool:
        """Whether it pays to `approach` the minimum first."""
        return False

    def approach(self, objective: Objective, z: Floats, progress: Progress) -> None:
        """Move z near the minimum cheaply. The fit has its low-order chain meanwhile, if any."""
        self.minimise(objective, z, progress, last=False)

    def neglected(self, fit: Fit, full: Point) -> Vector | None:
        """What the fit's last residual lacks of the full model's, at a point of the full model."""
        return None

    def black(self, fields: Mapping[str, Floats]) -> dict[str, Bools]:
        """For each absorber, the sites at which it has been stopped for being black."""
        return {}

    def on_light(self, tissue: Tissue) -> Tissue:
        """A tissue on the light's cells, with the terms that are fitted."""
        return tissue

    def bounds(self) -> tuple[Floats, Floats]:
        """The lowest and the highest z."""
        widest = np.log(WIDEST)
        low, high = self.limits
        return self.unknowns.nearest(low, -widest), self.unknowns.nearest(high, widest)

    def smooth(self, z: Floats) -> tuple[dict[str, Floats], Floats]:
        """The own values that are asked for, without bounds, and the factors' logarithms."""
        point = self.unknowns.expand(z)
        values = self.unknowns.start * np.exp(point.x.values.clip(-_LARGEST, _LARGEST))
        return self.unknowns.named(values), self.unknowns.factors.whole(point.factors)

    def decode(self, z: Floats) -> tuple[dict[str, Floats], Floats]:
        """The fields within their bounds, and the factors' logarithms."""
        own, f = self.smooth(z)
        low, high = self.asked.start * np.exp(self.limits)
        return self.asked.mixed(self.asked.named(self.asked.stacked(own).clip(low, high))), f

    def logarithms(self, fields: Mapping[str, Floats], f: Floats) -> Point:
        """The chain's input for what `decode` gives."""
        return self.unknowns.point(self.unknowns.logarithms(fields), f)

    def encode(self, fields: Mapping[str, Floats], f: Floats) -> Floats:
        """The inverse of `decode`."""
        return self.unknowns.nearest(self.logarithms(fields, f).x.values, f)

    def _unknowns(
        self, basis: Basis, tissue: Tissue, names: Sequence[str], factors: Factors
    ) -> Unknowns:
        per_region, known = self._options.per_region, self._options.known_regions
        return Unknowns(basis, tissue, names, factors, per_region=per_region, known_regions=known)
