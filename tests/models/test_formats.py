"""Each solver's format gives the same known flood, and says why when it cannot."""

import gzip
import json
import struct

import h5py
import numpy as np
import pyproj
import pytest
import xarray

from mlmf_hpc.config.readers import FORMATS, OVER_THE_RUN, Reader
from mlmf_hpc.fields.grid import GridError
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import Folder, recognition
from tests.support import solver_files as files
from tests.support.solver_files import SAMPLES, SOUTH, WEST, named, save, truth, written

QUANTITIES = "level", *OVER_THE_RUN
REFUSED = RunFailure, GridError


def field(folder, **keys):
    with Folder(folder) as opened:
        return opened.read_field(Reader(**keys), "h", needs_time="over_time" in keys)


def number(folder, units=None, **keys):
    with Folder(folder) as opened:
        return opened.read(Reader(**keys), "h", units)


def active(grid):
    return np.arange(grid.size) if grid.active is None else np.flatnonzero(grid.active)


def area(grid):
    return grid.areas(active(grid)).sum()


def tolerance(quantity):
    """Where only one record is wet, nothing tells how fast the water came and went."""
    return {"arrival_time": 150, "duration": 300}.get(quantity, 1e-5)


def test_the_times_of_water_that_rises_evenly_are_exact(tmp_path):
    for quantity in "arrival_time", "duration":
        read = field(tmp_path, **written(tmp_path, "Delft3D FM", quantity))
        points = read.grid.centres(active(read.grid))
        is_clear = np.abs(files.bed_at(points) - 1.15) > 0.07
        assert read.values[is_clear] == pytest.approx(truth(quantity, points)[is_clear], abs=0.01)


@pytest.mark.parametrize("sample", SAMPLES)
def test_every_format_gives_every_quantity_that_it_holds(tmp_path, sample):
    for quantity in QUANTITIES:
        keys = written(tmp_path, sample, quantity)
        if quantity in SAMPLES[sample].lacks:
            with pytest.raises(RunFailure, match=r"result\.\w+ holds"):
                field(tmp_path, **keys)
            continue
        read = field(tmp_path, **keys)
        cells = active(read.grid)
        points = read.grid.centres(cells) * SAMPLES[sample].unit
        assert read.reported[cells] == pytest.approx(truth(quantity, points), abs=tolerance(quantity)), quantity
        assert area(read.grid) == pytest.approx(files.AREA)
        named_format = field(tmp_path, **keys, format=SAMPLES[sample].format)
        assert np.array_equal(named_format.values, read.values, equal_nan=True)


@pytest.mark.parametrize("sample", SAMPLES)
def test_every_format_has_gauges_inside_and_none_outside(tmp_path, sample):
    unit = SAMPLES[sample].unit
    grid = field(tmp_path, **written(tmp_path, sample)).grid
    for place in np.array([[WEST + 33, SOUTH + 14], [WEST + 88, SOUTH + 51]]):
        # A face has one value, and nodes and pixels are interpolated.
        where = grid.centres(grid.locate(place[None] / unit))[0] * unit if grid.mesh and not grid.on_nodes else place
        for quantity in set(QUANTITIES) - set(SAMPLES[sample].lacks):
            value = number(tmp_path, **written(tmp_path, sample, quantity), at=place / unit)
            assert value == pytest.approx(truth(quantity, where), abs=tolerance(quantity)), quantity
    for outside in files.IN_THE_CORNER, (WEST - 1, SOUTH + 5):
        with pytest.raises(RunFailure, match="lies outside the model"):
            number(tmp_path, **written(tmp_path, sample), at=np.divide(outside, unit))


@pytest.mark.parametrize("sample", ["Delft3D FM", "SCHISM", "HEC-RAS in metres", "Selafin", "ANUGA"])
def test_the_level_is_followed_through_the_run(tmp_path, sample):
    keys = written(tmp_path, sample, "level")
    at_sea = WEST + 4, SOUTH + 2
    series = field(tmp_path, **keys, at=at_sea)
    assert series.grid.axis == pytest.approx(files.TIMES)
    assert series.values == pytest.approx(files.SEA, abs=1e-5)
    assert number(tmp_path, **keys, at=at_sea, over_time="mean") == pytest.approx(files.SEA.mean())
    means = field(tmp_path, **keys, over_time="mean")
    expected = files.flood_at(means.grid.centres(active(means.grid))).level.mean(axis=0)
    assert means.values == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("sample", SAMPLES)
