"""``qpat reconstruct``."""

import hashlib
import json
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from qpat_fem.base.errors import ConvergenceError, InputError, about
from qpat_fem.base.parallel import collectively
from qpat_fem.commands.console import (
    Console,
    describe_error,
    describe_intervals,
    describe_losses,
    describe_speeds,
)
from qpat_fem.commands.plot import draw
from qpat_fem.commands.running import solving
from qpat_fem.files.case.frames import at_frame, frame_numbers
from qpat_fem.files.case.keys import CaseFile
from qpat_fem.files.case.parsing import read_case_file
from qpat_fem.files.case.plausibility import doubt_of_result
from qpat_fem.files.case.study import Study, load_study
from qpat_fem.files.output.folder import CHECKPOINT, claim
from qpat_fem.files.output.record import SUMMARY
from qpat_fem.files.output.writing import write_claimed
from qpat_fem.files.reading import read_text, reading
from qpat_fem.inverse import reconstruct as driver
from qpat_fem.inverse.options import FREE_OPTIONS
from qpat_fem.inverse.result import Iterate, Reconstruction
from qpat_fem.inverse.solve.checkpoint import Checkpoints, saved_state

# A checkpoint's problem ends in this if thin parts are averaged over the cells of its mesh.
_AVERAGED = ", averaged"


class _Frame(NamedTuple):
    study: Study
    result: Reconstruction


def reconstruct(
    console: Console,
    path: Path,
    output: Path,
    *,
    data: Path | None,
    resume: bool,
    groups: int | None,
    plots: bool,
    overwrite: bool,
) -> None:
    """Recover a case's unknowns and write the result folder, whether it converges or not."""
    case, earlier = read_case_file(path), None
    if data is not None and data.resolve() == output.resolve():
        raise InputError(f"{output}: the result would replace its own data. Choose another folder.")
    flags = {"resume": resume, "plots": plots, "overwrite": overwrite}
    if not (frames := frame_numbers(case)):
        _into_folder(console, path, case, output, data, groups, None, **flags)
    elif data is not None:
        raise InputError(f"{path}: a simulation has no frames. Leave out frames, or --data.")
    for frame in frames:
        folder = output / f"frame_{frame:04d}"
        with about(path):
            one = at_frame(case, frame)
        if resume and _is_finished(console, one, folder):
            continue
        console.say(f"Frame {frame}")
        earlier = _into_folder(console, path, one, folder, None, groups, earlier, **flags)


def _is_finished(console: Console, case: CaseFile, folder: Path) -> bool:
    """Whether a folder holds a frame's result. One of another case is refused."""
    if not console.comm.bcast((folder / SUMMARY).exists() and not (folder / CHECKPOINT).exists()):
        return False
    with collectively(console.comm):
        with reading(folder / SUMMARY, "a result's summary"):
            stored = json.loads(read_text(folder / SUMMARY)).get("case", {})
        # A summary has null for an infinite bound.
        own = _problem_keys(case.model_dump(exclude_unset=True)).replace("Infinity", "null")
        if _problem_keys(stored) != own:
            raise InputError(
                f"{folder}: the case has changed since this frame was reconstructed. Undo the "
                "change, or start again with --overwrite in place of --resume."
            )
    return True


def _into_folder(
    console: Console,
    path: Path,
    case: CaseFile,
    output: Path,
    data: Path | None,
    groups: int | None,
    earlier: _Frame | None,
    *,
    resume: bool,
    plots: bool,
    overwrite: bool,
) -> _Frame:
    """An ``earlier`` frame lends its mesh and its result as a first guess."""
    comm = console.comm
    saved, finished = comm.bcast([(output / name).exists() for name in (CHECKPOINT, SUMMARY)])
    if resume and finished and not (saved or overwrite):
        raise InputError(
            f"{output}: there is a result here, but no checkpoint to resume from. To run again, "
            "choose another folder or pass --overwrite."
        )
    with claim(output, comm, overwrite=overwrite or (resume and saved), cure="--overwrite"):
        # A run goes on with the mesh that it had, even where a new run would average thin parts.
        followed = comm.bcast(not _is_averaged(output / CHECKPOINT)) if resume and saved else None
        study = load_study(
            path,
            case,
            comm,
            inverse=True,
            simulated=data,
            groups=groups,
            earlier=earlier and earlier.study,
            follow_thin_parts=followed,
            checkpoint=output / CHECKPOINT if resume and saved else None,
        )
        if resume and not saved:
            console.say(
                f"There is no checkpoint in {output}, so the run starts from the beginning."
            )
        result = solve(
            console,
            path,
            case,
            study,
            output,
            resume=resume and saved,
            plots=plots,
            earlier=earlier and earlier.result,
        )
        if doubt := doubt_of_result(study.tissue, result):
            console.warn(f"{path}: {doubt}")
        if losses := describe_losses(result.energy):
            console.say(losses)
        if result.estimated_error is not None:
            console.say(describe_error(result))
        if study.options.get("fit_scale"):
            console.say(f"The data are {result.scale:.6g} times the pressure.")
        if "sound_speed" in result.settings:
            console.say(describe_speeds(result.settings))
        if result.explained is not None:
            console.say(f"The fit explains {result.explained:.1%} of the signal.")
        for line in describe_intervals(result):
            console.say(line)
        for reason, count in result.undetermined.items():
            console.say(f"{count} cells are undetermined (NaN): {reason}.")
        how = f"Converged after {result.iterations} iteration(s)"
        console.say(
            f"{how if result.iterations else 'Reconstructed'} in {result.seconds:.1f} s. "
            f"Result: {output}"
        )
        if plots:
            draw(console, output)
    return _Frame(study, result)


