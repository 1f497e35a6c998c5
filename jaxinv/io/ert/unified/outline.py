"""The counts and headers by which the format is known."""

import re
import urllib.parse

from jaxinv.io.ert.columns import ROLES, Column, parse_words, with_map_names
from jaxinv.io.text import Line, TextFile
from jaxinv.physics.ert.site import MAX_ELECTRODES

SITE = "jaxinv:"
IP_VALID = "ipvalid"  # a column that is 0 where the IP value is missing


def matches(file: TextFile) -> bool:
    """Whether a count of electrodes is followed by readings, or by the start of them."""
    if uncounted_header(file) is not None:
        return True
    if (first := first_count(file)) is None:
        return False
    count = int(file.number(file.lines[first].fields[0]) or 0)
    rest = file.lines[first + 1 : first + 10 * MAX_ELECTRODES]
    is_named = any(table_header(line, "electrodes") for line in rest[:3])
    rows: list[Line] = []
    for line in rest:
        numbers = file.leading_numbers(line)
        if not numbers and table_header(line, "readings"):
            return is_named or _are_positions(file, rows, count)
        is_reading = len(numbers) > 4 and all(value.is_integer() for value in numbers[:4])
        is_counted = any(is_count(file, row) for row in rows[-2:])
        if is_reading and (is_counted or len(rows) in (count, count + 1)):
            return is_named or _are_positions(file, rows, count)
        rows += [line] if line.fields else []
    is_alone = not any(is_count(file, line) for line in rows)
    is_cut = len(rows) < count if is_alone else len(rows) == count + 1
    return is_named and is_cut


def uncounted_header(file: TextFile) -> Line | None:
    """A header of positions with no count above it, in a file that has one of readings too."""
    comments = [line for line in file.lines[: 2 * MAX_ELECTRODES] if not line.fields]
    first = next((line for line in comments if table_header(line, "electrodes")), None)
    if first is None or not any(table_header(line, "readings") for line in comments):
        return None
    place = file.lines.index(first)
    is_above_rows = any(map(file.is_numeric, file.lines[place + 1 : place + 2]))
    is_counted = any(is_count(file, line) for line in file.lines[: place + 2])
    return first if is_above_rows and not is_counted else None


def site_remark(file: TextFile) -> dict[str, str] | None:
    """What the format has no place for, from a comment such as 'jaxinv: ground water_level=0'."""
    for line in file.lines[:200]:
        if (text := line.comment.strip()).lower().startswith(SITE):
            words = re.findall(r"([a-z_]+)(?:=([^\s;]+))?", text[len(SITE) :], re.IGNORECASE)
            return {name.lower(): urllib.parse.unquote(value.strip(',"')) for name, value in words}
    return None


def first_count(file: TextFile) -> int | None:
    rows = 0
    for index, line in enumerate(file.lines[:200]):
        if is_count(file, line):
            return index
        if (rows := rows + file.is_numeric(line)) > 2:
            break
    return None


def _are_positions(file: TextFile, rows: list[Line], count: int) -> bool:
    """Whether they are mostly short rows of numbers, as many as announced or before a count."""
    short = sum(file.is_numeric(row) and len(row.fields) <= 3 for row in rows)
    return 2 * short > len(rows) > 2 and (
        short == count or any(is_count(file, row) for row in rows)
    )


def table_header(line: Line, what: str) -> list[Column]:
    """The columns, if the line is a header for such a table."""
    named = parse_words(" ".join(line.fields) or line.comment)
    named = named if what == "readings" else with_map_names(named)
    known = [column.name for column in named if column.is_known]
    # A remark that happens to mention a column is no header.
    is_header = set(ROLES if what == "readings" else "x") <= set(known) and (
        named[0].is_known or 2 * len(known) > len(named)
    )
    return named if is_header else []


def is_count(file: TextFile, line: Line) -> bool:
    value = file.number(line.fields[0]) if len(line.fields) == 1 else None
    return value is not None and value >= 0 and value.is_integer()
