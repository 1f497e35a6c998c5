"""Four-point resistivity readings along a profile."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from jaxinv.physics.ert.geometric_factor import flat_factor, four_point, terrain_factor
from jaxinv.trees import Jittable
from jaxinv.validation import HostArray, require, require_finite, require_shape

REMOTE = -1
MAX_ELECTRODES = 2000
LEVEL = 1e-4  # Ground counts as flat if no slope is steeper.

PerReading = Float[np.ndarray, " readings"]


class ERTSurvey(Jittable):
    """Electrodes on the ground along a line, and readings between them.

    Args:
        electrodes: positions (x, elevation) in metres, of shape (electrodes, 2).
        readings: the electrodes A, B, M, N of each reading, counted from 0, of shape
            (readings, 4). Current enters at A and leaves at B; the voltage is u_M − u_N. A remote
            electrode is -1.
        apparent_resistivity: in Ωm, one value a reading. A survey that is only planned has none.
            By default it is the resistance times the geometric factor.
        resistance: voltage over current, in Ω, if known.
        error: relative standard deviations (0.03 is 3%), if known.
        valid: false for readings to leave out. Those that cannot be used are left out anyway.
        lines: where each reading stands in its file, for messages.

    Attributes:
        electrodes: positions (x, elevation) in metres, of shape (electrodes, 2).
        readings: the electrodes A, B, M, N, counted from 0, of shape (readings, 4).
        apparent_resistivity: in Ωm, one value a reading, or None for a planned survey.
        resistance: in Ω, one value a reading, or None.
        error: relative standard deviations, one value a reading, or None.
        lines: each reading's line in its file, or None.
        valid: true for the readings that can be used.
        geometric_factor: apparent resistivity over resistance, in metres. With terrain it is
            computed for a uniform earth under the ground through the electrodes.
        rejected: maps the index of each reading that is not `valid` to the reason.
    """

    electrodes: Float[np.ndarray, "electrodes 2"]
    readings: Int[np.ndarray, "readings 4"]
    apparent_resistivity: PerReading | None
    resistance: PerReading | None
    error: PerReading | None
    geometric_factor: PerReading
    valid: Bool[np.ndarray, " readings"]
    lines: Int[np.ndarray, " readings"] | None
    _reasons: np.ndarray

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
    ) -> None:
        self.electrodes = checked_electrodes(electrodes)
        self.readings = _checked_readings(readings, len(self.electrodes))

        def column(name: str, values: HostArray | None, dtype: type) -> np.ndarray | None:
            if values is None:
                return None
            if np.ndim(values):
                require_shape(name, values, (len(self.readings),), "one value a reading")
            return np.full(len(self.readings), values, dtype)

        self.apparent_resistivity = column("apparent_resistivity", apparent_resistivity, float)
        self.error, self.lines = column("error", error, float), column("lines", lines, int)
        self.resistance = column("resistance", resistance, float)
        factor = terrain_factor if self.has_terrain else flat_factor
        self.geometric_factor = factor(self.electrodes, self.readings)
        if self.apparent_resistivity is None and self.resistance is not None:
            self.apparent_resistivity = self.resistance * self.geometric_factor
        faults = [
            ~np.isfinite(self.geometric_factor),
            False if self.resistance is None else ~np.isfinite(self.resistance),
            _not_positive(self.apparent_resistivity) | _not_positive(self.observed),
            _not_positive(self.error),
            False if valid is None else ~np.asarray(column("valid", valid, bool)),
        ]
        self._reasons = np.select(np.broadcast_arrays(*faults), range(1, len(faults) + 1))
        self.valid = self._reasons == 0

    def __repr__(self) -> str:
        length, left_out = np.ptp(self.electrodes[:, 0]), len(self.valid) - self.valid.sum()
        parts = [
            f"{len(self.electrodes)} electrodes over {length:.4g} m"
            + (" of terrain" if self.has_terrain else ""),
            f"{len(self.valid):,} readings" + (f" ({left_out:,} left out)" if left_out else ""),
        ]
        if self.observed is not None and self.valid.any():
            values = self.observed[self.valid]
            parts.append(f"{values.min():.4g} to {values.max():.4g} Ωm")
        return f"ERTSurvey({', '.join(parts)})"

    @property
    def has_terrain(self) -> bool:
        """Whether the electrodes differ in elevation."""
        return is_sloping(self.electrodes)

    @property
    def observed(self) -> PerReading | None:
        """The apparent resistivities to fit, and to compare `predict` with.

        An instrument knows no terrain, so there its own values give way to the resistances.
        """
        if self.resistance is None or not self.has_terrain:
            return self.apparent_resistivity
        return self.resistance * self.geometric_factor

    @property
    def rejected(self) -> dict[int, str]:
        reasons = [
            "its electrodes coincide or can measure no voltage",
            "its current is zero, or a value is missing",
            "its apparent resistivity is not a positive number (check sign and electrode order)",
            "its error is not a positive number",
            "it is marked as invalid",
        ]
        return {int(i): reasons[self._reasons[i] - 1] for i in np.flatnonzero(~self.valid)}

    def predict(self, potentials: ArrayLike) -> Inexact[Array, " readings"]:
        """Each reading's apparent resistivity, from the matrix that `ERT` returns.

        A reading with no geometric factor gets NaN, which never reaches a derivative.
        """
        count = len(self.electrodes)
        require_shape("potentials", potentials, (count, count), "electrodes by electrodes")
        defined = jnp.isfinite(self.geometric_factor)
        resistance = four_point(jnp.pad(potentials, (0, 1)), self.readings)
        factor = jnp.where(defined, self.geometric_factor, 0)
        return jnp.where(defined, factor * resistance, jnp.nan)


def is_sloping(electrodes: np.ndarray) -> bool:
    run, rise = np.diff(electrodes[np.argsort(electrodes[:, 0])], axis=0).T
    return bool((np.abs(rise) > LEVEL * run).any())


def _not_positive(values: np.ndarray | None) -> np.ndarray | bool:
    return False if values is None else ~(np.isfinite(values) & (values > 0))


def _checked_readings(readings: HostArray, count: int) -> Int[np.ndarray, "readings 4"]:
    readings = np.asarray(readings)
    if readings.ndim != 2 or readings.shape[1] != 4 or not len(readings):
        raise ValueError(f"readings must have shape (count, 4), but has shape {readings.shape}.")
    rule = f"be electrodes from 0 to {count - 1}, or {REMOTE} for a remote one"
    require("readings", readings, lambda r: np.isin(r, np.arange(REMOTE, count)), rule)
    return readings.astype(int)


def checked_electrodes(positions: HostArray) -> Float[np.ndarray, "electrodes 2"]:
    electrodes = np.asarray(positions, float)
    if electrodes.ndim != 2 or electrodes.shape[1] != 2 or len(electrodes) < 2:
        raise ValueError(
            "electrodes must be two or more positions (x, elevation), of shape (count, 2), "
            f"but has shape {electrodes.shape}."
        )
    require_finite("electrodes", electrodes)
    if len(electrodes) > MAX_ELECTRODES:
        raise ValueError(
            f"{len(electrodes)} electrodes are more than the limit of {MAX_ELECTRODES:,}."
        )
    order = np.argsort(electrodes[:, 0], kind="stable")
    gaps = np.diff(electrodes[order, 0])
    if gaps.min() == 0:
        first, second = order[gaps.argmin() :][:2]
        raise ValueError(
            f"electrodes[{first}] and electrodes[{second}] are both at x = "
            f"{electrodes[first, 0]:g}. Each needs its own place on the surface."
        )
    if gaps.min() < 1e-6 * gaps.sum():
        raise ValueError(
            f"Two electrodes are {gaps.min():g} m apart on a line of {gaps.sum():g} m. "
            "Check for a mistyped position."
        )
    return electrodes
