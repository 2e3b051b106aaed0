"""Terrains and program outputs, as users write them."""

import numpy as np
import pytest
from scipy.io import netcdf_file

from mlmf_hpc import Campaign
from mlmf_hpc.fields import geotiff
from mlmf_hpc.fields.grid import GridError
from mlmf_hpc.models.command import load
from tests.fields.test_campaigns import PLACE, write_raster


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
