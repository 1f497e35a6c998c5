"""Meshes: their faults, marks, generators and point location."""

import pickle

import jax
import numpy as np
import pytest
import skfem
from helpers import assert_close

import jaxinv as ji

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5)])
FAN = np.array([(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)])


def measure(mesh, where):
    return ji.FiniteElements(mesh).face_integrals(where).sum()


FAULTS = {
    r"Cell 4 is flat: its nodes are \[0, 4, 2\]": (SQUARE, [*FAN, (0, 4, 2)]),
    "Cell 4 repeats cell 1": (SQUARE, [*FAN, (4, 2, 1)]),
    "Cell 0 is inverted": ([*SQUARE[:4], (0.5, -0.2)], FAN),
    "Node 5 belongs to no cell": ([*SQUARE, (2, 2)], FAN),
    "numbered from 0": ([(9, 9), *SQUARE], FAN + 1),
    "2 pieces.*cell 4 ": ([*SQUARE, (1, 0), (2, 0), (1, 1)], [*FAN, (5, 6, 7)]),
    r"cells \[0, 1, 4\] share one face": ([*SQUARE, (2, 1)], [*FAN, (1, 4, 5)]),
    r"from 0 to 4, but cells\[0, 2\] is 5": (SQUARE, FAN + 1),
    r"points\[4, 0\] is nan": ([*SQUARE[:4], (np.nan, 0)], FAN),
    "4 nodes each. Split them": (SQUARE, FAN.T),
    r"shape \(nodes, 2\) or \(nodes, 3\)": (SQUARE.T, FAN),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named_with_their_index(message):
    with pytest.raises(ValueError, match=message):
        ji.Mesh(*FAULTS[message])


def test_cells_of_either_orientation_make_one_mesh_that_jit_takes():
    cells = FAN.copy()
    cells[::2, 1:] = cells[::2, :0:-1]
    mesh = ji.Mesh(SQUARE, cells)
    assert mesh == ji.Mesh(SQUARE, FAN) != ji.Mesh(2 * SQUARE, FAN)
    assert jax.jit(lambda mesh, x: x * mesh.volumes.sum())(mesh, 2.0) == pytest.approx(2)


def test_marks_take_functions_numbers_and_masks():
    regions = {"a": lambda x, y: x > 0.6, "b": [1], "c": np.arange(4) == 1}
    boundaries = {"a": lambda x, y: x == 1, "b": [(2, 1), (1, 2)]}
    mesh = ji.Mesh(SQUARE, FAN, regions=regions, boundaries=boundaries)
    assert [np.flatnonzero(mask).tolist() for mask in mesh.regions.values()] == [[1]] * 3
    assert [np.sort(mesh.faces(name)).tolist() for name in "ab"] == [[[1, 2]]] * 2
    for where, message in [
        ([(0, 1), (1, 4)], r"face 1, with the nodes \[1, 4\], does not"),
        ("c", r"no such mark.*\['a', 'b'\]"),
        (lambda x, y: x > 1, "no face"),
        (lambda x, y: x, "true or false"),
    ]:
        with pytest.raises(ValueError, match=message):
            mesh.faces(where)


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshTet])
def test_a_mesh_comes_from_scikit_fem_with_its_marks(kind):
    theirs = kind().refined(2).with_subdomains({"half": lambda p: p[0] < 0.5})
    marks = {"left": lambda p: p[0] == 0, "inside": lambda p: p[0] == 0.5}
    mesh = ji.Mesh.from_skfem(theirs.with_boundaries(marks, boundaries_only=False))
    assert list(mesh.boundaries) == ["left"]
    assert measure(mesh, "left") == pytest.approx(1)
    assert np.array_equal(mesh.regions["half"], mesh.centers[0] < 0.5)


@pytest.mark.parametrize(
    "mesh",
    [ji.disc_mesh(electrodes=8, size=0.3), ji.cylinder_mesh(electrodes=4, size=0.4)],
    ids=str,
)
def test_points_are_found_and_linear_fields_interpolated_exactly(mesh):
    rng = np.random.default_rng(0)
    cells, slope = rng.integers(len(mesh.cells), size=(20, 10)), rng.normal(size=mesh.ndim)
    weights = rng.dirichlet(np.ones(mesh.ndim + 1), size=cells.shape)
    points = np.einsum("abc,abcx->abx", weights, mesh.points[mesh.cells[cells]])
    assert np.array_equal(mesh.locate(points), cells)
    assert_close(mesh.interpolate(mesh.points @ slope, points), points @ slope, 1e-12)
    assert_close(mesh.interpolate(mesh.volumes, points), mesh.volumes[cells], 0)
    assert (mesh.locate(mesh.points) >= 0).all()
    assert np.isnan(mesh.interpolate(mesh.volumes, np.full((1, mesh.ndim), 0.72))).all()


