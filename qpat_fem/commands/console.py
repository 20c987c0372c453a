"""What the first rank tells the user: lines, warnings and progress."""

import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from qpat_fem.base.parallel import Comm
from qpat_fem.base.progress_bar import Advance, as_line, progress_bar
from qpat_fem.forward.illumination import LOSSES
from qpat_fem.forward.simulation import Simulation
from qpat_fem.inverse.result import Reconstruction

#: Seconds for which a solve may still refuse its input before the warnings are printed.
_HOLD = 5.0
#: Seconds between lines of progress where there is no terminal, as under mpirun or in a log.
_PAUSE = 2.0
#: The same while the input is read, and the seconds before the first such line.
_QUICK = 5.0
#: The regions whose means are printed. All are in the result folder.
_REGIONS = 8
#: An input is named if knowing it would leave less than this share of the intervals.
_WORTH_KNOWING = 0.9


def describe_losses(energy: Sequence[Mapping[str, float]]) -> str:
    """What became of the beams of some images; nothing if they have none."""
    emitted, missed, reflected, dimmed = (
        sum(image.get(key, 0) for image in energy) for key in LOSSES
    )
    if not emitted:
        return ""
    return (
        f"Of the beams' energy, {missed / emitted:.1%} misses the body and "
        f"{reflected / emitted:.1%} is reflected."
    ) + f" The surroundings absorb {dimmed / emitted:.1%}." * bool(dimmed)


class Console:
    """Silent on all ranks but the first. Each warning is printed once."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self._speaks = comm.rank == 0
        self._seen: set[str] = set()
        self._held: list[str] = []
        self._holding = True

    def say(self, text: str = "") -> None:
        """Print a line."""
        if self._speaks:
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "replace").decode(encoding), flush=True)

    def warn(self, text: str) -> None:
        """Print a warning as one line, once it is clear that the input is not refused."""
        if self._speaks and text not in self._seen:
            self._seen.add(text)
            self._held.append(" ".join(text.split()))
        if not self._holding:
            self._release()

    def close(self, *, drop_warnings: bool) -> None:
        """Print or forget the warnings that are still held back."""
        if drop_warnings:
            self._held.clear()
        self._release()

    @contextmanager
    def progress(self, title: str) -> Iterator[Advance]:
        """Gives ``advance(text, share)``. The share that is done is None if no one knows it."""
        terminal, begun, due = sys.stdout.isatty(), time.monotonic(), 0.0

        def advance(text: str, share: float | None) -> None:
            nonlocal due
            self._release()
            move(text, share)
            if not terminal and (time.monotonic() >= due or share == 1):
                due = time.monotonic() + _PAUSE
                self.say(as_line(title, text, share, time.monotonic() - begun))

        timer = threading.Timer(_HOLD, self._release)
        timer.start()
        try:
            with progress_bar(title, self._speaks, sys.stdout) as move:
                yield advance
        finally:
            timer.cancel()

    @contextmanager
    def preparing(self, title: str) -> Iterator[Advance]:
        """Like `progress`, while the input may still be refused. Quick work leaves no line."""
        terminal, begun = sys.stdout.isatty(), time.monotonic()
        due = begun + _QUICK

        def advance(text: str, share: float | None) -> None:
            nonlocal due
            move(text, share)
            if not terminal and time.monotonic() >= (begun + _QUICK if share == 1 else due):
                due = time.monotonic() + _QUICK
                self.say(as_line(title, text, share, time.monotonic() - begun))

        with progress_bar(title, self._speaks, sys.stdout) as move:
            yield advance

    def _release(self) -> None:
        self._holding = False
        held, self._held = self._held, []
        for text in held:
            print(f"qpat: warning: {text}", file=sys.stderr, flush=True)


def describe_error(result: Simulation | Reconstruction) -> str:
    """The light's estimated error, and the resolution that it was reached with."""
    parts = ", ".join(f"{name} {x:.1%}" for name, x in result.error_parts.items() if x >= 5e-4)
    resolution = "{light_cells:,} cells and {ordinates} ordinates".format(**result.settings)
    error = f"{result.estimated_error:.1%}" + f" ({parts})" * bool(parts)
    return f"The light's estimated error is {error} with {resolution}."


def describe_speeds(found: Mapping[str, Any]) -> str:
    """The speeds of sound among a result's settings."""
    text = f"Sound travels at {found['sound_speed']:.1f} m/s in the surroundings"
    if "tissue_sound_speed" in found:
        text += f", and at {found['tissue_sound_speed']:.1f} in the tissue on average"
    return text + "."


def describe_intervals(result: Reconstruction) -> Iterator[str]:
    """Lines on the uncertain inputs, the first regions' means, and what to measure."""

    def text(x: Mapping[str, float]) -> str:
        return f"{x['mean']:.4g}" + (f" ({x['low']:.4g} to {x['high']:.4g})" if "low" in x else "")

    for name, factor in result.factors.items():
        if name != "scale" or "low" in factor:
            yield f"Fitted for {name}: {text(factor)}"
    for region, fields in list(result.regions.items())[:_REGIONS]:
        yield f"Region {region}: " + ", ".join(f"{name} {text(x)}" for name, x in fields.items())
    for name, share in list(result.narrowing.items())[:1]:
        if share < _WORTH_KNOWING:
            yield (f"Knowing the {name} would narrow the intervals most, to {share:.0%}.")
