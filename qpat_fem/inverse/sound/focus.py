"""The speeds of sound and the delay that bring a free image into focus.

Detectors on opposite sides hear the same waves, so a wrong time of flight leaves a residual that no
image explains. That residual is minimised over the Parameters, with the image eliminated (variable
projection). Its valley is only a fraction of a wavelength wide. So the search starts with a scan at
long waves, and goes on with Gauss-Newton steps at ever shorter ones.

From one side alone, some image explains the series at any speed. There the speed is that of the
sharpest image: the one that is most probable if each place has a variance of its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from qpat_fem.base.arrays import Floats, Ints
from qpat_fem.base.errors import warn_user
from qpat_fem.base.parallel import Comm, total
from qpat_fem.instruments.acoustics.band import Band, counted, passed
from qpat_fem.instruments.acoustics.elevation import Profiles
from qpat_fem.instruments.acoustics.grid import coarser
from qpat_fem.instruments.acoustics.rays import Rays
from qpat_fem.instruments.acoustics.scene import Scene
from qpat_fem.instruments.acoustics.waves import ROOM
from qpat_fem.instruments.sensors import SoundSensor
from qpat_fem.inverse.sound.free_image import FreeImages, free_images, levelling
from qpat_fem.inverse.sound.parameters import Parameters
from qpat_fem.model.detectors import Signals

# The pixels of the last stage, by dimension. In a mouse they carry 2.3 MHz. Each earlier stage has
# pixels twice as wide, and each takes the top two octaves of what its pixels carry.
_PIXELS, _STAGES, _OCTAVES = {2: 3000, 3: 20_000}, 3, 2
# Conjugate gradient steps: in a scan, and for a free image or a slope. Then Gauss-Newton's for each
# set of slopes, and the sets at each stage.
_SCANNING, _IMAGING, _STEPS, _ROUNDS = 3, 6, 3, (1, 1, 1)
# As shares of the shortest wave: a scan's step, and that by which a slope is taken.
_SCAN_STEP, _NUDGE = 1 / 6, 1 / 100
# A scan reaches this many of the prior's deviations, with at most so many steps to either side.
_SCANNED, _MOST_STEPS = 3.0, 30
# The residual of a real scan is no white noise. About so many of its values count as one.
_CORRELATED = 10
# The intervals come from leaving out each of so many runs of detectors in turn.
_RUNS = 8
# An array hears from opposite sides if this share of it has a detector across from it, at an angle
# with this cosine or less.
_OPPOSED, _ACROSS = 0.1, -0.93
# The share of its mean that a sharp image's local variance has at least, as for noise.
_NOISE = 0.03
# A stated speed is held against others within this deviation, by arrays of so many detectors. It is
# clearly out of focus if another explains this much more, or is this much sharper.
_DOUBTED, _ENOUGH_DETECTORS, _MORE_EXPLAINED, _SHARPER = 0.015, 24, 0.1, 0.15


class Focus(NamedTuple):
    """The numbers of the Parameters, and their posterior's deviations."""

    numbers: Floats
    deviations: Floats


