"""What to say of a file in none of the formats."""

import re
from collections import Counter

import numpy as np

from jaxinv.io.ert.columns import parse_header
from jaxinv.io.ert.electrodes import names_positions
from jaxinv.io.text import TextFile
from jaxinv.validation import FormatError

KNOWN = (
    "none of the formats that can be read: unified, Res2DInv, Res3DInv, UBC, R2 protocol, Syscal, "
    "AGI .stg, ABEM Terrameter LS text, or a table under a header such as 'ax bx mx nx rhoa'"
)
# These hold tables that a reader would half understand.
_SIGNATURES = {
    r"^\W*Device:\W*ARES": "an ARES instrument",
    r"^\W*\* Program \* >GeoTest": "Lippmann's GeoTest",
    r"^\W*#elec_start": "ERTLab or an MPT DAS-1",
    r"\{ electrode take-out spacing \}": "ABEM's older .OHM format",
}


def refuse_foreign(file: TextFile) -> None:
    for signature, source in _SIGNATURES.items():
        if re.search(signature, file.text[:20_000], re.IGNORECASE | re.MULTILINE):
            raise file.error(f"it seems to come from {source}, and is in {KNOWN}")


def refusal(file: TextFile) -> FormatError:
    lines = file.rows(stop=200)
    rows = [[n for n in map(file.number, line.fields) if n is not None] for line in lines]
    width = (Counter(map(len, rows)).most_common(1) or [(0, 0)])[0][0]
    table = np.array([row for row in rows if len(row) == width])
    advice = "A file of electrodes goes beside a profile, as the option electrodes"
    if 2 <= width <= 7 and len(table) >= max(2, len(rows) - 4, len(rows) / 2):
        if any(names_positions(parse_header(file, line)) for line in file.lines[:5]):
            cause = "it lists electrodes or other points, and no readings"
            return file.error(f"{cause}. {advice}. By itself it is in {KNOWN}")
        steps = np.diff(table[:, :2], axis=0)
        if width <= 5 and ((steps > 0).all(axis=0) | (steps < 0).all(axis=0)).any():
            return file.error(
                f"it is in {KNOWN}. It may list electrodes, and no readings. {advice}"
            )
    return file.error(f"it is in {KNOWN}")
