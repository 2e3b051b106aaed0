"""What an estimator provides, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, Protocol

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Column, Lengths, Variable, Variables, columns_of
from mlmf_hpc.estimators.combination import Combination
from mlmf_hpc.estimators.moments import FOLDS, Scatter
from mlmf_hpc.sampling.roles import Stream


class Sampling(Protocol):
    """How the runs are drawn, and what they cost."""

    def is_sobol(self, stream: Stream) -> bool: ...

    def cost(self, column: Column) -> float:
        """Core-seconds for one run."""


class Data(ABC):
    """What the runs show of some outputs, each of which gets weights of its own."""

    def __init__(self, sampling: Sampling, width: int, is_indicator: bool) -> None:
        self.sampling = sampling
        self.width = width  # the number of outputs
        self.is_indicator = is_indicator  # whether they say if a threshold is exceeded
        self.remembered: dict[Hashable, Any] = {}  # an estimator's own results from these data

    @abstractmethod
    def scatter(self, variables: Variables, count: int, of_fold_means: bool = False) -> Scatter:
        """Of the first `count` samples."""

    @abstractmethod
    def unseen_products(self, variables: Variables, count: int) -> Array:
        """The sums of products of the jumps that so many samples may have missed, as (outputs, k, k)."""

    @abstractmethod
    def unseen_squares(self, variables: Variables, weights: Array, count: int) -> Array:
        """For each output: the sum of squares that so many samples of a weighted sum may have missed."""

    @abstractmethod
    def kurtosis(self, variable: Variable, count: int) -> Array:
        """For each output, from at most the first `count` samples."""

    def picked(self, outputs: Array) -> "Data | None":
        """Only these outputs, if that is quicker."""
        return None

    def is_sobol(self, variables: Variables) -> bool:
        return self.sampling.is_sobol(variables[0].plus.stream)

    def is_folded(self, variables: Variables, count: int) -> bool:
        """Whether some of the samples are Sobol points of one scrambling, and so depend on each other."""
        return count > FOLDS and self.is_sobol(variables)

    def draws(self, variables: Variables, count: int) -> Scatter:
        """Of independent draws whose mean is that of the first `count` samples. For Sobol points, one for each fold."""
        return self.scatter(variables, count, self.is_folded(variables, count))

    def variance(self, variable: Variable, lengths: Lengths) -> Array:
        """For each output, of one sample."""
        return self.scatter((variable,), variable.length(lengths)).variance[:, 0]

    def mean(self, variable: Variable, lengths: Lengths) -> Array:
        return self.scatter((variable,), variable.length(lengths)).mean[:, 0]

    def cost(self, variables: Variables) -> float:
        """Core-seconds for one more sample of these variables."""
        return sum(self.sampling.cost(column) for column in columns_of(variables))

    def hardest(self, hardness: Array, most: int) -> tuple["Data", Array]:
        """The data of the hardest outputs and their positions, for choices that would be slow to weigh for all."""
        outputs = np.sort(np.argsort(-hardness, kind="stable")[:most])
        key = ("hardest", *outputs.tolist())
        if self.width > most and key not in self.remembered:
            self.remembered[key] = self.picked(outputs)
        if self.remembered.get(key) is None:
            return self, np.arange(self.width)
        return self.remembered[key], outputs


class Estimator(Protocol):
    """Says which columns it needs, how long each should be, and how their means are weighted."""

    @property
    def differences(self) -> Variables:
        """The high-fidelity model's variables whose means add up to the answer, coarsest first."""

    def pilot(self, size: int | None = None) -> Lengths:
        """The first lengths: `size` for every column, or the estimator's own choice."""

    def uses(self, column: Column) -> bool:
        """Whether it can make use of runs of this column."""

    def completed(self, lengths: Lengths) -> Lengths:
        """The columns that it looks at, given these of real runs."""

    def combine(self, data: Data, lengths: Lengths) -> Combination:
        """Use at most `lengths`. Each of `differences` has at least two samples."""

    def allocate(self, data: Data, lengths: Lengths, tolerance: Array, least: Lengths) -> Lengths:
        """The cheapest lengths, none below `least`, that bring each planned variance within its tolerance.

        Variances are judged on the runs in `lengths`.
        """
