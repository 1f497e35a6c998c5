import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jaxinv as ji

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MU0, KINDS, AXES = 4e-7 * np.pi, ("electric", "magnetic"), np.eye(3)
DIRECT, ITERATIVE = ji.NestedDissection(), ji.BiCGStab(preconditioner=ji.Multigrid())

SMALL = ji.Padding(ji.Grid((3, 4, 3), 100.0), 20.0, 0.02, growth=3.0)
RNG = np.random.default_rng(0)
POINTS = SMALL.offset + RNG.uniform(5, 295, (2, 3, 3))
DIRECTIONS = RNG.normal(size=(2, 3, 3))
CORE = 0.02 * np.exp(0.5 * RNG.normal(size=(3, 4, 3)))


def small(kinds=KINDS, frequency=20.0, points=POINTS, order=(0, 1), **options):
    both = [ji.Dipoles(points[n], DIRECTIONS[n], kinds[n]) for n in order]
    return ji.Maxwell(SMALL.grid, frequency, *both, **{"solver": DIRECT} | options)


def whole_space(frequency, offsets, moment, source, receiver):
    """E or H in 1 S/m, a row for each offset."""
    distance = np.linalg.norm(offsets, axis=1, keepdims=True)
    unit, ikr = offsets / distance, 1j * np.sqrt(2j * np.pi * frequency * MU0) * distance
    static = np.exp(ikr) / (4 * np.pi * distance**3)
    if source == receiver:
        radial = unit * (unit @ moment)[:, None]
        return static * (radial * (3 - 3 * ikr + ikr**2) - moment * (1 - ikr + ikr**2))
    factor = 1 if source == "electric" else 2j * np.pi * frequency * MU0
    return factor * static * distance * (1 - ikr) * np.cross(moment, unit)


def errors(found, expected):
    """Of each receiver's vector."""
    return np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)


def each_axis(points, kind):
    return ji.Dipoles(points.repeat(3, axis=0), np.tile(AXES, (len(points), 1)), kind)


@pytest.mark.long
@pytest.mark.parametrize("source", [(100, 100, 100), (117, 89, 113)], ids=["on", "off"])
def test_a_whole_space_at_ten_cells_and_more(source):
    padding, moment = (
        ji.Padding(ji.Grid((20, 14, 14), 50.0), 4.0, 1.0, air=False, growth=1.25),
        AXES[0] * 0.6 + AXES[2] * 0.8,
    )
    offsets = 500 * np.array([*AXES, (0.6, 0.8, 0), (2 / 3, 2 / 3, 1 / 3), (1.6, 0, 0)])
    place = padding.offset + source
    for kind in KINDS:
        sources = [ji.Dipoles([place], moment, each) for each in KINDS]
        forward = ji.Maxwell(padding.grid, 4.0, sources, each_axis(place + offsets, kind))
        data = np.reshape(forward(np.ones(padding.grid.shape)), (-1, 3, 2))
        for number, own in enumerate(KINDS):
            worst = errors(data[..., number], whole_space(4.0, offsets, moment, own, kind)).max()
            print(f"{own} source, {kind} receiver: {worst:.1%}")
            assert worst < 0.03


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:At .* Hz, cells")
def test_it_converges_at_second_order_or_better():
    found, offsets = [], np.array([[500.0, 0, 0], [300, 400, 100]])
    for count in 1, 2:
        side = np.repeat(125 * 1.5 ** np.arange(1, 5), count) / count
        widths = np.r_[side[::-1], np.full(8 * count, 125 / count), side]
        grid = ji.Grid((len(widths),) * 3, [widths] * 3)
        place = side.sum() + np.array([230, 290, 410])
        pair = ji.Dipoles([place], AXES[0]), each_axis(place + offsets, "electric")
        data = np.reshape(
            ji.Maxwell(grid, 2.0, *pair, solver=ITERATIVE)(np.ones(grid.shape)), (2, 3)
        )
        found.append(errors(data, whole_space(2.0, offsets, AXES[0], *["electric"] * 2)).max())
    print(found)
    assert found[1] < found[0] / 4


