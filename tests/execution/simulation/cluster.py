"""Simulated nodes. The driver, the claims and the running of orders are real; dask and the supervisors are not."""

import contextlib
import types

import numpy as np

from mlmf_hpc.control.session import driving
from mlmf_hpc.execution.backends import queue_workers
from mlmf_hpc.execution.backends.scaling import QueueWorkers
from mlmf_hpc.execution.backends.sites import ChosenSite
from mlmf_hpc.execution.batch import Receipt, max_rows
from mlmf_hpc.execution.dispatch.workers import Seat
from mlmf_hpc.execution.jobs import accounts
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.order_folder import OrderFolder
from mlmf_hpc.execution.worker.claim import Claim, run_claimed
from mlmf_hpc.execution.worker.node import WorkerReport
from mlmf_hpc.execution.worker.order_runner import OrderRunner
from mlmf_hpc.store import shard
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.outages import FollowedDirectory, Outages
from mlmf_hpc.store.stages import Stages
from tests.execution.simulation.scheduler import SimulatedSlurm


class Connection:
    """A driver's end of the network: the `Workers` protocol."""

    def __init__(self, world):
        self._world = world
        self.process = world.process
        self.is_open = True
        self.workers = {}  # by seat
        self._sent = {}
        self.replies = []

    def seats(self, demand):
        for seat, worker in list(self.workers.items()):
            if worker.process.is_dead or not worker.is_connected:
                del self.workers[seat]
                self.replies += [(batch, None) for batch, to in self._sent.items() if to is seat]
        return list(self.workers)

    def start(self, batch, seat):
        self._sent[batch] = seat
        self.workers[seat].inbox.append(batch)

    def finished(self, timeout):
        if not self.replies:
            self._world.sleep(timeout)
        replies, self.replies = self.replies, []
        return [(batch, receipt) for batch, receipt in replies if self._sent.pop(batch, None)]

    def allocated(self):
        return 0.0

    def waiting_for(self):
        return ""


class Slots:
    def __init__(self, cluster, job, directory):
        self._cluster = cluster
        self._job = job
        self._directory = directory
        self._ended = []
        self._is_stopped = False
        self.on_signal = lambda: None

    def start(self, batch):
        def work():
            receipt = self._cluster.work(self._job, self._directory, batch, lambda: None, lambda: self._is_stopped)
            self._ended.append((batch, receipt))

        self._cluster.world.spawn(work)

    def finished(self, timeout):
        if not self._ended:
            self._cluster.world.sleep(timeout)
        if self._job.signalled_at is not None:
            self.on_signal()
        return self._ended.pop(0) if self._ended else None

    def stop(self):
        self._is_stopped = True


