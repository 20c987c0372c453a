"""j-Wave and PATATO on the cases of sound.py. It needs neither qpat_fem nor DOLFINx.

python other_codes.py OUT.npy jwave | patato SCAN

It saves the series, and prints the seconds and the peak memory in MB.
"""

import resource
import sys
import time

import numpy as np

PIXELS, PIXEL, RATE, SPEED, SAMPLES = 256, 0.1, 40.0, 1489.0, 1700
#: j-Wave's grid, which must hold the detectors and an absorbing layer.
GRID = 864


def ring() -> np.ndarray:
    """The inVision's 256 detectors in mm, each moved to the centre of a pixel."""
    angles = np.radians(np.linspace(-44.47, 224.47, 256))
    points = 40.5 * np.column_stack([np.cos(angles), np.sin(angles)])
    return (np.floor(points / PIXEL) + 0.5) * PIXEL


def blobs() -> np.ndarray:
    x, y = (np.indices((PIXELS, PIXELS)) + 0.5 - PIXELS / 2) * PIXEL
    return np.exp(-(x**2 + y**2) / 20) + np.exp(-((x - 5) ** 2 + (y + 2) ** 2) / 0.8)


def jwave() -> tuple[np.ndarray, float]:
    """One step to a sample, which is a CFL number of 0.37. Compiling does not count."""
    import jax
    from jwave import FourierSeries
    from jwave.acoustics.time_varying import simulate_wave_propagation
    from jwave.geometry import Domain, Medium, Sensors, TimeAxis

    domain, step = Domain((GRID, GRID), (PIXEL * 1e-3,) * 2), 1e-6 / RATE
    places = np.floor(ring() / PIXEL).astype(int) + GRID // 2
    medium, times = (
        Medium(domain, sound_speed=SPEED, pml_size=20),
        TimeAxis(step, (SAMPLES - 1.5) * step),
    )
    start = FourierSeries(
        jax.numpy.asarray(np.pad(blobs(), (GRID - PIXELS) // 2))[..., None], domain
    )

    def run(pressure: FourierSeries) -> jax.Array:
        from jwave.acoustics.time_varying import TimeWavePropagationSettings

        sensors = Sensors(positions=tuple(places.T))
        settings = TimeWavePropagationSettings(smooth_initial=False)
        return simulate_wave_propagation(
            medium, times, p0=pressure, sensors=sensors, settings=settings
        )

    compiled, begun = jax.jit(run).lower(start).compile(), time.perf_counter()
    series = np.asarray(compiled(start))[..., 0].T
    return np.pad(series, [(0, 0), (1, 0)]), time.perf_counter() - begun  # It starts at t = dt.


def patato(scan: str) -> tuple[np.ndarray, float]:
    """Its defaults, with the impulse response, on the first wavelength. The model counts."""
    import h5py
    from patato.recon.model_based.model_based import ModelBasedReconstruction

    with h5py.File(scan) as file:
        raw, facts = file["raw_data"][0, 0].astype(float), dict(file["raw_data"].attrs)
        model = {"geometry": file["GEOMETRY"][()], "irf_model": file["irf"][()], "nt": raw.shape[1]}
    model |= {"fs": float(facts["fs"]), "c": float(facts["speedofsound"])}
    begun, view = time.perf_counter(), (PIXELS - 1) * PIXEL * 1e-3
    method = ModelBasedReconstruction((PIXELS, PIXELS, 1), (view, view, 0), kwargs_model=model)
    image = method._model((raw - raw.mean(axis=1, keepdims=True)).ravel())
    seconds = time.perf_counter() - begun
    return np.reshape(method._model_matrix[0] @ image, raw.shape), seconds


if __name__ == "__main__":
    series, seconds = {"jwave": jwave, "patato": patato}[sys.argv[2]](*sys.argv[3:])
    np.save(sys.argv[1], series)
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1.024e-3)