LAYERS = {  # the tops' depths, σₕ, σₕ/σᵥ, the frequency, and the depths of source and receivers
    "land": ([0, 200, 400], [0.02, 0.2, 0.01], [1, 1, 1], 2.0, 0, 0),
    "anisotropic": ([0, 200, 400], [0.02, 0.2, 0.01], [2, 1, 3], 2.0, 0, 0),
    "sea": ([0, 400, 700, 800], [3.3, 1, 0.01, 1], [1, 1, 1, 1], 0.25, 350, 400),
}


@pytest.mark.long
@pytest.mark.compute_bound
@pytest.mark.parametrize("name", LAYERS)
def test_layered_earths_match_empymod(name):
    import empymod

    tops, sigma, ratios, frequency, high, low = LAYERS[name]
    core = ji.Grid((28, 14, 18), [100.0, 100.0, 50.0])
    layer = np.searchsorted(tops, core.centers[2]) - 1
    model = {"horizontal": np.take(sigma, layer), "vertical": np.divide(sigma, ratios)[layer]}
    padding = ji.Padding(core, frequency, sigma[-1], growth=1.3)
    plan = np.array([[1000, 0], [1530, 40], [2000, 0], [2400, 0], [0, 1000], [1000, 1000.0]])
    place = padding.offset + np.array([200, 200, 0])
    source, points = place + high * AXES[2], place + np.c_[plan, np.full(len(plan), low)]
    loop = source + 30 * np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0], [-1, -1, 0]])
    wires = ji.Wires([[source - 100 * AXES[0], source + 100 * AXES[0]], loop])
    sources = [ji.Dipoles([source], AXES[0]), wires]
    earth = {"depth": tops, "res": 1 / np.r_[1e-8, sigma], "aniso": np.sqrt([1, *ratios])}
    earth |= {"freqtime": frequency, "verb": 0, "epermH": [0] * (1 + len(tops))}
    earth["epermV"] = earth["epermH"]

    def expected(magnetic, dip):
        receivers, depth = [*plan.T, low + 1e-3, 0, dip], high + 1e-3

        def wire(start, end):
            ends = [start[0], end[0], start[1], end[1], depth, depth]
            return empymod.bipole(ends, receivers, mrec=magnetic, srcpts=5, strength=1, **earth)

        point = empymod.bipole([0, 0, depth, 0, 0], receivers, mrec=magnetic, **earth)
        ring = sum(map(wire, loop[:-1] - source, loop[1:] - source))
        # Its time goes as exp(+iωt).
        return np.conj(np.column_stack([point, wire((-100, 0), (100, 0)), ring]))

    for kind, axis in ("electric", 0), ("magnetic", 2):
        forward = ji.Maxwell(padding.grid, frequency, sources, ji.Dipoles(points, AXES[axis], kind))
        data, wanted = np.asarray(forward(padding(model))), expected(axis == 2, 45 * axis)
        # Symmetry leaves no field along some lines.
        is_seen = np.abs(wanted) > 1e-3 * np.abs(wanted).max(axis=0)
        misses = np.abs(data - wanted)[is_seen] / np.abs(wanted[is_seen])
        print(f"{name}, {kind}: {misses.max():.1%}")
        assert misses.max() < 0.03


def test_reciprocity_and_the_fields():
    model, rate = SMALL(CORE), 2j * np.pi * 20 * MU0
    assert_close(small()(model).T * rate, small(order=(1, 0))(model), 1e-8)
    edge = np.array([SMALL.grid.nodes[axis][4:6] for axis in range(3)]).T
    edge[1, 1:] = edge[0, 1:]
    forward = ji.Maxwell(
        SMALL.grid, 20.0, ji.Dipoles(POINTS[0], AXES[1]), ji.Wires([edge]), solver=DIRECT
    )
    fields = forward.fields(model).reshape(3, *SMALL.grid.shape, -1)
    assert_close(fields[0, 4, 4, 4] * np.ptp(edge[:, 0]), forward(model)[0], 1e-10)