class Cluster:
    def __init__(self, world, campaign, seconds_of, queue_seconds, start_up_seconds=2.0):
        """`seconds_of` gives a run's time, from its column and its inputs."""
        self.world = world
        self.campaign = campaign
        self._seconds_of = seconds_of
        self.start_up_seconds = start_up_seconds
        self.slurm = SimulatedSlurm(world, self._run_job, queue_seconds)
        self.connection = None
        self.bad_node = None
        self.stored = {}  # the outputs of each sample whose shard was written
        self.repeated = []  # samples that were begun again after that

    def install(self, patch):
        patch.setitem(SCHEDULERS, "slurm", self.slurm)
        patch.setattr(accounts, "shutil", types.SimpleNamespace(which=lambda command: command))
        patch.setattr(queue_workers, "queue_workers", self._queue_workers)

    def drive(self, root, site):
        """Returns the opened campaign, and the ledger's last entry."""
        with driving(self.campaign, root, ChosenSite.of(site, self.campaign)) as session:
            session.run()
            return session.opened, session.opened.ledger.last("stop")

    @contextlib.contextmanager
    def _queue_workers(self, context, ledger, site, jobs):
        connection = self.connection = Connection(self.world)
        try:
            yield QueueWorkers(connection, jobs, 1)
        finally:
            connection.is_open = False
            if not jobs.spares_workers:
                for worker in connection.workers.values():
                    worker.is_closed = True

    def _run_job(self, job):
        self.world.sleep(self.start_up_seconds, exactly=True)
        try:
            if job.node == self.bad_node or job.signalled_at is not None:
                raise OSError
            job.root.stat()
            directory = FollowedDirectory(Directory(job.root))
            if not job.order:
                self._serve(job, directory)
            order = job.order or job.id
            if job.signalled_at is None and (job.order or OrderFolder(directory).is_open_to(order, job.id)):
                self._carry_out(job, directory, order)
        except OSError:
            if job.next_state == "COMPLETED":
                job.next_state = "FAILED"

    def _report(self):
        here = self.world.process.job
        age = self.world.clock() - here.start
        return WorkerReport(self.world.process.host, "", here.id, age, here.seconds_left())

    def _carry_out(self, job, directory, order):
        runner = OrderRunner.claiming(directory, OrderFolder(directory), order, self.world.process.job)
        if runner:
            runner.read_setup()
            slots = Slots(self, job, directory)
            slots.on_signal = runner.end_soon
            runner.run(slots, self._report(), max_rows(self.campaign))
            runner.answer()

    def _serve(self, job, directory):
        world = self.world
        connection = self.connection
        if not connection or not connection.is_open or connection.process.is_dead:
            world.sleep(3)
            return
        report = self._report()
        worker = types.SimpleNamespace(process=world.process, inbox=[], is_connected=True, is_closed=False)
        seat = Seat(f"{job.id} {world.now}", job.cores, world.now, world.now + report.seconds_left, job.id)
        seat.idle_since = world.now
        seat.node = report.host
        seat.start_up_seconds = report.age
        connection.workers[seat] = worker

        def is_ending():
            return job.signalled_at is not None or worker.is_closed

        def supervise(batch):
            claim = Claim(OrderFolder(directory), Outages(directory), batch.order, job.id)
            receipt = run_claimed(
                claim, batch, report.host, lambda beat: self.work(job, directory, batch, beat, is_ending)
            )
            if worker.is_connected:
                connection.replies.append((batch, receipt))

        tasks = []
        while True:
            while worker.inbox:
                tasks.append(world.spawn(lambda batch=worker.inbox.pop(0): supervise(batch)))  # noqa: B008
            tasks = [task for task in tasks if not task.is_done]
            has_driver = worker.is_connected and connection.is_open and not connection.process.is_dead
            if not tasks and (is_ending() or not has_driver):
                return
            world.sleep(world.grain)

    def work(self, job, directory, batch, beat, is_ending):
        """As a supervisor does."""
        world = self.world
        sampler = Stages(directory).sampler(self.campaign)
        if batch.drawn:
            drawn = np.frombuffer(batch.drawn).reshape(batch.size, -1)
            inputs, weights = drawn[:, :-1], drawn[:, -1]
        else:
            inputs, weights = sampler.weighted(batch.column.stream, batch.start, batch.stop)
        function = self.campaign.model(batch.column.model).python
        until = world.now + batch.start_within
        samples = []
        outputs = []
        times = []
        abandoned = 0.0
        for index, row in enumerate(inputs, batch.start):
            sample = batch.column, index
            others = [other.id for other in self.slurm.unended() if sample in other.samples]
            assert not others, f"{sample} was begun in job {job.id} while job {others[0]} had it"
            if sample in self.stored:
                self.repeated.append(sample)
            job.samples.add(sample)
            samples.append(sample)
            seconds = self._seconds_of(batch.column, sampler.named(row))
            done = 0.0
            while done < seconds and not is_ending():
                step = min(seconds - done, 1.0)
                world.sleep(step, exactly=True)
                done += step
                beat()
            if done < seconds:
                abandoned = max(done, 1e-3)
                break
            outputs.append([function(sampler.named(row), batch.column.level)])
            times.append(seconds)
            if world.now > until:
                break
        try:
            stored = self._store(
                directory, batch, inputs, weights if sampler.weighted_samples else None, outputs, times
            )
        except OSError:
            return Receipt(troubles=("the storage was away",), spoilt=sum(times), is_stuck=True)
        finally:
            job.samples.difference_update(samples)
        return Receipt(stored, longest=max(times, default=0.0), abandoned=abandoned)

    def _store(self, directory, batch, inputs, weights, outputs, times):
        count = len(outputs)
        if not count:
            return None
        rows = {
            "inputs": inputs[:count],
            "outputs": np.array(outputs, float),
            "status": np.zeros(count, np.uint8),
            "core_seconds": np.array(times, float),
        }
        if weights is not None:
            rows["weights"] = weights[:count]
        for attempts_left in reversed(range(60)):
            try:
                stored = shard.write(
                    directory, batch.column, batch.start, batch.start + count, batch.stamp, [rows], ["y"]
                )
                break
            except OSError:
                if not attempts_left:
                    raise
                self.world.sleep(0.5)
        self.stored |= {(batch.column, index): row for index, row in enumerate(outputs, batch.start)}
        return stored
