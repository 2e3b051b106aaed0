"""The round loop: plan, run, estimate, decide."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from mlmf_hpc.analysis.study import Study, Verdict
from mlmf_hpc.control.working_ahead import WorkingAhead
from mlmf_hpc.errors import ModelError
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.estimators.protocol import Estimate

# The last 2% of a budget is left alone, since a further round would cost more in start-up than it bought.
BUDGET_LEFT = 0.02


class Filler(Protocol):
    """What the loop needs of the pool."""

    def fill(self, lengths: Lengths, later: float, ahead: Callable[[], Lengths] | None) -> bool: ...

    def allocated(self) -> float: ...


@dataclass(frozen=True)
class Round:
    study: Study  # as it goes into the next round
    lengths: Lengths
    estimate: Estimate | None
    verdict: Verdict | None  # why this round is the last
    following: Lengths  # the next round's lengths
    forecast: Lengths  # the lengths at which the campaign is expected to end


def rounds(study: Study, pool: Filler, lengths: Lengths, allowance: float = math.inf) -> Iterator[Round]:
    """`lengths` is the first plan, and `allowance` the core-seconds that the pool may hold."""
    later = 0.0 if study.fixed else math.inf
    forecast = Lengths()
    while True:
        before = study.runs.available(lengths)
        held = pool.allocated()
        foresee = partial(_forecast, study, allowance - held)
        if not pool.fill(lengths, later, None if study.fixed else WorkingAhead(study, lengths, forecast, foresee)):
            reached = study.runs.available(lengths)
            yield Round(study, reached, study.estimate(reached), "budget", lengths, lengths)
            return
        spendable = _spendable(allowance, pool.allocated(), study.core_seconds(lengths, before), held)
        current = decide(study, lengths, spendable)
        yield current
        if current.verdict:
            return
        study = current.study
        lengths = current.following
        forecast = current.forecast
        later = study.core_seconds(forecast, lengths)


def _forecast(study: Study, spendable: float, finished: Lengths) -> Lengths:
    """From a round that is not over. It only keeps cores busy, and no answer depends on it."""
    if study.campaign.method.emulator or study.campaign.method.proposal:
        return {}  # Its next round may begin a new stream.
    provisional = decide(study, finished, spendable)
    return {} if provisional.verdict else provisional.forecast


def decide(study: Study, lengths: Lengths, spendable: float = math.inf) -> Round:
    """Estimate from a finished round, and let the target say what follows."""
    study = study.settled(lengths)
    estimate = study.estimate(lengths)
    if estimate is None or not math.isfinite(estimate.variance.max()):
        raise ModelError("the variance cannot be computed: the outputs are too large, or every run failed")
    shape, verdict, following, forecast = study.decide(lengths, estimate, spendable)
    return Round(study.reshaped(shape), lengths, estimate, verdict, following, forecast)


def _spendable(allowance: float, allocated: float, in_models: float, allocated_before: float) -> float:
    """The time in models that the rest of the allowance buys. Workers also start, idle and write, as in this round."""
    left = allowance - allocated
    took = allocated - allocated_before
    efficiency = min(in_models / took, 1.0) if in_models and took else 1.0
    return left * efficiency if left >= BUDGET_LEFT * allowance else 0.0
