"""A user's names for fields, in the places that restrict what a name can be."""

import re
from collections.abc import Callable, Iterable
from xml.sax.saxutils import escape

#: MATLAB allows 63 characters in a name, and file systems 255 bytes. Both leave room for endings.
_MATLAB_LENGTH, _FILE_BYTES = 58, 200
#: What XML cannot hold even as a character reference.
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def xml_characters(name: str) -> str:
    """The name as it comes back from an XML file."""
    return _NOT_XML.sub(lambda match: f"\\u{ord(match[0]):04x}", name)


def xml_attribute(name: str) -> str:
    """The name as it must stand between double quotes, in ASCII whatever the locale."""
    marks = {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}
    return escape(xml_characters(name), marks).encode("ascii", "xmlcharrefreplace").decode()


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """For each name one for a file, which stays apart even where letter case is ignored."""

    def stem(name: str) -> str:
        plain = re.sub(r"^\.|^$|[/\\\x00-\x1f]", "_", name)
        return plain.encode(errors="replace")[:_FILE_BYTES].decode(errors="ignore")

    return _distinct(names, stem, str.casefold)


def matlab_names(names: Iterable[str]) -> dict[str, str]:
    """For each name one that MATLAB can load as a variable."""

    def variable(name: str) -> str:
        return re.sub("^(?![A-Za-z])", "x", re.sub("[^A-Za-z0-9]", "_", name))[:_MATLAB_LENGTH]

    return _distinct(names, variable, str)


def _distinct(
    names: Iterable[str], allowed: Callable[[str], str], key: Callable[[str], str]
) -> dict[str, str]:
    """Names that are allowed as they are come first. Later ones that clash get _2, _3, ..."""
    chosen: dict[str, str] = {}
    for name in sorted(names, key=lambda name: allowed(name) != name):
        taken, candidate, number = set(map(key, chosen.values())), allowed(name), 1
        while key(candidate) in taken:
            number += 1
            candidate = f"{allowed(name)}_{number}"
        chosen[name] = candidate
    return chosen
