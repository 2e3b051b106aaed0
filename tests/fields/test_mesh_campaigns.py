"""Meshes from the model to the totals and the files of maps."""

import json
import warnings
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import rasterio
import xarray
import xugrid

import mlmf_hpc
from mlmf_hpc import Campaign, InputError, ModelError
from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.report import map_files
from mlmf_hpc.sources.stored_fields import StoredField
from mlmf_hpc.store import field_index
from tests.known.problems import UNIFORM
from tests.support import solver_files as files
from tests.support.solver_files import SOUTH, WEST, truth, written

DEPTH = {"name": "depth", "units": "m", "field": True}
AREA = {"name": "area", "of": "depth", "total": "area", "above": 0.1}
VOLUME = {"name": "volume", "of": "depth", "total": "volume"}
# The depth falls evenly from 1.21 m to nothing at 60.5 m, and the first 40 m are only 40 m wide.
TRUE_VOLUME = 60 * 1.21 * 60.5 / 2 - 20 * 40 * 0.81


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("events.csv").write_text("x\n0\n0\n")
    return tmp_path


def run(outputs, model, directory="d.mlmf", **keys):
    usual = {"catalogue": {"file": "events.csv"}, "target": {"every_row": True}}
    campaign = Campaign(outputs=outputs, models=[{"name": "m", "retries": 0, **model}], **(keys or usual))
    return mlmf_hpc.run(campaign, directory, site="serial")


def copying(path, **readers):
    """A solver that has written this file."""
    return {"command": ["cp", str(Path(path).absolute()), "result"], "reader": {"file": "result"}, "outputs": readers}


def write_maps(name, **asked):
    map_files.write(Maps.of(StoredCampaign.open(Path("d.mlmf")), Request(**asked)), Path(name), "title")


def pixels_of(path):
    """The first band's values, and their centres."""
    with rasterio.open(path) as file:
        assert file.transform.b == file.transform.d == 0 > file.transform.e
        rows, columns = np.indices(file.shape) + 0.5
        return file.read(1), np.stack(file.transform @ (columns, rows), axis=-1)


def write_terrain(west=WEST - 10, scale=1, offset=0, units=None):
    transform = rasterio.Affine(1, 0, west, 0, -1, SOUTH + 70)
    profile = {"height": 80, "width": 120, "count": 1, "dtype": "float32", "crs": files.CRS, "transform": transform}
    with rasterio.open("terrain.tif", "w", "GTiff", **profile) as file:
        file.write(np.tile((np.arange(120) - 9.5) / 50 * scale + offset, (80, 1)), 1)
        file.units = [units]


def problems_with_cf(path):
    from compliance_checker.runner import CheckSuite

    with warnings.catch_warnings(action="ignore"):
        CheckSuite.load_all_available_checkers()
        suite = CheckSuite()
        with suite.load_dataset(path) as dataset:
            version = dataset.Conventions.split()[0].removeprefix("CF-")
            [(results, errors)] = suite.run_all(dataset, [f"cf:{version}"]).values()
    assert not errors
    messages = {message for result in results if result.value[0] < result.value[1] for message in result.msgs}
    # CF has allowed that role since version 1.11, and UGRID requires it.
    return {message for message in messages if not message.startswith("mesh_topology is not a valid cf_role")}


@pytest.mark.parametrize("sample", ["Delft3D FM", "ADCIRC", "HEC-RAS in metres"])
def test_a_mesh_gives_totals_gauges_and_maps(folder, sample):
    files.SAMPLES[sample].write(folder / "made")
    Path("curve.csv").write_text("depth,share\n0,0\n2,1\n")
    Path("houses.csv").write_text(f"x,y,value\n{WEST + 20.5},{SOUTH + 10.2},1000\n{WEST + 20},{SOUTH + 50},1000\n")
    loss = {"name": "loss", "of": "depth", "total": "damage", "curve": "curve.csv", "exposure": "houses.csv"}
    place = {"x": WEST + 25, "y": SOUTH + 15}
    outputs = [DEPTH, VOLUME, loss, {"name": "gauge", **place}, {"name": "cell", "of": "depth", **place}]
    reader = {"quantity": "max_depth", "crs": files.CRS}
    result = run(outputs, copying("made", depth=reader, gauge=reader))

    assert result.outputs["volume"].mean == pytest.approx(TRUE_VOLUME, rel=0.01)
    assert [result.outputs[name].mean for name in ("gauge", "cell")] == pytest.approx([0.71, 0.71])
    assert result.outputs["loss"].mean == pytest.approx(405 if sample == "ADCIRC" else 355)
    assert any("50% of the value" in warning for warning in result.warnings)

    write_maps("maps.tif")
    values, points = pixels_of("maps.tif")
    assert (np.isfinite(values) == files.is_on_the_mesh(points)).all()
    assert np.nanmax(np.abs(values - truth("max_depth", points))) < (0.01 if sample == "ADCIRC" else 0.14)

    write_maps("maps.nc", exceed=[0.1])
    with warnings.catch_warnings(action="ignore"), xugrid.open_dataset("maps.nc") as maps:
        mesh = maps.ugrid.grid
        points = mesh.node_coordinates if sample == "ADCIRC" else mesh.centroids
        assert maps["depth_mean"].values == pytest.approx(truth("max_depth", points), abs=1e-5)
        assert (mesh.area.sum(), mesh.crs.to_epsg()) == (pytest.approx(files.AREA), 32631)
    assert not problems_with_cf("maps.nc")


