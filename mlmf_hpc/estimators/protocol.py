"""The words that estimators share with the rest of the package."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array

if TYPE_CHECKING:
    from mlmf_hpc.estimators.moments import Data


class Column(NamedTuple):
    """The runs of one model at one level on one stream."""

    stream: str
    model: str
    level: int


Lengths = dict[Column, int]


class Variable(NamedTuple):
    """A column, or the difference of two on the same stream."""

    plus: Column
    minus: Column | None = None

    @property
    def columns(self) -> tuple[Column, ...]:
        return (self.plus,) if self.minus is None else (self.plus, self.minus)

    def length(self, lengths: Lengths) -> int:
        return min(lengths.get(column, 0) for column in self.columns)


@dataclass(frozen=True)
class Hierarchy:
    """The campaign's levels, and those handed to each model. The first model's answer is wanted."""

    levels: tuple[int, ...]
    models: Mapping[str, tuple[int, ...]]

    @property
    def wanted(self) -> str:
        return next(iter(self.models))

    def coarsest(self, depth: int) -> "Hierarchy":
        return Hierarchy(self.levels[:depth], {name: levels[:depth] for name, levels in self.models.items()})

    def column(self, model: str, step: int) -> Column:
        # A stream is named for its level, so that adding a level leaves the others their runs.
        return Column(f"level{self.levels[step]}", model, self.models[model][step])

    def difference(self, model: str, step: int) -> Variable:
        """The model at one level less the same model at the level below, on that level's stream."""
        fine = self.column(model, step)
        return Variable(fine, fine._replace(level=self.models[model][step - 1]) if step else None)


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
    unseen: tuple[Share, ...] = ()  # variance allowed for events that short columns have not shown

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
        """The wanted model's variables whose means add up to the answer, coarsest first."""

    def pilot(self, size: int | None = None) -> Lengths:
        """The first lengths: `size` for every column, or the estimator's own choice."""

    def uses(self, column: Column) -> bool:
        """Whether it can make use of runs of this column."""

    def estimate(self, data: "Data", lengths: Lengths) -> Estimate:
        """Use at most `lengths`. Each of `differences` has at least two samples."""

    def allocate(self, data: "Data", lengths: Lengths, tolerance: Array, least: Lengths) -> Lengths:
        """The cheapest lengths, none below `least`, that bring each variance within its tolerance.

        Variances are judged on the runs in `lengths`.
        """
