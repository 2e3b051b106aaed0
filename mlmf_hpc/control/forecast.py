"""What each estimator would cost over a range of epsilon, judged on the stored runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.summary import standing
from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.control.matching import Consent
from mlmf_hpc.control.session import driving
from mlmf_hpc.control.shift import Progress
from mlmf_hpc.documents import Document
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.estimators.allocation import effective_size
from mlmf_hpc.estimators.columns import Lengths, at_least
from mlmf_hpc.estimators.moments import FOLDS
from mlmf_hpc.estimators.registry import ESTIMATORS
from mlmf_hpc.execution.backends.sites import ChosenSite
from mlmf_hpc.inference.statistics.standard_deviation import StandardDeviation
from mlmf_hpc.messages import Message
from mlmf_hpc.numerics import MAX_COUNT, TINY
from mlmf_hpc.planning.budget import LEAST_PILOT
from mlmf_hpc.planning.learners import training
from mlmf_hpc.planning.learners.automatic import search_runs
from mlmf_hpc.planning.learners.emulator import EmulatorLearner
from mlmf_hpc.planning.learners.emulator_forecast import EmulatorForecast
from mlmf_hpc.planning.learners.hazard import HazardMaps
from mlmf_hpc.planning.planner import Planner
from mlmf_hpc.planning.targets.accuracy import Accuracy
from mlmf_hpc.sampling.roles import CANDIDATES

# The multiples of the target's epsilon that a plan shows.
FACTORS = (4.0, 2.0, 1.0, 0.5, 0.25)
WITH_EMULATOR = "emulator"
AIMED = "aimed"


@dataclass(frozen=True)
class Forecast:
    estimator: str
    factor: float  # times the target's epsilon
    epsilon: float | None  # if the target is one number
    runs: int
    core_hours: float
    wall_seconds: float
    disk_bytes: float


@dataclass(frozen=True)
class Plan(Document):
    name: str
    cores: int
    forecasts: list[Forecast]
    advice: list[str]
    core_seconds: CoreSeconds
    warnings: list[str]


class Forecaster:
    """The runs that a campaign would need if it were begun afresh, with epsilon as its target whatever its own is."""

    def __init__(self, statistics: Statistics) -> None:
        self._statistics = statistics
        self._study = statistics.study
        self._estimate = statistics.of_target
        target = statistics.planner.target
        if not isinstance(target, Accuracy):
            target = Accuracy(target.campaign, target.runs, target.tuning)
        self._target = target

    @cached_property
    def target_variance(self) -> Array:
        """With no epsilon, the variance that has been reached stands in."""
        if not self._target.asked.epsilon:
            return np.maximum(self._estimate.variance, TINY)
        return self._study.tuning.aim * self._target.target_variance(self._estimate)

    def lengths(self, name: str, variance: Array) -> Lengths | None:
        """None if the stored runs say nothing of this estimator."""
        if name == WITH_EMULATOR:
            return self._with_emulator(variance)
        study = self._study
        estimator = ESTIMATORS[name](study.hierarchy, study.tuning)
        pilot = study.balanced(estimator.pilot(study.campaign.method.pilot))
        if name == "mc":
            return study.balanced(at_least(dict.fromkeys(pilot, self._plain_samples(variance)), pilot))
        in_use = {column: length for column, length in self._estimate.lengths.items() if estimator.uses(column)}
        stored = study.runs.available(at_least(pilot, in_use))
        if min(stored[column] for column in pilot) < 2:
            return None
        return estimator.allocate(self._estimate.data, stored, self._target.tolerance(self._estimate, variance), pilot)

    @cached_property
    def _variance_of_a_sample(self) -> Array:
        """Monte Carlo's own column is a few runs at the finest level, while all the levels together know it well."""
        estimate = self._estimate
        study = self._study
        if study.thresholds is None:
            variance = np.nan_to_num(StandardDeviation().estimate(estimate.outputs.scalars).value[0]) ** 2
        else:
            chance = np.clip(estimate.mean, 0, 1)
            variance = chance * (1 - chance)
        # What weights do to it is taken from the coarsest level, as is a field's.
        of_coarsest = estimate.data.variance(study.estimator.differences[0], estimate.lengths)
        return np.where(study.is_field | bool(self._statistics.weighting), of_coarsest, variance)

    def _plain_samples(self, variance: Array) -> int:
        needed = (self._variance_of_a_sample / variance).max()
        data = self._estimate.data
        coarsest = self._study.estimator.differences[:1]
        if data.is_sobol(coarsest):
            # What Sobol points gain is taken from the coarsest level too.
            count = coarsest[0].length(self._estimate.lengths)
            draws = data.draws(coarsest, count)
            of_a_unit = draws.variance / draws.count * effective_size(count, True)
            needed *= ratio(of_a_unit, data.scatter(coarsest, count).variance).max()
            needed = min(needed, math.sqrt(needed * FOLDS))
        return math.ceil(min(needed, MAX_COUNT))

    @cached_property
    def _emulator_forecast(self) -> EmulatorForecast | None:
        learner = EmulatorLearner(self._target)
        emulator = training.trained(self._study, self._estimate.lengths, math.inf)
        return learner.forecast(emulator, self._estimate) if emulator else None

    def _with_emulator(self, variance: Array) -> Lengths | None:
        """The stored runs and those that follow, with an emulator if it pays. None if none can be fitted."""
        if self._emulator_forecast is None:
            return None
        further_runs = math.ceil(sum(self._emulator_forecast.plan(variance)))
        with_one = self._estimate.lengths | {self._study.finest.on(CANDIDATES): further_runs}
        return min(with_one, self.lengths("mlmf", variance) or with_one, key=self._study.core_seconds)

    def forecast(self, name: str, factor: float, cores: int) -> Forecast | None:
        learner = self._statistics.planner.learner
        if name == AIMED and isinstance(learner, HazardMaps):
            lengths: Lengths | None = {self._study.finest.on(CANDIDATES): learner.runs_needed(self._estimate, factor)}
        else:
            lengths = self.lengths(name, self.target_variance * factor**2)
        if not lengths:
            return None
        campaign = self._study.campaign
        runs = self._study.runs
        core_seconds = self._study.core_seconds(lengths)
        longest_run = max(
            runs.measured_cost(column) / len(campaign.variants_of(column.model)) / campaign.needs(column.fidelity).cores
            for column in lengths
        )
        epsilon = campaign.target.epsilon
        return Forecast(
            estimator=name,
            factor=factor,
            epsilon=epsilon * factor if isinstance(epsilon, float) else None,
            runs=campaign.count_runs(lengths),
            core_hours=core_seconds / 3600,
            wall_seconds=max(core_seconds / cores, longest_run),
            disk_bytes=sum(length * runs.stored_bytes(column) for column, length in lengths.items()),
        )