def test_a_terrain_is_flooded_only_where_the_mesh_is(folder):
    files.adcirc(folder / "made")
    write_terrain()
    outputs = [DEPTH | {"grid": "terrain.tif"}, AREA, VOLUME]
    result = run(outputs, copying("made", depth={"quantity": "max_depth"}))
    assert result.outputs["area"].mean == pytest.approx(55.5 * 60 - 800, abs=31)
    assert result.outputs["volume"].mean == pytest.approx(TRUE_VOLUME, rel=1e-3)
    write_terrain(west=WEST + 5e6)
    with pytest.raises(InputError, match=r"does not overlap terrain\.tif"):
        run(outputs, copying("made", depth={"quantity": "max_depth"}), "far.mlmf")


@pytest.mark.parametrize(
    ("terrain", "warning"),
    [
        ({"scale": 1 / files.FOOT, "units": "ft"}, None),
        ({"scale": 1 / files.FOOT}, "only if it is in ft"),
        ({"scale": 100}, "only if it is in cm"),
        ({"scale": -1}, "opposite sign"),
        ({"offset": 43}, "lies 43 m above"),
        ({"scale": 100, "offset": 4300}, "check its unit, sign and datum"),
    ],
)
def test_a_terrain_is_converted_by_its_unit_and_compared_with_the_bed(folder, terrain, warning):
    files.hecras(folder / "made")
    write_terrain(**terrain)
    reader = {"quantity": "max_depth", "crs": files.CRS}
    result = run([DEPTH | {"grid": "terrain.tif"}, VOLUME], copying("made", depth=reader))
    assert [warning in text for text in result.warnings] == [True] * bool(warning)
    assert (result.outputs["volume"].mean == pytest.approx(TRUE_VOLUME, rel=0.01)) == (not warning)


@pytest.mark.parametrize("units", ["m", "ft", "cm"])
def test_damage_is_the_same_in_any_unit_of_depth(folder, units):
    files.adcirc(folder / "made")
    Path("curve.csv").write_text("depth,share\n0,0\n2,1\n")
    Path("houses.csv").write_text(f"x,y,value\n{WEST + 20},{SOUTH + 10},1000\n")
    loss = {"name": "loss", "of": "depth", "total": "damage", "curve": "curve.csv", "exposure": "houses.csv"}
    result = run([DEPTH | {"units": units}, loss], copying("made", depth={"quantity": "max_depth"}))
    assert result.outputs["loss"].mean == pytest.approx(405)

    # A grid of format 2 states no units.
    [path] = Path("d.mlmf/grids").glob("depth.*.npz")
    with np.load(path) as file:
        arrays = {key: values for key, values in file.items() if key != "units"}
    np.savez(path, **arrays)
    stored = StoredCampaign.open(folder / "d.mlmf")
    field = StoredField(stored.campaign, stored.store, stored.campaign.outputs[0])
    assert field.numbers(next(iter(stored.store.pieces)), 0, 1)[0, 1] == pytest.approx(405)


def on_mesh(beach, values, on_nodes=False):
    mesh = xugrid.Ugrid2d(*beach.nodes.T, -1, beach.faces, crs=files.CRS)
    dim = mesh.node_dimension if on_nodes else mesh.face_dimension
    bed = files.bed_at(beach.nodes if on_nodes else beach.centres)
    return xugrid.UgridDataArray(xarray.DataArray(values(bed), {"bed": (dim, bed)}, [dim]), mesh)


