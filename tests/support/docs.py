"""These functions extract the examples and tables from the pages under docs/."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


def blocks(page):
    """Return each fenced block as (language, text)."""
    return re.findall(r"^```(\w+)\n(.*?)^```$", (DOCS / page).read_text(), re.M | re.S)


def table(page, heading):
    """Return the rows of the tables whose first column has this heading, without backticks."""
    tables = re.findall(rf"^\| {heading} \|.*\n.*\n((?:\|.*\n)+)", (DOCS / page).read_text(), re.M)
    lines = "".join(tables).replace("`", "").splitlines()
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.S)


def sessions(page):
    """Yield the words and the output lines of each `$ crossbook ...` in a page's console blocks."""
    for block in code_blocks(page, "console"):
        for entry in re.split(r"(?m)^\$ ", block.replace("\\\n", ""))[1:]:
            command, *shown = entry.splitlines()
            yield shlex.split(command, comments=True), shown


def is_shown(out, shown):
    """Return whether a command printed those lines, where `...` stands for any lines."""
    lines = ("(.*\n)*" if line == "..." else f"{re.escape(line)} *\n" for line in shown)
    return re.fullmatch("".join(lines), out) is not None
