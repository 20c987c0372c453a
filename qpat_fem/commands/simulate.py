"""``qpat simulate``."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qpat_fem.base.errors import ConvergenceError, about
from qpat_fem.commands.console import Console, describe_error, describe_losses
from qpat_fem.commands.plot import draw
from qpat_fem.commands.running import solving
from qpat_fem.files.case.keys import CaseFile
from qpat_fem.files.case.parsing import read_case_file
from qpat_fem.files.case.study import Study, load_study
from qpat_fem.files.output.folder import CHECKPOINT, claim
from qpat_fem.files.output.writing import write_claimed
from qpat_fem.forward.simulation import Simulation
from qpat_fem.instruments.acoustics.recording import check_recordable, record
from qpat_fem.model.detectors import Signals


def simulate(
    console: Console, path: Path, output: Path, *, groups: int | None, plots: bool, overwrite: bool
) -> None:
    """Solve a case for its light and write the result folder."""
    case = read_case_file(path)
    with claim(output, console.comm, overwrite=overwrite, cure="--overwrite"):
        study = load_study(path, case, console.comm, inverse=False, groups=groups)
        with about(path):
            check_recordable(study.experiment.domain, study.detectors, study.medium)
        failure = None
        try:
            with solving(path):
                result = solve(console, study)
        except ConvergenceError as error:
            if not isinstance(error.result, Simulation):
                raise
            failure, result = str(error), error.result
        with solving(path):
            signals = _recorded(case, study, result)
        extra = study.provenance | {"converged": failure is None}
        write_claimed(result, output, study.grid, case.output.formats, extra, signals)
        if console.comm.rank == 0:
            (output / CHECKPOINT).unlink(missing_ok=True)
        if failure is not None:
            raise ConvergenceError(
                f"{failure} That result is in {output}, marked as not converged."
            )
        console.say(describe_error(result))
        if losses := describe_losses(result.energy):
            console.say(losses)
        entered, absorbed = (sum(x[key] for x in result.energy) for key in ("input", "absorbed"))
        console.say(
            f"Simulated {len(result.energy)} image(s) in {result.seconds:.1f} s; "
            f"{absorbed / entered:.1%} of the light is absorbed. Result: {output}"
        )
        if plots:
            draw(console, output)


def solve(console: Console, study: Study) -> Simulation:
    """Simulate with a progress bar."""
    with console.progress("Simulating") as advance:
        return study.experiment.simulate(
            study.medium,
            grid=study.grid,
            progress=False,
            callback=lambda done, total: advance(f"{done} of {total} images", done / total),
        )


def _recorded(case: CaseFile, study: Study, light: Simulation) -> list[list[Signals]]:
    """The series of each source at each wavelength, if the case has detectors."""
    rows = []
    for table, detectors, pressures in zip(
        case.source, study.detectors, light.pressure, strict=False
    ):
        count = len(pressures)
        wavelengths = [None] * count if light.wavelengths is None else light.wavelengths.tolist()
        energies = np.resize(table.energy, count).tolist() if table.energy else [None] * count
        pulses = []
        for pressure, wavelength, energy in zip(pressures, wavelengths, energies, strict=True):
            heard = record(light.domain, pressure, detectors, medium=study.medium)
            detectors = heard.detectors  # The first pulse has settled the number of samples.
            pulses.append(replace(heard, wavelength=wavelength, pulse_energy=energy))
        rows.append(pulses)
    longest = max((x.values.shape[1] for row in rows for x in row), default=0)
    return [
        [
            replace(x, values=np.pad(x.values, [(0, 0), (0, longest - x.values.shape[1])]))
            for x in row
        ]
        for row in rows
    ]