@pytest.mark.parametrize("seed", range(6))
def test_generated_triangles_are_well_shaped_and_fit_their_electrodes(seed):
    rng = np.random.default_rng(seed)
    scale, count = 10 ** rng.uniform(-3, 3), rng.integers(2, 20)
    size, width = scale * rng.uniform(0.08, 0.5), scale * rng.uniform(0.1, 0.8) * 6 / count
    disc = ji.disc_mesh(scale, size=size, electrodes=count, width=width)
    widths = [measure(disc, name) for name in disc.boundaries]
    assert_close(np.array(widths), np.full(count, width), 0.01)
    assert disc.volumes.sum() == pytest.approx(np.pi * scale**2, rel=0.03)

    points = scale * np.c_[np.linspace(0, 3, count), np.where(rng.random(count) < 0.7, 1, 0.5)]
    box = ji.rectangle_mesh((3 * scale, scale), size=size, electrodes=points)
    assert np.linalg.norm(box.points[:, None] - points, axis=2).min(axis=0).max() < 1e-12 * scale
    assert box.volumes.sum() == pytest.approx(3 * scale**2)
    assert measure(box, "top") + measure(box, "left") == pytest.approx(4 * scale)
    for mesh in (disc, box):
        edges = np.linalg.norm(np.diff(mesh.points[mesh.cells[:, [0, 1, 2, 0]]], axis=1), axis=2)
        assert edges.max() < 1.6 * size
        sines = 2 * mesh.volumes * edges.min(axis=1) / edges.prod(axis=1)
        assert np.degrees(np.arcsin(sines.min())) > 18


def test_a_cylinder_has_its_electrodes_ring_after_ring():
    mesh = ji.cylinder_mesh(1, 2, electrodes=4, width=0.4, rings=(1.5, 0.1), electrode_height=0.2)
    assert mesh.volumes.sum() == pytest.approx(2 * np.pi, rel=0.01)
    assert measure(mesh, None) == pytest.approx(6 * np.pi, rel=0.01)  # So no inner face is open.
    for number, place in {0: (1, 0, 1.5), 5: (0, 1, 0.1)}.items():
        assert measure(mesh, f"electrode {number}") == pytest.approx(0.08, rel=0.01)
        centre = mesh.points[mesh.faces(f"electrode {number}")].mean(axis=(0, 1))
        assert_close(centre, np.array(place), 0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("ji.disc_mesh(electrodes=[0, 3, 0.1], width=0.2)", "electrodes 0 and 2 touch"),
        ("ji.disc_mesh(115, size=0.005)", "would give about"),
        ("ji.cylinder_mesh(electrodes=8, rings=[0.05])", "leave room"),
        ("ji.cylinder_mesh(electrodes=8, rings=[0.4, 0.5])", "further apart"),
        ("ji.rectangle_mesh((1, 1), electrodes=[(0.5, 1.1)])", r"electrodes\[0, 1\] is 1.1"),
    ],
)
def test_impossible_shapes_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        eval(call)


def test_zeros_and_ones_are_a_mask_and_not_the_first_two_cells():
    plain = ji.Mesh.from_grid(ji.Grid((2, 2)))
    mask = plain.centers[0] > 1
    mesh = ji.Mesh(plain.points, plain.cells, regions={"right": mask.astype(int)})
    assert np.array_equal(mesh.regions["right"], mask)


def test_a_hanging_node_gets_a_warning():
    plain = ji.Mesh.from_grid(ji.Grid((3, 3)))
    (a, b, c), new = plain.cells[8], len(plain.points)
    points = np.vstack([plain.points, plain.points[[a, b]].mean(axis=0)])
    cells = np.vstack([np.delete(plain.cells, 8, axis=0), [(a, new, c), (new, b, c)]])
    with pytest.warns(UserWarning, match="hanging node"):
        ji.Mesh(points, cells)


def test_an_oversized_cylinder_is_refused_before_it_is_built():
    rings = {"rings": np.linspace(0.1, 0.9, 8), "electrode_height": 0.02}
    with pytest.raises(ValueError, match=r"would have \de\+0\d cells.*Raise finest"):
        ji.cylinder_mesh(electrodes=32, width=0.02, finest=1e-3, **rings)


@pytest.mark.parametrize(
    "generate",
    [
        lambda s: ji.disc_mesh(s, size=s / 5, electrodes=16),
        lambda s: ji.disc_mesh(s, size=s / 4),
        lambda s: ji.disc_mesh(s, size=s / 2, electrodes=[np.pi / 16, 2], width=s * np.pi / 8),
        lambda s: ji.rectangle_mesh((2 * s, s), size=s / 4),
        lambda s: ji.rectangle_mesh((s, s), electrodes=s / 4 * np.indices((5, 3)).reshape(2, -1).T),
        lambda s: ji.cylinder_mesh(s, s, size=s / 2, electrodes=4, finest=s / 4),
    ],
)
def test_generated_cells_do_not_depend_on_rounding(generate):
    """A change of scale rounds every step differently, as another machine would."""
    mesh = generate(1.0)
    assert pickle.loads(pickle.dumps(mesh)) == mesh
    for scale in 1 + 2.3e-16, 0.1, 1234.5:
        other = generate(scale)
        np.testing.assert_array_equal(other.cells, mesh.cells)
        np.testing.assert_allclose(other.points / scale, mesh.points, atol=1e-9)
