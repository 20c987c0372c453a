"""Measurements of the acoustic model, on the cases that other_codes.py gives to other programs."""

from mpi4py import MPI

import numpy as np
from harness import fastest, peak
from other_codes import PIXEL, PIXELS, RATE, SAMPLES, SPEED, blobs, ring

import qpat_fem as qp


def _series() -> np.ndarray:
    array = qp.Detectors(
        ring(), sampling_rate=RATE, sound_speed=SPEED, samples=SAMPLES, waves="cylindrical"
    )
    image = qp.Image(blobs(), PIXEL, -PIXELS * PIXEL / 2)
    return qp.record(qp.Domain.box([1, 1], [2, 2], length_unit="mm"), image, array).values


def application() -> dict[str, float]:
    """With its set-up."""
    return {"seconds": fastest(_series)}


def scanner(*, focused: bool, tissue: bool = False) -> dict[str, float]:
    """An inVision's elements hear a slab, or with their height the whole pressure. With set-up."""
    keys = {"element_height": 15.0, "element_focus": 37.0} if focused else {"thickness": 1.0}
    keys |= {"sampling_rate": RATE, "sound_speed": SPEED, "samples": SAMPLES}
    array = qp.Detectors(ring(), element_width=0.635, **keys)
    image = qp.Image(blobs() + 1e-3, PIXEL, -PIXELS * PIXEL / 2)
    body = qp.disk(0.8 * PIXELS * PIXEL, length_unit="mm", length=30.0)
    medium = {}
    if tissue:
        medium["medium"] = qp.Medium(scattering=0.0, sound_speed=1560.0, sound_attenuation=0.5)
    return {"seconds": fastest(lambda: qp.record(body, image, array, **medium))}


def against(other: str) -> dict[str, float]:
    theirs = np.load(other)
    return {"difference": float(np.linalg.norm(_series() - theirs) / np.linalg.norm(theirs))}


def _fit(scan: str, **options: int) -> dict[str, np.ndarray]:
    signals = qp.read_signals(scan, length_unit="mm", index={"frame": 0}, thickness=1.0)[0]
    like = qp.Image(np.zeros((PIXELS, PIXELS)), PIXEL, -PIXELS * PIXEL / 2)
    return qp.initial_pressure(signals, like, length_unit="mm", **options)[1]


def image(scan: str) -> dict[str, float]:
    """Of the first wavelength. The residual is relative, on the samples that count."""
    _fit(scan, iterations=1)
    kept: list[dict[str, np.ndarray]] = []
    seconds = fastest(lambda: kept.append(_fit(scan)), 1)
    residual = _relative(kept[0]["measured"], kept[0]["fitted"])
    return {"seconds": seconds, "memory": MPI.COMM_WORLD.allreduce(peak()), "residual": residual}


def residual(scan: str, other: str) -> dict[str, float]:
    """The same for another program's fitted series, with each channel's offset free likewise."""
    measured = _fit(scan, iterations=1)["measured"]
    fitted = np.where(np.isnan(measured), np.nan, np.load(other))
    alive = np.isfinite(measured).any(axis=1)
    fitted[alive] -= np.nanmean(fitted[alive], axis=1, keepdims=True)
    return {"residual": _relative(measured, fitted)}


def _relative(measured: np.ndarray, fitted: np.ndarray) -> float:
    return float(np.sqrt(np.nansum((measured - fitted) ** 2) / np.nansum(measured**2)))
