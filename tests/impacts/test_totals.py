"""A damage on a model's grid: units, coordinate systems, holes, rasters, and what `check` shows."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import mlmf_hpc
from mlmf_hpc import InputError
from tests.fields.test_campaigns import write_raster
from tests.support import gis
from tests.support.gis import RATES, SOUTH, SURGES, WEST

FOOT = 0.3048
CURVE = "depth (m),damage\n0,0\n4,1\n"


def run(folder, *files, **keys):
    (folder / "curve.csv").exists() or (folder / "curve.csv").write_text(CURVE)
    return mlmf_hpc.run(gis.catalogue_campaign(folder, *files, **keys), tempfile.mkdtemp(dir=folder), site="serial")


def yearly(result):
    return result["loss"].per_year.value


def yearly_share(x):
    """Of a building's value, under `CURVE`."""
    return RATES @ np.maximum(SURGES[:, None] - gis.bed_at(x), 0) / 4


def write_curves(path, depths, shares, layout, unit):
    by_type = pd.DataFrame(shares, index=pd.Index(["house", "shop"], name="type"), columns=depths)
    if layout == "rows":
        by_type.rename(columns=lambda depth: f"{depth:.12f}{unit}").to_csv(path)
    elif layout == "columns":
        by_type.T.to_csv(path, index_label=f"depth ({unit})")
    else:
        (100 * by_type).stack().rename("damage %").to_csv(path, index_label=["type", f"depth [{unit}]"])


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    layout=st.sampled_from(["rows", "columns", "stacked"]),
    lengths=st.tuples(*[st.sampled_from([("m", 1), ("ft", FOOT), ("cm", 0.01)])] * 3),
    crs=st.sampled_from([gis.UTM, "EPSG:4326", "EPSG:3035", "+proj=utm +zone=33 +units=us-ft +datum=WGS84"]),
    name=st.sampled_from(["b.csv", "b.gpkg", "b.shp"]),
)
def test_the_same_study_in_other_units_systems_and_layouts_has_the_same_damage(seed, layout, lengths, crs, name):
    (curve_unit, in_curve), (floor_unit, in_floor), (field_unit, in_field) = lengths
    rng = np.random.default_rng(seed)
    x, y = np.array([[WEST], [SOUTH]]) + 10 * rng.integers(10, size=(2, 8)) + rng.uniform(1, 9, (2, 8))
    values = rng.uniform(1, 100, 8)
    floors = rng.uniform(0, 1, 8)
    types = rng.integers(2, size=8)
    depths = np.array([-0.5, *np.sort(rng.uniform(0, 3, 3))])
    shares = np.sort(rng.random((2, 4)), axis=1) * [0, 1, 1, 1]
    water = np.maximum(SURGES[:, None] - gis.bed_at(x), 0)
    lost = np.choose(types, [np.interp(water - floors, depths, row) for row in shares]) * (water > 0.1)

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        write_curves(folder / "curve.csv", depths / in_curve, shares, layout, curve_unit)
        columns = {"value": values, "type": np.array(["house", "shop"])[types], "up": floors / in_floor}
        east, north = gis.converted(x, y, crs)
        exposure = {"file": name, "floor": "up", "floor_units": floor_unit}
        if name == "b.csv":
            pd.DataFrame({"x": east, "y": north} | columns).to_csv(folder / name, index=False)
            exposure["crs"] = crs
        else:
            gis.write_layer(folder / name, shapely.points(east, north), columns, crs)
        keys = {"field": {"units": field_unit}, "loss": {"above": "10 cm"}}
        result = run(folder, "curve.csv", exposure, model=lambda surge: gis.plain(surge, in_field), **keys)
    assert yearly(result) == pytest.approx(RATES @ lost @ values, rel=1e-5)
    assert result.warnings == []


