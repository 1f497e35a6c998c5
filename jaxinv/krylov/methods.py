"""The regularizing Krylov methods. Each returns the best fit to b in its own search space."""

from collections.abc import Callable
from operator import call

from jaxtyping import Array, ArrayLike

from jaxinv.compilation import refresh
from jaxinv.krylov.conjugate import conjugate_gradients
from jaxinv.krylov.damped import run_damped
from jaxinv.krylov.projection import Variant, project
from jaxinv.krylov.system import DEFAULT_STEPS, FlatSystem
from jaxinv.linalg.iteration import LinearResult, checked_goal
from jaxinv.linalg.linear_map import LinearMapLike
from jaxinv.linalg.linearity import require_linear
from jaxinv.validation import require_count


def cgls(
    matvec: LinearMapLike,
    b: ArrayLike,
    *,
    max_steps: int | None = None,
    noise: ArrayLike | None = None,
    target: float = 1.2,
    keep_iterates: bool = False,
    like: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    damp: ArrayLike = 0.0,
) -> LinearResult:
    """CGLS: conjugate gradients on the normal equations, regularized by early stopping.

    Step j minimizes ‖A x − b‖² + β ‖x − x0‖² over x0 + span{Aᴴr, ..., (AᴴA)ʲ⁻¹Aᴴr}, with
    r = b − A x0. It costs one product with A and one with Aᴴ, and no basis is stored.

    Args:
        matvec: A, as a dense or sparse matrix, a linear function or a `Born` map. A function's
            adjoint comes from autodiff.
        b: the data, in any shape.
        max_steps: without `noise`, the result is this iterate. With it, the default is 100.
            With `damp` alone, the run goes on to the minimum, for up to 10 steps an unknown,
            or 100 in all if vectors are stored.
        noise: s, the standard deviation of each datum, in b's units: ‖e‖ / √b.size for an error e.
            The run then stops by the discrepancy principle.
        target: the χ², the mean of |A x − b|² / s², at which it stops.
        keep_iterates: return every iterate.
        like: an array of x's shape and type, for a function whose x is not like b.
        x0: the start, in x's shape; by default zero. It costs one product.
        damp: √β, the Tikhonov damping, as in SciPy's `lsqr`. The reported χ² is that of the data
            alone.

    Returns:
        A `LinearResult`, whose `value` is x.

    Examples:
        >>> example = ji.examples.gravity(32)
        >>> b, noise = example.noisy_data(jax.random.key(0), 0.01)
        >>> result = ji.krylov.cgls(example.operator, b, noise=noise)
        >>> print(result.status, example.model_error(result.value) < 0.2)
        target_reached True
    """
    system = FlatSystem(matvec, b, None, like, x0, damp, over_reals=True)
    goal = system.goal(noise, target, max_steps, keep_iterates, spare=None)
    return run_damped(conjugate_gradients, system, goal, None)


def pcgls(
    matvec: LinearMapLike,
    b: ArrayLike,
    W: ArrayLike,
    smoother: Callable[[Array], Array] | None = None,
    *,
    max_steps: int | None = None,
    noise: ArrayLike | None = None,
    target: float = 1.2,
    keep_iterates: bool = False,
    like: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    damp: ArrayLike = 0.0,
) -> LinearResult:
    """Subspace-preconditioned CGLS: x = `W` w + S ξ, with w fitted exactly and ξ iterated.

    The start costs a product for each column of `W`, and a step one each with A, Aᴴ, S and Sᴴ. The
    other arguments and the result are those of `cgls`.

    Args:
        W: directions that are not regularized, of shape (n, directions), such as
            `polynomials(n, 1)`.
        smoother: S, a linear function from and to x's shape. To favour a small ‖L x‖, it inverts
            L, and `W` spans L's null space. For the second difference, pass `integration(2)`.

    Examples:
        >>> example = ji.examples.deriv2(32)
        >>> b, noise = example.noisy_data(jax.random.key(0), 0.001)
        >>> W, S = ji.krylov.polynomials(32, 1), ji.krylov.integration(2)
        >>> result = ji.krylov.pcgls(example.operator, b, W, S, noise=noise)
        >>> print(result.status, example.model_error(result.value) < 0.05)
        target_reached True
    """
    system = FlatSystem(matvec, b, W, like, x0, damp)
    goal = system.goal(noise, target, max_steps, keep_iterates, spare=None)
    if smoother is not None:
        refresh(call, smoother, system.operator.domain)
        require_linear("smoother", smoother, system.operator.domain)
    return run_damped(conjugate_gradients, system, goal, smoother)


