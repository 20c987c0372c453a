"""The rows beside an earlier release, over ranks and wavelengths, and of the rod and volumes."""

import io
import os
import platform
import subprocess
import tarfile
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
from harness import Rows, launcher, measure

RELEASE = "13f946a"
HERE = Path(__file__).resolve().parents[1]
# Numba takes the instructions from the features, and by default those are the host's.
_WITHOUT_AVX512 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2",
    "OPENBLAS_CORETYPE": "Haswell",
}
_SQUARE = """format = 1
length_unit = "cm"
mesh = { shape = "rectangle", size = [2, 2], cells = [158, 158] }
medium = { absorption = 0.2, scattering = 8 }
source = [
    { type = "diffuse", boundary = "xmin" },
    { type = "diffuse", boundary = "xmax" },
    { type = "diffuse", boundary = "ymin" },
    { type = "diffuse", boundary = "ymax" },
]
"""


def released(folder: Path) -> Path | None:
    """A checkout of the RELEASE within a folder, from git; None if this clone lacks that commit."""
    if not (tree := folder.resolve() / RELEASE).exists():
        done = subprocess.run(["git", "archive", RELEASE], cwd=HERE, capture_output=True)
        if done.returncode:
            return None
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(tree, filter="data")
    return tree


def _beam_row(folder: Path, tree: Path, name: str, **case: object) -> tuple[str, str]:
    files = [str(folder / f"{x}.npy") for x in ("now", "then")]
    now, then = (
        measure("whole_jobs.beam", package=x, out=file, **case)
        for x, file in zip((HERE, tree), files, strict=True)
    )
    change = np.abs(np.load(files[0]) / np.load(files[1]) - 1).max()
    return (
        f"{now['cells']:,} tetrahedra under one beam, {name}",
        f"{now['seconds']:.2f} s against {then['seconds']:.2f}: "
        f"**{then['seconds'] / now['seconds']:.1f} times**; {now['memory']:.1f} kB a cell "
        f"against {then['memory']:.1f}; cells differ by {change:.0e} at most",
    )


def processors(folder: Path) -> dict[str, dict[str, str]]:
    """The variables for this processor's instructions and, on x86, for AVX2 alone."""
    if platform.machine() != "x86_64":
        return {"": {}}
    cache = {"NUMBA_CACHE_DIR": str(folder.resolve() / "haswell")}
    return {"": {}, ", without AVX-512": _WITHOUT_AVX512 | cache}


def beams(folder: Path, tree: Path) -> Rows:
    """One source on one core."""
    for words, variables in processors(folder).items():
        with mock.patch.dict(os.environ, variables):
            for package in (HERE, tree):  # Compiles the kernels for large meshes.
                measure("whole_jobs.beam", package=package, pixels=12)
            yield _beam_row(folder, tree, "index 1.4" + words, pixels=23)
            yield _beam_row(folder, tree, "index 1" + words, pixels=23, index=1.0)
            yield _beam_row(folder, tree, "unstructured" + words, pixels=22, unstructured=True)


def cubes(folder: Path, tree: Path) -> Rows:
    """The case of the part `monte_carlo`, which the release solves to its default tolerance."""
    for count in (8, 1):
        case = {"ranks": 2, "out": str(folder / "cube.npy"), "count": count}
        now = measure("tissue.transport", package=HERE, **case)["seconds"]
        then = measure("tissue.transport", package=tree, tolerance=1e-8, **case)["seconds"]
        yield (
            f"the cube of Monte Carlo, {count} source(s), two ranks",
            f"{now:.3f} s against {then:.3f}: **{then / now:.1f} times**",
        )


def commands(folder: Path, tree: Path) -> Rows:
    """Whole processes, with their imports and their writing."""
    (folder / "square.toml").write_text(_SQUARE)
    arguments = ["simulate", "square.toml", "-o", "square", "--no-plots", "--overwrite"]

    def seconds(package: Path, ranks: int) -> float:
        begun = time.perf_counter()
        subprocess.run(
            [*launcher(ranks), "-m", "qpat_fem", *arguments],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(package)},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=True,
        )
        return time.perf_counter() - begun

    for name, package in (("this", HERE), (RELEASE, tree)):
        one, two = (min(seconds(package, ranks) for _ in range(4)) for ranks in (1, 2))
        yield (
            f"`qpat simulate`, 50,000 triangles, four sources, two ranks against one: {name}",
            f"{two:.2f} s against {one:.2f}: **{one / two:.2f} times**",
        )


