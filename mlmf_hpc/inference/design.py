"""How a campaign's runs were drawn and are combined. It is the same for every output and cell."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.estimators.protocol import Estimator
from mlmf_hpc.inference.source import Read
from mlmf_hpc.numerics import TINY
from mlmf_hpc.sampling.roles import Role, Stream
from mlmf_hpc.tuning import DEFAULT_TUNING, Tuning


class Limit(NamedTuple):
    """An end of a proposal, beyond which nothing is drawn."""

    probability: float  # beyond it
    nearest_first: Array  # the samples that it bounds, as positions among a `Witness`'s


class Witness(NamedTuple):
    """A column whose runs show what may lie beyond the proposals' limits."""

    column: Column
    samples: Array  # the numbers of its first runs that succeeded
    limits: list[Limit]


class ChosenRuns(NamedTuple):
    """Runs that enter no mean, but look for what the estimate's own may have missed."""

    column: Column
    chances: Array  # for each, that of the rarest value among its discrete inputs; 1 if there are none
    weights: Array  # likelihood ratios
    are_probes: bool  # they check an emulator. Otherwise they lie in corners


@dataclass(frozen=True)
class Design:
    estimator: Estimator
    lengths: Lengths  # with the columns of an emulator
    cost: Callable[[Column], float] = field(default=lambda column: 1.0)  # core-seconds for one run
    tuning: Tuning = DEFAULT_TUNING
    evidence_samples: int = DEFAULT_TUNING.evidence_samples
    uses_sobol_points: bool = False
    can_stop_early: bool = False  # the lengths depend on the variance that the runs have shown
    is_exact: bool = False  # the runs are all the events that there are
    chosen: ChosenRuns | None = None
    # Only of a hazard map: the weights of its emulator's training runs, as they were drawn. A chosen run has 0.
    training_weights: Array | None = None
    # Only if its runs are aimed at means: the weight that a fresh run would have at each chosen one. Others have 0.
    chosen_weights: Array | None = None
    has_every_event: bool = False  # the points for its emulator's mean are all the events that there are

    # Weighted samples
    read_weights: Read | None = None  # gives likelihood ratios; None if the inputs follow their own distributions
    has_learnt_proposal: bool = False
    left_out: float = 0.0  # the probability of the inputs that are never drawn. Every function counts as 0 there
    scarce_chance: float = 0.0  # that of the types of event that are drawn too seldom to be known
    witnesses: Callable[[], list[Witness]] = list  # the high-fidelity model's comes first
    scouting: tuple[Column, Column] | None = None  # a column drawn without the proposals, and its twin with them
    all_lengths: Lengths = field(default_factory=dict)  # also of columns that the estimator does not look at

    # Skipped runs
    has_failures: bool = False
    success: float = 1.0  # the chance that the high-fidelity model does not fail at its finest level

    # Otherwise only for directories of earlier releases; see `released`
    restrains_weights: bool = True
    weighs_as_released: bool = False

    @property
    def is_weighted(self) -> bool:
        return self.read_weights is not None

    @property
    def aims_at_threshold(self) -> bool:
        """Whether an emulator's or a cheap model's error is judged only near the threshold."""
        return self.has_learnt_proposal and not self.weighs_as_released

    @property
    def is_probed(self) -> bool:
        """Whether probes stand for an emulator's far errors. That takes the usual fresh runs, and no long column."""
        has_probes = self.chosen is not None and self.chosen.are_probes
        return has_probes and self.tuning.least_fresh_runs <= self.lengths[self.main] < self.tuning.enough_to_look

    @property
    def lacks_rare_values(self) -> bool:
        """Whether a chosen run has a discrete value that the samples may never have had."""
        if self.chosen is None:
            return False
        return bool(self.chosen.chances.min() * self.lengths[self.main] < self.tuning.rule_of_three)

    @property
    def aimed_runs(self) -> int:
        """Of a hazard map: the fresh runs, and those that have trained its emulator. It is 0 for any other design."""
        return 0 if self.training_weights is None else len(self.training_weights) + self.lengths[self.main]

    @cached_property
    def aimed_reach(self) -> float:
        """The chance of events beyond which about one of a hazard map's runs lies, going by their lightest weights."""
        weights = self.weights(self.main, 0, self.first_count(self.main))
        return float(np.quantile(weights, self.tuning.elite_share, method="lower")) / self.aimed_runs

    @property
    def aimed_reach_below(self) -> float:
        """The same for the mildest events, which only the ordinary runs show."""
        return 1 / (self.tuning.ordinary_share * self.aimed_runs + self.tuning.search_pilot)

    @property
    def covered(self) -> float:
        """The probability of the inputs that can be drawn."""
        return max(1 - self.left_out, TINY)

    def weights(self, column: Column, start: int, stop: int) -> Array:
        if self.read_weights is None:
            return np.ones(stop - start)
        return self.read_weights(column, start, stop)

    def is_sobol(self, stream: Stream) -> bool:
        return stream.is_sobol(self.uses_sobol_points) and not self.is_exact

    @property
    def main(self) -> Column:
        """The high-fidelity model's coarsest column."""
        return self.estimator.differences[0].plus

    @property
    def high_fidelity(self) -> str:
        return self.main.model

    @cached_property
    def representative(self) -> Lengths:
        """The columns whose samples are drawn as an estimate's are."""
        return {column: length for column, length in self.lengths.items() if length and column.stream.is_representative}

    @cached_property
    def evidence_lengths(self) -> Lengths:
        """The first samples of each column that count as evidence of what another may have missed."""
        return {
            column: min(length, self.evidence_samples)
            for column, length in self.representative.items()
            if length >= self.tuning.least_evidence and column.stream.role is not Role.EMULATOR_MEAN
        }

    @cached_property
    def longest_high_fidelity(self) -> Column:
        """Of those that count as evidence, the first of the longest."""
        columns = [column for column in self.evidence_lengths if column.model == self.high_fidelity]
        return max(columns, key=self.evidence_lengths.__getitem__, default=self.main)

    def first_count(self, column: Column) -> int:
        """The samples of a column that are looked at one by one."""
        return min(self.lengths[column], self.evidence_samples)

    @property
    def unseen_chance(self) -> float:
        """The chance of what no run has shown: the rule of three, and one sample of the shortest level."""
        if self.is_exact:
            return 0.0
        lengths = [variable.length(self.lengths) for variable in self.estimator.differences]
        chance = self.tuning.rule_of_three / max(lengths)
        if min(lengths) < max(lengths):
            chance += 1 / min(lengths)
        return min(chance, 1.0)
