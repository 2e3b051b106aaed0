"""What the weights say of a campaign's proposals, and which answers depend on the inputs that they leave out."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.driver.study import Study
from mlmf_hpc.errors import some
from mlmf_hpc.estimators import cuts
from mlmf_hpc.estimators.moments import ratio
from mlmf_hpc.estimators.protocol import Column, Lengths
from mlmf_hpc.sampling.joint import EVENT, EventTypes

LEAST_EFFECTIVE = 30
LEAST_OF_A_TYPE = 10
# A probability is doubtful if this share of it may lie beyond the cuts, and unsupported at the second.
DOUBTFUL, UNSUPPORTED = 0.1, 0.5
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


class Weighting:
    """Judged on the wanted model's longest column, and on a cheaper model's if that is longer."""

    def __init__(self, study: Study, lengths: Lengths) -> None:
        self._runs, self._sampler, self._lengths = study.runs, study.runs.sampler, lengths
        self._events, self._cuts = study.campaign.events, self._sampler.inputs.cuts
        self._column = max((variable.plus for variable in study.estimator.differences), key=lambda c: lengths[c])
        self.count, self.left_out = lengths[self._column], study.runs.left_out
        starts = range(0, self.count, _BLOCK)
        blocks = (np.asarray(self._runs.weights(self._column, i, min(i + _BLOCK, self.count))) for i in starts)
        self._sum, squares = np.sum([(weights.sum(), weights @ weights) for weights in blocks], axis=0)
        self.effective_size = float(ratio(self._sum**2, squares))

    def _scarce_types(self) -> dict[str, float]:
        """Those that are drawn too seldom to be known, with their chances."""
        inputs = self._sampler.inputs
        types = zip(self._events, inputs.chances, inputs.shares, strict=True) if isinstance(inputs, EventTypes) else ()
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
            found.append(
                f"the weights leave an effective sample size of {self.effective_size:.3g} from {self.count:,} samples. "
                "Trust only the tail that the proposals aim at: means, standard deviations and ordinary quantiles "
                "may lie outside their intervals"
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
        return _First(values[good], weights[good], edges)

    @cached_property
    def _judges(self) -> list[_First]:
        longest = max([self._column, *self._lengths], key=self._lengths.__getitem__)
        return [first for first in map(self._first_of, dict.fromkeys([self._column, longest])) if len(first.values)]

    def missing_from_means(self) -> Array:
        """What the inputs that are never drawn would add, if outputs stayed as they are near the cuts."""
        means = cuts.mean_at_edges(*self._judges[0]) if self._judges else np.zeros(self._runs.width)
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
