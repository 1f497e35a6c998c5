"""Telling how a text file was saved: its encoding, its separator and its decimal mark."""

import codecs
import re
import unicodedata

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(content: bytes) -> str:
    """The text, with no-break spaces, minus signs and the like in their plain forms."""
    text = unicodedata.normalize("NFKC", _as_unicode(content))
    return text.replace("\u2212", "-").replace("\ufeff", "").rstrip("\x1a")


def _as_unicode(content: bytes) -> str:
    encoding = next((e for mark, e in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content.count(0) > 0.4 * len(content):
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    if encoding is not None:
        return content.decode(encoding, errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Code pages agree on digits and ASCII letters, and little else is interpreted.
        return content.decode("cp1252", errors="replace")


def split_comment(row: str) -> tuple[str, str]:
    mark = re.search(r'^[\s"]*[#!]|(?<=[\d\s])[#!](?!DIV|N/A|NUM|VALUE|REF)', row)
    # After words it is data, as in a line named L1#2. So is a spreadsheet's #N/A.
    follows_words = mark is not None and re.search(r"[a-cf-z]", row[: mark.start()], re.I)
    if mark is None or (follows_words and re.search(r"\d.*[,;\t]|[,;\t].*\d", row)):
        return row, ""
    return row[: mark.start()], row[mark.end() :] or " "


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
