"""Whether electrodes make a profile or a 3-D survey, and where the ground lies among them."""

from typing import NamedTuple

import numpy as np

from jaxinv.io.ert.layout import (
    STEEPEST_GROUND,
    along_line,
    is_ring,
    is_stacked,
    on_line,
    require_electrodes,
    steep_neighbours,
)
from jaxinv.io.ert.profile import Profile
from jaxinv.io.text import TextFile
from jaxinv.physics.ert.geometric_factor import flat_factor, four_point
from jaxinv.physics.ert.site import pairwise_distances
from jaxinv.physics.ert.survey import ERTSurvey

THROUGH_ELECTRODES = "electrodes"
CLIFF = 3**0.5  # rise over run
LARGEST_BODY = 4.0  # metres across. A smaller ring is hardly ever laid out on the ground.
_OPTION = "The option ground sets it"


class Surroundings(NamedTuple):
    """What the user says of them, which overrules the file."""

    ground: float | np.ndarray | str | None  # an elevation, or points (x, y, elevation)
    water_level: float | None
    water_resistivity: float | None


def to_survey(file: TextFile, profile: Profile, given: Surroundings) -> ERTSurvey:
    positions, lines = profile.positions, profile.position_lines
    require_electrodes(file, positions, lines)
    level = profile.water_level if given.water_level is None else given.water_level
    water = (
        profile.water_resistivity if given.water_resistivity is None else given.water_resistivity
    )
    if profile.unread_water is not None and given.water_level is None:
        raise profile.unread_water
    if water is not None and level is None:
        raise file.error("the water's resistivity needs its level too")
    ground = given.ground
    if ground is None:
        positions, ground = _assumed_ground(file, profile, level is not None)
    elif isinstance(ground, str):
        ground = None
    else:
        depth = (np.min(ground[:, 2]) if isinstance(ground, np.ndarray) else ground) - positions[
            :, 2
        ].max()
        if depth > 2 * np.ptp(positions, axis=0).max():
            file.note(
                f"all electrodes lie {depth:g} m or more below the given ground. Check its datum"
            )

    if (x := along_line(file, positions, lines)) is None:
        electrodes = positions
        for row in np.flatnonzero(steep_neighbours(positions))[:1] if ground is None else ():
            cause = f"the electrode at elevation {positions[row, 2]:g} is right above or below its"
            raise file.error(
                f"{cause} neighbour. If it is buried, give the ground", int(lines[row])
            )
    else:
        electrodes = (
            on_line(file, positions, lines) if ground is None else np.c_[x, positions[:, 2]]
        )
        if isinstance(ground, np.ndarray):
            ground = _beside_line(ground, positions, x)
    try:
        return ERTSurvey(
            electrodes,
            profile.readings,
            profile.apparent_resistivity,
            resistance=profile.resistance,
            error=profile.error,
            valid=profile.valid,
            lines=profile.lines,
            ground=ground,
            water_level=level,
            map_positions=positions[:, :2] if x is not None and positions[:, 1].any() else None,
            water_resistivity=water,
            **({} if profile.ip is None else profile.ip.arguments(file, profile.is_declared)),
        )
    except ValueError as error:
        raise file.error(str(error).rstrip(".")) from None


