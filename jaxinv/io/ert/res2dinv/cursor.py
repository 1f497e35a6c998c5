"""Stepping through lines that hold a heading or a flag each."""

import re

from jaxinv.io.text import Line, TextFile


class Cursor:
    def __init__(self, file: TextFile, lines: list[Line]) -> None:
        self.file, self.lines, self.place = file, lines, 0

    def peek(self) -> Line | None:
        return self.lines[self.place] if self.place < len(self.lines) else None

    def take(self, what: str) -> Line:
        if (line := self.peek()) is None:
            raise self.file.error(f"it ends before {what}", self.lines[-1])
        self.place += 1
        return line

    def heading(self, pattern: str) -> bool:
        """Whether the next line is words that match. It is then passed over."""
        line = self.peek()
        if line is None or self.file.leading_numbers(line):
            return False
        found = re.search(pattern, " ".join(line.fields), re.IGNORECASE) is not None
        self.place += found
        return found

    def flag(self, what: str, choices: tuple[int, ...]) -> int:
        line = self.take(what)
        values = self.file.leading_numbers(line)
        if len(values) != 1 or values[0] not in choices:
            found = " ".join(line.fields)[:40]
            allowed = " or ".join(map(str, choices))
            raise self.file.error(f"{what} must be {allowed}, but the line holds {found!r}", line)
        return int(values[0])
