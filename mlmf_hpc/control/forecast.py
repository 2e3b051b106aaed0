"""What each estimator would cost over a range of epsilon, judged on the stored runs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.analysis.emulator import MOST_RUNS
from mlmf_hpc.analysis.result import Document
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.summary import standing
from mlmf_hpc.analysis.targets.accuracy import AIM, Accuracy
from mlmf_hpc.analysis.targets.emulating import Emulating
from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.control.matching import Consent
from mlmf_hpc.control.session import Progress, driving
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.estimators import ESTIMATORS
from mlmf_hpc.estimators.allocation import worth
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.estimators.moments import FOLDS
from mlmf_hpc.execution.backends.sites import ChosenSite
from mlmf_hpc.sampling.names import STAGE

# The multiples of the target's epsilon that a plan shows.
FACTORS = (4.0, 2.0, 1.0, 0.5, 0.25)
WITH_EMULATOR = "emulator"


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


def _accuracy(statistics: Statistics) -> Accuracy:
    """The same runs, with epsilon as their target whatever the campaign's is."""
    return Accuracy(statistics.study.campaign, statistics.study.runs).reshaped(statistics.study.shape)


def lengths_needed(statistics: Statistics, name: str, variance: Array) -> Lengths | None:
    """For a campaign begun afresh. None if the stored runs say nothing of this estimator."""
    study = _accuracy(statistics)
    estimator = ESTIMATORS[name](study.hierarchy)
    pilot = study.admissible(estimator.pilot(study.campaign.method.pilot))
    if name == "mc":
        # Its own column is a few runs at the finest level, while all the levels together know the spread well.
        chance = np.clip(statistics.of_target.mean, 0, 1)
        spread = [(value.value or 0) ** 2 if value else 0 for value in statistics.deviations]
        # What weights and Sobol points do to the variance is taken from the coarsest level, as is a field's variance.
        coarsest = study.estimator.differences[0]
        count = coarsest.length(statistics.lengths)
        of_coarsest = statistics.of_target.data.moments((coarsest,), count).variance[:, 0]
        own = spread if study.target.exceed is None else chance * (1 - chance)
        needed = (np.where(study.is_field | bool(statistics.weighting), of_coarsest, own) / variance).max()
        if study.runs.sobol:
            plain, drawn = (
                of((coarsest,), count) for of in (statistics.of_target.data.moments, statistics.of_target.data.draws)
            )
            gain = ratio(drawn.variance / drawn.n * worth(count, True), plain.variance).max()
            needed = min(needed * gain, math.sqrt(needed * gain * FOLDS))
        return study.admissible({column: max(n, math.ceil(min(needed, 1e18))) for column, n in pilot.items()})
    used = {column: n for column, n in statistics.lengths.items() if estimator.uses(column)}
    known = study.runs.available(used | {column: max(n, used.get(column, 0)) for column, n in pilot.items()})
    if min(known[column] for column in pilot) < 2:
        return None
    # With the allowance that the controller makes for short columns and heavy tails.
    share = study.tolerance(statistics.of_target) / study.target_variance(statistics.of_target)
    return estimator.allocate(statistics.of_target.data, known, variance * share, pilot)


def _emulated(statistics: Statistics) -> Callable[[Array], Lengths | None]:
    """For a variance: the stored runs and those that follow, with an emulator if it pays. None if none is fitted."""
    study = statistics.study
    lengths = statistics.lengths
    emulator = study.trained(lengths, math.inf) if isinstance(study, Emulating) else None
    if not emulator or not isinstance(study, Emulating):
        return lambda variance: None
    forecast = study.forecast_of(emulator, lengths, statistics.of_target)
    fresh = Column(STAGE, *study.finest)

    def needed(variance: Array) -> Lengths:
        staged = lengths | {fresh: math.ceil(sum(forecast.plan(variance, MOST_RUNS)))}
        return min(staged, lengths_needed(statistics, "mlmf", variance) or staged, key=study.core_seconds)

    return needed