def forecasts(statistics: Statistics, names: Sequence[str], factors: Sequence[float], cores: int) -> list[Forecast]:
    forecaster = Forecaster(statistics)
    each = [forecaster.forecast(name, factor, cores) for factor in factors for name in names]
    return [forecast for forecast in each if forecast]


def _advice(statistics: Statistics) -> list[str]:
    hierarchy = statistics.study.hierarchy
    forecaster = Forecaster(statistics)
    # At a tight target, so that the pilot's own runs decide nothing.
    lengths = forecaster.lengths("mlmf", forecaster.target_variance * 1e-6)
    if not lengths:
        return []
    advice = []
    for model in list(hierarchy.models)[1:]:
        unpaid = []
        for step, level in enumerate(hierarchy.levels):
            if lengths[hierarchy.column(model, step)] <= 1.1 * lengths[hierarchy.column(hierarchy.high_fidelity, step)]:
                unpaid.append(str(level))
        if unpaid:
            advice.append(
                f"The model {model} does not pay at level {some(unpaid, 32)}, and mlmf stops running it there."
            )
        else:
            advice.append(f"The model {model} pays at every level.")
    return advice


def plan(campaign: Campaign, directory: Path, chosen: ChosenSite, consent: Consent, progress: Progress | None) -> Plan:
    if campaign.target.epsilon is None:
        raise InputError(
            Message("plan forecasts the cost of reaching an epsilon; give one in [target], or with {--epsilon}")
        )
    if campaign.method.proposal and "proposal" in campaign.method.model_fields_set:
        raise InputError(
            Message(
                "plan cannot forecast what a proposal will save before it is learnt; "
                "run the campaign with {--max-core-hours} to bound its cost"
            )
        )
    with driving(campaign, directory, chosen, None, consent, progress) as session:
        opened = session.opened
        # This pilot has every model at every level, so it speaks for all estimators.
        shape = replace(opened.study.shape, estimator="mlmf", skipped=0, stage=None)
        planner = opened.planner.reshaped(shape)
        pilot = planner.pilot()
        lengths = at_least({column: n for column, n in opened.lengths().items() if column in pilot}, pilot)
        if opened.study.runs.available(lengths) != lengths:
            session.fill(lengths)
        if min(lengths.values()) <= LEAST_PILOT and opened.study.runs.available(lengths) == lengths:
            # Under a budget, those runs may only have measured the costs.
            lengths = _whole_pilot(planner, lengths)
            session.fill(lengths)
        return _plan(opened, Statistics.of(planner, opened.study.runs.available(lengths)), chosen.cores)


