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

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import warn_user
from qpat_fem.base.parallel import Comm
from qpat_fem.instruments.acoustics.band import counted, passed
from qpat_fem.instruments.acoustics.scene import Scene
from qpat_fem.inverse.sound.parameters import PARAMETERS, Focus, Parameters
from qpat_fem.inverse.sound.stage import SCANNED, Stage
from qpat_fem.model.detectors import Signals

# The pixels of the third stage, by dimension. In a mouse they carry 2.3 MHz. Each earlier stage has
# pixels twice as wide. A fourth follows if the data count up to this many times its frequencies.
_PIXELS, _STAGES, _FINER = {2: 3000, 3: 20_000}, 3, 1.5
# The sharpness tells a speed less well than the residual, and takes this many times the pixels.
_FOR_SHARPNESS = 4
# An array hears from opposite sides if this share of it has a detector across from it, at an angle
# with this cosine or less.
_OPPOSED, _ACROSS = 0.1, -0.93
# A stated speed is held against others within this deviation, by arrays of so many detectors. It is
# clearly out of focus if another explains this much more, or is this much sharper.
_DOUBTED, _ENOUGH_DETECTORS, _MORE_EXPLAINED, _SHARPER = 0.015, 24, 0.1, 0.15


def focus(
    comm: Comm, pulses: Sequence[Signals], scene: Scene, parameters: Parameters, *, checks: bool
) -> Focus:
    """From the mean of some pulses of one array. With ``checks``, warn of a wrong stated speed."""
    prior = parameters.deviations
    found = Focus(np.zeros(len(prior)), prior.copy())
    checks &= not prior[0] and not prior[1] and len(scene.detectors) >= _ENOUGH_DETECTORS
    if not (prior.any() or checks):
        return found
    pulse, opposed = _mean(pulses), is_opposed(scene)
    sizes = _pixel_sizes(scene, 1 if opposed else _FOR_SHARPNESS)
    levers = parameters.levers

    def stage(size: float, reaches: Floats) -> Stage:
        slack = float(SCANNED * np.linalg.norm(levers[:3] * reaches[:3]))
        return Stage(comm, pulse, scene, parameters, found.numbers, size, 2 * slack + size)

    order = [k for k in np.argsort(-levers[:3] * prior[:3]).tolist() if prior[k]]
    if opposed and order:
        # A scan's false valleys lie a wavelength from the true one, so two scans share that alone.
        k, scanned = order[0], [stage(x, prior) for x in sizes[:2]]
        scans = [x.scan(found.numbers, k, prior[k], levers[k]) for x in scanned]
        values = scans[-1][0]
        found.numbers[k] = values[np.sum([np.interp(values, *x) for x in scans], axis=0).argmin()]
        for number, size in enumerate(sizes):
            own = scanned[number] if number < len(scanned) else stage(size, 0 * prior)
            # The smooth modes move the sound by less than the first stage can tell.
            count = len(prior) if number or len(sizes) == 1 else len(PARAMETERS)
            for _ in range(1 + (len(sizes) < _STAGES)):
                found = own.refined(found.numbers, count)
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


def _mean(pulses: Sequence[Signals]) -> Signals:
    """Of those that have nearly all samples of the fullest, with the highest of their baselines.

    A sample that any of these lacks is missing.
    """
    known = [np.isfinite(x.values) for x in pulses]
    fullest = max(known, key=np.count_nonzero)
    pulses = [x for x, own in zip(pulses, known, strict=True) if own[fullest].mean() > 0.9]
    baselines = [x.baseline for x in pulses if x.baseline is not None]
    values = np.mean([x.values for x in pulses], axis=0)
    return replace(pulses[0], values=values, baseline=max(baselines, default=None))


def _pixel_sizes(scene: Scene, more: float) -> list[float]:
    """Of the stages, for ``more`` times the usual pixels. Each carries some of the band."""
    like, detectors = scene.like, scene.detectors
    dim, top = like.values.ndim, counted(detectors, like, scene.length_unit).top
    lowest = max(passed(detectors, 0.25).low, (detectors.band or [0])[0])
    finest = max(scene.speed / (2 * top), float(like.spacing.min()))
    # Fewer than eight pixels across make no image.
    extent = (len(scene.heard) * like.grid.volume) ** (1 / dim)
    widest = max(min(scene.speed / (3 * lowest + 1e-300), extent / 8), finest)
    last = float(np.clip(extent / (more * _PIXELS[dim]) ** (1 / dim), finest, widest))
    sizes = [last * 2**k for k in range(_STAGES - 1, -1, -1) if last * 2**k <= widest]
    return sizes + [last / 2] * (last / 2 > _FINER * finest)


def is_opposed(scene: Scene) -> bool:
    """Whether the detectors hear the pixels from opposite sides."""
    dim = scene.like.values.ndim
    away = (scene.detectors.positions - scene.points.mean(axis=0))[:, :dim]
    away = away[:: len(away) // 1000 + 1]
    away /= np.linalg.norm(away, axis=1, keepdims=True) + 1e-300
    return bool(np.mean((away @ away.T).min(axis=1) < _ACROSS) >= _OPPOSED)
