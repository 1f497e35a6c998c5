"""Telling a profile's format from its content."""

from pathlib import Path

import numpy as np

from jaxinv.io.ert import res2dinv, sting, table, ubc, unified
from jaxinv.io.ert.electrodes import place_electrodes, read_electrodes
from jaxinv.io.ert.profile import along_x, detach_remote_electrodes, to_survey
from jaxinv.io.text import TextFile
from jaxinv.physics.survey import ERTSurvey
from jaxinv.validation import require_positive


def read_ert(
    path: str | Path, *, electrodes: str | Path | None = None, spacing: float | None = None
) -> ERTSurvey:
    """Read a resistivity profile: unified, Res2DInv, UBC DCIP2D, Syscal, AGI or a plain table.

    Readings keep their order and sign. The apparent resistivity is the file's own where it has one,
    else resistance times the geometric factor. Readings that cannot be used stay in place, and are
    false in `valid`.

    Args:
        electrodes: a file of positions and elevations. With a row for each electrode it replaces
            their positions; otherwise it is terrain, and their elevations are interpolated.
        spacing: in metres, for a table whose columns a, b, m and n number the electrodes.

    Raises:
        FormatError: naming the line, if a file is damaged or is no profile on the ground.
    """
    if spacing is not None:
        require_positive("spacing", spacing)
    file, placed = TextFile(path), False
    with np.errstate(all="ignore"):  # Unusable values become NaN, and the survey lists them.
        listing = None if electrodes is None else TextFile(electrodes)
        listed = None if listing is None else read_electrodes(listing)
        if sting.matches(file):
            profile = sting.read(file)
        elif _is_table(file):
            profile, placed = table.read(
                file, None if listed is None else along_x(*listed.T), spacing
            )
        elif spacing is not None:
            raise file.error("the spacing is only for tables that number their electrodes")
        elif ubc.matches(file):
            profile = ubc.read(file)
        elif res2dinv.header_start(file) is not None:
            profile = res2dinv.read(file)
        elif any(unified.is_count(file, line) for line in file.lines[:200]):
            profile = unified.read(file)
        else:
            raise file.error(
                "it is in none of the formats that can be read: unified, Res2DInv, UBC DCIP2D, "
                "Syscal, AGI .stg, or a table under a header such as 'ax bx mx nx rhoa'"
            )
        detach_remote_electrodes(file, profile)
        if listing is not None and listed is not None and not placed:
            place_electrodes(file, profile, listing, listed)
        return to_survey(file, profile)


def _is_table(file: TextFile) -> bool:
    """A comment in a UBC file may name its columns too, but they mean what UBC says."""
    place = table.header_place(file)
    return place is not None and bool(file.lines[place].fields or not ubc.is_marked(file))
