"""Meshing an atlas of many organs, and the light where a thin layer is averaged over the cells."""

import os
import signal
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from harness import Rows, measure, peak
from scaling import RELEASE, released

import qpat_fem as qp

#: Seconds after which the meshing of the atlas is given up.
LIMIT = 420
VOXEL, CELL_SIZE = 0.2, 1.5


def atlas(folder: Path) -> Rows:
    """QPAT_BENCH_ATLAS names an .npz file with `labels` on voxels of 0.2 mm, such as Digimouse."""
    title = f"meshing an atlas with cell_size = {CELL_SIZE}"
    if not (path := os.environ.get("QPAT_BENCH_ATLAS")):
        yield title, "not run: name a file of labels in QPAT_BENCH_ATLAS"
        return
    yield from _atlas_row(title, path, None)
    if (tree := released(folder)) is not None:
        yield from _atlas_row(f"the same by release {RELEASE}", path, tree)


def _atlas_row(title: str, path: str, package: Path | None) -> Rows:
    found = measure("meshing.mesh", package=package, path=path, limit=LIMIT)
    if not found:
        yield title, f"unfinished after {LIMIT} s"
    elif "refusal" in found:
        yield title, "refused after {seconds:.0f} s: {refusal}".format(**found)
    else:
        yield (
            title,
            "**{seconds:.0f} s** ({processor:.0f} s of processor time), {cells:,} cells, "
            "{memory:.0f} MB without Mmg's; the {regions} regions have their voxels' volumes "
            "within {error:.1%}".format(**found),
        )


def shell(folder: Path) -> Rows:
    for name, depth in [("on the surface", 0.0), ("2 mm deep", 2.0)]:
        job = {"folder": str(folder), "depth": depth}
        followed = measure("meshing.light", averaged=False, **job)
        for accuracy in (None, 0.1):
            found = measure("meshing.light", averaged=True, accuracy=accuracy, **job)
            yield (
                f"an absorbing layer of 0.2 mm {name}, averaged"
                + f", with accuracy = {accuracy}" * bool(accuracy),
                f"{found['cells']:,} cells against {followed['cells']:,} that follow it: absorbed "
                f"energy {found['absorbed'] / followed['absorbed'] - 1:+.1%}, fluence in the "
                f"middle {found['inner'] / followed['inner'] - 1:+.1%}; estimated error "
                f"{found['estimate']:.1%}",
            )


def mesh(path: str, limit: int) -> dict[str, Any]:
    """Through the public interface, so that earlier releases can run it. Empty if time runs out."""

    def give_up(*_: object) -> None:
        raise KeyboardInterrupt  # It passes every handler, and ends the mesher's process.

    warnings.simplefilter("ignore")
    read = qp.read_domain  # Loads the libraries before the clock starts.
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(limit)
    begun, used = time.perf_counter(), sum(os.times()[:4])
    try:
        domain = read(path, length_unit="mm", key="labels", spacing=VOXEL, cell_size=CELL_SIZE)
    except KeyboardInterrupt:
        return {}
    except qp.InputError as error:
        return {"seconds": time.perf_counter() - begun, "refusal": str(error)}
    finally:
        signal.alarm(0)
    cost = {
        "seconds": time.perf_counter() - begun,
        "processor": sum(os.times()[:4]) - used,
        "memory": peak(),
    }
    counts, numbers = np.bincount(np.load(path)["labels"].ravel()), domain.regions().values()
    errors = []
    for number in numbers:
        share = qp.to_image(domain, {x: float(x == number) for x in numbers}, [1, 1, 1]).values
        errors.append(share.item() * domain.cells.volumes.sum() / VOXEL**3 / counts[number] - 1)
    found = {"cells": domain.cell_count, "regions": len(numbers), "error": np.abs(errors).max()}
    return cost | found


def light(
    folder: str, depth: float, averaged: bool, accuracy: float | None = None
) -> dict[str, float]:
    """A ball of 16 mm, lit from all sides, with a layer that absorbs 50 times as much."""
    from qpat_fem.meshing import plans

    warnings.simplefilter("ignore")
    plans._AFFORDABLE = 0 if averaged else 10**9  # So that the same labels give both meshes.
    radii = np.linalg.norm((np.indices((84,) * 3) - 41.5) * VOXEL, axis=0)
    labels = np.digitize(8 - radii, [0, depth, depth + VOXEL], right=True)
    np.save(path := Path(folder, "shell.npy"), labels)
    domain = qp.read_domain(path, length_unit="mm", spacing=VOXEL, origin=-8.4, cell_size=CELL_SIZE)
    absorption = {x: 1.0 if x == 2 else 0.02 for x in domain.regions().values()}
    medium = qp.Medium(absorption=absorption, scattering=1.0)
    experiment = qp.Experiment(domain, [qp.DiffuseSource("all")], accuracy=accuracy)
    result = experiment.simulate(medium)
    middle = qp.Image(np.zeros((1, 1, 1)), 5.0, -2.5)
    energy = result.energy[0]
    return {
        "cells": result.settings["light_cells"],
        "absorbed": energy["absorbed"] / energy["input"],
        "inner": qp.to_image(domain, result.fluence[0][0], middle).values.item() / energy["input"],
        "estimate": result.estimated_error,
    }
