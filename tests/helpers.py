"""What several test files share."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxinv as ji
from jaxinv.linalg.operator import as_operator
from jaxinv.solvers.solver import AbstractSolver

ROOT = Path(__file__).parents[1]


def assert_close(actual, expected, rtol):
    """Compare pytrees leaf by leaf, relative to each expected leaf's norm."""
    for a, e in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert np.shape(a) == np.shape(e)
        assert np.linalg.norm(np.ravel(a - e)) <= rtol * np.linalg.norm(np.ravel(e))


def by_name(paths, compute_bound):
    """Test cases of the files, of which those with these stems are marked."""
    assert compute_bound <= {path.stem for path in paths}
    marks = dict.fromkeys(compute_bound, pytest.mark.compute_bound)
    return [pytest.param(path, id=path.stem, marks=marks.get(path.stem, ())) for path in paths]


def random_array(rng, shape, complex_=False):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_ else 0)


class Chain:
    """A small nonsymmetric problem with a dense oracle: A(m) = base + diag(m)."""

    def __init__(self, complex_=False, unknowns=12, sources=7, receivers=5, rank=None):
        rng = np.random.default_rng(0)
        self.base = 4 * np.eye(unknowns) + 0.3 * random_array(rng, (unknowns, unknowns), complex_)
        self.sources = random_array(rng, (unknowns, sources), complex_)
        if rank is not None:
            self.sources = self.sources[:, :rank] @ random_array(rng, (rank, sources), complex_)
        self.receivers = random_array(rng, (receivers, unknowns), complex_)
        self.model = jnp.asarray(1 + rng.uniform(size=unknowns))
        self.noise = 1e-3
        errors = random_array(rng, (receivers, sources), complex_) / (1 + complex_) ** 0.5
        self.data = np.asarray(self.dense(self.model)) + self.noise * errors
        self.start = jnp.full(unknowns, 1.5)

    def operator(self, model, u):
        return self.base @ u + model * u

    def dense(self, model):
        return self.receivers @ jnp.linalg.solve(self.base + jnp.diag(model), self.sources)

    def forward(self, solver=None, **options):
        solver = solver or ji.GMRES(rtol=1e-12)
        return ji.ForwardModel(
            self.operator, self.sources, self.receivers, solver=solver, **options
        )

    def problem(self, forward=None, **options):
        return ji.Problem(forward or self.forward(), self.data, **{"noise": self.noise} | options)


class Tally:
    """Counts, as they run, the set-ups and the nonzero columns that reach its `solver`."""

    def __init__(tally, inner):
        """`inner` is a Krylov solver with no preconditioner."""
        tally.columns = tally.set_ups = 0

        def add(name, amount):
            setattr(tally, name, getattr(tally, name) + int(amount))
            return np.float32(1)

        def counted(name, amount, *inputs):
            # The result depends on the callback, so it runs exactly when the solve does.
            one = jax.ShapeDtypeStruct((), np.float32)
            return jax.pure_callback(
                lambda n, *_: add(name, n), one, amount, *inputs, vmap_method="sequential"
            )

        class Counting(AbstractSolver):
            def set_up(self, operator, size, dtype):
                one = counted("set_ups", jnp.isfinite(operator(jnp.ones(size, dtype))).all())
                return as_operator(lambda r: one * r, size, dtype)

            def run(self, operator, inverse, b):
                # The matrix is an input too, or a loop would count a constant b only once.
                one = counted("columns", b.any(axis=0).sum(), operator.apply(b).sum())
                return inner.run(operator, inverse, b * one)

            def correct(self, *arguments):
                raise AssertionError

            chunk_width = correct

        tally.solver = Counting()

    def take(self):
        counts = self.columns, self.set_ups
        self.columns = self.set_ups = 0
        return counts


class Square:
    """A small DC survey of random dipoles and receivers, with a smooth anomaly."""

    def __init__(self):
        self.grid = ji.Grid((12, 12), spacing=1 / 12)
        self.a, self.b, self.receivers = np.random.default_rng(0).uniform(size=(3, 30, 2))
        self.forward = ji.DCResistivity(self.grid, (self.a, self.b), self.receivers)
        x, z = self.grid.centers
        self.distance = np.hypot(x - 0.4, z - 0.6)
        self.truth, self.start = 1 + 4 * np.exp(-30 * self.distance**2), np.zeros(self.grid.shape)
        self.white = np.random.default_rng(1).normal(size=(30, 30))
        self.data = np.asarray(self.forward(self.truth)) + 1e-3 * self.white

    def problem(self, **options):
        return ji.Problem(
            self.forward, self.data, **{"noise": 1e-3, "transform": ji.Log()} | options
        )


