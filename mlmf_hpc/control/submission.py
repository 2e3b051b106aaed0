"""The driver as a batch job, and stopping a campaign wherever it runs."""

import math
import re
import time
from dataclasses import dataclass
from pathlib import Path

from mlmf_hpc.analysis import history
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.summary import standing
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.site import Site
from mlmf_hpc.control import leftovers
from mlmf_hpc.control.admission import admit
from mlmf_hpc.control.matching import Consent
from mlmf_hpc.control.session import on_workers
from mlmf_hpc.documents import Document
from mlmf_hpc.errors import ClusterError, InputError, some
from mlmf_hpc.execution.backends.sites import ChosenSite
from mlmf_hpc.execution.dispatch import shapes
from mlmf_hpc.execution.jobs import accounts
from mlmf_hpc.execution.jobs.job_script import python, quoted, worker_options
from mlmf_hpc.execution.jobs.naming import establish, job_name
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest, Scheduler
from mlmf_hpc.messages import Message
from mlmf_hpc.models.sources import find_sources
from mlmf_hpc.shipped import shipped
from mlmf_hpc.store import lock, manifest
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger

# How long `mlmf cancel` waits for the driver, which may take 20 s to close its workers and 20 s to cancel their jobs.
STOP_SECONDS = 45.0
# How often it looks whether the driver has stopped.
STOP_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Submission(Document):
    """The result of `mlmf submit`."""

    directory: str
    script: str
    job: str | None = None
    converged: bool = False  # so nothing was submitted


def _driver_request(site: Site, directory: Directory, nodes: int | None) -> JobRequest:
    # Each driver job queues a successor to take over from it. A requeued job would queue a second one.
    request = JobRequest.for_workers(site, job_name(directory, driver=True))._replace(requeue=False)
    if nodes:
        return request._replace(nodes=nodes)
    driver = site.driver
    if driver.directives is not None:
        request = request._replace(directives=driver.directives)
    return request._replace(
        cores=1,
        gpus=0,
        mebibytes=driver.memory,
        seconds=driver.walltime or request.seconds,
        queue=driver.queue or request.queue,
    )


def driver_script(site: Site, directory: Directory, nodes: int | None) -> str:
    """One of jobscripts/, with its settings replaced. With `nodes`, the workers share the driver's job."""
    kind = "allocation" if nodes else "driver"
    template = shipped("jobscripts") / f"{site.scheduler}-{kind}.sh"
    if not template.exists():
        raise InputError(
            Message(
                "submit needs a site whose scheduler is slurm or pbs, not {scheduler}; "
                "elsewhere use `{mlmf run}`, under tmux or nohup",
                scheduler=site.scheduler,
            )
        )
    request = _driver_request(site, directory, nodes)
    settings = [
        SCHEDULERS[site.scheduler].header(request),
        f"walltime_seconds={math.ceil(request.seconds)}",
        f"cores={request.cores * request.nodes}",
        f"python={python(site)}",
        f"directory={quoted(directory.root.absolute())}",
        'arguments=(resume "$directory")',
    ]
    if nodes:
        settings.append(f"worker_options=({worker_options(site)})")
    prologue = site.prologue or [":"]  # A shell function cannot be empty.
    settings += ["prologue() {", *prologue, "}"]
    block = re.compile(r"(?ms)(?<=^# Settings\n).*?(?=^# End of settings\n)")
    return block.sub(lambda _: "\n".join(settings) + "\n", template.read_text("utf-8"))


def submit(
    campaign: Campaign, path: Path, chosen: ChosenSite, nodes: int | None, consent: Consent, dry_run: bool
) -> Submission:
    """Submit the driver as a job. With `dry_run`, only make the directory and the script, to submit by hand."""
    directory = Directory(path)
    sources = find_sources(campaign)
    driver_script(chosen.site, directory, nodes)  # This raises if there can be none.
    if nodes:
        _check_runs_fit_one_allocation(campaign.flattened(), chosen.site)
    scheduler = SCHEDULERS[chosen.site.scheduler]
    if not dry_run:
        queued = accounts.in_queue(scheduler, directory, driver=True)
        if queued:
            raise InputError(
                Message(
                    "{path} already has a driver in the queue (job {job}); `{mlmf cancel}` removes it",
                    path=path,
                    job=min(queued),
                )
            )
    manifest.prepare(directory)
    with lock.Lock(directory):
        opened = admit(campaign, sources, directory, chosen.keys, consent, on_workers(directory, chosen))
        has_functions = any(callable(getattr(model, "python", None)) for model in campaign.flattened().models)
        if has_functions and not directory.functions.exists():
            raise InputError(
                "the models cannot be pickled for a job; put them in a file, and name them as 'model.py:f'"
            )
        establish(directory, opened.ledger)
        directory.driver_script.write_text(driver_script(chosen.site, directory, nodes), "utf-8", "surrogateescape")
        converged = _has_nothing_to_run(opened)
        if dry_run or converged:
            return Submission(str(path), str(directory.driver_script), converged=converged)
        opened.ledger.append("submit")
    job = scheduler.submit(directory.driver_script)
    return Submission(str(path), str(directory.driver_script), job)


