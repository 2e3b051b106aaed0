"""Real worker processes on this machine."""

import gc
import json
import logging
import random
import resource
import signal
import subprocess
import sys
import threading
import time
from datetime import timedelta

import psutil
import pytest
import tornado.locks
from distributed import Client, LocalCluster, Scheduler

import mlmf_hpc
from mlmf_hpc import ModelError
from tests.support.projects import is_alive, wait_until
from tests.support.strangers import refuses_strangers

SLOW = "time.sleep(float(os.environ.get('NAP', 0)))"


def means(document):
    return {name: output["mean"] for name, output in document["outputs"].items()}


@pytest.mark.cluster
def test_the_estimate_is_the_same_on_any_number_of_workers(project):
    serial = project.run()
    for workers in (1, 2, 4):
        assert project.run(project.folder / str(workers), site="local", workers=workers).outputs == serial.outputs


@pytest.mark.cluster
def test_a_users_own_client_gives_the_same_estimate_and_stays_open(project):
    options = {"processes": False, "n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert project.run(client=client).outputs == project.run(project.folder / "serial").outputs
        assert client.submit(abs, -1).result() == 1


@pytest.mark.cluster
def test_sigkill_at_arbitrary_moments_changes_nothing_and_leaves_no_worker(project):
    project.models(SLOW, SLOW)
    project.edit("0.02", "0.01")
    expected = project.run(project.folder / "clean")
    project.environment["NAP"] = "0.002"
    moments = random.Random(0)
    for _ in range(3):
        before = project.shards()
        driver = project.start("run", "campaign.toml", "--workers", 2)
        wait_until(lambda: set(project.shards()) - set(before))  # noqa: B023
        time.sleep(moments.uniform(0, 0.8))
        workers = psutil.Process(driver.pid).children(recursive=True)
        driver.kill()
        assert driver.wait() == -signal.SIGKILL
        wait_until(lambda: not any(map(is_alive, workers)), 10)  # noqa: B023
    assert mlmf_hpc.load_result(project.directory).status == "interrupted"
    result = project.run()
    assert result.outputs == expected.outputs
    assert result.rounds == expected.rounds


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.cluster
def test_a_signal_stops_a_long_run_at_once_with_its_exit_code(project, number):
    project.models(high="os.system('sleep 600 & touch started'); time.sleep(600)")
    driver = project.start("run", "campaign.toml")
    wait_until((project.folder / "started").exists)
    assert project.json("status", "study.mlmf")["status"] == "running"
    with pytest.raises(mlmf_hpc.InputError, match="in use by another driver"):
        project.run()
    workers = psutil.Process(driver.pid).children(recursive=True)
    driver.send_signal(number)
    assert driver.wait(20) == 128 + number
    assert not any(map(is_alive, workers))
    assert "Traceback" not in (project.folder / "stderr").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("print('overflow in cell 7'); os.kill(os.getpid(), signal.SIGSEGV)", r"(?s)signal 11.*overflow in cell 7"),
        ("os._exit(3)", "exited with code 3"),
        ("sum(range(10**15))", "timed out after 0.3 s"),
    ],
)
def test_a_crash_or_a_hang_is_pinned_on_its_sample(project, line, message):
    project.models(high=f"if x > 0.97: {line}")
    project.edit("cost = [1, 4]", "cost = [1, 4]\ntimeout = 0.3")
    with pytest.raises(ModelError, match=r"high failed 3 times .*\(x = 0.9[789]") as error:
        project.run(site="local")
    assert error.match(message)
    assert sum(run.count for run in mlmf_hpc.load_result(project.directory).runs) > 0


@pytest.mark.cluster
def test_a_lost_supervisor_is_no_failure_of_the_model(project):
    expected = project.run(project.folder / "clean")
    project.models(high="if x > 0.9 and not Path('once').exists(): Path('once').touch(); os.kill(os.getppid(), 9)")
    project.edit("cost = [1, 4]", "cost = [1, 4]\nretries = 0")
    assert project.run(site="local").outputs == expected.outputs
    assert (project.folder / "once").exists()


@pytest.mark.cluster
def test_a_full_disk_is_a_plain_error_and_the_same_command_continues(project):
    project.edit("0.02", "0.002")
    expected = project.run(project.folder / "clean")

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    arguments = "run", "campaign.toml", "--site", "serial"
    assert "File too large" in project.mlmf(*arguments, code=1, preexec_fn=small_disk).stderr
    assert not list(project.directory.glob("shards/.*"))
    assert project.run().outputs == expected.outputs


