"""Curves, buildings, terrains and program outputs, as users write them."""

import numpy as np
import pytest
from scipy.io import netcdf_file

from mlmf_hpc import Campaign, InputError
from mlmf_hpc.fields import damage, geotiff
from mlmf_hpc.fields.grid import Grid, GridError
from mlmf_hpc.models.command import load
from tests.fields.test_campaigns import PLACE, write_raster

CURVE, BUILDINGS = "depth,damage\n0,0\n2,0.5\n", "x,y,value,type\n1,2,100,house\n3,4,200,shop\n"


def read(folder, curve=CURVE, buildings=BUILDINGS):
    for name, text in ("c.csv", curve), ("b.csv", buildings):
        (folder / name).write_text(text, encoding="utf-8")
    return damage.read(folder / "c.csv", folder / "b.csv")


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
    ],
)
def test_a_curve_is_read_in_metres_and_shares(tmp_path, curve):
    found = read(tmp_path, curve, BUILDINGS.replace("value", "Value_EUR"))
    assert (found.depths.tolist(), found.shares.tolist(), found.values.tolist()) == ([0, 2], [[0, 0.5]], [100, 200])


@pytest.mark.parametrize(
    ("curve", "buildings", "said"),
    [
        ("depth,damage\n0,0\n200,.5\n", BUILDINGS, "line 3: depth is 200, which is beyond 50 m"),
        ("depth,damage\nyd,-\n0,0\n2,.5\n", BUILDINGS, "gives depth the unit yd"),
        ("depth,damage\n0,0\n1,.2\n2,50%\n", BUILDINGS, "line 3: '.2' in column damage has no %"),
        ("depth,damage\n0,0\n2,-9999\n", BUILDINGS, "line 3: damage is -9999"),
        ("depth,house\n0,0\n2,.5\n", BUILDINGS, "line 3: has the type shop, and c.csv no column"),
        ("depth,house,shop\n0,0,\n2,.5,\n", BUILDINGS, "has the type shop, and c.csv no numbers"),
        ("depth,house,shop\n0,0,0\n2,.5,1\n", BUILDINGS + "5,6,7,\n", "line 4: has no type"),
        (CURVE, "x,y,value\n1,2,€100\n3,4,€200\n", "line 2: '€100' in column value is not a number"),
        (CURVE, BUILDINGS + "5,6,-9999,shop\n", "line 4: value is -9999"),
        (CURVE, "x,y,value_eur,value_usd\n1,2,3,4\n", "both value_eur and value_usd"),
        (CURVE, 'x,y,value\n1,2,"1,234"\n', "thousands; write decimals with a point"),
        (CURVE, "x,y,value\n", "b.csv"),
        (CURVE, "x,y,value\n1,2,3\n1,2,3\n1,2,3,4,5\n", "line 4"),
    ],
)
def test_a_wrong_table_is_refused_without_advice_on_options(tmp_path, curve, buildings, said):
    with pytest.raises((GridError, InputError), match=said) as caught:
        read(tmp_path, curve, buildings)
    assert " --" not in str(caught.value)


def test_buildings_in_degrees_are_not_sent_to_a_tool_for_rasters(tmp_path):
    with pytest.raises(GridError, match=r"as columns x and y$"):
        read(tmp_path, buildings="lon,lat,value\n12,45,3\n").check(Grid((2, 2), None, PLACE[:6], crs="EPSG:32633"), "b")


@pytest.mark.parametrize("code", [-999, -32768, 9999, -3.4e38])
def test_an_undeclared_code_is_no_ground_but_deep_sea_is(tmp_path, code):
    write_raster(tmp_path / "t.tif", np.array([[code, 1.0]]), PLACE)
    with pytest.raises(GridError, match="declare it as no data"):
        geotiff.terrain(tmp_path / "t.tif")
    write_raster(tmp_path / "t.tif", np.array([[-999, -990, -9999.0]]), PLACE)
    assert geotiff.terrain(tmp_path / "t.tif").active_cells == 2


def test_a_series_at_a_place_finds_its_coordinates(tmp_path):
    with netcdf_file(tmp_path / "out.nc", "w") as file:
        for name, values in {"time": [0, 60], "X": [0, 10], "Y": [0, 20]}.items():
            file.createDimension(name, 2)
            file.createVariable(name, "d", (name,))[:] = values
        file.createVariable("h", "d", ("time", "X", "Y"))[:] = np.arange(8).reshape(2, 2, 2)
    command, reader = ["cp", str(tmp_path / "out.nc"), "."], {"file": "out.nc", "at": [5, 20]}
    model = {"name": "m", "command": command, "reader": reader}
    made = Campaign(outputs=[{"name": "h", "field": True}], target={"samples": 2}, models=[model])
    (tmp_path / "run").mkdir()
    assert load(made, made.models[0]).function({}, 0, 0, tmp_path / "run", False)["h"].values.tolist() == [2, 6]