def test_levels_have_meshes_of_their_own_in_python(folder):
    def bathtub(inputs, level):
        beach = files.beach([20, 10, 5][level], "mixed")
        return on_mesh(beach, lambda bed: np.maximum(inputs["sea"] - bed, 0), on_nodes=level == 0)

    keys = {
        "inputs": {"sea": {"distribution": "uniform", "lower": 0, "upper": 2}},
        "target": {"epsilon": {"depth": 0.03}},
    }
    result = run([DEPTH, VOLUME], {"python": bathtub, "cost": [1, 8, 64]}, levels=[0, 1, 2], **keys)
    means = result["depth"].mean
    bed = files.bed_at(files.beach(5, "mixed").centres)
    assert means.values == pytest.approx((2 - bed) ** 2 / 4, abs=0.09)
    counts = {runs.level: runs.count for runs in result.runs}
    assert counts[0] > 5 * counts[2]


def test_a_mesh_in_no_order_is_unpacked_once_and_reads_the_same(folder, monkeypatch):
    def shuffled(inputs, level):
        beach = files.beach([2, 1][level])
        faces = np.random.default_rng(level).permutation(beach.faces)
        return on_mesh(beach._replace(faces=faces), lambda bed: np.maximum(inputs["sea"] - bed, 0))

    keys = {"inputs": {"sea": UNIFORM}, "target": {"epsilon": 1}, "method": {"pilot": 4}}
    run([DEPTH], {"python": shuffled, "cost": [1, 8]}, levels=[0, 1], **keys)
    stored = StoredCampaign.open(folder / "d.mlmf")
    field = StoredField(stored.campaign, stored.store, stored.campaign.outputs[0])
    coarse = next(column for column in stored.store.pieces if column.level == 0)
    whole = field.reader(coarse, 1, 4)(np.arange(field.grid.size))
    reading = Mock(wraps=field_index.read)
    monkeypatch.setattr(field_index, "read", reading)
    read = field.reader(coarse, 1, 4)
    assert np.array_equal(np.hstack([read(cells) for cells in np.arange(field.grid.size).reshape(100, -1)]), whole)
    assert whole.any()
    assert reading.call_count <= 4


def raster(values, x=(0.0, 10.0), y=(0.0, 10.0), **attributes):
    return xarray.DataArray(np.array(values, float), {"y": list(y), "x": list(x)}, ("y", "x"), attrs=attributes)


@pytest.mark.parametrize(
    ("returned", "units", "volume", "warning"),
    [
        (raster([[1, 1], [1, -9999]], _FillValue=-9999.0), "m", 300, None),
        (raster([[1, 1], [1, 1e20]], valid_max=50), "m", 300, None),
        (raster([[50, 50], [50, 50]], units="cm"), "m", 200, "converted to m from cm"),
        (raster([[50, 50], [50, 50]], units="cm"), None, 20_000, "is in cm"),
        (raster([[1, 1], [1, 1]], x=(0, 1), y=(0, 1)), "m", 4, "each cell counts as an area of 1"),
        (xarray.DataArray(np.ones(5), {"face": np.arange(5)}), "m", 5, "each cell counts as an area of 1"),
    ],
)
def test_the_attributes_of_a_returned_array_count(folder, returned, units, volume, warning):
    result = run([DEPTH | {"units": units}, VOLUME], {"python": lambda inputs, level: returned})
    assert result.outputs["volume"].mean == pytest.approx(volume)
    assert [warning in text for text in result.warnings] == [True] * bool(warning)


def test_a_mesh_with_times_is_refused(folder):
    depths = on_mesh(files.beach(), np.ones_like).expand_dims(time=[0, 1])
    with pytest.raises(ModelError, match="one value for each face or each node"):
        run([DEPTH], {"python": lambda inputs, level: depths})


