"""Whether reweighted intervals hold, and what imported runs save."""

import numpy as np
import pytest

from mlmf_hpc import Campaign, InputError
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.control.rounds import rounds
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.planning.planner import Planner
from mlmf_hpc.sources.imports import checked_imports
from tests.known import literature, scenarios
from tests.support.seeds import each_seed
from tests.support.simulation import ComputedRuns, reweighted

pytestmark = pytest.mark.benchmark


@pytest.mark.parametrize("name", scenarios.CASES)
def test_reweighted_intervals(name):
    campaign, inputs, truth = scenarios.CASES[name]()

    def holds(seed):
        try:
            low, high = reweighted(campaign.replace(seed=seed), inputs).outputs(Request())["y"].ci95
        except InputError:
            return np.nan
        return low <= truth <= high

    found = np.array(each_seed(holds), float)
    print(f"\n{name}: {np.nanmean(found):.1%} of those that are not refused, which {np.isnan(found).mean():.0%} are")
    assert np.nanmean(found) >= 0.92


def test_imported_runs():
    problem = literature.few_expensive(0.01)

    def trial(seed, model):
        campaign = Campaign(**problem.settings, method={"emulator": True}).replace(seed=seed)
        runs, high = ComputedRuns(campaign), campaign.models[0]
        if model is not None:
            inputs = runs.sampler.draw("elsewhere", 0, 60)
            values = campaign.models[model].python(dict(zip(runs.sampler.names, inputs.T, strict=True)), 0)
            runs.add_imported(Column("imported", high.name, 0), inputs, values[:, None])
        planner = Planner.of(campaign, runs)
        *_, last = rounds(planner, runs, planner.pilot())
        holds = abs(last.estimate.mean.item() - problem.truth) <= last.estimate.half_width.item()
        return (
            holds,
            runs.allocated() / high.cost[0],
            any(v.differing for v in checked_imports(campaign, runs, last.lengths)),
        )

    costs = {}
    for label, model in {"none": None, "right": 0, "wrong": 1}.items():
        holds, cost, warns = np.array(each_seed(lambda seed, model=model: trial(seed, model), 100), float).T
        print(f"\nimports {label}: {holds.mean():.0%}, cost {np.median(cost):.0f}, disagreement in {warns.mean():.0%}")
        costs[label] = np.median(cost)
        assert holds.mean() >= 0.92
        assert warns.mean() == pytest.approx(float(label == "wrong"), abs=0.05)
    assert costs["right"] <= costs["none"] / 2
