"""Four-point resistivity readings, with their induced polarization."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from jaxinv.physics.ert.geometric_factor import four_point, site_factor
from jaxinv.physics.ert.site import Site
from jaxinv.trees import Deferred, Jittable
from jaxinv.validation import HostArray, require, require_positive, require_shape

REMOTE = -1

PerReading = Float[np.ndarray, " readings"]


class _Derived(NamedTuple):
    """What rests on the geometric factors, which take PDE solves under terrain."""

    geometric_factor: PerReading
    apparent_resistivity: PerReading | None
    observed: PerReading | None
    valid: Bool[np.ndarray, " readings"]
    reasons: Int[np.ndarray, " readings"]  # counted from 1, and 0 for a valid reading


class ERTSurvey(Jittable):
    """A resistivity survey: electrodes on the ground, in it or in water, and four-point readings.

    A reading's apparent resistivity is ρₐ = K (u_M − u_N) / I, for the current I. On flat ground
    the geometric factor is K = 2π / (1/AM − 1/BM − 1/AN + 1/BN), in the electrodes' distances.

    Args:
        electrodes: positions in metres: (x, elevation) of shape (electrodes, 2) for a profile, or
            (x, y, elevation) of shape (electrodes, 3).
        readings: the electrodes A, B, M, N of each reading, counted from 0, of shape
            (readings, 4). Current enters at A and leaves at B; the voltage is u_M − u_N. A remote
            electrode is -1.
        apparent_resistivity: in Ωm, one value a reading. A survey that is only planned has none.
            By default it is the resistance times the geometric factor.
        resistance: voltage over current, in Ω, if known.
        error: relative standard deviations (0.03 is 3%), if known.
        valid: false for readings to leave out. Those that cannot be used are left out anyway.
        lines: where each reading stands in its file, for messages.
        ground: its elevation if it is level, or points on it, shaped like `electrodes`. Electrodes
            below it are buried. By default it runs through the electrodes.
        water_level: the elevation up to which water covers the ground.
        water_resistivity: in Ωm. If it is not known, an inversion fits it.
        chargeability: apparent, in `ip_unit`, one value a reading, and NaN where there is none.
        phase: of the apparent conductivity, in mrad, in place of a chargeability. It is positive
            where the ground polarizes.
        ip_error: the standard deviations of either, in their own unit, if known.
        ip_unit: such as "mV/V" or "ms", for labels.
        geometric_factor: in metres, if it is known. Under 3-D terrain it takes long to compute.
        map_positions: a profile's electrodes on a map, of shape (electrodes, 2), if its x counts
            from its own start. A series is matched by them.

    Attributes:
        electrodes: positions in metres, of shape (electrodes, 2) or (electrodes, 3).
        ground: points on the ground, or None if it runs through the electrodes.
        water_level: an elevation, or None.
        water_resistivity: in Ωm, or None.
        chargeability: one value a reading, or None.
        phase: in mrad, one value a reading, or None.
        ip_error: one value a reading, or None.
        map_positions: of shape (electrodes, 2), or None.
        ip_unit: that of the chargeability or the phase, or "" if it is not known.
        readings: the electrodes A, B, M, N, counted from 0, of shape (readings, 4).
        apparent_resistivity: in Ωm, one value a reading, or None for a planned survey.
        resistance: in Ω, one value a reading, or None.
        error: relative standard deviations, one value a reading, or None.
        lines: each reading's line in its file, or None.
        valid: true for the readings that can be used.
        geometric_factor: apparent resistivity over resistance, in metres. It is that of a
            uniform earth, which includes any water. Under terrain it is computed numerically,
            when it or the values that rest on it are first used.
        rejected: maps the index of each reading that is not `valid` to the reason.

    Examples:
        >>> electrodes = np.c_[np.arange(4.0), np.zeros(4)]
        >>> survey = ji.ERTSurvey(electrodes, [(0, 3, 1, 2)], resistance=[10.0])
        >>> print(survey.apparent_resistivity.round(2))  # Wenner: K = 2π times the spacing
        [62.83]
    """

    electrodes: Float[np.ndarray, "electrodes ndim"]
    readings: Int[np.ndarray, "readings 4"]
    resistance: PerReading | None
    error: PerReading | None
    lines: Int[np.ndarray, " readings"] | None
    ground: Float[np.ndarray, "points ndim"] | None
    water_level: float | None = eqx.field(static=True)
    water_resistivity: float | None = eqx.field(static=True)
    chargeability: PerReading | None
    phase: PerReading | None
    ip_error: PerReading | None
    ip_unit: str = eqx.field(static=True)
    map_positions: Float[np.ndarray, "electrodes 2"] | None
    _derived: Deferred[_Derived]

    def __init__(
        self,
        electrodes: HostArray,
        readings: HostArray,
        apparent_resistivity: HostArray | None = None,
        *,
        resistance: HostArray | None = None,
        error: HostArray | None = None,
        valid: HostArray | None = None,
        lines: HostArray | None = None,
        ground: HostArray | None = None,
        water_level: float | None = None,
        water_resistivity: float | None = None,
        chargeability: HostArray | None = None,
        phase: HostArray | None = None,
        ip_error: HostArray | None = None,
        ip_unit: str = "",
        geometric_factor: HostArray | None = None,
        map_positions: HostArray | None = None,
    ) -> None:
        site = Site(electrodes, ground, water_level)
        self.electrodes, self.ground = site.electrodes, None if ground is None else site.ground
        if map_positions is not None:
            require_shape(
                "map_positions", map_positions, (len(site.depths), 2), "an x and a y each"
            )
        self.map_positions = None if map_positions is None else np.array(map_positions, float)
        if water_resistivity is not None:
            require_positive("water_resistivity", water_resistivity)
            if water_level is None:
                raise ValueError("The water's resistivity needs its level too.")
        if chargeability is not None and phase is not None:
            raise ValueError("Give a chargeability or a phase, and not both.")
        self.water_level, self.ip_unit = site.water_level, ip_unit if phase is None else "mrad"
        self.water_resistivity = None if water_resistivity is None else float(water_resistivity)
        self.readings = _checked_readings(readings, len(self.electrodes))

        def column(name: str, values: HostArray | None, dtype: type) -> np.ndarray | None:
            if values is None:
                return None
            if np.ndim(values):
                require_shape(name, values, (len(self.readings),), "one value a reading")
            return np.full(len(self.readings), values, dtype)

        self.error, self.lines = column("error", error, float), column("lines", lines, int)
        self.resistance = column("resistance", resistance, float)
        self.chargeability = column("chargeability", chargeability, float)
        self.phase, self.ip_error = (
            column("phase", phase, float),
            column("ip_error", ip_error, float),
        )
        given = (
            column("geometric_factor", geometric_factor, float),
            column("apparent_resistivity", apparent_resistivity, float),
            self.resistance,
            self.error,
            column("valid", valid, bool),
        )
        self._derived = Deferred(functools.partial(_derive, site, self.readings, *given))

    def __repr__(self) -> str:
        site = site_of(self)
        extent = " × ".join(f"{np.ptp(each):.4g}" for each in site.coordinates.T[:-1])
        buried, wet = np.sum(site.depths > 0), np.sum((site.cover > 0) & (site.depths <= 0))
        parts = [
            f"{len(self.electrodes)} electrodes over {extent} m" + " of terrain" * site.has_terrain,
            *[f"{buried} buried"] * bool(buried),
            *[f"{wet} under water"] * bool(wet),
            f"{len(self.readings):,} readings",
        ]
        # Printing a survey must not start the long solves of 3-D terrain.
        if self._derived.is_known or site.ndim == 2 or not site.has_terrain:
            if left_out := np.sum(~self.valid):
                parts[-1] += f" ({left_out:,} left out)"
            if self.observed is not None and self.valid.any():
                values = self.observed[self.valid]
                parts.append(f"{values.min():.4g} to {values.max():.4g} Ωm")
        parts += [name for name in ("chargeability", "phase") if getattr(self, name) is not None]
        return f"ERTSurvey({', '.join(parts)})"

    @property
    def geometric_factor(self) -> PerReading:
        return self._derived.value.geometric_factor

    @property
    def apparent_resistivity(self) -> PerReading | None:
        return self._derived.value.apparent_resistivity

    @property
    def valid(self) -> Bool[np.ndarray, " readings"]:
        return self._derived.value.valid

    @property
    def has_terrain(self) -> bool:
        """Whether the surface, of the ground or of water on it, differs in elevation."""
        return site_of(self).has_terrain

    @property
    def observed(self) -> PerReading | None:
        """The apparent resistivities in Ωm to fit, and to compare `predict` with.

        An instrument assumes flat, dry ground. With terrain, buried electrodes or water, these are
        therefore the resistances times `geometric_factor`, if the resistances are known.
        """
        return self._derived.value.observed

    @property
    def rejected(self) -> dict[int, str]:
        reasons = [
            "its electrodes coincide or can measure no voltage",
            "its current is zero, or a value is missing",
            "its apparent resistivity is not a positive number (check sign and electrode order)",
            "its error is not a positive number",
            "it is marked as invalid",
        ]
        numbers = self._derived.value.reasons
        return {int(i): reasons[numbers[i] - 1] for i in np.flatnonzero(~self.valid)}

    def predict(self, potentials: ArrayLike) -> Inexact[Array, " readings"]:
        """The apparent resistivities in Ωm, of shape (readings,), from simulated potentials.

        A reading with no geometric factor gets NaN, which never reaches a derivative.

        Args:
            potentials: the matrix that `ERT` returns, of shape (electrodes, electrodes).
        """
        count = len(self.electrodes)
        require_shape("potentials", potentials, (count, count), "electrodes by electrodes")
        factor = self._derived.value.geometric_factor
        defined = jnp.isfinite(factor)
        resistance = four_point(jnp.asarray(potentials), self.readings)
        return jnp.where(defined, jnp.where(defined, factor, 0) * resistance, jnp.nan)


def site_of(survey: ERTSurvey) -> Site:
    return Site(survey.electrodes, survey.ground, survey.water_level)


def _derive(
    site: Site,
    readings: np.ndarray,
    factor: np.ndarray | None,
    apparent: np.ndarray | None,
    resistance: np.ndarray | None,
    error: np.ndarray | None,
    valid: np.ndarray | None,
) -> _Derived:
    factor, observed = site_factor(site, readings) if factor is None else factor, apparent
    if resistance is not None and (apparent is None or site.has_terrain or site.cover.any()):
        with np.errstate(all="ignore"):
            observed = resistance * factor
    apparent = observed if apparent is None else apparent
    faults = [
        ~np.isfinite(factor),
        False if resistance is None else ~np.isfinite(resistance),
        _not_positive(apparent) | _not_positive(observed),
        _not_positive(error),
        False if valid is None else ~valid,
    ]
    reasons = np.select(np.broadcast_arrays(*faults), range(1, len(faults) + 1))
    return _Derived(factor, apparent, observed, reasons == 0, reasons)


def _not_positive(values: np.ndarray | None) -> np.ndarray | bool:
    return False if values is None else ~(np.isfinite(values) & (values > 0))


def _checked_readings(readings: HostArray, count: int) -> Int[np.ndarray, "readings 4"]:
    readings = np.asarray(readings)
    if readings.ndim != 2 or readings.shape[1] != 4 or not len(readings):
        raise ValueError(f"readings must have shape (count, 4), but has shape {readings.shape}.")
    rule = f"be electrodes from 0 to {count - 1}, or {REMOTE} for a remote one"
    require("readings", readings, lambda r: np.isin(r, np.arange(REMOTE, count)), rule)
    return readings.astype(int)
