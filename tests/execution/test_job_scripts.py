"""The shipped driver scripts, with every command that they call replaced."""

import json
import subprocess

import pytest

from mlmf_hpc import Campaign
from mlmf_hpc.control.submission import driver_script
from mlmf_hpc.execution.backends.sites import ChosenSite
from mlmf_hpc.shipped import shipped
from mlmf_hpc.store.directory import Directory

pytestmark = pytest.mark.parametrize("name", ["slurm-driver", "slurm-allocation", "pbs-driver", "pbs-allocation"])


def run_job(project, script, python=""):
    """Leaves the successor's script in next.sh, and a file `cancelled` if it cancelled that."""
    bodies = {
        "sbatch qsub": "cat >next.sh; echo 1",
        "scancel qdel": "touch cancelled",
        "srun pbsdsh": "",
        "python3": python,
    }
    for commands, body in bodies.items():
        for command in commands.split():
            project.write(f"bin/{command}", f"#!/bin/sh\n{body}\n")
    given = {"PATH": f"{project.folder}/bin:/usr/bin:/bin", "PBS_O_WORKDIR": project.folder}
    return subprocess.run(["bash", script], cwd=project.folder, env=given).returncode


def test_a_chain_ends_at_its_last_link_though_no_environment_is_handed_on(project, name):
    script = (shipped("jobscripts") / f"{name}.sh").read_text().replace("max_links=100", "max_links=3")
    following, links = project.write("next.sh", script), 0
    while following.exists() and links < 5:
        assert run_job(project, following.rename(project.folder / "job.sh")) == 0
        links += 1
    assert links == 3


@pytest.mark.parametrize(
    ("code", "status", "succeeded"),
    [
        (3, "paused", True),
        (3, None, True),  # The job was ended as it asked.
        (143, "interrupted", True),
        (143, "submitted", True),  # It was pre-empted as it started.
        (3, "budget", False),
        (3, "refused", False),
        (143, "cancelled", False),
        (0, "converged", False),
        (1, "failed", False),
        (2, None, False),
    ],
)
def test_the_successor_is_cancelled_only_if_the_campaign_has_ended(project, name, code, status, succeeded):
    project.write("status.json", json.dumps({"status": status}, indent=1) if status else "")
    python = f'[ "$4" = status ] && cat status.json || exit {code}'
    assert run_job(project, shipped("jobscripts") / f"{name}.sh", python) == code
    assert (project.folder / "cancelled").exists() != succeeded


def test_the_driver_is_told_the_walltime_that_its_job_asks_for(project, name):
    scheduler, shape = name.split("-")
    site = ChosenSite.of(
        project.site(scheduler, walltime="20m", driver_walltime="2h"), Campaign.load(project.file)
    ).site
    script = driver_script(
        site.model_copy(update={"python": "python3"}), Directory(project.directory), {"allocation": 2}.get(shape)
    )
    assert run_job(project, project.write("job.sh", script), 'echo "$MLMF_JOB_SECONDS" >seconds') == 0
    clock, seconds = ("02:00:00", 7200) if shape == "driver" else ("00:20:00", 1200)
    assert clock in script
    assert int((project.folder / "seconds").read_text()) == seconds
