"""Series from the full 2D wave equation, as a reference that shares nothing with the package.

    ∂²p/∂t² + 2 γ ∂p/∂t = c² ∇²p,      γ = α c² |k| / (2π),

at a uniform density. The operator |k| makes the loss per length α f at the frequency f.
It is solved by the k-space method (Tabei, Mast and Waag, 2002), which is exact where c is that of
the surroundings. Lengths are in mm, and times in µs.
"""

import numpy as np
from scipy import fft


def series(
    pressures: np.ndarray,
    speed: np.ndarray,
    attenuation: np.ndarray,
    spacing: float,
    positions: np.ndarray,
    sampling_rate: float,
    samples: int,
) -> np.ndarray:
    """Shape (pulses, detectors, samples), for square maps that are centred on the origin.

    ``speed`` is in m/s, with the surroundings' in its corner. ``attenuation`` is in dB per cm and
    MHz. The ``positions`` (detectors, 2) must be centres of pixels.
    """
    water, step = speed[0, 0] / 1000, 1 / sampling_rate
    # The grid is periodic, and so wide that no sound comes round to a detector in time.
    period = np.abs(positions).max() + len(speed) * spacing / 2 + 1.02 * water * samples * step
    count = 2 * fft.next_fast_len(int(period / spacing / 2) + 1, True)
    margin = (count - len(speed)) // 2
    c = np.pad(speed / 1000, margin, constant_values=water)
    k = 2 * np.pi * np.hypot(fft.fftfreq(count, spacing)[:, None], fft.rfftfreq(count, spacing))
    restoring = np.float32((2 * np.sin(water * k * step / 2)) ** 2)
    stiffness = np.float32((c / water) ** 2)
    nepers = np.pad(attenuation, margin) * np.log(10) / 200
    friction, k = np.float32(nepers * c**2 * step / np.pi), np.float32(k)

    now = np.float32(np.pad(pressures, [(0, 0), (margin, margin), (margin, margin)]))
    spectrum = fft.rfft2(now)
    # The medium starts at rest, so the pressure one step earlier is that one step later.
    before = now - stiffness * fft.irfft2(restoring * spectrum) / 2
    earlier, places = (
        fft.rfft2(before),
        np.rint(positions.T / spacing + count / 2 - 0.5).astype(int),
    )
    out = np.empty((len(now), len(positions), samples))
    for sample in range(samples):
        out[:, :, sample] = now[:, *places]
        change = stiffness * fft.irfft2(restoring * spectrum)
        change += friction * fft.irfft2(k * (spectrum - earlier))
        before, now = now, 2 * now - before - change
        earlier, spectrum = spectrum, fft.rfft2(now)
    return out
