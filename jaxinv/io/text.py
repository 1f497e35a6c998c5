"""Text files as lines of fields and numbers, with errors that name the line."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import chardet

from jaxinv.io import dialect
from jaxinv.validation import FormatError

MAX_BYTES = 2**27
MAX_LINES = 2_000_000
MAX_LINE_LENGTH = 2**16
SAMPLED_LINES = 2000  # tell the separator and the decimal mark
# Code pages agree on digits and ASCII letters, and little else is read, so two stand for all.
ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "latin-1"

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.I | re.ASCII)


class Line(NamedTuple):
    number: int
    cells: list[str]  # between separators; they may be empty, or hold blanks
    fields: list[str]  # between separators or blanks
    comment: str  # what follows a '#' or a '!'


def usual_width(lines: list[Line]) -> int:
    """The number of fields in most of the lines, which damage to a few does not change."""
    return Counter(len(line.fields) for line in lines).most_common(1)[0][0]


class NotTextError(FormatError):
    """The content is not lines of text."""


class TextFile:
    """The lines of a file that hold anything, split into fields.

    Attributes:
        notes: what its readers had to assume, as sentences for warnings.
    """

    def __init__(self, path: str | Path) -> None:
        self.path, self.notes = Path(path), []
        with self.path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise self.error(f"it is larger than the limit of {MAX_BYTES // 2**20} MiB")
        found = chardet.detect(content, include_encodings=ENCODINGS, max_bytes=MAX_BYTES)
        text = content.decode(found["encoding"] or "latin-1", "replace")
        # No-break spaces and minus signs take their plain forms, and DOS's end mark is dropped.
        text = unicodedata.normalize("NFKC", text).rstrip("\x1a")
        self.text = text.replace("\u2212", "-").replace("\ufeff", "")
        if "\0" in self.text:
            raise NotTextError(
                f"{self.path}: it is not a text file. Export it as text from the program that "
                "made it."
            )
        self._rows = re.split(r"\r\n|\r|\n", self.text, maxsplit=MAX_LINES)
        if len(self._rows) > MAX_LINES or max(map(len, self._rows)) > MAX_LINE_LENGTH:
            raise NotTextError(
                f"{self.path}: it has over {MAX_LINES:,} lines, or one over {MAX_LINE_LENGTH:,} "
                "long."
            )
        self.narrow(1, len(self._rows))

    def narrow(self, first: int, last: int) -> None:
        """Keep the lines of these numbers, and tell the separator and decimal mark from them."""
        parts = [dialect.split_comment(row) for row in self._rows[first - 1 : last]]
        sample = [body for body, _ in parts if re.search(r"\d", body)][:SAMPLED_LINES]
        self.separator = dialect.find_separator(sample)
        self._has_points = dialect.has_mostly_points(sample)
        lines = (self.split(number, *part) for number, part in enumerate(parts, start=first))
        self.lines = [line for line in lines if line.fields or line.comment]
        fields = [field for line in self.lines[:SAMPLED_LINES] for field in line.fields]
        self._foreign_mark = "." if dialect.has_decimal_commas(fields, self.separator) else ","

    def rows(self, start: int = 0, stop: int | None = None) -> list[Line]:
        """Those of `lines[start:stop]` that hold more than a comment."""
        return [line for line in self.lines[start:stop] if line.fields]

    def require_whole(self) -> None:
        is_open = bool(self.lines) and self.lines[-1].number == len(self._rows)
        if is_open and dialect.is_cut_short([line.fields for line in self.lines[-12:]]):
            raise self.error("the file ends in the middle of a number", self.lines[-1])

    def split(self, number: int, body: str, comment: str = "") -> Line:
        if self.separator is None:
            cells = dialect.parted_columns(body).replace('"', " ").split()
        elif '"' in body:
            cells = next(csv.reader([body], delimiter=self.separator, skipinitialspace=True))
        else:
            cells = body.split(self.separator)
        cells = [cell.strip() for cell in cells]
        # A block of rows such as 0,100 or 0.0, 100.0 can follow others.
        if self.separator in (None, "\t") and "," in body:
            if self._has_points and len(body.split()) == 1:
                cells = body.strip().split(",")
            elif re.fullmatch(r"\s*[-+.\deE]+(\s*,\s+|\s+,)[-+.\deE\s,]+", body):
                cells = body.replace(",", " ").split()
        return Line(number, cells, " ".join(cells).split(), comment)

    def error(self, cause: str, line: Line | int | None = None) -> FormatError:
        number = line.number if isinstance(line, Line) else line
        return FormatError(f"{self.path}{'' if number is None else f', line {number}'}: {cause}.")

    def note(self, assumption: str) -> None:
        if (sentence := f"{self.path}: {assumption}.") not in self.notes:
            self.notes.append(sentence)

    def number(self, field: str) -> float | None:
        """The field's value, or None if it is no number."""
        # Among decimal commas, 1.234 may mean a thousand and more. So may 1,234 among points.
        if self._foreign_mark in field and dialect.could_be_thousands(field):
            return None
        field = field.replace(",", ".")
        return float(field.lower().replace("d", "e")) if _NUMBER.fullmatch(field) else None

    def leading_numbers(self, line: Line) -> list[float]:
        """The numbers before the line's first word."""
        values = []
        for field in line.fields:
            if (value := self.number(field)) is None:
                break
            values.append(value)
        return values

    def is_numeric(self, line: Line) -> bool:
        return 0 < len(line.fields) == len(self.leading_numbers(line))

    def from_first_row(self, lines: list[Line]) -> list[Line]:
        """The lines after any titles. A damaged first row is still mostly numbers, and is kept."""
        for index, line in enumerate(lines):
            numbers = sum(self.number(field) is not None for field in line.fields)
            below = len(lines[index + 1].fields) if index + 1 < len(lines) else 0
            is_damaged = (
                numbers == len(line.fields) - 1 == below - 1
                and line.fields[0][0] in "#+-.0123456789"
            )
            if numbers == len(line.fields) or (numbers and is_damaged):
                return lines[index:]
        return []

    def require_number(self, line: Line, field: str, name: str, finite: bool = False) -> float:
        value = self.number(field)
        if value is None or (finite and not math.isfinite(value)):
            mixed = _NUMBER.fullmatch(re.sub("[.,]", "", field)) and re.search("[.,]", field)
            hint = "; the file mixes commas and points in its numbers" if mixed else ""
            raise self.error(f"{name} must be a number, but is {field[:40]!r}{hint}", line)
        return value

    def require_numbers(self, line: Line, widths: Sequence[int], context: str) -> list[float]:
        """A row of one of so many numbers."""
        if len(line.fields) not in widths:
            expected = " or ".join(map(str, widths))
            raise self.error(
                f"expected {expected} values but found {len(line.fields)} ({context})", line
            )
        numbered = enumerate(line.fields, start=1)
        return [self.require_number(line, field, f"value {index}") for index, field in numbered]

    def require_count(self, line: Line, what: str, limit: int, column: int = 0) -> int:
        value = self.require_number(line, line.fields[column], f"the number of {what}")
        if not (value >= 0 and value.is_integer()):
            raise self.error(f"the number of {what} must be whole, but is {value:g}", line)
        if value > limit:
            raise self.error(f"{value:.0f} {what} are more than the limit of {limit:,}", line)
        return int(value)
