"""What the weights say of a campaign's proposals, and which answers depend on the inputs that they leave out."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis.study import Study
from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.estimators import cuts
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.sampling.inputs import EVENT, EventMixture
from mlmf_hpc.sampling.names import is_representative

# These two are the usual rules of thumb for trusting a mean, and for knowing that a group exists.
LEAST_EFFECTIVE = 30
LEAST_OF_A_TYPE = 10
# A probability gets a warning if this share of it may lie beyond the proposals' limits, and at the second share its
# level is not given. Both are judgements.
DOUBTFUL, UNSUPPORTED = 0.1, 0.5
# Reweighting is refused if the new inputs have more than this probability beyond the samples on one side. Of n samples
# of the same distribution, that probability is over 6 / n one time in 400, so this much is always allowed. It is also
# refused with fewer effective samples than the last number. The first and the last are judgements.
MOST_BEYOND, USUALLY_BEYOND, LEAST_REWEIGHTED = 0.05, 6, 10
_VALUES = 2**22
_BLOCK = 2**20


class Doubts(NamedTuple):
    """Of chances of exceedance. Each is (chances, outputs)."""

    missing: Array  # the chance that is likely to lie where nothing is drawn
    doubtful: Array
    unsupported: Array
    thin: Array

    @classmethod
    def none(cls, chances: Array) -> "Doubts":
        return cls(np.zeros(chances.shape), *np.zeros((3, *chances.shape), bool))


class _First(NamedTuple):
    """A column's first good runs."""

    values: Array
    weights: Array
    edges: list[cuts.Edge]
    samples: Array  # their numbers


