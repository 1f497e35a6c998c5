"""What a normalized residual costs, and a chi² that outliers do not inflate."""

from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxinv.validation import require_positive, require_shape

Squares = Float[Array, "*data"]

# The robust chi² quarters the weight of a residual of so many deviations.
OUTLIER = 4.0
# Of |r|² for real and for complex normal errors: the median, and the mean under those weights.
MEDIANS, WEIGHTED_MEANS = (0.4549, 0.6931), (0.8206, 0.8986)


class AbstractLoss(eqx.Module):
    """ρ(r), which must be concave in |r|², so that reweighting (IRLS) lowers it."""

    def __call__(self, residuals: ArrayLike) -> Array:
        return self.of_squares(
            jnp.abs(jnp.asarray(residuals, jnp.result_type(residuals, float))) ** 2
        )

    @abstractmethod
    def of_squares(self, squares: Squares) -> Squares: ...

    def weights(self, squares: Squares) -> Squares:
        """The w for which ½ w |r|² touches the loss from above, up to a constant."""
        return jax.grad(lambda squares: 2 * self.of_squares(squares).sum())(squares)


class LeastSquares(AbstractLoss):
    """½ |r|², for normal errors. Only under this loss can sources be mixed."""

    def of_squares(self, squares: Squares) -> Squares:
        return squares / 2


class Huber(AbstractLoss):
    """½ |r|² up to a threshold, and a straight line beyond. It is convex, but outliers still pull.

    Args:
        threshold: in standard deviations. The default keeps 95% of least squares' efficiency.
    """

    threshold: float = eqx.field(static=True, default=1.345)

    def __check_init__(self) -> None:
        _require_number("threshold", self.threshold)

    def of_squares(self, squares: Squares) -> Squares:
        is_inside = squares <= self.threshold**2
        size = jnp.sqrt(jnp.where(is_inside, 1, squares))
        return jnp.where(is_inside, squares / 2, self.threshold * (size - self.threshold / 2))


class StudentT(AbstractLoss):
    """(ν + 1)/2 · ln(1 + |r|²/ν). The larger an outlier, the less it pulls.

    Args:
        dof: ν, the degrees of freedom. Infinitely many would give least squares.
    """

    dof: float = eqx.field(static=True, default=4.0)

    def __check_init__(self) -> None:
        _require_number("dof", self.dof)

    def of_squares(self, squares: Squares) -> Squares:
        return (self.dof + 1) / 2 * jnp.log1p(squares / self.dof)


def robust_spread(
    squares: Squares, used: Bool[Array, "*data"], is_real: Bool[Array, "*data"]
) -> Float[Array, ""]:
    """The standard deviation of normal errors with the same median size."""
    variances = jnp.where(used, squares / jnp.where(is_real, *MEDIANS), jnp.nan)
    return jnp.sqrt(jnp.nanmedian(jax.lax.stop_gradient(variances)))


def robust_mean_weights(
    squares: Squares, counts: Squares, is_real: Bool[Array, "*data"], spread: Float[Array, ""]
) -> Squares:
    """Weights q for which Σ q |r|² is 1 for normal errors, with or without gross outliers.

    They are Geman and McClure's, at `OUTLIER` times `spread`.
    """
    weights = counts / (1 + squares / (OUTLIER * spread) ** 2) ** 2
    return weights / jnp.sum(weights * jnp.where(is_real, *WEIGHTED_MEANS))


def _require_number(name: str, value: float) -> None:
    require_positive(name, value)
    require_shape(name, value, (), "one number")
