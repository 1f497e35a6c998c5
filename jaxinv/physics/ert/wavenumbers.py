"""The Fourier transform across a profile, which makes 3-D potentials of 2-D solves."""

import numpy as np
import scipy.special

FAR_DISTANCE = 15  # in profile lengths: as far as the wavenumbers reproduce 1/r


def wavenumber_quadrature(nearest: float, length: float) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers k and weights w with Σ w K₀(k r) = 1/r, from `nearest` to far beyond `length`.

    Dipole arrays measure first and second differences of 1/r, so those are fitted too.
    """
    far = FAR_DISTANCE * length
    lowest, highest = 0.5 / far, 4 / nearest
    count = int(np.ceil(np.log(highest / lowest))) + 1
    wavenumbers = np.geomspace(lowest, highest, count)
    r = np.geomspace(nearest, far, 20 * count)[:, None]
    kr = wavenumbers * r
    k0, k1 = scipy.special.k0(kr), scipy.special.k1(kr)
    relative = np.concatenate([r * k0, r * kr * k1, r * (kr**2 * k0 + kr * k1) / 2]) * wavenumbers
    # One weight is negative. Without it, this is the non-negative fit, and SciPy's optimizers,
    # which take long to import, are not needed.
    while (weights := np.linalg.lstsq(relative, np.ones(len(relative)))[0]).min() < 0:
        wavenumbers, relative = wavenumbers[weights > 0], relative[:, weights > 0]
    return wavenumbers, weights * wavenumbers