def augmented_cgls(
    matvec: LinearMapLike,
    b: ArrayLike,
    W: ArrayLike,
    *,
    max_steps: int | None = None,
    noise: ArrayLike | None = None,
    target: float = 1.2,
    keep_iterates: bool = False,
    like: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    damp: ArrayLike = 0.0,
) -> LinearResult:
    """Augmented CGLS: step j minimizes ‖A x − b‖ over range(`W`) + span{Aᴴb, ..., (AᴴA)ʲ⁻¹Aᴴb}.

    It is the counterpart of `r3gmres` for any shape of A. The start costs a product for each column
    of `W`, and a step one with A and one with Aᴴ. It stores both Golub-Kahan bases. The other
    arguments and the result are those of `cgls`.

    Args:
        W: directions that x may hold, of shape (n, directions).

    Examples:
        >>> example = ji.examples.deriv2(32)
        >>> b, noise = example.noisy_data(jax.random.key(0), 0.001)
        >>> W = ji.krylov.polynomials(32, 1)
        >>> result = ji.krylov.augmented_cgls(example.operator, b, W, noise=noise)
        >>> print(result.status, example.model_error(result.value) < 0.05)
        target_reached True
    """
    system = FlatSystem(matvec, b, W, like, x0, damp)
    goal = system.goal(noise, target, max_steps, keep_iterates, spare=1)
    return run_damped(project, system, goal, Variant(normal=True))


def hybrid_lsqr(
    matvec: LinearMapLike,
    b: ArrayLike,
    *,
    max_steps: int | None = None,
    noise: ArrayLike | None = None,
    target: float = 1.2,
    keep_iterates: bool = False,
    like: ArrayLike | None = None,
    x0: ArrayLike | None = None,
) -> LinearResult:
    """Hybrid LSQR: Tikhonov regularization in the Krylov space, with β chosen anew at each step.

    Step j minimizes ‖A x − b‖² + β ‖x − x0‖² over the space of `cgls`, so further steps do no harm.
    With `noise`, β gives a χ² of `target`; without it, β is that of weighted generalized
    cross-validation on the projected problem. The run ends once three steps in a row change x by
    under 0.1%, or after `max_steps`, by default 100.

    A step costs one product with A, one with Aᴴ and a small SVD, and both Golub-Kahan bases are
    stored. The arguments are those of `cgls`, without `damp`.

    Returns:
        A `LinearResult`, whose `value` is x and whose `damp` is the last √β.

    Examples:
        >>> example = ji.examples.gravity(32)
        >>> b, noise = example.noisy_data(jax.random.key(0), 0.01)
        >>> result = ji.krylov.hybrid_lsqr(example.operator, b, noise=noise)
        >>> print(result.status, round(float(result.chi2), 2))
        target_reached 1.2
    """
    system = FlatSystem(matvec, b, None, like, x0)
    most = min(system.rows, system.unknowns)
    if max_steps is not None:
        require_count("max_steps", max_steps, least=0)
    steps = min(DEFAULT_STEPS if max_steps is None else max_steps, most + 1)
    goal = checked_goal(noise, target, steps, keep_iterates)
    goal = goal._replace(to_minimum=max_steps is None, passes_target=True)
    return project(system, goal, Variant(normal=True, hybrid=True))


def gmres(
    matvec: LinearMapLike,
    b: ArrayLike,
    *,
    max_steps: int | None = None,
    noise: ArrayLike | None = None,
    target: float = 1.2,
    keep_iterates: bool = False,
    like: ArrayLike | None = None,
    x0: ArrayLike | None = None,
) -> LinearResult:
    """GMRES, regularized by early stopping: step j minimizes ‖A x − b‖ over span{b, ..., Aʲ⁻¹b}.

    A must be square. A step costs one product with it, and stores one vector. The noise in b is
    part of x, so prefer `rrgmres`. The arguments and the result are those of `cgls`, without
    `damp`.

    Examples:
        >>> example = ji.examples.gravity(32)
        >>> b, noise = example.noisy_data(jax.random.key(0), 0.01)
        >>> print(ji.krylov.gmres(example.operator, b, noise=noise).status)
        target_reached
    """
    system = FlatSystem(matvec, b, None, like, x0)
    system.require_square("GMRES")
    goal = system.goal(noise, target, max_steps, keep_iterates, spare=0)
    return project(system, goal, Variant())


