"""The runs that idle cores can take while a round waits for its last ones."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mlmf_hpc.errors import ModelError
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.planning.planner import Planner

# Cheap columns work ahead towards this share of the forecast. It and `TOP_UP` were set on the benchmark of sleeping
# runs in tests/benchmarks/test_waste.py, so that under 5% of runs go unused.
SURE_SHARE = 0.7
# They go at least this many times as far as the present round.
TOP_UP = 1.02
# A run of more core-seconds than this is expensive, and is not bought on a guess.
EXPENSIVE_SECONDS = 1.0
# A variance from n runs has a relative error of about the root of 2/n. An expensive column works ahead only as far as
# it would be needed if that variance were too high by this many errors. It was set on the stragglers
# of tests/execution/simulation, with seeds below 300: 3 left over four times as much core-time unused.
STANDARD_ERRORS = 4.0
# A round that is shorter than this many seconds is not worth a forecast from its finished runs.
FORECAST_AFTER_SECONDS = 2.0
# Such forecasts take at most this share of the driver's time.
FORECAST_SHARE = 0.1

# A planner for a round that is not over, from its lengths and whether runs in progress count as skipped.
Provisional = Callable[[Lengths, bool], Planner]


class WorkingAhead:
    """Call it for lengths that later rounds are nearly sure to reach. No answer depends on them."""

    def __init__(
        self,
        planner: Planner,
        lengths: Lengths,
        forecast: Lengths,
        spendable: float,
        provisional: Provisional,
        deciding_seconds: float,
    ) -> None:
        """`forecast` is the last round's, if there was one, and `deciding_seconds` what that took to decide."""
        self._planner = planner
        self._study = planner.study
        self._lengths = lengths
        self._spendable = spendable
        self._provisional = provisional
        self._judged_on = self._study.runs.available(lengths)
        self._sure = self._nearly_sure(forecast, self._judged_on)
        self._next_forecast = time.monotonic() + max(FORECAST_AFTER_SECONDS, deciding_seconds / FORECAST_SHARE)

    def __call__(self) -> Lengths:
        began = time.monotonic()
        if began > self._next_forecast:
            self._judge_again()
            took = time.monotonic() - began
            self._next_forecast = time.monotonic() + max(FORECAST_AFTER_SECONDS, took / FORECAST_SHARE)
        return self._sure

    def _is_expensive(self, column: Column) -> bool:
        return self._study.runs.measured_cost(column) >= EXPENSIVE_SECONDS

    def _forecaster(self) -> Planner | None:
        """A planner of its own reads every run again, which only expensive runs are worth."""
        begins_stages = self._planner.learner.begins_stages
        cheap = {column: length for column, length in self._lengths.items() if not self._is_expensive(column)}
        if len(cheap) < len(self._lengths):
            if self._study.runs.available(cheap) != cheap:  # They will be soon, and a forecast without them is wild.
                return None
            # A skipped run would keep a learner from training, and so hide that a new stream is to begin.
            return self._provisional(self._lengths, not begins_stages or self._study.is_staged)
        return None if begins_stages else self._planner

    def _judge_again(self) -> None:
        planner = self._forecaster()
        if not planner:
            return
        finished = planner.study.runs.available(self._lengths)
        if finished == self._judged_on or not planner.study.can_estimate(finished):
            return
        self._judged_on = finished
        self._sure = {}
        with suppress(ModelError):
            provisional = planner.decide(finished, self._spendable)
            if not provisional.verdict and provisional.planner.study.shape.stage == self._study.shape.stage:
                self._sure = self._nearly_sure(provisional.forecast, self._made_runs(planner, finished))

    def _made_runs(self, planner: Planner, finished: Lengths) -> Lengths:
        """Of each expensive column, without those that count as skipped."""
        made = {}
        for column, length in finished.items():
            if length and self._is_expensive(column):
                made[column] = int(np.isfinite(planner.study.runs.values(column, 0, length)[:, 0]).sum())
        return made

    def _nearly_sure(self, forecast: Lengths, runs: Lengths) -> Lengths:
        """The forecast rests on so many runs."""
        growth = self._study.tuning.growth
        columns = list(filter(self._study.estimator.uses, self._lengths.keys() & forecast.keys()))
        expensive = list(filter(self._is_expensive, columns))
        shares = {column: _sure_share(runs.get(column, 0)) for column in expensive}
        sure = {}
        for column in columns:
            length = self._lengths[column]
            if column in expensive:
                wanted = min(forecast[column] * shares[column], growth * length)
            elif expensive:  # Its forecast rests on their few runs, and has its own error too.
                wanted = forecast[column] * SURE_SHARE * min(shares.values())
            else:
                wanted = min(max(SURE_SHARE * forecast[column], TOP_UP * length), growth * length)
            sure[column] = int(wanted)
        return sure


def _sure_share(runs: int) -> float:
    relative_error = math.sqrt(2 / max(runs - 1, 1))
    return 1 / (1 + STANDARD_ERRORS * relative_error)
