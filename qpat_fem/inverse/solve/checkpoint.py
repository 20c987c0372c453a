"""The last iterate of a reconstruction, in a form that any number of ranks can go on from."""

import json
import os
import time
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qpat_fem.base.errors import InputError, about
from qpat_fem.base.parallel import collectively, total
from qpat_fem.base.spaces import Rows
from qpat_fem.geometry.domain import Domain
from qpat_fem.instruments.acoustics.grid import FITTED_PIXEL, heard_pixels
from qpat_fem.inverse.result import Iterate
from qpat_fem.model.detectors import Signals

_FORMAT = 1
#: Writing checkpoints takes at most about this share of a run's time.
_SHARE = 0.1
# Figures of the same problem agree to this on any number of ranks.
_SAME = 1e-5
# Raise this number when a change to the light or the noise changes the signatures. A checkpoint
# with another is then held to the first figure of its signature alone, and to this share.
_SOLVER, _SAME_BY_ANOTHER_SOLVER = 4, 0.1
# From this number on, the default pixels of series follow the detectors' response.
_FOLLOWS_RESPONSE = 4
_UNREADABLE = OSError, EOFError, LookupError, TypeError, ValueError, zipfile.BadZipFile


def saved_state(path: Path) -> dict[str, Any] | None:
    """All of a checkpoint but its fields, unchecked; None if the file cannot be read."""
    try:
        with np.load(path, allow_pickle=False) as file:
            return dict(json.loads(str(file["state"])))
    except _UNREADABLE:
        return None


def saved_pixel_size(path: Path, body: Domain, data: Sequence[Any]) -> float | None:
    """The size of a checkpoint's pixels, if the ``data`` are series and it may not be the default.

    A run goes on with the pixels that it had. Their default size used to be sound's way in a fixed
    number of samples, whatever the response. This is collective.
    """
    if not data or not all(isinstance(x, Signals) for x in data):
        return None
    state = body.world.bcast(saved_state(path) if body.world.rank == 0 else None)
    if state is None:
        return None
    if state.get("solver", 1) >= _FOLLOWS_RESPONSE:
        return state.get("pixel_size")
    return min(float(heard_pixels(body, x.detectors, None, FITTED_PIXEL).spacing[0]) for x in data)


class Checkpoints:
    """One file. Every method is collective.

    Args:
        problem, signature: a text and some numbers that tell this problem from any other.
        restart_hint: how the user starts again, in words.
        pixel_size: that of the run's options, which `saved_pixel_size` finds again.
    """

    def __init__(
        self,
        path: Path,
        domain: Domain,
        problem: str,
        restart_hint: str,
        signature: Sequence[float] = (),
        pixel_size: float | None = None,
    ) -> None:
        self._pixel_size = pixel_size
        self._path, self._domain, self._problem = path, domain, problem
        self._restart_hint, self._signature = restart_hint, list(signature)
        # A mesher of another version may make another mesh of the same files.
        centres = domain.cells.centres / np.linalg.norm(domain.high - domain.low)
        moments = total(domain.comm, np.cos(domain.cells.ids) @ centres)
        self._mesh = [domain.cell_count, *(moments / np.sqrt(domain.cell_count)).tolist()]
        self._due = 0.0
        self._unsaved: Iterate | None = None

    def exists(self) -> bool:
        return bool(self._domain.world.bcast(self._path.exists()))

    def offer(self, iterate: Iterate) -> None:
        """Save an iterate, unless the last one was saved so lately that this would slow the run."""
        self._unsaved = iterate
        if self._domain.world.bcast(time.monotonic() >= self._due):
            self.flush()

    def flush(self) -> None:
        """Save the last iterate that was offered. A kill meanwhile leaves the one before."""
        iterate, self._unsaved, begun = self._unsaved, None, time.monotonic()
        if iterate is None:
            return
        rows, failure = Rows(self._domain.comm, iterate.sites), None
        fields = [rows.gather(values) for values in iterate.fields.values()]
        if self._domain.world.rank == 0:
            state = {k: x for k, x in vars(iterate).items() if k not in ("fields", "sites")}
            state |= {"format": _FORMAT, "problem": self._problem, "names": list(iterate.fields)}
            state |= {"mesh": self._mesh, "signature": self._signature, "solver": _SOLVER}
            state |= {} if self._pixel_size is None else {"pixel_size": self._pixel_size}
            text = json.dumps(state, default=lambda value: np.asarray(value).tolist())
            partial = self._path.with_name(f".{self._path.name}.writing")
            try:
                partial.parent.mkdir(parents=True, exist_ok=True)
                with partial.open("wb") as file:
                    np.savez(file, state=text, fields=np.array(fields))
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(self._path)
            except OSError as error:
                failure = f"{self._path}: the checkpoint could not be written: {error.strerror}."
        if failure := self._domain.world.bcast(failure):
            raise OSError(failure)
        self._due = begun + (time.monotonic() - begun) / _SHARE

    def load(self) -> Iterate:
        """The saved iterate, on all cells or pixels."""
        with collectively(self._domain.world), about(self._path):
            try:
                with np.load(self._path, allow_pickle=False) as file:
                    return self._checked(json.loads(str(file["state"])), file["fields"])
            except InputError:
                raise
            except _UNREADABLE:
                raise InputError(
                    f"this cannot be read as a checkpoint; {self._restart_hint}."
                ) from None

    def remove(self) -> None:
        """Drop the checkpoint of a run that has finished."""
        if self._domain.world.rank == 0:
            self._path.unlink(missing_ok=True)

    def _checked(self, state: dict, fields: np.ndarray) -> Iterate:
        # Another mesh also changes the signature, so this cause must be named first.
        same_cells = state.get("mesh", self._mesh)[0] == self._mesh[0]
        if self._domain.mixture is not None and not same_cells:
            raise InputError(
                "this checkpoint is of another mesh than the present one, over whose cells thin "
                "parts are averaged. If its mesh followed every outline, set follow_thin_parts in "
                f"read_domain or [mesh]. Otherwise undo the change, or {self._restart_hint}."
            )
        same = state.pop("format") == _FORMAT and state.pop("problem") == self._problem
        stored, own, within = state.pop("signature", []), self._signature, _SAME
        if state.pop("solver", 1) != _SOLVER:
            stored, own, within = stored[:1], own[:1], _SAME_BY_ANOTHER_SOLVER
        if not (same and np.allclose(stored, own, within, 0)):
            raise InputError(
                "the case or one of its files has changed since this checkpoint. Undo the change "
                f"(max_iterations, tolerance and [output] are free), or {self._restart_hint}."
            )
        if not np.allclose(state.pop("mesh", self._mesh), self._mesh, rtol=0, atol=1e-6):
            raise InputError(
                "the case now gives another mesh than at this checkpoint. Go on with the "
                f"versions that wrote it, or {self._restart_hint}."
            )
        state.pop("pixel_size", None)
        named = dict(zip(state.pop("names"), fields, strict=True))
        return Iterate(fields=named, sites=np.arange(fields.shape[1]), **state)
