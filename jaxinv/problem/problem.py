"""An inverse problem: a forward model, data, and what is known about both."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxinv.forward.contract import AbstractForward
from jaxinv.problem.entries import as_function
from jaxinv.problem.losses import AbstractLoss, LeastSquares
from jaxinv.problem.objective import AbstractPart, checked_penalty
from jaxinv.problem.observations import Observations
from jaxinv.trees import is_traced
from jaxinv.validation import Default, require_function, require_instance

_OMITTED = Default(1)


class Problem(AbstractPart):
    """A PDE-constrained inverse problem: a forward model, data, their noise and a regularizer.

        minimize  ½ ‖r‖² + β R(p),  where  r = (F(m) − D)/s  and  m = transform(p).

    `invert` solves it. The methods below are pure functions of the parameters p. Their costs are in
    PDE solves at each frequency, for k source columns: those of a mix W, or `rank` without one.

    Args:
        forward: the forward model F: built-in physics, a `ForwardModel` or a `Simulator`.
        data: the observations D, of shape ([frequencies,] receivers, sources), or any pytree
            that `observe` returns, whose structure `noise` and `mask` may then have too.
        noise: the noise's standard deviation s, in the data's unit: a scalar or any shape that
            broadcasts to the data's. s² is the mean of |error|², for complex data too. A vector
            runs over the sources, and `noise[:, None]` over the receivers.
        transform: maps the parameters p to the model m, such as `Log()` or `Bounded(...)`, or a
            dict with one for some of their entries. By default m = p.
        mask: booleans that are true for the data to fit. The other data may be NaN.
        regularizer: R, a function from the parameters to a scalar, such as `Smoothness(grid)` or a
            `MaternPrior`, or a dict with one for some of their entries.
        regularization_weight: β. By default it starts high and is lowered until the data fit
            (cooling). For a prior it is 1, and the objective is the negative log posterior, or for
            complex data half of that.
        observe: maps the simulated data matrix to what was recorded, in any shape. The sources
            then cannot be mixed. If each datum depends on one source, subsets of them are valid.
        loss: `LeastSquares()` (the default), or against outliers `StudentT()` or `Huber()`, which
            allow only subsets of the sources.
        compress: solve only for a basis of the sources, if they are linearly dependent. This
            changes the cost, not the result.
        estimate_spectrum: source estimation, for sources that share an unknown amplitude at each
            frequency. Every misfit then takes the amplitudes that fit its data best (variable
            projection), and `spectrum` returns them.

    Attributes:
        forward: the forward model.
        transform: one function from the parameters to the model, or None.
        regularizer: one function from the parameters to the penalty, or None.

    Examples:
        >>> example = ji.examples.dc_square(jax.random.key(0), cells=12)
        >>> forward = example.problem.forward
        >>> problem = ji.Problem(forward, example.data, noise=example.noise, transform=ji.Log())
        >>> forward.source_count, problem.rank
        (121, 21)
        >>> uniform = jnp.full((12, 12), jnp.log(0.1))
        >>> bool(problem.chi2(jnp.log(example.truth)) < problem.chi2(uniform))
        True
    """

    def __init__(
        self,
        forward: AbstractForward,
        data: PyTree,
        *,
        noise: PyTree = _OMITTED,
        transform: PyTree = None,
        mask: PyTree = None,
        regularizer: PyTree = None,
        regularization_weight: ArrayLike | None = None,
        observe: Callable[[Array], PyTree] | None = None,
        loss: AbstractLoss | None = None,
        compress: bool = True,
        estimate_spectrum: bool = False,
    ) -> None:
        if not isinstance(forward, AbstractForward):
            raise TypeError(
                "forward must be a ji.ForwardModel, a ji.Simulator or built-in physics, but is of "
                f"type {type(forward).__name__}. Wrap a function in ji.Simulator."
            )
        if observe is not None:
            require_function("observe", observe, "jnp.abs")
        loss = LeastSquares() if loss is None else loss
        require_instance(
            "loss", loss, AbstractLoss, "ji.StudentT(), ji.Huber() or ji.LeastSquares()"
        )
        shape = np.shape(data) if eqx.is_array(data) else ()
        if observe is None or (forward.grid is None and shape[-1:] == (forward.source_count,)):
            forward = forward.for_data(shape)
        self.forward, self.has_noise = forward, noise is not _OMITTED
        self.transform = as_function("transform", transform, 'ji.Log() or {"a": ji.Log()}')
        noise = noise if self.has_noise else 1.0
        self.observations = Observations(
            forward, data, noise, mask, observe, loss, compress, estimate_spectrum
        )
        if observe is None:
            forward.check_fitted(True if mask is None else mask)
        self.regularizer, self.regularization_weight = checked_penalty(
            regularizer, regularization_weight, [self]
        )

    def spectrum(self, params: PyTree, mix: ArrayLike | None = None) -> Array:
        """The source amplitude at each frequency: the factor on F(m) that fits D best. k solves.

        Args:
            params: the parameters p.
            mix: W, of shape (sources, k), or None for all the data.
        """
        (sample,) = self._sample(mix)
        if sample.observe is not None:
            raise ValueError("A spectrum scales the data matrix, and observe= hides it.")
        return sample.spectrum(self.forward(self.model(params), sample.mix))

    def __repr__(self) -> str:
        if not isinstance(self.data_count, jax.Array) or is_traced(self):
            return f"Problem({self.forward})"
        parts = [f"{self.forward}", f"{int(self.data_count):,} data", f"rank {self.rank:,}"]
        for name in ("transform", "regularizer"):
            if (part := getattr(self, name)) is not None:
                parts.append(f"{name} {getattr(part, '__name__', type(part).__name__)}")
        if self.observations.exact.is_robust:
            parts.append(f"loss {type(self.observations.exact.loss).__name__}")
        return f"Problem({', '.join(parts)})"
