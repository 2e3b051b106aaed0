"""`samples = 1`."""

import math

import numpy as np
import pytest
import xarray

import mlmf_hpc
from mlmf_hpc import Campaign, InputError
from tests.known.problems import UNIFORM


def test_one_sample_gives_the_finest_runs_value_and_is_kept_for_more(project):
    project.edit("epsilon = 0.02", "samples = 1")
    result = project.json("run", "campaign.toml", "--site", "serial")
    x = math.sqrt(result["outputs"]["z"]["mean"])
    assert result["outputs"]["y"]["mean"] == pytest.approx(math.exp(x) + 0.3 * math.sin(5 * x))
    assert result["outputs"]["y"].get("ci95") is None
    assert "values of one sample" in result["warnings"][0]
    assert "one sample has no quantiles" in project.mlmf("result", "study.mlmf", "--quantiles", "0.9", code=2).stderr

    project.edit("samples = 1", "samples = 5")
    assert project.run()["y"].mean == project.run(project.folder / "fresh.mlmf")["y"].mean
    assert sum(run.count for run in mlmf_hpc.load_result(project.directory).runs) == 5


def ramp(x):
    return {"depth": x * np.arange(12.0).reshape(3, 4), "x": x}


def test_one_samples_map_has_values_and_no_errors(tmp_path):
    campaign = Campaign(
        inputs={"x": UNIFORM}, outputs=[{"name": "depth", "field": True}, "x"], models=[ramp], samples=1
    )
    result = mlmf_hpc.run(campaign, tmp_path / "d.mlmf", site="serial")
    [path] = mlmf_hpc.open(tmp_path / "d.mlmf").maps(tmp_path / "maps.nc")
    maps = xarray.load_dataset(path)
    assert maps["depth_mean"].values == pytest.approx(ramp(result["x"].mean)["depth"])
    assert maps["depth_standard_error"].isnull().all()
    with pytest.raises(InputError, match="one sample has no quantiles, chances or return levels"):
        mlmf_hpc.open(tmp_path / "d.mlmf").maps(tmp_path / "chance.nc", exceed=[1])
