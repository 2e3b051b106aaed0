"""The docs' commands and every example, run with the installed wheel.

A page may use what an earlier one made. So the pages run in order, in two chains that each have a folder and a core.
"""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from jupyter_client import KernelManager

from mlmf_hpc import examples
from tests.support.pages import PAGES, ROOT, blocks
from tests.support.projects import Project

pytestmark = pytest.mark.installed

NEED_SOLVERS = {"xbeach-sfincs", "inlet", "anuga"}
SECOND_CHAIN = {"records", "reading-records", "multifidelity-extremes", "validation", "delta", "dyke"}


def chain_of(page):
    return pytest.mark.xdist_group("second" if page.stem in SECOND_CHAIN else "first")


def chain_that_makes(example):
    return chain_of(next((page for page in PAGES if f"mlmf init {example}" in page.read_text("utf-8")), PAGES[0]))


def shell(script, folder):
    environment = os.environ | {"PATH": f"{Path(os.environ['MLMF_INSTALLED'], 'bin')}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{script}\n{done.stderr}"
    assert "Traceback" not in done.stderr


def write_records(folder):
    """Twelve synthetic years, in three layouts, and some pairs."""
    times, rng = pd.date_range("2010", "2022", freq="3h"), np.random.default_rng(0)
    weather, tide = (pd.Series(rng.normal(size=len(times))).ewm(alpha=0.2).mean().to_numpy() * 3 for _ in range(2))
    height = 1.3 * np.exp(0.45 * weather)
    buoy = {"#YY": times.year, "MM": times.month, "DD": times.day, "hh": times.hour, "WVHT": height}
    buoy["APD"] = 3.6 * np.sqrt(height) * rng.uniform(0.9, 1.1, len(times))
    pd.DataFrame(buoy).round(2).to_csv(folder / "buoy.txt", sep=" ", index=False)
    gauge = pd.DataFrame({"time": times, "level": (0.2 * weather + 0.25 * tide).round(3)})
    gauge.to_csv(folder / "gauge.csv", index=False)
    pairs = pd.DataFrame({"low": (low := rng.gumbel(1, 0.1, 500)), "high": low + rng.normal(0, 0.03, 500)})
    for name in "maxima.csv", "series.csv":
        pairs.assign(high=pairs["high"][:60]).to_csv(folder / name, index=False)
    gauge[:50].assign(station="Dover").to_csv(folder / "levels.csv", index=False, date_format="%d/%m/%Y %H:%M")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("reader")
    write_records(made)
    return made


def in_notebook(cells, folder):
    """What each cell shows, by type, in a real Jupyter kernel."""
    manager, shown = KernelManager(transport="ipc", ip=str(folder / "k")), []
    python = Path(os.environ["MLMF_INSTALLED"], "bin/python")
    manager.kernel_spec.argv = [str(python), "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    manager.start_kernel(cwd=folder)
    client = manager.client()
    try:
        client.start_channels()
        client.wait_for_ready(60)
        for cell in cells:
            messages = []
            reply = client.execute_interactive(cell, output_hook=messages.append, timeout=200)["content"]
            assert reply["status"] == "ok", "\n".join(reply["traceback"])
            shown.append(
                {kind: text for message in messages for kind, text in message["content"].get("data", {}).items()}
            )
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    return shown


def test_the_first_tutorial_runs_in_a_notebook_and_gives_the_figures_that_it_quotes(tmp_path):
    cells = [block.text for block in blocks(ROOT / "docs/tutorial-notebook.md")]
    quoted = "[runup.mean, runup.quantile(0.99).value, runup.exceedance_of(2.5).value]"
    shown = in_notebook([*cells, f"[*map(float, {quoted})]"], tmp_path)
    assert "<table" in shown[2]["text/html"]
    assert "image/png" in shown[3]
    assert json.loads(shown[-1]["text/plain"]) == pytest.approx([1.31, 2.8, 0.03], rel=0.1, abs=0.02)
    assert (tmp_path / "runup.mlmf/report.html").exists()


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=chain_of(page)) for page in PAGES if "notebook" not in page.name]
)
def test_a_pages_commands_work(page, folder, testbed):
    if page.name == "tutorial-cluster.md":
        testbed("slurm")
        folder = folder / "cluster"
        folder.mkdir()
        Project(folder).site("slurm")  # The page's own site is larger than the test cluster.
    for block in blocks(page):
        if block.file:
            (folder / block.file).write_text(block.text)
        elif block.language == "python":
            (folder / "shown.py").write_text(block.text)
            shell("python shown.py", folder)
        elif block.language == "sh":
            # CI calls make itself, and the wheel is installed already.
            lines = [line for line in block.text.splitlines() if not line.startswith(("make", "pip", "python3"))]
            shell("\n".join(lines), folder)
    if page.name == "tutorial-cluster.md":
        shell("mlmf status deck.mlmf | grep converged; ls deck.mlmf/jobs/*.log", folder)


@pytest.mark.parametrize(
    "example",
    [pytest.param(name, marks=chain_that_makes(name)) for name in examples.descriptions() if name not in NEED_SOLVERS],
)
def test_a_page_has_run_the_example_and_it_passes_its_check(example, folder):
    shell(f"mlmf check {example}/campaign.toml; mlmf status {example}.mlmf | grep converged", folder)


@chain_that_makes("wave")
def test_the_wheel_has_the_profiles_and_job_scripts(folder):
    shell("mlmf submit wave/campaign.toml --site pbs --dir submitted --dry-run", folder)
