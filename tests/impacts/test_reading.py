"""Curves and buildings, as users write them."""

import numpy as np
import pandas as pd
import pytest
import shapely

from mlmf_hpc import Campaign, InputError
from mlmf_hpc.config.damage import CurveKeys, ExposureKeys
from mlmf_hpc.impacts import reading
from tests.support import gis

CURVE = "depth,damage\n0,0\n2,0.5\n"
BUILDINGS = "x,y,value,type\n1,2,100,house\n3,4,200,shop\n"
FOOT = 0.3048


def read(folder, curve=CURVE, buildings=BUILDINGS, curve_keys=(), field_units=None, **exposure):
    for name, text in ("c.csv", curve), ("b.csv", buildings):
        (folder / name).write_text(text, encoding="utf-8")
    curve_keys = CurveKeys(file="c.csv", **dict(curve_keys))
    return reading.read(
        folder, curve_keys, ExposureKeys(**{"file": "b.csv"} | exposure), reading.FieldUnits(field_units)
    )


@pytest.mark.parametrize(
    "curve",
    [
        "depth,damage\ncm,-\n0,0\n200,.5\n",
        "depth,damage\n[mm],[%]\n0,0\n2000,50\n",
        "depth in cm above floor,damage\n0,0\n200,.5\n",
        "depth,damage\n0,0%\n2,50%\n",
        "depth;damage\n0;0\n2;50,0 %\n",
        ",depth,damage\n0,0,0\n1,2,.5\n",
        "depth,damage,note\n0,0,dry\n2,.5,see page 3\n",
        "depth,damage\n2,.5\n0,0\n",
        "depth,damage\n1,.25\n2,.5\n",
        "depth,damage\n0,0\n2,.5\n100,1\n",
        "#UNIT=cm\n#METHOD,mean\nwater depth,damage\n0,0\n200,.5\n",
        "# Depths are in cm, and damage in per cent\ndepth,damage\n0,0\n200,50\n",
        "depth,unit,damage\n0,cm,0\n200,cm,.5\n",
    ],
)
def test_a_curve_is_read_in_metres_and_shares(tmp_path, curve):
    inventory = read(tmp_path, curve, BUILDINGS.replace("value", "Value_EUR"))
    assert [inventory.damage_under(depth) for depth in (0.4, 2)] == pytest.approx([30, 150])
    assert inventory.reading.warnings == ()


@pytest.mark.parametrize(
    ("curve", "keys"),
    [
        ("depth,shop,House\n0,0,0\n2,1,.5\n", {}),
        ("depth,shop,house\n0,0,0\n2,1,.5\n3,,.6\n", {}),
        ("type,depth,damage\nhouse,0,0\nhouse,2,.5\nshop,0,0\nshop,1,.5\n", {}),
        ("type,depth,damage\nhouse,0,0\n,2,.5\nshop,0,0\n,1,.5\n", {}),
        ("depth,kind,loss (%)\n0,house,0\n0,shop,0\n2,house,50\n2,shop,100\n", {}),
        ("name,depth,damage\nhouse,0,0\nhouse,2,.5\nshop,.5,.25\nshop,1.5,.75\n", {}),
        ("a,b,c\nhouse,0,0\nhouse,2,50\nshop,0,0\nshop,2,100\n", {"depth": "b", "type": "a", "damage_units": "%"}),
        ("type,depth,EU,US\nhouse,0,0,0\nhouse,2,.5,1\nshop,0,0,0\nshop,2,1,1\n", {"damage": "EU"}),
        ("type,depth,damage\nHouse,0,0\nhouse,2,.5\nshop,0,0\nSHOP,1,.5\n", {}),
        ("type,0 m,2 m\nhouse,0,.5\nshop,0,1\n", {}),
        ("id,label,0cm,100cm,200cm\n7,house,0%,25%,50%\n8,shop,0%,50%,100%\n", {}),
        ("region,type,0,2\neu,house,0,.5\neu,shop,0,1\nus,house,0,1\n", {"units": "m", "where": "region=eu"}),
        ("type;0,0 m;0,5 m;2,0 m\nhouse;0;0,125;0,5\nshop;0;0,25;1\n", {}),
        ("depth,RES,COM\n0,0,0\n2,.5,1\n", {"types": {"ho*": "RES", "*": "com"}}),
    ],
)
def test_each_type_follows_its_own_curve_in_any_layout(tmp_path, curve, keys):
    inventory = read(tmp_path, curve, curve_keys=keys)
    assert inventory.damage_under(1) == pytest.approx(100 * 0.25 + 200 * 0.5)
    assert inventory.reading.warnings == ()


