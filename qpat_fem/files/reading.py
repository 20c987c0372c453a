"""What all readers share: finding a file, decoding its text, and saying where a fault lies."""

import codecs
import difflib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from qpat_fem.base.errors import InputError, about, unknown_name

type PathLike = str | os.PathLike[str]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: How HDF5, Pillow, gzip, NumPy, SciPy, NiBabel and VTK say that a file ended early.
_RAN_OUT = re.compile(
    r"truncated file|file is truncated|ended before the end-of-stream|Failed to read all data"
    r"|EOF: reading|could not read bytes|Expected \d+ bytes, got"
    r"|Error reading binary data|Unexpected EOF|Premature EOF"
)


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Blame the file for whatever goes wrong in the block. ``what`` is like "a mesh"."""
    with about(path):
        try:
            _check_file(path)
            yield
        except (InputError, Warning):
            raise
        except MemoryError:
            raise InputError("it is too large for the memory here. Crop or coarsen it.") from None
        except OSError as error:
            if _RAN_OUT.search(str(error)):
                raise cut_short("its data do") from error
            reason = error.strerror or str(error)
            raise InputError(f"cannot be read as {what}: {reason}.") from error
        except Exception as error:  # Parsers meet a damaged file with errors of every kind.
            if _RAN_OUT.search(str(error)):
                raise cut_short("its data do") from error
            reason = " ".join(f"{type(error).__name__} {error}".split())[:200]
            raise InputError(
                f"cannot be read as {what} ({reason}). Check that it is of the format that its "
                "name says and opens in the program that wrote it, or export it again."
            ) from error


def cut_short(content: str) -> InputError:
    """The error for a file that is known to stop early. ``content`` is like "its nodes do"."""
    return InputError(f"the file is cut short: it ends before {content}. Copy or save it again.")


def check_ending(path: Path, root: str) -> None:
    """Refuse an XML file that opens the element ``root`` and does not close it."""
    with path.open("rb") as file:
        head = file.read(4096)
        file.seek(max(0, path.stat().st_size - 4096))
        if f"<{root}".encode() in head and f"</{root}".encode() not in file.read():
            raise cut_short(f"its closing </{root}>")


def suffix(path: Path) -> str:
    """The ending that tells the format, in lower case and without ".gz"."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_text(path: Path) -> str:
    """A text file as editors and spreadsheets save it, with plain line ends and spaces."""
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # An old code page. Which one matters only outside comments and headings, and there a
        # wrong guess shows as a name that is not found.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("this is not a text file. Save it as plain text, in UTF-8.")
    text = re.sub("[\ufeff\u200b\x1a]", "", re.sub(r"\r*\n|\r", "\n", text))
    return re.sub("[\xa0\u202f]", " ", text).replace("\u2212", "-")


def choose(what: str, name: str, known: Iterable[str]) -> str:
    """The known name that is meant. Letter case counts only where it must."""
    names = list(known)
    if name in names:
        return name
    matches = [item for item in names if item.lower() == name.strip().lower()]
    if len(matches) != 1:
        nearest = difflib.get_close_matches(name, names, n=20, cutoff=0)
        raise unknown_name(what, name, names if len(names) <= 20 else nearest)
    return matches[0]


def _check_file(path: Path) -> None:
    if path.is_dir():
        raise InputError("this is a folder. Name a file.")
    if not path.exists():
        others = {item.name.lower(): item.name for item in path.parent.glob("*")}
        nearest = difflib.get_close_matches(path.name.lower(), others, n=1, cutoff=0.8)
        hint = f"Did you mean {others[nearest[0]]!r}?" if nearest else "Check the path."
        raise InputError(f"no such file. {hint}")
    if path.stat().st_size == 0:
        raise InputError("the file is empty. Save or copy it again.")
