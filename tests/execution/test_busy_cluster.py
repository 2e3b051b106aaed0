"""A busy cluster's everyday faults, on a real Slurm."""

import json
import signal
import subprocess
import time

import pytest

import mlmf_hpc
from mlmf_hpc import ClusterError
from mlmf_hpc.execution.dispatch.pool import Pool
from tests.execution.test_long_runs import CAMPAIGN, booked, has_the_laptops_answer, site, stepping, steps
from tests.execution.test_slurm import call, queue, slurm  # noqa: F401 (a fixture)
from tests.support.projects import wait_until

pytestmark = pytest.mark.cluster


def wrap(project, **commands):
    """Put these shell lines in place of Slurm's commands."""
    for command, lines in commands.items():
        project.write(f"bin/{command}", f'#!/bin/bash\ncd "{project.folder}"\n{lines}\n')
    project.environment = {"PATH": f"{project.folder}/bin:/usr/bin:/bin"}


def interrupted_at_work(project, seconds, samples=2):
    """Jobs of their own, which go on after Ctrl-C."""
    site(project, own_job_after="2s")
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: len({x for x, *_ in steps(project)}) == samples, 120)
    driver.send_signal(signal.SIGINT)
    assert driver.wait() == 130
    assert max(int(step) for _, step, _ in steps(project)) < seconds


@pytest.mark.parametrize("copies", [1, 2])
def test_a_submission_that_times_out_runs_each_sample_once(project, copies):
    stepping(project, 5, restartable=True)
    site(project)
    accept = f'for _ in $(seq {copies}); do /usr/bin/sbatch <<<"$script" >/dev/null; done'
    time_out = "echo 'sbatch: error: Socket timed out on send/recv operation' >&2; exit 1"
    wrap(project, sbatch=f"script=$(cat)\n{accept}\n{time_out}")
    project.mlmf("run", "campaign.toml", "--site", "site.toml")
    assert sorted(int(step) for _, step, _ in steps(project)) == sorted([*range(1, 6)] * 2)
    assert has_the_laptops_answer(project)
    assert not queue(project)


@pytest.mark.parametrize("cost", ["cost = [1]", "cost = [0.01]", ""], ids=["declared", "too low", "unknown"])
def test_jobs_of_their_own_keep_to_the_budget(project, cost):
    keys = f"""command = ["sh", "-c", "sleep 1; echo '{{\\"y\\": {{{{ x }}}} }}' >outputs.json"]\n    {cost}"""
    project.write("campaign.toml", CAMPAIGN.format(top="target.samples = 160", keys=keys))
    site(project, own_jobs=True, cores=2)
    result = project.json("run", "campaign.toml", "--site", "site.toml", "--max-core-hours", 18 / 3600, code=3)
    assert result["status"] == "budget"
    assert result["runs"][0]["count"] >= 1
    assert (result["runs"][0].get("unused") or 0) <= 4
    # Each of four cores may be starting, or in a run.
    assert booked(project) <= 18 + 4 * 4


def test_no_worker_is_submitted_that_the_budget_cannot_keep_for_one_run(project):
    stepping(project, 10, samples=360)
    site(project, cores=4)
    done = project.mlmf("run", "campaign.toml", "--site", "site.toml", "--max-core-hours", 0.006, code=3)
    assert "needs about 1 more" in done.stderr
    assert not project.events("job")


def test_status_says_so_when_the_scheduler_cannot_be_asked(project):
    stepping(project, 300)
    interrupted_at_work(project, 300)
    wrap(project, squeue="echo 'Socket timed out' >&2; exit 1")
    status = project.json("status", "study.mlmf")
    assert {job["id"] for job in status["jobs"]} == queue(project).keys()
    assert "the scheduler cannot be asked" in status["warnings"][-1]


def test_a_plan_that_makes_its_pilot_leaves_the_running_jobs_alone(project):
    project.models(high="'SLURM_JOB_ID' in os.environ and (Path('begun').touch() or time.sleep(300))")
    project.edit("epsilon = 0.02", 'epsilon = 0.5\n[method]\nestimator = "mc"')
    project.run()
    project.edit("epsilon = 0.5", "epsilon = 0.02")
    site(project, own_jobs=True, max_jobs=1)
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until((project.folder / "begun").exists)
    driver.send_signal(signal.SIGINT)
    driver.wait()
    jobs = queue(project, "RUNNING")
    assert "left 1 job to go on" in project.mlmf("plan", "campaign.toml", "--site", "serial").stderr
    assert project.events("stop")[-1]["status"] == "planned"
    assert queue(project, "RUNNING") == jobs != {}


