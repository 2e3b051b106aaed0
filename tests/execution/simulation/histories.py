"""A campaign on a simulated cluster on which everything goes wrong, and what must hold all the same."""

import errno
import random
import signal
from collections import Counter

import pytest

import mlmf_hpc
from mlmf_hpc.control import submission
from mlmf_hpc.errors import Interrupted, MlmfError
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.runs import Store
from tests.execution.simulation.cluster import Cluster
from tests.execution.simulation.world import START, Process, World

# Faults come for this long. The campaign then has peace in which to end.
FAULT_SECONDS = 200
# No history takes a tenth as long, unless it hangs.
MOST_SECONDS = 20_000


def model(inputs, level):
    return inputs["x"]


class History:
    def __init__(self, seed, folder):
        self.random = draw = random.Random(seed)
        self.world = World(folder, draw)
        self.root = folder / "study.mlmf"
        self.site = {
            "scheduler": "slurm",
            "cores": draw.choice([1, 2]),
            "memory": "1GB",
            "walltime": draw.choice(["90s", "10min"]),
            "max_jobs": draw.choice([2, 3, 4]),
            **draw.choice([{}, {}, {"own_jobs": True}, {"own_job_after": "1s"}]),
        }
        self.longest = draw.choice([8, 16])
        self.budget = draw.choice([None, draw.uniform(30, 200)])
        self.samples = 60 if self.budget else draw.randint(10, 36)
        # A declared cost may be far too low, too.
        declared = draw.choice([{}, {"cost": [0.75 * self.longest]}, {"cost": [2]}])
        self.campaign = mlmf_hpc.Campaign(
            inputs={"x": {"distribution": "uniform", "lower": 0, "upper": 1}},
            models=[{"name": "m", "python": model} | declared],
            outputs=["y"],
            samples=self.samples,
            max_core_hours=self.budget and self.budget / 3600,
            seed=seed,
        )
        self.cluster = Cluster(
            self.world,
            self.campaign,
            seconds_of=lambda column, inputs: self.longest * (1 + inputs["x"]) / 2,
            queue_seconds=lambda: draw.expovariate(1 / 6),
        )
        self.slurm = self.cluster.slurm
        self.slurm.on_cancel = self._check_cancellation
        self.drivers = []
        self.statuses = []
        self.faults = Counter()
        self.may_end_runs_until = 0.0
        self.helpless_until = 0.0
        self.helpless_core_seconds = 0.0
        self.left_behind = []

    def run(self):
        with pytest.MonkeyPatch.context() as patch:
            self.cluster.install(patch)
            self.world.run(self._user, patch)
        self._check()
        return self

    # The user

    def _user(self):
        world = self.world
        draw = self.random
        world.spawn(self.slurm.serve, Process("controller"))
        world.spawn(self._count_helpless_time, Process("user"))
        world.slow_share = draw.choice([0, 0.01])
        self.slurm.fault_share = draw.choice([0, 0.2, 0.5])
        self.slurm.accounts_lag = draw.choice([0, 4])
        self.slurm.max_array = draw.choice([1000, 1000, 2])
        self.cluster.bad_node = draw.choice([None, None, "n1"])
        self._start_driver()
        while world.now < START + FAULT_SECONDS and not self._has_ended():
            world.sleep(draw.expovariate(1 / 12))
            fault = draw.choice(FAULTS)
            self.faults[fault.__name__] += 1
            fault(self)
            if not self._live_drivers() and draw.random() < 0.7:
                self._start_driver()
        self.slurm.fault_share = 0
        self._wait(lambda: world.now > self.helpless_until + 10 and not self._live_drivers())
        for _ in range(3):
            count = len(self.statuses)
            self._start_driver()
            self._wait(lambda: not self._live_drivers())
            if self.statuses[count] in ("converged", "budget"):
                break
        self.left_behind = [job.id for job in self.slurm.unended()]

    def _wait(self, condition):
        self.world.wait_until(lambda: condition() or self.world.now > START + MOST_SECONDS)
        assert condition(), "the campaign hangs"

    def _has_ended(self):
        return bool({"converged", "budget"} & set(self.statuses))

    def _live_drivers(self):
        return [driver for driver in self.drivers if not driver.is_dead]

    def _start_driver(self):
        process = Process("login", skew=self.random.choice([0, 400, -400]))

        def drive():
            try:
                _, stop = self.cluster.drive(self.root, self.site)
                self.statuses.append(stop["status"])
            except (MlmfError, KeyboardInterrupt) as error:
                self.statuses.append(f"{type(error).__name__}: {error}")
            process.is_dead = True

        self.drivers.append(process)
        self.world.spawn(drive, process)

    def _count_helpless_time(self):
        """While the storage, the scheduler or the driver's host is down, nobody can release an idle job."""
        while True:
            before = self.slurm.allocated()
            self.world.sleep(1)
            if self.world.now < self.helpless_until:
                self.helpless_core_seconds += self.slurm.allocated() - before

    # The faults

    def _some_job(self):
        running = [job for job in self.slurm.unended() if job.process]
        return self.random.choice(running) if running else None

    def _be_helpless(self, least, most):
        until = self.world.now + self.random.uniform(least, most)
        self.helpless_until = max(self.helpless_until, until)
        return until

    def kill_the_driver(self):
        for driver in self._live_drivers():
            driver.is_dead = True

    def press_ctrl_c(self):
        self.may_end_runs_until = self.world.now + 120
        for driver in self._live_drivers():
            driver.interrupt = Interrupted(signal.SIGINT)

    def freeze_the_driver_and_start_another(self):
        for driver in self._live_drivers():
            driver.frozen_until = self._be_helpless(15, 60)
        self._start_driver()

    def cancel(self):
        self.may_end_runs_until = float("inf")
        try:
            submission.cancel(self.root)
        except MlmfError:
            self.statuses.append("cancel failed")
        self.may_end_runs_until = self.world.now + 120

    def move_the_directory(self):
        if self.root.exists() and not self._live_drivers():
            self.root = self.root.rename(self.root.with_name(f"moved-{self.world.now}.mlmf"))

    def take_the_storage_away(self):
        self.world.away_until = self._be_helpless(1, 45)
        self.world.away_error = self.random.choice([errno.ESTALE, errno.ENOENT, errno.EIO])

    def take_the_scheduler_down(self):
        self.slurm.down_until = self._be_helpless(5, 40)

    def preempt_a_job(self):
        if job := self._some_job():
            self.slurm.signal(job, self.random.choice(["PENDING", "PREEMPTED"]))

    def fail_a_node(self):
        if job := self._some_job():
            self.slurm.signal(job, self.random.choice(["PENDING", "NODE_FAIL"]))
            self.slurm.finish(job)

    def suspend_a_job(self):
        if job := self._some_job():
            job.process.frozen_until = self.world.now + self.random.choice([10, 150])
            self._disconnect(job)

    def cut_a_connection(self):
        if job := self._some_job():
            self._disconnect(job)

    def _disconnect(self, job):
        for worker in self.cluster.connection.workers.values() if self.cluster.connection else ():
            if worker.process is job.process:
                worker.is_connected = False

    # What must hold

    def _check_cancellation(self, job):
        is_allowed = self.world.now < self.may_end_runs_until and (not job.order or self.faults["cancel"])
        assert not job.samples or is_allowed, f"job {job.id} was cancelled with a run in progress"

    def _check(self):
        assert self.statuses[-1] == ("budget" if self.budget else "converged"), self.statuses
        assert not self.left_behind, f"jobs {self.left_behind} were left behind"
        assert not self.cluster.repeated, f"{self.cluster.repeated} were stored, and then run again"
        store = Store(Directory(self.root))
        for (column, index), outputs in self.cluster.stored.items():
            assert store.read(column, index, index + 1, "outputs").tolist() == [outputs]
        if self.budget:
            assert self.overspent() <= 1, f"{self.slurm.allocated():.0f} core-seconds of {self.budget:.0f}"
        else:
            assert len(self.cluster.stored) == self.samples

    def overspent(self):
        """As a share of what the runs in progress can take: each core's start, and one run."""
        cores = self.site["cores"] * self.site["max_jobs"]
        in_progress = cores * (self.cluster.start_up_seconds + self.longest)
        return (self.slurm.allocated() - self.helpless_core_seconds - self.budget) / in_progress


FAULTS = [
    *[History.kill_the_driver] * 3,
    History.press_ctrl_c,
    History.freeze_the_driver_and_start_another,
    History.cancel,
    History.move_the_directory,
    History.take_the_storage_away,
    History.take_the_scheduler_down,
    *[History.preempt_a_job] * 2,
    History.fail_a_node,
    History.suspend_a_job,
    History.cut_a_connection,
]
