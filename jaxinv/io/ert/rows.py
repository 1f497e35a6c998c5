"""The rows under a header, as columns of numbers."""

import itertools

import numpy as np

from jaxinv.io.ert.columns import Column, unit_factors
from jaxinv.io.ert.polarization import IP, ip_in
from jaxinv.io.text import Line, TextFile


def read_columns(
    file: TextFile, header: list[Column], place: int, exact: bool = True
) -> tuple[dict[str, np.ndarray], list[int], IP | None]:
    """The rows under a header, their lines and any IP data. An empty cell is NaN.

    Unless `exact`, late columns may be words with blanks in them.
    """
    lines = file.rows(place + 1)
    if not lines:
        raise file.error("no rows follow the header", file.lines[place])
    by_blanks = file.separator is None or len(lines[0].cells) < 2
    if by_blanks and header[0].spelling == "elarray":
        header = header[1:]  # The array's name has any number of words.
        rows = [
            list(itertools.dropwhile(lambda f: file.number(f) is None, n.fields)) for n in lines
        ]
    else:
        rows = [line.fields if by_blanks else line.cells for line in lines]
    if by_blanks and exact and len(rows[0]) != len(header):
        raise file.error(f"expected {len(header)} values but found {len(rows[0])}", lines[0])
    wanted = unit_factors(file, header, file.lines[place])
    last = max(index for index, _ in wanted.values())
    for line, row in zip(lines, rows, strict=True):
        if line.fields[0].lower().rstrip(":") in ("total", "sum", "mean", "average"):
            raise file.error("this row sums up the others, and is no reading. Delete it", line)
        _require_width(file, line, row, rows[0], last, len(header))

    def value(line: Line, cell: str, name: str) -> float:
        if cell.lower() in ("true", "false") and name == "valid":
            return float(cell.lower() == "true")
        if not cell:
            if name in ("a", "m", "ax", "mx"):
                raise file.error(f"{name} is empty. Only B and N can be remote", line)
            return np.nan
        return file.require_number(line, cell, name)

    columns = {
        name: factor
        * np.array([value(line, row[index], name) for line, row in zip(lines, rows, strict=True)])
        for name, (index, factor) in wanted.items()
    }
    return columns, [line.number for line in lines], ip_in(file, header, rows)


def _require_width(
    file: TextFile, line: Line, row: list[str], first: list[str], last: int, named: int
) -> None:
    """A row that is cut short, or holds a stray separator, would shift its values."""
    filled, expected = (
        max(i for i, cell in enumerate(["x", *cells]) if cell) for cells in (row, first)
    )
    if file.separator is None:
        sound = len(row) == len(first) > last and len(row) >= min(named, last + 2)
    else:
        sound = len(row) > last and len(row) >= min(expected, named) and filled <= named
    if not sound:
        raise file.error(f"expected {named} values but found {len(row)}", line)
