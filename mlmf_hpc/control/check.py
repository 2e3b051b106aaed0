"""Trying each model once, on this machine or in a probe job, before any more core-time is spent."""

import itertools
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ModelSpec
from mlmf_hpc.control.change import Change
from mlmf_hpc.control.check_runners import CheckRunner, Probe, local_runner, probe_job_runner
from mlmf_hpc.control.damage_check import DamageRead, check_fields
from mlmf_hpc.control.effects import Effects
from mlmf_hpc.control.level_comparison import LevelComparison, with_quick_levels
from mlmf_hpc.control.matching import Consent
from mlmf_hpc.documents import Document
from mlmf_hpc.errors import InputError, ModelError
from mlmf_hpc.estimators.columns import Fidelity
from mlmf_hpc.execution.backends.sites import ChosenSite
from mlmf_hpc.execution.batch import Batch, Context
from mlmf_hpc.execution.dispatch.failures import describe
from mlmf_hpc.execution.dispatch.losses import stuck
from mlmf_hpc.execution.jobs.job_script import worker_script
from mlmf_hpc.messages import Message
from mlmf_hpc.models.sources import Sources, find_sources
from mlmf_hpc.store import given_files, grids, manifest, shard
from mlmf_hpc.store.directory import Directory


@dataclass(frozen=True)
class Trial:
    """One test run of a model."""

    model: str
    level: int
    seconds: float
    outputs: dict[str, float]  # of a field, its mean
    shapes: dict[str, list[int]] | None = None  # of the fields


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
    damages: dict[str, DamageRead] | None = None  # by output


class _TestRuns:
    """Single runs in a temporary directory. A `step` is a level's position."""

    def __init__(self, campaign: Campaign, directory: Directory, runner: CheckRunner) -> None:
        self._campaign = campaign
        self._directory = directory
        self._runner = runner
        self._stamps = itertools.count()

    def run(self, model: ModelSpec, sample: Array | None = None, step: int = 0) -> tuple[Array, float]:
        """Its outputs and seconds. It is on the coarsest level's stream, so that every level has the same sample."""
        level = self._campaign.levels_of(model)[step]
        column = self._campaign.hierarchy().column(model.name, 0)._replace(level=level)
        inputs = None if sample is None else tuple(sample)
        needs = model.needs(step)
        batch = Batch(column, 0, 1, stamp=next(self._stamps), cores=needs.cores, inputs=inputs, gpus=needs.gpus)
        receipt = self._runner.run(batch)
        if receipt and receipt.failure:
            error = ModelError(describe(column, receipt.failure))
            error.timed_out = receipt.failure.timed_out
            raise error
        if receipt and receipt.shard:
            rows = shard.read(self._directory.shards / receipt.shard.name, 0, 1, ["outputs"])
            return rows["outputs"][0], receipt.longest
        if receipt and receipt.is_stuck:
            raise stuck(batch, receipt, "")
        if receipt and receipt.error:
            raise receipt.error
        raise ModelError(f"{model.name} killed the process that ran it")

    def trial(self, model: ModelSpec, step: int, outputs: Array, seconds: float) -> Trial:
        named_outputs = dict(zip(self._campaign.returned_names, outputs.tolist(), strict=True))
        level = self._campaign.levels_of(model)[step]
        shapes = {}
        for field in self._campaign.fields:
            grid = grids.run_grid(self._directory, field.name, Fidelity(model.name, level))
            shapes[field.name] = list(grid.shape)
        return Trial(model.name, level, seconds, named_outputs, shapes or None)


