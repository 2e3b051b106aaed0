"""Trying each model once, on this machine or in a probe job, before any more core-time is spent."""

import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, cast

from mlmf_hpc.cluster import node
from mlmf_hpc.cluster.batch import Batch, Context, Receipt
from mlmf_hpc.cluster.failures import describe
from mlmf_hpc.cluster.job_script import worker_script
from mlmf_hpc.cluster.workers import Demand, Seat
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.driver.result import Document
from mlmf_hpc.driver.sites import ChosenSite
from mlmf_hpc.errors import ClusterError, InputError, ModelError
from mlmf_hpc.models.sources import find_sources
from mlmf_hpc.store import shard
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger

if TYPE_CHECKING:
    from mlmf_hpc.cluster.dask_workers import DaskWorkers

log = logging.getLogger("mlmf_hpc")


@dataclass(frozen=True)
class Trial:
    model: str
    level: int
    seconds: float
    outputs: dict[str, float]


@dataclass(frozen=True)
class Probe:
    job: str | None
    host: str
    scratch: str
    start_up_seconds: float


@dataclass(frozen=True)
class Check(Document):
    name: str
    inputs: dict[str, float]
    models: list[Trial]
    job_script: str | None = None
    probe: Probe | None = None


class _Here:
    probe: Probe | None = None

    def __init__(self, worker: node.Node) -> None:
        self.run = worker.run


class _InJob:
    def __init__(self, workers: "DaskWorkers") -> None:
        self._workers = workers
        self._seat()
        report = workers.reports[0]
        self.probe: Probe | None = Probe(report.job, report.host, report.scratch, report.age)

    def _seat(self) -> Seat:
        said = ""
        while not (seats := self._workers.seats(Demand(1, 1))):
            if said != (said := self._workers.waiting_for()):
                log.info("probe job: %s", said)
            time.sleep(0.1)
        return seats[0]

    def run(self, batch: Batch) -> Receipt | None:
        seat = self._seat()
        seat.busy = seat.cores
        self._workers.start(batch._replace(end_within=seat.deadline - time.monotonic()), seat)
        while not (finished := self._workers.finished(0.2)):
            self._workers.seats(Demand(1, 1))
        receipt = finished[0][1]
        if receipt is None or receipt.abandoned:
            raise ClusterError(f"the probe job ended while it ran {batch.column.model}; is its walltime enough?")
        return receipt


@contextmanager
def _runner(context: Context, probe: ChosenSite | None) -> Iterator[_Here | _InJob]:
    if probe:
        context.directory.manifest.touch()
        with probe.opener()(context, Ledger(context.directory)) as workers:
            yield _InJob(cast("DaskWorkers", workers))
        return
    worker = node.Node(node.Setup.of(context), str(context.directory.root))
    try:
        yield _Here(worker)
    finally:
        worker.close()


def check(campaign: Campaign, chosen: ChosenSite, directory: Path, probe: bool = False) -> Check:
    """Run each model at its coarsest level on the campaign's first sample, as a worker would."""
    if probe and not chosen.site.has_queue:
        raise InputError("--probe sends a job to a scheduler, so it needs --site with a site file or profile")
    script = worker_script(chosen.site, Directory(directory)) if chosen.site.has_queue else None
    once = campaign.replace(
        method=campaign.method.model_copy(update={"on_failure": "stop"}),
        models=[model.model_copy(update={"retries": 0}) for model in campaign.models],
    )
    sources, trials = find_sources(campaign), []
    # A probe's folder lies where the campaign directory will, to try the same file system.
    beside = next(folder for folder in directory.absolute().parents if folder.is_dir()) if probe else None
    with tempfile.TemporaryDirectory(prefix="mlmf-check-", dir=beside) as folder:
        place = Directory(Path(folder))
        place.shards.mkdir()
        with _runner(
            Context(chosen.adapt(once) if probe else once, place, sources), chosen if probe else None
        ) as runner:
            for model in campaign.models:
                column = campaign.hierarchy().column(model.name, 0)
                receipt = runner.run(Batch(column, 0, 1, cores=model.cores))
                if receipt and receipt.failure:
                    raise ModelError(describe(column, receipt.failure))
                if not receipt or not receipt.shard:
                    raise (receipt and receipt.error) or ModelError(f"{model.name} killed the process that ran it")
                rows = shard.read(place.shards / receipt.shard.name, 0, 1)
                outputs = dict(zip(campaign.output_names, rows["outputs"][0].tolist(), strict=True))
                trials.append(Trial(model.name, column.level, receipt.longest, outputs))
    inputs = dict(zip(campaign.sampler().names, rows["inputs"][0].tolist(), strict=True))
    return Check(campaign.name, inputs, trials, script, runner.probe)
