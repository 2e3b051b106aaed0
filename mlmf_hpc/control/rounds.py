"""The round loop: plan, run, estimate, decide."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Protocol

from mlmf_hpc.control.working_ahead import Provisional, WorkingAhead
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.planning.planner import Planner, Round

# The last 2% of a budget is left alone, since a further round would cost more in start-up than it bought.
BUDGET_LEFT = 0.02


class Filler(Protocol):
    """What the loop needs of the pool."""

    def fill(self, lengths: Lengths, later: float, ahead: Callable[[], Lengths] | None) -> bool: ...

    def allocated(self) -> float: ...


def rounds(
    planner: Planner,
    pool: Filler,
    lengths: Lengths,
    allowance: float = math.inf,
    provisional: Provisional | None = None,
) -> Iterator[Round]:
    """`lengths` is the first plan, and `allowance` the core-seconds that the pool may hold.

    With `provisional`, idle cores work ahead.
    """
    deciding_seconds = 0.0
    seconds_of_later_rounds = 0.0 if planner.target.is_fixed else math.inf
    forecast: Lengths = {}
    while True:
        study = planner.study
        stored_before = study.runs.available(lengths)
        allocated_before = pool.allocated()
        ahead = None
        if provisional and not planner.target.is_fixed:
            ahead = WorkingAhead(
                planner, lengths, forecast, allowance - allocated_before, provisional, deciding_seconds
            )
        if not pool.fill(lengths, seconds_of_later_rounds, ahead):
            yield planner.cut_short(lengths)
            return
        in_models = study.core_seconds(lengths, stored_before)
        began = time.monotonic()
        finished = planner.decide(lengths, _spendable(allowance, pool.allocated(), in_models, allocated_before))
        deciding_seconds = time.monotonic() - began
        yield finished
        if finished.verdict:
            return
        planner = finished.planner
        lengths = finished.following
        forecast = finished.forecast
        seconds_of_later_rounds = study.core_seconds(forecast, lengths)


def _spendable(allowance: float, allocated: float, in_models: float, allocated_before: float) -> float:
    """The time in models that the rest of the allowance buys. Workers also start, idle and write, as in this round."""
    left = allowance - allocated
    if left < BUDGET_LEFT * allowance:
        return 0.0
    round_took = allocated - allocated_before
    if not in_models or round_took <= 0:  # The scheduler's accounts may have lowered an estimate meanwhile.
        return left
    return left * min(in_models / round_took, 1.0)