def test_areas_volumes_and_gauges_are_given_in_their_own_units(tmp_path):
    (tmp_path / "buildings.csv").write_text(f"x,y,value\n{WEST + 5},{SOUTH + 5},1\n")
    more = [
        {"name": "area", "of": "depth", "total": "area", "units": "ha"},
        {"name": "volume", "of": "depth", "total": "volume", "units": "m³"},
        {"name": "gauge", "of": "depth", "x": WEST + 5, "y": SOUTH + 5, "units": "cm"},
    ]
    result = run(tmp_path, model=lambda surge: gis.plain(surge, FOOT), field={"units": "ft"}, more=more)
    depths = np.array([gis.plain(surge).values for surge in SURGES])
    chances = RATES / RATES.sum()
    assert result["area"].mean == pytest.approx(chances @ (depths > 0).sum(axis=(1, 2)) / 100)
    assert result["volume"].mean == pytest.approx(chances @ depths.sum(axis=(1, 2)) * 100)
    assert result["gauge"].mean == pytest.approx(chances @ SURGES * 100)


def test_a_building_in_a_hole_gets_the_nearest_depth_and_one_beyond_the_edge_none(tmp_path):
    def model(surge):
        depth = gis.plain(surge)
        depth[4:7, 2:5] = np.nan  # a block of houses
        depth[:2, :2] = np.nan  # a corner that the model leaves out
        return depth

    places = [(22, 55), (48, 55), (15, 15)]
    rows = "".join(f"{WEST + x},{SOUTH + y},100\n" for x, y in places)
    (tmp_path / "buildings.csv").write_text("x,y,value\n" + rows)
    result = run(tmp_path, model=model)
    assert yearly(result) == pytest.approx(100 * yearly_share([WEST + 15, WEST + 55]).sum())
    outside, in_holes = result.warnings
    assert "33% of the value" in outside
    assert "holes under 2 of the buildings" in in_holes


def test_buildings_in_permanent_water_are_named(tmp_path):
    (tmp_path / "buildings.csv").write_text(f"x,y,value\n{WEST + 75},{SOUTH + 5},1\n{WEST + 5},{SOUTH + 5},1\n")
    assert run(tmp_path).warnings == []
    [warning] = run(tmp_path, model=lambda surge: gis.plain(surge + 0.1)).warnings
    assert f"wet at 1 of the buildings in buildings.csv, the first at {WEST + 5}, {SOUTH + 5}" in warning


@pytest.mark.parametrize("degrees", [2e-5, 3e-4])
def test_a_raster_in_degrees_keeps_its_value(tmp_path, degrees):
    west, north = gis.converted(WEST + 20, SOUTH + 85, "EPSG:4326")
    values = np.random.default_rng(0).integers(1, 9, (round(6e-4 / degrees),) * 2)
    write_raster(tmp_path / "v.tif", values, rasterio.Affine(degrees, 0, west, 0, -degrees, north), "EPSG:4326")
    result = run(tmp_path, "curve.csv", "v.tif", model=lambda surge: gis.plain(surge) * 0 + surge)
    assert yearly(result) == pytest.approx(values.sum() * RATES @ SURGES / 4)
    assert result.warnings == []


def test_only_the_part_of_a_large_raster_that_lies_under_the_model_is_read_and_kept(tmp_path):
    """Pixels of 10 km, of which the model covers a ten-thousandth of one."""
    values = np.full((500, 500), 1e4, np.float32)
    values[0, 0] = -1  # It would be refused.
    write_raster(tmp_path / "v.tif", values, rasterio.Affine(1e4, 0, WEST - 2.505e6, 0, -1e4, SOUTH + 2.505e6))
    (tmp_path / "curve.csv").write_text(CURVE)
    mlmf_hpc.run(gis.catalogue_campaign(tmp_path, "curve.csv", "v.tif"), tmp_path / "d.mlmf", site="serial")
    (tmp_path / "v.tif").unlink()
    result = mlmf_hpc.load_result(tmp_path / "d.mlmf")
    assert yearly(result) == pytest.approx(yearly_share(WEST + 10 * np.arange(10)).mean())
    assert "reaches beyond the grid" in result.warnings[0]


