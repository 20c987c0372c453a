"""A scanner's point spread, as a convolution of the pixels."""

import functools

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.geometry.image import Image
from qpat_fem.model.beams import FWHM

# In standard deviations: beyond this, a Gaussian holds 6e-5 of its weight along an axis.
_REACH = 4


class Blur:
    """The blur that an image states. It acts on pixels that reach ``margin`` beyond the image.

    The pressure outside the image spreads into it, and outside the body there is none.
    """

    def __init__(self, image: Image) -> None:
        dim = image.values.ndim
        #: Kernels whose convolution is the whole one: a Gaussian has one for each axis.
        self._factors: list[Floats] = []
        if image.blur is not None and image.blur.ndim > 1:
            self._factors = [image.blur]
        elif image.blur is not None:
            deviations = image.blur / FWHM / image.spacing
            self._factors = [_gaussian(x, axis, dim) for axis, x in enumerate(deviations) if x > 0]
        self.margin: Ints = sum((np.array(x.shape) // 2 for x in self._factors), np.zeros(dim, int))

    def __bool__(self) -> bool:
        return bool(self._factors)

    def apply(self, pixels: Floats) -> Floats:
        """Convolve."""
        for kernel in self._factors:
            pixels = ndimage.convolve(pixels, kernel, mode="constant")
        return pixels

    def transpose(self, load: Floats) -> Floats:
        """Correlate."""
        for kernel in self._factors:
            load = ndimage.correlate(load, kernel, mode="constant")
        return load

    def retained(self, widths: Ints) -> float:
        """The share of its squared norm that a block of so many pixels keeps when it is blurred."""
        block = np.pad(np.ones(tuple(widths)), [(n, n) for n in self.margin])
        return float(np.sum(self.apply(block) ** 2) / block.sum())

    def stencil(self) -> tuple[Ints, Floats]:
        """Offsets (entries, dim) and weights of a kernel at most 3 pixels wide that is like it.

        Along each axis it has the blur's variance, up to that of (1, 2, 1) / 4: any more, and it
        would turn the finest pattern upside down.
        """
        dim, weights = len(self.margin), []
        for axis in range(dim):
            variance = 0.0
            for kernel in self._factors:
                profile = np.moveaxis(kernel, axis, 0).reshape(kernel.shape[axis], -1).sum(axis=1)
                variance += float(profile @ (np.arange(len(profile)) - len(profile) // 2) ** 2)
            side = np.clip(variance / 2, 0, 1 / 4)
            weights.append(np.array([side, 1 - 2 * side, side]))
        whole = functools.reduce(np.multiply.outer, weights)
        return np.argwhere(whole > 0) - 1, whole[whole > 0]


def _gaussian(deviation: float, axis: int, dim: int) -> Floats:
    reach = int(_REACH * deviation + 0.5)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    return (weights / weights.sum()).reshape([-1 if i == axis else 1 for i in range(dim)])
