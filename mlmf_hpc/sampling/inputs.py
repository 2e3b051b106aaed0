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
    changed: frozenset[str] = frozenset()  # their proposals are of another marginal, and give only their ranks

    @property
    def names(self) -> tuple[str, ...]:
        # Sorted, so that reordering the tables of a campaign file does not change the samples.
        return tuple(sorted(self.marginals))

    @property
    def weighted(self) -> bool:
        return bool(self.proposals)

    @property
    def cuts(self) -> list[Cut]:
        cuts = []
        for name, proposal in self.proposals.items():
            within = max(1 - proposal.below - proposal.above, _GAP_BELOW_ONE)
            others_within = min((1 - self.left_out) / within, 1)
            if proposal.below > 0:
                cuts.append(Cut(name, upper=False, probability=proposal.below * others_within))
            if proposal.above > 0:
                cuts.append(Cut(name, upper=True, probability=proposal.above * others_within))
        return cuts

    @cached_property
    def _proposed_pairs(self) -> dict[tuple[str, ...], Copula]:
        """The dependent pairs in which both inputs have a proposal."""
        pairs = {}
        for names, dependence in self.dependence.items():
            if names[1] in self.proposals and isinstance(dependence, Copula):
                pairs[names] = dependence
        return pairs

    @cached_property
    def left_out(self) -> float:
        """The probability of the input values that the proposals never draw."""
        missed = {name: proposal.below + proposal.above for name, proposal in self.proposals.items()}
        for (first, second), copula in self._proposed_pairs.items():
            covered = _covered_together(self.proposals[first], self.proposals[second], copula)
            separately = [missed[first], missed[second]]
            # Clip to the exact bounds, since the integration error can exceed a small probability.
            missed[first] = float(np.clip(1 - covered, max(separately), sum(separately)))
            del missed[second]
        log_covered = sum(math.log1p(-min(share, 1 - _GAP_BELOW_ONE)) for share in missed.values())
        return -math.expm1(log_covered) + 0.0  # Adding 0.0 turns -0.0 into 0.0.

    def transform(self, values: Array) -> tuple[Array, Array]:
        """Turn uniform numbers into input values, in place, and return those with each sample's weight.

        `values` has one row for each sample and one column for each of `names`.
        """
        columns = {name: position for position, name in enumerate(self.names)}
        drawn = self._draw_proposals(values, columns)
        weights = np.ones(len(values))
        for name in sorted(drawn):
            values[:, columns[name]] = inside(drawn[name].uniforms)
            weights *= drawn[name].weights
        for names, dependence in self.dependence.items():
            if names not in self._proposed_pairs:
                positions = [columns[name] for name in names]
                values[:, positions] = dependence.transform(values[:, positions])
        conditionals_last = sorted(self.marginals.items(), key=lambda item: isinstance(item[1], Conditional))
        for name, marginal in conditionals_last:
            column = values[:, columns[name]]
            if name in drawn and name not in self.changed:
                column[:] = drawn[name].values
            elif isinstance(marginal, Conditional):
                column[:] = marginal.ppf(column, values[:, columns[marginal.given]])
            else:
                column[:] = marginal.ppf(column)
        return values, weights

    def _draw_proposals(self, uniforms: Array, columns: Mapping[str, int]) -> dict[str, Drawn]:
        """The samples of each input that has a proposal."""
        drawn = {}
        for (first, second), copula in self._proposed_pairs.items():
            drawn[first] = self.proposals[first].draw(uniforms[:, columns[first]])
            given = inside(drawn[first].uniforms)
            drawn[second] = draw_given(self.proposals[second], uniforms[:, columns[second]], copula, given)
        for name, proposal in self.proposals.items():
            if name not in drawn:
                drawn[name] = proposal.draw(uniforms[:, columns[name]])
        return drawn


def _covered_together(first: Proposal, second: Proposal, copula: Copula) -> Array:
    """The probability that both inputs lie within their proposals' ranges, by inclusion and exclusion."""
    first_ends = np.array([first.below, 1 - first.above])
    second_ends = np.array([second.below, 1 - second.above])
    signs = np.array([1, -1])
    return signs @ copula.both_exceed(first_ends[:, None], second_ends) @ signs


class EventMixture:
    """Several event types. They occur at the yearly `rates`, and are sampled in proportion to `shares`."""

    def __init__(self, types: Sequence[Inputs], rates: Sequence[float], shares: Sequence[float]) -> None:
        self._types = types
        self.chances = np.divide(rates, sum(rates))
        self.shares = np.divide(shares, sum(shares))
        self.names = tuple(sorted([*types[0].names, EVENT]))
        self.weighted = any(inputs.weighted for inputs in types) or not np.array_equal(self.chances, self.shares)
        self.left_out = float(self.chances @ [inputs.left_out for inputs in types])
        self.cuts: list[Cut] = []
        for event, inputs in enumerate(types):
            for cut in inputs.cuts:
                self.cuts.append(cut._replace(probability=cut.probability * self.chances[event], event=event))

    def transform(self, values: Array) -> tuple[Array, Array]:
        position = self.names.index(EVENT)
        others = np.delete(values, position, axis=1)
        events = np.searchsorted(self.shares.cumsum()[:-1], values[:, position])
        weights = (self.chances / self.shares)[events]
        for event in np.unique(events):
            rows = events == event
            samples, proposal_weights = self._types[event].transform(others[rows])
            others[rows] = samples
            weights[rows] *= proposal_weights
        return np.insert(others, position, events, axis=1), weights
