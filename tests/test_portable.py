"""What a GPU runs. Without one, the CPU is made to run the same programs."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from jax.interpreters import mlir

import jaxinv as ji
from jaxinv import compilation
from jaxinv.forward.simulation import PreparedModel
from jaxinv.linalg import segments


def lower_sums_as_on(gpu):
    rule = functools.partial(segments._evaluate, on_gpu=gpu)
    mlir.register_lowering(segments._indexed, mlir.lower_fun(rule, multiple_results=False), "cpu")
    jax.clear_caches()


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """With pure JAX, ordered sums and XLA's options for a GPU, which a CPU accepts too."""
    if compilation.default_platform() == "gpu":
        yield
        return
    for module in "compilation", "solvers.fronts", "linalg.sparse_matrix":
        monkeypatch.setattr(f"jaxinv.{module}.default_platform", lambda: "gpu")
    ordered = functools.partial(segments.ordered_add, is_sorted=True)
    monkeypatch.setattr("jaxinv.forward.jacobian.add_rows", ordered)
    lower_sums_as_on(gpu=True)
    with ji.pure_jax():
        yield
    lower_sums_as_on(gpu=False)


def atomic_sums(program):
    """The scatters of floats, at more than one index, whose indices may repeat."""
    pattern = r'"stablehlo\.scatter"[^\n]*unique_indices = (\w+).*?\n\s*\}\) : \(([^\n]*)\) ->'
    scatters = re.findall(pattern, program, re.DOTALL)
    assert len(scatters) == program.count('"stablehlo.scatter"')
    has_floats_and_indices = r"f(32|64)>+, tensor<(?!1x1x)\d+x\d+x"
    return [
        t for unique, t in scatters if unique == "false" and re.search(has_floats_and_indices, t)
    ]


def test_an_atomic_sum_is_found():
    gradient = jax.jit(jax.grad(lambda x, places: x[places].sum()))
    assert atomic_sums(gradient.lower(np.ones(3), np.array([1, 1])).as_text())


def physics(name):
    """A forward model with several levels of fronts, and a model."""
    rng, ndim = np.random.default_rng(0), 3 if "3-D" in name else 2
    grid = ji.Grid((7,) * 3 if ndim == 3 else (18, 16))
    a, b, receivers = rng.uniform(1, 6, (3, 3, ndim))
    mesh = functools.partial(ji.disc_mesh, size=0.12, electrodes=6)
    rim = 0.9 * np.array([[1, 0], [0, 1], [-0.6, -0.8]])
    forward = {
        "2-D DC": lambda: ji.DCResistivity(grid, (a, b), receivers),
        "3-D DC": lambda: ji.DCResistivity(grid, (a, b), receivers),
        "DC on a mesh": lambda: ji.DCResistivity(ji.Mesh.from_grid(grid), (a, b), receivers),
        "2-D waves": lambda: ji.Helmholtz(grid, [0.05, 0.1], a, receivers, layer=3),
        "3-D waves": lambda: ji.Helmholtz(grid, 0.1, a, receivers, layer=2, free_surface=True),
        "3-D Maxwell": lambda: ji.Maxwell(
            grid,
            1e5,
            ji.Dipoles([[2.0, 2, 3]], [1.0, 0, 0]),
            ji.Dipoles([[5.0, 5, 4]], [0, 1.0, 0]),
        ),
        "ERT": lambda: ji.ERT(np.c_[np.arange(6.0), np.zeros(6)], refinement=2),
        "3-D ERT": lambda: ji.ERT(
            np.c_[np.indices((2, 2)).reshape(2, 4).T, np.zeros(4)], refinement=1
        ),
        "EIT": lambda: ji.EIT(mesh()),
        "DOT": lambda: ji.DOT(mesh(), 1e9, rim, -rim, scattering=5.0),
        "QPAT": lambda: ji.QPAT(mesh(), ["electrode 0"], scattering=5.0),
    }[name]()
    return forward, rng.uniform(1, 2, forward.grid.shape)


