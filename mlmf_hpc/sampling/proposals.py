"""Importance sampling: draw an input from another distribution (the proposal), and weight samples to undo that."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import special, stats

from mlmf_hpc.arrays import Array
from mlmf_hpc.extremes.copulas import Copula, inside
from mlmf_hpc.sampling.distributions import Truncated

# A proposal is checked at these quantiles of the input's distribution. They run from about 1e-6 to 1 - 1e-6, and are
# densest in the tails. Range and count are a judgement: more points find narrower gaps, but slow down loading.
_CHECKED_QUANTILES = special.expit(np.sinh(np.linspace(-3.3, 3.3, 2000)))
# For a continuous input cdf(ppf(p)) equals p, so a larger mismatch shows a value with a probability of its own. Only
# p from 0.001 to 0.999 is checked. Both are judgements, which trade missing a rare repeated value against false alarms
# from rounding.
_MAX_CDF_MISMATCH = 1e-3
_CHECKED_HALF_RANGE = 0.499


class Drawn(NamedTuple):
    """Samples of one input from its proposal."""

    values: Array
    uniforms: Array  # the CDF of the input's own distribution at each value
    weights: Array


class Proposal(Protocol):
    """A way to sample one input that differs from its own distribution."""

    # The probability, under the input's own distribution, of a value below or above the proposal's range.
    below: float
    above: float

    def draw(self, uniforms: Array) -> Drawn: ...


class Tail:
    """A proposal that draws from the input's own distribution, restricted to a range."""

    def __init__(self, own: Truncated, lower: float | None, upper: float | None) -> None:
        self.part = own.within(lower, upper)
        self.share = self.part.mass / own.mass
        self.below = float(own.cdf(np.array(self.part.below))) if self.part.lower > own.lower else 0.0
        self.above = float(own.sf(np.array(self.part.upper))) if self.part.upper < own.upper else 0.0

    def draw(self, uniforms: Array) -> Drawn:
        return Drawn(self.part.ppf(uniforms), self.below + uniforms * self.share, np.full(len(uniforms), self.share))


class Replacement:
    """A proposal that draws from another distribution, truncated to the input's range."""

    def __init__(self, own: Truncated, other: Truncated) -> None:
        if own.discrete != other.discrete:
            raise ValueError(f"must be {'discrete' if own.discrete else 'continuous'}, as the input is")
        covered = Tail(own, other.lower, other.upper)
        self._own = own
        self._other = other.within(own.lower, own.upper)
        self.below = covered.below
        self.above = covered.above
        values = covered.part.ppf(_CHECKED_QUANTILES)
        if own.discrete and ((self._other.ppf(_CHECKED_QUANTILES) - values[0]) % 1).any():
            raise ValueError("draws values that lie between the input's own; check its loc")
        if (
            not own.discrete
            and np.abs(covered.part.cdf(values) - _CHECKED_QUANTILES)[
                np.abs(_CHECKED_QUANTILES - 0.5) < _CHECKED_HALF_RANGE
            ].max()
            > _MAX_CDF_MISMATCH
        ):
            raise ValueError('covers values that the input repeats, which have no density; use "tail" or "split"')
        inner = values if own.discrete else values[(values > self._other.lower) & (values < self._other.upper)]
        if (never := inner[self._other.logpdf(inner) == -np.inf]).size:
            raise ValueError(f"never draws {never[0]:.4g}, which the input can be; widen it, or give lower and upper")

    def draw(self, uniforms: Array) -> Drawn:
        own = self._own
        other = self._other
        values = other.ppf(uniforms)
        with np.errstate(invalid="ignore"):  # Both densities can be 0 or infinite at the very end of their range.
            weights = np.nan_to_num(np.exp(own.logpdf(values) - other.logpdf(values)), posinf=0)
        places = own.cdf(values) - (weights * (other.cdf(values) - uniforms) if own.discrete else 0)
        return Drawn(values, places, weights)


class Split:
    """Half of the samples follow the input up to `middle`, and half are uniform beyond it (Diermanse et al.)."""

    def __init__(self, own: Truncated, lower: float | None, middle: float, upper: float) -> None:
        self._halves = Tail(own, lower, middle), Replacement(own, Truncated(stats.uniform(middle, upper - middle)))
        self.below = self._halves[0].below
        self.above = self._halves[1].above

    def draw(self, uniforms: Array) -> Drawn:
        first, second = (np.array(half.draw(2 * uniforms % 1)) for half in self._halves)
        values, places, weights = np.where(uniforms < 0.5, first, second)
        return Drawn(values, places, 2 * weights)


def draw_given(proposal: Proposal, uniforms: Array, copula: Copula, given: Array) -> Drawn:
    """Draw the second input of a dependent pair. `given` is the CDF value of the first."""
    if not isinstance(proposal, Tail):
        drawn = proposal.draw(uniforms)
        return drawn._replace(weights=drawn.weights * np.exp(copula.log_density(given, inside(drawn.uniforms))))
    # A copula's density can be unbounded where both inputs are extreme, and so would the weights be.
    # A tail proposal therefore draws from the conditional distribution.
    low, high = (
        copula.conditional(inside(np.full(len(given), u)), given) for u in (proposal.below, 1 - proposal.above)
    )
    places = copula.inverse(inside(low + uniforms * (high - low)), given)
    return proposal.draw(inside((places - proposal.below) / proposal.share))._replace(weights=high - low)