def slowness(params):
    return jnp.exp(0.2 * params) / 2000.0**2


class Survey:
    """DC or wave data of two anomalies, from instruments along the walls or where `places` says."""

    def __init__(self, physics, blocky=False, places=None, seed=0):
        rng, side = np.random.default_rng(seed), {"DC": 1.0, "waves": 1000.0}[physics]
        self.grid = ji.Grid((16, 16), side / 16)
        x, z = (axis / side for axis in self.grid.centers)
        near, far = np.hypot(x - 0.35, z - 0.3) / 0.2, np.hypot(x - 0.6, z - 0.7) / 0.2
        self.truth = np.exp(-(near**2)) - np.exp(-(far**2))
        if blocky:
            self.truth = 1.0 * ((abs(x - 0.4) < 0.2) & (z < 0.4)) - ((x > 0.55) & (z > 0.6))
        self.start = np.zeros(self.grid.shape)

        angles = np.linspace(0, 2 * np.pi, 20, endpoint=False) + np.array([[0], [2.0], [0.15]])
        ring = np.stack([np.cos(angles), np.sin(angles)], -1)
        ring = 0.5 + 0.47 * ring / np.abs(ring).max(axis=-1, keepdims=True)
        a, b, receivers = side * (ring if places is None else places)
        if physics == "DC":
            self.forward, self.transform = ji.DCResistivity(self.grid, (a, b), receivers), ji.Log()
        else:
            self.forward = ji.Helmholtz(self.grid, 4.0, a, receivers, layer=5)
            self.transform = slowness
        self.clean = np.asarray(self.forward(self.transform(self.truth)))
        self.noise, is_complex = 0.003 * self.clean.std(), physics == "waves"
        white = random_array(rng, self.clean.shape, is_complex) / (1 + is_complex) ** 0.5
        self.data = self.clean + self.noise * white
        self.outliers = rng.permutation(white.size).reshape(white.shape) < 0.02 * white.size
        self.spoiled = self.data + self.outliers * 5 * self.clean.std() * rng.normal(
            size=white.shape
        )

    def problem(self, data=None, **options):
        options = {"noise": self.noise, "transform": self.transform} | options
        options = {name: value for name, value in options.items() if value is not None}
        return ji.Problem(self.forward, self.data if data is None else data, **options)

    def error(self, params):
        return np.linalg.norm(params - self.truth) / np.linalg.norm(self.truth)

    def invert(self, method, data=None, **options):
        result = ji.invert(self.problem(data, **options), self.start, method, max_steps=400)
        assert result.converged, result
        return result


class Bayesian:
    """Random instruments over a smooth anomaly, under a Matérn prior, with a dense posterior."""

    def __init__(self, grid, waves=False, count=8, level=0.02, std=0.5, **options):
        a, b, receivers = np.random.default_rng(0).uniform(0.03, 0.97, (3, count, 2))
        self.grid, self.prior = grid, ji.MaternPrior(grid, std=std, length=0.4)
        if waves:
            self.forward, self.transform = ji.Helmholtz(grid, 1.0, a, receivers, layer=4), _contrast
        else:
            self.forward = ji.DCResistivity(grid, (a, b), receivers, **options)
            self.transform = ji.Log()
        x, z = grid.centers
        self.start, truth = 0 * x, 2 * std * np.exp(-20 * ((x - 0.4) ** 2 + (z - 0.6) ** 2))
        self.noise = level * float(self.forward(self.transform(self.start)).std())
        self.data = self.simulate(truth, np.random.default_rng(1))

    def simulate(self, params, rng):
        clean = np.asarray(self.forward(self.transform(params)))
        waves = np.iscomplexobj(clean)
        return clean + self.noise * random_array(rng, clean.shape, waves) / (1 + waves) ** 0.5

    def problem(self, data=None, **options):
        given = {"noise": self.noise, "transform": self.transform, "regularizer": self.prior}
        return ji.Problem(self.forward, self.data if data is None else data, **given | options)

    def precisions(self, params):
        """The data's and the prior's. Real and imaginary parts each have half of the variance."""
        rows = jax.jit(jax.jacfwd(lambda p: self.forward(self.transform(p))))(params)
        rows = np.reshape(rows, (-1, params.size)) / self.noise
        if np.iscomplexobj(rows):
            rows = np.vstack([rows.real, rows.imag]) * 2**0.5
        return rows.T @ rows, np.reshape(jax.hessian(self.prior)(params), (params.size, -1))

    def std(self, params):
        return np.diag(np.linalg.inv(sum(self.precisions(params)))).reshape(params.shape) ** 0.5


def _contrast(params):
    return jnp.exp(0.2 * params)