@pytest.mark.cluster
def test_the_budget_counts_what_is_allocated_across_resumes(project):
    """Batches in progress are finished, so the budget is long against one that a busy machine delays."""
    project.models("time.sleep(0.01)", "time.sleep(0.001)")
    project.edit("epsilon = 0.02", "epsilon = 1e-4\nmax_core_hours = 0.015")
    first = project.json("run", "campaign.toml", "--workers", 2, code=3)
    assert first["status"] == "budget"
    assert 0.8 * 54 < first["core_seconds"]["allocated"] < 1.1 * 54
    assert first["outputs"]["y"]["standard_error"] < 0.05
    assert project.run().core_seconds.allocated < 1.1 * 54


@pytest.mark.cluster
def test_a_script_needs_no_main_guard_and_its_model_may_use_multiprocessing(project):
    script = """
        import json, multiprocessing, os
        import mlmf_hpc

        def model(inputs, level):
            print("noise")
            child = multiprocessing.get_context("fork").Process(target=int)
            child.start(); child.join()
            return int(os.environ["OMP_NUM_THREADS"])

        models = [{"name": "m", "python": model, "cores": 2}]
        campaign = mlmf_hpc.Campaign(outputs=["y"], target={"samples": 5}, models=models)
        print(json.dumps(mlmf_hpc.run(campaign, "d").to_dict()))
    """
    project.write("script.py", script)
    done = subprocess.run([sys.executable, "script.py"], cwd=project.folder, capture_output=True, check=True)
    assert means(json.loads(done.stdout)) == {"y": 2}
    assert done.stderr == b""
    assert "run that program again" in project.mlmf("resume", "d", code=2).stderr


@pytest.mark.cluster
def test_a_wait_that_dask_abandons_is_not_shown_to_the_user(project, caplog):
    expired = threading.Event()

    def abandon():
        tornado.locks.Event().wait(timedelta(milliseconds=1)).add_done_callback(lambda _: expired.set())

    def progress(status):
        for scheduler in Scheduler._instances:
            if scheduler.status.name == "running" and not expired.is_set():
                scheduler.loop.add_callback(abandon)
                assert expired.wait(60)

    with caplog.at_level(logging.DEBUG, "mlmf_hpc"):
        project.run(site="local", progress=progress)
        gc.collect()
    assert {(r.name, r.levelname) for r in caplog.records if "never retrieved" in r.message} == {("mlmf_hpc", "DEBUG")}


@pytest.mark.cluster
def test_the_local_cluster_listens_on_loopback_only(project):
    project.models(high="Path('started').touch(); time.sleep(600)")
    driver = project.start("run", "campaign.toml")
    wait_until((project.folder / "started").exists)
    listening = [c.laddr for c in psutil.Process(driver.pid).net_connections() if c.status == "LISTEN"]
    assert {address.ip for address in listening} == {"127.0.0.1"}
    assert all(refuses_strangers(address.port) for address in listening)


def test_the_check_for_strangers_fails_on_a_cluster_without_a_key():
    settings = {"n_workers": 0, "host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings, processes=False) as cluster:
        assert not refuses_strangers(cluster.scheduler.port)


HOLD_UP = """\
def hold_up():
    try:
        os.rename("hold", "held")
    except OSError:
        return
    deadline = time.monotonic() + 60
    while Path("held").exists() and time.monotonic() < deadline:
        time.sleep(0.05)

"""


@pytest.mark.cluster
def test_idle_cores_work_ahead_without_changing_the_estimate(project):
    # One run of the second round holds it up, until the other core is seen to have gone ahead.
    project.models(high="hold_up()")
    project.edit("def high", HOLD_UP + "def high", "model.py")
    stored = []

    def progress(status):
        if status.rounds and not stored:
            (project.folder / "hold").touch()
        stored.extend(status.runs if status.rounds else ())
        if any(run.count > run.ordered for run in stored):
            (project.folder / "held").unlink(missing_ok=True)

    result = project.run(site="local", workers=2, progress=progress)
    (project.folder / "hold").unlink(missing_ok=True)
    assert any(run.count > run.ordered for run in stored)
    assert result.outputs["y"].mean == project.run(project.folder / "serial").outputs["y"].mean
