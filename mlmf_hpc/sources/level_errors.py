"""How well return levels are known, for numbers and for whole maps."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.inference.statistics.interval import Doubt, Interval
from mlmf_hpc.inference.statistics.quantile import Quantiles
from mlmf_hpc.sources.field_estimation import FieldEstimation

# A 95% interval reaches this many standard errors to each side.
NORMAL_SCORE = float(special.ndtri(0.975))


class LevelErrors(NamedTuple):
    """By period. They are NaN where more runs are needed to tell, and 0 where no run could."""

    size: Array
    variance: Array

    @classmethod
    def of(cls, interval: Interval) -> "LevelErrors":
        """For each cell too."""
        standard_error = (interval.high - interval.low) / (2 * NORMAL_SCORE)
        table = np.array([interval.value, standard_error**2])
        return cls(*np.select([interval.has(Doubt.UNDRAWN), interval.has(Doubt.BORROWED)], [0.0, np.nan], table))

    @classmethod
    def of_map(cls, field: FieldEstimation, tails: Array, is_for_a_report: bool = False) -> "LevelErrors":
        """The root mean square level and the mean variance, over a sample of the cells that may be wet.

        A target needs every level, each with a high-fidelity run beyond it. A report takes those that are given, if
        most are.
        """
        sample = field.sample_as_estimated
        interval = Quantiles(tails).estimate(sample)
        # A flood emulator's intervals hold beyond the runs too.
        if is_for_a_report or field.design.aimed_runs:
            interval.doubts.pop(Doubt.BORROWED, None)
        levels, variances = cls.of(interval)
        lowest = sample.evidence.first_values(sample.design.longest_high_fidelity).min(axis=0)
        counts = ~((variances == 0) & (levels <= lowest))
        if is_for_a_report:
            is_missing = np.isnan(variances)
            counts &= ~is_missing | (is_missing.mean(axis=1, keepdims=True) > 0.5)
        squares, variances = ratio(np.where(counts, [levels**2, variances], 0).sum(axis=2), counts.sum(axis=1))
        return cls(np.sqrt(squares), variances)
