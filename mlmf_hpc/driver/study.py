"""A campaign's estimator and target, applied to its runs."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators import ESTIMATORS
from mlmf_hpc.estimators.averages import Average
from mlmf_hpc.estimators.moments import Runs, ratio
from mlmf_hpc.estimators.protocol import Column, Estimate, Lengths

# With a budget and no epsilon, the aim is this fraction of the present variance: out of reach.
UNREACHABLE = 1e-12
# Set by simulation, so that lognormal outputs keep their 95% (tests/benchmarks/test_coverage.py).
ADAPTATION = 3.0
MAX_ADAPTATION = 3.0


class CampaignRuns(Runs, Protocol):
    def available(self, lengths: Lengths) -> Lengths:
        """These lengths, cut to the unbroken runs that exist."""

    def measured_cost(self, column: Column) -> float:
        """Core-seconds for one run, whatever the campaign declares."""


class Study:
    def __init__(self, campaign: Campaign, runs: CampaignRuns) -> None:
        self.campaign, self.runs, self.target = campaign, runs, campaign.target
        self.estimator = ESTIMATORS[campaign.method.estimator](campaign.hierarchy())
        self.average = Average(runs)

    def pilot(self) -> Lengths:
        return self.estimator.pilot(self.target.samples or self.campaign.method.pilot)

    def estimate(self, lengths: Lengths) -> Estimate | None:
        """None until every level has two runs."""
        if any(variable.length(lengths) < 2 for variable in self.estimator.differences):
            return None
        estimate = self.average.estimate(self.estimator, lengths)
        return estimate if self.target.samples else _allowing_for_adaptation(estimate)

    def epsilon(self, mean: Array) -> Array | None:
        """In the outputs' own units."""
        given = self.target.epsilon
        if given is None:
            return None
        values = [given[name] for name in self.campaign.output_names] if isinstance(given, dict) else given
        return np.asarray(values) * (np.abs(mean) if self.target.relative else np.ones_like(mean))

    def excess(self, estimate: Estimate) -> float | None:
        """The worst output's variance over its target, epsilon squared over 2."""
        epsilon = self.epsilon(estimate.mean)
        if epsilon is None:
            return None
        return float((estimate.variance / np.maximum(epsilon**2 / 2, estimate.variance * 1e-30 + 1e-300)).max())

    def tolerance(self, estimate: Estimate) -> Array:
        """The variances to plan for, on the scale of `average.data`."""
        # A mean that is still within its error of zero would make a relative target look endless.
        size = np.maximum(np.abs(estimate.mean), estimate.standard_error)
        epsilon = self.epsilon(size)
        if epsilon is None:
            shape = size**2 if self.target.relative else np.ones_like(size)
            wanted = shape * UNREACHABLE * (estimate.variance / np.maximum(shape, 1e-300)).max()
        else:
            wanted = epsilon**2 / 2
        plain = ratio(np.sum([share.variance for share in estimate.shares], axis=0), estimate.variance, otherwise=1)
        return np.maximum(wanted * plain, estimate.variance * 1e-30 + 1e-300)

    def core_seconds(self, lengths: Lengths, beyond: Lengths | None = None) -> float:
        """As measured, of the runs in `lengths` that `beyond` lacks."""
        have = beyond or {}
        return sum(max(n - have.get(column, 0), 0) * self.runs.measured_cost(column) for column, n in lengths.items())


def _allowing_for_adaptation(estimate: Estimate) -> Estimate:
    """Raise the variance of short parts, since their own samples decided their lengths.

    A short column of a skewed variable has often seen no tail yet. Its mean and its variance are
    then both too low, and it is the low variance that keeps it short.
    """
    plain = np.sum([share.variance for share in estimate.shares], axis=0)
    kurtosis = estimate.kurtosis - 2
    extras = [s.variance * np.minimum(ADAPTATION * kurtosis / s.length, MAX_ADAPTATION) for s in estimate.shares]
    return replace(estimate, variance=estimate.variance * (1 + ratio(np.sum(extras, axis=0), plain)))
