"""The driver's own speed and memory, and how busy it keeps its workers."""

import contextlib
import time

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import mlmf_hpc
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.planning.planner import Planner
from tests.known import problems
from tests.support.projects import wait_until
from tests.support.simulation import ComputedRuns

pytestmark = pytest.mark.benchmark


def trivial(project, samples, vectorized):
    project.write("model.py", "def f(inputs, level):\n    return inputs['x']")
    lines = ['name = "study"', 'outputs = ["y"]', f"target.samples = {samples}"]
    lines += ['inputs.x = { distribution = "uniform", lower = 0, upper = 1 }', "[[models]]", 'name = "m"']
    project.write("campaign.toml", "\n".join([*lines, 'python = "model.py:f"', f"vectorized = {vectorized}".lower()]))


def timed(function, *arguments):
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def test_throughput_beside_one_dask_future_for_each_sample(project):
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        baseline = 5000 / timed(lambda: client.gather(client.map(abs, range(5000))))
    gains = {}
    for vectorized, runs in (False, 10**7), (True, 10**8):
        trivial(project, runs, vectorized)
        rate = runs / timed(project.mlmf, "run", "campaign.toml", "--workers", 2, "--dir", runs)
        gains[vectorized] = rate / baseline
        print(f"\nvectorized {vectorized}: {rate:.0f} runs/s, {rate / baseline:.0f} times dask's {baseline:.0f}")
    assert (gains[False] >= 300, gains[True] >= 3000) == (True, True)


def test_from_one_to_ten_million_runs(project):
    seconds, memory = {}, {}
    for runs in 10**6, 10**7:
        trivial(project, runs, False)
        began, memory[runs] = time.perf_counter(), 0
        driver = project.start("run", "campaign.toml", "--workers", 2, "--dir", runs)
        while driver.poll() is None:
            with contextlib.suppress(psutil.Error):
                memory[runs] = max(memory[runs], psutil.Process(driver.pid).memory_info().rss / 1e6)
            time.sleep(0.02)
        seconds[runs] = time.perf_counter() - began
        assert driver.returncode == 0
    directory = project.folder / str(runs)
    files, status = len([*directory.rglob("*")]), timed(project.mlmf, "status", directory)
    trivial(project, 2 * runs, False)
    before = set(directory.glob("shards/*.h5"))
    project.start("run", "campaign.toml", "--workers", 2, "--dir", runs)
    resume = timed(wait_until, lambda: set(directory.glob("shards/*.h5")) - before)
    print(f"\nseconds {seconds}, MB {memory}, {files} files, status {status:.2f} s, first new shard {resume:.1f} s")
    assert seconds[runs] <= 10 * seconds[10**6]
    assert memory[runs] <= min(1.2 * memory[10**6], 500)
    assert (files < 200, status <= 2, resume <= 10) == (True, True, True)


def test_sixteen_workers_stay_busy_when_run_times_vary_a_hundredfold(project):
    project.models(high="time.sleep(0.01 * 100 ** (x * 1e4 % 1))", low="pass")
    project.edit("[inputs.x]", '[method]\nestimator = "mlmc"\n[inputs.x]')
    project.edit("epsilon = 0.02", "epsilon = 0.016")
    project.edit("cost = [1, 4]", "cost = [1, 1]")
    started = []

    def progress(status):
        if status.cores and not started:
            started.append(status.core_seconds.allocated)

    result = project.run(site="local", workers=16, progress=progress)
    opened = StoredCampaign.open(project.directory)
    used = sum(opened.store.read(column, 0, n, "core_seconds").sum() for column, n in opened.lengths().items())
    spent = result.core_seconds
    busy, unused = spent.models / (spent.allocated - started[0]), 1 - used / spent.models
    print(f"\n{busy:.1%} in models, {unused:.1%} unused, {result.rounds} rounds, {spent.models:.0f} core-seconds")
    assert (busy >= 0.9, unused <= 0.05) == (True, True)


@pytest.mark.parametrize("estimator", ["mlmf", "mfmc", "mlblue"])
def test_a_round_with_a_thousand_outputs_is_decided_in_five_seconds(estimator):
    def outputs(function):
        return lambda inputs, level: function(
            {k: np.outer(np.linspace(0.5, 1.5, 1000), v) for k, v in inputs.items()}, level
        )

    inputs = problems.smooth().campaign.inputs
    campaign = problems.two_models(
        outputs(problems.smooth_high), outputs(problems.smooth_low), inputs, 0.01, estimator=estimator
    )
    campaign = campaign.replace(outputs=[f"y{i}" for i in range(1000)])
    planner = Planner.of(campaign, ComputedRuns(campaign))
    lengths, seconds = planner.pilot(), []
    for _ in range(3):
        planner.study.runs.fill(lengths)
        began = time.process_time()
        lengths = planner.decide(lengths).following
        seconds.append(time.process_time() - began)
    print(f"\n{estimator}: {max(seconds):.2f} s")
    assert max(seconds) < 5


def test_the_drivers_cost_for_each_task(tmp_path):
    def model(inputs, level):
        time.sleep(0.25)
        return 0.0

    def cpu_seconds(samples):
        campaign = mlmf_hpc.Campaign(
            outputs=["y"], target={"samples": samples}, models=[{"name": "m", "python": model}]
        )
        began = time.process_time()
        mlmf_hpc.run(campaign, tmp_path / str(samples), workers=8)
        return time.process_time() - began, len(tasks)

    tasks = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mlmf_hpc.execution.pace.Pace.batch_size", lambda *_: tasks.append(1) or 1)
        cpu_seconds(8)
        tasks.clear()
        seconds, count = cpu_seconds(600)
    print(f"\n{1000 * seconds / count:.1f} ms of the driver's CPU for each task")
    assert seconds / count < 0.05
