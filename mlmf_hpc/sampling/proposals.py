"""Importance sampling: draw an input from another distribution (the proposal), and weight samples to undo that.

The input's own distribution is the *nominal* one. A weight is the nominal density over the proposal's.
"""

from typing import NamedTuple, Protocol

import numpy as np

from mlmf_hpc import lazy_scipy as scipy
from mlmf_hpc.arrays import Array
from mlmf_hpc.extremes.copulas import Copula, inside
from mlmf_hpc.sampling.distributions import Truncated

# A proposal is checked at these quantiles of the input's distribution. They run from about 1e-6 to 1 - 1e-6, and are
# densest in the tails. More points find narrower gaps, but slow down loading.
_CHECKED_QUANTILES = 1 / (1 + np.exp(-np.sinh(np.linspace(-3.3, 3.3, 2000))))
# For a continuous input cdf(ppf(p)) equals p, so a larger mismatch shows a value with a probability of its own. A lower
# limit would find rarer repeated values, but rounding could then set it off.
_MAX_CDF_MISMATCH = 1e-3
# That check covers p within this of 0.5, so from 0.001 to 0.999. Further out, rounding would give false alarms.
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

    def __init__(self, nominal: Truncated, lower: float | None, upper: float | None) -> None:
        self.restricted = nominal.within(lower, upper)
        self.share = self.restricted.mass / nominal.mass
        self.below = 0.0
        if self.restricted.lower > nominal.lower:
            self.below = float(nominal.cdf(np.array(self.restricted.below)))
        self.above = 0.0
        if self.restricted.upper < nominal.upper:
            self.above = float(nominal.sf(np.array(self.restricted.upper)))

    def draw(self, uniforms: Array) -> Drawn:
        return Drawn(
            values=self.restricted.ppf(uniforms),
            uniforms=self.below + uniforms * self.share,
            weights=np.full(len(uniforms), self.share),
        )


class Replacement:
    """A proposal that draws from another distribution, truncated to the input's range."""

    def __init__(self, nominal: Truncated, proposed: Truncated) -> None:
        if nominal.discrete != proposed.discrete:
            raise ValueError(f"must be {'discrete' if nominal.discrete else 'continuous'}, as the input is")
        covered = Tail(nominal, proposed.lower, proposed.upper)
        self._nominal = nominal
        self._proposed = proposed.within(nominal.lower, nominal.upper)
        self.below = covered.below
        self.above = covered.above
        values = covered.restricted.ppf(_CHECKED_QUANTILES)
        if nominal.discrete:
            self._check_same_lattice(values[0])
        else:
            self._check_no_repeats(covered.restricted.cdf(values))
            values = values[(values > self._proposed.lower) & (values < self._proposed.upper)]
        self._check_can_draw(values)

    def _check_same_lattice(self, nominal_value: float) -> None:
        offsets = self._proposed.ppf(_CHECKED_QUANTILES) - nominal_value
        if (offsets % 1).any():
            raise ValueError("draws values that lie between the input's own; check its loc")

    @staticmethod
    def _check_no_repeats(cdf_at_quantiles: Array) -> None:
        mismatches = np.abs(cdf_at_quantiles - _CHECKED_QUANTILES)
        is_checked = np.abs(_CHECKED_QUANTILES - 0.5) < _CHECKED_HALF_RANGE
        if mismatches[is_checked].max() > _MAX_CDF_MISMATCH:
            raise ValueError('covers values that the input repeats, which have no density; use "tail" or "split"')

    def _check_can_draw(self, values: Array) -> None:
        never = values[self._proposed.logpdf(values) == -np.inf]
        if never.size:
            raise ValueError(f"never draws {never[0]:.4g}, which the input can be; widen it, or give lower and upper")

    def draw(self, uniforms: Array) -> Drawn:
        values = self._proposed.ppf(uniforms)
        with np.errstate(invalid="ignore"):  # Both densities can be 0 or infinite at the very end of their range.
            log_weights = self._nominal.logpdf(values) - self._proposed.logpdf(values)
            weights = np.nan_to_num(np.exp(log_weights), posinf=0)
        nominal_uniforms = self._nominal.cdf(values)
        if self._nominal.discrete:
            # Lie as far down the nominal CDF's step at this value as the draw lies down the proposal's.
            nominal_uniforms = nominal_uniforms - weights * (self._proposed.cdf(values) - uniforms)
        return Drawn(values, nominal_uniforms, weights)


class Split:
    """Half of the samples follow the input up to `middle`, and half are uniform beyond it (Diermanse et al.)."""

    def __init__(self, nominal: Truncated, lower: float | None, middle: float, upper: float) -> None:
        self._lower_half = Tail(nominal, lower, middle)
        self._upper_half = Replacement(nominal, Truncated(scipy.stats.uniform(middle, upper - middle)))
        self.below = self._lower_half.below
        self.above = self._upper_half.above

    def draw(self, uniforms: Array) -> Drawn:
        within_half = 2 * uniforms % 1
        lower = self._lower_half.draw(within_half)
        upper = self._upper_half.draw(within_half)
        is_lower = uniforms < 0.5
        return Drawn(
            values=np.where(is_lower, lower.values, upper.values),
            uniforms=np.where(is_lower, lower.uniforms, upper.uniforms),
            weights=2 * np.where(is_lower, lower.weights, upper.weights),
        )


def draw_given(proposal: Proposal, uniforms: Array, copula: Copula, given: Array) -> Drawn:
    """Draw the second input of a dependent pair. `given` is the CDF value of the first."""
    if not isinstance(proposal, Tail):
        drawn = proposal.draw(uniforms)
        copula_density = np.exp(copula.log_density(given, inside(drawn.uniforms)))
        return drawn._replace(weights=drawn.weights * copula_density)
    # A copula's density can be unbounded where both inputs are extreme, and so would the weights be.
    # A tail proposal therefore draws from the conditional distribution.
    low = copula.conditional(inside(np.full(len(given), proposal.below)), given)
    high = copula.conditional(inside(np.full(len(given), 1 - proposal.above)), given)
    nominal_uniforms = copula.inverse(inside(low + uniforms * (high - low)), given)
    drawn = proposal.draw(inside((nominal_uniforms - proposal.below) / proposal.share))
    return drawn._replace(weights=high - low)
