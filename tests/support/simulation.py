"""The real controller and estimators, on runs that are computed when read instead of stored."""

import math

import numpy as np

from mlmf_hpc.driver import forecast
from mlmf_hpc.driver.controller import rounds
from mlmf_hpc.driver.sensitivity import study_of
from mlmf_hpc.driver.statistics import Request, Statistics
from mlmf_hpc.driver.study import Study
from tests.support import problems


class ComputedRuns:
    """Stands in for both the store and the pool. Models must be vectorised and declare their costs."""

    def __init__(self, campaign, may_fail=False):
        self.campaign, self.may_fail = campaign, may_fail
        self.sampler = campaign.sampler()
        self.width, self.sobol = len(campaign.outputs), self.sampler.sobol
        self.lengths, self.left_out = {}, self.sampler.inputs.left_out
        self._drawn = {}

    def _weighted(self, stream, stop):
        known = self._drawn.get(stream, np.empty((0, len(self.sampler.names) + 1)))
        if len(known) < stop:
            new = np.column_stack(self.sampler.weighted(stream, len(known), stop))
            self._drawn[stream] = known = np.concatenate([known, new])
        return known

    def draw(self, stream, start, stop):
        return self._weighted(stream, stop)[start:stop, :-1]

    def values(self, column, start, stop):
        assert stop <= self.lengths[column], "read a run that was never ordered"
        inputs = dict(zip(self.sampler.names, self.draw(column.stream, start, stop).T, strict=True))
        return np.atleast_2d(self.campaign.model(column.model).python(inputs, column.level)).T

    def weights(self, column, start, stop):
        return self._weighted(column.stream, stop)[start:stop, -1] if self.sampler.inputs.weighted else None

    def has_failures(self, lengths):
        return self.may_fail

    def cost(self, column):
        return self.campaign.declared_cost(column)

    measured_cost = cost

    def available(self, lengths):
        return {column: min(length, self.lengths.get(column, 0)) for column, length in lengths.items()}

    def fill(self, lengths, later=None, ahead=None):
        self.lengths |= {column: max(n, self.lengths.get(column, 0)) for column, n in lengths.items()}
        return True

    def allocated(self):
        return sum(n * self.cost(column) for column, n in self.lengths.items())


def simulate(campaign, allowance=math.inf, may_fail=False):
    """The study, and each of its rounds."""
    runs = ComputedRuns(campaign, may_fail)
    study = study_of(campaign, runs)
    return study, list(rounds(study, runs, study.pilot(), allowance))


def statistics(campaign, **options):
    study, history = simulate(campaign, **options)
    return Statistics.of(study, history[-1].lengths)


def coverage(campaign, truth, seeds, **options):
    """The share of seeds whose 95% interval holds the truth, and the median cost."""
    hits, costs = [], []
    for seed in range(seeds):
        study, history = simulate(campaign.replace(seed=seed), **options)
        estimate = history[-1].estimate
        hits.append(np.abs(estimate.mean - truth) <= estimate.half_width)
        costs.append(study.runs.allocated())
    return float(np.mean(hits)), float(np.median(costs))


def shares_covered(seeds, epsilon=0.03, **method):
    """Of three quantiles, two probabilities of exceedance and the standard deviation of the skewed problem."""
    exact = problems.SKEWED_DISTRIBUTION
    request, hits = Request([0.1, 0.5, 0.95], [1.0, 4.0]), []
    truths = [*exact.ppf(request.quantiles), *exact.sf(request.exceed), exact.std()]
    for seed in range(seeds):
        y = statistics(problems.skewed(epsilon, **method).campaign.replace(seed=seed)).outputs(request)["y"]
        entries = zip([*y.quantiles, *y.exceedance, y.standard_deviation], truths, strict=True)
        hits.append([entry.ci95[0] <= truth <= entry.ci95[1] for entry, truth in entries])
    return np.mean(hits, axis=0).tolist()


def forecast_over_cost(campaign):
    runs = ComputedRuns(campaign)
    study = Study(campaign, runs)
    study.reshape(study.shape._replace(estimator="mlmf"))
    runs.fill(study.pilot())
    [planned] = forecast.forecasts(Statistics.of(study, study.pilot()), [campaign.method.estimator], [1], 1)
    return planned.core_hours * 3600 / simulate(campaign)[0].runs.allocated()


def sobol_indices(campaign):
    study, history = simulate(campaign)
    return study.analysis(history[-1].estimate).curve[-1]
