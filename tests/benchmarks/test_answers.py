"""Intervals beyond the mean, and forecasts."""

import numpy as np
import pytest

from tests.known import problems
from tests.support.simulation import coverage, forecast_over_cost, shares_covered

pytestmark = pytest.mark.benchmark


def test_quantile_and_exceedance_intervals_hold_the_truth_in_90_of_100_seeds():
    *shares, deviation = shares_covered(200)
    print(f"\nquantiles {shares[:3]}, exceedance {shares[3:]}, standard deviation {deviation}")
    assert min(shares) >= 0.9


def test_an_exceedance_target_keeps_its_coverage():
    campaign = problems.skewed().campaign.replace(target={"exceed": 4.0, "epsilon": 0.1, "relative": True})
    share, cost = coverage(campaign, problems.SKEWED_DISTRIBUTION.sf(4), seeds=200)
    print(f"\ncoverage {share:.1%}, median cost {cost:.0f}")
    assert share >= 0.9


@pytest.mark.parametrize("problem", problems.PROBLEMS)
def test_plan_is_within_a_factor_of_one_and_a_half(problem):
    campaign = problems.PROBLEMS[problem](0.005).campaign
    ratio = np.median([forecast_over_cost(campaign.replace(seed=seed)) for seed in range(50)])
    print(f"\n{problem}: forecast over cost {ratio:.2f}")
    assert 1 / 1.5 <= ratio <= 1.5
