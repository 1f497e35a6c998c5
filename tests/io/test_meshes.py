from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem

import jaxinv as ji

FAULTS = Path(__file__).parent / "faults"
# A square in two regions, with a node that no cell uses, an outer edge and the inner diagonal.
GMSH = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "electrode 1"
1 2 "interface"
2 1 "lung"
$EndPhysicalNames
$Nodes
5
1 9 9 0
2 0 0 0
3 2 0 0
4 2 1 0
5 0 1 0
$EndNodes
$Elements
4
1 1 2 1 1 2 3
2 1 2 2 2 2 4
3 2 2 1 1 2 3 4
4 2 2 7 2 2 5 4
$EndElements
"""


def written(tmp_path, text, name="body.msh"):
    (tmp_path / name).write_bytes(text.encode())
    return tmp_path / name


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_groups_become_regions_and_outer_boundaries(tmp_path, newline):
    mesh = ji.io.read_mesh(written(tmp_path, GMSH.replace("\n", newline)))
    assert mesh.points.tolist() == [[0, 0], [2, 0], [2, 1], [0, 1]]
    assert mesh.volumes.tolist() == [1, 1]
    assert {name: mask.tolist() for name, mask in mesh.regions.items()} == {
        "lung": [True, False],
        "7": [False, True],
    }
    assert {name: faces.tolist() for name, faces in mesh.boundaries.items()} == {
        "electrode 1": [[0, 1]]
    }


def test_a_cell_that_gmsh_repeats_is_one_cell_in_two_regions(tmp_path):
    text = GMSH.replace("$Elements\n4", "$Elements\n5").replace("$EndE", "5 2 2 7 1 2 3 4\n$EndE")
    mesh = ji.io.read_mesh(written(tmp_path, text))
    assert [mask.tolist() for mask in mesh.regions.values()] == [[True, False], [True, True]]


def test_abaqus_sets_are_read_or_refused_but_never_shifted(tmp_path):
    nodes = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*NSET,NSET=top\n3,4\n"
    cells = "*ELEMENT,TYPE=CPS3,ELSET=A\n1,1,2,3\n*ELEMENT,TYPE=CPS3,ELSET=B\n2,1,3,4\n"
    mesh = ji.io.read_mesh(written(tmp_path, nodes + cells, "body.inp"))
    assert mesh.regions["B"].tolist() == [False, True]
    assert sorted(mesh.boundaries["top"].ravel()) == [2, 3]
    with pytest.raises(ji.io.FormatError, match="no ELSET"):
        ji.io.read_mesh(written(tmp_path, f"{nodes}*ELEMENT,TYPE=T2D2\n3,1,2\n{cells}", "body.inp"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4 2 1 0", "4 2 1 1", "surface in space"),
        ("4 2 1 0", "4 1 0 0", "Cell 0 is flat"),
        ("4 2 2 7 2 2 5 4", "4 3 2 7 2 2 3 4 5", "type quad"),
        ("$Nodes\n5", "$Nodes\n9", "meshio cannot read"),
    ],
)
def test_faults_are_named_with_the_file(tmp_path, old, new, message):
    with pytest.raises(ji.io.FormatError, match=f"body.msh: .*{message}"):
        ji.io.read_mesh(written(tmp_path, GMSH.replace(old, new)))


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_results_are_written_for_paraview_and_the_mesh_comes_back(tmp_path, ndim, suffix):
    plain, path = ji.Mesh.from_grid(ji.Grid((2,) * ndim)), tmp_path / f"model{suffix}"
    mesh = ji.Mesh(plain.points, plain.cells, regions={"left": lambda x, *_: x < 1})
    values = {"model": mesh.centers[0] + 2j, "displacement": mesh.points}
    ji.io.write_mesh(path, mesh, values)
    file = meshio.read(path)
    assert np.array_equal(file.cell_data["model_real"][0], mesh.centers[0])
    assert np.all(file.cell_data["model_imag"][0] == 2)
    assert np.array_equal(file.cell_data["left"][0], mesh.regions["left"])
    assert np.array_equal(file.point_data["displacement"], file.points)
    assert ji.io.read_mesh(path) == mesh
    with pytest.raises(ValueError, match="formats hold values"):
        ji.io.write_mesh(path.with_suffix(".msh"), mesh, values)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ji.io.write_mesh(path, mesh)


def test_a_write_that_fails_leaves_the_old_file(tmp_path):
    mesh, path = ji.Mesh.from_grid(ji.Grid((2, 2))), tmp_path / "model.vtk"
    ji.io.write_mesh(path, mesh)
    with pytest.raises(ValueError, match=r"model\.vtk.*spaces"):
        ji.io.write_mesh(path, mesh, {"two words": mesh.volumes}, overwrite=True)
    assert ji.io.read_mesh(path) == mesh
    assert list(tmp_path.iterdir()) == [path]


def test_triangles_that_are_flat_to_the_rounding_of_float32_are_flat(tmp_path):
    points = np.float32([[0, 0, -50], [300, 0, -50.00001], [300, 200, -50], [0, 200, -49.99999]])
    meshio.write_points_cells(tmp_path / "flat.ply", points, [("triangle", [[0, 1, 2], [0, 2, 3]])])
    assert ji.io.read_mesh(tmp_path / "flat.ply").volumes == pytest.approx([30_000, 30_000])


def test_gmsh_4_with_untagged_and_overlapping_entities(tmp_path):
    text = (FAULTS / "gmsh41_some_untagged.msh").read_text()
    mesh = ji.io.read_mesh(written(tmp_path, text))
    regions = {name: mask.tolist() for name, mask in mesh.regions.items()}
    assert regions == {"clay": [1, 1, 0, 0], "sand": [0, 0, 1, 1]}
    for old, new in [("1 0 0 0\n", "1 0 2 10 -11 0\n"), ("1 1 0\n2 1", "2 1 3 0\n2 1")]:
        text = text.replace(old, new, 1)
    mesh = ji.io.read_mesh(written(tmp_path, text.replace("0 1 2 0\n$End", "0 2 2 3 0\n$End")))
    sizes = {name: mask.sum() for name, mask in mesh.regions.items()}
    assert sizes == {"clay": 2, "sand": 2, "3": 4}
    assert {name: faces.tolist() for name, faces in mesh.boundaries.items()} == {
        "10": [[0, 3]],
        "11": [[0, 3]],
    }


def test_tetgen_and_triangle(tmp_path):
    assert ji.io.read_mesh(FAULTS / "tetgen_tabs.node").volumes == pytest.approx([1 / 6])
    written(tmp_path, "# a square\r\n4 2 0 0\r\n0 0 0\n1 1 0 # east\n2 1 1\n3 0 1\n", "a.1.node")
    written(tmp_path, "2 1\n0 0 1 7\n1 0 2 0\n", "a.1.edge")
    mesh = ji.io.read_mesh(written(tmp_path, "2 3 1\n0 0 1 2 1.0\n1 0 2 3 2.5\n", "a.1.ele"))
    assert {name: mask.tolist() for name, mask in mesh.regions.items()} == {
        "1": [True, False],
        "2.5": [False, True],
    }
    assert mesh.boundaries["7"].tolist() == [[0, 1]]
    with pytest.raises(ji.io.FormatError, match="3 whole rows"):
        ji.io.read_mesh(written(tmp_path, "3 3 0\n0 0 1 2\n", "a.1.ele"))


@pytest.mark.parametrize("kind", ["MeshTri", "MeshTet"])
@pytest.mark.parametrize("suffix", ["vtu", "msh"])
def test_scikit_fems_tags(tmp_path, kind, suffix):
    theirs = getattr(skfem, kind)().refined(2).with_subdomains({"low": lambda x: x[1] < 0.5})
    theirs = theirs.with_boundaries({"left": lambda x: x[0] == 0, "top": lambda x: x[-1] == 1})
    theirs.save(tmp_path / f"a.{suffix}", **{"file_format": "gmsh22"} if suffix == "msh" else {})
    mesh = ji.io.read_mesh(tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(np.flatnonzero(mesh.regions["low"]), theirs.subdomains["low"])
    for name in "left", "top":
        faces = theirs.facets[:, theirs.boundaries[name]].T
        assert set(map(frozenset, mesh.faces(name))) == set(map(frozenset, faces))
