"""The driver as a batch job, and stopping a campaign wherever it runs."""

import math
import re
import time
from dataclasses import dataclass
from pathlib import Path

from mlmf_hpc.cluster.job_script import job_name, python, quoted, worker_options
from mlmf_hpc.cluster.schedulers import SCHEDULERS
from mlmf_hpc.cluster.schedulers.protocol import Request
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.site import Site
from mlmf_hpc.driver import history, jobs
from mlmf_hpc.driver.admission import admit
from mlmf_hpc.driver.records import Records
from mlmf_hpc.driver.result import Document
from mlmf_hpc.driver.sites import ChosenSite
from mlmf_hpc.driver.summary import summarise
from mlmf_hpc.errors import ClusterError, InputError
from mlmf_hpc.models.sources import find_sources
from mlmf_hpc.shipped import shipped
from mlmf_hpc.store import lock, manifest
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Store

STOP_SECONDS = 45.0


@dataclass(frozen=True)
class Submission(Document):
    directory: str
    script: str
    job: str | None = None
    converged: bool = False  # so nothing was submitted


def driver_script(site: Site, directory: Directory, nodes: int | None) -> str:
    """One of jobscripts/, with its settings replaced. With `nodes`, the workers share the driver's job."""
    template = shipped("jobscripts") / f"{site.scheduler}-{'allocation' if nodes else 'driver'}.sh"
    if not template.exists():
        raise InputError(
            f"submit needs a site whose scheduler is slurm or pbs, not {site.scheduler}; "
            "elsewhere use `mlmf run`, under tmux or nohup"
        )
    # Its successor takes over. A second attempt would queue another, and start a second chain.
    request = Request.for_workers(site, job_name(directory, driver=True))._replace(requeue=False)
    if nodes:
        request = request._replace(nodes=nodes)
    else:
        own = site.driver
        request = request._replace(
            cores=1,
            mebibytes=own.memory,
            seconds=own.walltime or request.seconds,
            queue=own.queue or request.queue,
            directives=request.directives if own.directives is None else own.directives,
        )
    settings = [
        SCHEDULERS[site.scheduler].header(request),
        f"walltime_seconds={math.ceil(request.seconds)}",
        f"cores={request.cores * request.nodes}",
        f"python={python(site)}",
        f"directory={quoted(directory.root.absolute())}",
        'arguments=(resume "$directory")',
        *([f"worker_options=({worker_options(site)})"] if nodes else []),
        "prologue() {",
        *(site.prologue or [":"]),
        "}",
    ]
    block = re.compile(r"(?ms)(?<=^# Settings\n).*?(?=^# End of settings\n)")
    return block.sub(lambda _: "\n".join(settings) + "\n", template.read_text("utf-8"))


def submit(
    campaign: Campaign, path: Path, chosen: ChosenSite, nodes: int | None, accept_changed_code: bool, dry_run: bool
) -> Submission:
    """With `dry_run`, the directory and the script are made, to be edited and submitted by hand."""
    directory, sources = Directory(path), find_sources(campaign)
    script = driver_script(chosen.site, directory, nodes)
    scheduler = SCHEDULERS[chosen.site.scheduler]
    if not dry_run and (queued := jobs.in_queue(scheduler, directory, driver=True)):
        raise InputError(f"{path} already has a driver in the queue (job {min(queued)}); `mlmf cancel` removes it")
    manifest.prepare(directory)
    with lock.Lock(directory):
        records = Records(campaign, Store(directory), Ledger(directory))
        admit(campaign, sources, records.store, records.ledger, chosen.keys, accept_changed_code)
        directory.jobs.mkdir(exist_ok=True)
        directory.driver_script.write_text(script, "utf-8", "surrogateescape")
        converged = _has_nothing_to_run(records)
        if dry_run or converged:
            return Submission(str(path), str(directory.driver_script), converged=converged)
        records.ledger.append("submit")
    return Submission(str(path), str(directory.driver_script), scheduler.submit(directory.driver_script))


def _has_nothing_to_run(records: Records) -> bool:
    if history.state(records.directory, records.ledger) != "converged" or history.changed_models(records.ledger):
        return False
    return records.reading(summarise).status == "converged"


def cancel(path: Path) -> list[str]:
    """Stop the driver and every job. Returns what was done, in sentences."""
    records = Records.open(path)
    directory, scheduler, done = records.directory, records.scheduler(), []
    if scheduler:
        # Successors first, or one would start as the driver's job ends.
        waiting = jobs.in_queue(scheduler, directory, driver=True)
        scheduler.cancel([name for name, queued in waiting.items() if queued.state == "pending"])
        done += [f"Cancelled the driver's job {name}." for name in waiting]
    if driver := lock.holder(directory):
        lock.ask_to_stop(directory)
        deadline = time.monotonic() + STOP_SECONDS
        while lock.holder(directory) and time.monotonic() < deadline:
            time.sleep(0.2)
        done.append(f"Stopped the driver, {driver}.")
    if scheduler:
        jobs.empty(scheduler, directory, driver=True)
        done += [f"Cancelled job {name}." for name in jobs.empty(scheduler, directory, driver=False)]
    if driver := lock.holder(directory):
        raise ClusterError(f"the driver, {driver}, has not stopped yet; it will after its run in progress")
    if done:
        with lock.Lock(directory):
            ledger = Ledger(directory)
            jobs.settle(directory, ledger, None)
            last = ledger.last("start", "stop", "submit")
            if last and last["event"] != "stop":
                ledger.append("stop", status="cancelled", reason=None)
    return done or ["Nothing was running."]
