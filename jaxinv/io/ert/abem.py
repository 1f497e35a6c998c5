"""The text export of ABEM's Terrameter LS: a table between the project's settings and a log."""

import re

from jaxinv.io.ert.columns import ROLES, Column, parse_header
from jaxinv.io.text import Line, TextFile

# Its Var(%) is the spread of the stack, and no error of the reading.
_USED = {"rhoa", "r", "u", "i", *(role + axis for role in ROLES for axis in "xyz")}


def matches(file: TextFile) -> bool:
    return any(map(_is_header, file.lines[:2000]))


def isolate_table(file: TextFile) -> list[Column]:
    """Narrow the file to the table, and return a column for each cell of its rows."""
    first, *others = (line.number for line in file.lines if _is_header(line))
    after = (line for line in file.lines if line.number > first)
    ends = (line.number for line in after if re.match("-{5}", " ".join(line.fields)))
    if others:
        file.note(f"another table begins on line {others[0]}. Only the first is read")
    file.narrow(first, min([next(ends, file.lines[-1].number + 1), *others]) - 1)
    header = parse_header(file, file.lines[0])
    row = file.lines[min(1, len(file.lines) - 1)]
    if file.separator is None:  # A time then has two words, and an empty note has none.
        if any(":" in field for field in row.fields[1:3]) and not _is_header(row):
            place = next((i for i, c in enumerate(header) if c.spelling == "time"), 0)
            header.insert(place, Column("", "", "date"))
        if len(header) > len(row.fields):
            header = [column for column in header if column.spelling != "note"]
    elif len(header) > len(row.cells):  # Some versions double the tabs in the header alone.
        header = [column for column in header if column.spelling]
    return [column if column.name in _USED else column._replace(name="") for column in header]


def _is_header(line: Line) -> bool:
    text = "".join(line.fields).lower()
    return "measid" in text and "a(x" in text