@pytest.mark.parametrize(("unit", "value"), [("EUR/m2", 3), ("EUR m-2", 3), ("USD per ha", 3e4), ("EUR/pixel", 300)])
def test_a_raster_of_values_for_each_unit_of_area_is_multiplied_by_its_area(tmp_path, unit, value):
    write_raster(tmp_path / "v.tif", np.array([[value]]), rasterio.Affine(10, 0, WEST, 0, -10, SOUTH + 10))
    with rasterio.open(tmp_path / "v.tif", "r+") as file:
        file.units = [unit]
    assert yearly(run(tmp_path, "curve.csv", "v.tif")) == pytest.approx(300 * yearly_share([WEST])[0])


def test_an_undeclared_code_in_a_raster_is_no_money(tmp_path):
    write_raster(tmp_path / "v.tif", np.array([[65535, 3]]), rasterio.Affine(10, 0, WEST, 0, -10, SOUTH + 10))
    with pytest.raises(InputError, match="65535, which marks gaps"):
        run(tmp_path, "curve.csv", "v.tif")


def test_thousands_are_named_unless_the_units_say_so(tmp_path):
    (tmp_path / "buildings.csv").write_text(f"x,y,value (k€)\n{WEST + 5},{SOUTH + 5},100\n")
    [warning] = run(tmp_path, loss={"units": "€"}).warnings
    assert "money in k€" in warning
    assert run(tmp_path, loss={"units": "k€"}).warnings == []


def test_a_file_that_was_edited_after_the_run_is_named_but_not_one_that_was_only_saved_again(tmp_path):
    (tmp_path / "curve.csv").write_text(CURVE)
    (tmp_path / "buildings.csv").write_text(f"x,y,value\n{WEST + 5},{SOUTH + 5},100\n")
    mlmf_hpc.run(gis.catalogue_campaign(tmp_path), tmp_path / "d.mlmf", site="serial")
    (tmp_path / "curve.csv").write_text(CURVE)
    (tmp_path / "buildings.csv").write_text(f"x,y,value\n{WEST + 5},{SOUTH + 5},500\n")
    [warning] = mlmf_hpc.load_result(tmp_path / "d.mlmf").warnings
    assert "buildings.csv has changed" in warning


def with_bed(surge):
    depth = gis.plain(surge)
    return depth.assign_coords(bed=(("y", "x"), np.tile(gis.bed_at(depth.x), (10, 1))))


def write_terrain_in_degrees(path, factor=1.0):
    west, north = gis.converted(WEST - 20, SOUTH + 120, "EPSG:4326")
    place = rasterio.Affine(2e-5, 0, west, 0, -1.5e-5, north)
    x, _ = gis.converted(*(place @ np.meshgrid(np.arange(100) + 0.5, np.arange(90) + 0.5)), gis.UTM, "EPSG:4326")
    write_raster(path, factor * gis.bed_at(x), place, "EPSG:4326")


def test_a_terrain_in_another_system_gives_the_models_own_flood(tmp_path):
    write_terrain_in_degrees(tmp_path / "t.tif")
    (tmp_path / "buildings.csv").write_text(f"x,y,value\n{WEST + 25},{SOUTH + 55},100\n")
    keys = {"field": {"grid": str(tmp_path / "t.tif")}, "more": [{"name": "v", "of": "depth", "total": "volume"}]}
    keys["more"].append({"name": "gauge", "of": "depth", "x": WEST + 5, "y": SOUTH + 55})
    result = run(tmp_path, model=with_bed, **keys)
    assert result["gauge"].mean == pytest.approx(RATES @ SURGES / RATES.sum())
    volumes = [100 * float(gis.plain(surge).sum()) for surge in SURGES]
    assert result["v"].mean == pytest.approx(RATES @ volumes / RATES.sum(), rel=0.02)
    assert yearly(result) == pytest.approx(100 * yearly_share([WEST + 25])[0], rel=1e-5)
    assert result.warnings == []


