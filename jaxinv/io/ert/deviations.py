"""Deviations that a file leaves at zero, or gives the sign of their value."""

import numpy as np

from jaxinv.io.ert.profile import Profile
from jaxinv.io.text import TextFile


def mend_deviations(file: TextFile, profile: Profile) -> None:
    """A few such readings are faults, and are left out. More are a habit of the file's writer."""
    if (error := profile.error) is None:
        return
    counted = np.full(len(error), True) if profile.valid is None else profile.valid != 0
    for values in (profile.apparent_resistivity, profile.resistance):
        counted &= True if values is None else np.isfinite(values) & (values != 0)

    def are_many(which: np.ndarray) -> bool:
        count, total = np.sum(which & counted), counted.sum()
        return bool(count > min(total / 2, max(2, total / 10)))

    # Placeholders such as -1 or -999 are no deviations with a sign.
    if are_many(signed := (error < 0) & (error > -1)):
        file.note("many deviations are negative, so their magnitudes are taken")
        profile.error = error = np.where(signed, -error, error)
    if not are_many(missing := ~(error > 0)):
        return
    found = f"{np.sum(missing & counted):,} of {len(error):,} deviations are zero or missing"
    if 2 * np.sum(missing & counted) > counted.sum():
        file.note(f"{found}, so the file counts as giving no errors")
        profile.error = None
    else:
        typical = np.median(error[counted & ~missing])
        file.note(f"{found}, so they get the others' median of {100 * typical:.3g}%")
        profile.error = np.where(missing, typical, error)