class Weighting:
    """Judged on the high-fidelity model's longest column, and on a low-fidelity model's if that is longer."""

    def __init__(self, study: Study, lengths: Lengths) -> None:
        self._runs, self._sampler, self._lengths = study.runs, study.runs.sampler, lengths
        self._events, self._cuts = study.campaign.events, self._sampler.inputs.cuts
        self._column = max((variable.plus for variable in study.estimator.differences), key=lambda c: lengths[c])
        self.count, self.left_out = lengths[self._column], study.runs.left_out
        starts = range(0, self.count, _BLOCK)
        blocks = (np.asarray(self._runs.weights(self._column, i, min(i + _BLOCK, self.count))) for i in starts)
        self._sum, squares = np.sum([(weights.sum(), weights @ weights) for weights in blocks], axis=0)
        self.effective_size = float(ratio(self._sum**2, squares))
        if self._sampler.reweighting:
            self._check_reach()

    @classmethod
    def of(cls, study: Study, lengths: Lengths) -> "Weighting | None":
        """None if the samples have no weights, or are all the events that there are."""
        is_sampled = study.has_statistics and not study.campaign.target.every_row
        return cls(study, lengths) if study.runs.sampler.weighted_samples and is_sampled else None

    def _check_reach(self) -> None:
        """Weights cannot stand for inputs at which no run has been, or make a few runs into many."""
        longest = max(self._lengths, key=self._lengths.__getitem__)
        count = min(self._lengths[longest], _BLOCK)
        sampled = dict(zip(self._sampler.names, self._sampler.draw(longest.stream, 0, count).T, strict=True))
        for name, points in self._sampler.reweighting.points.items() if not self._sampler.proposal_of else ():
            for side, end, chance in (
                ("below", low := sampled[name].min(), np.mean(points < low)),
                ("above", high := sampled[name].max(), np.mean(points > high)),
            ):
                if chance > max(MOST_BEYOND, USUALLY_BEYOND / count):
                    raise InputError(
                        f"the new inputs put a probability of {chance:.2g} on {name} {side} {end:.4g}, and none of the "
                        f"{count:,} samples lies there; choose a smaller change, or run a new campaign"
                    )
        if (
            self.effective_size < min(LEAST_REWEIGHTED, self.count / 2)
            and not self._sampler.inputs.weighted
            and not self._sampler.proposal_of
        ):
            raise InputError(
                f"under the new inputs, the {self.count:,} samples count for only {self.effective_size:.2g}, which "
                "gives no interval; choose a smaller change, or run more samples"
            )

    def _scarce_types(self) -> dict[str, float]:
        """Those that are drawn too seldom to be known, with their chances."""
        # A learnt proposal seeks those that matter.
        inputs = None if self._sampler.proposal_of else self._sampler.inputs
        types = (
            zip(self._events, inputs.chances, inputs.shares, strict=True) if isinstance(inputs, EventMixture) else ()
        )
        return {event.name: chance for event, chance, share in types if share * self.count < LEAST_OF_A_TYPE}

    def warnings(self) -> list[str]:
        found = []
        if self._cuts:
            found.append(
                f"the proposals for {some(dict.fromkeys(cut.name for cut in self._cuts))} leave out a probability of "
                f"{self.left_out:.3g}. There every output counts as 0 in its mean, and as exceeding nothing"
            )
        if scarce := self._scarce_types():
            found.append(
                f"too few samples are events of the type {some(scarce)}, so their part in every answer is not known; "
                "run more samples, or raise their share"
            )
        covered = (1 - self.left_out) * self.count
        if self.effective_size < min(LEAST_EFFECTIVE, self.count / 2) or not covered / 2 < self._sum < 2 * covered:
            is_aimed = self._sampler.inputs.weighted or self._sampler.proposal_of
            found.append(
                f"the weights leave an effective sample size of {self.effective_size:.3g} from {self.count:,} samples. "
                + (
                    "Trust only the tail that the proposals aim at: means, standard deviations and ordinary quantiles "
                    "may lie outside their intervals"
                    if is_aimed
                    else "That is few, so the intervals are rough"
                )
            )
        return found

    def _first_of(self, column: Column) -> _First:
        count = min(self._lengths[column], max(_VALUES // (self._runs.width + len(self._sampler.names)), 2000))
        (drawn, weights), values = self._sampler.weighted(column.stream, 0, count), self._runs.values(column, 0, count)
        good, edges = ~np.isnan(values[:, 0]), []
        inputs = dict(zip(self._sampler.names, drawn[good].T, strict=True))
        for cut in self._cuts:
            rows = np.arange(good.sum()) if cut.event is None else np.flatnonzero(inputs[EVENT] == cut.event)
            order = np.argsort(inputs[cut.name][rows] * (-1 if cut.upper else 1), kind="stable")
            edges.append(cuts.Edge(cut.probability, rows[order]))
        return _First(values[good], weights[good], edges, np.flatnonzero(good))

    @cached_property
    def _judges(self) -> list[_First]:
        longest = max(
            [self._column, *(c for c in self._lengths if is_representative(c.stream))], key=self._lengths.__getitem__
        )
        return [first for first in map(self._first_of, dict.fromkeys([self._column, longest])) if len(first.values)]

    def near_cuts(self) -> list[tuple[float, Column, Array]]:
        """For each limit of the proposals: the probability beyond it, and the samples of a column that lie nearest."""
        if not self._cuts:
            return []
        first = self._first_of(self._column)
        return [(edge.probability, self._column, first.samples[edge.nearest(cuts.NEAREST[0])]) for edge in first.edges]

    def missing_from_means(self) -> Array:
        """What the inputs that are never drawn would add, if outputs stayed as they are near the cuts."""
        means = cuts.mean_at_edges(*self._judges[0][:3]) if self._judges else np.zeros(self._runs.width)
        return self.left_out * np.abs(means)

    def doubts(self, chances: Array, outputs: Sequence[int], sign: float = 1.0) -> Doubts:
        """With a `sign` of -1, of the chances of lying below."""
        beyond, thin = np.zeros((2, *chances.shape)), np.zeros(chances.shape, bool)
        for judge in self._judges:
            for position, output in enumerate(outputs):
                values, asked = sign * judge.values[:, output], chances[:, position]
                found = cuts.beyond_edges(values, judge.weights, judge.edges, asked) if judge.edges else 0
                beyond[..., position] = np.maximum(beyond[..., position], found)
                thin[:, position] = cuts.is_thin(values, judge.weights, asked)
        missing = beyond[0] + sum(self._scarce_types().values())
        return Doubts(missing, missing > DOUBTFUL * chances, beyond[1] > UNSUPPORTED * chances, thin)
