"""When a campaign trains an emulator, on which runs, and when it goes without."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mlmf_hpc.analysis import emulator_forecast
from mlmf_hpc.analysis.emulator import MOST_RUNS, Emulator
from mlmf_hpc.analysis.emulator_forecast import LEAST_FRESH, Forecast
from mlmf_hpc.analysis.imports import with_agreeing
from mlmf_hpc.analysis.study import GROWTH, Decision
from mlmf_hpc.analysis.targets.accuracy import AIM, WIDEST_LOG_FACTOR, Accuracy, least_factor
from mlmf_hpc.analysis.targets.staged import Learning, of_stages
from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Column, Lengths, Variable
from mlmf_hpc.estimators.levels import Level
from mlmf_hpc.estimators.protocol import Estimate
from mlmf_hpc.estimators.unseen import EXTRA_SAMPLES, Unseen
from mlmf_hpc.store.ledger import unpack

# For a tight target, an emulator's mean takes up to this many points and values of fields. Either takes about a second.
MOST_POINTS, MOST_FIELD_VALUES = 2**17, 2**28
# These are judgements. An emulator is trained again only on at least this many times the runs.
MORE_TRAINING = 1.25
# A new stage must be forecast to cost less than this share of going on as before, since its forecast is rough.
CLEAR_GAIN = 0.75
# Runs that pay only if the emulator improves with them may cost this share of the campaign without it.
GAMBLE = 0.15
# The finest level's pilot, where imported runs train the emulator. A judgement: enough to tell another model.
CHECKING_RUNS = 6


class Emulating(Learning):
    """Each round weighs going on, against training an emulator on all the runs so far, against going without."""

    @property
    def reason(self) -> str | None:
        unused = "No emulator is in use, since none was forecast to pay"
        if self.shape.stage:
            unused = "The latest runs are to train an emulator, and are in no estimate"
        elif self.campaign.method.on_failure == "skip":
            unused = "No emulator is in use"
        return super().reason if self.is_staged else ". ".join(filter(None, [super().reason, unused]))

    def warnings(self, lengths: Lengths, estimate: Estimate, by_level: list[Level]) -> list[str]:
        lost = (
            "no emulator can be trained, because runs at the finest level failed and it cannot tell which do. "
            "If you mend the model, one may save many runs"
        )
        is_lost = not self.is_staged and self.has_failed(lengths)
        return super().warnings(lengths, estimate, by_level) + [lost] * is_lost

    def pilot(self) -> Lengths:
        """With imported runs to learn from, the finest level's pilot has only to show that they are of this model."""
        lengths, imported = super().pilot(), sum(n for c, n in self.runs.imported.items() if c.fidelity == self.finest)
        if imported < LEAST_FRESH or self.campaign.method.pilot or self.shape.stage:
            return lengths
        return lengths | self.admissible(dict.fromkeys(self.differences[-1].columns, CHECKING_RUNS))

    def where_to_look(self, variable: Variable) -> Variable:
        """The same model at the same level shows as much on the fresh stream, where its runs also count."""
        is_same = self.is_staged and variable.minus is None and variable.plus.fidelity == self.finest
        return self.estimator.differences[0] if is_same else variable

    def forecast_of(self, emulator: Emulator, lengths: Lengths, estimate: Estimate) -> Forecast:
        """Its interval will allow for the jumps that any runs suggest, however well it is trained."""
        found = emulator_forecast.forecast(emulator, self.thresholds)
        if self.thresholds is None:
            jump = Unseen.of(estimate.data, lengths).jump(self.finest[0], LEAST_FRESH) * ~self.is_field
            found = found._replace(jumps=np.maximum(found.jumps, EXTRA_SAMPLES * jump**2))
        # Runs are chosen once, before any stage is tested; and again only if a change cut that round short.
        staged = [(self.runs.stages[c.stream], n) for c, n in of_stages(lengths).items()]
        if all(count < len(stage.get("chosen", ())) for stage, count in staged):
            return found._replace(may_choose=True, must_choose=len(emulator.unexplored_ends))
        return found

    def _frozen(self, emulator: Emulator, tolerance: Array) -> dict[str, Any]:
        cells = sum(field.grid.size for field in self.runs.fields.values())
        least, _, most = self.points
        most = min(most, MOST_POINTS, 2 ** (MOST_FIELD_VALUES // max(cells, 1)).bit_length() // 2)
        points = emulator_forecast.points_for_mean(emulator, self.thresholds, tolerance, least, most)
        return {"controls": [], "emulator": emulator.keys, "points": points}

    def _remaining(self, lengths: Lengths, estimate: Estimate, target: Array) -> Callable[[float], float]:
        """The cost of going on to a multiple of this variance. All options must be given the same one."""
        tolerance = self.tolerance(estimate) / self.target_variance(estimate) * target
        return lambda factor: self.cost_of(
            self.estimator.allocate(estimate.data, lengths, tolerance * factor, lengths), lengths
        )

    def _has_more_to_learn_from(self, lengths: Lengths) -> bool:
        """This bounds the stages. Otherwise a campaign could try one fresh stream after another until it was lucky."""
        stages = [self.runs.stages[column.stream] for column in of_stages(lengths)]
        before = max((sum(unpack(own["emulator"]["runs"]).values()) for own in stages if "emulator" in own), default=0)
        runs = with_agreeing(self.campaign, self.runs, lengths)
        return min(sum(n for c, n in runs.items() if c.fidelity == self.finest), MOST_RUNS) >= MORE_TRAINING * before

    def decide(self, lengths: Lengths, estimate: Estimate, spendable: float) -> Decision:
        going_on, plain = super().decide(lengths, estimate, spendable), self.without_stage()
        if (excess := self.excess(estimate)) is not None and excess <= 1:
            return going_on
        of_plain = plain.estimate(lengths) if self.is_staged else estimate
        assert of_plain
        column = Column("", *self.finest)
        each, target = self.runs.cost(column), self.target_variance(estimate) * AIM
        budget = spendable * each / self.runs.measured_cost(column)
        costs = {"on": self._remaining(lengths, estimate, target), "plain": plain._remaining(lengths, of_plain, target)}
        left = costs["on"](1)
        may_pay = LEAST_FRESH * each <= min(CLEAR_GAIN * left, budget) and self._has_more_to_learn_from(lengths)
        emulator = self.trained(lengths, self.cost_of(lengths) + min(left, budget)) if may_pay else None
        if emulator:
            forecast = self.forecast_of(emulator, lengths, estimate)
            costs["new"] = lambda factor: each * _with_margin(forecast, target * factor)
        factor = _affordable(lambda factor: min(cost(factor) for cost in costs.values()), budget)
        found = {name: cost(factor) for name, cost in costs.items()}
        if emulator and found["new"] < min(found["on"], found["plain"]):
            (more, fresh), without = forecast.plan(target * factor, MOST_RUNS), found["plain"]
            count = min(more or fresh, max(GROWTH * forecast.trained_on, LEAST_FRESH, forecast.must_choose))
            on_stages = self.cost_of(of_stages(lengths)) + count * each
            is_sure = each * (forecast.must_choose + forecast.fresh(target * factor, forecast.trained_on)) < without
            if count * each <= budget and (is_sure or on_stages <= GAMBLE * (self.cost_of(lengths) + without)):
                if more and forecast.may_choose and (chosen := emulator.worth_running(math.ceil(count))):
                    return self.begin({"chosen": chosen}, lengths, {self.finest: len(chosen)})
                count = math.ceil(max(count, LEAST_FRESH))
                return self.begin(self._frozen(emulator, target * factor), lengths, {self.finest: count})
        if self.is_staged and found["plain"] < CLEAR_GAIN * found["on"]:
            return Accuracy.decide(plain, lengths, of_plain, spendable)
        return going_on


def _with_margin(forecast: Forecast, tolerance: Array) -> float:
    """The runs of a new stage, with a margin on its training and on its errors. The allowance for jumps is known."""
    doubted = forecast._replace(variance=forecast.variance / CLEAR_GAIN, tail=forecast.tail / CLEAR_GAIN)
    more, fresh = doubted.plan(tolerance, MOST_RUNS)
    return more / CLEAR_GAIN + fresh


def _affordable(cost: Callable[[float], float], budget: float) -> float:
    """The least multiple of the target's variance, from 1 up, that the budget pays for."""
    if budget == math.inf or cost(1) <= budget:
        return 1.0
    return least_factor(lambda factor: cost(factor) <= budget) or math.exp(WIDEST_LOG_FACTOR)
