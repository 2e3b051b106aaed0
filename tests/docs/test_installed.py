"""The docs' commands and every example, run with the installed wheel. The pages share one folder, in order."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mlmf_hpc import examples
from tests.support.pages import PAGES, blocks
from tests.support.projects import Project

pytestmark = pytest.mark.installed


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_commands_work(page, folder, testbed):
    if page.name == "clusters.md":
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
            shell("\n".join(line for line in block.text.splitlines() if not line.startswith(("make", "pip"))), folder)


@pytest.mark.parametrize("example", sorted(examples.descriptions().keys() - {"xbeach-sfincs"}))
def test_a_page_has_run_the_example_and_it_passes_its_check(example, folder):
    shell(f"mlmf check {example}/campaign.toml; mlmf status {example}.mlmf | grep converged", folder)


def test_the_wheel_has_the_profiles_and_job_scripts(folder):
    shell("mlmf submit wave/campaign.toml --site pbs --dir submitted --dry-run", folder)
