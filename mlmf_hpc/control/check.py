"""Trying each model once, on this machine or in a probe job, before any more core-time is spent."""

import itertools
import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, cast

from mlmf_hpc.analysis.result import Document
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ModelSpec
from mlmf_hpc.control.change import Change
from mlmf_hpc.control.effects import Effects
from mlmf_hpc.control.level_comparison import LevelComparison, with_quick_levels
from mlmf_hpc.control.matching import Consent
from mlmf_hpc.errors import ClusterError, InputError, ModelError
from mlmf_hpc.estimators.columns import Fidelity
from mlmf_hpc.execution.backends.own_jobs import OwnJobs
from mlmf_hpc.execution.backends.sites import ChosenSite
from mlmf_hpc.execution.batch import Batch, Context, Receipt
from mlmf_hpc.execution.dispatch.failures import describe
from mlmf_hpc.execution.dispatch.job_dispatcher import JobDispatcher
from mlmf_hpc.execution.dispatch.run_book import RunBook
from mlmf_hpc.execution.dispatch.workers import Demand
from mlmf_hpc.execution.jobs.job_script import worker_script
from mlmf_hpc.execution.worker import node
from mlmf_hpc.models.sources import find_sources
from mlmf_hpc.store import grids, manifest, shard
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Store

if TYPE_CHECKING:
    from mlmf_hpc.execution.backends.dask_workers import DaskWorkers

log = logging.getLogger("mlmf_hpc")

# How often to look for the probe job's worker, and for its result. Judgements: quick response against load.
WORKER_POLL_SECONDS, RESULT_POLL_SECONDS = 0.1, 0.2


@dataclass(frozen=True)
class Trial:
    """One test run of a model."""

    model: str
    level: int
    seconds: float
    outputs: dict[str, float]  # of a field, its mean
    shapes: dict[str, list[int]] | None = None  # of the fields


@dataclass(frozen=True)
class Probe:
    """Where the test job of `mlmf check --probe` ran, and how long it took to start."""

    job: str | None
    host: str
    scratch: str
    start_up_seconds: float


@dataclass(frozen=True)
class Check(Document):
    """The result of `mlmf check`."""

    name: str
    inputs: dict[str, float | str]
    models: list[Trial]
    inputs_without_effect: list[str]
    variation: str  # a sentence on how the inputs were varied
    warnings: list[str]
    job_script: str | None = None
    probe: Probe | None = None
    changes: list[str] | None = None  # what `mlmf run` would do to the runs in the directory, if there is one
    unused_core_hours: float | None = None  # of those that it would leave unused
    levels: list[Trial] | None = None  # the high-fidelity model's finer levels on the same sample, where that is quick


class _LocalRunner:
    probe: Probe | None = None

    def __init__(self, worker: node.Node) -> None:
        self.run = worker.run


class _ProbeJobRunner:
    """Each run goes where a campaign would send it: to a worker, or to a job of its own."""

    probe: Probe | None = None

    def __init__(self, stack: ExitStack, context: Context, chosen: ChosenSite) -> None:
        self._stack = stack
        self._context = context
        self._chosen = chosen
        self._ledger = Ledger(context.directory)
        campaign = context.campaign
        self._said = ""
        self._jobs = OwnJobs(
            lambda s: replace(context, campaign=chosen.adapt(campaign, s)), chosen.site, self._ledger, "", None
        )
        stack.enter_context(self._jobs.fleet)
        self._job_dispatcher = JobDispatcher(RunBook(campaign, Store(context.directory), self._ledger), self._jobs)
        self.takes = self._job_dispatcher.takes

    @cached_property
    def _workers(self) -> "DaskWorkers":
        opened = self._chosen.opener(jobs=self._jobs)(self._context, self._ledger)
        return cast("DaskWorkers", self._stack.enter_context(opened))

    def _wait(self) -> None:
        if self._said != (said := self._jobs.waiting_for() or "waiting for its start"):
            self._said = said
            log.info("probe job: %s", said)
        time.sleep(WORKER_POLL_SECONDS)

    def run(self, batch: Batch) -> Receipt | None:
        receipt = self._in_own_job(batch) if self.takes(batch.column) else self._on_worker(batch)
        if receipt is None or receipt.abandoned:
            raise ClusterError(f"the probe job ended while it ran {batch.column.model}; is its walltime enough?")
        return receipt

    def _on_worker(self, batch: Batch) -> Receipt | None:
        while not (seats := self._workers.seats(Demand(1, 1))):
            self._wait()
        seat = seats[0]
        report = self._workers.reports[0]
        self.probe = Probe(report.job, report.host, report.scratch, report.age)
        seat.busy = seat.cores
        self._workers.start(batch._replace(end_within=seat.deadline - time.monotonic()), seat)
        while not (finished := self._workers.finished(RESULT_POLL_SECONDS)):
            self._workers.seats(Demand(1, 1))
        return finished[0][1]

    def _in_own_job(self, batch: Batch) -> Receipt | None:
        self._job_dispatcher.submit_alone(batch)
        while not (ended := self._jobs.ended()):
            self._wait()
        order, outcome, _, refusal, never_started = ended[0]
        if error := refusal or never_started:
            raise error
        if outcome and not self.probe:
            self.probe = Probe(order.job, outcome.host, outcome.scratch, outcome.start_up_seconds)
        return outcome.receipts[0][1] if outcome and outcome.receipts else None


