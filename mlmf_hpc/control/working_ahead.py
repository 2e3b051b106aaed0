"""The runs that idle cores can take while a round waits for its last ones."""

import math
import time
from collections.abc import Callable

from mlmf_hpc.errors import ModelError
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.planning.study import Study

# Cheap columns work ahead towards this share of the forecast. It and `TOP_UP` were set on the benchmark of sleeping
# runs in tests/benchmarks/test_waste.py, so that under 5% of runs go unused.
SURE_SHARE = 0.7
# They go at least this many times as far as the present round.
TOP_UP = 1.02
# A run of more core-seconds than this is expensive, and is not bought on a guess.
EXPENSIVE_SECONDS = 1.0
# A variance from n runs has a relative error of about the root of 2/n. An expensive column works ahead only as far as
# it would be needed if that variance were too high by this many errors.
STANDARD_ERRORS = 3.0
# A round that is shorter than this many seconds is not worth a forecast from its finished runs.
FORECAST_AFTER_SECONDS = 2.0
# Such forecasts take at most this share of the driver's time.
FORECAST_SHARE = 0.1


class WorkingAhead:
    """Call it for lengths that later rounds are nearly sure to reach."""

    def __init__(
        self, study: Study, lengths: Lengths, forecast: Lengths, foresee: Callable[[Lengths], Lengths]
    ) -> None:
        """`forecast` is the last round's, if there was one. `foresee` makes another from some runs."""
        self._study = study
        self._lengths = lengths
        self._foresee = foresee
        self._judged_on = study.runs.available(lengths)
        self._sure = self._nearly_sure(forecast)
        self._next_forecast = time.monotonic() + FORECAST_AFTER_SECONDS

    def __call__(self) -> Lengths:
        began = time.monotonic()
        if began > self._next_forecast:
            self._judge_again()
            took = time.monotonic() - began
            self._next_forecast = time.monotonic() + max(FORECAST_AFTER_SECONDS, took / FORECAST_SHARE)
        return self._sure

    def _judge_again(self) -> None:
        finished = self._study.runs.available(self._lengths)
        if finished == self._judged_on or not self._study.can_estimate(finished):
            return
        self._judged_on = finished
        try:
            self._sure = self._nearly_sure(self._foresee(finished))
        except ModelError:
            self._sure = {}

    def _nearly_sure(self, forecast: Lengths) -> Lengths:
        sure = {}
        for column in filter(self._study.estimator.uses, self._lengths.keys() & forecast.keys()):
            length = self._lengths[column]
            if self._study.runs.measured_cost(column) < EXPENSIVE_SECONDS:
                wanted = max(SURE_SHARE * forecast[column], TOP_UP * length)
            else:
                relative_error = math.sqrt(2 / max(self._judged_on[column] - 1, 1))
                wanted = forecast[column] / (1 + STANDARD_ERRORS * relative_error)
            sure[column] = int(min(wanted, self._study.tuning.growth * length))
        return sure
