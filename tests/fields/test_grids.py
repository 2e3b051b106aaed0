"""Grids, and the mapping between them."""

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

from mlmf_hpc.fields import building, mapping, returned
from mlmf_hpc.fields.grid import Grid, GridError
from mlmf_hpc.store.field_index import spans_of


def coordinates(shape, angle=0.0, size=10.0, origin=300_000 + 5_000_000j):
    rows, columns = np.mgrid[: shape[0], : shape[1]] + 0.5
    points = origin + (columns + 1j * rows) * size * np.exp(1j * angle)
    return points.real, points.imag


def mapped(field, result):
    stencil = mapping.Transfer(field.grid, result).stencil(np.arange(result.size))
    return stencil.apply(field.values[None], stencil.cells)[0].reshape(result.shape)


@given(st.floats(-3, 3), st.integers(2, 9), st.integers(2, 9), st.booleans())
def test_a_plane_is_mapped_exactly_between_rotated_grids(angle, rows, columns, bent):
    x, y = coordinates((rows, columns), angle, 20)
    coarse = building.field_of(building.grid_of(x.shape, [x, y]), (x - 300_000) + 2 * (y - 5_000_000))
    x, y = coordinates((2 * rows, 2 * columns), angle)
    x[1, 1] += 2 * bent
    fine = building.grid_of(x.shape, [x, y])
    assert (fine.affine is None) == bent
    wanted = (x - 300_000) + 2 * (y - 5_000_000)
    assert mapped(coarse, fine)[1:-1, 1:-1] == pytest.approx(wanted[1:-1, 1:-1], abs=1e-3)
    assert fine.locate(np.column_stack([x.ravel(), y.ravel()])).tolist() == list(range(x.size))
    assert fine.areas(np.arange(x.size)).sum() == pytest.approx(100 * x.size, rel=1e-3 if not bent else 0.02)


def test_a_coarse_water_level_is_brought_onto_the_fine_terrain():
    def field(size, bed, depth):
        x, y = coordinates(np.shape(bed), size=size)
        return building.field_of(building.grid_of(x.shape, [x, y]), np.array(depth), np.array(bed))

    fine = field(10, [[0, 1, 2, 3]] * 4, np.zeros((4, 4))).grid
    coarse = field(20, [[0.5, 2.5]] * 2, [[0.75, 0], [0, 0]])
    assert mapped(coarse, fine)[0].tolist() == [1.25, 0.25, 0, 0]
    assert not mapped(coarse, fine)[3].any()


def test_a_series_is_interpolated_to_the_finer_times_and_a_bare_array_by_its_cells():
    def series(times):
        return returned.field(xarray.DataArray(2.0 * np.array(times), {"time": times}))

    assert mapped(series([0, 4, 8]), series([0, 1, 5, 8]).grid).tolist() == [0, 2, 10, 16]
    assert mapped(returned.field([1, 3]), Grid((4,))).tolist() == [1, 1.5, 2.5, 3]


def test_a_cell_of_a_degree_has_its_area_on_the_globe():
    array = xarray.DataArray(np.ones((180, 360)), {"lat": np.arange(-89.5, 90), "lon": np.arange(360)})
    grid = returned.field(array).grid
    assert grid.areas(np.arange(grid.size)).sum() == pytest.approx(510.066e12, rel=1e-4)


@pytest.mark.parametrize(
    ("source", "said"),
    [
        (Grid((6, 4)), r"shape \(6, 4\), which does not fit the shape \(4, 6\)"),
        (Grid((24,)), "does not fit"),
        (Grid((4, 6), affine=(1, 0, 100, 0, 1, 0)), "x = 100 to 106 and y = 0 to 4, and does not overlap"),
        (Grid((4, 6), affine=(1, 0, 0, 0, 1, 0), crs="EPSG:4326"), "in WGS 84, and does not overlap .*zone 33N"),
    ],
)
def test_a_grid_that_does_not_fit_is_refused(source, said):
    with pytest.raises(GridError, match=said):
        mapping.check(source, Grid((4, 6), affine=(1, 0, 0, 0, 1, 0), crs="EPSG:32633"), "the terrain")


@given(st.lists(st.integers(0, 200_000), min_size=1, max_size=20))
def test_the_spans_that_are_read_hold_every_cell(cells):
    spans, columns = spans_of(np.array([cells]))
    assert np.concatenate([np.arange(span.start, span.stop) for span in spans])[columns[0]].tolist() == cells


def test_coordinates_count_in_any_case_and_a_coordinate_system_needs_them():
    array = xarray.DataArray(np.ones((2, 3)), {"X": [5, 15], "Y": [1, 3, 5]}, attrs={"crs": "EPSG:32633"})
    assert returned.field(array).grid.affine == pytest.approx((10, 0, 0, 0, 2, 0))
    with pytest.raises(GridError, match=r"no coordinates along its dimensions \(east, north\)"):
        returned.field(array.rename(X="east", Y="north"))


def test_areas_are_true_in_web_mercator_and_unchanged_in_utm():
    radius, cells = 6_378_137, np.arange(10_000)
    top = radius * np.arcsinh(np.tan(np.radians(60)))
    mercator = Grid((1000, 10), affine=(100, 0, 0, 0, top / 1000, 0), crs="EPSG:3857")
    assert mercator.areas(cells).sum() == pytest.approx(1000 * radius * np.sin(np.radians(60)), rel=1e-3)
    for crs in "EPSG:32633", "EPSG:7415":
        assert (Grid((1000, 10), affine=(10, 0, 200_000, 0, -10, 500_000), crs=crs).areas(cells) == 100).all()


@pytest.mark.parametrize(("value", "said"), [(np.nan, "give a dry cell a number"), (np.inf, "infinite")])
def test_a_field_without_numbers_says_why(value, said):
    with pytest.raises(GridError, match=said):
        returned.field([value, value])
