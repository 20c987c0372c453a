"""``qpat demo``: a rod's absorption from a slice that a Monte Carlo code has made."""

import itertools
import shutil
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from qpat_fem.commands import reconstruct
from qpat_fem.commands.console import Console
from qpat_fem.commands.plot import draw
from qpat_fem.files.case.parsing import read_case_file
from qpat_fem.files.case.study import load_study
from qpat_fem.files.output.folder import claim
from qpat_fem.files.output.record import Record
from qpat_fem.geometry.image import Image
from qpat_fem.model.fields import to_image

_FILES = Path(__file__).parents[1] / "demo"
# That of a good scanner's image.
_NOISE = 0.03
#: The reference's labels, from 1.
_REGIONS = ("background", "disc of 6 mm", "disc of 3 mm", "vessel of 0.8 mm", "pale disc of 4 mm")


def demo(console: Console, output: Path | None, *, plots: bool, overwrite: bool) -> None:
    """Leave a result folder, and in its folder "case" all that is needed to run the case again."""
    comm = console.comm
    names = itertools.chain(["qpat-demo"], (f"qpat-demo-{i}" for i in itertools.count(2)))
    folder: Path = output or comm.bcast(next(Path(x) for x in names if not Path(x).exists()))
    with np.load(_FILES / "rod.npz") as rod:
        truth, labels = Image(rod["absorption"], rod["spacing"], rod["origin"]), rod["labels"]
        factors = 1 + _NOISE * np.random.default_rng(0).standard_normal(labels.shape)
        pressure = factors * rod["pressure"]
    with claim(folder, comm, overwrite=overwrite, cure="--overwrite"):
        path = folder / "case" / "rod.toml"
        if comm.rank == 0:
            path.parent.mkdir(exist_ok=True)
            shutil.copyfile(_FILES / path.name, path)
            np.save(path.with_name("outline.npy"), (labels > 0).astype(np.uint8))
            np.save(path.with_name("slice.npy"), pressure)
        comm.barrier()
        console.say(f"A Monte Carlo image of a rod under ten beams, with {_NOISE:.0%} noise added.")
        case = read_case_file(path)
        study = load_study(path, case, comm, inverse=True)
        result = reconstruct.solve(console, path, case, study, folder, resume=False, plots=plots)
        found = to_image(result.domain, result.fields["absorption"], truth).values
        console.say(f"{'mean absorption, 1/mm':<24}{'true':>8}{'found':>8}{'error':>8}")
        for label, name in enumerate(_REGIONS, start=1):
            true, mean = truth.values[labels == label].mean(), np.nanmean(found[labels == label])
            console.say(f"{name:<24}{true:8.4f}{mean:8.4f}{mean / true - 1:+8.1%}")
        console.say(f"Result: {folder}. The case is {path}.")
        if plots:
            draw(console, folder, lambda stored: {"demo": _figure(stored, truth)})


def _figure(record: Record, truth: Image) -> Any:
    from qpat_fem.plotting.panels import Panel, Scale, compose
    from qpat_fem.plotting.results import drawable, light_label
    from qpat_fem.plotting.scenes import Studio

    inside = np.isfinite(record.pixels["absorption"].values) & (truth.values > 0)
    shown = drawable(record, {"truth": truth.with_values(np.where(inside, truth.values, np.nan))})
    true, found, [[data]] = shown.fields["truth"], shown.fields["absorption"], shown.images("data")
    absorption = Scale.over("absorption (1/mm)", [true, found], log=True)
    pressure = Scale.over(light_label("data", 3, "mm"), [data[data > 0]], log=True)
    panels = [
        Panel(f"Monte Carlo image, {_NOISE:.0%} noise", data, pressure),
        Panel("Recovered", found, absorption),
        Panel("True", true, absorption),
    ]
    with closing(Studio(shown.mesh, "mm")) as studio:
        return compose(studio, "The middle slice of a rod under ten beams", panels)