def test_wet_depth_and_crs_apply_to_every_format(tmp_path, sample):
    read = field(tmp_path, **written(tmp_path, sample), wet_depth=0.55)
    cells = active(read.grid)
    depths = truth("max_depth", read.grid.centres(cells) * SAMPLES[sample].unit)
    assert read.reported[cells] == pytest.approx(depths * (depths > 0.55), abs=1e-5)
    placed = field(tmp_path, **written(tmp_path, sample), crs="EPSG:32632").grid
    assert placed.crs == "EPSG:32632"
    assert placed.bounds == pytest.approx(np.array([[WEST, SOUTH], [WEST + 100, SOUTH + 60]]), abs=1e-6, rel=0)


@pytest.mark.parametrize("sample", ["Delft3D FM", "CF raster", "ANUGA"])
def test_the_coordinate_system_is_found(tmp_path, sample):
    crs = field(tmp_path, **written(tmp_path, sample)).grid.crs
    to_utm = pyproj.Transformer.from_crs(crs, files.CRS, always_xy=True)
    assert to_utm.transform(WEST, SOUTH) == pytest.approx((WEST, SOUTH), abs=0.01)


@pytest.mark.parametrize("sample", ["Delft3D FM", "Selafin"])
def test_degrees_are_refused_for_coordinates_in_metres(tmp_path, sample):
    with pytest.raises(REFUSED, match="is in degrees"):
        field(tmp_path, **written(tmp_path, sample), crs="EPSG:4326")


@pytest.mark.parametrize("name", ["latitude_longitude", "transverse_mercator"])
def test_a_grid_mapping_that_cannot_place_the_mesh_gives_no_system(tmp_path, name):
    mesh = files.beach()
    others = {"system": ((), 0, {"grid_mapping_name": name}), "h": ("polygon", np.ones(len(mesh.faces)))}
    save(tmp_path / "o.nc", files.ugrid_variables(mesh) | others)
    grid = field(tmp_path, file="o.nc").grid
    assert (grid.crs, area(grid)) == (None, files.AREA)


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("share", [0.002, 0.3, 0.96])
def test_a_file_that_is_cut_short_is_refused(tmp_path, sample, share):
    keys = written(tmp_path, sample)
    path = tmp_path / keys["file"]
    data = path.read_bytes()
    path.write_bytes(data[: max(int(len(data) * share), 13)])
    with pytest.raises(RunFailure, match="cut short"):
        field(tmp_path, **keys)


def test_every_registered_format_has_a_module():
    assert all(recognition.opener(kind).__module__.rpartition(".")[0].endswith("formats") for kind in FORMATS)


# Variables by name


def test_hecras_datasets_are_maps_without_times_or_ghosts(tmp_path):
    keys = written(tmp_path, "HEC-RAS in metres", "max_level")
    whole = field(tmp_path, **keys)
    for more in {"variable": "Maximum Water Surface"}, {"variable": "Water Surface", "over_time": "max"}:
        assert field(tmp_path, file=keys["file"], **more).values == pytest.approx(whole.values)
    path = f"{files.HECRAS_OUTPUT}/Summary Output/2D Flow Areas/Upper/Maximum Water Surface"
    upper = field(tmp_path, file=keys["file"], variable=path)
    assert (upper.grid.size, area(upper.grid)) == (20, pytest.approx(2000))
    gauge = {"variable": "Water Surface", "at": (WEST + 45, SOUTH + 52), "over_time": "max"}
    assert number(tmp_path, file=keys["file"], **gauge) == pytest.approx(1.21)
    assert number(tmp_path, file=keys["file"], variable=path, index={"size_2": 1, "size_22": 0}) == 99


