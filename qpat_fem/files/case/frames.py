"""A case with a series of frames, as one case for each."""

from qpat_fem.base.errors import InputError
from qpat_fem.files.case.keys import CaseFile


def frame_numbers(case: CaseFile) -> list[int]:
    """Those that the key ``frames`` names, in its order."""
    frames = case.frames
    if frames is None:
        return []
    return frames.values or list(range(frames.first, (frames.last or 0) + 1))


def at_frame(case: CaseFile, frame: int) -> CaseFile:
    """The case whose data and signals are those of one frame."""
    sources = []
    for number, source in enumerate(case.source, start=1):
        key = "data" if source.signals is None else "signals"
        tables = []
        for table in getattr(source, key) or ():
            index = table.index or {}
            if "frame" in map(str.lower, index):
                raise InputError(f"source {number}: give frames or an index of one, not both.")
            tables.append(table.model_copy(update={"index": index | {"frame": frame}}))
        sources.append(source.model_copy(update={key: tables or None}))
    return case.model_copy(update={"source": sources, "frames": None})
