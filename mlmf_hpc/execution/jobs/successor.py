"""A submitted driver's successor, where a cap on queued jobs leaves no room for it and a worker at once.

The driver then cancels its successor. Its job script tries again at the end, and if that fails too, leaves the script
for the job that took the place to submit.
"""

import logging
import os
from contextlib import suppress

from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.jobs import accounts
from mlmf_hpc.execution.jobs.schedulers.protocol import Scheduler
from mlmf_hpc.store.directory import Directory

log = logging.getLogger("mlmf_hpc")


def make_room(scheduler: Scheduler, directory: Directory) -> None:
    successor = os.environ.pop("MLMF_JOB_SUCCESSOR", None)
    if successor:
        log.info("the queue takes no more jobs, so the successor %s gives way and is submitted again later", successor)
        (directory.jobs / f"{os.environ['MLMF_JOB']}.alone").touch()
        scheduler.cancel([successor])


def submit_if_waiting(directory: Directory) -> None:
    taken = directory.waiting_successor.with_suffix(f".{os.getpid()}.sh")
    with suppress(OSError):
        os.rename(directory.waiting_successor, taken)
        try:
            scheduler = accounts.last_scheduler(directory)
            if scheduler:
                job = scheduler.submit(taken)
                log.info("submitted the next driver as job %s", job)
            taken.unlink()
        except ClusterError as error:
            log.warning("the next driver cannot be submitted yet: %s", error)
            os.rename(taken, directory.waiting_successor)
