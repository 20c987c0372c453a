"""Print the table of docs/performance.md, and plot error against time.

python benchmarks/run.py [PART ...] [-o DIR]

Run it on an otherwise idle machine. The parts "blood_volume" and "large_volume" take long, and run
only when they are named.
"""

import argparse
import importlib.util
import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import meshing
import numpy as np
import scaling
import slices
from durations import durations
from harness import Rows, measure
from matplotlib.figure import Figure

CORES, GOAL, PHOTONS = 2, 0.02, 400_000

TINY = """format = 1
length_unit = "cm"
mesh = { shape = "rectangle", size = [1, 1], cells = [4, 4] }
medium = { absorption = 0.1, scattering = 5 }
source = [{ type = "collimated", boundary = "xmin" }]
"""


def sweep(_: Path) -> Rows:
    yield "memory bandwidth of one core, copying", f"{measure('solver.bandwidth')['rate']:.0f} GB/s"
    for dim, pixels, ordinates in [(2, 50, 128), (3, 10, 50), (3, 22, 50)]:
        size = {"dim": dim, "pixels": pixels, "ordinates": ordinates}
        one, eight = (measure("solver.sweep", sources=n, **size) for n in (1, 8))
        yield (
            f"sweep, {dim}D, {pixels**dim * (2 if dim == 2 else 6):,} cells: 1 source, 8 sources",
            "{:.1f}, {:.2f} ns per unknown ({:.1f}, {:.2f} with source and fluence)".format(
                *(x[key] for key in ("sweep", "whole") for x in (one, eight))
            ),
        )


