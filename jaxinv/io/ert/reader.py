"""Telling a survey's format from its content."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxinv.io.ert import abem, protocol, res2dinv, res3dinv, sting, table, ubc, unified, unknown
from jaxinv.io.ert.deviations import mend_deviations
from jaxinv.io.ert.electrodes import Listing, place_electrodes, read_electrodes, read_points
from jaxinv.io.ert.ip_file import matched_ip
from jaxinv.io.ert.numbering import refuse_spacing
from jaxinv.io.ert.placement import THROUGH_ELECTRODES, Surroundings, to_survey
from jaxinv.io.ert.profile import Profile, detach_remote_electrodes, merge_shared_electrodes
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
    ground: float | str | Path | None = None,
    water_level: float | None = None,
    water_resistivity: float | None = None,
    ip: str | Path | None = None,
) -> ERTSurvey:
    """Read a resistivity survey from a file, whose format is told from its content.

    It reads the unified format, Res2DInv, Res3DInv, UBC, R2, Syscal, AGI, ABEM and plain tables.
    Readings keep their order. The apparent resistivity is the file's own where it has one, else
    resistance times the geometric factor. Readings that cannot be used stay in place, and are
    false in `valid`. Whatever has to be assumed is said in a warning.

    Args:
        path: the file of readings.
        electrodes: a file of positions and elevations. With a row for each electrode it replaces
            their positions; otherwise it is terrain, and their elevations are interpolated.
        spacing: in metres, for a table or an R2 protocol that numbers its electrodes.
        sign: the file's convention. "written" keeps the signs, "reversed" changes them all, and
            "magnitude" makes every apparent resistivity positive. "auto" infers it.
        ground: the elevation of level ground, or a file of points on it. Electrodes below it are
            buried. "electrodes" runs it through them all. By default it is inferred.
        water_level: the elevation up to which water covers the ground, in place of the file's.
        water_resistivity: in Ωm, in place of the file's. Without one, an inversion fits it.
        ip: a file of chargeabilities or phases for the same readings.

    Returns:
        An `ERTSurvey`, in metres and Ωm.

    Raises:
        FormatError: naming the line, if a file is damaged or its electrodes cannot be placed.

    Examples:
        >>> rows = ["a,b,m,n,rhoa", "1,4,2,3,100", "2,5,3,4,120"]
        >>> np.savetxt("line.csv", rows, fmt="%s")
        >>> ji.io.read_ert("line.csv", spacing=2.0)
        ERTSurvey(5 electrodes over 8 m, 2 readings, 100 to 120 Ωm)
    """
    options = electrodes, spacing, sign, ground, water_level, water_resistivity
    return read_surveys(path, *options, ip, is_series=False)[0]


def read_ert_series(
    paths: str | Path | Sequence[str | Path],
    *,
    electrodes: str | Path | None = None,
    spacing: float | None = None,
    sign: str = "auto",
    ground: float | str | Path | None = None,
    water_level: float | None = None,
    water_resistivity: float | None = None,
) -> list[ERTSurvey]:
    """Read a time-lapse series of resistivity surveys. The options are those of `read_ert`.

    Args:
        paths: a file that holds several times, or a list of files in order of time.

    Returns:
        An `ERTSurvey` for each time, as `invert_time_lapse` takes them.

    Examples:
        >>> electrodes = np.c_[np.arange(4.0), np.zeros(4)]
        >>> ji.io.write_ert("may.dat", ji.ERTSurvey(electrodes, [(0, 3, 1, 2)], [100.0]))
        >>> ji.io.write_ert("june.dat", ji.ERTSurvey(electrodes, [(0, 3, 1, 2)], [120.0]))
        >>> [each.observed.item() for each in ji.io.read_ert_series(["may.dat", "june.dat"])]
        [100.0, 120.0]
    """
    options = electrodes, spacing, sign, ground, water_level, water_resistivity
    listed = [paths] if isinstance(paths, str | Path) else paths
    return [survey for path in listed for survey in read_surveys(path, *options, None, True)]


def read_surveys(
    path: str | Path,
    electrodes: str | Path | None,
    spacing: float | None,
    sign: str,
    ground: float | str | Path | None,
    water_level: float | None,
    water_resistivity: float | None,
    ip: str | Path | None,
    is_series: bool,
) -> list[ERTSurvey]:
    if spacing is not None:
        require_positive("spacing", spacing)
    require_choice("sign", sign, SIGNS)
    file, source = _opened(path), None if ip is None else _opened(ip)
    surveys, times = [], 1
    with np.errstate(all="ignore"):  # Unusable values become NaN, and the survey lists them.
        listing = None if electrodes is None else read_electrodes(TextFile(electrodes))
        is_file = isinstance(ground, str | Path) and ground != THROUGH_ELECTRODES
        terrain = TextFile(ground) if is_file else None  # pyright: ignore
        points = ground if terrain is None else read_points(terrain)
        given = Surroundings(points, water_level, water_resistivity)  # pyright: ignore
        read = functools.partial(_read_profile, listing=listing, spacing=spacing)
        while len(surveys) < times:
            profile = read(file, time=len(surveys))
            if (times := profile.times) > 1 and not is_series:
                raise file.error(
                    f"it holds a time-lapse series of {times} times. Read it with read_ert_series"
                )
            if profile.resistance is None and profile.apparent_resistivity is None:
                raise file.error(
                    "it holds IP data (chargeabilities or phases) alone. They go beside a file of "
                    "resistances, as the option ip"
                )
            if source is not None:
                profile.ip = matched_ip(file, profile, source, read(source, holds_ip=True))
            surveys.append(_survey(file, profile, listing, given, sign))
    for each in (file, source, listing and listing.file, terrain):
        for note in each.notes if each else ():
            warn(note)
    return surveys


def _opened(path: str | Path) -> TextFile:
    try:
        return TextFile(path)
    except NotTextError as error:
        raise FormatError(f"{error} It is in {unknown.KNOWN}.") from None


def _survey(
    file: TextFile, profile: Profile, listing: Listing | None, given: Surroundings, sign: str
) -> ERTSurvey:
    detach_remote_electrodes(file, profile)
    if listing is not None and not profile.is_placed:
        place_electrodes(file, profile, listing)
    merge_shared_electrodes(file, profile)
    mend_deviations(file, profile)
    survey = to_survey(file, profile, given)
    return to_survey(file, profile, given) if mend_signs(file, profile, survey, sign) else survey


def _read_profile(
    file: TextFile,
    listing: Listing | None,
    spacing: float | None,
    time: int = 0,
    holds_ip: bool = False,
) -> Profile:
    unknown.refuse_foreign(file)
    formats = {
        sting: sting.matches,
        table: _is_table,
        protocol: protocol.matches,
        res3dinv: res3dinv.matches,
        res2dinv: res2dinv.matches,
        unified: unified.matches,
        ubc: ubc.matches,
    }
    found = next((module for module, matches in formats.items() if matches(file)), None)
    if found is None:
        raise unknown.refusal(file)
    file.require_whole()
    if found is table:
        return table.read(file, listing, spacing)
    if found is protocol:
        return protocol.read(file, listing, spacing, time)
    refuse_spacing(file, spacing)
    if found is res2dinv:
        return res2dinv.read(file, time)
    return ubc.read(file, holds_ip) if found is ubc else found.read(file)


def _is_table(file: TextFile) -> bool:
    """A comment in a UBC file may name its columns too, but they mean what UBC says."""
    if abem.matches(file):
        return True
    place = table.header_place(file)
    return place is not None and bool(file.lines[place].fields or not ubc.is_marked(file))
