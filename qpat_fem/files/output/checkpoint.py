"""The last iterate of a reconstruction, in a form that any number of ranks can go on from."""

import hashlib
import json
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import collectively, total
from qpat_fem.base.spaces import Rows
from qpat_fem.files.case.keys import Case
from qpat_fem.files.output.folder import CHECKPOINT, staged
from qpat_fem.files.reading import reading
from qpat_fem.inverse.result import Iterate
from qpat_fem.model.domain import Domain

_FORMAT = 1
#: Writing checkpoints takes at most about this share of a run's time.
_SHARE = 0.1
# The keys of [reconstruct] that may change when a run is resumed.
_FREE = {"max_iterations", "tolerance", "petsc_options", "uncertainty"}


def fingerprint(case: Case, inputs: Iterable[Path]) -> str:
    """Tells apart the problems that cases pose. When to stop and what to write do not count."""
    free = {"output": True, "reconstruct": _FREE}
    keys = case.model_dump(exclude=free, exclude_unset=True)  # type: ignore[arg-type]
    digest = hashlib.sha256(json.dumps(keys, sort_keys=True).encode())
    for path in dict.fromkeys(inputs):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


class Checkpoints:
    """The checkpoint in an output folder. Every method is collective."""

    def __init__(self, folder: Path, domain: Domain, problem: str) -> None:
        self._path, self._domain, self._problem = folder / CHECKPOINT, domain, problem
        # A mesher of another version may make another mesh of the same files.
        centres = domain.cells.centres / np.linalg.norm(domain.high - domain.low)
        moments = total(domain.comm, np.cos(domain.cells.ids) @ centres) / np.sqrt(
            domain.cell_count
        )
        self._mesh = [domain.cell_count, *moments.tolist()]
        self._due = 0.0
        self._unsaved: Iterate | None = None

    def offer(self, iterate: Iterate) -> None:
        """Save an iterate, unless the last one was saved so lately that this would slow the run."""
        self._unsaved = iterate
        if self._domain.world.bcast(time.monotonic() >= self._due):
            self.flush()

    def flush(self) -> None:
        """Save the last iterate that was offered."""
        iterate, self._unsaved, begun = self._unsaved, None, time.monotonic()
        if iterate is None:
            return
        rows = Rows(self._domain.comm, iterate.sites)
        fields = [rows.gather(values) for values in iterate.fields.values()]
        if self._domain.world.rank == 0:
            state = {
                "format": _FORMAT,
                "problem": self._problem,
                "names": list(iterate.fields),
                "iteration": iterate.iteration,
                "scale": iterate.scale,
                "weights": iterate.weights,
                "misfit": iterate.misfit,
                "refinements": iterate.refinements,
                "threshold": iterate.threshold,
                "ordinates": iterate.ordinates,
                "factors": iterate.factors,
                "mesh": self._mesh,
            }
            text = json.dumps(state, default=lambda value: np.asarray(value).tolist())
            with staged(self._path.parent) as stage:
                np.savez(stage / CHECKPOINT, state=text, fields=np.array(fields))
        self._due = begun + (time.monotonic() - begun) / _SHARE

    def load(self) -> Iterate:
        """The saved iterate, on all cells or pixels."""
        with collectively(self._domain.world), reading(self._path, "a checkpoint"):
            with np.load(self._path, allow_pickle=False) as file:
                state, fields = json.loads(str(file["state"])), file["fields"]
            if state.pop("format") != _FORMAT or state.pop("problem") != self._problem:
                raise InputError(
                    "the case or one of its files has changed since this checkpoint. Undo the "
                    "change (max_iterations, tolerance and [output] are free), or start again "
                    "with --overwrite in place of --resume."
                )
            if not np.allclose(state.pop("mesh", self._mesh), self._mesh, rtol=0, atol=1e-6):
                raise InputError(
                    "the case now gives another mesh than at this checkpoint. Go on with the "
                    "versions that wrote it, or start again with --overwrite in place of --resume."
                )
            named = dict(zip(state.pop("names"), fields, strict=True))
            return Iterate(fields=named, sites=np.arange(fields.shape[1]), **state)

    def remove(self) -> None:
        """Drop the checkpoint of a run that has finished."""
        if self._domain.world.rank == 0:
            self._path.unlink(missing_ok=True)
