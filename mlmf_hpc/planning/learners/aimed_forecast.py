"""How many runs a hazard map still needs, and how they are best divided.

An emulator's squared error falls as a power of its training runs, and its correction's variance as 1 over the fresh
runs. A stage's *precision* is 1 over its variance, but for a constant.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mlmf_hpc.tuning import Tuning


class Step(NamedTuple):
    runs: int  # in the next round
    is_new_stage: bool  # otherwise they are further fresh runs of the present one
    remaining: float  # the runs until the target is met or the budget is spent, with these


@dataclass(frozen=True)
class AimedForecast:
    trained_on: int  # the runs behind the present emulator
    fresh: int
    known: int  # all runs at the finest level
    tuning: Tuning

    def _precision(self, trained_on: float, fresh: float) -> float:
        return min(trained_on, self.tuning.most_training_runs) ** self.tuning.flood_learning_rate * fresh

    @property
    def precision(self) -> float:
        return self._precision(self.trained_on, self.fresh)

    def _best_training(self, total: float) -> float:
        """Of so many runs in all, those that come before the last stage."""
        rate = self.tuning.flood_learning_rate
        best = min(total * rate / (rate + 1), total - self.tuning.least_aimed_runs, self.tuning.most_training_runs)
        return max(best, self.known)

    def _with_new_stages(self, excess: float) -> float:
        """The runs in all that would meet the target."""
        rate = self.tuning.flood_learning_rate
        wanted = excess * self.precision
        trained_on = max(min((rate * wanted) ** (1 / (rate + 1)), self.tuning.most_training_runs), self.known)
        return trained_on + max(wanted / self._precision(trained_on, 1), self.tuning.least_aimed_runs)

    def runs_in_all(self, excess: float) -> float:
        """With those so far, and at least those."""
        going_on = self.known + self.fresh * max(excess - 1, 0)
        return min(going_on, self._with_new_stages(excess))

    def step(self, excess: float, affordable: float, must_learn: bool = False) -> Step:
        """Towards a variance that is `excess` times lower, as far as the affordable runs go."""
        tuning = self.tuning
        needed = self.fresh * excess - self.fresh
        runs = min(tuning.aimed_margin * self.fresh * excess, tuning.growth * self.fresh) - self.fresh
        going_on = Step(int(min(math.ceil(runs), affordable)), is_new_stage=False, remaining=min(needed, affordable))
        can_learn = min(self.known, tuning.most_training_runs) >= tuning.more_training * self.trained_on
        if affordable < tuning.least_aimed_runs or not (can_learn or must_learn):
            return going_on
        total = min(self._with_new_stages(excess), self.known + affordable)
        trained_on = self._best_training(total)
        gain = self._precision(trained_on, total - trained_on) / self.precision
        if not must_learn and (self.fresh + total - self.known) / self.fresh >= min(gain, excess):
            return going_on
        remaining = total - self.known
        most = tuning.aimed_growth * self.known
        runs = min(tuning.aimed_margin * remaining, affordable)
        # The last of a budget is spent at once, if it leaves too little for another stage.
        if self.known < tuning.most_training_runs and affordable >= most + tuning.least_aimed_runs:
            runs = min(runs, most)
        runs = max(min(runs, tuning.growth * self.known), tuning.least_aimed_runs)
        return Step(int(runs), is_new_stage=True, remaining=remaining)
