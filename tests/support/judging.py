"""One campaign against its truth, as a user would meet it."""

import math
from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.statistics import Statistics
from tests.support.simulation import simulate


class Judged(NamedTuple):
    held: float  # the share of the intervals that hold the truth
    cost: float  # in high-fidelity runs at the finest level
    rounds: int
    error: float  # these two are NaN unless the answer is one number
    half_width: float
    warns: bool  # of anything but the grid's bias, of which the truth here says nothing


def judged(campaign, truth):
    """`truth` is a mean, a chance, a map, or Sobol indices by their kind."""
    study, history = simulate(campaign, allowance=3600 * (campaign.target.max_core_hours or math.inf))
    last = history[-1]
    results = Statistics.of(last.planner, last.lengths)
    error = half_width = math.nan
    if campaign.fields:
        held = _cells_held(campaign, last, truth)
    elif campaign.target.sensitivity:
        held = _indices_held(results.outputs(Request())["y"], truth)
    else:
        y = results.outputs(Request())["y"]
        value, ends = (y.mean, y.ci95) if y.exceedance is None else (y.exceedance[0].value, y.exceedance[0].ci95)
        low, high = ends or (math.nan, math.nan)
        held = float(low <= truth <= high)
        error = value - truth
        half_width = (high - low) / 2
    warns = any("bias" not in warning for warning in results.warnings)
    return Judged(held, study.runs.allocated() / campaign.models[0].cost[-1], len(history), error, half_width, warns)


def _cells_held(campaign, last, truth):
    period = campaign.target.return_period
    request = Request(return_periods=[period] if period else [])
    layers = Maps(last.planner.study, last.planner.target, last.lengths, campaign.fields[0].name, request).whole()
    name = "return_level" if period else "mean"
    truth = truth.ravel()
    holds = (layers[f"{name}_low"].ravel() - 1e-5 <= truth) & (truth <= layers[f"{name}_high"].ravel() + 1e-5)
    return float(holds[truth > 0].mean())


def _indices_held(output, truth):
    """The truth's own error is about 1e-4."""
    pairs = [(getattr(output, kind)[name].ci95, value) for kind in truth for name, value in truth[kind].items()]
    return float(np.mean([low - 1e-4 <= value <= high + 1e-4 for (low, high), value in pairs]))


class Summary(NamedTuple):
    coverage: float
    cost: float  # these two are medians
    rounds: float
    width: float  # the median half-width, over 1.96 times the root mean square error
    warned: float
    bad_misses: int  # by over twice the half-width
    bad_misses_warned: int

    @classmethod
    def of(cls, outcomes):
        held, cost, rounds, error, half_width, warns = np.array(outcomes, float).T
        is_bad = np.abs(error) > 2 * half_width
        return cls(
            coverage=held.mean(),
            cost=np.median(cost),
            rounds=np.median(rounds),
            width=np.median(half_width) / 1.96 / np.sqrt(np.mean(error**2)),
            warned=warns[held > 0.5].mean(),
            bad_misses=int(is_bad.sum()),
            bad_misses_warned=int(warns[is_bad].sum()),
        )

    def __str__(self):
        width = "" if math.isnan(self.width) else f"{self.width:.1f} times as wide as needed, "
        return (
            f"{self.coverage:.1%}, cost {self.cost:.0f}, {self.rounds:.0f} rounds, {width}{self.warned:.0%} warn, "
            f"and {self.bad_misses_warned} of {self.bad_misses} bad misses"
        )
