"""Write the tables of keys in case-file.md from their declarations: python docs/options.py"""

import dataclasses
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qpat_fem.files.case import keys, light_keys, sound_keys, value_keys

PAGE = Path(__file__).with_name("case-file.md")
DECLARED = vars(value_keys) | vars(sound_keys) | vars(light_keys) | vars(keys)
MARK = re.compile(r"(<!-- docs/options.py writes this table from (.*?)\. -->\n)(?:\n(?:\|.*\n)+)?")


def row(name: str, required: bool, default: Any, meaning: str) -> str:
    shown = (
        "required"
        if required
        else ""
        if default in (None, (), [], {})
        else f"`{json.dumps(default)}`"
    )
    meaning = re.sub(r'(`.*?`)|(".*?")', lambda x: x[1] or f"`{x[2]}`", meaning)
    return f"| `{name}` | {shown} | {meaning} |\n"


def rows(declared: Any) -> Iterator[str]:
    """Of a dataclass of options, or of the keys that a table describes and does not inherit."""
    if dataclasses.is_dataclass(declared):
        for option in dataclasses.fields(declared):
            choices = ", ".join(f'"{choice}"' for choice in option.metadata["choices"])
            meaning = f"{choices}. " * bool(choices) + option.metadata["description"]
            yield row(option.name, option.default is dataclasses.MISSING, option.default, meaning)
        return
    for name in declared.__annotations__:
        if (key := declared.model_fields[name]).description:
            yield row(name, key.is_required(), key.default, key.description)


def updated(text: str) -> str:
    def table(mark: re.Match[str]) -> str:
        body = "".join(x for name in mark[2].split(", ") for x in rows(DECLARED[name]))
        return f"{mark[1]}\n| key | default | meaning |\n|---|---|---|\n{body}"

    return MARK.sub(table, text)


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text("utf-8")), "utf-8")