def compilation(_: Path, tree: Path) -> Rows:
    times = []
    for package in (HERE, tree):
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache),
        ):
            times.append(measure("whole_jobs.first_use", package=package)["seconds"])
    yield "compiling for a first solve in 3D and in 2D", "{:.0f} s against {:.0f}".format(*times)


def release(folder: Path) -> Rows:
    if (tree := released(folder)) is None:
        yield f"release {RELEASE}", "not run: this is no clone with that commit"
        return
    for rows in (beams, cubes, commands, compilation):
        yield from rows(folder, tree)
    for name in "HJ":
        now, first = (measure("whole_jobs.paper", 2, package=x, name=name) for x in (None, tree))
        errors = (", ".join(f"{100 * e:.2f}" for e in x["errors"]) for x in (now, first))
        yield (
            f"the paper's {name} without noise, two ranks",
            f"{now['seconds']:.0f} s against {first['seconds']:.0f}: "
            f"**{first['seconds'] / now['seconds']:.1f} times**; "
            f"errors {' against '.join(errors)}%",
        )


def pairs(_: Path) -> Rows:
    for name, job, pixels in [
        ("50,000 triangles, four sources", "square", 158),
        ("3D", "beam", 24),
    ]:
        one, two = (measure(f"whole_jobs.{job}", n, pixels=pixels)["seconds"] for n in (1, 2))
        with ThreadPoolExecutor() as pool:
            runs = [pool.submit(measure, f"whole_jobs.{job}", pixels=pixels) for _ in range(2)]
        apart = max(run.result()["seconds"] for run in runs)
        yield (
            f"two ranks against one, {name}",
            f"**{one / two:.2f} times** ({one:.1f} s on one); two processes {2 * one / apart:.2f}",
        )


def wavelengths(_: Path) -> Rows:
    one, many = (measure("whole_jobs.spectrum", count=n, pixels=14)["seconds"] for n in (1, 31))
    yield "31 wavelengths against one, 16,464 tetrahedra", f"**{many / one:.1f} times** {one:.1f} s"


def shares(folder: Path) -> Rows:
    measure("whole_jobs.write_mesh", out=(mesh := str(folder / "cube.xdmf")), pixels=32)
    files = {"mesh": mesh, "out": str(folder / "cube")}
    peaks = [measure("whole_jobs.through_files", n, **files)["memory"] for n in (1, 2, 4, 8)]
    yield (
        "the largest of 1, 2, 4 and 8 ranks: reading, solving and writing 196,608 tetrahedra",
        ", ".join(f"{x:.0f}" for x in peaks) + " MB",
    )


def rod(folder: Path) -> Rows:
    for name, case in [
        ("its image", {}),
        ("its blurred image", {"blur": 0.6}),
        ("its series", {"series": True}),
        ("its image, with the scattering 20% too low", {"scattering": 2.4}),
        ("the same, with intervals", {"scattering": 2.4, "intervals": True}),
        ("the same, 20% too high", {"scattering": 3.6, "intervals": True}),
    ]:
        found = measure("rod.fit", 2, folder=str(folder), **case)
        errors = ", ".join(f"{x:+.1%}" for x in found["errors"])
        factor = "".join(f"; factor's {end} {x:.3f}" for end, x in found["factor"].items())
        yield (
            f"the rod from {name}, two ranks",
            f"{found['seconds']:.0f} s, {found['memory'] / 1000:.1f} GB; regions {errors}{factor}",
        )


def _volume(folder: Path, voxels: int, *, blood: bool) -> Rows:
    fluence, images = folder / f"fluence_{blood}.npy", str(folder / f"volume_{voxels}_{blood}_")
    if not fluence.exists():
        measure("volumes.light", 2, out=str(fluence), blood=blood)
    measure("volumes.scan", fluence=str(fluence), out=images, voxels=voxels, blood=blood)
    found = measure("volumes.fit", 2, out=images, blood=blood)
    errors = (
        "{}: tissue {:+.1%}, vessels {:+.1%}".format(k, *x) for k, x in found["errors"].items()
    )
    yield (
        f"{voxels}³ voxels, {'four wavelengths' if blood else 'one image'}, two ranks",
        f"{found['seconds']:.0f} s, {found['memory'] / 1000:.1f} GB, {found['steps']} steps, light "
        f"on {found['cells']:,} cells; {'; '.join(errors)}",
    )


def volume(folder: Path) -> Rows:
    yield from _volume(folder, 128, blood=False)


def blood_volume(folder: Path) -> Rows:
    yield from _volume(folder, 128, blood=True)


def large_volume(folder: Path) -> Rows:
    yield from _volume(folder, 256, blood=False)
