"""The geometry of meshes, against shapely and closed forms."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from mlmf_hpc.fields import building, mapping
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.fields.mesh import Mesh
from mlmf_hpc.fields.rasterising import raster_for
from tests.support import solver_files as files

SEEDS = st.integers(0, 10_000)


def graded(seed):
    """Triangles whose sizes differ a thousandfold, with slivers and holes, far from the origin."""
    rng = np.random.default_rng(seed)
    nodes = rng.normal(size=(60, 2)) * 10 ** rng.uniform(0, 3, (60, 1))
    faces = Delaunay(nodes).simplices
    faces = faces[rng.random(len(faces)) < 0.8]
    faces = np.where(rng.random((len(faces), 1)) < 0.5, faces, faces[:, ::-1])
    places = rng.normal(size=(300, 2)) * 10 ** rng.uniform(0, 3, (300, 1))
    return building.mesh_of(*(nodes + 5e6).T, faces), places + 5e6


@given(SEEDS)
def test_each_place_is_in_the_face_that_shapely_finds(seed):
    mesh, places = graded(seed)
    polygons = shapely.polygons(mesh.nodes(mesh.faces))
    holds = shapely.contains_xy(polygons[:, None], *places.T)
    is_clear = shapely.distance(shapely.union_all(shapely.boundary(polygons)), shapely.points(places)) > 0.01
    expected = np.where(holds.any(axis=0), holds.argmax(axis=0), -1)
    assert (mesh.holders(places) == expected)[is_clear].all()
    for place, face in zip(places[is_clear][:10], expected[is_clear], strict=False):
        assert mesh.faces_at(place).tolist() == [face] * int(face >= 0)
    assert (mesh.holders(mesh.nodes(mesh.faces[:, 0])) >= 0).all()
    assert mesh.face_areas == pytest.approx(shapely.area(polygons))
    assert shapely.is_ccw(shapely.linearrings(mesh.nodes(mesh.anticlockwise_faces))).all()


@given(SEEDS)
def test_a_plane_on_nodes_is_interpolated_and_integrated_exactly(seed):
    mesh, places = graded(seed)

    def plane(points):
        return (points - 5e6) @ [2.0, -3.0]

    values = plane(mesh.nodes(np.arange(len(mesh.node_x))))
    nodes, weights = mesh.around(mesh.holders(places), places)
    inside = mesh.holders(places) >= 0
    assert (values[nodes] * weights).sum(axis=0)[inside] == pytest.approx(plane(places)[inside], abs=0.05)
    assert not weights[:, ~inside].any()
    exact = mesh.face_areas @ plane(mesh.for_every_face(mesh.centres))
    assert mesh.node_areas @ values == pytest.approx(exact, rel=1e-6, abs=1)


def test_a_face_need_not_be_convex():
    arrow = np.array([[0.0, 0], [4, 0], [4, 4], [3, 1]])
    mesh = Mesh.of_corners(arrow[None])
    assert mesh.holders(np.array([[3.5, 1], [2, 1.5], [2, 0]])).tolist() == [0, -1, 0]
    assert mesh.face_areas == [4]


def mapped(field, result):
    stencil = mapping.Transfer(field.grid, result).stencil(np.arange(result.size))
    return stencil.apply(field.values[None], stencil.cells)[0], stencil.covered


@pytest.mark.parametrize("on_nodes", [False, True])
def test_water_is_laid_on_a_terrain_within_the_mesh_and_a_film_is_not(on_nodes):
    beach = files.beach(20, "mixed")
    grid = building.on_mesh(building.mesh_of(*beach.nodes.T, beach.faces), on_nodes)
    bed = files.bed_at(grid.centres(np.arange(grid.size)))
    depths = building.field_of(Grid(**vars(grid) | {"film": 0.005}), np.maximum(0.79 - bed, 0.001), bed)
    raster = Grid((80, 120), affine=(1, 0, files.WEST - 10, 0, 1, files.SOUTH - 10))
    points = raster.centres(np.arange(raster.size))
    terrain = Grid(raster.shape, affine=raster.affine, bed=files.bed_at(points))
    values, covered = mapped(depths, terrain)
    assert (covered == files.is_on_the_mesh(points)).all()
    assert values[covered] == pytest.approx(np.maximum(0.79 - terrain.bed, 0)[covered], abs=1e-6)
    assert mapped(depths, depths.grid)[0].min() == pytest.approx(0.001, abs=1e-6)


def test_each_cell_is_looked_for_once(monkeypatch):
    coarse, fine = (building.mesh_of(*mesh.nodes.T, mesh.faces) for mesh in (files.beach(20), files.beach(5)))
    looked_for = []
    holders = Mesh.holders
    monkeypatch.setattr(Mesh, "holders", lambda mesh, points: looked_for.append(len(points)) or holders(mesh, points))
    transfer = mapping.Transfer(building.on_mesh(coarse, True), building.on_mesh(fine, False))
    for cells in np.arange(100), np.arange(50, len(fine.faces)), np.arange(len(fine.faces)):
        assert transfer.stencil(cells).covered.all()
    assert sum(looked_for) == len(fine.faces)


def test_stations_cover_only_their_surroundings():
    stations = building.grid_of((4,), [np.array([0.0, 10, 0, 10]), np.array([0.0, 0, 10, 10])])
    assert stations.locate(np.array([[4.0, 4], [12, 1], [30, 5]])).tolist() == [0, 1, -1]


def test_triangles_are_drawn_with_north_up():
    mesh, _ = graded(1)
    _, across, _, down, south, _ = raster_for(building.on_mesh(mesh, on_nodes=False)).affine
    assert (across, down) == (0, 0)
    assert south < 0


def test_a_grid_of_format_2_has_corners_in_place_of_a_mesh():
    corners = np.array([[[0.0, 0], [2, 0], [2, 2], [0, 2]], [[2, 0], [4, 0], [2, 2], [2, 0]]])
    stored = {"shape": np.array([2]), "points": corners.mean(axis=1), "corners": corners, "holds_levels": False}
    for grid in Grid.of_settings(stored), Grid.of_settings(Grid.of_settings(stored).settings()):
        assert grid.areas(np.arange(2)).tolist() == [4, 2]
        assert grid.locate(np.array([[1, 1], [2.5, 0.5], [3.5, 1.5]])).tolist() == [0, 1, -1]
