"""Importance sampling: drawing an input from another distribution, with the weight that makes up for it."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import special, stats

from mlmf_hpc.arrays import Array
from mlmf_hpc.extremes.copulas import Copula, inside
from mlmf_hpc.sampling.distributions import Truncated

# Where a proposal is tried, as probabilities of the input's own distribution. They crowd at both ends.
_TRIED = special.expit(np.sinh(np.linspace(-3.3, 3.3, 2000)))


class Drawn(NamedTuple):
    values: Array
    uniforms: Array  # their places in the input's own distribution
    weights: Array


class Proposal(Protocol):
    # The input's own probability on either side of the proposal's range.
    below: float
    above: float

    def draw(self, uniforms: Array) -> Drawn: ...


class Tail:
    """The input's own distribution, within a range."""

    def __init__(self, own: Truncated, lower: float | None, upper: float | None) -> None:
        self.part = own.within(lower, upper)
        self.share = self.part.mass / own.mass
        self.below = float(own.cdf(np.array(self.part.below))) if self.part.lower > own.lower else 0.0
        self.above = float(own.sf(np.array(self.part.upper))) if self.part.upper < own.upper else 0.0

    def draw(self, uniforms: Array) -> Drawn:
        return Drawn(self.part.ppf(uniforms), self.below + uniforms * self.share, np.full(len(uniforms), self.share))


class Replacement:
    """Any other distribution, cut to the input's own range."""

    def __init__(self, own: Truncated, other: Truncated) -> None:
        if own.discrete != other.discrete:
            raise ValueError(f"must be {'discrete' if own.discrete else 'continuous'}, as the input is")
        covered = Tail(own, other.lower, other.upper)
        self._own, self._other = own, other.within(own.lower, own.upper)
        self.below, self.above = covered.below, covered.above
        values = covered.part.ppf(_TRIED)
        if own.discrete and ((self._other.ppf(_TRIED) - values[0]) % 1).any():
            raise ValueError("draws values that lie between the input's own; check its loc")
        if not own.discrete and np.abs(covered.part.cdf(values) - _TRIED)[np.abs(_TRIED - 0.5) < 0.499].max() > 1e-3:
            raise ValueError('covers values that the input repeats, which have no density; use "tail" or "split"')
        inner = values if own.discrete else values[(values > self._other.lower) & (values < self._other.upper)]
        if (never := inner[self._other.logpdf(inner) == -np.inf]).size:
            raise ValueError(f"never draws {never[0]:.4g}, which the input can be; widen it, or give lower and upper")

    def draw(self, uniforms: Array) -> Drawn:
        own, other = self._own, self._other
        values = other.ppf(uniforms)
        with np.errstate(invalid="ignore"):  # Both densities can be 0 or infinite at the very end of their range.
            weights = np.nan_to_num(np.exp(own.logpdf(values) - other.logpdf(values)), posinf=0)
        places = own.cdf(values) - (weights * (other.cdf(values) - uniforms) if own.discrete else 0)
        return Drawn(values, places, weights)


class Split:
    """Half of the samples follow the input up to `middle`, and half are uniform beyond it (Diermanse et al.)."""

    def __init__(self, own: Truncated, lower: float | None, middle: float, upper: float) -> None:
        self._halves = Tail(own, lower, middle), Replacement(own, Truncated(stats.uniform(middle, upper - middle)))
        self.below, self.above = self._halves[0].below, self._halves[1].above

    def draw(self, uniforms: Array) -> Drawn:
        first, second = (np.array(half.draw(2 * uniforms % 1)) for half in self._halves)
        values, places, weights = np.where(uniforms < 0.5, first, second)
        return Drawn(values, places, 2 * weights)


def draw_given(proposal: Proposal, uniforms: Array, copula: Copula, given: Array) -> Drawn:
    """For the second of a dependent pair, whose first lies at `given` in its own distribution."""
    if not isinstance(proposal, Tail):
        drawn = proposal.draw(uniforms)
        return drawn._replace(weights=drawn.weights * np.exp(copula.log_density(given, inside(drawn.uniforms))))
    # A copula's density can be unbounded in the joint tail, so a tail is drawn from the conditional distribution.
    low, high = (
        copula.conditional(inside(np.full(len(given), u)), given) for u in (proposal.below, 1 - proposal.above)
    )
    places = copula.inverse(inside(low + uniforms * (high - low)), given)
    return proposal.draw(inside((places - proposal.below) / proposal.share))._replace(weights=high - low)