def focus(
    comm: Comm, pulses: Sequence[Signals], scene: Scene, parameters: Parameters, *, checks: bool
) -> Focus:
    """From the mean of some pulses of one array. With ``checks``, warn of a wrong stated speed."""
    prior = parameters.deviations
    found = Focus(np.zeros(len(prior)), prior.copy())
    checks &= not prior[0] and not prior[1] and len(scene.detectors) >= _ENOUGH_DETECTORS
    if not (prior.any() or checks):
        return found
    pulse, sizes, opposed = _mean(pulses), _pixel_sizes(scene), _is_opposed(scene)
    levers = _levers(scene, parameters)

    def stage(size: float, reaches: Floats) -> _Stage:
        slack = float(_SCANNED * np.linalg.norm(levers[:3] * reaches[:3]))
        return _Stage(comm, pulse, scene, parameters, found.numbers, size, 2 * slack + size)

    order = [k for k in np.argsort(-levers[:3] * prior[:3]).tolist() if prior[k]]
    if opposed and order:
        first = stage(sizes[0], prior)
        values, scores = first.scan(found.numbers, order[0], prior[order[0]], levers[order[0]])
        found.numbers[order[0]] = values[scores.argmin()]
        for number, (size, rounds) in enumerate(zip(sizes, _ROUNDS[-len(sizes) :], strict=True)):
            own = stage(size, 0 * prior) if number else first
            for _ in range(rounds + (len(sizes) < _STAGES)):
                found = own.refined(found.numbers, levers)
    elif order:
        last = stage(sizes[-1], prior)
        for k in order:
            values, scores = last.scan(found.numbers, k, prior[k], levers[k], sharpness=True)
            exponents = last.grains * scores / 2 + (values / prior[k]) ** 2 / 2
            weights = np.exp(exponents.min() - exponents)
            found.numbers[k] = mean = np.average(values, weights=weights)
            spread = np.average((values - mean) ** 2, weights=weights)
            found.deviations[k] = np.sqrt(spread + (values[1] - values[0]) ** 2 / 12)
    if checks:
        trial = stage(sizes[0 if opposed else -1], np.array([_DOUBTED, 0, 0]))
        values, scores = trial.scan(found.numbers, 0, _DOUBTED, levers[0], sharpness=not opposed)
        if scores[len(scores) // 2] - scores.min() > (_MORE_EXPLAINED if opposed else _SHARPER):
            stated = scene.detectors.surroundings
            warn_user(
                f"the series are out of focus at the stated sound_speed of {stated:g} m/s, and are "
                f"sharper at about {stated * np.exp(values[scores.argmin()]):.0f}. Set sound_speed "
                '= "auto" for the detectors. If theirs is right, the tissue has a speed of its '
                "own: state it for the medium, with uncertain = { tissue_sound_speed = 0.03 }."
            )
    return found


class _Stage:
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
        # Neither the loss nor the lesser profiles move a wave in time, so both are left out.
        medium, profiles = stated.medium, stated.profiles
        medium = medium and replace(medium, attenuation=0 * medium.attenuation)
        profiles = profiles and Profiles(profiles.heights, profiles.shapes[:1])
        like, heard = coarser(stated.like, stated.heard, size)
        self._stated = replace(stated, like=like, heard=heard, medium=medium, profiles=profiles)
        self._parameters = parameters
        self._size = size
        self._scene = scene = parameters.applied(self._stated, numbers)
        top = scene.speed / (2 * size)
        band = Band(max(top / 2**_OCTAVES, (stated.detectors.band or [0])[0]), top)
        self._sensor = SoundSensor(comm, [pulse], scene, band, slack=slack)
        self._rays = None
        if scene.medium is not None:
            points = self._sensor.waves.points
            self._rays = Rays(scene.medium, scene.detectors.surroundings, points, 0.7 * size)
        self._sensor = self._at(numbers)
        self._weights = levelling(self._sensor)
        self.grains = len(heard) / (2 * np.sqrt(np.pi)) ** like.values.ndim

    def scan(
        self, numbers: Floats, k: int, deviation: float, lever: float, *, sharpness: bool = False
    ) -> tuple[Floats, Floats]:
        """Values of one number around 0, and for each the share that is unexplained or the blur."""
        steps = np.ceil(_SCANNED * deviation * lever / (_SCAN_STEP * 2 * self._size))
        count = int(np.clip(steps, 6 if sharpness else 2, _MOST_STEPS))
        values = _SCANNED * deviation * np.linspace(-1, 1, 2 * count + 1)
        scores, data = [], self._sensor.values
        for value in values:
            moved = np.where(np.arange(len(numbers)) == k, value, numbers)
            if sharpness:
                scores.append(self._blur(self._at(moved, 0).transpose(self._weights**2 * data)[0]))
            else:
                residual = free_images(self._at(moved), data, self._weights, _SCANNING).residual
                scores.append(self._squares(residual) / (self._squares(data) + 1e-300))
        return values, np.array(scores)

    def refined(self, numbers: Floats, levers: Floats) -> Focus:
        """After some Gauss-Newton steps with the slopes at these numbers."""
        free = np.flatnonzero(self._parameters.deviations)
        precisions = self._parameters.deviations[free] ** -2.0
        sensor = self._at(numbers)
        image = self._fitted(sensor)
        slopes = self._slopes(sensor, image.pixels, numbers, free, _NUDGE * 2 * self._size / levers)
        count = total(sensor.comm, sensor.measured.sum())
        noise = _CORRELATED * self._squares(image.residual) / count + 1e-300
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
        left = free_images(sensor, np.array(slopes), self._weights, _SCANNING + 1).residual
        return self._weights * left

    def _at(self, numbers: Floats, room: float = ROOM) -> SoundSensor:
        moved, own = self._parameters.applied(self._stated, numbers), self._scene.detectors
        speed, rays = moved.detectors.surroundings, None
        if self._rays is not None and moved.medium is not None:
            rays = self._rays.through(moved.medium, speed)
        delay = numbers[1] - self._stated.detectors.start + own.start
        waves = self._sensor.waves.moved(
            rays, own.surroundings / speed, self._scene.speed * delay, room
        )
        return self._sensor.with_waves(waves)

    def _fitted(self, sensor: SoundSensor) -> FreeImages:
        return free_images(sensor, sensor.values, self._weights, _IMAGING)

    def _squares(self, data: Floats) -> float:
        return float(total(self._sensor.comm, np.sum((self._weights * data) ** 2)))

    def _blur(self, pixels: Floats) -> float:
        """The mean logarithm of an image's local variance, over that of the whole."""
        squares = np.zeros(self._scene.like.values.shape)
        squares.flat[self._scene.heard] = pixels**2
        local = ndimage.gaussian_filter(squares, 1.0).ravel()[self._scene.heard]
        return float(np.log(local / (local.mean() + 1e-300) + _NOISE).mean())


def _mean(pulses: Sequence[Signals]) -> Signals:
    """With the highest of their baselines. A sample that any of them lacks is missing."""
    baselines = [x.baseline for x in pulses if x.baseline is not None]
    values = np.mean([x.values for x in pulses], axis=0)
    return replace(pulses[0], values=values, baseline=max(baselines, default=None))


def _pixel_sizes(scene: Scene) -> list[float]:
    """Of the stages. Each must carry some of what the detectors hear well."""
    like, detectors = scene.like, scene.detectors
    dim, top = like.values.ndim, counted(detectors, like, scene.length_unit).top
    lowest = max(passed(detectors, 0.25).low, (detectors.band or [0])[0])
    finest = max(scene.speed / (2 * top), float(like.spacing.min()))
    # Fewer than eight pixels across make no image.
    extent = (len(scene.heard) * like.grid.volume) ** (1 / dim)
    widest = max(min(scene.speed / (3 * lowest + 1e-300), extent / 8), finest)
    last = float(np.clip(extent / _PIXELS[dim] ** (1 / dim), finest, widest))
    return [last * 2**k for k in range(_STAGES - 1, -1, -1) if last * 2**k <= widest]


def _is_opposed(scene: Scene) -> bool:
    dim = scene.like.values.ndim
    away = (scene.detectors.positions - scene.points.mean(axis=0))[:, :dim]
    away = away[:: len(away) // 1000 + 1]
    away /= np.linalg.norm(away, axis=1, keepdims=True) + 1e-300
    return bool(np.mean((away @ away.T).min(axis=1) < _ACROSS) >= _OPPOSED)


def _levers(scene: Scene, parameters: Parameters) -> Floats:
    """Roughly by how much a typical way changes with each number."""
    radius = float(np.ptp(scene.points, axis=0).max() + scene.like.spacing.max()) / 2
    levers = np.full(len(parameters.deviations), radius / 3)
    levers[:3] = scene.ways.mean(), scene.speed, radius
    return levers