def rrgmres(
    matvec: LinearMapLike,
    b: ArrayLike,
    *,
    max_steps: int | None = None,
    noise: ArrayLike | None = None,
    target: float = 1.2,
    keep_iterates: bool = False,
    like: ArrayLike | None = None,
    x0: ArrayLike | None = None,
) -> LinearResult:
    """Range-restricted GMRES: step j minimizes ‖A x − b‖ over span{A b, ..., Aʲb}.

    That keeps the noise in b out of the basis. A must be square. The start and each step cost one
    product with it, and store one vector. The arguments and the result are those of `cgls`, without
    `damp`.

    Examples:
        >>> example = ji.examples.gravity(32)
        >>> b, noise = example.noisy_data(jax.random.key(0), 0.01)
        >>> result = ji.krylov.rrgmres(example.operator, b, noise=noise)
        >>> print(result.status, example.model_error(result.value) < 0.2)
        target_reached True
    """
    system = FlatSystem(matvec, b, None, like, x0)
    system.require_square("RRGMRES")
    goal = system.goal(noise, target, max_steps, keep_iterates, spare=1)
    return project(system, goal, Variant(range_restricted=True))


def arrgmres(
    matvec: LinearMapLike,
    b: ArrayLike,
    W: ArrayLike,
    *,
    max_steps: int | None = None,
    noise: ArrayLike | None = None,
    target: float = 1.2,
    keep_iterates: bool = False,
    like: ArrayLike | None = None,
    x0: ArrayLike | None = None,
) -> LinearResult:
    """Baglama and Reichel's augmented range-restricted GMRES, for a square A.

    Step j minimizes ‖A x − b‖ over range(`W`) + span{Π A b, ..., (Π A)ʲb}. Π projects out
    range(A `W`), and with it the smooth vectors that `r3gmres` keeps. The arguments, the cost and
    the result are those of `r3gmres`.

    Examples:
        >>> example = ji.examples.deriv2(32)
        >>> b, noise = example.noisy_data(jax.random.key(0), 0.001)
        >>> W = ji.krylov.polynomials(32, 1)
        >>> print(ji.krylov.arrgmres(example.operator, b, W, noise=noise).status)
        target_reached
    """
    system = FlatSystem(matvec, b, W, like, x0)
    system.require_square("ARRGMRES")
    goal = system.goal(noise, target, max_steps, keep_iterates, spare=1)
    return project(system, goal, Variant(range_restricted=True, deflated=True))


def r3gmres(
    matvec: LinearMapLike,
    b: ArrayLike,
    W: ArrayLike,
    *,
    max_steps: int | None = None,
    noise: ArrayLike | None = None,
    target: float = 1.2,
    keep_iterates: bool = False,
    like: ArrayLike | None = None,
    x0: ArrayLike | None = None,
) -> LinearResult:
    """Regularized range-restricted GMRES (R³GMRES), for a square A.

    Step j minimizes ‖A x − b‖ over range(`W`) + span{A b, ..., Aʲb}. The start costs a product with
    A for each column of `W`, and one more. A step costs one, and stores one vector. The other
    arguments and the result are those of `cgls`, without `damp`.

    Args:
        W: directions that x may hold, of shape (n, directions), such as
            `piecewise_constant(n, jumps)`.

    Examples:
        >>> example = ji.examples.deriv2(32)
        >>> b, noise = example.noisy_data(jax.random.key(0), 0.001)
        >>> W = ji.krylov.polynomials(32, 1)
        >>> result = ji.krylov.r3gmres(example.operator, b, W, noise=noise)
        >>> print(result.status, example.model_error(result.value) < 0.05)
        target_reached True
    """
    system = FlatSystem(matvec, b, W, like, x0)
    system.require_square("R³GMRES")
    goal = system.goal(noise, target, max_steps, keep_iterates, spare=1)
    return project(system, goal, Variant(range_restricted=True))
