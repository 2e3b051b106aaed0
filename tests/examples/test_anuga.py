"""The example with the real ANUGA, against a run of it by hand."""

import json
import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import rasterio

import mlmf_hpc
from mlmf_hpc import examples

pytestmark = pytest.mark.slow


def command(folder, *words):
    return subprocess.run([sys.executable, *words], cwd=folder, check=True, capture_output=True, text=True).stdout


def by_hand(deck, surge, manning):
    """Each triangle's greatest depth on the finest mesh, and its centre."""
    command(deck, "surge.py", str(surge), str(manning), "48")
    with netCDF4.Dataset(deck / "bay.sww") as file:
        triangles = file["volumes"][:]
        x = file["x"][:][triangles].mean(axis=1, dtype=float) + file.xllcorner
        y = file["y"][:][triangles].mean(axis=1, dtype=float) + file.yllcorner
        return np.asarray(file["stage_c"][:].max(axis=0) - file["elevation_c"][:]), np.column_stack([x, y])


@pytest.mark.timeout(600)
def test_three_meshes_and_a_bathtub_give_a_map(tmp_path):
    examples.copy("anuga", tmp_path)
    result = json.loads(command(tmp_path, "-m", "mlmf_hpc", "run", "campaign.toml", "--json"))
    assert result["status"] == "converged"
    assert len({(runs["model"], runs["level"]) for runs in result["runs"] if runs["count"]}) == 6
    command(tmp_path, "-m", "mlmf_hpc", "maps", "anuga.mlmf", "maps.tif")

    # In the sea the depth is nearly linear in the inputs, so its mean is near that of the mean inputs.
    depths, centres = by_hand(tmp_path / "deck", 1.8, 0.055)
    with rasterio.open(tmp_path / "maps.tif") as file:
        assert (file.crs.to_epsg(), tuple(file.bounds)) == (32631, (500_000, 5_800_000, 501_000, 5_800_500))
        means = np.array([bands[0] for bands in file.sample(centres)])
    is_sea = centres[:, 0] < 500_250
    assert means[is_sea] == pytest.approx(depths[is_sea], abs=0.15)

    campaign = mlmf_hpc.Campaign.load(tmp_path / "campaign.toml")
    one_surge = campaign.replace(
        inputs={"surge": 1.8, "manning": 0.055}, models=campaign.models[:1], method={}, target={"samples": 1}
    )
    stored = mlmf_hpc.run(one_surge, tmp_path / "one.mlmf", site="serial")["depth"].mean
    assert stored.values == pytest.approx(np.maximum(depths, 0), abs=1e-5)