@pytest.mark.parametrize(
    "curve",
    [
        ",11,12\n0,0,0\n2,.5,1\n",
        "h,11,12\n0,0,0\n2,.5,1\n",
        "ID,0m,2m\n11,0,.5\n12,0,1\n",
        "code,depth,damage\n11,0,0\n11,2,.5\n12,0,0\n12,2,1\n",
    ],
)
def test_types_may_be_numbers(tmp_path, curve):
    assert read(tmp_path, curve, "x,y,value,type\n1,2,100,11.0\n1,2,200,12\n").damage_under(1) == pytest.approx(125)


def test_hazus_names_its_depths_with_letters(tmp_path):
    inventory = read(
        tmp_path,
        "Occupancy,ft01m,ft00,ft02\nhouse,0,10,50\n",
        curve_keys={"damage_units": "%", "types": {"*": "house"}},
    )
    assert inventory.damage_under(FOOT) == pytest.approx(300 * 0.3)


@pytest.mark.parametrize(
    "curve",
    [
        "depth,structure,contents\n0,0,0\n2,.5,1\n",
        "depth,house_structure,house_contents\n0,0,0\n2,.5,1\n",
        "type,depth,building,content\nhouse,0,0,0\nhouse,2,.5,1\nshop,0,0,0\nshop,2,0,0\n",
        "type,part,depth,damage\nhouse,Structure,0,0\nhouse,Structure,2,.5\nhouse,Contents,0,0\nhouse,Contents,2,1\n",
        "type,Damage Type,0m,2m\nhouse,Content,0,1\nhouse,Structure,0,.5\nhouse,Inventory,0,.1\n",
    ],
)
def test_contents_follow_their_own_curve_unless_a_value_is_chosen(tmp_path, curve):
    buildings = "x,y,value,contents,type\n1,2,100,40,house\n"
    assert read(tmp_path, curve, buildings).damage_under(1) == pytest.approx(25 + 20)
    alone = read(tmp_path, curve, buildings, value="value")
    assert alone.damage_under(1) == pytest.approx(25)
    assert "contents is not used" in alone.reading.warnings[0]
    assert read(tmp_path, curve, buildings, value="contents").damage_under(1) == pytest.approx(20)


def test_stacked_types_that_have_the_same_curves_are_still_told_apart(tmp_path):
    rows = "".join(f"{kind},structure,0,0\n{kind},structure,2,.5\n" for kind in ("house", "shed"))
    rows += "house,contents,0,0\nhouse,contents,2,1\n"
    with pytest.raises(InputError, match="has the type shop"):
        read(tmp_path, "type,part,depth,damage\n" + rows)


def test_a_number_of_a_structures_curve_is_not_taken_for_its_contents(tmp_path):
    curve = "ID,Damage Type,0m,2m\n1,Structure,0,.5\n1,Contents,0,.1\n2,Contents,0,1\n"
    with pytest.raises(InputError, match=r"exposure\.contents_type"):
        read(tmp_path, curve, "x,y,Cost,ContentCost,BldgDamageFnID\n1,2,100,40,1\n")
    assert read(tmp_path, curve, "x,y,Cost,ContentCost,BldgDamageFnID,CDDF_ID\n1,2,100,40,1,2\n").damage_under(1) == 45


