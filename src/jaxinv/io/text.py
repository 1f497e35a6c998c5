"""Text files as people save them: any common encoding, line end, separator and decimal mark."""

import codecs
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

MAX_BYTES = 2**27

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class FormatError(ValueError):
    """A file does not hold what its format requires. The message names the file and the line."""


class Line(NamedTuple):
    number: int
    fields: list[str]
    comment: str  # what follows a '#'


class TextFile:
    """The lines of a file that hold anything, split into fields."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        with self.path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise self.error(f"it is larger than the limit of {MAX_BYTES // 2**20} MiB")
        text = _decode(content).replace("\u2212", "-").replace('"', "").rstrip("\x1a")
        if "\0" in text:
            raise self.error("it is not a text file")
        parts = [line.partition("#") for line in re.split(r"\r\n|\r|\n", text)]
        numeric = [
            body.strip()
            for body, _, _ in parts
            if re.match(r"\s*[+-]?[\d.][^a-df-z]*$", body, re.I)
        ]
        separator = _separator(numeric)
        self._decimal_comma = separator != "," and not any("." in body for body in numeric)
        lines = (
            Line(number, _split(body, separator), comment)
            for number, (body, _, comment) in enumerate(parts, start=1)
        )
        self.lines: Iterator[Line] = (line for line in lines if line.fields or line.comment)

    def error(self, cause: str, line: Line | None = None) -> FormatError:
        return FormatError(
            f"{self.path}{'' if line is None else f', line {line.number}'}: {cause}."
        )

    def number(self, field: str) -> float | None:
        """The field's value, or None if it is no number."""
        field = field.replace(",", ".") if self._decimal_comma else field
        return float(field) if _NUMBER.fullmatch(field) else None

    def require_number(self, line: Line, column: int, name: str, finite: bool = False) -> float:
        field = line.fields[column]
        value = self.number(field)
        if value is None or (finite and not math.isfinite(value)):
            hint = "; the file mixes commas and points in its numbers" if "," in field else ""
            raise self.error(f"{name} must be a number, but is {field[:40]!r}{hint}", line)
        return value


def _decode(content: bytes) -> str:
    encoding = next((e for mark, e in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content.count(0) > 0.4 * len(content):
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    if encoding is not None:
        return content.decode(encoding, errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Code pages agree on digits and ASCII letters, and nothing else is interpreted.
        return content.decode("cp1252", errors="replace")


def _separator(numeric: list[str]) -> str | None:
    """What parts the fields on most lines. None stands for blanks."""
    for separator, least in ((";", 1), (",", 2)):
        split = [line for line in numeric if line.count(separator) >= least]
        if separator == ",":  # Decimal commas come with blanks between digits.
            split = [line for line in split if not re.search(r"\d\s+[+-]?[\d.]", line)]
        if split and 2 * len(split) >= sum(len(re.split(r"[\s,;]+", n)) > 2 for n in numeric):
            return separator
    return None


def _split(body: str, separator: str | None) -> list[str]:
    if separator is None or separator not in body:
        return body.split()
    fields = [field.strip() for field in body.split(separator)]
    while fields and not fields[-1]:  # Spreadsheets pad short rows.
        fields.pop()
    return fields
