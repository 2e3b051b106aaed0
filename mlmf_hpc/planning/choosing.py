"""`estimator = "auto"`: the estimator and the levels that are forecast to finish a campaign for least."""

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.registry import ESTIMATORS
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.study import Study


def _whole_cost(option: Study, estimate: Estimate, tolerance: Array) -> float:
    """Of the campaign, if this option finishes it."""
    return option.cost_of(option.estimator.allocate(estimate.data, estimate.lengths, tolerance, estimate.lengths))


def with_best_estimator(estimate: Estimate, tolerance: Array) -> Study:
    """Among those that can use all of MLMF's pilot. With one level, they include mc and mfmc."""
    study = estimate.study
    lead = study.tuning.clear_lead
    options = {name: study.changed(estimator=name) for name in ESTIMATORS}
    costs = {
        name: _whole_cost(option, estimate, tolerance)
        for name, option in options.items()
        if option.differences == study.differences
    }
    best = min(costs, key=lambda name: costs[name] if name == "mlmf" else costs[name] * lead)
    others = ", ".join(f"{name} {cost / costs[best]:.3g}" for name, cost in costs.items() if name != best)
    reason = f"auto chose {best}. Forecast costs, as multiples of its own: {others}"
    if costs[best] > min(costs.values()):
        reason += f"; a smaller lead than {lead - 1:.0%} is within the pilot's noise"
    return study.changed(estimator=best, reason=reason)


def with_levels_that_pay(estimate: Estimate, tolerance: Array) -> Study:
    """Coarse levels can be useless, above all with jumps. That shows as columns grow, so each round judges it."""
    study = estimate.study

    def coarsest_variance(option: Study) -> Array:
        return estimate.data.variance(option.estimator.differences[0], estimate.lengths)

    best = study
    cost_to_beat = _whole_cost(study, estimate, tolerance) / study.tuning.clear_lead
    for skipped in range(study.shape.depth):
        if skipped == study.shape.skipped:
            continue
        option = _skipping(study, skipped)
        # A short column that has seen no flood would seem cheap, so it is taken to vary as the longer one does.
        shown = np.minimum(ratio(coarsest_variance(option), coarsest_variance(study), otherwise=1), 1)
        if not shown.all():
            continue
        cost = _whole_cost(option, estimate, tolerance * shown)
        if cost < cost_to_beat:
            best = option
            cost_to_beat = cost
    return best


def _skipping(study: Study, skipped: int) -> Study:
    name = "mlmf"
    if not skipped:
        reason = f"auto chose {name} on all levels, which is forecast to cost least"
    else:
        if skipped == study.shape.depth - 1 and len(study.campaign.models) == 1:
            name = "mc"
        reason = f"auto chose {name} from level {study.hierarchy.levels[skipped]} on, since coarser levels do not pay"
    return study.changed(estimator=name, reason=reason, skipped=skipped)
