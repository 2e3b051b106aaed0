"""Fields from the model to the stored runs, totals, files and report."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import rasterio
import xarray
from scipy.io import netcdf_file

import mlmf_hpc
from mlmf_hpc import Campaign, InputError, ModelError
from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.models.command import load
from mlmf_hpc.report import field_pages, map_files, page, tables
from mlmf_hpc.report.export import export
from tests.known.problems import UNIFORM
from tests.support.decks import install_standin, solver, write_deck

DEPTH = {"name": "depth", "units": "m", "field": True, "lower": 0}
PLACE = rasterio.Affine.translation(300_000, 5_000_000) @ rasterio.Affine.rotation(27)


def bathtub(inputs, level):
    """Water at the level x over a bed that rises from 0 to 1 m along 80 m. The finest grid has cells of 10 m."""
    size = 20 // 2**level
    rows, columns = np.mgrid[0 : 40 // size, 0 : 80 // size] + 0.5
    (x, y), bed = PLACE @ (columns * size, rows * size), columns * size / 80
    coordinates = {name: (("row", "column"), values) for name, values in {"x": x, "y": y, "bed": bed}.items()}
    return xarray.DataArray(
        np.maximum(inputs["x"] - bed, 0), coordinates, ("row", "column"), attrs={"crs": "EPSG:32633"}
    )


BED = np.tile((np.arange(8) + 0.5) / 8, (4, 1))


def campaign(function=bathtub, outputs=(DEPTH,), model=(), **keys):
    usual = {"levels": [0, 1], "inputs": {"x": UNIFORM}, "target": {"epsilon": {"depth": 0.05}}}
    one = {
        "name": "m",
        "python": function,
        "cost": [1, 8][: len(keys.get("levels", "ab"))],
        "retries": 0,
        **dict(model),
    }
    return Campaign(outputs=outputs, models=[one], **usual | keys)


def run(made, folder):
    return mlmf_hpc.run(made, folder / "d.mlmf", site="serial")


def maps_of(folder, **asked):
    return Maps.of(StoredCampaign.open(folder / "d.mlmf"), Request(**asked))


def write_raster(path, values, transform, crs="EPSG:32633"):
    size = {"height": len(values), "width": values.shape[1], "count": 1, "dtype": "float32"}
    with rasterio.open(path, "w", "GTiff", **size, transform=transform, crs=crs, nodata=-9999) as file:
        file.write(values, 1)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("events.csv").write_text("x,rate\n0.25,0.6\n0.5,0.3\n1,0.1\n0.5,1\n")
    Path("curve.csv").write_text("Depth (cm);house (%);shed (%)\n0;0;0\n100;50;100\n")
    (a, b), (c, d) = PLACE @ (4, 4), PLACE @ (45, 35)
    Path("buildings.csv").write_text(
        f"id,X,Y,Value,type,note\nA,{a},{b},200,House,\nB,{c},{d},10,shed,x\nC,0,0,90,shed,\n"
    )
    return tmp_path


def loss(x):
    return 100 * np.maximum(x - 1 / 16, 0) + 10 * np.maximum(x - 9 / 16, 0)


TOTALS = [
    {"name": "area", "of": "depth", "total": "area", "above": 0.1},
    {"name": "volume", "of": "depth", "total": "volume"},
    {"name": "loss", "units": "€", "of": "depth", "total": "damage", "curve": "curve.csv", "exposure": "buildings.csv"},
]
CATALOGUE = {"inputs": {}, "catalogue": {"file": "events.csv", "rate": "rate"}}
EVENTS, RATES = np.array([0.25, 0.5, 1]), np.array([0.6, 1.3, 0.1])
DEPTHS = np.maximum(EVENTS[:, None, None] - BED, 0)


def test_every_row_gives_exact_maps_totals_and_annual_damage(folder):
    result = run(campaign(outputs=[DEPTH, *TOTALS], **CATALOGUE, target={"every_row": True}), folder)
    assert list(result.outputs) == ["area", "volume", "loss"]
    assert result.outputs["area"].mean == pytest.approx(RATES @ (DEPTHS > 0.1).sum(axis=(1, 2)) * 100 / 2)
    assert result.outputs["volume"].mean == pytest.approx(RATES @ DEPTHS.sum(axis=(1, 2)) * 100 / 2)
    assert result.outputs["loss"].per_year.value == pytest.approx(RATES @ loss(EVENTS))
    assert tables.fn_curves(result).rows[0][1].endswith(" €")
    assert {p.threshold: p.frequency for p in result.outputs["loss"].fn_curve}[20] == pytest.approx(1.4)
    outside, always_wet = result.warnings
    assert "30% of the value in buildings.csv lies outside" in outside
    assert "wet at 1 of the buildings" in always_wet
    layers = maps_of(folder, exceed=[0.1], return_periods=[2, 20])[0].whole()
    assert layers["mean_high"] == pytest.approx(np.tensordot(RATES, DEPTHS, 1) / 2, abs=1e-6)
    assert layers["exceedance_low"][0] == pytest.approx(np.tensordot(RATES, DEPTHS > 0.1, 1) / 2, abs=1e-6)
    assert layers["return_level"] == pytest.approx(DEPTHS[1:], abs=1e-6)


def test_a_repeated_event_gets_the_field_of_its_one_run(folder):
    result = run(campaign(outputs=[DEPTH, TOTALS[2]], **CATALOGUE), folder)
    assert max(count.count for count in result.runs) <= 4
    opened = StoredCampaign.open(folder / "d.mlmf")
    [(column, length)] = [entry for entry in opened.lengths().items() if entry[0].level == 1]
    drawn = opened.campaign.sampler().draw(column.stream, 0, length)[:, -1]
    assert opened.study.runs.values(column, 0, length)[:, 1] == pytest.approx(loss(drawn), rel=1e-5)


@pytest.mark.parametrize("vectorized", [False, True])
def test_plain_sampling_gives_the_samples_own_statistics_without_the_failed_runs(folder, vectorized):
    def model(inputs, level):
        x = np.asarray(inputs["x"])
        if (x > 0.9).any():
            raise ValueError
        return {"n": x, "depth": np.maximum(x[..., None, None] - BED, 0)}

    keys = {"levels": [0], "target": {"samples": 300}, "method": {"on_failure": "skip"}}
    result = run(campaign(model, ["n", DEPTH], {"vectorized": vectorized}, **keys), folder)
    export(StoredCampaign.open(folder / "d.mlmf"), folder / "runs.nc")
    runs = xarray.load_dataset(folder / "runs.nc").dropna("run")
    depths = np.maximum(runs["x"].values[:, None, None] - BED, 0)
    layers = maps_of(folder, quantiles=[0.7])[0].whole()
    assert runs["depth_mean"].values == pytest.approx(depths.mean(axis=(1, 2)), abs=1e-6)
    assert layers["mean"] == pytest.approx(depths.mean(axis=0), abs=1e-6)
    assert layers["quantile"][0] == pytest.approx(np.quantile(depths, 0.7, axis=0, method="inverted_cdf"), abs=0.01)
    assert layers["standard_error"][0, :4] == pytest.approx(depths.std(axis=0)[0, :4] / len(depths) ** 0.5, rel=0.03)
    errors = layers["standard_error"][:, :7]
    assert result.to_dict()["fields"]["depth"]["standard_error"] == pytest.approx(np.sqrt((errors**2).mean()), rel=1e-5)


def test_the_users_terrain_and_an_exposure_raster_are_used_and_kept(folder):
    bed = np.tile((np.arange(20) + 0.5) / 16, (8, 1))  # Its last four columns lie beyond the model.
    write_raster("terrain.tif", bed, PLACE @ rasterio.Affine.scale(5))
    write_raster("worth.tif", np.array([[64.0, -9999]]), PLACE @ rasterio.Affine.scale(40))
    Path("curve.csv").write_text("depth,share\n0,0\n2,1\n")
    outputs = [DEPTH | {"grid": "terrain.tif"}, TOTALS[2] | {"exposure": "worth.tif"}]
    run(campaign(outputs=outputs, inputs={"x": 0.5}, target={"samples": 2}), folder)
    for name in "terrain.tif", "worth.tif", "curve.csv":
        Path(name).unlink()
    mean, depth = maps_of(folder)[0].whole()["mean"], np.maximum(0.5 - bed, 0)
    assert mean[:, :16] == pytest.approx(depth[:, :16], abs=1e-6)
    assert np.isnan(mean[:, 16:]).all()
    assert mlmf_hpc.load_result(folder / "d.mlmf").outputs["loss"].mean == pytest.approx(depth[:, :8].sum() / 2)


@pytest.mark.slow
def test_gdal_and_xarray_place_a_rotated_map_and_the_report_opens_with_it(folder):
    def model(inputs, level):
        depth = bathtub(inputs, level)
        return depth.where(depth["row"] > 0), xarray.DataArray([0, inputs["x"], 0], {"time": [0, 1, 2]})

    outputs = [DEPTH, {"name": "<b>gauge", "field": True}, TOTALS[0]]
    result = run(campaign(model, outputs, target={"epsilon": {"depth": 0.05, "<b>gauge": 0.05}}), folder)
    assert result.fields["depth"].standard_error <= 0.05 / np.sqrt(2)
    for name in "maps.nc", "maps.tif":
        notes = map_files.write(maps_of(folder, exceed=[0.1, 0.5], quantiles=[0.5]), folder / name, "title")[1]
    assert notes == ["<b>gauge is no map, so only a file ending in .nc can hold it"]
    data = xarray.load_dataset("maps.nc", decode_coords="all")
    assert (data["x"][3, 1], data["y"][3, 1]) == pytest.approx(PLACE @ (15, 35))
    assert data["depth_exceedance_low"].dims == ("threshold", "row", "column")
    assert float(data["depth_mean"][3, 1]) == pytest.approx((1 - BED[3, 1]) ** 2 / 2, abs=0.1)
    assert data["_<b>gauge_mean"].sel(time=1) == pytest.approx(0.5, abs=0.1)
    for path in "maps.tif", "netcdf:maps.nc:depth_mean":
        with rasterio.open(path) as file:
            assert file.crs.to_epsg() == 32633
            [wet, outside] = file.sample([PLACE @ (15, 35), PLACE @ (15, 5)], 1)
            assert (wet[0], np.isnan(outside[0])) == (data["depth_mean"][3, 1], True)
    with rasterio.open("maps.tif") as file:
        assert file.read(file.descriptions.index("depth_exceedance_0.5") + 1)[3, 1] == data["depth_exceedance"][1, 3, 1]
    html = page.report(StoredCampaign.open(folder / "d.mlmf"), Request()).html()
    assert html.index("flood deeper than 0.1 m") < html.index("Chance of flooding") < html.index("Method and cost")
    assert "<b>" not in html


@pytest.mark.parametrize(
    ("returned", "error", "said"),
    [
        (lambda x, level: x, ModelError, "a field is an array of real numbers"),
        (lambda x, level: np.ones((2, 3, 4)), ModelError, r"shape \(2, 3, 4\), but a field is a line or a map"),
        (lambda x, level: np.ones(3 + (x > 0.5)), ModelError, "and in earlier runs at this level"),
        (lambda x, level: np.array([1, 1 if x > 0.5 else np.nan]), ModelError, "NaN, or the fill value, in some runs"),
        (lambda x, level: np.array([1, -x]), ModelError, "beyond lower = 0"),
        (lambda x, level: np.ones((2, 6) if level else (6, 2)), InputError, "does not fit the shape"),
    ],
)
def test_a_wrong_field_gets_a_clear_error(folder, returned, error, said):
    with pytest.raises(error, match=said):
        run(campaign(lambda inputs, level: returned(inputs["x"], level)), folder)


@pytest.mark.parametrize(
    ("changed", "said"),
    [
        ({"of": "area"}, "must name a field"),
        ({"curve": None}, r"outputs\[1\].curve is missing"),
        ({"exposure": "events.csv"}, "needs columns of numbers named x, y and value"),
        ({"exposure": "far.csv"}, "does not overlap far.csv"),
        ({"exposure": "degrees.csv"}, "does not overlap degrees.csv, which covers .* in WGS 84"),
        ({"curve": "per cent.csv"}, "put % in the column's name"),
    ],
)
def test_a_wrong_total_gets_a_clear_error(folder, changed, said):
    Path("far.csv").write_text("x,y,value,type\n1,2,3,shed\n")
    Path("degrees.csv").write_text("lon,lat,value,type\n12,45,3,shed\n")
    Path("per cent.csv").write_text("depth,damage\n0,0\n1,50\n")
    with pytest.raises(InputError, match=said):
        run(campaign(outputs=[DEPTH, TOTALS[2] | changed]), folder)


def test_a_program_gives_fields_in_netcdf_and_geotiff(folder):
    (folder / "made").mkdir()
    write_raster("made/h.tif", np.where(BED < 0.5, 0.5 - BED, -9999), PLACE @ rasterio.Affine.scale(10))
    write_raster("made/bed.tif", BED, PLACE @ rasterio.Affine.scale(10))
    with netcdf_file("made/out.nc", "w") as file:
        for name, values in {"time": [0, 60], "y": [5, 15, 25, 35], "x": np.arange(5, 80, 10)}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "d", (name,))[:] = values
        file.createVariable("h", "d", ("time", "y", "x"))[:] = [2 * BED, BED]
    readers = {
        "depth": {"file": "h.tif", "dry": 0, "bed": "bed.tif"},
        "highest": {"file": "out.nc", "variable": "h", "over_time": "max"},
        "gauge": {"file": "out.nc", "variable": "h", "coordinates": ["x", "y"], "at": [10, 10]},
    }
    model = {"name": "m", "command": ["cp", "-r", "{{ folder }}/made/.", "."], "outputs": readers}
    made = Campaign(outputs=[{"name": name, "field": True} for name in readers], target={"samples": 2}, models=[model])
    (folder / "run").mkdir()
    depth, highest, gauge = load(made, made.models[0]).function({}, 0, 0, folder / "run", False).values()
    assert np.array_equal(depth.values.reshape(4, 8), np.where(BED < 0.5, 0.5, np.nan), equal_nan=True)
    assert highest.values.tolist() == (2 * BED.ravel()).tolist()
    assert highest.grid.affine == pytest.approx((10, 0, 0, 0, 10, 0))
    assert (gauge.grid.axis.tolist(), gauge.values.tolist()) == ([0, 60], [0.25, 0.125])


def test_a_deck_gives_a_map_on_its_finest_grid_through_the_command(project):
    install_standin(project)
    write_deck(project.folder / "deck", [[2] + [1] * 7] * 4, BED, 27, bndfile="0 0", bzsfile="0 0\n14400 0")
    project.write(
        "campaign.toml",
        """
        name = "study"
        levels = [0, 1]
        outputs = [{ name = "depth", field = true }, { name = "gauge", field = true, x = 2, y = 7 }]
        target.samples = 2
        inputs.surge = 0.7
        [[models]]
        name = "sfincs"
        sfincs = "deck"
        refine = [0.5, 1]
        forcing.water_level = "surge"
        outputs.depth.quantity = "max_depth"
        """,
    )
    assert project.run().to_dict()["fields"]["depth"]["cells"] == 32
    project.mlmf("maps", "study.mlmf", "maps.nc")
    data = xarray.load_dataset(project.folder / "maps.nc", decode_times=False)
    assert data["depth_mean"].values == pytest.approx(np.maximum(0.7 - BED, 0), abs=1e-6)
    assert data["gauge_mean"].values == pytest.approx(0.7)
    assert complex(data["x"][0, 0], data["y"][0, 0]) == pytest.approx((5 + 5j) * np.exp(1j * np.radians(27)))


@pytest.mark.parametrize("deck", ["subgrid-deck", "quadtree-deck"])
def test_a_real_decks_depths_land_where_its_cells_are(reference, folder, deck):
    place = reference / "solvers/piave" / deck
    model = solver(place, outputs=[DEPTH], reader={"quantity": "max_depth"})
    field = model.outcome(place, 0, {}, 0)["depth"]
    run(campaign(lambda inputs, level: field, levels=[0], target={"samples": 2}), folder)
    for name in "maps.tif", "maps.nc":
        map_files.write(maps_of(folder), folder / name, "title")
    own = xarray.load_dataset(place / "sfincs_map.nc", decode_times=False)
    x, y = (
        own[axis].values if axis in own.variables else own[f"mesh2d_node_{axis}"].values.reshape(-1, 4).mean(1)
        for axis in "xy"
    )
    depth = (own["zsmax"][0] - own["zb"]).values.ravel()
    wet = np.flatnonzero((depth > 0.01) & (own["msk"].values.ravel() > 0))[::7]
    with rasterio.open("maps.tif") as file:
        assert file.crs.to_epsg() == 32633
        assert np.ravel(list(file.sample(zip(x.flat[wet], y.flat[wet], strict=True), 1))) == pytest.approx(
            depth[wet], abs=1e-5
        )
    assert xarray.load_dataset("maps.nc")["x"].values == pytest.approx(x, abs=1)


def test_a_directory_of_format_1_is_read_unchanged_and_migrated_in_one_step(project):
    shutil.copytree(Path(__file__).parents[1] / "released/0.1/sobol", project.directory)
    manifest, before = project.directory / "campaign.json", mlmf_hpc.load_result(project.directory)
    first = manifest.read_bytes()
    assert json.loads(first)["format"] == 1
    stored = StoredCampaign.open(project.directory).campaign
    kill_at_the_manifest = """
        import os, mlmf_hpc.cli
        rename = os.replace
        os.replace = lambda old, new: os.kill(os.getpid(), 9) if "campaign.json" in str(new) else rename(old, new)
        mlmf_hpc.cli.main()
    """
    words = [sys.executable, project.write("killed.py", kill_at_the_manifest), "resume", project.directory]
    assert subprocess.run(words, check=False).returncode == -9
    assert mlmf_hpc.load_result(project.directory).outputs == before.outputs
    assert manifest.read_bytes() == first
    assert mlmf_hpc.run(stored, project.directory, site="serial").runs[0].count >= before.runs[0].count
    assert json.loads(manifest.read_text())["format"] == 3
    assert json.loads(manifest.read_text())["names"]["first_outputs"] == list(before.outputs)


@pytest.mark.parametrize(("over_time", "wanted"), [("mean", [7 / 3, 5]), ("min", [1, 4]), ("max", [3, 6])])
def test_a_cell_that_is_dry_for_a_while_has_its_bed_level_then(folder, over_time, wanted):
    levels = xarray.DataArray([[np.nan, 4], [3, 5], [3, 6]], dims=("time", "x"), coords={"x": [0.0, 1.0]})
    xarray.Dataset({"zs": levels, "zb": ("x", [1.0, 2.0])}).to_netcdf(folder / "out.nc")
    reader = {"file": "out.nc", "variable": "zs", "dry": "zb", "over_time": over_time}
    model = {"name": "m", "command": ["cp", "{{ folder }}/out.nc", "."], "outputs": {"level": reader}}
    made = Campaign(outputs=[{"name": "level", "field": True}], target={"samples": 2}, models=[model])
    (folder / "run").mkdir()
    [level] = load(made, made.models[0]).function({}, 0, 0, folder / "run", False).values()
    assert level.values == pytest.approx(wanted)


@pytest.mark.parametrize("named", [{"name": "obs2"}, {"name": "crest", "key": "obs2"}])
def test_a_decks_gauge_and_an_xbeach_transect_are_fields(reference, named):
    place = reference / "solvers/piave/subgrid-deck"
    [gauge] = solver(place, outputs=[named | {"field": True}]).outcome(place, 0, {}, 0).values()
    own = xarray.load_dataset(place / "sfincs_his.nc", decode_times=False)
    assert (gauge.values.tolist(), gauge.grid.axis.tolist()) == (
        own["point_zs"][:, 1].values.tolist(),
        own["time"].values.tolist(),
    )
    place = reference / "solvers/xbeach/ok-dry-cells"
    [depth] = solver(place, outputs=[DEPTH], reader={"quantity": "max_depth"}).outcome(place, 0, {}, 0).values()
    own = xarray.load_dataset(place / "xboutput.nc", decode_times=False)
    assert depth.grid.axis.tolist() == own["globalx"][0].values.tolist()
    assert np.nan_to_num(depth.values - depth.grid.bed) == pytest.approx(
        own["hh"].max("globaltime")[0].fillna(0).values, abs=0.03
    )


def test_nan_for_dry_cells_stops_a_campaign_that_skips_failures(folder):
    def model(inputs, level):
        return np.array([1, 1 if inputs["x"] > 0.5 else np.nan])

    with pytest.raises(ModelError, match="give a dry cell a number") as caught:
        run(campaign(model, method={"on_failure": "skip"}), folder)
    assert caught.value.exit_code == 1


def test_a_geotiff_has_north_up_and_x_rising(folder, monkeypatch):
    monkeypatch.setattr(Maps, "rows", lambda maps: ((slice(i, i + 1), {"mean": values[i : i + 1]}) for i in range(3)))
    values = np.arange(6.0).reshape(3, 2)
    array = xarray.DataArray(values, {"y": [5, 15, 25], "x": [15, 5]}, attrs={"crs": "EPSG:32633"})
    run(campaign(lambda inputs, level: array, levels=[0], target={"samples": 2}), folder)
    map_files.write(maps_of(folder), folder / "maps.tif", "title")
    with rasterio.open("maps.tif") as file:
        assert file.transform[:6] == (10, 0, 0, 0, -10, 30)
        assert file.read(1).tolist() == [[5, 4], [3, 2], [1, 0]]


def test_a_sliver_of_terrain_is_warned_of_and_a_dry_study_claims_no_certainty(folder, monkeypatch):
    monkeypatch.setattr("mlmf_hpc.report.map_plots.MapSheet", Mock(return_value=Mock(system=None)))
    write_raster("terrain.tif", np.full((4, 10), 5.0), PLACE @ rasterio.Affine(10, 0, 60, 0, 10, 0))
    outputs = [DEPTH | {"grid": "terrain.tif"}, *TOTALS[:2]]
    result = run(campaign(outputs=outputs, levels=[0], target={"samples": 4}), folder)
    assert any("only 20% of terrain.tif, which covers only 25% of the model" in said for said in result.warnings)
    opened = StoredCampaign.open(folder / "d.mlmf")
    said = " ".join(field_pages.pages(Statistics.of(opened.planner, opened.lengths()), result, Request()).sentences)
    assert "no sampling error" not in said
    assert "above 0.1 m is 0 m²" in said
    assert "volume is 0 m³" in said


@pytest.mark.parametrize(
    ("reader", "is_bounded"),
    [
        ({"quantity": "duration"}, True),
        ({"quantity": "arrival_time", "dry": -1}, False),
        ({"quantity": "level"}, False),
    ],
)
def test_maps_of_times_and_speeds_have_a_floor_unless_dry_is_below_it(tmp_path, reader, is_bounded):
    write_deck(tmp_path / "deck", [[2, 1]] * 2)
    model = solver(tmp_path / "deck", outputs=[{"name": "y", "field": True}], reader=reader)
    assert model.spec.is_never_negative("y") == is_bounded
