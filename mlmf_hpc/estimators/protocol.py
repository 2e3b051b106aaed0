"""What every estimator provides."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Column, Lengths, Variable
from mlmf_hpc.estimators.moments import Data


class Term(NamedTuple):
    """`weight` times the mean of the first `length` runs of a column; one weight for each output."""

    column: Column
    length: int
    weight: Array


class Share(NamedTuple):
    """An independent part of an estimate's variance, which falls as `columns` grow."""

    columns: tuple[Column, ...]
    length: int
    draws: int  # the independent ones among its samples
    variance: Array
    degrees_of_freedom: Array
    unseen: Array  # further variance, for what its samples may have missed

    @property
    def kurtosis(self) -> Array:
        return 1 + 2 * self.draws / self.degrees_of_freedom


@dataclass(frozen=True)
class Estimate:
    """A mean for each output, which is the sum of `terms`."""

    mean: Array
    variance: Array
    degrees_of_freedom: Array
    terms: tuple[Term, ...]
    shares: tuple[Share, ...]
    level_means: Array  # of the estimator's `differences`, as (levels, outputs)
    data: Data  # the moments behind it, whose variances are those of this estimate times `success` squared
    success: float = 1.0  # the chance that the high-fidelity model does not fail at its finest level
    lengths: Lengths = field(default_factory=dict)  # all those of the round, if a study made it

    @property
    def planned_variance(self) -> Array:
        """The variance as an estimator's `allocate` counts it."""
        return np.sum([share.variance + share.unseen for share in self.shares], axis=0)

    @property
    def standard_error(self) -> Array:
        return np.sqrt(self.variance)

    @property
    def half_width(self) -> Array:
        """Of the 95% interval."""
        return special.stdtrit(self.degrees_of_freedom, 0.975) * self.standard_error


class Estimator(Protocol):
    """Says which columns it needs, how long each should be, and what mean and variance they give."""

    @property
    def differences(self) -> tuple[Variable, ...]:
        """The high-fidelity model's variables whose means add up to the answer, coarsest first."""

    def pilot(self, size: int | None = None) -> Lengths:
        """The first lengths: `size` for every column, or the estimator's own choice."""

    def uses(self, column: Column) -> bool:
        """Whether it can make use of runs of this column."""

    def completed(self, lengths: Lengths) -> Lengths:
        """The columns that it looks at, given these of real runs."""

    def estimate(self, data: Data, lengths: Lengths) -> Estimate:
        """Use at most `lengths`. Each of `differences` has at least two samples."""

    def allocate(self, data: Data, lengths: Lengths, tolerance: Array, least: Lengths) -> Lengths:
        """The cheapest lengths, none below `least`, that bring each variance within its tolerance.

        Variances are judged on the runs in `lengths`.
        """
