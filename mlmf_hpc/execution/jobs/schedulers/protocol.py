"""What mlmf-hpc needs of a batch scheduler. dask-jobqueue writes the directives; we run the commands."""

import getpass
import math
import os
import re
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar, Literal, NamedTuple

from mlmf_hpc.config.site import Site
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.messages import Message

# The time allowed for a scheduler command. A busy scheduler is slow, but a hung one must be noticed.
COMMAND_SECONDS = 60
# How much of a command's output an error shows: detail against length.
MAX_REPLY_CHARS = 1000


class Unavailable(ClusterError):
    """The scheduler does not answer, or takes no more jobs for now. Asking later may work."""


class QueueFull(Unavailable):
    """A cap on queued jobs leaves no room for these."""


class JobRequest(NamedTuple):
    """The resources that one job asks for."""

    name: str
    cores: int  # on each node
    mebibytes: int  # on each node
    seconds: float  # of walltime
    queue: str | None
    account: str | None
    directives: tuple[str, ...]
    skip_directives: tuple[str, ...]
    nodes: int = 1
    requeue: bool = True  # the scheduler may start it again after pre-emption or a node's failure
    gpus: int = 0  # on each node
    ranks: int = 0  # over all nodes, if each core is an MPI rank
    avoid: tuple[str, ...] = ()  # nodes
    instead: str | None = None  # a node to ask for, where the scheduler cannot be told to avoid any
    tasks: int = 1  # the jobs in its array, which are numbered from 0

    @classmethod
    def for_workers(cls, site: Site, name: str) -> "JobRequest":
        return cls(
            name=name,
            cores=site.cores or 1,
            mebibytes=site.memory or 1,
            seconds=site.walltime or 1,
            queue=site.queue,
            account=site.account,
            directives=site.directives,
            skip_directives=site.skip_directives,
            gpus=site.gpus,
        )

    @property
    def clock(self) -> str:
        """The walltime as HH:MM:SS."""
        minutes, seconds = divmod(math.ceil(self.seconds), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"


class Queued(NamedTuple):
    """The state of a job that is still in the queue."""

    state: Literal["pending", "running", "broken"]  # a broken job will never start
    reason: str = ""  # "suspended" for a running job that is


class Usage(NamedTuple):
    """A job's cost and outcome, from the scheduler's accounting."""

    core_seconds: float
    outcome: str
    final: bool = True
    from_outside: bool = False  # it was cancelled or pre-empted, or its node failed
    node: str = ""  # its first


class Scheduler(ABC):
    """The commands of one kind of batch scheduler, and how to read their replies."""

    cluster: ClassVar[str]  # the class in dask_jobqueue
    job_variable: ClassVar[str]  # holds the id inside a job
    task_variable: ClassVar[str] = ""  # holds a job's number in its array, if the scheduler's arrays are used
    submit_command: ClassVar[str]
    cancel_command: ClassVar[str]
    job_id: ClassVar[str]  # a regex for the id in the reply to a submission
    full: ClassVar[str]  # a regex for a rejection by a cap on queued jobs
    passing: ClassVar[str]  # a regex for other temporary errors, after which the job may or may not be queued
    preamble: ClassVar[tuple[str, ...]] = ()  # shell lines for a worker job, before the site's
    places_runs: ClassVar[bool] = False  # it can book GPUs and several nodes
    avoids_nodes: ClassVar[bool] = False
    has_accounts: ClassVar[bool] = True

    @abstractmethod
    def options(self, request: JobRequest) -> dict[str, Any]:
        """dask-jobqueue's arguments for this scheduler. The job's output must go to /dev/null.

        Any "last_directives" follow the user's own.
        """

    @abstractmethod
    def queue(self, name: str) -> dict[str, Queued]:
        """The user's jobs of this name that have not ended."""

    @abstractmethod
    def usage(self, jobs: Sequence[str]) -> dict[str, Usage]:
        """Each job's usage, from the scheduler's accounting. Jobs that it does not know are left out."""

    def advice(self, request: JobRequest) -> list[str]:
        """Warnings about a request that may not do what the user expects."""
        return []

    @contextmanager
    def cluster_class(self) -> Iterator[Any]:
        """dask-jobqueue's cluster class, ignoring the user's jobqueue.yaml, which could set a queue or cores."""
        import dask.config

        cluster = getattr(_dask_jobqueue(), self.cluster)
        with dask.config.set(jobqueue=dask.config.merge(*dask.config.defaults)["jobqueue"]):
            yield cluster

    def job_options(self, request: JobRequest) -> dict[str, Any]:
        options: dict[str, Any] = {
            "job_name": request.name,
            "cores": request.cores,
            "processes": 1,
            "memory": f"{request.mebibytes}MiB",
            "walltime": request.clock,
            "queue": request.queue,
            "job_directives_skip": request.skip_directives,
            **self.options(request),
        }
        # dask-jobqueue skips only the directives that it writes itself.
        ours = []
        for line in options["job_extra_directives"]:
            if not any(skipped in line for skipped in request.skip_directives):
                ours.append(line)
        last = options.pop("last_directives", [])
        return options | {"job_extra_directives": [*ours, *request.directives, *last]}

    def header(self, request: JobRequest) -> str:
        with self.cluster_class() as cluster:
            return str(cluster.job_cls(name=request.name, **self.job_options(request)).job_header)

    def submit(self, script: Path, text: str | None = None) -> str:
        """Returns the id of the job, or of the array. `text` is the script's, if it is at hand."""
        if text is None:
            text = script.read_text("utf-8", "surrogateescape")
        # Send the script on standard input, which all schedulers accept, so that they never have to parse its path.
        done = self.run(self.submit_command, script=text, folder=script.parent)
        id_match = re.search(self.job_id, done.stdout, re.MULTILINE)
        if id_match and not done.returncode:
            return id_match[1]
        message = f"{self.submit_command} refused the job: {words(done)}"
        if re.search(self.full, words(done), re.IGNORECASE):
            raise QueueFull(message)
        if re.search(self.passing, words(done), re.IGNORECASE):
            raise Unavailable(message)
        raise ClusterError(message)

    def check_has_time(self, refusal: QueueFull) -> None:  # noqa: B027 (most have nothing to check)
        """Raise if no wait can bring room for even one job."""

    def id_in_job(self, is_array: bool) -> str:
        """The shell's words for a job's own id, as `queue` gives it."""
        return f"${self.job_variable}"

    def tasks_of(self, array: str, count: int) -> list[str]:
        """The ids of an array's jobs."""
        return [array]

    def task_number(self, job: str) -> int:
        """In its array. It is 0 for a job in none."""
        return 0

    def cancel(self, jobs: Sequence[str]) -> None:
        """Cancel jobs, ignoring errors since a job may have just ended. Check the queue to see whether it worked."""
        if jobs:
            self.run(self.cancel_command, *jobs)

    def ask(self, *command: str) -> str:
        done = self.run(*command)
        if done.returncode:
            raise Unavailable(f"{command[0]} failed: {words(done)}")
        return done.stdout

    def environment(self, script: str) -> dict[str, str]:
        # A driver that is itself a job must not hand its own job's settings on.
        return {name: value for name, value in os.environ.items() if not name.startswith("MLMF_JOB")}

    def run(self, *command: str, script: str = "", folder: Path | None = None) -> subprocess.CompletedProcess[str]:
        try:
            return subprocess.run(
                command,
                input=script,
                cwd=folder,
                env=self.environment(script),
                capture_output=True,
                encoding="utf-8",
                errors="surrogateescape",
                timeout=COMMAND_SECONDS,
                start_new_session=True,  # Ctrl-C must not cut a submission or a cancellation short.
            )
        except subprocess.TimeoutExpired:
            raise Unavailable(f"{command[0]} gave no answer in {COMMAND_SECONDS} s") from None
        except FileNotFoundError as error:
            if error.filename != command[0]:  # The folder is away.
                raise
            raise ClusterError(
                Message(
                    "{filename} was not found; run this on the cluster's login node, or use {--site} local",
                    filename=error.filename,
                )
            ) from None


@cache
def _dask_jobqueue() -> ModuleType:
    """Import it without its signal handler, which makes Ctrl-C exit with code 0 and fails outside the main thread."""
    from unittest.mock import patch

    with patch("signal.signal"):
        return import_module("dask_jobqueue")


def words(done: subprocess.CompletedProcess[str]) -> str:
    """A command's output on one line, for an error message."""
    text = " ".join(f"{done.stderr} {done.stdout}".split())[:MAX_REPLY_CHARS]
    return text.encode(errors="replace").decode() or f"exit code {done.returncode}"


def user() -> str:
    return getpass.getuser()