def target_variance(statistics: Statistics) -> Array:
    """With no epsilon, the variance that has been reached stands in."""
    study = _accuracy(statistics)
    estimate = statistics.of_target
    return AIM * study.target_variance(estimate) if study.target.epsilon else np.maximum(estimate.variance, 1e-300)


def forecasts(statistics: Statistics, names: Sequence[str], factors: Sequence[float], cores: int) -> list[Forecast]:
    study = statistics.study
    found = []
    emulated = _emulated(statistics) if WITH_EMULATOR in names else lambda variance: None
    for factor in factors:
        for name in names:
            variance = target_variance(statistics) * factor**2
            if lengths := emulated(variance) if name == WITH_EMULATOR else lengths_needed(statistics, name, variance):
                seconds = study.core_seconds(lengths)
                longest = max(study.runs.measured_cost(c) / study.campaign.needs(c.fidelity).cores for c in lengths)
                epsilon = study.target.epsilon * factor if isinstance(study.target.epsilon, float) else None
                runs = sum(lengths.values())
                disk = sum(length * study.runs.stored_bytes(column) for column, length in lengths.items())
                found.append(Forecast(name, factor, epsilon, runs, seconds / 3600, max(seconds / cores, longest), disk))
    return found


def _advice(statistics: Statistics) -> list[str]:
    hierarchy = statistics.study.hierarchy
    # At a tight target, so that the pilot's own runs decide nothing.
    lengths = lengths_needed(statistics, "mlmf", target_variance(statistics) * 1e-6)
    advice = []
    for model in list(hierarchy.models)[1:] if lengths else ():
        assert lengths
        unpaid = [
            str(level)
            for step, level in enumerate(hierarchy.levels)
            if lengths[hierarchy.column(model, step)] <= 1.1 * lengths[hierarchy.column(hierarchy.high_fidelity, step)]
        ]
        where = f"does not pay at level {some(unpaid, 32)}, and mlmf stops running it there" if unpaid else ""
        advice.append(f"The model {model} {where or 'pays at every level'}.")
    return advice


def plan(campaign: Campaign, directory: Path, chosen: ChosenSite, consent: Consent, progress: Progress | None) -> Plan:
    if campaign.target.epsilon is None:
        raise InputError("plan forecasts the cost of reaching an epsilon; give one in [target], or with --epsilon")
    if campaign.method.proposal:
        raise InputError(
            "plan cannot forecast what a proposal will save before it is learnt; run the campaign with "
            "--max-core-hours to bound its cost"
        )
    with driving(campaign, directory, chosen, None, consent, progress) as session:
        opened = session.opened
        # This pilot has every model at every level, so it speaks for all estimators.
        study = opened.study.reshaped(opened.study.shape._replace(estimator="mlmf", skipped=0, stage=None))
        lengths = study.pilot()
        lengths |= {c: n for c, n in opened.lengths().items() if n > lengths.get(c, math.inf)}
        if opened.store.available(lengths) != lengths:
            session.fill(lengths)
        return _plan(opened, Statistics.of(study, opened.store.available(lengths)), chosen.cores)


def _plan(opened: StoredCampaign, statistics: Statistics | None, cores: int) -> Plan:
    status, warnings = standing(opened)
    spent = CoreSeconds.of(opened.ledger, opened.store)
    if statistics is None:
        return Plan(opened.campaign.name, cores, [], [], spent, warnings)
    names = [name for name in ESTIMATORS if len(opened.campaign.models) > 1 or name != "mlmf"]
    names += [WITH_EMULATOR] * opened.campaign.method.emulator
    chosen = (
        [reason + "; the forecasts above are for all levels."]
        if (reason := opened.study.shape.reason) and opened.study.shape.skipped
        else []
    )
    warnings = (warnings[1:] if status == "planned" else warnings) + statistics.warnings
    return Plan(
        opened.campaign.name,
        cores,
        forecasts(statistics, names, FACTORS, cores),
        _advice(statistics) + chosen,
        spent,
        warnings,
    )