def solve(
    console: Console,
    path: Path,
    case: CaseFile,
    study: Study,
    output: Path,
    *,
    resume: bool,
    plots: bool,
    earlier: Reconstruction | None = None,
) -> Reconstruction:
    """Reconstruct into a claimed folder. Short of convergence, save the last iterate and raise."""
    comm = console.comm
    problem = comm.bcast(_fingerprint(case, study.inputs) if comm.rank == 0 else None)
    if study.experiment.domain.mixture is not None:
        problem += _AVERAGED
    restart = "start again with --overwrite in place of --resume"
    checkpoints = Checkpoints(
        output / CHECKPOINT,
        study.experiment.domain,
        problem,
        restart,
        pixel_size=study.options.get("pixel_size"),
    )
    start = checkpoints.load() if resume else None
    if start is not None:
        console.say(f"Resuming after iteration {start.iteration}.")
    failure = None
    with _stop_on_signal() as stopping:
        with console.progress("Reconstructing") as advance, solving(path):

            def callback(iterate: Iterate) -> bool:
                checkpoints.offer(iterate)
                advance(str(iterate), None)
                return stopping()

            try:
                result = driver.reconstruct(
                    study.experiment,
                    study.data,
                    study.medium,
                    callback=callback,
                    resume=start or earlier,
                    progress=False,
                    **study.options,
                )
            except ConvergenceError as error:
                checkpoints.flush()
                if not isinstance(error.result, Reconstruction):
                    raise
                failure, result = str(error), error.result
        extra = study.provenance | {"resumed_after": start and start.iteration}
        write_claimed(result, output, study.grid, case.output.formats, extra)
    if failure is None:
        checkpoints.remove()
        return result
    if comm.allreduce(stopping()):
        failure = f"interrupted after iteration {result.iterations}."
    elif plots:
        draw(console, output)
    comm.barrier()
    raise ConvergenceError(
        f"{failure} The last iterate is in {output}, marked as not converged. Go on with --resume."
    )


def _fingerprint(case: CaseFile, inputs: Iterable[Path]) -> str:
    """Tells apart the problems that cases and their files pose."""
    digest = hashlib.sha256(_problem_keys(case.model_dump(exclude_unset=True)).encode())
    for path in dict.fromkeys(inputs):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _problem_keys(keys: Mapping[str, Any]) -> str:
    """A case's keys as text. When to stop and what to write do not count.

    Nor does ``follow_thin_parts``, since a checkpoint compares the mesh itself.
    """
    kept = {name: x for name, x in keys.items() if name not in ("output", "frames")}
    for table, free in [("reconstruct", FREE_OPTIONS), ("mesh", {"follow_thin_parts"})]:
        kept[table] = {name: x for name, x in keys.get(table, {}).items() if name not in free}
    return json.dumps(kept, sort_keys=True)


def _is_averaged(checkpoint: Path) -> bool:
    """Whether a checkpoint's mesh averages thin parts.

    A file that cannot be read counts as such, which is the quicker way to its refusal.
    """
    state = saved_state(checkpoint) or {}
    return str(state.get("problem", _AVERAGED)).endswith(_AVERAGED)


@contextmanager
def _stop_on_signal() -> Iterator[Callable[[], bool]]:
    """Turn the first Ctrl-C or SIGTERM into a wish to stop. A second one ends the process."""
    asked = threading.Event()

    def handler(number: int, _: Any) -> None:
        asked.set()
        signal.signal(number, signal.SIG_DFL)

    main = threading.current_thread() is threading.main_thread()
    earlier = {n: signal.signal(n, handler) for n in (signal.SIGINT, signal.SIGTERM) if main}
    try:
        yield asked.is_set
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous or signal.SIG_DFL)