@pytest.mark.long
def test_the_two_solvers_agree_in_data_and_gradient_also_in_pure_jax():
    def both(solver):
        forward = small(("electric",) * 2, [5.0, 20.0], solver=solver)
        data, pull = jax.vjp(lambda p: forward(SMALL(jnp.exp(p))), np.log(CORE))
        return data, pull(data.conj())

    direct = both(DIRECT)
    with ji.pure_jax():
        assert_close(both(ji.BiCGStab(preconditioner=ji.Multigrid())), direct, 1e-6)


@pytest.mark.long
def test_derivatives_by_both_conductivities_and_by_positions():
    model, change = {"horizontal": CORE, "vertical": CORE / 2}, RNG.normal(size=POINTS.shape)

    def data(logs, points=POINTS):
        return small(points=points)(SMALL(jax.tree.map(jnp.exp, logs))) * 1e5

    logs = jax.tree.map(np.log, model)
    assert ji.check.gradient(lambda p: jnp.sum(jnp.abs(data(p)) ** 2), logs).passed
    assert ji.check.adjoint(data, logs).passed
    slope = jax.jit(lambda x: jax.jvp(lambda x: data(logs, x), (x,), (change,))[1])(POINTS)
    assert_close(
        slope,
        (data(logs, POINTS + 1e-3 * change) - data(logs, POINTS - 1e-3 * change)) / 2e-3,
        1e-5,
    )


def test_bad_input_is_named():
    model = np.asarray(SMALL(CORE))
    with pytest.raises(ValueError, match=r"for air, use 1e-08.*conductivity\[0, 0, 0\] is 0"):
        small()(model * (model > 1e-7))
    with pytest.warns(UserWarning, match=r"too coarse for the skin depth.* at most 28.1 m"):
        small().check_model(np.where(model > 1e-7, 1.0, model))
    with pytest.warns(UserWarning, match=r"receivers\[0\] lies on top of sources\[0\], and 2 more"):
        small(order=(0, 0))
    bare, pair = ji.Grid((6, 6, 6), 50.0), [ji.Dipoles([p], AXES[0]) for p in ([99] * 3, [199] * 3)]
    with pytest.warns(UserWarning, match=r"The wall at . = 300 is only 101 m .* Move it 520 m"):
        ji.Maxwell(bare, 1.0, *pair).check_model(np.full(bare.shape, 0.01))
    floating = SMALL.offset + np.array([[[150, 150, -10]] * 3, [[50, 50, 50]] * 3])
    with pytest.warns(UserWarning, match=r"sources\[0\] reaches from the ground into the air"):
        small(points=floating).check_model(model)
    corners = SMALL.offset + np.array([(9, 9, -9), (90, 9, -9), (9, 90, -9), (9, 9, -9)])
    coil = ji.Dipoles(POINTS[1], AXES[2], "magnetic")
    ji.Maxwell(SMALL.grid, 20.0, ji.Wires([corners]), coil).check_model(model)
    with pytest.warns(UserWarning, match="the ends of open wires"):
        ji.Maxwell(SMALL.grid, 20.0, ji.Wires([corners[:3]]), coil).check_model(model)
    near = ji.Maxwell(bare, 1.0, pair[0], ji.Dipoles([[299] * 3, [199, 99, 99]], AXES[0]))
    ji.Problem(near, np.ones((2, 1), complex), mask=np.array([[True], [False]]))
    with pytest.warns(UserWarning, match=r"receivers\[1\] lies within 3 cells of sources\[0\]\."):
        ji.Problem(near, np.ones((2, 1), complex))
    with pytest.raises(ValueError, match="all electric or all magnetic"):
        ji.Maxwell(bare, 1.0, pair[0], [pair[1], ji.Dipoles([[9] * 3], AXES[0], "magnetic")])
    with pytest.raises(ValueError, match="length of directions must be positive"):
        ji.Dipoles(POINTS[0], (0, 0, 0))
    with jax.enable_x64(False), pytest.raises(ValueError, match="For float64"):
        small().check_model(model)