def _check_runs_fit_one_allocation(campaign: Campaign, site: Site) -> None:
    without_pools = site.model_copy(update={"pools": ()})
    for fidelity in campaign.fidelities():
        needs = campaign.needs(fidelity)
        seconds = shapes.declared_seconds(campaign, fidelity.on(""))
        placement = shapes.best_placement(without_pools, needs, seconds)
        needs_longer_pool = site.pools and seconds >= (site.walltime or 0) and not needs.restartable
        if not placement or placement.nodes > 1 or needs_longer_pool:
            raise InputError(
                Message(
                    "a run of {model} at level {level} needs a job of its own, so leave {--nodes} out",
                    model=fidelity.model,
                    level=fidelity.level,
                )
            )


def _has_nothing_to_run(opened: StoredCampaign) -> bool:
    if history.state(opened.directory, opened.ledger) != "converged" or history.changed_models(opened.ledger):
        return False
    # An output may have been added, with a target that the stored runs do not meet.
    return opened.reading(_meets_target)


def _meets_target(opened: StoredCampaign) -> bool:
    status, _ = standing(opened)
    return status == "converged" and opened.planner.decide(opened.lengths()).verdict == "converged"


def cancel(path: Path) -> list[str]:
    """Stop the driver and every job. Returns what was done, in sentences."""
    opened = StoredCampaign.open(path)
    directory = opened.directory
    scheduler = accounts.last_scheduler(opened.directory)
    done = []
    directory.waiting_successor.unlink(missing_ok=True)
    if scheduler:
        # Cancel queued successor jobs first, or one would start as the driver's job ends.
        waiting = accounts.in_queue(scheduler, directory, driver=True)
        scheduler.cancel([name for name, queued in waiting.items() if queued.state == "pending"])
        done += [f"Cancelled the driver's job {name}." for name in waiting]
    driver = lock.holder(directory, wait=True)
    if driver:
        _stop_driver(directory)
        done.append(f"Stopped the driver, {driver}.")
    if scheduler:
        accounts.empty(scheduler, directory, driver=True)
        cancelled = accounts.empty(scheduler, directory, driver=False)
        if cancelled:
            done.append(f"Cancelled {'job' if len(cancelled) == 1 else 'jobs'} {some(cancelled, 20)}.")
    if driver and lock.holder(directory, wait=True):
        raise ClusterError(f"the driver, {driver}, has not stopped yet; it will after its run in progress")
    if done or leftovers.has_orders(directory):
        _record_cancellation(directory, scheduler, has_stopped_work=bool(done))
    return done or ["Nothing was running."]


def _stop_driver(directory: Directory) -> None:
    lock.ask_to_stop(directory)
    deadline = time.monotonic() + STOP_SECONDS
    while lock.is_unreleased(directory) and time.monotonic() < deadline:
        time.sleep(STOP_POLL_SECONDS)


def _record_cancellation(directory: Directory, scheduler: Scheduler | None, has_stopped_work: bool) -> None:
    with lock.Lock(directory):
        accounts.Inheritance(directory, Ledger(directory)).settle()
        # A job that is slow to go keeps its claim, and the next driver waits for it.
        if not scheduler or not leftovers.may_be_at_work(directory):
            leftovers.close(directory)
        ledger = Ledger(directory)
        last = ledger.last("start", "stop", "submit")
        if has_stopped_work and last and last.get("status", "interrupted") in ("interrupted", "paused"):
            ledger.append("stop", status="cancelled", reason=None)
