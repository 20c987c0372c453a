"""One stage of the search for the focus: free images on pixels of one size, in their band."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.parallel import Comm, total
from qpat_fem.instruments.acoustics.band import Band
from qpat_fem.instruments.acoustics.scene import Scene
from qpat_fem.instruments.sensors import SoundSensor
from qpat_fem.inverse.sound.free_image import FreeImages, coarsened, free_images, levelling
from qpat_fem.inverse.sound.parameters import CORRELATED, NUDGE, Focus, Parameters, Tunable
from qpat_fem.model.detectors import Signals

#: A scan reaches this many of the prior's deviations.
SCANNED = 3.0
# It takes at most so many steps to either side.
_MOST_STEPS = 30
# A stage takes the top two octaves of what its pixels carry.
_OCTAVES = 2
# Conjugate gradient steps: in a scan, for a slope, and for a free image. Then Gauss-Newton's for
# each set of slopes.
_SCANNING, _OF_A_SLOPE, _IMAGING, _STEPS = 3, 4, 6, 3
# A scan's step, as a share of the shortest wave.
_SCAN_STEP = 1 / 6
# The cells of the rays, in pixels. Delays are smooth, and finer cells focused no better.
_RAY_STEP = 1.5
# The intervals come from leaving out each of so many runs of detectors in turn.
_RUNS = 8
# The share of its mean that an image's local variance has at least. Between 0.03 and 0.3 the focus
# of random sections hardly changes.
_LEAST_VARIANCE = 0.1


class Stage:
    """Pixels of one ``size`` and their band, for numbers within a ``slack`` of the given ones.

    Attributes:
        grains: how many places of the image have a variance of their own.
    """

    def __init__(
        self,
        comm: Comm,
        pulse: Signals,
        stated: Scene,
        parameters: Parameters,
        numbers: Floats,
        size: float,
        slack: float,
    ) -> None:
        # The loss does not move a wave in time, so it is left out.
        medium = stated.medium and replace(stated.medium, attenuation=0 * stated.medium.attenuation)
        self._stated = replace(coarsened(stated, size), medium=medium)
        self._parameters = parameters
        self._size = size
        self._variances: Floats | float = 1.0
        self._scene = scene = parameters.applied(self._stated, numbers)
        top = scene.speed / (2 * size)
        band = Band(max(top / 2**_OCTAVES, (stated.detectors.band or [0])[0]), top)
        sensor = SoundSensor(comm, [pulse], scene, band, slack=slack)
        self._at = Tunable(sensor, self._stated, parameters, _RAY_STEP * size).at
        self._sensor = self._at(numbers)
        self._weights = levelling(self._sensor)
        self.grains = len(scene.heard) / (2 * np.sqrt(np.pi)) ** scene.like.values.ndim

    def scan(
        self, numbers: Floats, k: int, deviation: float, lever: float, *, sharpness: bool = False
    ) -> tuple[Floats, Floats]:
        """Values of one number around 0, and for each the share that is unexplained or the blur."""
        steps = np.ceil(SCANNED * deviation * lever / (_SCAN_STEP * 2 * self._size))
        count = int(np.clip(steps, 6 if sharpness else 2, _MOST_STEPS))
        values = SCANNED * deviation * np.linspace(-1, 1, 2 * count + 1)
        scores, data = [], self._sensor.values
        for value in values:
            moved = np.where(np.arange(len(numbers)) == k, value, numbers)
            if sharpness:
                scores.append(self._blur(self._at(moved, 0).transpose(self._weights**2 * data)[0]))
            else:
                residual = free_images(self._at(moved), data, self._weights, _SCANNING).residual
                scores.append(self._squares(residual) / (self._squares(data) + 1e-300))
        return values, np.array(scores)

    def refined(self, numbers: Floats, leading: int) -> Focus:
        """After Gauss-Newton steps in so many ``leading`` numbers, with one set of slopes."""
        free = np.flatnonzero(self._parameters.deviations[:leading])
        precisions = self._parameters.deviations[free] ** -2.0
        sensor = self._at(numbers)
        # Where one side alone hears a place, a free image would imitate a wrong speed by arcs
        # around each vessel. It can hardly do so if each place's variance follows a first image.
        [first] = free_images(sensor, sensor.values, self._weights, _SCANNING).pixels
        self._variances = self._local_variances(first)
        image = self._fitted(sensor)
        slopes = self._slopes(
            sensor, image.pixels, numbers, free, NUDGE * 2 * self._size / self._parameters.levers
        )
        count = total(sensor.comm, sensor.measured.sum())
        noise = CORRELATED * self._squares(image.residual) / count + 1e-300
        by_run = np.zeros((_RUNS, len(free), len(free)))
        runs = _RUNS * np.arange(sensor.own.start, sensor.own.stop) // len(self._scene.detectors)
        for run in range(_RUNS):
            own = slopes[:, runs == run].reshape(len(free), -1)
            by_run[run] = own @ own.T / noise
        by_run = total(sensor.comm, by_run)
        hessian = by_run.sum(axis=0) + np.diag(precisions)

        def pulls(residual: Floats) -> Floats:
            """Each run's part of the data's descent."""
            by_detector = np.einsum("pdk,dk->dp", slopes, self._weights * residual[0]) / noise
            return total(sensor.comm, (runs == np.arange(_RUNS)[:, None]) @ by_detector)

        def cost(at: Floats, residual: Floats) -> float:
            return float(self._squares(residual) / noise + precisions @ at[free] ** 2)

        length = 1.0
        for _ in range(_STEPS):
            descent = pulls(image.residual).sum(axis=0) - precisions * numbers[free]
            trial = numbers.copy()
            trial[free] += length * np.linalg.solve(hessian, descent)
            tried = self._fitted(self._at(trial))
            if cost(trial, tried.residual) < cost(numbers, image.residual):
                numbers, image = trial, tried
            else:
                length /= 3
        parts = pulls(image.residual)
        parts -= parts.mean(axis=0)
        shifts = np.linalg.solve(hessian - by_run, parts[:, :, None])[:, :, 0]
        deviations = np.zeros(len(numbers))
        deviations[free] = np.sqrt(np.linalg.inv(hessian).diagonal() + np.sum(shifts**2, axis=0))
        return Focus(numbers, deviations)

    def _slopes(
        self, sensor: SoundSensor, pixels: Floats, numbers: Floats, free: Ints, nudges: Floats
    ) -> Floats:
        """The weighted derivatives of the series by some numbers, less what an image imitates."""
        series, slopes = sensor.apply(pixels), []
        for k in free:
            moved = numbers + nudges[k] * (np.arange(len(numbers)) == k)
            slopes.append((self._at(moved, 0).apply(pixels) - series)[0] / nudges[k])
        left = free_images(
            sensor, np.array(slopes), self._weights, _OF_A_SLOPE, self._variances
        ).residual
        return self._weights * left

    def _fitted(self, sensor: SoundSensor) -> FreeImages:
        return free_images(sensor, sensor.values, self._weights, _IMAGING, self._variances)

    def _squares(self, data: Floats) -> float:
        return float(total(self._sensor.comm, np.sum((self._weights * data) ** 2)))

    def _blur(self, pixels: Floats) -> float:
        """The mean logarithm of an image's local variance, over that of the whole."""
        return float(np.log(self._local_variances(pixels)).mean())

    def _local_variances(self, pixels: Floats) -> Floats:
        squares = np.zeros(self._scene.like.values.shape)
        squares.flat[self._scene.heard] = pixels**2
        local = ndimage.gaussian_filter(squares, 1.0).ravel()[self._scene.heard]
        return local / (local.mean() + 1e-300) + _LEAST_VARIANCE
