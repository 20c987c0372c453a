"""``qpat image``."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from qpat_fem.base.errors import InputError, about
from qpat_fem.base.parallel import collectively
from qpat_fem.commands.console import Console
from qpat_fem.files.case.keys import ImageCase
from qpat_fem.files.case.parsing import parse_tables
from qpat_fem.files.case.quantities import Folder
from qpat_fem.files.case.sound import read_series
from qpat_fem.files.output.folder import claim
from qpat_fem.files.output.pressure_images import write_pressure_images
from qpat_fem.files.reading import read_text, reading
from qpat_fem.instruments.acoustics.grid import field_of_view
from qpat_fem.inverse.initial_pressure import initial_pressure, proposed_outline


def image(console: Console, path: Path, output: Path, *, plots: bool, overwrite: bool) -> None:
    """Find the initial pressure of a case's signals, and propose the body's outline."""
    comm = console.comm
    with reading(path, "a case file"):
        case = parse_tables(read_text(path), ImageCase, "source")
    with claim(output, comm, overwrite=overwrite, cure="--overwrite"), about(path):
        with collectively(comm):
            data, wavelengths = read_series(case, Folder(path.parent))
        table, begun = case.image, time.perf_counter()
        size = table.pixel_size or getattr(case.reconstruct, "pixel_size", None)
        with about("image"):
            like = field_of_view(data[0][0], case.length_unit, size, table.size, table.origin)
            if like.values.size > 3e8:
                raise InputError(f"{like.values.size:,} pixels are too many. Raise pixel_size.")
        options: dict[str, Any] = table.model_dump(
            include={"smoothing", "iterations"}, exclude_none=True
        )
        pulses, images, squares = [x for row in data for x in row], [], np.zeros(2)
        with console.progress("Imaging") as advance:
            for done, pulse in enumerate(pulses, start=1):
                found, fit = initial_pressure(
                    pulse, like, length_unit=case.length_unit, comm=comm, **options
                )
                squares += (
                    np.nansum((fit["measured"] - fit["fitted"]) ** 2),
                    np.nansum(fit["measured"] ** 2),
                )
                images.append(found)
                advance(f"{done} of {len(pulses)} pulses", done / len(pulses))
        seconds, outline = time.perf_counter() - begun, proposed_outline(images)
        summary = {
            "explained": 1 - squares[0] / squares[1],
            "seconds": seconds,
            "length_unit": case.length_unit,
            "sources": len(data),
            "wavelengths": wavelengths,
            "case_file": str(path),
        }
        with collectively(comm):
            if comm.rank == 0:
                write_pressure_images(output, images, outline, summary)
        origin = ", ".join(f"{x:.6g}" for x in like.origin)
        console.say(
            f"Imaged {len(images)} pulse(s) in {seconds:.1f} s; {summary['explained']:.1%} of the "
            f"signal is explained. Result: {output}\nCheck the proposed outline, mend it in any "
            f'editor, and use it as: [mesh] file = "{output / "outline.png"}", axes = ["-y", "x"], '
            f'spacing = {like.spacing[0]:.6g}, origin = [{origin}], cell_size = "auto"'
            if outline.ndim == 2
            else f"Imaged {len(images)} pulse(s) in {seconds:.1f} s. Result: {output}"
        )
        if plots and comm.rank == 0:
            from qpat_fem.plotting import results, sound

            figure = sound.pressure_figure(images, outline, summary)
            console.say(f"Figures: {results.save({'pressure': figure}, output)[0]}")