def test_contents_that_have_their_own_numbers_need_their_own_file(tmp_path):
    curve = "BldgDmgFnID,0m,2m\n1,0,.5\n2,0,.1\n"
    buildings = "x,y,Cost,ContentCost,BldgDamageFnID,CDDF_ID\n1,2,100,40,1,2\n"
    alone = read(tmp_path, curve, buildings)
    assert alone.damage_under(1) == 25
    assert "curve.contents_file" in alone.reading.warnings[0]
    with pytest.raises(InputError, match=r"curve\.contents_file"):
        read(tmp_path, curve, buildings, contents="ContentCost")
    (tmp_path / "contents.csv").write_text("ContDmgFnId,0m,2m\n1,0,.1\n2,0,1\n")
    assert read(tmp_path, curve, buildings, {"contents_file": "contents.csv"}).damage_under(1) == 45


def test_a_name_that_a_shapefile_has_cut_gives_no_unit(tmp_path):
    inventory = read(tmp_path, buildings="x,y,value,Foundation,first_floo\n1,2,100,7,1.2\n")
    assert inventory.exposure.floors.tolist() == [1.2]
    assert "has no unit" in inventory.reading.warnings[0]
    assert read(tmp_path, buildings="x,y,value,Foundation\n1,2,100,4\n").exposure.floors.tolist() == [0]


@pytest.mark.parametrize(
    ("buildings", "keys"),
    [
        ("x,y,val_struct,occtype,found_ht\n12,45,100,RES1,2\n", {}),
        ("Latitude,Longitude,Cost,Occ,FirstFloorHt\n45,12,100,RES1,2\n", {}),
        ("lon,lat,max_damage_structure,fn_damage_structure,ground_flht\n12,45,100,RES1,2\n", {"floor_units": "ft"}),
        ("Latitude,Longitude,BuildingTIV,OccupancyCode,FirstFloorHeight\n45,12,100,1050,2\n", {}),
        ("Latitude,Longitude,BuildingTIV,FirstFloorHeight,FirstFloorHeightUnit\n45,12,100,0.6096,2\n", {}),
        ("lon,lat,value,floor (cm)\n12,45,100,60.96\n", {}),
        ("lon,lat,value,floor_height （ft）\n12,45,100,2\n", {}),
        ("lon,lat,value,floor_height_ft\n12,45,100,2\n", {}),
        ("lon,lat,value\n12,45,100\n", {"floor": 24, "floor_units": "in"}),
        ("geometry,value,up\nPOINT (12 45),100,2\n", {"crs": 4326, "floor": "up", "floor_units": "ft"}),
        (
            "o,n,wert\n12,45,100\n",
            {"x": "o", "y": "n", "value": "wert", "crs": "EPSG:4326", "floor": 2, "floor_units": "ft"},
        ),
    ],
)
def test_known_columns_give_the_place_the_value_and_the_floor(tmp_path, buildings, keys):
    inventory = read(tmp_path, buildings=buildings, **keys)
    assert inventory.exposure.points.tolist() == [[12, 45]]
    assert "4326" in inventory.exposure.crs
    assert inventory.damage_under(1 + 2 * FOOT) == pytest.approx(25)
    assert inventory.reading.warnings == ()


def test_water_below_the_floor_damages_only_as_the_curve_says(tmp_path):
    buildings = "x,y,value,floor_height (m)\n1,2,100,1\n"
    assert read(tmp_path, "depth,damage\n0,.2\n2,.6\n", buildings).damage_under(0.9) == 0
    assert read(tmp_path, "depth,damage\n-1,0\n0,.2\n", buildings).damage_under(0.5) == pytest.approx(10)


