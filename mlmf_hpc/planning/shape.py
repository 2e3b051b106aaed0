"""The choices that a campaign makes as it runs, and what follows from them."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Hierarchy, Lengths, Variables
from mlmf_hpc.estimators.protocol import Estimator
from mlmf_hpc.inference.released import Weighing
from mlmf_hpc.store.stages import Stage


@dataclass(frozen=True)
class Shape:
    """The ledger stores it with each plan."""

    estimator: str
    depth: int  # the number of levels in use
    reason: str | None = None  # why `auto` chose the estimator
    skipped: int = 0  # the coarsest levels that `auto` has found not to pay
    stage: Stage | None = None  # what was learnt last
    weighing: Weighing = Weighing.CALIBRATED

    def plan_keys(self) -> dict[str, Any]:
        """Of a plan in the ledger. Release 2 refuses further keys inside "shape"."""
        keys: dict[str, Any] = {
            "estimator": self.estimator,
            "depth": self.depth,
            "reason": self.reason,
            "skipped": self.skipped,
        }
        if self.stage:
            keys["stage"] = self.stage.to_json()
        return {"shape": keys, "weighing": int(self.weighing)}

    @classmethod
    def of_plan(cls, plan: dict[str, Any]) -> "Shape":
        keys = plan["shape"]
        # Release 2 was the first to write "skipped", and neither release wrote "weighing".
        released = Weighing.RELEASE_2 if "skipped" in keys else Weighing.RELEASE_1
        return cls(
            estimator=keys["estimator"],
            depth=keys["depth"],
            reason=keys.get("reason"),
            skipped=keys.get("skipped", 0),
            stage=Stage.from_json(keys["stage"]) if keys.get("stage") else None,
            weighing=Weighing(plan.get("weighing", released)),
        )


class Layout(NamedTuple):
    """The columns that a shape uses."""

    hierarchy: Hierarchy
    estimator: Estimator
    differences: Variables  # the high-fidelity model's, with any that the estimator skips but that tell of the bias
    chances: Array | None = None  # of each sample, if the runs are all the events that there are


Verdict = Literal["converged", "budget", "refused"]


class Decision(NamedTuple):
    """What follows a round."""

    shape: Shape
    verdict: Verdict | None  # why there is no further round
    following: Lengths  # the next round's lengths
    forecast: Lengths  # the lengths at which the campaign is expected to end