SHORT = ["3-D DC", "EIT"]
LONG = [
    "2-D DC",
    "DC on a mesh",
    "2-D waves",
    "3-D waves",
    "3-D Maxwell",
    "ERT",
    "3-D ERT",
    "DOT",
    "QPAT",
]


@pytest.mark.filterwarnings("ignore::UserWarning")  # These grids are too small to be accurate.
@pytest.mark.parametrize("name", SHORT + [pytest.param(n, marks=pytest.mark.long) for n in LONG])
def test_every_physics_gives_the_kernels_data_and_gradient_and_lowers_without_atomics(name):
    def program(forward):
        @jax.jit
        def data_and_gradient(model):
            # Raising would need the host, so a failed solve gives NaN.
            data, pull_back = jax.vjp(
                lambda m: PreparedModel(forward.equations, m, raises=False).predict(None), model
            )
            return data, pull_back(data.conj())

        return data_and_gradient

    with jax.default_device("cpu"):
        forward, model = physics(name)
        expected = jax.device_get(program(forward)(model))
    with ji.pure_jax():
        forward, model = physics(name)
        traced = program(forward).trace(model)
        assert "lu[" in str(traced.jaxpr) or " lu " in str(traced.jaxpr)
        assert_close(traced.lower().compile()(model), expected, 1e-8)
        cuda, tpu = (traced.lower(lowering_platforms=(p,)).as_text() for p in ("cuda", "tpu"))
    assert not atomic_sums(cuda)
    assert "@jaxinv" not in cuda + tpu


def invert(name, **options):
    if name == "profile":
        return ji.invert_ert(ji.examples.hill_profile(jax.random.key(0)), **options).result
    if name == "mesh":
        forward, model = physics("EIT")
        regularizer = ji.TotalVariation(forward.grid)
        given = {"noise": 1e-4, "transform": ji.Log(), "regularizer": regularizer}
        return ji.invert(ji.Problem(forward, forward(model), **given), 0 * model, **options)
    example = ji.examples.dc_square(jax.random.key(0), cells=20)
    method = ji.Adaptive(ji.TwoSided(ji.Gaussian(4), ji.Gaussian(8))) if name == "sampled" else None
    return ji.invert(example.problem, example.start, method, key=jax.random.key(1), **options)


@pytest.mark.long
@pytest.mark.parametrize("name", ["demo", "sampled", "profile", "mesh"])
def test_a_run_repeats_and_resumes_to_the_last_bit(name, as_on_a_gpu, tmp_path):
    jax.config.update("jax_dump_ir_to", str(tmp_path / "programs"))
    try:
        first = invert(name, max_steps=3)
    finally:
        jax.config.update("jax_dump_ir_to", "")
    programs = list((tmp_path / "programs").glob("*.mlir"))
    assert programs
    assert not {path.name: found for path in programs if (found := atomic_sums(path.read_text()))}

    invert(name, max_steps=1, checkpoint=tmp_path / "run.zip")
    for again in (
        invert(name, max_steps=3),
        invert(name, max_steps=3, checkpoint=tmp_path / "run.zip"),
    ):
        np.testing.assert_equal(jax.device_get(again.params), jax.device_get(first.params))
        assert [step.chi2 for step in again.history] == [step.chi2 for step in first.history]
        assert again.solves == first.solves


def test_only_the_outermost_program_gets_the_options_of_a_gpu(monkeypatch):
    monkeypatch.setattr(compilation, "default_platform", lambda: "gpu")
    monkeypatch.setattr(compilation, "GPU_OPTIONS", {"no_such_option": 1})
    for transform in compilation.jit, compilation.filter_jit:
        square = transform(lambda x: x * x)
        with pytest.raises(Exception, match="no_such_option"):
            square(jnp.ones(()))
        assert jax.jit(jax.grad(square))(3.0) == 6
        assert eqx.filter_jit(lambda square=square: square(jnp.array(3.0)))() == 9
        assert jax.vmap(square)(jnp.arange(3.0)).tolist() == [0, 1, 4]
