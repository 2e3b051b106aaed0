"""What all targets share whose answer comes from a random sample; and the simplest, a fixed number of samples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlmf_hpc.analysis.imports import import_warnings
from mlmf_hpc.analysis.level_checks import level_warnings
from mlmf_hpc.analysis.study import Study
from mlmf_hpc.analysis.warnings import interval_warnings
from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.averages import Average, exceedance
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.estimators.inversion import inverted, thresholds_for
from mlmf_hpc.estimators.levels import Level
from mlmf_hpc.estimators.moments import Picked
from mlmf_hpc.estimators.pooled import joined
from mlmf_hpc.estimators.protocol import Estimate
from mlmf_hpc.estimators.quantiles import Quantiles, Ranked, quantiles, read_outputs
from mlmf_hpc.estimators.unseen import EXTRA_SAMPLES

# The mean of a skewed sample misses more often than Student's t says, by an amount that goes as (kurtosis - 3) / n.
# This many times that is added to one over the degrees of freedom. It was set on plain Monte Carlo of lognormal outputs
# whose logarithms have a spread of 1 to 2. The freedom stays at least 2, below which t's quantiles grow without bound.
SKEW, LEAST_FREEDOM = 4.0, 2.0


class Sampled(Study):
    def estimate(self, lengths: Lengths, of: Average | None = None) -> Estimate | None:
        """None until every level has two runs."""
        if not self.can_estimate(lengths):
            return None
        estimate = replace((of or self.average).estimate(self.estimator, lengths), lengths=lengths)
        estimate = _allowing_for_own_tails(self._on_all_levels(estimate, lengths), can_stop_early=not self.fixed)
        if of is not None or not self.is_field.any():
            return estimate
        return joined(
            estimate, {i: self._on_all_levels(own, lengths) for i, (own, _) in self.of_fields(lengths).items()}
        )

    def _on_all_levels(self, estimate: Estimate, lengths: Lengths) -> Estimate:
        """With the means of skipped levels too, which tell of the bias."""
        if self.differences == self.estimator.differences:
            return estimate
        means = [estimate.data.moments((y,), y.length(lengths)).mean[:, 0] for y in self.differences]
        return replace(estimate, level_means=np.array(means))

    def quantiles(self, lengths: Lengths, of_mean: Estimate, tails: Array, outputs: Sequence[int]) -> Quantiles:
        found, has_jumps = quantiles(self.runs, of_mean.terms, tails, outputs), self.has_jumps(lengths, of_mean)
        # The weighted order statistics of a single column already follow its jumps.
        if len(of_mean.terms) == 1 and self.runs.sampler.weighted_samples:
            return found
        for position, output in enumerate(outputs):
            if has_jumps[output]:
                value, *others = self._quantiles_across_jumps(lengths, of_mean, tails, output)
                found.low[:, position], found.high[:, position], found.borrowed[:, position] = others
                # One column's order statistic is better than any interpolation.
                own = found.value[:, position]
                own[:] = np.where(
                    np.isnan(own), np.nan, np.clip(own, *others[:2]) if len(of_mean.terms) == 1 else value
                )
        return found

    def _quantiles_across_jumps(
        self, lengths: Lengths, of_mean: Estimate, tails: Array, output: int
    ) -> tuple[Array, ...]:
        lengths = self.estimator.completed(lengths)
        high_fidelity = sorted((variable.plus for variable in self.estimator.differences), key=lambda c: -lengths[c])
        longest, ranked = max(of_mean.terms, key=lambda term: term.length).column, []
        for column in dict.fromkeys([high_fidelity[0], self.estimator.differences[-1].plus, longest]):
            values = read_outputs(self.runs, column, lengths[column], [output])[:, 0]
            ranked.append(Ranked(values, self.runs.weights(column, 0, lengths[column]), self.runs.left_out))
        thresholds = thresholds_for(tails, [column for column in ranked if len(column.values)])
        chances = self.estimate(lengths, exceedance(Picked(self.runs, [output] * len(thresholds)), thresholds, True))
        assert chances
        return inverted(tails, thresholds, chances.mean, chances.half_width)

    def warnings(self, lengths: Lengths, estimate: Estimate, by_level: list[Level]) -> list[str]:
        found = interval_warnings(self, lengths, estimate) + level_warnings(self, lengths, estimate, by_level)
        return found + import_warnings(self.campaign, self.runs, lengths)


def _allowing_for_own_tails(estimate: Estimate, can_stop_early: bool) -> Estimate:
    """A part that has missed its tail has too low a mean and too low a variance, and the low variance stops it early.

    So its two extra samples are at least as large as those that carry its own variance: of kurtosis - 1 variances each.
    """
    planned, extra, inverse_freedom = estimate.planned_variance, 0.0, 1 / estimate.degrees_of_freedom
    for share in estimate.shares:
        own = EXTRA_SAMPLES * (share.kurtosis - 1) * share.variance / share.draws
        lacking = np.maximum(own - share.unseen, 0)
        extra += lacking * can_stop_early
        heaviness = np.maximum(share.kurtosis - 3, 0) / share.draws * ratio(lacking, own)
        inverse_freedom = inverse_freedom + SKEW * ratio(share.variance, planned) ** 2 * heaviness
    freedom = np.maximum(1 / inverse_freedom, np.minimum(estimate.degrees_of_freedom, LEAST_FREEDOM))
    return replace(
        estimate, variance=estimate.variance * (1 + ratio(np.asarray(extra), planned)), degrees_of_freedom=freedom
    )


class FixedSamples(Sampled):
    fixed = has_costs_by_epsilon = True

    def pilot(self) -> Lengths:
        return self.estimator.pilot(self.target.samples)

    def warnings(self, lengths: Lengths, estimate: Estimate, by_level: list[Level]) -> list[str]:
        stored, used = min(self.runs.available(dict.fromkeys(lengths, 2**62)).values()), max(lengths.values())
        unused = f"{stored:,} samples are stored and only {used:,} are used; ask for more at no cost"
        return super().warnings(lengths, estimate, by_level) + [unused] * (stored > used)
