"""What each estimator would cost over a range of epsilon, judged on the stored runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.driver import history
from mlmf_hpc.driver.controller import AIM
from mlmf_hpc.driver.records import Records
from mlmf_hpc.driver.result import Document
from mlmf_hpc.driver.session import Progress, driving
from mlmf_hpc.driver.sites import ChosenSite
from mlmf_hpc.driver.statistics import Statistics
from mlmf_hpc.driver.study import Study
from mlmf_hpc.driver.summary import standing
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.estimators import ESTIMATORS
from mlmf_hpc.estimators.allocation import worth
from mlmf_hpc.estimators.moments import FOLDS, ratio
from mlmf_hpc.estimators.protocol import Lengths

FACTORS = (4.0, 2.0, 1.0, 0.5, 0.25)


@dataclass(frozen=True)
class Forecast:
    estimator: str
    factor: float  # times the target's epsilon
    epsilon: float | None  # if the target is one number
    runs: int
    core_hours: float
    wall_seconds: float


@dataclass(frozen=True)
class Plan(Document):
    name: str
    cores: int
    forecasts: list[Forecast]
    advice: list[str]
    core_seconds: history.CoreSeconds
    warnings: list[str]


def lengths_needed(statistics: Statistics, name: str, variance: Array) -> Lengths | None:
    """For a campaign begun afresh. None if the stored runs say nothing of this estimator."""
    study = statistics.study
    estimator = ESTIMATORS[name](study.hierarchy)
    pilot = study.admissible(estimator.pilot(study.campaign.method.pilot))
    if name == "mc":
        # Its own column is a few runs at the finest level, while all the levels together know the spread well.
        chance = np.clip(statistics.of_target.mean, 0, 1)
        spread = [(value.value or 0) ** 2 if value else 0 for value in statistics.deviations]
        needed = ((spread if study.target.exceed is None else chance * (1 - chance)) / variance).max()
        # What weights and Sobol points do to the variance is taken from the coarsest level.
        coarsest = study.estimator.differences[0]
        count = coarsest.length(statistics.lengths)
        if statistics.weighting:
            needed = (study.average.data.moments((coarsest,), count).variance[:, 0] / variance).max()
        if study.runs.sobol:
            plain, drawn = (of((coarsest,), count) for of in (study.average.data.moments, study.average.data.draws))
            gain = ratio(drawn.variance / drawn.n * worth(count, True), plain.variance).max()
            needed = min(needed * gain, math.sqrt(needed * gain * FOLDS))
        return study.admissible({column: max(n, math.ceil(min(needed, 1e18))) for column, n in pilot.items()})
    used = {column: n for column, n in statistics.lengths.items() if estimator.uses(column)}
    known = study.runs.available(used | {column: max(n, used.get(column, 0)) for column, n in pilot.items()})
    if min(known[column] for column in pilot) < 2:
        return None
    # With the allowance that the controller makes for short columns and heavy tails.
    share = study.tolerance(statistics.of_target) / study.wanted_variance(statistics.of_target)
    return estimator.allocate(study.average.data, known, variance * share, pilot)


def target_variance(statistics: Statistics) -> Array:
    """With no epsilon, the variance that has been reached stands in."""
    study, estimate = statistics.study, statistics.of_target
    return AIM * study.wanted_variance(estimate) if study.target.epsilon else np.maximum(estimate.variance, 1e-300)


def forecasts(statistics: Statistics, names: Sequence[str], factors: Sequence[float], cores: int) -> list[Forecast]:
    study, found = statistics.study, []
    for factor in factors:
        for name in names:
            if lengths := lengths_needed(statistics, name, target_variance(statistics) * factor**2):
                seconds = study.core_seconds(lengths)
                longest = max(study.runs.measured_cost(c) / study.campaign.model(c.model).cores for c in lengths)
                epsilon = study.target.epsilon * factor if isinstance(study.target.epsilon, float) else None
                runs = sum(lengths.values())
                found.append(Forecast(name, factor, epsilon, runs, seconds / 3600, max(seconds / cores, longest)))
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
            if lengths[hierarchy.column(model, step)] <= 1.1 * lengths[hierarchy.column(hierarchy.wanted, step)]
        ]
        where = f"does not pay at level {some(unpaid, 32)}, and mlmf stops running it there" if unpaid else ""
        advice.append(f"The model {model} {where or 'pays at every level'}.")
    return advice


def plan(
    campaign: Campaign, directory: Path, chosen: ChosenSite, accept_changed_code: bool, progress: Progress
) -> Plan:
    if campaign.target.epsilon is None:
        raise InputError("plan forecasts the cost of reaching an epsilon; give one in [target], or with --epsilon")
    with driving(campaign, directory, chosen, None, accept_changed_code, progress) as session:
        records = session.records
        # This pilot has every model at every level, so it speaks for all estimators.
        study = Study(campaign, records.study.runs)
        study.reshape(records.study.shape._replace(estimator="mlmf"))
        lengths = study.pilot()
        lengths |= {c: n for c, n in records.lengths().items() if n > lengths.get(c, math.inf)}
        if records.store.available(lengths) != lengths:
            session.fill(lengths)
        return _plan(records, Statistics.of(study, records.store.available(lengths)), chosen.cores)


def _plan(records: Records, statistics: Statistics | None, cores: int) -> Plan:
    status, warnings = standing(records)
    spent = history.CoreSeconds.of(records.ledger, records.store)
    if statistics is None:
        return Plan(records.campaign.name, cores, [], [], spent, warnings)
    names = [name for name in ESTIMATORS if len(records.campaign.models) > 1 or name != "mlmf"]
    warnings = (warnings[1:] if status == "planned" else warnings) + statistics.warnings
    return Plan(
        records.campaign.name, cores, forecasts(statistics, names, FACTORS, cores), _advice(statistics), spent, warnings
    )
