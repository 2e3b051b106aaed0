"""Choosing the workers for a site."""

import functools
import hashlib
import logging
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import RESOURCES, ModelSpec, ProgramSpec
from mlmf_hpc.config.site import ON_THIS_MACHINE, Site, SiteName, site_keys
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.estimators.columns import Fidelity
from mlmf_hpc.execution.backends.cores import local_cores
from mlmf_hpc.execution.backends.own_jobs import OwnJobs
from mlmf_hpc.execution.batch import Context
from mlmf_hpc.execution.dispatch import shapes
from mlmf_hpc.execution.dispatch.workers import Workers
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest
from mlmf_hpc.formatting import duration
from mlmf_hpc.store.ledger import Ledger

log = logging.getLogger("mlmf_hpc")

Opener = Callable[[Context, Ledger], AbstractContextManager[Workers]]


@dataclass(frozen=True)
class ChosenSite:
    """A validated site, with the command line's --workers applied."""

    site: Site
    keys: dict[str, Any]  # as the user wrote them, to be stored for `resume`

    @classmethod
    def of(cls, name: SiteName, campaign: Campaign, workers: int | None = None) -> "ChosenSite":
        keys = site_keys(name)
        source = "site" if isinstance(name, Mapping) else name
        known = [*SCHEDULERS, *ON_THIS_MACHINE]
        if "scheduler" in keys and str(keys["scheduler"]).lower() not in known:
            given = str(keys["scheduler"])
            raise InputError(f"{source}: scheduler cannot be {given!r}; {suggest(given, known)}")
        site = Site.of(keys, source)
        if workers is not None:
            if workers < 1:
                raise InputError(f"workers must be at least 1, not {workers}")
            workers_key = "max_jobs" if site.has_queue else "cores"
            keys = keys | {workers_key: workers}
            site = Site.of(keys, source)
        if site.has_queue:
            _log_advice(site, source)
            flattened = campaign.flattened()
            for fidelity in flattened.fidelities():
                _check_run_fits(site, flattened, fidelity, source)
        return cls(site, keys)

    @property
    def cores(self) -> int:
        """The most cores that can work at once."""
        if self.site.scheduler == "serial":
            return 1
        cores = self.site.cores or local_cores()
        if self.site.has_queue:
            return cores * self.site.max_jobs
        return cores

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.site.model_dump_json(exclude={"max_jobs", "max_array"}).encode()).hexdigest()[:16]

    def adapt(self, campaign: Campaign, shape: Site | None = None) -> Campaign:
        """The campaign with this site's launcher, such as srun, set on each model that is a program."""
        launcher = (shape or self.site).launcher
        if not launcher:
            return campaign
        models = []
        for model in campaign.models:
            if isinstance(model, ProgramSpec):
                model = model.model_copy(update={"launcher": launcher})
            models.append(model)
        return campaign.model_copy(update={"models": tuple(models)})

    def opener(self, client: Any = None, jobs: OwnJobs | None = None) -> Opener:
        """The function that starts this site's workers, or uses those of the given dask client."""
        # dask takes a second to import, so only the site in use is imported.
        if client is not None:
            from mlmf_hpc.execution.backends.dask_workers import DaskWorkers

            return functools.partial(DaskWorkers, client, scratch=self.site.scratch)
        if self.site.scheduler == "serial":
            from mlmf_hpc.execution.backends.serial import serial_workers

            return lambda context, ledger: serial_workers(context)
        if self.site.scheduler == "local":
            from mlmf_hpc.execution.backends.local import local_workers

            return functools.partial(local_workers, site=self.site)
        from mlmf_hpc.execution.backends.queue_workers import queue_workers

        return functools.partial(queue_workers, site=self.site, jobs=jobs)


def _log_advice(site: Site, source: object) -> None:
    advice = []
    for shape in site.shapes:
        advice += SCHEDULERS[site.scheduler].advice(JobRequest.for_workers(shape, ""))
    for sentence in dict.fromkeys(advice):
        log.warning("%s: %s", source, sentence)


def _check_run_fits(site: Site, campaign: Campaign, fidelity: Fidelity, source: object) -> None:
    """Check that some job of the site can hold a run of this model and level."""
    model = campaign.model(fidelity.model)
    needs = campaign.needs(fidelity)
    seconds = shapes.declared_seconds(campaign, fidelity.on(""))
    placement = shapes.best_placement(site, needs, seconds)
    run = f"{source}: a run of {fidelity.model} at level {fidelity.level}"
    if not placement:
        raise InputError(f"{run} {shapes.why_none(site, needs, seconds)}")
    if not SCHEDULERS[site.scheduler].places_runs and (placement.nodes > 1 or needs.gpus):
        raise InputError(f"{run} needs GPUs or several nodes, which can be booked only on Slurm and PBS")
    job_memory = site.shapes[placement.shape].memory or 0
    if needs.memory and needs.memory / placement.nodes + shapes.own_memory(1) > job_memory:
        log.warning("%s leaves mlmf-hpc under %d MiB of a job's memory; raise memory", run, shapes.own_memory(1))
    walltime = site.shapes[placement.shape].walltime or 0
    grace = model.stop_grace or 0
    if walltime and 2 * grace > walltime:
        raise InputError(
            f"{run} would be stopped {duration(grace)} before the end of a job of {duration(walltime)}, and so "
            "make little progress; shorten stop_grace to at most half of that, or raise walltime"
        )
    if needs.restartable or seconds < walltime:
        return
    if not _is_only_a_safety_limit(model, site):
        raise InputError(f"{run} {shapes.why_none(site, needs, seconds)}")
    log.warning("%s may take until its timeout, which no job has time for", run)


def _is_only_a_safety_limit(model: ModelSpec, site: Site) -> bool:
    """In a file of release 0.1, a timeout said nothing of how long a run takes."""
    resources_by_level = set(model.by_level()) & set(RESOURCES)
    has_later_keys = model.memory or model.gpus or site.pools or site.own_jobs or resources_by_level
    return not model.cost and not has_later_keys
