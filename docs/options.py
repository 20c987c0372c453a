"""Write the tables of options in case-file.md from their declarations: python docs/options.py"""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any

from qpat_fem.forward.options import SolverOptions
from qpat_fem.inverse.options import Options

PAGE = Path(__file__).with_name("case-file.md")


def row(option: dataclasses.Field[Any]) -> str:
    default, facts = option.default, option.metadata
    shown = "required" if default is dataclasses.MISSING else ""
    if not shown and default not in (None, ()):
        shown = f"`{json.dumps(default)}`"
    choices = ", ".join(f'"{choice}"' for choice in facts["choices"])
    meaning = f"{choices}. " * bool(choices) + facts["description"]
    return f"| `{option.name}` | {shown} | {re.sub(r'(".*?")', r'`\1`', meaning)} |\n"


def updated(text: str) -> str:
    for declared in (SolverOptions, Options):
        mark = f"<!-- docs/options.py writes this table from {declared.__name__}. -->\n"
        rows = "".join(map(row, dataclasses.fields(declared)))
        before, after = text.split(mark)
        table = f"\n| key | default | meaning |\n|---|---|---|\n{rows}"
        text = before + mark + table + re.sub(r"\A\n(\|.*\n)*", "", after)
    return text


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text("utf-8")), "utf-8")