@pytest.mark.long
@pytest.mark.compute_bound
def test_multigrid_steps_do_not_grow_with_the_grid():
    def steps(cells):
        """Under hilly air, with a conductor, and with half of the cells stretched."""
        side = 6400 / cells * 1.35 ** (32 / cells * np.arange(1, cells // 4 + 1))
        across = np.r_[side[::-1], np.full(cells // 2, 6400 / cells), side]
        grid = ji.Grid((cells,) * 3, [across, across, across / 2])
        middle = np.array(grid.extent) / 2
        x, y, z = (axis - half for axis, half in zip(grid.centers, middle, strict=True))
        is_air, is_block = z < 200 * np.sin(x / 700), np.hypot(np.hypot(x, y), 3 * (z - 600)) < 700
        model = np.select([is_air, is_block], [1e-8, 1.0], 0.02)
        pair = (ji.Dipoles([middle + np.array([x, 0, 300])], AXES[0]) for x in (-1200, 1200))
        equations = ji.Maxwell(grid, 1.0, *pair).equations
        matrix = equations.matrix(model, equations.channels[0])
        load = equations.sources.spread_each().astype(complex)
        return int(ji.solve(matrix, load, solver=ITERATIVE).steps[0])

    print(found := [steps(32), steps(96)])
    assert found[1] <= 1.5 * found[0] < 30


@functools.cache
def layer_survey():
    """Twelve sources at two frequencies, over a lower half that is four times as conductive."""
    padding = ji.Padding(ji.Grid((8, 2, 2), 100.0), 20.0, 0.02, growth=3.0, transform=ji.Log())
    rng, start = np.random.default_rng(0), np.full((8, 2, 2), np.log(0.02))
    sources, receivers = padding.offset + rng.uniform(size=(2, 12, 3)) * (300, 200, 0)
    dipoles = ji.Dipoles(sources, AXES[0]), ji.Dipoles(receivers + 500 * AXES[0], AXES[0])
    forward = ji.Maxwell(padding.grid, [20.0, 40.0], *dipoles, solver=DIRECT)
    clean = np.asarray(forward(padding(start + np.log([1, 4]))))
    errors = rng.normal(size=(*clean.shape, 2)) @ [1, 1j] / 2**0.5
    return forward, padding, start, clean, errors


RELATIVE = {
    "default": None,
    "Occam": ji.Occam(),
    "LBFGS": ji.LBFGS(),
    "subsets": ji.SA(ji.Subset(4)),
    "two-sided subsets": ji.SA(ji.TwoSided(ji.Subset(4), ji.Subset(6)), average=False, doubling=2),
    "adaptive subsets": ji.Adaptive(ji.Subset(4)),
    "Kaczmarz": ji.Kaczmarz(3),
    "importance": ji.ImportanceSampling(4),
    "SVRG": ji.SVRG(ji.Subset(4)),
    "coupled": ji.Coupled(ji.Rademacher(4)),
}
ABSOLUTE = {"adaptive": ji.AdaptiveGaussNewton(), "SAA": ji.SAA(ji.Rademacher(4))}


@pytest.mark.long
@pytest.mark.parametrize("name", [*RELATIVE, *ABSOLUTE])
def test_every_method_fits_several_frequencies(name):
    forward, padding, start, clean, errors = layer_survey()
    noise = 0.03 * (np.abs(clean) if name in RELATIVE else np.abs(clean).mean())
    with pytest.warns(UserWarning, match="within 3 cells"):  # harmless for the same grid's data
        problem = ji.Problem(forward, clean + noise * errors, noise=noise, transform=padding)
    result = ji.invert(problem, start, (RELATIVE | ABSOLUTE)[name], target=1.5, max_steps=40)
    with warnings.catch_warnings(action="ignore"):  # of cells that a slow run left too conductive
        assert problem.chi2(result.params) < problem.chi2(start) / 100
    if name not in ("Kaczmarz", "SVRG"):  # The first cycles, and the second is slow.
        upper, lower = np.exp(np.mean(result.params, axis=(0, 1)))
        assert result.converged
        assert lower > 2 * upper
