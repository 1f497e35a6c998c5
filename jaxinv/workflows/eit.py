"""From electrode voltages to an image."""

import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxinv.mesh.unstructured import Mesh
from jaxinv.optimizers.gauss_newton import GaussNewton
from jaxinv.optimizers.occam import Occam
from jaxinv.physics.eit import EIT
from jaxinv.problem.losses import AbstractLoss
from jaxinv.problem.penalty import Regularizer
from jaxinv.problem.problem import Problem
from jaxinv.problem.regularizers import Damping, Smoothness, TotalVariation
from jaxinv.run.driver import invert
from jaxinv.run.result import Result
from jaxinv.status import Record
from jaxinv.trees import to_device
from jaxinv.validation import HostArray, require_array, require_instance, require_shape

BLOCK_EDGE = 0.01  # Jumps in ln σ beyond this cost their size, and not its square.
COMMON_DEVIATION = 3.0  # of the logarithm of all the contacts together, where each one's is 1
GOOD_CONTACT = 0.003  # z σ, as a share of the body's size
UNIFORM_ROUNDS = 4  # Each takes its errors from the last one's residual.
LEAST_ERROR = 1e-4  # as a share of the data
# The share of a reference's norm that a uniform body may leave. An earlier state can be far from
# uniform, and data without a reference further still.
MOST_UNEXPLAINED, MOST_UNEXPLAINED_DATA = 0.6, 0.9


@dataclasses.dataclass(frozen=True)
class EITImage:
    """The result of `invert_eit`: a conductivity image, with the contact impedances.

    Attributes:
        conductivity: σ for each cell of `forward.grid`, in S/m, or in S in 2-D.
        background: the uniform conductivity that fits the reference best, or else the data. A
            difference image is `conductivity / background`.
        contact_impedance: one for each electrode, in Ω m², or in Ω m in 2-D.
        result: the run's record. Its parameters are logarithms, relative to the uniform fit.
    """

    conductivity: np.ndarray
    background: float | complex
    contact_impedance: np.ndarray
    result: Result

    def __repr__(self) -> str:
        cells = len(self.conductivity)
        return f"EITImage({cells:,} cells, background {self.background:.4g})\n{self.result}"


def invert_eit(
    forward: EIT,
    data: HostArray,
    *,
    reference: HostArray | None = None,
    noise: HostArray | None = None,
    blocky: bool = False,
    fit_contacts: bool = True,
    loss: AbstractLoss | None = None,
    target: float = 1.0,
    max_steps: int = 40,
    progress: bool | None = None,
    callback: Callable[[Record, PyTree], None] | None = None,
    checkpoint: str | Path | None = None,
) -> EITImage:
    """Absolute or difference EIT imaging, by `Occam` from the uniform body that fits best.

    It minimizes ½ ‖(F(σ) − D) / s‖² + β R(ln σ), for a smoothness or total variation penalty R, in
    float64 whatever JAX's setting. Each model that is tried costs one solve a current pattern, and
    its Jacobian at most one a measurement.

    Args:
        forward: the `EIT` model of the body, its electrodes and the patterns.
        data: D, in volts, of shape (measurements, patterns), with NaN for those that are missing.
            Complex ones give a complex conductivity.
        reference: voltages of that shape for the uniform body, or an earlier state. The change from
            them is then fitted, which cancels most errors in the shape and the electrodes.
        noise: s, the standard deviation of the data or of their change, in volts. By default it is
            taken to be the same for all, and cross-validation estimates it.
        blocky: use `TotalVariation` in place of `Smoothness`, for bodies with sharp edges.
        fit_contacts: fit each contact impedance, from those of `forward`.
        loss: a robust loss, such as `StudentT()`, in place of least squares.
        target: the χ² at which to stop, if the noise is given.
        max_steps: the most Gauss-Newton steps.
        progress: whether to show a progress bar; see `invert`.
        callback: called with each step's `Record` and parameters.
        checkpoint: a file in which the run is saved, and from which it resumes; see `invert`.

    Examples:
        >>> mesh = ji.disc_mesh(size=0.5, electrodes=8, finest=0.5)
        >>> forward, right = ji.EIT(mesh), mesh.centers[0] > 0
        >>> data = forward(np.where(right, 2.0, 1.0))
        >>> image = ji.invert_eit(forward, data, noise=0.003, fit_contacts=False)
        >>> [round(float(np.median(image.conductivity[side]))) for side in (~right, right)]
        [1, 2]
    """
    require_instance("forward", forward, EIT, "a ji.EIT")
    data = _voltages("data", data, forward)
    baseline = data if reference is None else _voltages("reference", reference, forward)
    with jax.enable_x64(True):
        forward = jax.tree.map(_in_double, forward)
        # A body's own signal would pass for uneven contacts, so those wait for the image.
        contacts = _contacts(forward, each=reference is not None) if fit_contacts else {}
        uniform = _uniform_fit(forward, baseline, contacts)
        explained = np.asarray(forward(uniform({})))
        _require_explained(baseline, explained, is_reference=reference is not None)
        if reference is not None:
            data = data - baseline + explained

        start = _fields(forward.grid.shape, data)
        regularizer = dict.fromkeys(start, _penalty(forward.grid, blocky))
        start |= _contacts(forward, each=True) if fit_contacts and reference is None else {}
        options: dict[str, PyTree] = {"mask": np.isfinite(data), "loss": loss}
        options |= {} if noise is None else {"noise": noise}
        result = invert(
            Problem(forward, data, transform=uniform, regularizer=regularizer, **options),
            start,
            Occam(),
            target=target,
            max_steps=max_steps,
            progress=progress,
            callback=callback,
            checkpoint=checkpoint,
        )
        conductivity, contacts = (np.asarray(result.model[name]) for name in _ENTRIES)
        return EITImage(conductivity, uniform.conductivity[0].item(), contacts, result)


