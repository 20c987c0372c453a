"""``qpat image``."""

import time
from pathlib import Path

from qpat_fem.base.errors import InputError, about
from qpat_fem.base.parallel import collectively
from qpat_fem.commands.console import Console, describe_speeds
from qpat_fem.files.case.body import sound_keys, sound_of, stated_body
from qpat_fem.files.case.keys import ImageCase
from qpat_fem.files.case.parsing import parse_tables
from qpat_fem.files.case.quantities import Folder
from qpat_fem.files.case.sound import read_series
from qpat_fem.files.output.folder import claim
from qpat_fem.files.output.pressure_images import write_pressure_images
from qpat_fem.files.reading import read_text, reading
from qpat_fem.instruments.acoustics.grid import field_of_view
from qpat_fem.inverse.sound.hearing import Hearing
from qpat_fem.inverse.sound.initial_pressure import Survey, of_view, survey
from qpat_fem.inverse.sound.outline import outlined_body, proposed_outline
from qpat_fem.inverse.sound.parameters import PARAMETERS, TISSUE


def image(console: Console, path: Path, output: Path, *, plots: bool, overwrite: bool) -> None:
    """Find the initial pressure of a case's signals, and propose the body's outline."""
    comm = console.comm
    with reading(path, "a case file"):
        case = parse_tables(read_text(path), ImageCase, "source")
    with claim(output, comm, overwrite=overwrite, cure="--overwrite"), about(path):
        folder = Folder(path.parent)
        with collectively(comm):
            data, wavelengths = read_series(case, folder)
        table, begun = case.image, time.perf_counter()
        size = table.pixel_size or getattr(case.reconstruct, "pixel_size", None)
        with about("image"):
            like = field_of_view(data[0][0], case.length_unit, size, table.size, table.origin)
            if like.values.size > 3e8:
                raise InputError(f"{like.values.size:,} pixels are too many. Raise pixel_size.")
        pulses = [x for row in data for x in row]
        options = table.model_dump(include={"smoothing", "iterations"}, exclude_none=True)
        stated = case.reconstruct.model_dump(exclude_none=True) if case.reconstruct else {}
        uncertain = {
            name: x for name, x in stated.get("uncertain", {}).items() if name in PARAMETERS
        }
        of_tissue = {TISSUE: uncertain.pop(TISSUE)} if TISSUE in uncertain else {}

        def imaged(hearing: Hearing, title: str) -> Survey:
            with console.progress(title) as advance:
                return survey(hearing, pulses, advance, **options)

        hearing = of_view(like, case.length_unit, comm, uncertain=uncertain)
        if of_tissue or sound_keys(case):
            body = stated_body(case, folder, comm)
            if body is None:
                console.say("The tissue's sound is taken to hold within the proposed outline.")
                first = imaged(hearing, "Finding the outline").images
                body = outlined_body(first, case.length_unit, comm)
            medium = sound_of(case, body, folder)
            hearing = of_view(
                like,
                case.length_unit,
                comm,
                body,
                medium,
                uncertain | of_tissue,
                stated.get("texture"),
            )
        images, explained = imaged(hearing, "Imaging")
        seconds, outline = time.perf_counter() - begun, proposed_outline(images)
        summary = {
            "explained": explained,
            **hearing.speeds(),
            "seconds": seconds,
            "length_unit": case.length_unit,
            "sources": len(data),
            "wavelengths": wavelengths,
            "case_file": str(path),
        }
        with collectively(comm):
            if comm.rank == 0:
                write_pressure_images(output, images, outline, summary)
        console.say(describe_speeds(summary))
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
