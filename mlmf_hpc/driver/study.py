"""A campaign's estimator and target, applied to its runs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators import AUTO, ESTIMATORS, levels
from mlmf_hpc.estimators.allocation import balanced
from mlmf_hpc.estimators.averages import Average
from mlmf_hpc.estimators.exceedance import Exceedance
from mlmf_hpc.estimators.moments import Data, Runs, ratio
from mlmf_hpc.estimators.protocol import Column, Estimate, Lengths, Share, Variable
from mlmf_hpc.sampling.streams import Sampler

# With a budget and no epsilon, the aim is this fraction of the present variance: out of reach.
UNREACHABLE = 1e-12
# Set by simulation, so that lognormal outputs keep their 95% (tests/benchmarks/test_coverage.py).
ADAPTATION = 3.0
MAX_ADAPTATION = 3.0
LIGHT_KURTOSIS, HEAVY_SOBOL_KURTOSIS = 4.0, 24.0
# Three levels give two differences, and so a rate.
FIRST_DEPTH = 3
# The most of a target that is left to events that short columns have not shown.
UNSEEN_SHARE = 0.25


class CampaignRuns(Runs, Protocol):
    sampler: Sampler

    def available(self, lengths: Lengths) -> Lengths:
        """These lengths, cut to the unbroken runs that exist."""

    def measured_cost(self, column: Column) -> float:
        """Core-seconds for one run, whatever the campaign declares."""


class Shape(NamedTuple):
    """What the controller may settle as it goes."""

    estimator: str
    depth: int  # the levels in use
    reason: str | None = None  # why `auto` chose the estimator


class Study:
    easing: ClassVar[str] = "loosen epsilon"  # how a user asks for fewer runs

    def __init__(self, campaign: Campaign, runs: CampaignRuns) -> None:
        self.campaign, self.runs, self.target = campaign, runs, campaign.target
        exceed = self.target.exceed
        # Of the quantity that the target is about.
        self.average = Average(runs) if exceed is None else Exceedance(runs, np.array(campaign.by_output(exceed)))
        depth = min(FIRST_DEPTH, len(campaign.levels)) if campaign.method.adaptive_levels else len(campaign.levels)
        self.reshape(Shape(campaign.method.estimator, depth))

    def reshape(self, shape: Shape) -> None:
        self.shape, self.hierarchy = shape, self.campaign.hierarchy().coarsest(shape.depth)
        self.estimator = ESTIMATORS["mlmf" if shape.estimator == AUTO else shape.estimator](self.hierarchy)

    def uses(self, column: Column) -> bool:
        return self.estimator.uses(column)

    def pilot(self) -> Lengths:
        lengths = self.estimator.pilot(self.target.samples or self.campaign.method.pilot)
        return lengths if self.target.samples else self.admissible(lengths)

    def admissible(self, lengths: Lengths) -> Lengths:
        """Rounded up to lengths that suit the sampler."""
        return {column: balanced(n) for column, n in lengths.items()} if self.runs.sobol else lengths

    def estimate(self, lengths: Lengths, of: Average | None = None) -> Estimate | None:
        """Of the target's quantity, or another. None until every level has two runs."""
        if any(variable.length(lengths) < 2 for variable in self.estimator.differences):
            return None
        estimate = (of or self.average).estimate(self.estimator, lengths)
        # A target that is a probability lengthens its short parts for the events that they have not seen.
        if self.target.samples or (estimate.unseen and of is None):
            return estimate
        return _allowing_for_adaptation(estimate, (of or self.average).data)

    def epsilon(self, mean: Array) -> Array | None:
        """In the outputs' own units."""
        if self.target.epsilon is None:
            return None
        return np.array(self.campaign.by_output(self.target.epsilon)) * (np.abs(mean) if self.target.relative else 1)

    def too_biased(self, estimate: Estimate) -> Array:
        """The outputs whose bias exceeds epsilon over root 2."""
        bias, epsilon = levels.bias(estimate.level_means), self.epsilon(estimate.mean)
        return np.zeros(self.runs.width, bool) if bias is None or epsilon is None else bias > epsilon / np.sqrt(2)

    def excess(self, estimate: Estimate) -> float | None:
        """The worst output's variance over its target, epsilon squared over 2."""
        epsilon = self.epsilon(estimate.mean)
        if epsilon is None:
            return None
        return float((estimate.variance / np.maximum(epsilon**2 / 2, estimate.variance * 1e-30 + 1e-300)).max())

    def wanted_variance(self, estimate: Estimate) -> Array:
        # A mean that is still within its error of zero would make a relative target look endless.
        size = np.maximum(np.abs(estimate.mean), estimate.standard_error)
        epsilon = self.epsilon(size)
        if epsilon is None:
            shape = size**2 if self.target.relative else np.ones_like(size)
            wanted = shape * UNREACHABLE * (estimate.variance / np.maximum(shape, 1e-300)).max()
        else:
            wanted = epsilon**2 / 2
        return np.maximum(wanted, estimate.variance * 1e-30 + 1e-300)

    def tolerance(self, estimate: Estimate) -> Array:
        """The variances to plan for, on the scale of `average.data`."""
        wanted, unseen = self.wanted_variance(estimate), total(estimate.unseen)
        seen = estimate.variance - unseen
        plain = np.where(seen > 1e-9 * unseen, ratio(total(estimate.shares), seen, otherwise=1), 1)
        return np.maximum((wanted - np.minimum(unseen, UNSEEN_SHARE * wanted)) * plain, 1e-300)

    def refusal(self, estimate: Estimate | None, forecast: Lengths) -> str:
        hours = self.core_seconds(forecast) / 3600
        return (
            f"the target is forecast to need {sum(forecast.values()):.2g} runs and {hours:.2g} core-hours, "
            f"above the limit of {self.target.max_runs:.3g} runs; {self.easing}, or raise target.max_runs"
        )

    def core_seconds(self, lengths: Lengths, beyond: Lengths | None = None) -> float:
        """As measured, of the runs in `lengths` that `beyond` lacks."""
        have = beyond or {}
        return sum(max(n - have.get(column, 0), 0) * self.runs.measured_cost(column) for column, n in lengths.items())


