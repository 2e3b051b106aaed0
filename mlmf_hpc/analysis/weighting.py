"""What the weights say of a campaign's proposals, or of the inputs that its runs are reweighted to."""

import numpy as np

from mlmf_hpc.arrays import ratio
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.numerics import VALUES_IN_CACHE, blocks
from mlmf_hpc.planning.study import Study
from mlmf_hpc.sources.proposals import longest_of, scarce_types


class Weighting:
    """Judged on the high-fidelity model's longest column. Make one with `of`."""

    def __init__(self, study: Study, lengths: Lengths) -> None:
        self._study = study
        self._lengths = lengths
        self._sampler = study.runs.sampler
        self._tuning = study.tuning
        column = longest_of(study.estimator, lengths)
        self._is_learnt = study.outputs(lengths).design.has_learnt_proposal
        self.count = lengths[column]
        self.left_out = study.runs.left_out
        self._sum = 0.0
        sum_of_squares = 0.0
        for rows in blocks(self.count, VALUES_IN_CACHE):
            weights = study.outputs(lengths).design.weights(column, rows.start, rows.stop)
            self._sum += weights.sum()
            sum_of_squares += weights @ weights
        self.effective_size = float(ratio(np.array(self._sum**2), np.array(sum_of_squares)))  # Kish (1965)
        if self._sampler.reweighting and not self._is_learnt:
            self._check_reach()
            self._check_effective_size()

    @classmethod
    def of(cls, study: Study, lengths: Lengths) -> "Weighting | None":
        """None if the samples have no weights, or are all the events that there are."""
        design = study.outputs(lengths).design
        return cls(study, lengths) if design.is_weighted and not design.is_exact else None

    def _check_reach(self) -> None:
        """Weights cannot stand for inputs at which no run has been."""
        longest = max(self._lengths, key=self._lengths.__getitem__)
        count = min(self._lengths[longest], VALUES_IN_CACHE)
        sampled = dict(zip(self._sampler.names, self._sampler.draw(longest.stream, 0, count).T, strict=True))
        # Of n samples of the same distribution, the probability beyond them is over 6 / n one time in 400.
        allowed = max(self._tuning.most_reweighted_beyond, 2 * self._tuning.rule_of_three / count)
        for name, points in self._sampler.reweighting.points.items():
            lowest = sampled[name].min()
            highest = sampled[name].max()
            for side, end, is_beyond in ("below", lowest, points < lowest), ("above", highest, points > highest):
                if is_beyond.mean() > allowed:
                    raise InputError(
                        f"the new inputs put a probability of {is_beyond.mean():.2g} on {name} {side} {end:.4g}, and "
                        f"none of the {count:,} samples lies there; choose a smaller change, or run a new campaign"
                    )

    def _check_effective_size(self) -> None:
        """Nor can they make a few runs into many."""
        if self.effective_size < min(self._tuning.few_events, self.count / 2) and not self._sampler.inputs.weighted:
            raise InputError(
                f"under the new inputs, the {self.count:,} samples count for only {self.effective_size:.2g}, which "
                "gives no interval; choose a smaller change, or run more samples"
            )

    def warnings(self) -> list[str]:
        warnings = []
        cuts = dict.fromkeys(cut.name for cut in self._sampler.inputs.cuts)
        if cuts:
            warnings.append(
                f"the proposals for {some(cuts)} leave out a probability of {self.left_out:.3g}. There every output "
                "counts as 0 in its mean, and as exceeding nothing"
            )
        scarce = scarce_types(self._study.campaign, self._study.runs, self.count, self._tuning)
        if scarce and not self._is_learnt:
            warnings.append(
                f"too few samples are events of the type {some(scarce)}, so their part in every answer is not known; "
                "run more samples, or raise their share"
            )
        expected_sum = (1 - self.left_out) * self.count
        are_few = self.effective_size < min(self._tuning.rough_variance_samples, self.count / 2)
        # A learnt proposal is meant to have uneven weights, and the result's account of its method says so.
        is_uneven = are_few or not expected_sum / 2 < self._sum < 2 * expected_sum
        if is_uneven and (self._sampler.reweighting or not self._is_learnt):
            advice = "That is few, so the intervals are rough"
            if self._sampler.inputs.weighted or self._is_learnt:
                advice = (
                    "Trust only the tail that the proposals aim at: means, standard deviations and ordinary quantiles "
                    "may lie outside their intervals"
                )
            size = f"{self.effective_size:.3g} from {self.count:,} samples"
            warnings.append(f"the weights leave an effective sample size of {size}. {advice}")
        return warnings
