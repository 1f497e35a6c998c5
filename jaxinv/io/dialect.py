"""Telling how a text file was saved: its comments, its separator and its decimal mark."""

import re

# What a spreadsheet leaves in a cell that has no value, in any language: #N/A, #REF!, #WERT!, ####.
_ERROR_CELL = re.compile(r"#(N/[A-Z]|NV|[¡¿]?[A-ZÄÖÜ]+(/0)?[!?]|#{2,})(?=\s*[,;\t]|\s+[-+]?\d|$)")
# Fortran's columns touch where a value fills its width. Its exponents have two digits.
_TOUCHING = re.compile(r"(\.\d+(?:[ED][+-]\d\d)?(?=-\d*\.\d)|\.\d+[ED][+-]\d\d(?=\d+\.\d))")
_OVERFLOW = re.compile(r"(?<=\d)\s*\*{5,}")


def split_comment(row: str) -> tuple[str, str]:
    if "#" not in row and "!" not in row:
        return row, ""
    masked = row
    if re.search(r"\d", row):
        masked = _ERROR_CELL.sub(lambda cell: "0" * len(cell[0]), row)
    mark = re.search(r'^[\s"]*[#!]|(?<=[\d\s])[#!]', masked)
    # After words it is data, as in a line named L1#2.
    follows_words = mark is not None and re.search(r"[a-cf-z]", masked[: mark.start()], re.I)
    if mark is None or (follows_words and re.search(r"\d.*[,;\t]|[,;\t].*\d", row)):
        return row, ""
    return row[: mark.start()], row[mark.end() :] or " "


def parted_columns(row: str) -> str:
    """A row of fixed-width columns, with a blank between any that touch.

    Fortran prints stars for a value that is too wide, which then counts as missing.
    """
    return _OVERFLOW.sub(" nan ", _TOUCHING.sub(r"\1 ", row))


def find_separator(rows: list[str]) -> str | None:
    """What parts the cells of the rows that have several. None stands for blanks."""
    rows = [row.strip(" ") for row in rows if len(re.findall(r"[\d.]+", row)) > 1]
    for separator in ";|":
        if 2 * sum(separator in row for row in rows) > len(rows):
            return separator
    rows = [
        row for row in rows if len(re.findall(r"[a-z]", row, re.I)) <= len(re.findall(r"\d", row))
    ] or rows
    with_commas = [row for row in rows if "," in row]
    # A decimal comma stands alone between digits, in a word with no point, among blanks.
    decimal = [
        row
        for row in with_commas
        if re.search(r"\d\s+[+-]?[\d,]", row)
        and not re.search(r",[^\s,]*,|,[^\d]|,$|\.\S*,|,\S*\.", row)
    ]
    if 2 * len(decimal) < len(with_commas) and 20 * len(with_commas) > len(rows):
        return ","
    return "\t" if 2 * sum("\t" in row.strip() for row in rows) > len(rows) else None


def has_mostly_points(rows: list[str]) -> bool:
    return 2 * sum(bool(re.search(r"\d\.\d", row)) for row in rows) > len(rows)


def has_decimal_commas(fields: list[str], separator: str | None) -> bool:
    def numbers_with(mark: str) -> list[str]:
        pattern = rf"[+-]?\d*[{mark}]\d*([ed][+-]?\d+)?"
        return [field for field in fields if re.fullmatch(pattern, field, re.I)]

    commas, points = map(numbers_with, ",.")
    # Between commas, quoted values such as "1,234" prove nothing by themselves.
    if separator == "," and all(map(could_be_thousands, commas)):
        return False
    return len(commas) > len(points)


def could_be_thousands(field: str) -> bool:
    return re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", field) is not None


def is_cut_short(rows: list[list[str]]) -> bool:
    """Whether the last number has lost some of the decimals that all the rows before it have."""
    if len(rows) < 12 or len({len(row) for row in rows}) > 1 or len(rows[0]) < 2:
        return False
    *others, last = (re.fullmatch(r"[+-]?\d*(?:[.,](\d*))?", row[-1]) for row in rows)
    decimals = {len(match[1] or "") if match else -1 for match in others}
    # Writers that drop trailing zeros give short numbers by chance, but never a trailing zero.
    is_padded = any(row[-1].endswith("0") for row in rows[:-1])
    return (
        last is not None and is_padded and len(decimals) == 1 and len(last[1] or "") < min(decimals)
    )