def test_a_hecras_cell_reaches_to_its_bent_face(tmp_path):
    keys = written(tmp_path, "HEC-RAS in metres")
    arc = np.linspace(0, np.pi, 42)[1:-1]
    with h5py.File(tmp_path / keys["file"], "a") as file:
        upper = file["Geometry/2D Flow Areas/Upper"]
        upper["Faces FacePoint Indexes"] = [[1, 0]]
        upper["Faces Perimeter Info"] = [[0, len(arc)]]
        upper["Faces Perimeter Values"] = np.column_stack([WEST + 5 + 5 * np.cos(arc), SOUTH - 5 * np.sin(arc)])
    assert area(field(tmp_path, **keys).grid) == pytest.approx(files.AREA + np.pi * 25 / 2, abs=1)
    assert number(tmp_path, **keys, at=(WEST + 5, SOUTH - 4)) == pytest.approx(1.11)


def test_a_variable_that_is_something_else_is_refused_beside_a_quantity(tmp_path):
    with pytest.raises(RunFailure, match=r"ux in result\.out holds no max_depth"):
        field(tmp_path, **written(tmp_path, "Delft3D FM"), variable="ux")


def test_a_variable_on_nodes_is_interpolated_with_or_without_its_coordinates(tmp_path):
    keys = {"file": written(tmp_path, "ADCIRC")["file"], "variable": "depth", "at": (WEST + 33, SOUTH + 14)}
    assert number(tmp_path, **keys) == pytest.approx(-0.66)
    assert number(tmp_path, **keys, coordinates=("x", "y")) == pytest.approx(-0.66)


def test_a_variable_with_no_standard_name_can_hold_the_quantity(tmp_path):
    mesh = files.beach()
    depths = truth("max_depth", mesh.centres)
    others = {
        "deepest": ("polygon", depths / files.FOOT, {"units": "ft"}),
        "below": ("polygon", -files.bed_at(mesh.centres), {"units": "m", "positive": "down"}),
        "plain": ("polygon", depths),
        "classes": ("polygon", 0 * depths, {"units": "m", "flag_values": [0, 1]}),
        "layers": (("k", "polygon"), [depths] * 3),
    }
    save(tmp_path / "o.nc", files.ugrid_variables(mesh) | others)
    keys = {"file": "o.nc", "quantity": "max_depth"}
    read = field(tmp_path, **keys, variable="deepest", bed="below")
    assert read.reported == pytest.approx(depths, abs=1e-6)
    assert np.nanmax(np.abs(read.values - 1.21)) < 1e-6
    problems = {None: "no variable whose standard_name", "plain": "has no units", "classes": "holds classes"}
    for variable, message in problems.items():
        with pytest.raises(RunFailure, match=message):
            field(tmp_path, **keys, variable=variable)
    with pytest.raises(GridError, match="varies along k as well as over the mesh"):
        field(tmp_path, file="o.nc", variable="layers")
    with pytest.raises(RunFailure, match="over_time cannot apply"):
        field(tmp_path, file="o.nc", variable="plain", over_time="min")
    with pytest.raises(RunFailure, match="gives h in ft, and not in m"):
        number(tmp_path, "m", file="o.nc", variable="deepest", index={"polygon": 0})


