"""The mean."""

import numpy as np

from mlmf_hpc.inference.estimation import VALUE, Estimation
from mlmf_hpc.inference.limits import missing_from_mean
from mlmf_hpc.inference.statistics.interval import Doubt, Interval


class Mean:
    """Its interval reaches out by what the inputs beyond the proposals' limits may add."""

    def estimate(self, estimation: Estimation) -> Interval:
        estimate = estimation.reported_mean_of(VALUE)
        mean = estimate.mean[None]
        half_width = estimate.half_width
        missing = missing_from_mean(estimation, estimation.design)
        return Interval(
            value=mean,
            low=mean - half_width + np.minimum(missing, 0),
            high=mean + half_width + np.maximum(missing, 0),
            standard_error=estimate.standard_error[None],
            doubts={Doubt.INCOMPLETE: (np.abs(missing) > estimate.standard_error)[None]},
        )