def check(
    campaign: Campaign, chosen: ChosenSite, directory: Path, probe: bool = False, vary: bool | None = None
) -> Check:
    """Run each model at its coarsest level on the campaign's first sample, as a worker would.

    Then change each input in turn: always if `vary` is true, and if it is None, only where that is quick. Unless it
    is false, also compare the levels that are quick to run on this machine.
    """
    if probe and not chosen.site.has_queue:
        raise InputError(
            Message("{--probe} sends a job to a scheduler, so it needs {--site} with a site file or profile")
        )
    script = None
    if chosen.site.has_queue:
        script = worker_script(chosen.site, Directory(directory))
    one_attempt = _with_one_attempt(campaign).flattened()
    sources = find_sources(campaign)
    parent = None
    if probe:  # Its folder goes beside the future campaign directory, to test the same file system.
        parent = next(folder for folder in directory.absolute().parents if folder.is_dir())
    with tempfile.TemporaryDirectory(prefix="mlmf-check-", dir=parent) as folder:
        temporary = Directory(Path(folder))
        temporary.shards.mkdir()
        given_files.record(temporary, campaign)
        if probe:
            open_runner = probe_job_runner(Context(chosen.adapt(one_attempt), temporary, sources), chosen)
        else:
            open_runner = local_runner(Context(one_attempt, temporary, sources))
        with open_runner as runner:
            checked = _try_models(campaign, temporary, runner, vary, compares_levels=vary is not False and not probe)
    checked = replace(checked, job_script=script)
    if not manifest.is_begun(Directory(directory)):
        return checked
    return _with_changes(checked, campaign, sources, Directory(directory))


def _with_one_attempt(campaign: Campaign) -> Campaign:
    """The campaign, such that a failure is reported at once."""
    models = [with_quick_levels(campaign), *campaign.models[1:]]
    return campaign.replace(
        method=campaign.method.model_copy(update={"on_failure": "stop"}),
        models=[model.model_copy(update={"retries": 0}) for model in models],
    )


def _try_models(
    campaign: Campaign, directory: Directory, runner: CheckRunner, vary: bool | None, compares_levels: bool
) -> Check:
    """Every variant is run. The levels and the inputs are tried in the first alternative."""
    variants = campaign.flattened().models
    runs = _TestRuns(campaign.flattened(), directory, runner)
    results = [runs.run(model) for model in variants]
    trials = []
    for model, (outputs, seconds) in zip(variants, results, strict=True):
        trials.append(runs.trial(model, 0, outputs, seconds))
    campaign = campaign.running(variants[0].name)

    high_fidelity = campaign.models[0]
    first_outputs, first_seconds = results[0]
    if runner.needs_own_job(campaign.hierarchy().column(high_fidelity.name, 0)) and vary is None:
        vary = False  # Each run would wait in the queue again.
    comparison = LevelComparison(campaign, directory, first_outputs, first_seconds)
    if compares_levels:
        comparison.run(lambda step: runs.run(high_fidelity, step=step))
    damages, of_fields = check_fields(campaign, directory)
    effects = Effects(campaign, lambda sample: runs.run(high_fidelity, sample)[0], first_outputs, first_seconds, vary)
    comparison.judge(effects.seen)

    finer_trials = []
    for step, (outputs, seconds) in enumerate(comparison.finer, 1):
        finer_trials.append(runs.trial(high_fidelity, step, outputs, seconds))
    return Check(
        name=campaign.name,
        inputs=campaign.sampler().named(effects.first_sample),
        models=trials,
        inputs_without_effect=effects.without_effect,
        variation=" ".join(filter(None, [effects.summary, comparison.summary])),
        warnings=effects.warnings + comparison.warnings + of_fields,
        probe=runner.probe,
        levels=finer_trials or None,
        damages=damages or None,
    )


def _with_changes(checked: Check, campaign: Campaign, sources: Sources, directory: Directory) -> Check:
    """Add what `mlmf run` would do to the runs in this directory."""
    change = Change(campaign, sources, directory, Consent())
    refusal = change.refusal()
    hours = sum(piece.core_seconds for piece in change.unused) / 3600
    if refusal:
        return replace(checked, changes=[f"`mlmf run` would stop: {refusal}"], unused_core_hours=hours)
    return replace(checked, changes=change.notes() + change.warnings(), unused_core_hours=hours)
