"""The driver as a batch job, and stopping a campaign wherever it runs."""

import math
import re
import shutil
import time
from dataclasses import dataclass
from pathlib import Path

from mlmf_hpc.analysis import history
from mlmf_hpc.analysis.result import Document
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.summary import summarise
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.site import Site
from mlmf_hpc.control.admission import admit
from mlmf_hpc.control.matching import Consent
from mlmf_hpc.control.rounds import decide
from mlmf_hpc.control.session import on_workers
from mlmf_hpc.errors import ClusterError, InputError
from mlmf_hpc.execution.backends.sites import ChosenSite
from mlmf_hpc.execution.dispatch import shapes
from mlmf_hpc.execution.jobs import accounts
from mlmf_hpc.execution.jobs.job_script import job_name, python, quoted, worker_options
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest
from mlmf_hpc.models.sources import find_sources
from mlmf_hpc.shipped import shipped
from mlmf_hpc.store import lock, manifest
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger

# How long `mlmf cancel` waits for the driver, and how often it looks. Judgements: the driver may take 20 s to close
# its workers and 20 s more to cancel their jobs.
STOP_SECONDS = 45.0
STOP_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Submission(Document):
    """The result of `mlmf submit`."""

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
    # Each driver job queues a successor to take over from it. A requeued job would queue a second one.
    request = JobRequest.for_workers(site, job_name(directory, driver=True))._replace(requeue=False)
    if nodes:
        request = request._replace(nodes=nodes)
    else:
        own = site.driver
        request = request._replace(
            cores=1,
            gpus=0,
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
    campaign: Campaign, path: Path, chosen: ChosenSite, nodes: int | None, consent: Consent, dry_run: bool
) -> Submission:
    """Submit the driver as a job. With `dry_run`, only make the directory and the script, to submit by hand."""
    directory = Directory(path)
    sources = find_sources(campaign)
    script = driver_script(chosen.site, directory, nodes)
    for fidelity in campaign.fidelities() if nodes else ():
        needs = campaign.needs(fidelity)
        seconds = shapes.declared_seconds(campaign, fidelity.on(""))
        fit = shapes.best_placement(chosen.site.model_copy(update={"pools": ()}), needs, seconds)
        if (
            not fit
            or fit.nodes > 1
            or (seconds >= (chosen.site.walltime or 0) and chosen.site.pools and not needs.restartable)
        ):
            raise InputError(
                f"a run of {fidelity.model} at level {fidelity.level} needs a job of its own, so leave --nodes out"
            )
    scheduler = SCHEDULERS[chosen.site.scheduler]
    if not dry_run and (queued := accounts.in_queue(scheduler, directory, driver=True)):
        raise InputError(f"{path} already has a driver in the queue (job {min(queued)}); `mlmf cancel` removes it")
    manifest.prepare(directory)
    with lock.Lock(directory):
        opened = admit(campaign, sources, directory, chosen.keys, consent, on_workers(directory, chosen))
        if not directory.functions.exists() and any(callable(getattr(m, "python", None)) for m in campaign.models):
            raise InputError(
                "the models cannot be pickled for a job; put them in a file, and name them as 'model.py:f'"
            )
        directory.jobs.mkdir(exist_ok=True)
        directory.driver_script.write_text(script, "utf-8", "surrogateescape")
        converged = _has_nothing_to_run(opened)
        if dry_run or converged:
            return Submission(str(path), str(directory.driver_script), converged=converged)
        opened.ledger.append("submit")
    return Submission(str(path), str(directory.driver_script), scheduler.submit(directory.driver_script))


def _has_nothing_to_run(opened: StoredCampaign) -> bool:
    if history.state(opened.directory, opened.ledger) != "converged" or history.changed_models(opened.ledger):
        return False
    # An output may have been added, with a target that the stored runs do not meet.
    return opened.reading(
        lambda own: summarise(own).status == "converged" and decide(own.study, own.lengths()).verdict == "converged"
    )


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
    if driver := lock.holder(directory):
        lock.ask_to_stop(directory)
        deadline = time.monotonic() + STOP_SECONDS
        while lock.holder(directory) and time.monotonic() < deadline:
            time.sleep(STOP_POLL_SECONDS)
        done.append(f"Stopped the driver, {driver}.")
    if scheduler:
        accounts.empty(scheduler, directory, driver=True)
        done += [f"Cancelled job {name}." for name in accounts.empty(scheduler, directory, driver=False)]
    if driver := lock.holder(directory):
        raise ClusterError(f"the driver, {driver}, has not stopped yet; it will after its run in progress")
    if done:
        with lock.Lock(directory):
            ledger = Ledger(directory)
            accounts.settle(directory, ledger, None)
            shutil.rmtree(directory.orders, ignore_errors=True)
            last = ledger.last("start", "stop", "submit")
            if last and last["event"] != "stop":
                ledger.append("stop", status="cancelled", reason=None)
    return done or ["Nothing was running."]