def test_an_interrupted_plan_leaves_running_jobs_alone_and_cancel_counts_them_as_lost(project):
    stepping(project, 300)
    project.edit("target.samples = 2", "target.epsilon = 0.1\nmethod.pilot = 2")
    interrupted_at_work(project, 300)
    jobs = queue(project)
    planner = project.start("plan", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: "waiting for 2 jobs" in project.stderr())
    planner.send_signal(signal.SIGINT)
    assert planner.wait() == 130
    assert queue(project) == jobs
    project.mlmf("cancel", "study.mlmf")
    result = mlmf_hpc.load_result(project.directory)
    assert (result.status, result.core_seconds.lost) == ("cancelled", pytest.approx(len(steps(project)), abs=4))


def test_jobs_follow_a_directory_that_is_moved_and_not_its_copy(project):
    stepping(project, 14)
    interrupted_at_work(project, 14)
    call("cp", "-r", project.directory, project.folder / "copy.mlmf")
    project.directory = project.directory.rename(project.folder / "moved.mlmf")
    assert len(project.json("status", "moved.mlmf")["jobs"]) == 2
    project.mlmf("resume", "moved.mlmf")
    assert len(steps(project)) == 2 * 14
    assert has_the_laptops_answer(project)
    assert not (project.folder / "study.mlmf").exists()


def test_a_copy_neither_sees_nor_cancels_the_originals_jobs(project):
    stepping(project, 300)
    interrupted_at_work(project, 300)
    call("cp", "-r", project.directory, project.folder / "copy.mlmf")
    assert project.json("status", "copy.mlmf")["jobs"] == []
    project.mlmf("cancel", "copy.mlmf")
    assert len(queue(project)) == 2
    project.directory.rename(project.folder / "moved.mlmf")
    project.mlmf("cancel", "moved.mlmf")
    assert not queue(project)


def test_a_driver_that_fails_before_its_first_poll_cancels_no_running_job(project, monkeypatch):
    def fail(*_):
        raise ClusterError("it failed")

    stepping(project, 300)
    interrupted_at_work(project, 300)
    jobs = queue(project)
    wrap(project, squeue="echo 'Socket timed out' >&2; exit 1")
    with monkeypatch.context() as patch, pytest.raises(ClusterError, match="it failed"):  # noqa: PT012
        patch.setenv("PATH", project.environment["PATH"])
        patch.setattr(Pool, "fill", fail)
        project.run(site=project.folder / "site.toml")
    assert queue(project, "RUNNING") == jobs


@pytest.mark.parametrize("own_jobs", [False, True])
def test_a_node_that_fails_the_prologue_is_named_and_left_out(project, own_jobs):
    stepping(project, 1, samples=3)
    bad = f"'{project.folder}/bad'"
    prologue = [f"ln -s $SLURMD_NODENAME {bad} || true", f'[ "$(readlink {bad})" != $SLURMD_NODENAME ]']
    result = project.run(site=site(project, max_jobs=3, own_jobs=own_jobs, prologue=prologue))
    assert has_the_laptops_answer(project, 3)
    assert f"the node {(project.folder / 'bad').readlink()} could not start a job" in " ".join(result.warnings)


def test_a_submitted_driver_waits_for_storage_that_is_away(project):
    stepping(project, 5, samples=4)
    site(project, max_jobs=1)
    project.mlmf("submit", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: steps(project), 120)
    away = project.directory.rename(project.folder / "away")
    time.sleep(8)
    away.rename(project.directory)
    wait_until(lambda: not queue(project), 120)
    assert [event["status"] for event in project.events("stop")] == ["converged"]
    assert len(steps(project)) == 4 * 5
    assert "had to wait for the campaign directory's storage" in mlmf_hpc.load_result(project.directory).warnings[0]


@pytest.mark.parametrize("own_jobs", [False, True])
def test_a_suspension_counts_neither_towards_the_timeout_nor_as_cost(project, own_jobs):
    stepping(project, 5)
    project.edit("cost = [5]", "timeout = 11\n    retries = 0")
    site(project, cores=2, max_jobs=1, own_jobs=own_jobs)
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    job = wait_until(lambda: steps(project), 120)[0][2]
    call("scontrol", "suspend", job)
    time.sleep(12)
    call("scontrol", "resume", job)
    assert driver.wait(120) == 0, project.stderr()
    assert len(steps(project)) == 2 * 5
    assert mlmf_hpc.load_result(project.directory).core_seconds.models < 2 * 11
    assert "a job was suspended" in project.stderr()


