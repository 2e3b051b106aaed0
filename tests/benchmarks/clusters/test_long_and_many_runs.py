"""Long runs, stragglers and frozen workers on the test Slurm, and the driver's cost with many stand-in workers."""

import heapq
import itertools
import signal
import time

import psutil
import pytest

from mlmf_hpc import Campaign
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.execution.batch import Receipt
from mlmf_hpc.execution.dispatch.pool import Pool
from mlmf_hpc.execution.dispatch.workers import Seat
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Store
from mlmf_hpc.store.shard import Shard
from tests.execution.test_long_runs import has_the_laptops_answer, stepping, steps
from tests.execution.test_slurm import queue
from tests.support.projects import wait_until
from tests.support.shortfalls import known_shortfall

pytestmark = pytest.mark.benchmark


def test_a_run_of_150_s_finishes_in_jobs_of_60(project, testbed):
    testbed("slurm")
    stepping(project, 150, restartable=True)
    project.run(site=project.site("slurm", walltime="60s"))
    assert len(steps(project)) == 2 * 150
    assert has_the_laptops_answer(project)
    assert not queue(project)


def test_a_frozen_worker_is_noticed_within_two_minutes(project, testbed):
    testbed("slurm")
    stepping(project, 5, samples=4)
    project.site("slurm", max_jobs=1)
    driver = project.start("run", "campaign.toml", "--site", "site.toml")
    wait_until(lambda: steps(project), 120)
    words = {"worker", str(project.directory)}
    forked_alike = [p for p in psutil.process_iter(["cmdline"]) if words <= {*(p.info["cmdline"] or ())}]
    worker = min(forked_alike, key=psutil.Process.create_time)
    worker.send_signal(signal.SIGSTOP)
    wait_until(lambda: "lost touch with the worker" in project.stderr(), 120)
    assert driver.wait(200) == 0
    assert len(steps(project)) == 4 * 5
    assert not queue(project)


@pytest.mark.parametrize(("cores", "jobs"), [(1, 8), (4, 2)])
def test_stragglers_leave_few_cores_idle_and_few_runs_unused(project, testbed, cores, jobs):
    """One expensive run in ten takes five times as long."""
    testbed("slurm")
    project.write(
        "model.py",
        """
        import time
        def high(inputs, level):
            time.sleep(100 if inputs["x"] * 1e4 % 1 < 0.1 else 20)
            return inputs["x"] + 0.3 * (inputs["x"] * 1e3 % 1)
        def low(inputs, level):
            time.sleep(0.2)
            return inputs["x"]
        """,
    )
    for old, new in {
        "[0, 1]": "[0]",
        ', "z"]': "]",
        "[1, 4]": "[28]",
        "[0.05, 0.2]": "[0.2]",
        "= 0.02": "= 0.026",
    }.items():
        project.edit(old, new)
    project.edit("[target]", "[method]\npilot = 16\n[target]")
    result = project.run(site=project.site("slurm", cores=cores, max_jobs=jobs, directives=["--begin=now+15"]))
    expensive, spent = result.runs[0], result.core_seconds
    needed = sum(run.core_seconds * (1 - (run.unused or 0) / run.count) for run in result.runs)
    print(f"\n{jobs} jobs of {cores}: {spent.allocated / needed:.2f} times {needed:.0f} s, {expensive}")
    assert (expensive.unused or 0) < 0.03 * expensive.count
    if cores > 1:
        cause = "a job is held whole until its slowest run ends"
        known_shortfall(spent.allocated / needed, target=1.2, bound=1.3, cause=cause)
    assert spent.allocated / needed <= 1.2


class StandInWorkers:
    """Each has one core, and takes ten minutes for a run. The first runs end at evenly spread times."""

    def __init__(self, slots):
        self._seats, self._due, self._order = [Seat(str(i), 1, 0.0) for i in range(slots)], [], itertools.count()

    def seats(self, demand):
        return list(self._seats)

    def start(self, batch, seat):
        share = number * 0.618034 % 1 if (number := next(self._order)) < len(self._seats) else 1
        heapq.heappush(self._due, (time.monotonic() + 600 * share, number, batch))

    def finished(self, timeout):
        time.sleep(min(timeout, max(self._due[0][0] - time.monotonic(), 0)))
        ended = []
        while self._due[0][0] < time.monotonic():
            batch = heapq.heappop(self._due)[2]
            shard = Shard(str(batch.stamp), batch.column, batch.start, batch.stop, batch.stamp, 0, 600.0, 2**30)
            ended.append((batch, Receipt(shard, longest=600.0)))
        return ended

    def allocated(self):
        return 0.0


def test_the_drivers_cost_grows_linearly_to_ten_thousand_slots(tmp_path):
    campaign, loads = Campaign(outputs=["y"], target={"samples": 2}, models=[{"name": "m", "python": print}]), {}
    for slots in 1000, 10_000:
        directory = Directory(tmp_path)
        pool = Pool(campaign, Store(directory), Ledger(directory), lambda n=slots: StandInWorkers(n))
        marks = []

        def tick(marks=marks):
            marks.append((time.monotonic(), time.process_time()))
            if marks[-1][0] - marks[0][0] > 15:
                raise TimeoutError

        pool.on_tick = tick
        with pytest.raises(TimeoutError):
            pool.fill({Column("level0", "m", 0): 10**6})
        loads[slots] = (marks[-1][1] - marks[0][1]) / (marks[-1][0] - marks[0][0])
    print(f"\nshare of a core, by slots: {loads}")
    assert loads[10_000] <= min(10 * loads[1000], 0.5)