def monte_carlo(folder: Path) -> Rows:
    def run(job: str, count: int, **arguments: object) -> tuple[dict, np.ndarray]:
        """A job's report, and the root-mean-square relative error of each of its sources."""
        report = measure(f"tissue.{job}", out=out, count=count, **arguments)
        return report, np.sqrt(np.mean((np.load(out) / exact[:count] - 1) ** 2, axis=1))

    out = str(folder / "fluence.npy")
    measure("tissue.transport", CORES, out=out, count=8, refine=1, ordinates=110, tolerance=1e-5)
    exact, points, ours = np.load(out), {}, {}
    for count in (8, 1):
        report, errors = run("transport", count, ranks=CORES)
        ours[count] = report["seconds"]
        points.setdefault("qpat_fem", (report["seconds"], errors.max()))
        yield f"qpat_fem, {count} source(s)", f"{ours[count]:.2f} s, error {errors.max():.2%}"
    report, errors = run("diffusion", 8, ranks=CORES)
    points["diffusion"] = report["seconds"], errors.max()
    yield "diffusion, 8 sources", f"{report['seconds']:.2f} s, error {errors.max():.1%}"

    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.subplots()
    if importlib.util.find_spec("pmmc") is None:
        yield "MMC", "not run: install the extra `bench`"
    else:
        options = {"threads": CORES}
        few, few_errors = run("monte_carlo", 8, photons=PHOTONS // 8, **options)
        report, errors = run("monte_carlo", 8, photons=PHOTONS, **options)
        # The squared error falls as one over the photons.
        needed = np.array(report["seconds"]) * (errors / GOAL) ** 2
        photons = PHOTONS * (errors / GOAL) ** 2
        yield (
            f"MMC, {PHOTONS:,} photons a source",
            f"error {errors.min():.1%} to {errors.max():.1%}",
        )
        for count in (8, 1):
            seconds = needed[:count].sum()
            yield (
                f"MMC to {GOAL:.0%}, {count} source(s), extrapolated",
                f"{seconds:.0f} s for {photons[:count].sum():.1e} photons: "
                f"**{seconds / ours[count]:.0f} times** as long",
            )
        check, error = run("monte_carlo", 1, photons=int(photons[0]), **options)
        yield "MMC, 1 source, run that far", f"{check['seconds'][0]:.0f} s, error {error[0]:.2%}"
        times = [sum(few["seconds"]), sum(report["seconds"]), needed.sum()]
        levels = [np.sqrt(np.mean(x**2)) for x in (few_errors, errors)] + [GOAL]
        axes.plot(times[:2], 100 * np.array(levels[:2]), "ko-", label="MMC")
        axes.plot(times[1:], 100 * np.array(levels[1:]), "k--", label="MMC, extrapolated")
    for name, (seconds, error) in points.items():
        axes.plot(seconds, 100 * error, "s", label=name)
    axes.axhline(100 * GOAL, color="grey", linewidth=0.5)
    axes.set(xscale="log", yscale="log", title=f"Eight sources in a tissue cube, {CORES} cores")
    axes.set(xlabel="time (s)", ylabel="root-mean-square fluence error (%)")
    axes.legend()
    figure.savefig(folder / "error_against_time.png", dpi=110)


def plain(folder: Path) -> Rows:
    ours, theirs = (
        measure("plain.compare", out=str(folder / way), way=way) for way in ("ours", "plain")
    )
    difference = np.abs(np.load(folder / "ours.npy") - np.load(folder / "plain.npy")).max()
    yield (
        "the plain FEniCSx way against qpat_fem",
        f"{theirs['seconds']:.1f} s against {ours['seconds']:.2f} s: "
        f"**{theirs['seconds'] / ours['seconds']:.0f} times**; fluences differ by {difference:.0e}",
    )
    for key, name in [("memory", "beyond the libraries"), ("process", "of the whole process")]:
        yield f"its memory {name}", f"{theirs[key]:.0f} MB against {ours[key]:.0f} MB"


def anisotropy(_: Path) -> Rows:
    options = {"dim": 2, "pixels": 50, "ordinates": 128, "tolerance": 1e-6}
    e, f = (measure("solver.solve", anisotropy=g, **options) for g in (0, 0.9))
    yield (
        "experiment F's solve against E's",
        f"{f['seconds']:.2f} s against {e['seconds']:.3f} s: {f['seconds'] / e['seconds']:.1f} "
        f"times; {f['iterations']} iterations against {e['iterations']}",
    )


def optimisers(_: Path) -> Rows:
    names = ["absorption", "scattering", "gruneisen"]
    for unknowns in [*itertools.combinations(names, 1), *itertools.combinations(names, 2)]:
        report = measure("solver.optimisers", unknowns=unknowns)
        runs = (f"{seconds:.1f} s ({steps} steps)" for seconds, steps in report.values())
        yield f"Gauss-Newton against L-BFGS: {', '.join(unknowns)}", " against ".join(runs)


def ranks(_: Path) -> Rows:
    for dim, pixels in [(2, 30), (3, 8)]:
        case = {"dim": dim, "pixels": pixels, "anisotropy": 0.9, "repeats": 0, "ordinates": 14}
        one, eight = (measure("solver.solve", n, **case)["iterations"] for n in (1, 8))
        yield f"iterations on 8 ranks against 1, {dim}D", f"{eight} against {one}"


def cells(_: Path) -> Rows:
    for dim, sizes in [(2, (101, 320)), (3, (13, 28))]:
        *_compiling, small, large = (  # Large meshes have kernels of their own.
            measure("solver.solve", dim=dim, pixels=n, anisotropy=0.9, repeats=0)
            for n in (sizes[0], *sizes)
        )
        yield (
            f"ten times the cells, {dim}D, to {sizes[1] ** dim * (2 if dim == 2 else 6):,}",
            f"{large['first'] / small['first']:.1f} times the time ({large['first']:.1f} s), "
            f"{large['memory'] / small['memory']:.1f} times the memory ({large['memory']:.0f} MB)",
        )


def start(folder: Path) -> Rows:
    case = folder / "tiny.toml"
    case.write_text(TINY)

    def timed(*arguments: object) -> tuple[float, str]:
        begun = time.perf_counter()
        command = [sys.executable, "-X", "importtime", "-m", "qpat_fem", *map(str, arguments)]
        environment = os.environ | {"NUMBA_DEBUG_CACHE": "1"}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return time.perf_counter() - begun, done.stdout + done.stderr

    for _ in range(2):
        seconds, log = timed("simulate", case, "-o", folder / "tiny", "--no-plots", "--overwrite")
    yield (
        "second `qpat simulate`, tiny case",
        f"{seconds:.1f} s, {log.count('data saved')} compiled",
    )
    seconds, log = timed("--help")
    loaded = [name for name in ("numpy", "numba", "dolfinx", "petsc4py") if name in log]
    yield "`qpat --help`", f"{seconds:.2f} s, loads {', '.join(loaded) or 'no solver'}"


def leaks(_: Path) -> Rows:
    for (kind, repeats), count in itertools.product([("solves", 2000), ("fits", 500)], (1, 2)):
        held = measure("memory.growth", ranks=count, kind=kind, repeats=repeats)
        yield (
            f"memory over {repeats:,} {kind} on {count} rank(s)",
            f"{held['early']:.0f} MB after a tenth, then {held['late'] / held['early'] - 1:+.1%}",
        )


def estimate(_: Path) -> Rows:
    """Fails where the estimate is off by more than a factor of 1.5 either way."""
    fits = True
    for dim, cells, sources, pixels in [
        (2, 120, 4, None),
        (3, 24, 1, None),
        (3, 18, 4, None),
        (3, 12, 4, 0),
        (3, 10, 1, 64),
        (2, 40, 2, 512),
    ]:
        held = measure(
            "memory.against_estimate", dim=dim, cells=cells, sources=sources, pixels=pixels
        )
        job = "solve" if pixels is None else f"fit of {pixels**dim:,} pixels" if pixels else "fit"
        yield (
            f"peak memory, {job}, {dim}D, {cells} cells across, {sources} source(s)",
            f"{held['peak']:.0f} MB, estimated {held['estimate']:.0f}",
        )
        fits &= 1 / 1.5 < held["estimate"] / held["peak"] < 1.5
    if not fits:
        raise SystemExit("the estimate of qpat_fem/forward/resources.py no longer fits")


def accuracy(_: Path) -> Rows:
    for dim, pixels, sources, beam in [
        (2, 120, 4, 0),
        (2, 120, 1, 1),
        (3, 16, 1, 0),
        (3, 16, 1, 1),
    ]:
        spent = measure("solver.estimate_cost", dim=dim, pixels=pixels, sources=sources, beam=beam)
        solve = spent["whole"] - spent["estimate"]
        yield (
            f"the error's estimate, {dim}D, {'a beam' if beam else f'{sources} diffuse source(s)'}",
            f"{spent['estimate'] / solve:.0%} of a solve of {solve:.1f} s",
        )


def sound(folder: Path) -> Rows:
    ours = measure("sound.application")["seconds"]
    yield "256 detectors, 256² pixels: one application", f"{ours:.2f} s on one core"
    if (tree := scaling.released(folder)) is not None:
        slab = measure("sound.scanner", package=tree, focused=False)["seconds"]
        for name, tissue in ("focused elements", False), ("through tissue too", True):
            own = measure("sound.scanner", focused=True, tissue=tissue)["seconds"]
            yield name, f"{own:.2f} s: **{own / slab:.1f} times** the release's slab of {slab:.2f}"
    python = os.environ.get("QPAT_BENCH_PYTHON", sys.executable)
    script, out = Path(__file__).with_name("other_codes.py"), folder / "other.npy"

    def other(*arguments: object) -> list[float] | None:
        done = subprocess.run(
            [python, script, out, *map(str, arguments)], capture_output=True, text=True
        )
        return None if done.returncode else [float(x) for x in done.stdout.splitlines()[-1].split()]

    if (theirs := other("jwave")) is None:
        yield "j-Wave", "not run: install jwave, or name a Python that has it in QPAT_BENCH_PYTHON"
    else:
        difference = measure("sound.against", other=str(out))["difference"]
        yield (
            "j-Wave",
            f"{theirs[0]:.1f} s: **{theirs[0] / ours:.0f} times**; they differ by {difference:.1%}",
        )
    if not (scan := os.environ.get("QPAT_BENCH_SCAN")):
        yield "qpat image against PATATO", "not run: name a PATATO file in QPAT_BENCH_SCAN"
        return
    own = measure("sound.image", CORES, scan=scan)
    yield (
        "the initial pressure",
        "{seconds:.1f} s, {memory:.0f} MB, residual {residual:.3f}".format(**own),
    )
    if (theirs := other("patato", scan)) is not None:
        yield (
            "PATATO's model-based method",
            f"{theirs[0]:.0f} s: **{theirs[0] / own['seconds']:.0f} times**; {theirs[1]:.0f} MB, "
            f"residual {measure('sound.residual', scan=scan, other=str(out))['residual']:.3f}",
        )


def main() -> None:
    parts = {
        x.__name__: x
        for x in (
            sweep,
            monte_carlo,
            plain,
            anisotropy,
            optimisers,
            ranks,
            cells,
            start,
            leaks,
            estimate,
            accuracy,
            sound,
            scaling.release,
            slices.slices,
            durations,
            meshing.atlas,
            meshing.shell,
            scaling.pairs,
            scaling.wavelengths,
            scaling.shares,
            scaling.rod,
            scaling.volume,
            scaling.blood_volume,
            scaling.large_volume,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(parts))
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    print("| measure | result |\n|---|---|")
    for name in arguments.parts or list(parts)[:-2]:
        for row in parts[name](arguments.output):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
