"""The runs that idle cores can take while a round waits for its last ones."""

import math
import time
from collections.abc import Callable

from mlmf_hpc.analysis.study import GROWTH, Study
from mlmf_hpc.errors import ModelError
from mlmf_hpc.estimators.columns import Lengths

# Cheap columns work ahead towards this share of the forecast, and at least 2% beyond the present round. Both were set
# on the benchmark of sleeping runs in tests/benchmarks/test_waste.py, so that under 5% of runs go unused.
SURE, TOP_UP = 0.7, 1.02
# A run of more core-seconds than this is expensive, and is not bought on a guess. A judgement.
EXPENSIVE_SECONDS = 1.0
# A variance from n runs has a relative error of about the root of 2/n. An expensive column works ahead only as far as
# it would be needed if that variance were too high by this many errors.
STANDARD_ERRORS = 3.0
# A forecast from a round's finished runs is made after this long, and takes at most this share of the time.
FORECAST_AFTER_SECONDS, FORECAST_SHARE = 2.0, 0.1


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
        self._next = time.monotonic() + FORECAST_AFTER_SECONDS

    def __call__(self) -> Lengths:
        if (began := time.monotonic()) > self._next:
            finished = self._study.runs.available(self._lengths)
            if finished != self._judged_on and self._study.can_estimate(finished):
                self._judged_on = finished
                try:
                    self._sure = self._nearly_sure(self._foresee(finished))
                except ModelError:
                    self._sure = {}
            self._next = time.monotonic() + max(FORECAST_AFTER_SECONDS, (time.monotonic() - began) / FORECAST_SHARE)
        return self._sure

    def _nearly_sure(self, forecast: Lengths) -> Lengths:
        sure = {}
        for column in filter(self._study.estimator.uses, self._lengths.keys() & forecast.keys()):
            length = self._lengths[column]
            final = forecast[column]
            if self._study.runs.measured_cost(column) < EXPENSIVE_SECONDS:
                wanted = max(SURE * final, TOP_UP * length)
            else:
                wanted = final / (1 + STANDARD_ERRORS * math.sqrt(2 / max(self._judged_on[column] - 1, 1)))
            sure[column] = int(min(wanted, GROWTH * length))
        return sure