@contextmanager
def _runner(context: Context, probe: ChosenSite | None) -> Iterator[_LocalRunner | _ProbeJobRunner]:
    if probe:
        context.directory.manifest.touch()
        with ExitStack() as stack:
            yield _ProbeJobRunner(stack, context, probe)
        return
    worker = node.Node(node.Setup.of(context), str(context.directory.root))
    try:
        yield _LocalRunner(worker)
    finally:
        worker.close()


def check(
    campaign: Campaign, chosen: ChosenSite, directory: Path, probe: bool = False, vary: bool | None = None
) -> Check:
    """Run each model at its coarsest level on the campaign's first sample, as a worker would.

    Then change each input in turn: always if `vary` is true, and if it is None, only where that is quick. Unless it
    is false, also compare the levels that are quick to run on this machine.
    """
    if probe and not chosen.site.has_queue:
        raise InputError("--probe sends a job to a scheduler, so it needs --site with a site file or profile")
    script = worker_script(chosen.site, Directory(directory)) if chosen.site.has_queue else None
    once = campaign.replace(
        method=campaign.method.model_copy(update={"on_failure": "stop"}),
        models=[
            model.model_copy(update={"retries": 0}) for model in (with_quick_levels(campaign), *campaign.models[1:])
        ],
    )
    sources = find_sources(campaign)
    # Put a probe's folder beside the future campaign directory, to test the same file system.
    beside = next(folder for folder in directory.absolute().parents if folder.is_dir()) if probe else None
    with tempfile.TemporaryDirectory(prefix="mlmf-check-", dir=beside) as folder:
        place = Directory(Path(folder))
        place.shards.mkdir()
        grids.record(place, grids.read_given_files(campaign))
        with _runner(
            Context(chosen.adapt(once) if probe else once, place, sources), chosen if probe else None
        ) as runner:
            stamps = itertools.count()

            def run(model: ModelSpec, sample: Array | None = None, step: int = 0) -> tuple[Array, float]:
                """On the coarsest level's stream, so that every level has the same sample."""
                column = campaign.hierarchy().column(model.name, 0)._replace(level=campaign.levels_of(model)[step])
                inputs = None if sample is None else (*sample,)
                needs = model.needs(step)
                receipt = runner.run(Batch(column, 0, 1, next(stamps), needs.cores, inputs=inputs, gpus=needs.gpus))
                if receipt and receipt.failure:
                    raise ModelError(describe(column, receipt.failure))
                if not receipt or not receipt.shard:
                    raise (receipt and receipt.error) or ModelError(f"{model.name} killed the process that ran it")
                return shard.read(place.shards / receipt.shard.name, 0, 1, ["outputs"])["outputs"][0], receipt.longest

            def trial(model: ModelSpec, step: int, outputs: Array, seconds: float) -> Trial:
                named = dict(zip(campaign.returned_names, outputs.tolist(), strict=True))
                level = campaign.levels_of(model)[step]
                shapes = {
                    o.name: list(grids.run_grid(place, o.name, Fidelity(model.name, level)).shape)
                    for o in campaign.fields
                }
                return Trial(model.name, level, seconds, named, shapes or None)

            best = campaign.models[0]
            found = [run(model) for model in campaign.models]
            trials = [trial(model, 0, *own) for model, own in zip(campaign.models, found, strict=True)]
            # Each run in a job of its own would wait in the queue again.
            queues = isinstance(runner, _ProbeJobRunner) and runner.takes(
                campaign.hierarchy().column(campaign.models[0].name, 0)
            )
            vary = bool(vary) if queues else vary
            comparison = LevelComparison(campaign, place, *found[0])
            if vary is not False and not probe:
                comparison.run(lambda step: run(best, step=step))
            effects = Effects(campaign, lambda sample: run(best, sample)[0], *found[0], vary)
            comparison.judge(effects.seen)
            finer = [trial(best, step, *own) for step, own in enumerate(comparison.finer, 1)]
    inputs = campaign.sampler().named(effects.first_sample)
    checked = Check(
        name=campaign.name,
        inputs=inputs,
        models=trials,
        inputs_without_effect=effects.none,
        variation=" ".join(filter(None, [effects.summary, comparison.summary])),
        warnings=effects.warnings + comparison.warnings,
        job_script=script,
        probe=runner.probe,
        levels=finer or None,
    )
    if not manifest.is_begun(Directory(directory)):
        return checked
    change = Change(campaign, sources, Directory(directory), Consent())
    refusal = change.refusal()
    hours = sum(piece.core_seconds for piece in change.unused) / 3600
    changes = [f"`mlmf run` would stop: {refusal}"] if refusal else [*change.notes(), *change.warnings()]
    return replace(checked, changes=changes, unused_core_hours=hours)
