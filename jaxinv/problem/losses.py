"""What a normalized residual costs, and a χ² that outliers do not inflate."""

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
MEDIANS, WEIGHTED_MEANS = (0.4549, 0.6931), (0.9285, 0.9720)


class AbstractLoss(eqx.Module):
    """ψ(r), which must be concave in |r|², so that reweighting (IRLS) lowers it."""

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
    """The least-squares loss ψ(r) = ½ |r|², for Gaussian noise.

    Only under this loss can sources be mixed. Calling a loss gives ψ for each normalized residual.

    Examples:
        >>> ji.LeastSquares()(np.array([1.0, 10.0])).tolist()
        [0.5, 50.0]
    """

    def of_squares(self, squares: Squares) -> Squares:
        return squares / 2


class Huber(AbstractLoss):
    """Huber's robust loss: ψ(r) = ½ |r|² for |r| ≤ τ, and τ (|r| − τ/2) beyond.

    It is convex. An outlier's influence is bounded, but does not vanish. Gauss-Newton steps
    minimize it by iteratively reweighted least squares (IRLS).

    Args:
        threshold: τ, in standard deviations of the noise. The default keeps 95% of the efficiency
            of least squares under Gaussian noise.

    Examples:
        >>> ji.Huber(threshold=2.0)(np.array([1.0, 10.0])).tolist()
        [0.5, 18.0]
    """

    threshold: float = eqx.field(static=True, default=1.345)

    def __check_init__(self) -> None:
        _require_number("threshold", self.threshold)

    def of_squares(self, squares: Squares) -> Squares:
        is_inside = squares <= self.threshold**2
        size = jnp.sqrt(jnp.where(is_inside, 1, squares))
        return jnp.where(is_inside, squares / 2, self.threshold * (size - self.threshold / 2))


class StudentT(AbstractLoss):
    """Student's t loss, for data with outliers: ψ(r) = (ν + 1)/2 · ln(1 + |r|²/ν).

    It is not convex: the larger an outlier, the less its influence. Gauss-Newton steps minimize it
    by iteratively reweighted least squares (IRLS).

    Args:
        dof: ν, the degrees of freedom. The limit ν → ∞ is least squares.

    Examples:
        >>> costs = ji.StudentT(dof=4.0)(np.array([1.0, 10.0, 100.0]))
        >>> [round(float(cost), 2) for cost in costs]
        [0.56, 8.15, 19.56]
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

    They fall steeply beyond `OUTLIER` times `spread`. Under gentler weights, outliers of ten
    deviations would keep the true model from the target, and a run would overfit to reach it.
    """
    ratios = jnp.minimum(squares / (OUTLIER * spread) ** 2, 1e8)  # The weights must not underflow.
    weights = counts / (1 + ratios**2) ** 2
    return weights / jnp.sum(weights * jnp.where(is_real, *WEIGHTED_MEANS))


def _require_number(name: str, value: float) -> None:
    require_positive(name, value)
    require_shape(name, value, (), "one number")
