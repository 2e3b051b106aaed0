"""A campaign that learns from its runs: an emulator or a proposal is frozen as a stage, and tested on a fresh stream.

The estimate then rests on that stream alone, whose samples are independent of all that was learnt. So a poor emulator
or proposal costs runs, and never biases.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, cast

from mlmf_hpc.analysis.emulated_runs import EmulatedRuns, Random
from mlmf_hpc.analysis.emulated_tails import with_doubt
from mlmf_hpc.analysis.emulator import Emulator
from mlmf_hpc.analysis.emulator_forecast import LEAST_FRESH
from mlmf_hpc.analysis.imports import with_agreeing
from mlmf_hpc.analysis.study import CampaignRuns, Decision, Shape
from mlmf_hpc.analysis.targets.accuracy import Accuracy
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.averages import Average
from mlmf_hpc.estimators.columns import EMULATOR, Column, Lengths, Variable
from mlmf_hpc.estimators.protocol import Estimate, Estimator
from mlmf_hpc.estimators.quantiles import Quantiles
from mlmf_hpc.estimators.staged import Staged
from mlmf_hpc.sampling.names import CHOSEN, IMPORTED, STAGE
from mlmf_hpc.store.ledger import unpack
from mlmf_hpc.store.stages import Stage, training_runs

# Points for an emulator's mean: the least, as a multiple of the fresh runs, and the most. A field takes fewer, as each
# is a whole map.
POINTS, POINTS_OF_FIELDS = (2**13, 64, 2**20), (2**11, 16, 2**16)
# These are judgements. An emulator needs this many runs to be judged at all.
LEAST_TRAINING = 10
# Fitting one process takes about this many seconds, and is skipped if that is over this share of the campaign's cost.
FITTING_SECONDS, FITTING_SHARE = 0.2, 0.05


def of_stages(lengths: Lengths) -> Lengths:
    return {column: length for column, length in lengths.items() if column.stream.startswith(STAGE)}


class Learning(Accuracy):
    def __init__(self, campaign: Campaign, runs: CampaignRuns) -> None:
        is_bare = campaign.method.emulator and not isinstance(runs, EmulatedRuns)
        self._all_runs = cast(CampaignRuns, EmulatedRuns(campaign, runs)) if is_bare else runs
        super().__init__(campaign, self._all_runs)
        self._averages = {False: self.average, True: self.average_of(cast(CampaignRuns, Random(self._all_runs)))}

    def reshaped(self, shape: Shape) -> Self:
        imported = {c: n for c, n in training_runs(shape.stage).items() if c.stream.startswith(IMPORTED)}
        if self.runs.available(imported) != imported:  # They were removed, or lack an output that is new.
            shape = shape._replace(stage=None)
        if (other := super().reshaped(shape)) is not self:
            if shape.stage:
                self._all_runs.stages[shape.stage["stream"]] = shape.stage
            other.average = self._averages[other.is_staged]
            other.runs = cast(CampaignRuns, other.average.runs)
        return other

    @property
    def is_staged(self) -> bool:
        """Whether the estimate rests on a stage's stream."""
        return bool(self.shape.stage and "controls" in self.shape.stage)

    @cached_property
    def finest(self) -> tuple[str, int]:
        return self.hierarchy.column(self.hierarchy.high_fidelity, -1).fidelity

    @cached_property
    def estimator(self) -> Estimator:
        if not (stage := self.shape.stage) or not self.is_staged:
            return self.usual_estimator()
        controls = [*stage["controls"], *[(EMULATOR, self.finest[1])] * ("emulator" in stage)]
        columns = tuple(Column(stage["stream"], *pair) for pair in (self.finest, *controls))
        least, multiple, most = self.points
        return Staged(columns[0], columns[1:], (stage.get("points", least), multiple, most), "proposal" in stage)

    @property
    def points(self) -> tuple[int, int, int]:
        return POINTS_OF_FIELDS if self.is_field.any() else POINTS

    @property
    def differences(self) -> tuple[Variable, ...]:
        """The levels' runs still tell of the bias."""
        return self.without_stage().differences if self.is_staged else super().differences

    def without_stage(self) -> Self:
        return self.reshaped(self.shape._replace(stage=None))

    def pilot(self) -> Lengths:
        return self.without_stage().pilot() if self.shape.stage else super().pilot()

    def uses(self, column: Column) -> bool:
        if not column.stream.startswith(STAGE):
            return self.without_stage().uses(column) if self.shape.stage else super().uses(column)
        return column.fidelity in self.campaign.fidelities() and bool(
            self.shape.stage or column.stream.endswith(CHOSEN)
        )

    def estimable(self, lengths: Lengths) -> Self | None:
        """Until a new stage has all of its first runs, the campaign is read without it."""
        return (
            self if self.can_estimate(lengths) else self.without_stage().estimable(lengths) if self.is_staged else None
        )

    def can_estimate(self, lengths: Lengths) -> bool:
        has_fresh = not self.is_staged or self.estimator.differences[0].length(lengths) >= LEAST_FRESH
        training = training_runs(self.shape.stage)
        return has_fresh and self.runs.available(training) == training and super().can_estimate(lengths)

    def estimate(self, lengths: Lengths, of: Average | None = None) -> Estimate | None:
        """An emulator errs most far from its training runs, where a short fresh stream seldom goes.

        So the variance that it expects of itself there is added.
        """
        found = super().estimate(lengths, of)
        if not found or not self.has_emulator or found.data.thresholds:
            return found
        main = self.estimator.differences[0].plus
        extra = cast(EmulatedRuns, self._all_runs).emulator(main.stream).unsampled(main.stream, lengths[main])
        return replace(found, variance=found.variance + extra / lengths[main])

    def quantiles(self, lengths: Lengths, of_mean: Estimate, tails: Array, outputs: Sequence[int]) -> Quantiles:
        return self.with_doubt(super().quantiles(lengths, of_mean, tails, outputs), lengths, tails, outputs)

    def with_doubt(self, found: Quantiles, lengths: Lengths, tails: Array, outputs: Sequence[int]) -> Quantiles:
        if not self.has_emulator:
            return found
        main = self.estimator.differences[0].plus
        return with_doubt(found, cast(EmulatedRuns, self._all_runs), main, lengths[main], tails, outputs)

    def excess(self, estimate: Estimate) -> float | None:
        """A return level cannot be read for a stage that has only just begun."""
        is_early = self.target.return_period and not self.can_estimate(estimate.lengths)
        return None if is_early else super().excess(estimate)

    @property
    def reason(self) -> str | None:
        if not (stage := self.shape.stage) or not self.is_staged:
            return super().reason
        learnt = [f"a proposal that was learnt on {stage['explored'][0]}"] if "proposal" in stage else []
        if "emulator" in stage:
            runs = unpack(stage["emulator"]["runs"])
            imported = sum(n for column, n in runs.items() if column.stream.startswith(IMPORTED))
            learnt.append(
                f"an emulator of {sum(runs.values()):,} earlier runs"
                + f", {imported:,} of them imported" * bool(imported)
            )
        return f"The estimate rests on fresh runs at the finest level, with {' and '.join(learnt)}"

    def settled(self, lengths: Lengths) -> Self:
        if "chosen" in (self.shape.stage or {}):  # Its runs are made, and it holds nothing else.
            return self.without_stage().settled(lengths)
        return self if self.is_staged else super().settled(lengths)

    def begin(self, keys: dict[str, Any], lengths: Lengths, counts: dict[tuple[str, int], int]) -> Decision:
        """Freeze a stage, and order so many runs of each model and level on its stream."""
        number = len({column.stream for column in of_stages(lengths)}) + 1
        stream = f"{STAGE}{number}-{hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()[:8]}"
        stream += CHOSEN * ("chosen" in keys)
        stage: Stage = json.loads(json.dumps({"stream": stream, **keys}))
        following = lengths | {Column(stream, *pair): count for pair, count in counts.items()}
        return Decision(self.shape._replace(stage=stage), None, following, following)

    def has_failed(self, lengths: Lengths) -> bool:
        return self.runs.has_failures({column: n for column, n in lengths.items() if column.fidelity == self.finest})

    def trained(self, lengths: Lengths, total_cost: float) -> Emulator | None:
        """An emulator of these runs. None if they are too few, if any failed, or if the fit is not worth its time."""
        if self.has_failed(lengths):
            return None  # It cannot tell which runs fail, and a short fresh stream might show none.
        real = cast(EmulatedRuns, self._all_runs).real
        emulator = Emulator(
            self.campaign, real, Emulator.keys_for(self.campaign, with_agreeing(self.campaign, real, lengths))
        )
        seconds = FITTING_SECONDS * min(self.runs.width, 2 * int(self.is_field.sum()) + 6)
        if len(emulator.examples.kept) < LEAST_TRAINING or seconds > FITTING_SHARE * total_cost:
            return None
        return emulator if emulator.groups else None