@pytest.mark.parametrize(
    ("curve", "buildings", "keys"),
    [
        ("depth,damage (EUR/m2)\n0,0\n1,400\n", "x,y,area_m2\n1,2,120\n", {}),
        ("depth,damage\nm,€/m²\n0,0\n1,400\n", f"x,y,sqft\n1,2,{120 / FOOT**2}\n", {}),
        (f"depth,USD per sq ft\n0,0\n1,{400 * FOOT**2}\n", "x,y,size\n1,2,120\n", {"area": "size", "area_units": "m2"}),
        ("depth,damage (EUR/ha)\n0,0\n1,32000\n", "x,y,area_m2\n1,2,15000\n", {}),
        ("depth,EUR m-2\n0,0\n1,400\n", "x,y,area (ha)\n1,2,0.012\n", {}),
        ("depth,damage\n0,0\n1,.4\n", "x,y,value (EUR/m2),area (m2)\n1,2,1000,120\n", {}),
        ("depth,damage\n0,0\n1,.4\n", "x,y,value_per_ha,area_m2\n1,2,1e7,120\n", {}),
        ("intensity,mdd,paa\n0,0,0\n1,.8,.5\n", "x,y,value\n1,2,120000\n", {}),
        ("depth,damage\n0,0\n1,48000\n", "x,y\n1,2\n", {}),
    ],
)
def test_curves_and_values_may_be_amounts_or_for_each_unit_of_area(tmp_path, curve, buildings, keys):
    inventory = read(tmp_path, curve, buildings, **keys)
    assert inventory.damage_under(1) == pytest.approx(48_000)
    assert inventory.reading.warnings == ()


@pytest.mark.parametrize(
    ("curve", "buildings", "said"),
    [
        ("0,0\n2,.5\n", BUILDINGS, "found no header"),
        ("depth,damage\n0,0\n1,100\n", "x,y,WOZ\n1,2,250000\n", "if those are percentages"),
        ("depth,damage\n0,0\n1,400\n", "x,y,count\n1,2,10\n", "count is not used"),
        (CURVE, "x,y,value,ffe\n1,2,3,12.5\n", "ffe is not used; exposure.floor names"),
        (CURVE, "x,y,value,floor\n1,2,3,2\n", "floor is not used"),
        (CURVE, "x,y,value,stock_value\n1,2,3,2\n", "stock_value is not used"),
        (CURVE, "x,y,value,first_floor_height\n1,2,3,1.2\n", "is taken to be in m"),
        (CURVE, "x,y,value,floor (m)\n1,2,3,1\n1,2,3,-999\n1,2,3,\n", "is missing for 2 of the buildings"),
        (CURVE, "x,y,value\n1,2,3\n1,2,3\nTotal,,6\n", "line 4"),
        ("depth,damage\n0,0\n1,400\n", "x,y,area\n1,2,120\n", "area is not used; for a curve for each m²"),
        ("depth,damage (EUR/m2)\n0,0\n1,400\n", "x,y,area\n1,2,120\n", "is taken as m2"),
        ("type,0,1\nhouse,0,1\nshop,0,1\n", BUILDINGS, "are taken as metres"),
        ("depth,damage\n" + "".join(f"{ft},{ft / 20}\n" for ft in range(17)), BUILDINGS, "are taken as metres"),
        ("depth,a,b\n0,0,0\n1,,.5\n2,1,1\n", "x,y,value,type\n1,2,3,a\n", "empty cells in a are bridged"),
        ("type,depth,damage,sd\nhouse,0,0,0\nhouse,1,1,.1\nshop,0,0,0\nshop,1,1,.1\n", BUILDINGS, "and not from sd"),
    ],
)
def test_what_is_assumed_or_not_used_is_named(tmp_path, curve, buildings, said):
    [warning] = read(tmp_path, curve, buildings).reading.warnings
    assert said in warning
    assert " --" not in warning


IN_FEET = "type," + ",".join(map(str, range(-2, 17))) + "\nhouse" + ",.5" * 19 + "\n"