_ENTRIES = "conductivity", "contact_impedance"
_CAUSES = (
    "Check that each pattern's measurements start at the first electrode, and not after the driven "
    "pair; the patterns' signs; the electrodes' order; and that the data are not transposed."
)


class _Relative(eqx.Module):
    """Maps logarithms and a phase, of which any may be left out, to the model."""

    conductivity: Array
    contact_impedance: Array

    def __call__(self, params: dict[str, PyTree]) -> dict[str, Array]:
        body, contacts = (params.get(name, 0.0) for name in _ENTRIES)
        logs = {
            "conductivity": body + 1j * params["phase"] if "phase" in params else body,
            "contact_impedance": contacts + COMMON_DEVIATION * params.get("all_contacts", 0.0),
        }
        return {name: getattr(self, name) * jnp.exp(logs[name]) for name in _ENTRIES}


def _penalty(mesh: Mesh, blocky: bool) -> Regularizer:
    """It is free of units, like that on the contacts."""
    side = max(mesh.extent)
    if blocky:
        return side ** (1 - mesh.ndim) * TotalVariation(mesh, smoothing=BLOCK_EDGE)
    return side ** (2 - mesh.ndim) * Smoothness(mesh, length=side / np.pi)


def _uniform_fit(forward: EIT, data: np.ndarray, contacts: dict[str, np.ndarray]) -> _Relative:
    used, ones = np.isfinite(data), np.ones(forward.grid.shape)
    # Too high a guess at the contacts would hide the body, so the fit starts from good ones.
    good = GOOD_CONTACT * max(forward.grid.extent)
    unit = np.asarray(forward({"conductivity": ones, "contact_impedance": good}))[used]
    if not np.iscomplexobj(data) and (data[used] >= 0).all() and np.mean(np.real(unit) < 0) > 0.2:
        raise ValueError(
            "No voltage is negative, but many of a uniform body's are. If these are magnitudes, "
            "give them the signs of forward(np.ones(mesh.shape))."
        )
    if not (ratio := np.vdot(unit, data[used]) / np.vdot(unit, unit)).real > 0:
        raise ValueError(f"These voltages are opposite in sign to a uniform body's. {_CAUSES}")
    guess = _Relative(to_device(ones / ratio), forward.contact_impedance)
    params = _fields((), data) | contacts
    if contacts:
        excess = np.median(np.abs(np.asarray(forward.contact_impedance) / (good * ratio)))
        params["all_contacts"] = np.array(-np.log(max(excess, 1)) / COMMON_DEVIATION)
    for _ in range(UNIFORM_ROUNDS):
        # The rest may be a body's signal, which does not average out, so each contact sees a share.
        left = np.linalg.norm((np.asarray(forward(guess(params))) - data)[used])
        left /= np.sqrt(max(sum(map(np.size, contacts.values())), 1))
        problem = Problem(
            forward,
            data,
            noise=max(left, LEAST_ERROR * np.linalg.norm(data[used])),
            mask=used,
            transform=guess,
            regularizer={name: Damping(to_device(0.0)) for name in contacts},
            regularization_weight=1.0 if contacts else None,
        )
        with warnings.catch_warnings():  # It is only a start.
            warnings.simplefilter("ignore", RuntimeWarning)
            fit = invert(problem, params, GaussNewton(), target=0, max_steps=8, progress=False)
        params = fit.params
    return _Relative(**guess(params))


def _require_explained(voltages: np.ndarray, explained: np.ndarray, is_reference: bool) -> None:
    used = np.isfinite(voltages)
    left = np.linalg.norm((voltages - explained)[used]) / np.linalg.norm(voltages[used])
    if not left <= (MOST_UNEXPLAINED if is_reference else MOST_UNEXPLAINED_DATA):
        raise ValueError(
            f"No uniform body explains the {'reference' if is_reference else 'data'}: the best "
            f"leaves {left:.0%} of its norm. {_CAUSES}"
        )


def _fields(shape: tuple[int, ...], data: np.ndarray) -> dict[str, np.ndarray]:
    return dict.fromkeys(["conductivity", "phase"][: 1 + np.iscomplexobj(data)], np.zeros(shape))


def _contacts(forward: EIT, each: bool) -> dict[str, np.ndarray]:
    own = {"contact_impedance": np.zeros(len(forward.currents))} if each else {}
    return own | {"all_contacts": np.zeros(())}


def _in_double(leaf: PyTree) -> PyTree:
    if not eqx.is_inexact_array(leaf):
        return leaf
    return to_device(np.asarray(leaf, np.promote_types(leaf.dtype, float)))


def _voltages(name: str, values: HostArray, forward: EIT) -> np.ndarray:
    require_array(name, values)
    require_shape(name, values, forward.data_shape, "measurements by patterns")
    values = np.ma.filled(1.0 * np.ma.asarray(values), np.nan)
    if not np.isfinite(values).any():
        raise ValueError(f"{name} holds no finite voltage.")
    return values