def test_maps_on_several_grids_follow_cf_and_are_placed_by_gdal(folder):
    x = WEST + np.array([5.0, 15.0, 25.0])
    y = SOUTH + np.array([5.0, 15.0])
    leaning = {"x": (("j", "i"), x + (y[:, None] - SOUTH) / 2), "y": (("j", "i"), 0 * x + y[:, None])}
    fields = {
        "first": raster([[1, 2, 3], [4, 5, 6]], x, y, crs=files.CRS),
        "second": raster([[1, 2, 3], [4, 5, 6]], x + 100, y, crs=files.CRS),
        "leaning": xarray.DataArray(np.ones((2, 3)), leaning, ("j", "i"), attrs={"crs": files.CRS}),
        "globe": raster(np.ones((2, 2))).rename(x="lon", y="lat"),
        "series": xarray.DataArray(np.ones(3), {"time": np.array([0, 1, 2], "M8[h]")}),
        "bare": np.ones((2, 3)),
    }
    run([DEPTH | {"name": name} for name in fields], {"python": lambda inputs, level: fields})
    write_maps("maps.nc", exceed=[0.1], quantiles=[0.5])
    assert not problems_with_cf("maps.nc")
    for name, west in {"first": WEST, "second": WEST + 100}.items():
        with rasterio.open(f"netcdf:maps.nc:{name}_mean") as file:
            assert next(file.sample([(west + 25, SOUTH + 15)])) == 6


@pytest.mark.parametrize(
    ("output", "reader", "message"),
    [
        (DEPTH, {"quantity": "max_depth", "over_time": "min"}, "has over_time, which cannot apply to max_depth"),
        (DEPTH, {"quantity": "max_depth", "index": {"time": 0}}, "has index, which cannot go with quantity"),
        (DEPTH, {"quantity": "max_depth", "dry": -1}, "has dry, which cannot apply to a depth"),
        (DEPTH, {"variable": "h", "wet_depth": 0.1}, "has wet_depth, which is for a quantity"),
        ({"name": "depth"}, {"crs": files.CRS}, "has crs, which is for a map"),
        (DEPTH, {"quantity": "runup"}, "is for xbeach and sfincs"),
        ({"name": "depth"}, {"quantity": "max_depth"}, "needs a place"),
        ({"name": "depth", "x": 0, "y": 0, "units": "ft"}, {"quantity": "max_depth"}, "in m, and not in ft"),
    ],
)
@pytest.mark.parametrize("is_shared", [False, True])
def test_a_key_that_cannot_apply_is_refused_before_any_run(folder, output, reader, message, is_shared):
    model = {"reader": reader} if is_shared else {"outputs": {"depth": reader}}
    with pytest.raises(InputError, match=message):
        run([output], {"command": ["false"], **model})


def test_a_moved_gauge_is_not_given_the_old_runs(folder):
    keys = written(folder, "Selafin")
    model = copying(keys["file"], gauge={"quantity": "max_depth"}) | {"keep": ["result"]}
    for x in 10, 30:
        result = run([{"name": "gauge", "x": WEST + x, "y": SOUTH + 5}], model)
        assert result.outputs["gauge"].mean == pytest.approx(1.21 - x / 50)


@pytest.mark.parametrize(
    "name",
    [
        "simplebox_hex7_map.nc",
        "ADCIRC_BG_20190910_1t.nc",
        "Muncie2DOnly_SI.p01.hdf",
        "example_res_fr.slf",
        "Small_catchment_testcase.sww",
    ],
)
@pytest.mark.slow
def test_real_files_give_their_known_values_and_place(folder, reference, name):
    expected = json.loads((reference / "meshes/expected.json").read_text())[name]
    quantity = "max_level" if name.startswith("ADCIRC") else "max_depth"
    whole = AREA | {"name": "mesh_area", "above": -1}
    outputs = [DEPTH, VOLUME, AREA | {"name": "area_above_0_1"}, whole]
    result = run(outputs, copying(reference / "meshes" / name, depth={"quantity": quantity}))
    values = result["depth"].mean.values.astype(float)
    found = {"count": values.size, "min": values.min(), "max": values.max(), "mean": values.mean()}
    found |= {total: result.outputs[total].mean for total in ("volume", "area_above_0_1", "mesh_area")}
    for key in found.keys() & expected.keys():
        assert found[key] == pytest.approx(expected[key], rel=1e-6, abs=1e-6), key

    write_maps("maps.tif")
    with rasterio.open("maps.tif") as file:
        bulge = 1.2 if name.startswith("Muncie") else 1e-6  # Its extent is of the corners, between which faces bend.
        assert tuple(file.bounds) == pytest.approx(expected["extent"], rel=1e-9, abs=bulge)
        share = np.isfinite(file.read(1)).mean()
        assert (file.crs and file.crs.to_epsg()) == expected.get("epsg", 4326 if name.startswith("ADCIRC") else None)
        assert share == pytest.approx(
            expected.get(
                "share_of_bounding_box_in_mesh", found["mesh_area"] / np.prod(np.multiply(file.shape, file.res))
            ),
            rel=0.01,
        )