def test_a_terrain_in_feet_is_converted_by_its_height_datum(tmp_path):
    bed = np.tile(gis.bed_at(WEST + 10 * np.arange(10)), (10, 1))
    place = rasterio.Affine(10, 0, WEST, 0, -10, SOUTH + 100)
    write_raster(tmp_path / "t.tif", bed / FOOT, place, f"{gis.UTM}+8228")
    (tmp_path / "buildings.csv").write_text(f"x,y,value\n{WEST + 25},{SOUTH + 55},100\n")
    result = run(tmp_path, model=with_bed, field={"grid": str(tmp_path / "t.tif")})
    assert yearly(result) == pytest.approx(100 * yearly_share([WEST + 25])[0], rel=1e-5)


@pytest.mark.parametrize(
    ("buildings", "crs", "said"),
    [
        ("x,y,value\n12.4,45.1,1\n", gis.UTM, 'exposure.crs = "EPSG:4326"'),
        ("lon,lat,value\n12.4,45.1,1\n", None, "give the field its coordinate system"),
        ("lon,lat,value\n45.1,12.4,1\n", gis.UTM, "which coordinate is x"),
    ],
)
def test_buildings_that_lie_elsewhere_stop_the_first_run(tmp_path, buildings, crs, said):
    (tmp_path / "buildings.csv").write_text(buildings)

    def model(surge):
        return xarray.DataArray(gis.plain(surge).variable, gis.plain(surge).coords, attrs={"crs": crs} if crs else {})

    with pytest.raises(InputError, match=said):
        run(tmp_path, model=model)


def test_a_damage_has_an_annual_value_at_one_event_a_year(tmp_path):
    (tmp_path / "buildings.csv").write_text(f"x,y,value\n{WEST + 5},{SOUTH + 5},100\n")
    result = run(tmp_path, catalogue={"file": str(tmp_path / "events.csv")}, events_per_year=1)
    assert yearly(result) == pytest.approx(25 * SURGES.mean())
    assert "at one event a year" in repr(result)


def test_check_shows_what_was_read_and_compares_the_terrain(tmp_path):
    write_terrain_in_degrees(tmp_path / "t.tif", factor=1 / FOOT)
    (tmp_path / "curve.csv").write_text("depth (ft),house,shop\n0,0,0\n10,0.5,1\n")
    rows = f"{WEST + 5},{SOUTH + 5},100,house,2\n{WEST + 5},{SOUTH + 5},200,house,1\n0,0,100,shop,0\n"
    (tmp_path / "buildings.csv").write_text("x,y,value,type,found_ht\n" + rows)
    checked = mlmf_hpc.check(gis.catalogue_campaign(tmp_path, model=with_bed, field={"grid": str(tmp_path / "t.tif")}))
    shown = checked.to_dict()["damages"]["loss"]
    assert (shown["buildings"], shown["total_value"], shown["share_on_grid"]) == (3, 400, 0.75)
    assert shown["curves"][0] == {"name": "house", "buildings": 2, "at_one_metre": pytest.approx(0.05 / FOOT)}
    for text in "3 buildings, worth 400", "75% of that lies on the grid", "depths in ft", "0 to 0.61 m above":
        assert text in " ".join(repr(checked).split())
    assert any("fits the model's bed only if it is in ft" in warning for warning in checked.warnings)


def test_a_published_raster_in_degrees_has_its_known_value_on_a_projected_grid(reference, tmp_path):
    def model(surge):
        coordinates = {"y": 5_060_000 + 250 * np.arange(180), "x": 300_000 + 250 * np.arange(100)}
        return xarray.DataArray(np.full((180, 100), 1.6), coordinates, attrs={"crs": gis.UTM})

    result = run(tmp_path, "curve.csv", str(reference / "exposure/fiat-value.tif"), model=model)
    assert result["loss"].mean == pytest.approx(6_561_118_700.24, rel=1e-7)
