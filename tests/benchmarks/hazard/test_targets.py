"""Hazard maps: their runs, rounds and coverage, with all learning counted."""

import numpy as np
import pytest

from mlmf_hpc.analysis.request import Request
from tests.known import coast, coasts, hard, storms
from tests.support.hazard import MapSummary, judged_maps, layers_of
from tests.support.seeds import each_seed
from tests.support.shortfalls import known_shortfall
from tests.support.simulation import simulate

pytestmark = pytest.mark.benchmark

SEEDS = 50
# The method was tuned on lower seeds.
FIRST_SEED = 1000


def summarised(label, judge):
    summary = MapSummary.of(each_seed(judge, SEEDS))
    print(f"\n{label}: {summary}")
    return summary


def on_storms(reference, folder, option, periods):
    known = storms.storms(reference)
    campaign = storms.campaign(reference, folder, option, {"return_period": periods, "epsilon": 0.045})

    def judge(seed):
        seeded = campaign.replace(seed=FIRST_SEED + seed)
        return judged_maps(seeded, lambda period: known.return_level(option, period), known.is_behind_the_levee())

    return summarised(f"{option}, {periods} years", judge)


@pytest.mark.parametrize("option", ["levee", "high", "none"])
def test_the_100_year_map_of_a_real_coast(reference, tmp_path, option):
    summary = on_storms(reference, tmp_path, option, 100)
    assert summary.held >= 0.92
    assert summary.held_behind >= 0.88
    assert summary.runs <= 130
    assert summary.rounds <= 5


@pytest.mark.parametrize("option", ["levee", "high", "none"])
def test_three_maps_of_a_real_coast(reference, tmp_path, option):
    summary = on_storms(reference, tmp_path, option, [10, 100, 1000])
    assert summary.runs <= 250
    assert summary.held[:2].min() >= 0.92
    if option == "high":
        assert summary.held[2] >= 0.92
    else:
        cause = "few storms lie near the 1,000-year level, and all cells share their errors"
        known_shortfall(summary.held[2], target=0.92, bound=0.89, cause=cause)


@pytest.mark.parametrize("with_cheap_model", [False, True])
def test_generated_coasts(with_cheap_model):
    def judge(number):
        drawn = coasts.coast(2 * number + 1)
        target = {"return_period": 100, "epsilon": 0.045, "max_runs": 5000}
        campaign = drawn.campaign(target, with_cheap_model, seed=FIRST_SEED + number)
        return judged_maps(campaign, drawn.return_level, np.isfinite(drawn.crest))

    summary = summarised(f"generated coasts, {with_cheap_model = }", judge)
    assert summary.held >= 0.92
    assert summary.held_behind >= 0.88
    assert summary.runs <= 130


@pytest.mark.parametrize("name", ["map_100", "map_1000"])
def test_an_estuary(name):
    campaign, truth = hard.problem(name)

    def judge(seed):
        return judged_maps(campaign.replace(seed=FIRST_SEED + seed), lambda period: truth, hard.POLDER.ravel())

    summary = summarised(name, judge)
    assert summary.held >= 0.92
    assert summary.runs <= 200


@pytest.mark.parametrize("grids", [(3,), (0, 1, 2, 3)])
def test_a_map_of_chances_for_the_cost_of_100_runs(reference, tmp_path, grids):
    campaign, table = coast.as_catalogue(reference, tmp_path, "chance", 1, grids, method="auto")
    seconds = 100 * campaign.models[0].cost[-1]
    campaign = campaign.replace(target={"exceed": 0.1, "max_core_hours": seconds / 3600})
    truth = (table > 0.1).mean(axis=0)
    varies = (truth > 0) & (truth < 1)

    def judge(seed):
        last = simulate(campaign.replace(seed=FIRST_SEED + seed), seconds)[1][-1]
        layers = layers_of(last.planner, last.lengths, Request(exceed=[0.1]))
        holds = (layers["exceedance_low"][0] - 1e-6 <= truth) & (truth <= layers["exceedance_high"][0] + 1e-6)
        return np.mean((layers["exceedance"][0] - truth)[varies] ** 2), holds[varies].mean()

    squared_error, held = np.mean(each_seed(judge, SEEDS), axis=0)
    gain = np.mean((truth * (1 - truth))[varies]) / 100 / squared_error
    print(f"\nchances on {len(grids)} grids: {gain:.1f} times less variance than plain Monte Carlo; held in {held:.1%}")
    assert held >= 0.92
    assert gain >= 8
