"""Reports, exports and plans, with names that a page or a spreadsheet would like to run."""

import csv
import os
import shutil
import subprocess

import h5py
import numpy as np
import pytest
import xarray

import mlmf_hpc
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.report import export, page

NAMES = ["<b>", "=1+1", "$\\frac$ a/b", "level"]


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    def high(inputs, level):
        return np.outer([1, 2, 3, 0], inputs["x"] + 0.1**level * inputs["x"] ** 2)

    campaign = mlmf_hpc.Campaign(
        name="<script>document.title = 'ran'</script>",
        levels=[1, 2],
        outputs=[{"name": name, "units": "<i>", "x": x, "y": x % 2} for x, name in enumerate(NAMES)],
        target={"epsilon": 0.1},
        inputs={"x": {"distribution": "uniform", "lower": 0, "upper": 1}},
        models=[{"name": name, "python": high, "vectorized": True} for name in ("@high", "_low")],
    )
    path = tmp_path_factory.mktemp("report") / "d"
    mlmf_hpc.run(campaign, path, site="serial")
    return path


def test_a_browser_shows_names_as_text_and_every_plot(directory, project):
    project.mlmf("report", directory, "-o", "r.html", "--quantiles", "0.5", "--plots", "figures")
    assert (project.folder / "figures/distributions.pdf").read_bytes().startswith(b"%PDF")
    html = (project.folder / "r.html").read_text()
    assert html.count("<img") == html.count('src="data:') == len(list((project.folder / "figures").iterdir())) == 6
    if not (browser := shutil.which("chromium")):
        assert "MLMF_REQUIRE_BROWSER" not in os.environ
        pytest.skip("chromium is not on the PATH")
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking", "--dump-dom"]
    flags += [
        "--disable-component-update",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={project.folder}/b",
    ]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    shown = subprocess.run(
        [browser, *flags, (project.folder / "r.html").as_uri()], capture_output=True, text=True
    ).stdout
    assert ">&lt;b&gt;</td>" in shown
    assert ">=1+1</td>" in shown
    assert not any(tag in shown for tag in ("<b>", "<i>", "<script"))


def test_a_notebook_shows_a_table_of_text(directory):
    shown = mlmf_hpc.load_result(directory)._repr_html_()
    assert ">&lt;b&gt;</td>" in shown
    assert "<script" not in shown


def test_exports_hold_every_run(directory, tmp_path):
    total = sum(run.count for run in mlmf_hpc.load_result(directory).runs)
    for name in "runs.csv", "runs.nc":
        assert export.export(StoredCampaign.open(directory), tmp_path / name) == total
    with (tmp_path / "runs.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["model"] for row in rows} == {"'@high", "_low"}
    with xarray.open_dataset(tmp_path / "runs.nc", engine="h5netcdf") as runs, h5py.File(tmp_path / "runs.nc") as plain:
        np.testing.assert_allclose(runs["_<b>"], runs["x"] + 0.1 ** runs["level"] * runs["x"] ** 2)
        assert plain["_=1+1"][:].tolist() == [float(row["'=1+1"]) for row in rows]
        assert (runs.sizes["run"], runs["output_level"].units) == (total, "<i>")


def test_plan_keeps_its_pilot_and_says_where_a_model_does_not_pay(project):
    project.models(low="x = (x * 1e6) % 1")
    project.edit("[0.05, 0.2]", "[0.9, 3]")
    plan = project.json("plan", "campaign.toml", "--site", "serial")
    assert "low does not pay at level 0, 1" in plan["advice"][0]
    assert {"mc", "mlmc", "mlmf"} <= {entry["estimator"] for entry in plan["forecasts"]}
    unfinished = page.report(StoredCampaign.open(project.directory), Request()).html()
    assert "only the pilot has been run" in unfinished
    project.run()
    assert project.agrees_with_serial()


def test_a_campaign_with_no_runs_has_a_report(project):
    project.models(high="raise ValueError('<dry>')", low="raise ValueError('<dry>')")
    with pytest.raises(mlmf_hpc.ModelError):
        project.run()
    html = page.report(StoredCampaign.open(project.directory), Request()).html()
    assert "too few runs" in html
    assert "ValueError: &lt;dry&gt;" in html