def test_a_job_of_its_own_books_memory_for_mlmf_too(project):
    stepping(project, 5)
    project.edit("cost = [5]", 'memory = "200MB"')
    site(project, own_jobs=True, queue="closed")
    project.start("run", "campaign.toml", "--site", "site.toml")
    job, *_ = wait_until(lambda: queue(project))
    assert call("squeue", "-h", "-j", job, "-o", "%m").split() == ["360M"]


def test_a_model_can_be_renamed_once_its_jobs_have_ended(project):
    stepping(project, 8)
    interrupted_at_work(project, 8)
    project.edit('name = "m"', 'name = "renamed"')
    assert "has runs in jobs of their own" in project.mlmf("run", "campaign.toml", code=2).stderr
    wait_until(lambda: not queue(project))
    assert project.run().runs[0].model == "renamed"
    assert len(steps(project)) == 2 * 8
    assert has_the_laptops_answer(project)


def test_steps_of_srun_run_side_by_side_each_on_its_own_gpu(project):
    script = """\
        #!/bin/sh
        echo "$CUDA_VISIBLE_DEVICES" >>"$1"
        for _ in $(seq 200); do [ "$(wc -l <"$1")" = 2 ] && echo '{"y": 1}' >outputs.json && exit; sleep 0.1; done
    """
    project.write("rank.sh", script)
    keys = 'command = ["./rank.sh", "{{ folder }}/gpus"]\n    mpi = true\n    gpus = 1\n    retries = 0'
    project.write("campaign.toml", CAMPAIGN.format(top="target.samples = 2", keys=keys))
    project.run(site=site(project, cores=2, gpus=2, max_jobs=1, launcher=["srun", "-n", "{{ cores }}"]))
    assert sorted((project.folder / "gpus").read_text().split()) == ["0", "1"]


@pytest.mark.parametrize(("limit", "calls"), [(1000, 1), (20, 5)])
def test_jobs_go_as_arrays_that_the_site_takes(project, limit, calls):
    stepping(project, 5, samples=40)
    site(project, own_jobs=True, queue="closed", max_jobs=40)
    too_large = f"(( $(grep -oP 'array=0-\\K\\d+' <<<\"$script\" || echo 0) >= {limit} ))"
    refuse = "echo 'sbatch: error: Invalid job array specification' >&2 && exit 1"
    wrap(
        project,
        sbatch=f'script=$(cat); echo >>calls\n{too_large} && {refuse}\ncd study.mlmf; /usr/bin/sbatch <<<"$script"',
    )
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: len(project.events("job")) >= 40)
    assert len(project.json("status", "study.mlmf")["jobs"]) == 40
    assert (project.folder / "calls").read_text().count("\n") <= calls
    project.mlmf("cancel", "study.mlmf")
    driver.wait()
    assert not queue(project)


def test_a_watched_campaign_shows_its_jobs_and_its_report_accounts_for_them(project):
    stepping(project, 3, samples=5)
    site(project, cores=2)
    project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: project.directory.exists() and project.events("start"))
    shown = [json.loads(line) for line in project.mlmf("status", "study.mlmf", "--watch", "--json").stdout.splitlines()]
    assert max(status.get("busy_cores") or 0 for status in shown) >= 2
    assert shown[-1]["status"] == "converged"
    working = 0
    held = 0
    for entry in project.events("activity"):
        start = entry["joined"]
        for end, busy in entry["spans"]:
            working += (end - start) * busy
            start = end
        held += (start - entry["started"]) * entry["cores"]
    assert working == pytest.approx(mlmf_hpc.load_result(project.directory).core_seconds.models, abs=4)
    assert held == pytest.approx(booked(project), abs=4 * 4)
    project.mlmf("report", "study.mlmf")
    assert "Cores in use over time" in (project.directory / "report.html").read_text()


def test_cancel_clears_orders_that_no_job_has(project):
    stepping(project, 5)
    site(project, own_jobs=True, queue="closed")
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: len(queue(project)) == 2)
    driver.kill()
    driver.wait()
    subprocess.run(["scancel", *queue(project)], check=True)
    wait_until(lambda: not queue(project))
    project.mlmf("cancel", "study.mlmf")
    assert not list(project.directory.glob("jobs/orders/*"))