@pytest.mark.parametrize(
    ("curve", "buildings", "said"),
    [
        (
            "depth,damage\n0,0\n200,.5\n",
            BUILDINGS,
            'beyond 50 m, and states no unit; give it, as in curve.units = "cm"',
        ),
        ("depth,damage\n0,0\n50,.2\n100,.5\n", BUILDINGS, "beyond 50 m"),
        (IN_FEET, BUILDINGS, 'as if in feet; give its unit, as in curve.units = "ft"'),
        ("depth,damage\nyd,-\n0,0\n2,.5\n", BUILDINGS, "gives depth the unit yd"),
        ("#UNIT=feet\ndepth (m),damage\n0,0\n2,.5\n", BUILDINGS, "the unit m and feet"),
        ("depth,damage\n0,0\n1,.2\n2,50%\n", BUILDINGS, "line 3: '.2' in column damage has no %"),
        ("depth,damage\n0,0\n2,-9999\n", BUILDINGS, "line 3: damage is -9999"),
        ("depth,damage\n0,0\n2,50\n", BUILDINGS, "put % in the column's name"),
        ("depth,damage\n0,0\n2,50\n", "x,y,my_price\n1,2,3\n", "exposure.value, out of my_price"),
        ("depth,damage\n0,0\n2,.5\n0,0\n2,.9\n", BUILDINGS, "line 4: the depth 0 comes again"),
        ("depth,house\n0,0\n2,.5\n", BUILDINGS, "line 3: has the type shop, and c.csv no column"),
        ("type,depth,damage\nhouse,0,0\nhouse,2,.5\n", BUILDINGS, "line 3: has the type shop"),
        ("depth,house,shop\n0,0,0 €\n2,.5,1 €\n", BUILDINGS, "line 2: '0 €' in column shop is not a number"),
        ("depth,house,shop\n0,0,\n2,.5,\n", BUILDINGS, "has the type shop, and c.csv no numbers"),
        ("depth,house,shop\n0,0,0\n2,.5,1\n", BUILDINGS + "5,6,7,\n", "line 4: has no type"),
        ("depth,house,shop\n0,0,0\n2,.5,1\n", "x,y,value,soort\n1,2,3,shop\n", r"exposure.type \(out of soort\)"),
        ("land,type,0m,1m\nnl,house,0,1\nde,house,0,.5\nnl,shop,0,1\n", BUILDINGS, 'curve.where = "land=nl"'),
        ("type,depth,a,b\nhouse,0,0,0\nhouse,1,1,1\nshop,0,0,0\nshop,1,1,1\n", BUILDINGS, "with curve.damage"),
        (",1,2\n5,.1,.2\n6,.3,.4\n", BUILDINGS, "in each row or in each column"),
        ("depth,EUR/m2\n0,0\n1,400\n", BUILDINGS, "has no areas; name their column with exposure.area"),
        (CURVE, "x,y,value\n1,2,€100\n3,4,€200\n", "line 2: '€100' in column value is not a number"),
        (CURVE, BUILDINGS + "5,6,-9999,shop\n", "line 4: value is -9999"),
        (CURVE, BUILDINGS + "5,6,,shop\n", "line 4: has no number for value"),
        (CURVE, "x,y,value_eur,value_usd\n1,2,3,4\n", "both value_eur and value_usd; choose with exposure.value"),
        (CURVE, 'x,y,value\n1,2,"1,234"\n', 'thousands; give exposure.decimal = "point"'),
        (CURVE, "x;y;value\n1;2;250.000\n3;4;180.000\n", "250.000 in column value may have decimals or thousands"),
        (CURVE, "x,y,value,LocCurrency\n1,2,3,EUR\n1,2,3,JPY\n", "has values in EUR, JPY"),
        (CURVE, "x,y,value,floor (m)\n1,2,3,.5\n1,2,3,99\n", "line 3: floor .* is 99, which is too high"),
        ("depth_from,depth_to,damage\n0,1,.2\n1,2,.5\n", BUILDINGS, "gives bands"),
        ("type,variant,0m,1m\nhouse,h1,0,1\nhouse,h2,0,.5\nshop,s,0,1\n", BUILDINGS, 'types = { "house" = "h1" }'),
        (CURVE, "x,y,value\n", "b.csv"),
        (CURVE, "x,y,value\n1,2,3\n1,2,3\n1,2,3,4,5\n", "line 4"),
        (CURVE, "id,value\n1,2\n", "exposure.places. It has id, value"),
        (CURVE, "x,y,value,ground_flht\n1,2,3,1\n", "exposure.floor_units"),
        (CURVE, "x,y,value,floor_height (m)\n1,2,3,288\n", "too high for a floor"),
    ],
)
def test_a_wrong_or_ambiguous_file_is_refused_with_the_key_that_cures_it(tmp_path, curve, buildings, said):
    with pytest.raises(InputError, match=said) as caught:
        read(tmp_path, curve, buildings)
    assert " --" not in str(caught.value)