# The CF conventions


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (np.float32([1e20, 1, 2, -5]), {"valid_range": [0.0, 100.0]}),
        (np.float32([1e20, 1, 2, -0.1]), {"valid_min": 0, "valid_max": 2.0}),
        (np.float32([9999, 1, 2, -9999.9]), {"missing_value": [9999, -9999.9]}),
        (np.float32([np.nan, 1, 2, -1]), {"missing_value": -1.0, "_FillValue": np.float32("nan")}),
        (np.int16([900, 10, 20, -1]), {"scale_factor": 0.1, "valid_range": np.int16([0, 500])}),
        (np.int16([900, 10, 20, -1]), {"scale_factor": 0.1, "valid_range": [0.0, 50.0]}),
    ],
)
def test_every_kind_of_missing_value_is_missing(tmp_path, stored, attributes):
    with h5py.File(tmp_path / "o.nc", "w") as file:
        file["h"] = stored
        file["h"].attrs.update(attributes)
    assert field(tmp_path, file="o.nc").values == pytest.approx([np.nan, 1, 2, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("x_units", "y_units", "square_metres"),
    [("km", "km", 1e4), ("ft", "feet", 0.03048**2), ("degrees_east", "degree_N", (0.1 * 111_195) ** 2 / 2)],
)
def test_areas_follow_the_units_of_the_coordinates(tmp_path, x_units, y_units, square_metres):
    variables = {
        "across": ("across", [10.0, 10.1], {"units": x_units}),
        "up": ("up", [59.95, 60.05], {"units": y_units}),
        "h": (("up", "across"), np.ones((2, 2))),
    }
    save(tmp_path / "o.nc", variables)
    assert area(field(tmp_path, file="o.nc").grid) == pytest.approx(4 * square_metres, rel=1e-4)


def test_a_mesh_may_cross_the_date_line(tmp_path):
    mesh = files.Beach(np.array([[179.5, 0], [-179.5, 0], [-179.5, 1], [179.5, 1]]), np.array([[0, 1, 2], [0, 2, 3]]))
    variables = files.ugrid_variables(mesh) | {"h": ("polygon", [1.0, 1.0]), "system": ((), 0)}
    variables["east"] = "vertex", mesh.nodes[:, 0], named("longitude", "degrees_east")
    variables["north"] = "vertex", mesh.nodes[:, 1], named("latitude", "degrees_north")
    save(tmp_path / "o.nc", variables)
    assert area(field(tmp_path, file="o.nc").grid) == pytest.approx(111_195**2, rel=1e-3)


# Text


def test_a_json_map_has_rows_and_coordinates(tmp_path):
    (tmp_path / "o.out").write_text(json.dumps({"h": [[1, 2, 3], [4, None, 6]], "x": [0, 2, 4], "y": [0, 5]}))
    read = field(tmp_path, file="o.out")
    assert area(read.grid) == 50
    assert read.values[read.grid.locate(np.array([[4.0, 5.0]]))] == 6


GRID = "ncols 3\nnrows 2\nxllcorner 10\nyllcorner 20\ncellsize 2\nNODATA_value -9999\n1 2.5 3\n4 -9999 6\n"


@pytest.mark.parametrize(
    "content",
    [
        GRID.encode(),
        GRID.upper().replace("\n", "\r\n").encode("utf-8-sig"),
        GRID.replace("\n", "\r").encode("utf-16"),
        GRID.replace("2.5", "2,5").replace("cellsize 2", "dx 2,0\ndy 2").encode(),
        GRID.replace("xllcorner 10\nyllcorner 20", "xllcenter 11\nyllcenter 21").encode(),
        GRID.replace("NODATA_value -9999\n", "\n").replace("2.5 3\n4", "0.25D1\n3 4").encode(),
        GRID.replace("-9999", "nan").encode(),
    ],
)
def test_an_ascii_grid_is_read_as_programs_write_it(tmp_path, content):
    (tmp_path / "o.txt").write_bytes(content)
    (tmp_path / "o.prj").write_text(pyproj.CRS(files.CRS).to_wkt("WKT1_ESRI"))
    for keys in {}, {"quantity": "max_depth"}:
        read = field(tmp_path, file="o.txt", **keys)
        assert read.values == pytest.approx([1, 2.5, 3, 4, np.nan, 6], nan_ok=True)
        assert read.grid.affine == (2, 0, 10, 0, -2, 24)
        assert pyproj.CRS(read.grid.crs).to_epsg() == 32631


# Refusals


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("o.max", GRID.replace("2.5", "-1.#IND"), "line 7: '-1.#IND' is not a number"),
        ("o.max", GRID.replace("2.5", "nan"), "is nan"),
        ("o.max", GRID + "7\n", "is too long"),
        ("o.max", GRID.replace("ncols 3", "ncols 3000000000"), "a grid has 1 to 100,000,000"),
        ("o.max", GRID.replace("cellsize", "celsize"), "line 5.*did you mean cellsize"),
        ("o.maxHaz", GRID, "holds a rating of the hazard, and not max_depth; name o.max"),
        ("o.max", gzip.compress(GRID.encode()), "is compressed"),
        ("o.bin", bytes(range(256)), "in none of the formats"),
        ("o.nc", b"CDF\x07" + bytes(100), "CDF-7, a version that is not read"),
        ("o.csv", "t,h\n0,1\n", "does not say what its values are"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_an_unusable_file_says_why(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(RunFailure, match=message):
        field(tmp_path, file=name, quantity="max_depth")


@pytest.mark.parametrize(
    ("group", "attribute", "value", "message"),
    [
        ("/", "File Version", "HEC-RAS 9.1", "version 9.1, and only 5 and 6 are known"),
        ("/", "Units System", "Cubits", "Units System of result.out is Cubits"),
        ("Results/Unsteady/Summary", "Solution", "Unsteady Went Unstable", "did not finish"),
    ],
)
def test_hecras_results_are_checked(tmp_path, group, attribute, value, message):
    keys = written(tmp_path, "HEC-RAS in feet")
    with h5py.File(tmp_path / keys["file"], "a") as file:
        file[group].attrs[attribute] = np.bytes_(value)
    with pytest.raises(RunFailure, match=message):
        field(tmp_path, **keys)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [((2**30, 2**30, 3, 1), "up to 100,000,000"), ((104, 69, 6, 1), "three-dimensional"), ((99, 69, 3, 1), "damaged")],
)
def test_the_size_of_a_selafin_mesh_is_checked(tmp_path, sizes, message):
    keys = written(tmp_path, "Selafin")
    path = tmp_path / keys["file"]
    path.write_bytes(path.read_bytes().replace(struct.pack(">4i", 104, 69, 3, 1), struct.pack(">4i", *sizes)))
    with pytest.raises(REFUSED, match=message):
        field(tmp_path, **keys)


def test_a_mesh_past_the_limit_is_refused_before_it_is_read(tmp_path):
    with h5py.File(tmp_path / "o.nc", "w") as file:
        file.create_dataset("element", (10**11, 3), "i4", chunks=(1000, 3))
        for name in "x", "y", "zeta_max":
            file[name] = np.arange(5.0)
    with pytest.raises(GridError, match="100,000,000,000 faces"):
        field(tmp_path, file="o.nc", quantity="max_level")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.attrs.update(Conventions="CF-1.8 UGRID-2.0"), "UGRID-2.0, a version that is not known"),
        (lambda data: data["ring"].attrs.update(start_index=0), "name nodes that it does not have"),
        (lambda data: data["before"].attrs.update(long_name="again"), "choose one of before, level as variable"),
    ],
)
def test_a_contradiction_in_a_ugrid_file_is_named(tmp_path, change, message):
    files.delft3d(tmp_path / "first.nc")
    data = xarray.load_dataset(tmp_path / "first.nc", decode_cf=False)
    change(data)
    data.to_netcdf(tmp_path / "o.nc", engine="h5netcdf")
    with pytest.raises(REFUSED, match=message):
        field(tmp_path, file="o.nc", quantity="max_depth")


@pytest.mark.parametrize("names", [("out2d_1.nc", "out2d_2.nc"), ("a_0000_map.nc", "a_0001_map.nc")])
def test_one_part_of_a_run_does_not_pass_for_the_whole(tmp_path, names):
    files.schism(tmp_path / names[0])
    assert field(tmp_path, file=names[0], quantity="max_depth").grid.on_nodes
    files.schism(tmp_path / names[1])
    with pytest.raises(RunFailure, match="only one part"):
        field(tmp_path, file=names[0], quantity="max_depth")


def test_a_raster_of_velocities_gives_no_depth(tmp_path):
    speeds = ("y", "x"), np.ones((2, 2)), named("sea_water_speed", "m/s")
    save(tmp_path / "o.nc", {"x": ("x", [0.0, 5.0]), "y": ("y", [0.0, 5.0]), "v": speeds})
    with pytest.raises(RunFailure, match="holds no depths"):
        field(tmp_path, file="o.nc", quantity="max_depth")


def test_lisfloods_arrival_times_need_the_length_of_the_run(tmp_path):
    keys = written(tmp_path, "LISFLOOD-FP", "arrival_time") | {"dry": None}
    with pytest.raises(RunFailure, match="does not say how long the run was"):
        field(tmp_path, **keys)
