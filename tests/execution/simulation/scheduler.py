"""A simulated Slurm, behind the real code that writes its commands and reads its replies."""

import itertools
import re
import subprocess
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from mlmf_hpc.execution.jobs.schedulers.slurm import Slurm
from mlmf_hpc.execution.this_job import ThisJob
from tests.execution.simulation.world import Process

NODES = "n1", "n2", "n3", "n4"
KILL_WAIT_SECONDS = 5


@dataclass(eq=False)
class SimulatedJob:
    id: str
    name: str
    cores: int
    seconds: float
    root: Path
    order: str | None
    avoid: list[str]
    visible_at: float
    due: float
    state: str = "PENDING"
    node: str = "None assigned"
    process: Process | None = None
    held: float = 0.0  # seconds, over all its attempts
    attempt_seconds: float = 0.0
    signalled_at: float | None = None
    next_state: str = "COMPLETED"
    ended_at: float | None = None
    samples: set = field(default_factory=set)  # that it is running


class SimulatedSlurm(Slurm):
    def __init__(self, world, run_job, queue_seconds):
        self.world = world
        self._run_job = run_job
        self._queue_seconds = queue_seconds
        self._numbers = itertools.count(1)
        self.jobs = {}
        self.calls = Counter()
        self.fault_share = 0.0  # of the submissions and cancellations
        self.down_until = 0.0
        self.accounts_lag = 0.0
        self.max_array = 1000
        self.on_cancel = lambda job: None

    def header(self, request):
        return f"#SIM {request.name} {request.cores} {request.seconds} {request.tasks} {','.join(request.avoid)}"

    def unended(self):
        return [job for job in self.jobs.values() if job.ended_at is None]

    def allocated(self):
        return sum(job.held * job.cores for job in self.jobs.values())

    # Its commands

    def run(self, command, *arguments, script="", folder=None):
        self.calls[command] += 1
        self.world.sleep(self.world.random.uniform(0, 0.2), exactly=True)
        reply = None
        if self.world.now >= self.down_until:
            reply = getattr(self, f"_{command}")(script, *arguments)
        self.world.sleep(self.world.random.uniform(0, 0.2), exactly=True)
        if reply is None:
            return subprocess.CompletedProcess(command, 1, "", "Socket timed out on send/recv operation")
        if reply.startswith("error"):
            return subprocess.CompletedProcess(command, 1, "", reply)
        return subprocess.CompletedProcess(command, 0, reply, "")

    def _fault(self, *kinds):
        random = self.world.random
        return random.choice(kinds) if random.random() < self.fault_share else None

    def _sbatch(self, script):
        *_, tasks, avoid = re.search(r"#SIM (.*)", script)[1].split(" ")
        if int(tasks) > self.max_array:
            return "error: Invalid job array specification"
        if set(NODES) <= set(avoid.split(",")):
            return "error: Requested node configuration is not available"
        fault = self._fault("lost request", "lost reply", "late", "twice")
        if fault == "lost request":
            return None
        if fault == "twice":
            self._accept(script, 0)
        number = self._accept(script, self.world.random.uniform(2, 10) if fault == "late" else 0)
        return None if fault in ("lost reply", "late") else f"Submitted batch job {number}\n"

    def _accept(self, script, delay):
        name, cores, seconds, tasks, avoid = re.search(r"#SIM (.*)", script)[1].split(" ")
        order = re.search(r"--order (\w+)-(?:\$\(\()?(\d+)", script)
        number = next(self._numbers)
        for task in range(int(tasks)):
            job = SimulatedJob(
                id=f"{number}_{task}" if int(tasks) > 1 else str(number),
                name=name,
                cores=int(cores),
                seconds=float(seconds),
                root=Path(re.search(r"mlmf_hpc worker (\S+)", script)[1]),
                order=f"{order[1]}-{int(order[2]) + task}" if order else None,
                avoid=avoid.split(","),
                visible_at=self.world.now + delay,
                due=self.world.now + delay + self._queue_seconds(),
            )
            self.jobs[job.id] = job
        return number

    def _squeue(self, _script, *arguments):
        jobs = [job for job in self.unended() if job.visible_at <= self.world.now and f"--name={job.name}" in arguments]
        return "".join(f"{job.id}|{job.state}|None\n" for job in jobs)

    def _sacct(self, _script, *arguments):
        [asked] = [word.removeprefix("--jobs=").split(",") for word in arguments if word.startswith("--jobs=")]
        lines = []
        for job in self.jobs.values():
            is_late = job.ended_at is not None and self.world.now < job.ended_at + self.accounts_lag
            if job.id.partition("_")[0] in asked:
                state = "RUNNING" if is_late else job.state
                lines.append(f"{job.id}|{state}|{round(job.held)}|{job.cores}|0:0|{job.node}\n")
        return "".join(lines)

    def _scancel(self, _script, *names):
        if self._fault("lost request"):
            return None
        for name in names:
            tasks = re.fullmatch(r"(\d+)_\[(\d+)-(\d+)\]", name)
            ids = [f"{tasks[1]}_{task}" for task in range(int(tasks[2]), int(tasks[3]) + 1)] if tasks else [name]
            for job in (self.jobs[job] for job in ids):
                self.on_cancel(job)
                self.signal(job, "CANCELLED")
        return ""

    # What happens to its jobs

    def signal(self, job, next_state):
        """The next state is PENDING for a job that is requeued."""
        if job.ended_at is not None or job.next_state == "CANCELLED":
            return
        job.next_state = next_state
        if job.process is None:
            self.finish(job)
        elif job.signalled_at is None:
            job.signalled_at = self.world.now
            job.process.frozen_until = 0.0

    def finish(self, job):
        if job.process:
            job.process.is_dead = True
        job.process = None
        job.samples.clear()
        job.signalled_at = None
        job.state = job.next_state
        if job.state == "PENDING":
            job.next_state = "COMPLETED"
            job.due = self.world.now + self._queue_seconds()
        else:
            job.ended_at = self.world.now

    def serve(self):
        world = self.world
        while True:
            before = world.now
            world.sleep(world.grain)
            for job in self.unended():
                if job.process:
                    self._watch(job, world.now - before)
                elif job.due <= world.now:
                    self._start(job)

    def _watch(self, job, seconds):
        now = self.world.now
        job.state = "SUSPENDED" if job.process.frozen_until > now else "RUNNING"
        if job.state == "RUNNING":
            job.held += seconds
            job.attempt_seconds += seconds
        if job.attempt_seconds > job.seconds and job.signalled_at is None:
            self.signal(job, "TIMEOUT")
        is_overdue = job.signalled_at is not None and now > job.signalled_at + KILL_WAIT_SECONDS
        if job.process.first_task.is_done or is_overdue:
            self.finish(job)

    def _start(self, job):
        world = self.world
        job.node = next(node for node in NODES if node not in job.avoid)
        if world.random.random() < 0.5:
            job.node = world.random.choice([node for node in NODES if node not in job.avoid])
        job.state = "RUNNING"
        job.attempt_seconds = 0.0
        skew = 400.0 * NODES.index(job.node)
        here = ThisJob(job.id, world.clock() + skew, job.seconds, job.cores, has_workers=False)
        job.process = Process(job.node, here, skew)
        world.spawn(lambda: self._run_job(job), job.process)
