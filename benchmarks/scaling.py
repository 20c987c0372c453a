"""The rows beside the first release, over ranks and wavelengths, and of the rod and volumes."""

import io
import subprocess
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from harness import Rows, measure

RELEASE = "4108c1a"


def _released(folder: Path) -> Path | None:
    """The first release's tree, from git."""
    if not (tree := folder.resolve() / RELEASE).exists():
        done = subprocess.run(
            ["git", "archive", RELEASE], cwd=Path(__file__).parents[1], capture_output=True
        )
        if done.returncode:
            return None
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(tree, filter="data")
    return tree


def release(folder: Path) -> Rows:
    if (tree := _released(folder)) is None:
        yield f"release {RELEASE}", "not run: this is no clone with that commit"
        return
    for package in (None, tree):  # Compiles the kernels for large meshes.
        measure("whole_jobs.beam", package=package, pixels=12)
    first = measure("whole_jobs.beam", package=tree, pixels=24, out=str(folder / "first.npy"))
    for options in ({}, {"tolerance": 1e-5}):
        now = measure("whole_jobs.beam", pixels=24, out=str(folder / "now.npy"), **options)
        change = np.abs(np.load(folder / "now.npy") / np.load(folder / "first.npy") - 1).max()
        yield (
            f"82,944 tetrahedra under one beam, tolerance {options.get('tolerance', 1e-8):.0e}",
            f"{now['seconds']:.1f} s against {first['seconds']:.1f}: "
            f"**{first['seconds'] / now['seconds']:.1f} times**; {now['memory']:.1f} kB a cell "
            f"against {first['memory']:.1f}; voxels differ by {change:.0e} at most",
        )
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
