"""What each option is worth, which is best, and whether the runs have settled that."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis.comparing.discounting import Discounting
from mlmf_hpc.analysis.comparing.documents import Ordering, Ranking, Standing
from mlmf_hpc.analysis.comparing.estimates import ContrastEstimates, ContrastMean
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.arrays import Array
from mlmf_hpc.config import contrasts
from mlmf_hpc.config.contrasts import Compared, Contrast
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.documents import Value
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.planning.learners.aimed_stages import forecast_of

# A lead then shows in 80% of studies, if it is as large as estimated: ((1.96 + 0.84) / 1.96) squared.
_FOR_POWER = 2.04


def value_of(ends: Array) -> Value:
    """From a value and its two ends, in either order."""
    value, *others = (ends + 0.0).tolist()
    return Value(value, (min(others), max(others)))


class _Lead(NamedTuple):
    """One option's net benefit less another's: the value, and the low and the high end."""

    ends: Array
    sampling_ends: Array
    is_unseen: bool = False  # no run has shown a difference, though there may be one


class Appraisal:
    """Of the options against one of them, in one scenario or over a path of dated ones."""

    def __init__(
        self,
        opened: StoredCampaign,
        damage: Output,
        baseline: str,
        path: list[str],
        discounting: Discounting,
        mean_of: Callable[[Compared], ContrastMean],
    ) -> None:
        """`mean_of` gives each option's difference from the baseline, in each scenario."""
        self._opened = opened
        self._campaign = opened.campaign
        self._damage = damage
        self._baseline = baseline
        self._path = path
        self._discounting = discounting
        self._mean_of = mean_of
        self._shares: dict[str | None, float] = {path[0] if path else None: 1.0}
        if len(path) > 1:
            dates = [float(self._campaign.scenarios[name].year or 0) for name in path]
            shares = zip(path, discounting.shares(dates), strict=True)
            self._shares = {name: share for name, share in shares if share}

    def _between(self, option: str, other: str, scenario: str | None) -> Contrast:
        return Contrast.between(*(contrasts.chosen(self._campaign, name, scenario) for name in (option, other)))

    def _over_the_path(self, option: str, other: str) -> Compared:
        by_scenario = [(self._between(option, other, name), share) for name, share in self._shares.items()]
        if len(by_scenario) == 1:
            return Compared(self._damage, by_scenario[0][0])
        terms = tuple((each, weight * share) for contrast, share in by_scenario for each, weight in contrast.terms)
        return Compared(self._damage, Contrast(f"{option} less {other}, {self._path[0]} to {self._path[-1]}", terms))

    def _cost(self, option: str) -> float:
        keys = self._campaign.options[option]
        return (keys.cost or 0.0) + (keys.cost_per_year or 0.0) * self._discounting.annuity

    @property
    def _to_benefit(self) -> float:
        """From a difference in one event."""
        return -self._campaign.rate * self._discounting.annuity

    def _benefit(self, option: str) -> float:
        """From the differences as they are reported, so that it agrees with a sum by hand."""
        if option == self._baseline:
            return 0.0
        means = [
            share * self._mean_of(Compared(self._damage, self._between(option, self._baseline, name))).ends[0]
            for name, share in self._shares.items()
        ]
        return float(self._to_benefit * sum(means))

    def _net_benefit(self, option: str) -> float:
        return self._benefit(option) - self._cost(option) + self._cost(self._baseline)

    def ranking(self) -> Ranking:
        ranked = sorted(self._campaign.options, key=self._net_benefit, reverse=True)
        ordered = list(dict.fromkeys([*((ranked[0], other) for other in ranked[1:]), *itertools.pairwise(ranked)]))
        leads, estimates = self._leads([*ordered, *((option, self._baseline) for option in ranked)])
        return Ranking(
            scenarios=self._path,
            options=[self._standing(option, leads[option, self._baseline]) for option in ranked],
            orderings=[_ordering(*pair, leads[pair], estimates) for pair in ordered],
        )

    def _leads(self, pairs: list[tuple[str, str]]) -> tuple[dict[tuple[str, str], _Lead], ContrastEstimates]:
        """Each is estimated as a contrast of its own, since the errors of two benefits mostly cancel.

        Its interval is stretched to hold the value that follows from the benefits, if it does not.
        """
        order = [self._baseline, *self._campaign.options]
        compared = {
            pair: self._over_the_path(*sorted(pair, key=order.index, reverse=True))
            for pair in pairs
            if pair[0] != pair[1]
        }
        distinct = {each.name: each for each in compared.values()}
        estimates = ContrastEstimates(self._opened, list(distinct.values()), Request())
        leads = {(self._baseline, self._baseline): _Lead(np.zeros(3), np.zeros(3))}
        for (option, other), own in compared.items():
            is_reported = len(self._shares) == 1 and self._baseline in (option, other)
            mean = self._mean_of(own) if is_reported else estimates.mean(own)
            factor = self._to_benefit * (1 if order.index(option) > order.index(other) else -1)
            value = self._net_benefit(option) - self._net_benefit(other)
            costs = self._cost(option) - self._cost(other)
            both = [np.append(factor * ends[1:] - costs, value) for ends in (mean.ends, mean.sampling_ends)]
            ends, sampling_ends = (np.array([value, ends.min(), ends.max()]) for ends in both)
            leads[option, other] = _Lead(ends, sampling_ends, estimates.is_unseen(own))
        return leads, estimates

    def _standing(self, option: str, lead: _Lead) -> Standing:
        cost = self._cost(option) - self._cost(self._baseline)
        benefit = lead.ends + cost
        ratio = value_of(benefit / cost) if cost > 0 else None
        return Standing(option, value_of(benefit), cost, value_of(lead.ends), ratio)


def _ordering(better: str, worse: str, lead: _Lead, estimates: ContrastEstimates) -> Ordering:
    value, low, high = lead.ends
    if lead.is_unseen:
        return Ordering(better, worse, value_of(lead.ends), settled=False)
    if low > 0 or low == high:
        return Ordering(better, worse, value_of(lead.ends), settled=True)
    of_sampling = (lead.sampling_ends[2] - lead.sampling_ends[1]) / 2
    of_known_errors = (value - low) ** 2 - (value - lead.sampling_ends[1]) ** 2
    if value**2 <= max(of_known_errors, 0):
        return Ordering(better, worse, value_of(lead.ends), settled=False)
    excess = max(of_sampling**2 / (value**2 - max(of_known_errors, 0)), 1) * _FOR_POWER
    samples = _further_samples(estimates, excess)
    study = estimates.study
    runs = study.campaign.count_runs(samples)
    return Ordering(better, worse, value_of(lead.ends), False, runs, study.core_seconds(samples) / 3600)


def _further_samples(estimates: ContrastEstimates, excess: float) -> Lengths:
    """That would make the variance so many times smaller. No event of a catalogue is run twice."""
    study = estimates.study
    campaign = study.campaign
    stage = study.shape.stage
    needed = {column: n * (excess - 1) for column, n in estimates.lengths.items() if study.estimator.uses(column)}
    if stage and study.is_aimed:
        forecast = forecast_of(stage, study, estimates.lengths)
        needed = {study.main: forecast.runs_in_all(excess) - forecast.known}
    most = math.inf
    if campaign.catalogue and campaign.catalogue.reuse and not campaign.random_inputs:
        most = len(campaign.catalogue.table)
    return {column: math.ceil(min(count, most)) for column, count in needed.items()}
