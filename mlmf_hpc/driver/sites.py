"""Choosing the workers for a site."""

import functools
import logging
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from mlmf_hpc.cluster.batch import Context
from mlmf_hpc.cluster.processes import local_cores
from mlmf_hpc.cluster.schedulers import SCHEDULERS
from mlmf_hpc.cluster.schedulers.protocol import Request
from mlmf_hpc.cluster.workers import Workers
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ProgramSpec
from mlmf_hpc.config.site import ON_THIS_MACHINE, Site, SiteName, site_keys
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.store.ledger import Ledger

log = logging.getLogger("mlmf_hpc")

Opener = Callable[[Context, Ledger], AbstractContextManager[Workers]]


@dataclass(frozen=True)
class ChosenSite:
    site: Site
    keys: dict[str, Any]  # as the user wrote them, to be stored for `resume`

    @classmethod
    def of(cls, name: SiteName, campaign: Campaign, workers: int | None = None) -> "ChosenSite":
        keys, source = site_keys(name), "site" if isinstance(name, Mapping) else name
        known = [*SCHEDULERS, *ON_THIS_MACHINE]
        if "scheduler" in keys and keys["scheduler"] not in known:
            given = str(keys["scheduler"])
            raise InputError(f"{source}: scheduler cannot be {given!r}; {suggest(given, known)}")
        site = Site.of(keys, source)
        if workers is not None:
            if workers < 1:
                raise InputError(f"workers must be at least 1, not {workers}")
            keys = keys | {"max_jobs" if site.has_queue else "cores": workers}
            site = Site.of(keys, source)
        if site.has_queue:
            _check_fit(site, campaign, source)
        return cls(site, keys)

    @property
    def cores(self) -> int:
        """The most that can work at once."""
        site = self.site
        return (
            1
            if site.scheduler == "serial"
            else (site.cores or local_cores()) * (site.max_jobs if site.has_queue else 1)
        )

    def adapt(self, campaign: Campaign) -> Campaign:
        """The campaign as this site's workers run it."""
        if not self.site.launcher:
            return campaign
        launched = {"launcher": self.site.launcher}
        models = [m.model_copy(update=launched) if isinstance(m, ProgramSpec) else m for m in campaign.models]
        return campaign.replace(models=models)

    def opener(self, client: Any = None) -> Opener:
        # dask takes a second to import, so only the site in use is imported.
        if client is not None:
            from mlmf_hpc.cluster.dask_workers import DaskWorkers

            return functools.partial(DaskWorkers, client, scratch=self.site.scratch)
        if self.site.scheduler == "serial":
            from mlmf_hpc.cluster.serial import serial_workers

            return lambda context, ledger: serial_workers(context)
        if self.site.scheduler == "local":
            from mlmf_hpc.cluster.local import local_workers

            return functools.partial(local_workers, site=self.site)
        from mlmf_hpc.cluster.queue_workers import queue_workers

        return functools.partial(queue_workers, site=self.site)


def _check_fit(site: Site, campaign: Campaign, source: object) -> None:
    request = Request.for_workers(site, "")
    for advice in SCHEDULERS[site.scheduler].advice(request):
        log.warning("%s: %s", source, advice)
    for model in campaign.models:
        if model.cores > request.cores:
            raise InputError(
                f"{source}: cores is {request.cores}, but model {model.name} needs {model.cores}; raise it"
            )
        # Only a warning, since declared costs are often in units of their own.
        if model.cost and max(model.cost) / model.cores > request.seconds:
            log.warning("%s: walltime is shorter than the declared cost of a run of %s", source, model.name)