def _kurtoses(estimate: Estimate, data: Data) -> list[Array]:
    """To assume for each part. A short part cannot show its own, so it gets the largest that any shows."""
    largest = np.max([share.kurtosis for share in estimate.shares], axis=0)
    if not data.runs.sobol:
        return [largest] * len(estimate.shares)
    # A mean of many Sobol points is near to normal if the output's tails are light. Otherwise its error is that
    # of its few outermost points, which stays skewed however many there are.
    column, length, _ = max(estimate.terms, key=lambda term: term.length)
    of_runs = data.moments((Variable(column),), length).kurtosis[:, 0]
    heavy = np.maximum(largest, HEAVY_SOBOL_KURTOSIS)
    return [
        np.where(of_runs > LIGHT_KURTOSIS, heavy, share.kurtosis) if share.length > 2 * share.draws else largest
        for share in estimate.shares
    ]


def _allowing_for_adaptation(estimate: Estimate, data: Data) -> Estimate:
    """Raise the variance of short parts, since their own samples decided their lengths.

    A short column of a skewed variable has often seen no tail yet. Its mean and its variance are
    then both too low, and it is the low variance that keeps it short.
    """
    extras = [
        share.variance * np.minimum(ADAPTATION * (kurtosis - 2) / share.draws, MAX_ADAPTATION)
        for share, kurtosis in zip(estimate.shares, _kurtoses(estimate, data), strict=True)
    ]
    seen = estimate.variance - total(estimate.unseen)
    return replace(estimate, variance=estimate.variance + seen * ratio(np.sum(extras, axis=0), total(estimate.shares)))


def total(shares: Sequence[Share]) -> Array:
    return np.sum([share.variance for share in shares], axis=0)
