"""Fields with proposals, and the emulator with catalogues, on the real Slurm and after a kill."""

import subprocess
import sys

import numpy as np
import pytest

import mlmf_hpc as mlmf
from tests.known import combined
from tests.support.projects import wait_until

pytestmark = pytest.mark.cluster


@pytest.mark.parametrize("own_jobs", [False, True], ids=["workers", "own jobs"])
@pytest.mark.parametrize("case", [combined.rare_map, combined.emulated_catalogue])
def test_a_driver_killed_in_a_learnt_stage_resumes_to_the_laptops_answer(project, testbed, case, own_jobs):
    testbed("slurm")
    read, exact = case(project)
    project.site("slurm", own_jobs=own_jobs)
    (project.folder / "slow").touch()
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: any(project.directory.glob("stages/*")) or driver.poll() is not None, 200)
    assert driver.poll() is None, project.stderr()
    driver.kill()
    driver.wait()
    project.speed_up()
    assert project.json("resume", project.directory)["status"] == "converged"
    found, wanted = read(mlmf.load_result(project.directory)), read(project.run(project.folder / "serial.mlmf"))
    np.testing.assert_allclose(found.ci95, wanted.ci95, rtol=1e-9)
    low, high = np.array(found.ci95)
    assert (abs((low + high) / 2 - exact) < high - low).all()


@pytest.mark.xdist_group("slurm")  # A test in that group pre-empts jobs, which could hit this driver.
def test_a_function_from_a_script_is_submitted_and_outlives_the_script(project, testbed):
    testbed("slurm")
    project.site("slurm")
    script = """
import mlmf_hpc as mlmf
from scipy import stats
SCALE = 3
campaign = mlmf.Campaign(inputs={"x": stats.uniform()}, models=lambda x: SCALE * x, outputs="y", epsilon=0.05)
assert mlmf.submit(campaign, "study.mlmf", site="site.toml").job
"""
    subprocess.run([sys.executable, "-c", script], cwd=project.folder, check=True)
    study = mlmf.open(project.directory)
    wait_until(lambda: study.status().status not in ("submitted", "running"), 200)
    assert study.result().status == "converged"
    assert study.result()["y"].mean == pytest.approx(1.5, abs=0.15)
