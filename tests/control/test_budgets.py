"""A budget is spent, and gives an honest answer however small it is."""

import itertools
import re
import time

import numpy as np
import pytest

import mlmf_hpc
from mlmf_hpc import Campaign
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.execution.dispatch.pool import Pool
from tests.known import hard
from tests.known.problems import NORMAL
from tests.support.judging import judged
from tests.support.simulation import simulate, statistics


def in_runs(name, runs):
    campaign, truth = hard.problem(name)
    return campaign.replace(target={"max_core_hours": runs * hard.RUN / 3600}), truth


@pytest.mark.parametrize("method", ["auto", {}, {"sampler": "sobol"}])
@pytest.mark.parametrize("seed", range(4))
def test_a_dry_pilot_does_not_end_the_campaign(method, seed):
    campaign, truth = in_runs("damage", 200)
    outcome = judged(campaign.replace(seed=seed, method=method), truth)
    assert 196 <= outcome.cost <= 200
    assert abs(outcome.error) < 2 * outcome.half_width


@pytest.mark.parametrize("runs", [10, 100])
def test_runs_that_are_all_dry_give_no_interval(runs):
    campaign, _ = in_runs("damage", runs)
    model = dict(campaign.models[0]) | {"python": lambda inputs, level: 0 * inputs["sea"]}
    found = statistics(campaign.replace(models=[model]), allowance=runs * hard.RUN)
    y = found.outputs(Request())["y"]
    assert (y.mean, y.standard_error, y.ci95, y.standard_deviation) == (0, None, None, None)
    assert found.study.runs.allocated() >= 0.98 * runs * hard.RUN
    assert "constant in all" in found.warnings[0]


def test_25_runs_with_an_emulator_beat_plain_sampling():
    campaign, truth = in_runs("manning2", 25)
    outcomes = [judged(campaign.replace(seed=seed), truth) for seed in range(8)]
    assert {outcome.cost for outcome in outcomes} == {25}
    assert np.sqrt(np.mean([outcome.error**2 for outcome in outcomes])) < 0.17 / 3
    assert all(abs(outcome.error) < 2 * outcome.half_width for outcome in outcomes)


def test_a_budget_below_the_usual_pilot_gives_an_estimate():
    campaign, _ = in_runs("damage_levels", 10)
    study, history = simulate(campaign, allowance=10 * hard.RUN)
    assert study.cost_of(history[0].lengths) <= 4 * hard.RUN
    assert study.runs.allocated() <= 10 * hard.RUN
    assert history[-1].estimate.variance > 0


def test_looking_for_jumps_costs_no_more_than_plain_monte_carlo():
    campaign, truth = hard.problem("damage")
    campaign = campaign.replace(epsilon=0.3, method={})
    assert np.median([judged(campaign.replace(seed=seed), truth).cost for seed in range(20)]) < 1.25 * 703


def sleeping(a, level):
    time.sleep(0.005 * 4**level)
    return a + 0.1 * a**2 / 4**level


@pytest.mark.parametrize("epsilon", [None, 0.01])
def test_a_stop_at_the_limit_says_what_the_next_step_needs(tmp_path, epsilon):
    keys = {"levels": [0, 1], "max_core_hours": 1.5 / 3600, "epsilon": epsilon}
    campaign = Campaign(inputs={"a": NORMAL}, models=[sleeping], outputs=["y"], **keys)
    result = mlmf_hpc.run(campaign, tmp_path / "a", site="serial")
    assert result.status == "budget"
    assert result["y"].ci95
    said = result.warnings[0] if epsilon else result.next_step
    assert float(re.search(r"--max-core-hours above (\S+) ", said)[1]) > 1.5 / 3600
    assert bool(epsilon) == any("core-hours" in warning for warning in result.warnings)


def test_accounts_that_lower_the_core_time_so_far_do_not_end_a_campaign(project, monkeypatch):
    estimates = itertools.count(10**6, -1)
    monkeypatch.setattr(Pool, "allocated", lambda pool: next(estimates))
    assert project.run().status == "converged"
