"""An option that changes the ground, under a terrain that is finer than the model."""

import numpy as np
import pytest
import rasterio
import xarray as xr

import mlmf_hpc as mlmf

PIXELS = np.arange(20) + 0.5
# It slopes up to the east, and has furrows that the model's cells average out.
TERRAIN = 0.2 * (PIXELS // 4) + np.tile([0.05, -0.05], 10)
IS_FILLED = (PIXELS > 4) & (PIXELS < 8)
LEVEL = 1.0


def flood(fill, cells):
    x = (np.arange(int(cells)) + 0.5) * 20 / cells
    bed = np.tile(0.2 * (x // 4) + fill * ((x > 4) & (x < 8)), (len(x), 1))
    return {"depth": xr.DataArray(LEVEL - bed, dims=("y", "x"), coords={"y": x, "x": x, "bed": (("y", "x"), bed)})}


def write_terrain(path, heights):
    transform = rasterio.Affine(1, 0, 0, 0, -1, 20)
    with rasterio.open(path, "w", "GTiff", 20, 20, 1, dtype="float32", transform=transform) as file:
        file.write(np.tile(heights, (20, 1)), 1)
    return str(path)


def finished(folder, options):
    campaign = mlmf.Campaign(
        inputs={"fill": 0.0, "cells": 5},
        models=[flood],
        outputs=[
            {"name": "depth", "field": True, "units": "m", "grid": write_terrain(folder / "terrain.tif", TERRAIN)},
            {"name": "volume", "of": "depth", "total": "volume"},
        ],
        options=options,
        samples=1,
    )
    mlmf.run(campaign, folder / "study", site="serial")
    return mlmf.open(folder / "study")


def depths(study, folder, option):
    [path] = study.maps(folder / f"{option}.nc", option=option)
    return xr.load_dataset(path)["depth_mean"].values[0]


@pytest.mark.parametrize("order", [1, -1], ids=["today first", "today last"])
def test_the_terrain_rises_as_far_as_an_options_bed(tmp_path, order):
    options = [("today", {}), ("fill", {"inputs": {"fill": 0.5}})]
    study = finished(tmp_path, dict(options[::order]))
    assert depths(study, tmp_path, "today") == pytest.approx(LEVEL - TERRAIN, abs=1e-6)
    assert depths(study, tmp_path, "fill") == pytest.approx(LEVEL - TERRAIN - 0.5 * IS_FILLED, abs=1e-6)
    [comparison] = study.compare(against="today").comparisons
    assert comparison.outputs["volume"].difference == pytest.approx(-0.5 * 4 * 20)


def test_a_model_with_other_cells_is_warned_of_until_it_has_its_own_terrain(tmp_path):
    fine = {"inputs": {"fill": 0.5, "cells": 10}}
    warnings = finished(tmp_path, {"today": {}, "fine": fine}).compare().warnings
    assert [warning.split(",")[0] for warning in warnings if "cells" in warning] == [
        "(fine) depth: its model has other cells"
    ]

    own = {"outputs": {"depth": {"grid": write_terrain(tmp_path / "filled.tif", TERRAIN + 0.5 * IS_FILLED)}}}
    higher = {"inputs": {"fill": 0.6, "cells": 10}}
    study = finished(tmp_path, {"today": {}, "fine": fine | own, "higher": higher | own})
    assert not any("cells" in warning for warning in study.compare().warnings)
    for option, fill in ("today", 0), ("fine", 0.5), ("higher", 0.6):
        assert depths(study, tmp_path, option) == pytest.approx(LEVEL - TERRAIN - fill * IS_FILLED, abs=1e-6)
