"""Telling a profile's format from its content."""

from pathlib import Path

import numpy as np

from jaxinv.io.ert import abem, protocol, res2dinv, sting, table, ubc, unified, unknown
from jaxinv.io.ert.deviations import mend_deviations
from jaxinv.io.ert.electrodes import Listing, place_electrodes, read_electrodes
from jaxinv.io.ert.profile import Profile, detach_remote_electrodes, to_survey
from jaxinv.io.ert.signs import SIGNS, mend_signs
from jaxinv.io.text import NotTextError, TextFile
from jaxinv.physics.ert.survey import ERTSurvey
from jaxinv.validation import FormatError, require_choice, require_positive, warn


def read_ert(
    path: str | Path,
    *,
    electrodes: str | Path | None = None,
    spacing: float | None = None,
    sign: str = "auto",
) -> ERTSurvey:
    """Read a resistivity profile: unified, Res2DInv, UBC DCIP2D, R2, Syscal, AGI, ABEM or a table.

    Readings keep their order. The apparent resistivity is the file's own where it has one, else
    resistance times the geometric factor. Readings that cannot be used stay in place, and are
    false in `valid`. Whatever has to be assumed is said in a warning.

    Args:
        electrodes: a file of positions and elevations. With a row for each electrode it replaces
            their positions; otherwise it is terrain, and their elevations are interpolated.
        spacing: in metres, for a table or an R2 protocol that numbers its electrodes.
        sign: the file's convention. "written" keeps the signs, "reversed" changes them all, and
            "magnitude" makes every apparent resistivity positive. "auto" infers it.

    Raises:
        FormatError: naming the line, if a file is damaged or is no profile on the ground.
    """
    if spacing is not None:
        require_positive("spacing", spacing)
    require_choice("sign", sign, SIGNS)
    try:
        file = TextFile(path)
    except NotTextError as error:
        raise FormatError(f"{error} It is in {unknown.KNOWN}.") from None
    with np.errstate(all="ignore"):  # Unusable values become NaN, and the survey lists them.
        listing = None if electrodes is None else read_electrodes(TextFile(electrodes))
        profile = _read_profile(file, listing, spacing)
        detach_remote_electrodes(file, profile)
        if listing is not None and not profile.is_placed:
            place_electrodes(file, profile, listing)
        mend_deviations(file, profile)
        survey = to_survey(file, profile)
        if mend_signs(file, profile, survey, sign):
            survey = to_survey(file, profile)
    for note in file.notes + ([] if listing is None else listing.file.notes):
        warn(note)
    return survey


def _read_profile(file: TextFile, listing: Listing | None, spacing: float | None) -> Profile:
    unknown.refuse_foreign(file)
    formats = {
        sting: sting.matches,
        table: _is_table,
        protocol: protocol.matches,
        res2dinv: res2dinv.matches,
        unified: unified.matches,
        ubc: ubc.matches,
    }
    found = next((module for module, matches in formats.items() if matches(file)), None)
    if found is None:
        raise unknown.refusal(file)
    file.require_whole()
    if found is table:
        return table.read(file, None if listing is None else listing.places, spacing)
    if found is protocol:
        return protocol.read(file, listing, spacing)
    if spacing is not None and found is not sting:
        raise file.error("the spacing is only for files that number their electrodes")
    return found.read(file)


def _is_table(file: TextFile) -> bool:
    """A comment in a UBC file may name its columns too, but they mean what UBC says."""
    if abem.matches(file):
        return True
    place = table.header_place(file)
    return place is not None and bool(file.lines[place].fields or not ubc.is_marked(file))