def _assumed_ground(
    file: TextFile, profile: Profile, has_water: bool
) -> tuple[np.ndarray, float | np.ndarray | None]:
    """With the positions, whose depths may have to become elevations."""
    positions, z = profile.positions, profile.positions[:, 2]
    if profile.ground is not None:
        return positions, profile.ground
    if not profile.is_declared:
        _refuse_closed_body(file, profile)
    in_boreholes = is_stacked(positions)
    # Electrodes that are marked as buried, and in no borehole, lie on the bed of any water.
    if profile.buried is not None and profile.buried.any() and (in_boreholes or not has_water):
        if not profile.buried.all():
            water = "" if in_boreholes else " If they lie under water, give its level."
            file.note(
                f"{profile.buried.sum()} electrodes are marked as buried, so the ground is taken "
                f"to run through the others.{water} {_OPTION}"
            )
            return positions, positions[~profile.buried]
        if z.max() > 0:
            raise file.error("all electrodes are marked as buried. Give the ground")
    elif not in_boreholes:
        if np.mean(steep_neighbours(positions, CLIFF)) > 0.5:
            file.note("the ground is taken to be steeper than 60°. For inclined boreholes, give it")
        elif 3 * np.sum(z < 0) > len(z) and not has_water and not profile.is_declared:
            file.note(
                f"{'all' if z.max() < 0 else 'many'} elevations are below 0, and are taken as "
                "those of dry ground. If the electrodes are under water, give its level with "
                "--water-level (water_level=), and if they are buried, the ground with --ground"
            )
        return positions, None

    is_top, is_beside = ~_is_covered(positions), ~steep_neighbours(positions)
    if z.min() == 0 and 2 * np.sum(is_beside & (z == 0)) > max(is_beside.sum(), 2):
        file.note(f"z is taken as the depth in boreholes, below level ground at 0. {_OPTION}")
        return positions * (1, 1, -1), 0.0
    if z.max() <= 0 and not z[is_top & is_beside].any():
        file.note(f"the electrodes are taken to be buried below level ground at 0. {_OPTION}")
        return positions, 0.0
    file.note(
        "some electrodes are in boreholes. The ground is taken to run through the highest of each, "
        f"and through all others. {_OPTION}"
    )
    return positions, positions[is_top]


def _refuse_closed_body(file: TextFile, profile: Profile) -> None:
    """Current cannot leave a trunk, a core or a tank, so a half-space would misread its data."""
    positions, readings = profile.positions, profile.readings
    is_upright = np.ptp(positions[:, :2], axis=0).min() == 0
    across = positions[:, :2].sum(axis=1)
    ring = np.column_stack([across, positions[:, 2]]) if is_upright else positions[:, :2]
    if not is_ring(ring) or (readings < 0).any():
        return
    if not is_upright and np.ptp(ring, axis=0).max() > LARGEST_BODY:
        # On the rim of a uniform disc, the potential falls as the logarithm of the distance.
        in_disc = four_point(np.log(pairwise_distances(ring, ring)), readings)
        uniform = np.array([in_disc, 1 / flat_factor(positions, readings)])
        logs = np.log(np.abs(profile.flat_resistance() / uniform))
        as_disc, as_ground = logs[:, np.isfinite(logs).all(axis=0)].std(axis=1)
        if profile.resistance is None or not as_disc < as_ground / 2:
            file.note(f"the ring of electrodes is taken to lie on open ground. {_OPTION}")
            return
    raise file.error(
        "its electrodes form a ring, as around a closed body such as a trunk, a core or a tank, "
        "which is no half-space. Model such a body with ji.EIT on a mesh of it. If the ring lies "
        'on open ground, give the ground as "electrodes", and if it is buried, as an elevation'
    )


def _is_covered(positions: np.ndarray) -> np.ndarray:
    """Whether another electrode is steeply above."""
    rises = positions[:, 2] - positions[:, 2:]
    runs = pairwise_distances(positions[:, :2], positions[:, :2])
    return np.sum(rises > STEEPEST_GROUND * runs, axis=1) > 0


def _beside_line(ground: np.ndarray, positions: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Points on the ground as (distance, elevation). Without a y they hold distances already."""
    if (not ground[:, 1].any() and positions[:, 1].any()) or np.array_equal(x, positions[:, 0]):
        return ground[:, ::2]
    plan, offsets = positions[:, :2] - positions[0, :2], ground[:, :2] - positions[0, :2]
    slope = np.linalg.lstsq(plan, x - x[0], rcond=0.05)[0]
    nearest = pairwise_distances(offsets, plan).argmin(axis=1)
    return np.column_stack([x[nearest] + (offsets - plan[nearest]) @ slope, ground[:, 2]])
