"""The distribution of all inputs together, as a transform of independent uniform numbers."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.extremes.copulas import Copula, MultivariateNormal, inside
from mlmf_hpc.sampling.proposals import Drawn, Proposal, draw_given

# The input that tells a model which type of event a sample is.
EVENT = "event"
# The gap between 1 and the next double below it. It keeps 1 - p above 0 in a division or a logarithm.
_GAP_BELOW_ONE = 2**-53


class Marginal(Protocol):
    """The distribution of one input, given by its quantile function."""

    def ppf(self, u: Array) -> Array: ...


class Conditional(NamedTuple):
    """An input whose distribution depends on the value of another."""

    given: str
    ppf: Callable[[Array, Array], Array]


class Cut(NamedTuple):
    """A limit of a proposal's range, beyond which the input is never sampled.

    `probability` is the chance that this input is beyond the limit while the others are within their ranges.
    """

    name: str
    upper: bool
    probability: float
    event: int | None = None


@dataclass(frozen=True)
class Inputs:
    """The inputs' marginal distributions, their dependence and their importance-sampling proposals.

    In a dependent group only the first input may have a proposal, except that both inputs of a pair may.
    """

    marginals: Mapping[str, Marginal | Conditional]
    dependence: Mapping[tuple[str, ...], Copula | MultivariateNormal] = field(default_factory=dict)
    proposals: Mapping[str, Proposal] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        # Sorted, so that reordering the tables of a campaign file does not change the samples.
        return tuple(sorted(self.marginals))

    @property
    def weighted(self) -> bool:
        return bool(self.proposals)

    @property
    def cuts(self) -> list[Cut]:
        return [
            Cut(name, upper, beyond * min((1 - self.left_out) / max(1 - own.below - own.above, _GAP_BELOW_ONE), 1))
            for name, own in self.proposals.items()
            for upper, beyond in ((False, own.below), (True, own.above))
            if beyond > 0
        ]

    @cached_property
    def _proposed_pairs(self) -> dict[tuple[str, ...], Copula]:
        return {g: d for g, d in self.dependence.items() if g[1] in self.proposals and isinstance(d, Copula)}

    @cached_property
    def left_out(self) -> float:
        """The probability of the input values that the proposals never draw."""
        missed = {name: proposal.below + proposal.above for name, proposal in self.proposals.items()}
        for (first, second), copula in self._proposed_pairs.items():
            u, v = (np.array([p.below, 1 - p.above]) for p in (self.proposals[first], self.proposals[second]))
            covered = np.array([1, -1]) @ copula.both_exceed(u[:, None], v) @ np.array([1, -1])
            # Clip to the exact bounds, since the integration error can exceed a small probability.
            own = missed[first], missed.pop(second)
            missed[first] = float(np.clip(1 - covered, max(own), sum(own)))
        return -math.expm1(sum(math.log1p(-min(share, 1 - _GAP_BELOW_ONE)) for share in missed.values())) + 0.0

    def transform(self, values: Array) -> tuple[Array, Array]:
        """Turn uniform numbers into input values, in place, and return those with each sample's weight.

        `values` has one row for each sample and one column for each of `names`.
        """
        columns = {name: position for position, name in enumerate(self.names)}
        weights = np.ones(len(values))
        drawn: dict[str, Drawn] = {}
        for (first, second), copula in self._proposed_pairs.items():
            drawn[first] = self.proposals[first].draw(values[:, columns[first]])
            place = inside(drawn[first].uniforms)
            drawn[second] = draw_given(self.proposals[second], values[:, columns[second]], copula, place)
        for name in sorted(self.proposals):
            own = drawn[name] = drawn.get(name) or self.proposals[name].draw(values[:, columns[name]])
            values[:, columns[name]] = inside(own.uniforms)
            weights *= own.weights
        for names, dependence in self.dependence.items():
            if names not in self._proposed_pairs:
                positions = [columns[name] for name in names]
                values[:, positions] = dependence.transform(values[:, positions])
        for name, marginal in sorted(self.marginals.items(), key=lambda item: isinstance(item[1], Conditional)):
            given = [values[:, columns[marginal.given]]] if isinstance(marginal, Conditional) else []
            column = values[:, columns[name]]
            column[:] = drawn[name].values if name in drawn else marginal.ppf(column, *given)
        return values, weights


class EventMixture:
    """Several event types. They occur at the yearly `rates`, and are sampled in proportion to `shares`."""

    def __init__(self, types: Sequence[Inputs], rates: Sequence[float], shares: Sequence[float]) -> None:
        self._types = types
        self.chances = np.divide(rates, sum(rates))
        self.shares = np.divide(shares, sum(shares))
        self.names = tuple(sorted([*types[0].names, EVENT]))
        self.weighted = any(inputs.weighted for inputs in types) or not np.array_equal(self.chances, self.shares)
        self.left_out = float(self.chances @ [inputs.left_out for inputs in types])
        self.cuts = [
            cut._replace(probability=cut.probability * self.chances[event], event=event)
            for event, inputs in enumerate(types)
            for cut in inputs.cuts
        ]

    def transform(self, values: Array) -> tuple[Array, Array]:
        position = self.names.index(EVENT)
        others = np.delete(values, position, axis=1)
        events = np.searchsorted(self.shares.cumsum()[:-1], values[:, position])
        weights = (self.chances / self.shares)[events]
        for event in np.unique(events):
            rows = events == event
            others[rows], own = self._types[event].transform(others[rows])
            weights[rows] *= own
        return np.insert(others, position, events, axis=1), weights
