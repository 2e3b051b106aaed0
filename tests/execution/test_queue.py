"""The driver's handling of jobs, through the real PBSCluster and the stand-in for PBS."""

import json

import dask.config
import pytest

import mlmf_hpc
from mlmf_hpc import ClusterError
from tests.support.projects import SHORT_FIRST_JOB, wait_until

slow = pytest.mark.cluster


def few_runs(project, samples):
    project.edit("epsilon = 0.02", f"samples = {samples}")


@pytest.mark.cluster
def test_an_outage_a_cap_and_a_long_queue_are_waited_out_and_shown(project, server):
    project.site("pbs", max_jobs=3, scratch="$NOWHERE")
    for name, text in {"down": "", "cap": "1", "closed": "", "no-history": ""}.items():
        (server.state / name).write_text(text)
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: "cannot connect to server" in project.stderr())
    (server.state / "down").unlink()
    wait_until(lambda: "per-user limit" in project.stderr() and "Can Never Run" in project.stderr())
    [job] = project.json("status", "study.mlmf")["jobs"]
    assert (job["id"], job["state"]) == ("0.localhost", "pending")
    (server.state / "closed").unlink()
    assert driver.wait(60) == 0
    # One job served every round, and its lifetime stands in for the missing accounts.
    [job] = server.jobs().values()
    result = mlmf_hpc.load_result(project.directory)
    assert result.rounds > 1
    assert result.core_seconds.allocated == pytest.approx(job["end"] - job["start"], abs=2.5)
    assert "scratch = '$NOWHERE' is not a writable folder" in result.warnings[0]


@slow
def test_jobs_are_replaced_and_no_run_is_begun_that_cannot_finish(project, server):
    few_runs(project, 8)
    project.models(high="open('begun', 'a').write('x'); time.sleep(2)")
    result = project.run(site=project.site("pbs", walltime="16s", max_jobs=1))
    assert len(server.jobs()) >= 2
    assert (result.status, result.core_seconds.lost) == ("converged", 0)
    assert (project.folder / "begun").read_text() == "x" * 8


@slow
def test_a_run_longer_than_any_job_is_a_clear_error(project, server):
    project.models(high="time.sleep(600)")
    with pytest.raises(ClusterError, match=r"a run of high at level \d takes more than .* raise walltime"):
        project.run(site=project.site("pbs", walltime="13s", max_jobs=1))
    assert not server.live()
    assert mlmf_hpc.load_result(project.directory).core_seconds.lost > 1


@slow
def test_jobs_are_released_as_work_runs_out_pending_ones_first(project, server):
    few_runs(project, 3)
    last_waits = "while len([*Path().glob('0.*')]) == 3 and not Path('go').exists(): time.sleep(0.1)"
    project.models(high=f"time.sleep(1); Path(str(x)).touch()\n    {last_waits}")
    project.site("pbs", max_jobs=8, prologue=[f"touch '{server.state}/closed'"])
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: len([*project.folder.glob("0.*")]) == 3)
    wait_until(lambda: [job["state"] for job in server.live().values()] == ["R"])
    assert len(server.jobs()) <= 3
    (project.folder / "go").touch()
    assert driver.wait(60) == 0


@slow
def test_a_run_whose_worker_is_killed_five_times_has_not_failed(project, server):
    few_runs(project, 2)
    kill = "os.system('qdel ' + os.environ['PBS_JOBID']); time.sleep(60)"
    project.models(high=f"open('tries', 'a').write('x')\n    if len(open('tries').read()) <= 5: {kill}")
    result = project.run(site=project.site("pbs", max_jobs=1))
    assert (result.status, len(server.jobs()), project.events("failure")) == ("converged", 6, [])


@slow
def test_the_core_hour_limit_counts_what_jobs_hold_across_resumes(project, server):
    project.slow_down(0.3)
    project.site("pbs", cores=2, max_jobs=1)
    limit = ["--site", "site.toml", "--max-core-hours", 24 / 3600]
    project.mlmf("run", "campaign.toml", *limit, code=3)
    result = project.json("resume", "study.mlmf", *limit, code=3)
    held = sum(server.ran(job) * job["cores"] for job in server.jobs().values())
    assert result["core_seconds"]["allocated"] == held
    assert 18 <= held <= 30


@slow
@pytest.mark.parametrize("shape", [[], ["--nodes", 2]])
def test_a_submitted_driver_hands_over_until_the_campaign_ends(project, server, shape):
    project.slow_down(0.5)
    project.site("pbs", max_jobs=1, prologue=SHORT_FIRST_JOB)
    project.mlmf("submit", "campaign.toml", "--site", "site.toml", *shape)
    assert "already has a driver" in project.mlmf("submit", "study.mlmf", code=2).stderr
    wait_until(lambda: project.events("stop"))
    project.speed_up()
    wait_until(lambda: not server.live())
    assert [event["status"] for event in project.events("stop")] == ["paused", "converged"]
    logs = "".join(path.read_text() for path in project.directory.glob("jobs/*.log"))
    assert "worker on" in logs
    assert project.agrees_with_serial()


@slow
@pytest.mark.parametrize("change", ["tighter target", "lost shard"])
def test_a_converged_campaign_is_submitted_only_once_there_is_more_to_run(project, server, change):
    project.run()
    project.run(project.folder / "serial.mlmf")
    project.site("pbs", max_jobs=1)
    submit = "submit", "campaign.toml", "--site", "site.toml"
    assert "nothing was submitted" in project.mlmf(*submit).stdout
    assert not server.live()
    if change == "lost shard":
        project.shards()[0].unlink()
    else:
        project.edit("0.02", "0.015")
    assert project.json(*submit)["job"]
    wait_until(lambda: not server.live())
    assert project.agrees_with_serial()


@slow
def test_a_driver_job_whose_model_fails_leaves_no_successor(project, server):
    project.models(high="raise ValueError('bad deck')")
    project.site("pbs", max_jobs=1)
    project.mlmf("submit", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: not server.live())
    assert len(project.events("start")) == 1
    assert "bad deck" in json.dumps(project.json("status", "study.mlmf")["warnings"])


@slow
def test_the_users_dask_settings_do_not_end_a_driver_whose_jobs_wait(project, server):
    few_runs(project, 2)
    with dask.config.set({"distributed.scheduler.idle-timeout": "100ms"}):
        assert project.run(site=project.site("pbs", max_jobs=1)).status == "converged"


@slow
@pytest.mark.parametrize("obstacle", ["closed", "cap"])
def test_a_submitted_campaign_gets_on_though_its_workers_wait_longer_than_its_driver(project, server, obstacle):
    few_runs(project, 4)
    (server.state / "cap").write_text("2" if obstacle == "cap" else "9")
    closing = f"if mkdir first 2>/dev/null; then export MLMF_JOB_SECONDS=24; touch '{server.state}/closed'; fi"
    project.site("pbs", max_jobs=1, prologue=[f"cd '{project.folder}'", closing])
    project.mlmf("submit", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: project.events("stop") and all(job["state"] == "Q" for job in server.live().values()))
    (server.state / "closed").unlink()
    wait_until(lambda: not server.live(), 120)
    assert [event["status"] for event in project.events("stop")] == ["paused", "converged"]
    assert len({event["id"] for event in project.events("job") if event["role"] != "driver"}) == 1
    assert project.agrees_with_serial()