def _is_unseen(statistics: Statistics) -> bool:
    """Whether the target is of an event that the pilot cannot have measured."""
    estimate = statistics.of_target
    campaign = statistics.study.campaign
    if campaign.target.return_period:
        return min(campaign.tails) * max(estimate.lengths.values()) < 1
    return campaign.target.relative and not estimate.mean[statistics.study.targeted].all()


def _advice_on_a_search(statistics: Statistics) -> str:
    study = statistics.study
    runs = search_runs(study)
    hours = runs * study.runs.measured_cost(study.finest.on("")) / 3600
    return (
        "The event is too rare for the pilot to forecast its cost, so the campaign will probably search for it. "
        f"That often takes about {runs} runs at the finest level, or {hours:.2g} core-hours, and can take several "
        "times as many."
    )


def _whole_pilot(planner: Planner, lengths: Lengths) -> Lengths:
    if not isinstance(planner.target, Accuracy):
        return lengths
    return at_least(planner.target.pilot_at(planner.study, planner.study.runs.cost), lengths)


def _plan(opened: StoredCampaign, statistics: Statistics | None, cores: int) -> Plan:
    campaign = opened.campaign
    status, warnings = standing(opened)
    spent = CoreSeconds.of(opened.ledger, opened.store)
    if statistics is None:
        return Plan(campaign.name, cores, forecasts=[], advice=[], core_seconds=spent, warnings=warnings)
    names = [name for name in ESTIMATORS if len(campaign.models) > 1 or name != "mlmf"]
    if campaign.method.emulator:
        names.append(WITH_EMULATOR)
    advice = _advice(statistics)
    learner = opened.planner.learner
    if isinstance(learner, HazardMaps) and learner.aims_at_periods:
        if opened.study.is_aimed:
            statistics = Statistics.of(opened.planner, opened.lengths()) or statistics
        names = [AIMED]
        advice = [
            "The runs will be aimed at the return periods, in about five rounds at the finest level. A forecast from "
            "the pilot is rough: land behind a defence that it has not flooded can double the runs."
        ]
    elif campaign.method.proposal and _is_unseen(statistics):
        names = []
        advice = [_advice_on_a_search(statistics)]
    elif campaign.method.proposal:
        advice.append("If a search for the event is forecast to cost less, the campaign makes one.")
    shape = opened.study.shape
    if shape.reason and shape.skipped:
        advice.append(f"{shape.reason}; the forecasts above are for all levels.")
    if status == "planned":
        del warnings[0]  # It says only that the campaign has not been run.
    return Plan(
        name=campaign.name,
        cores=cores,
        forecasts=forecasts(statistics, names, FACTORS, cores),
        advice=advice,
        core_seconds=spent,
        warnings=warnings + statistics.warnings,
    )