def test_a_field_in_feet_leaves_a_curve_without_a_unit_in_doubt(tmp_path):
    with pytest.raises(InputError, match="the field is in ft"):
        read(tmp_path, field_units="ft")
    assert read(tmp_path, curve_keys={"units": "ft"}, field_units="ft").damage_under(FOOT) == pytest.approx(75)


@pytest.mark.parametrize(("key", "unit"), [("area_units", "ft2"), ("floor_units", "ft")])
def test_a_key_that_has_no_effect_is_named(tmp_path, key, unit):
    [warning] = read(tmp_path, **{key: unit}).reading.warnings
    assert f"exposure.{key} is not used" in warning


def test_the_cure_for_a_gap_works(tmp_path):
    assert read(tmp_path, buildings=BUILDINGS + "5,6,,shop\n5,6,n/a,shop\n", where="value!=").damage_under(2) == 150


L_SHAPE = shapely.Polygon([(0, 0), (30, 0), (30, 2), (2, 2), (2, 30), (0, 30)])


@pytest.mark.parametrize("name", ["b.gpkg", "b.shp", "b.geojson", "b.fgb"])
def test_footprints_stand_within_themselves_and_have_areas(tmp_path, name):
    shapes = shapely.transform([shapely.box(0, 0, 10, 20), L_SHAPE], lambda points: points + np.array([5e5, 5e6]))
    gis.write_layer(
        tmp_path / name, shapes, {"worth": [100, 200]}, **({"SPATIAL_INDEX": "NO"} if "fgb" in name else {})
    )
    inventory = read(tmp_path, file=name)
    assert inventory.exposure.points[0].tolist() == [500_005, 5_000_010]
    assert shapely.contains_xy(shapes, *inventory.exposure.points.T).all()
    assert inventory.damage_under(2) == 150
    assert read(tmp_path, "depth,EUR/m2\n0,0\n1,10\n", file=name).damage_under(1) == pytest.approx(10 * (200 + 116))


def test_a_footprint_in_degrees_has_its_area_on_the_ground(tmp_path):
    corners = np.column_stack(
        gis.converted([5e5, 500_010, 500_010, 5e5], [5e6, 5e6, 5_000_020, 5_000_020], "EPSG:4326")
    )
    gis.write_layer(tmp_path / "b.gpkg", [shapely.Polygon(corners)], crs="EPSG:4326")
    assert read(tmp_path, "depth,EUR/m2\n0,0\n1,2\n", file="b.gpkg").damage_under(1) == pytest.approx(400, rel=0.005)


def test_a_table_is_joined_to_its_places_by_id_and_not_by_order(tmp_path):
    gis.write_layer(tmp_path / "p.gpkg", shapely.points([[7, 70], [8, 80], [9, 90]]), {"Object ID": [7, 8, 9]})
    inventory = read(tmp_path, buildings="object_id,value\n09,1\n7,2\n", places="p.gpkg")
    assert inventory.exposure.points.tolist() == [[9, 90], [7, 70]]
    assert "no row for 1 of the 3 places" in inventory.reading.warnings[0]
    with pytest.raises(InputError, match=r"line 3: p\.gpkg has no place for its object_id 5"):
        read(tmp_path, buildings="object_id,value\n9,1\n5,2\n", places="p.gpkg")
    with pytest.raises(InputError, match=r"share no column; name the column that joins them with exposure\.id"):
        read(tmp_path, buildings="key,value\n9,1\n", places="p.gpkg")


