"""Physics, a sketch and a method written outside the package, with public names only."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxinv as ji

CELLS = 24
X = (np.arange(CELLS) + 0.5) / CELLS
TRUTH = 20 + 15 * np.sin(2 * np.pi * X)


def transport(decay, u):
    """−u″ + 3 u′ + decay · u on a line, upwinded."""
    left, right = jnp.pad(u, 1)[:-2], jnp.pad(u, 1)[2:]
    return CELLS**2 * (2 * u - left - right) + 3 * CELLS * (u - left) + decay * u


FORWARD = ji.ForwardModel(transport, np.eye(CELLS), np.eye(CELLS), solver=ji.GMRES(rtol=1e-10))


def transport_problem(transform):
    matrix = jax.jacfwd(lambda u: transport(TRUTH, u))(np.zeros(CELLS))
    data = np.linalg.inv(matrix) + 2e-5 * np.random.default_rng(0).normal(size=(CELLS, CELLS))
    return ji.Problem(FORWARD, data, noise=2e-5, transform=transform)


class CountSketch(ji.AbstractSketch):
    """Each source joins one random column, with a random sign."""

    def draw(self, key, sources):
        column_key, sign_key = jax.random.split(key)
        columns = jax.random.randint(column_key, (sources,), 0, self.size)
        return jax.random.rademacher(sign_key, (sources, 1), float) * jax.nn.one_hot(
            columns, self.size
        )


@eqx.filter_jit
def cauchy_step(problem, params, mix):
    gradient = jax.grad(problem.misfit)(params, mix)
    curvature = gradient @ problem.gauss_newton_product(params, gradient, mix)
    params = params - gradient @ gradient / curvature * gradient
    return params, 2 * problem.misfit(params) / problem.data_count


class Cauchy(ji.AbstractMethod):
    """To the minimum of a sample's Gauss-Newton model along its gradient."""

    sketch: ji.AbstractSketch

    def step(self, problem, state, target, key):
        params, misfit = cauchy_step(
            problem, state, self.sketch.draw(key, problem.forward.source_count)
        )
        return params, ji.Report(params, misfit, 5 * self.sketch.size + problem.rank, exact=True)


def test_new_physics_sketch_and_method_combine_with_the_built_in_ones():
    problem, start = transport_problem(ji.Log()), np.full(CELLS, np.log(20))
    for method in (Cauchy(CountSketch(8)), ji.AdaptiveGaussNewton(sketch=CountSketch(8))):
        result = ji.invert(problem, start, method, max_steps=300)
        assert result.converged
        assert np.linalg.norm(result.model - TRUTH) < 0.3 * np.linalg.norm(20 - TRUTH)


def test_inverting_for_the_weights_of_a_network():
    problem = transport_problem(lambda network: 20 * jnp.exp(jax.vmap(network)(4 * X - 2)))
    start = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
    for method in (ji.GaussNewton(), ji.LBFGS()):
        result = ji.invert(problem, start, method, max_steps=300)
        assert result.converged
        assert isinstance(result.params, eqx.nn.MLP)
        assert np.linalg.norm(result.model - TRUTH) < 0.3 * np.linalg.norm(20 - TRUTH)
