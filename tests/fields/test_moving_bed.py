"""A bed that differs between runs."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import xarray
from scipy.io import netcdf_file

import mlmf_hpc
from mlmf_hpc import Campaign, ModelError
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.estimators.columns import Fidelity
from mlmf_hpc.models import launching
from mlmf_hpc.store import grids
from mlmf_hpc.store.directory import Directory

X = 10 * (np.arange(8) + 0.5)
BED = X / 80 + np.zeros((4, 1))


def filled(shift):
    """Water at 1 m, over a bed whose landward half is shifted."""
    bed = BED + shift * (X > 40)
    coordinates = {"x": X, "y": X[:4], "bed": (("y", "x"), bed)}
    return xarray.DataArray(np.maximum(1 - bed, 0), coordinates, ("y", "x"))


def run(folder, samples, **output):
    campaign = Campaign(
        inputs={"shift": {"distribution": "uniform", "lower": -0.3, "upper": 0.3}},
        outputs=[{"name": "depth", "field": True} | output],
        models=[{"name": "m", "python": filled, "by_name": True, "retries": 0}],
        samples=samples,
    )
    mlmf_hpc.run(campaign, folder / "d.mlmf", site="serial")
    opened = StoredCampaign.open(folder / "d.mlmf")
    [column] = opened.lengths()
    [maps] = mlmf_hpc.open(folder / "d.mlmf").maps(folder / "maps.nc")
    return xarray.load_dataset(maps)["depth_mean"].values, opened.store.read(column, 0, samples, "inputs")[:, 0]


def test_each_runs_depths_lie_above_its_own_bed(tmp_path):
    mean, shifts = run(tmp_path, 12)
    assert mean == pytest.approx(np.mean([filled(shift) for shift in shifts], axis=0), abs=1e-6)


def test_a_finer_terrain_gives_the_shape_of_the_ground_and_the_run_its_height(tmp_path):
    terrain = np.kron(BED, np.ones((2, 2))) + np.tile([-0.02, 0.02], 8)
    size = {"height": 8, "width": 16, "count": 1, "dtype": "float32"}
    with rasterio.open(tmp_path / "land.tif", "w", "GTiff", **size, transform=rasterio.Affine.scale(5)) as file:
        file.write(terrain, 1)
    mean, shifts = run(tmp_path, 12, grid=str(tmp_path / "land.tif"))
    beds = terrain + shifts[:, None, None] * np.repeat(X > 40, 2)
    is_wet = np.array([np.kron(filled(shift), np.ones((2, 2))) > 0 for shift in shifts])
    assert mean == pytest.approx((np.maximum(1 - beds, 0) * is_wet).mean(axis=0), abs=1e-6)


def test_depths_that_an_earlier_release_stored_above_the_wrong_bed_are_not_added_to(tmp_path):
    run(tmp_path, 1)
    directory = Directory(tmp_path / "d.mlmf")
    as_released = replace(grids.run_grid(directory, "depth", Fidelity("m", 0)), moved=None)
    np.savez(directory.run_grid("depth", Fidelity("m", 0)), **as_released.settings())
    with pytest.raises(ModelError, match="the stored depths are wrong; run it in a new directory"):
        run(tmp_path, 2)


SINKING = """
import numpy as np, xarray

def prepare(inputs, level, workdir):
    tables = xarray.load_dataset(workdir / "sfincs_subgrid.nc")
    tables.assign(z_zmin=tables["z_zmin"] - inputs["sinking"]).to_netcdf(workdir / "sfincs_subgrid.nc")
    np.savetxt(workdir / "sinking", [inputs["sinking"]])
"""


def test_a_terrain_sinks_as_far_as_the_subgrid_tables_do(reference, project, monkeypatch):
    """The solver is a stand-in that gives the recorded levels over the run's bed."""
    piave = reference / "solvers/piave"

    def launch(words, workdir, *others):
        shutil.copyfile(piave / "subgrid-deck/sfincs_map.nc", workdir / "sfincs_map.nc")
        with netcdf_file(workdir / "sfincs_map.nc", "a", mmap=False) as file:
            file.variables["zb"][:] -= np.loadtxt(workdir / "sinking") * (file.variables["msk"][:] > 0)
        return 0

    def depths(name, sinking, samples):
        model = {"name": "m", "sfincs": str(piave / "subgrid-deck"), "program": "true", "unchecked": ["stability"]}
        model |= {"prepare": f"{project.write('hook.py', SINKING)}:prepare", "reader": {"quantity": "max_depth"}}
        outputs = [{"name": "depth", "field": True, "grid": str(piave / "terrain.tif")}]
        campaign = Campaign(inputs={"sinking": sinking}, outputs=outputs, models=[model], samples=samples)
        mlmf_hpc.run(campaign, project.folder / name, site="serial")
        [maps] = mlmf_hpc.open(project.folder / name).maps(project.folder / f"{name}.nc")
        return xarray.load_dataset(maps)["depth_mean"].values

    monkeypatch.setattr(launching, "launch", launch)
    unchanged = depths("unchanged", 0, 1)
    sunk = depths("sunk", {"distribution": "uniform", "lower": 0.399, "upper": 0.401}, 3)
    assert (unchanged > 0).sum() > 1000
    assert sunk[unchanged > 0] == pytest.approx(unchanged[unchanged > 0] + 0.4, abs=0.002)