def test_a_workbook_is_read_by_its_sheet_and_a_geopackage_by_its_layer(tmp_path):
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        for sheet, value in ("old", 1), ("new", 8):
            pd.DataFrame({"x": [1, 2], "y": [1, 2], "value": value}).to_excel(book, sheet_name=sheet, index=False)
            gis.write_layer(tmp_path / "b.gpkg", shapely.points([[1, 1], [2, 2]]), {"value": [value] * 2}, layer=sheet)
    for name, key in ("b.xlsx", "sheet"), ("b.gpkg", "layer"):
        with pytest.raises(InputError, match=rf"old, new.*choose one with exposure\.{key}"):
            read(tmp_path, file=name)
        assert read(tmp_path, file=name, **{key: "new"}).damage_under(2) == 8


def test_a_broken_layer_names_its_cure(tmp_path):
    gis.write_layer(tmp_path / "b.shp", np.array([shapely.Point(1, 2), None]), {"value": [1, 2]})
    with pytest.raises(InputError, match="feature 2: has no shape"):
        read(tmp_path, file="b.shp")
    (tmp_path / "b.shx").unlink()
    with pytest.raises(InputError, match=r"keep its \.shx"):
        read(tmp_path, file="b.shp")


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (
            {"curve": {"file": "c.csv", "unit": "ft"}},
            r"outputs\[1\].curve.unit is not a known keyword; did you mean units",
        ),
        ({"curve": {"file": "c.csv", "units": "yd"}}, r"outputs\[1\].curve.units must be a unit of length"),
        ({"curve": 3}, r"outputs\[1\].curve must be a file's name"),
        ({"exposure": {"value": "v"}}, r"outputs\[1\].exposure.file is missing"),
        ({"exposure": {"file": "b.csv", "floor": True}}, "exposure.floor must be a column's name"),
        ({"exposure": {"file": "b.csv", "value_relative_std": 30}}, "must be at most 2"),
        ({"above": "6 in"}, "cannot be converted to the units of depth"),
    ],
)
def test_a_wrong_key_is_named(keys, said):
    loss = {"name": "loss", "of": "depth", "total": "damage", "curve": "c.csv", "exposure": "b.csv"}
    with pytest.raises(InputError, match=said):
        Campaign(outputs=[{"name": "depth", "field": True}, loss | keys], models=[gis.plain], samples=2)


@pytest.mark.parametrize(
    ("curve", "kind", "share"),
    [
        ({"file": "fiat-curves.csv"}, "AGR1", 0.161234),
        ({"file": "jrc-curves.csv", "where": "continent=europe"}, "residential", 0.4),
        ({"file": "hazus-curves.csv", "units": "ft"}, "105", 0.285617),
    ],
)
def test_published_curves_give_their_known_damage(reference, tmp_path, curve, kind, share):
    (tmp_path / "b.csv").write_text(f"x,y,value,type\n1,2,1,{kind}\n")
    inventory = reading.read(reference / "exposure", CurveKeys(**curve), ExposureKeys(file=str(tmp_path / "b.csv")))
    assert inventory.damage_under(1) == pytest.approx(share, abs=1e-6)


@pytest.mark.parametrize(
    ("exposure", "count", "damage"),
    [
        ({"file": "nsi.shp"}, 682, 108_998_387.88),
        ({"file": "fiat-exposure.csv", "places": "fiat-buildings.gpkg", "floor_units": "ft"}, 3081, 639_441_459.54),
    ],
)
def test_published_buildings_have_their_known_value(reference, tmp_path, exposure, count, damage):
    (tmp_path / "c.csv").write_text("depth,damage\n0,0\n1,0.4\n")
    inventory = reading.read(reference / "exposure", CurveKeys(file=str(tmp_path / "c.csv")), ExposureKeys(**exposure))
    assert len(inventory.exposure.points) == count
    assert inventory.damage_under(10) == pytest.approx(damage, abs=0.01)
    assert inventory.exposure.floors[0] == FOOT
