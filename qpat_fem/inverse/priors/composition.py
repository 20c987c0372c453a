"""The variables on which the prior acts.

They are x, but for several absorbers. Blood in an artery has thirty times less of one haemoglobin
than of the other, so the data say little about the scarcer one's logarithm, and a prior on it would
flatten it to the surroundings. The data do fix each absorber's share p_k of the absorption, and
the logarithm T of the sum over its start. So the prior sees y_k = T + p_k / p_k(start) − 1, which
is x_k to first order, and stays bounded as an absorber vanishes.

Series have a noise that does not shrink with the signal, so they say little of a pale object's
logarithm either. In a phantom, 2 ln((1 + exp T) / 2) takes the place of T. They also say little of
the mean. In tissue, with its many small contrasts, a prior on any logarithm would raise the mean to
lower them all. So there the sum itself, exp T − 1, takes the place of T. In both cases exp T is
multiplied by a fitted scale, or the prior would favour a large scale and a pale body.
"""

from collections.abc import Mapping

import numpy as np

from qpat_fem.base.arrays import Floats, stored_once
from qpat_fem.forward.factors import SCALE
from qpat_fem.inverse.bases.unknowns import Unknowns

# The share of y that stays x itself where the data have a sign. The errors of a model of sound
# would else drive dark pixels to zero at no cost, where a fit in logarithms can hardly move.
_LOGARITHMIC = 0.1
# In tissue, a change of the shares counts this many times. The errors of a model of sound are alike
# at all wavelengths and make the sum rough, which would else leave the shares free to follow noise.
_STEADINESS = 2.0


class Composition:
    """The map from x to y. It is the ``identity`` for linear methods and a user's prior.

    Attributes:
        scaling: (factors and terms, fields). What it makes of those is added to x beforehand.
    """

    def __init__(self, unknowns: Unknowns, *, identity: bool, signed: bool, textured: bool) -> None:
        terms = [unknowns.tissue.terms[name] for name in unknowns.names]
        absorbers = [k for k, term in enumerate(terms) if term.coefficient == "absorption"]
        self._mixed = np.array(
            absorbers if (len(absorbers) > 1 or signed) and not identity else [], int
        )
        self._signed = signed
        self._linear = signed and textured
        self.scaling: Floats = np.zeros((len(unknowns.factors), unknowns.width))
        if signed and SCALE in unknowns.factors.inputs:
            self.scaling[np.ix_(unknowns.factors.inputs[SCALE], self._mixed)] = 1
        self._strengths = {unknowns.names[k]: terms[k].spectrum.mean() for k in self._mixed}
        strengths = np.array(list(self._strengths.values()))
        amounts = np.maximum(unknowns.start[:, self._mixed] * strengths, 1e-100)
        self._shares = stored_once(amounts / amounts.sum(axis=1, keepdims=True))

    def shares(self, fields: Mapping[str, Floats]) -> dict[str, Floats]:
        """The p_k of the absorbers among some fields, if there are several."""
        amounts = {name: strength * fields[name] for name, strength in self._strengths.items()}
        return {name: x / np.maximum(sum(amounts.values()), 1e-300) for name, x in amounts.items()}

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """y, and its derivative with the shape (sites, fields of y, fields of x)."""
        y, slopes = x, np.broadcast_to(np.eye(x.shape[1]), (*x.shape, x.shape[1]))
        if len(mixed := self._mixed):
            y, slopes = y.copy(), slopes.copy()
            factors = np.exp(x[:, mixed])
            summed = (self._shares * factors).sum(axis=1, keepdims=True)
            ratios, shares = factors / summed, (self._shares * factors / summed)[:, None]
            whole, slope = np.log(summed), np.ones_like(summed)
            steadiness = 1.0
            if self._linear:
                whole, slope, steadiness = summed - 1, summed, _STEADINESS
            elif self._signed:
                whole, slope = 2 * np.log((1 + summed) / 2), 2 * summed / (1 + summed)
            y[:, mixed] = whole + steadiness * (ratios - 1)
            blocks = steadiness * ratios[:, :, None] * (np.eye(len(mixed)) - shares)
            blocks += slope[:, :, None] * shares
            if self._signed:
                y[:, mixed] += _LOGARITHMIC * (x - y)[:, mixed]
                blocks += _LOGARITHMIC * (np.eye(len(mixed)) - blocks)
            slopes[:, mixed[:, None], mixed] = blocks
        return y, slopes
