"""The real controller and estimators, on runs that are computed when read instead of stored."""

import dataclasses
import functools
import math

import numpy as np

from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.control import forecast
from mlmf_hpc.control.rounds import rounds
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.planning.planner import Planner
from mlmf_hpc.sources.margins import GreatestMargins
from mlmf_hpc.sources.reweighting import Reweighting
from mlmf_hpc.store.stages import Stages
from mlmf_hpc.tuning import DEFAULT_TUNING
from tests.known import problems


class ComputedField:
    """The campaign's only output, which every model gives on one grid, as (runs, cells)."""

    is_never_negative = False

    def __init__(self, runs, output):
        self.damages = {}
        self._runs, self.output = runs, output

    @functools.cached_property
    def grid(self):
        return Grid(self._runs.returned(next(iter(self._runs.lengths)), 0, 1).shape[1:])

    def reader(self, column, start, stop):
        return lambda cells: np.take(self._runs.returned(column, start, stop), cells, axis=1).astype(np.float32)

    def failed(self, column, length):
        return np.isnan(self._runs.values(column, 0, length)[:, 0])

    def warnings(self):
        return []


class ComputedRuns:
    """Stands in for both the store and the pool. Models must be vectorised and declare their costs."""

    def __init__(self, campaign, may_fail=False, reweighting=None):
        self.campaign, self.may_fail = campaign, may_fail
        self.stages, self.imported, self._imports = Stages(), {}, {}
        self.sampler = dataclasses.replace(self.stages.sampler(campaign), reweighting=reweighting)
        self._margins = GreatestMargins(campaign)
        self.width = len(campaign.outputs)
        self.lengths, self.left_out = {}, self.sampler.inputs.left_out
        self._drawn, self.fields = {}, {output.name: ComputedField(self, output) for output in campaign.fields}

    def add_imported(self, column, inputs, values):
        self.imported[column], self._imports[column] = len(inputs), (inputs, values)

    def imported_inputs(self, column, stop):
        return self._imports[column][0][:stop]

    def _weighted(self, stream, stop):
        known = self._drawn.get(stream, np.empty((0, len(self.sampler.names) + 1)))
        if len(known) < stop:
            new = np.column_stack(self.sampler.weighted(stream, len(known), stop))
            self._drawn[stream] = known = np.concatenate([known, new])
        return known

    def draw(self, stream, start, stop):
        return self._weighted(stream, stop)[start:stop, :-1]

    def returned(self, column, start, stop):
        assert stop <= self.lengths[column], "read a run that was never ordered"
        inputs = dict(zip(self.sampler.names, self.draw(column.stream, start, stop).T, strict=True))
        return self.campaign.model(column.model).python(inputs, column.level)

    def values(self, column, start, stop):
        if column in self._imports:
            return self._imports[column][1][start:stop]
        found = self.returned(column, start, stop)
        if self.fields:
            return found.mean(axis=1, keepdims=True)
        return self._margins.filled(self._margins.spread(np.atleast_2d(found).T))

    def weights(self, column, start, stop):
        return self._weighted(column.stream, stop)[start:stop, -1] if self.sampler.weighted_samples else None

    def has_failures(self, lengths):
        return self.may_fail

    def cost(self, column):
        return self.campaign.declared_cost(column)

    measured_cost = cost

    def stored_bytes(self, column):
        return 0.0

    def available(self, lengths):
        return {
            column: min(length, (self.lengths | self.imported).get(column, 0)) for column, length in lengths.items()
        }

    def fill(self, lengths, later=None, ahead=None):
        self.lengths |= {column: max(n, self.lengths.get(column, 0)) for column, n in lengths.items()}
        return True

    def allocated(self):
        return sum(n * self.cost(column) for column, n in self.lengths.items())


def simulate(campaign, allowance=math.inf, may_fail=False, tuning=DEFAULT_TUNING):
    """The study, and each of its rounds."""
    runs = ComputedRuns(campaign, may_fail)
    planner = Planner.of(campaign, runs, tuning)
    history = list(rounds(planner, runs, planner.pilot(), allowance))
    return history[-1].planner.study, history


def statistics(campaign, **options):
    _, history = simulate(campaign, **options)
    return Statistics.of(history[-1].planner, history[-1].lengths)


def reweighted(campaign, inputs):
    """The statistics of a finished campaign under other inputs."""
    study, history = simulate(campaign)
    reweighting = Reweighting(campaign, inputs)
    runs = ComputedRuns(campaign, reweighting=reweighting)
    runs.fill(history[-1].lengths)
    runs.stages.update(study.runs.stages)
    return Statistics.of(Planner.of(reweighting.campaign, runs).reshaped(study.shape), history[-1].lengths)


def maps(campaign, request, **options):
    """The layers of the campaign's one field, and the study that gave them."""
    study, history = simulate(campaign, **options)
    last = history[-1]
    return Maps(study, last.planner.target, last.lengths, campaign.fields[0].name, request).whole(), study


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
    planner = Planner.of(campaign, runs)
    planner = planner.reshaped(dataclasses.replace(planner.study.shape, estimator="mlmf"))
    runs.fill(planner.pilot())
    [planned] = forecast.forecasts(Statistics.of(planner, planner.pilot()), [campaign.method.estimator], [1], 1)
    return planned.core_hours * 3600 / simulate(campaign)[0].runs.allocated()


def sobol_indices(campaign):
    last = simulate(campaign)[1][-1]
    return last.planner.target.analysis(last.estimate).curve[-1]
