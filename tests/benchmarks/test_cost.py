"""Campaigns' declared costs, beside the least that exact variances allow and beside their forecasts."""

import time

import numpy as np
import pytest
from scipy.stats import qmc

from tests.known import ensemble, problems
from tests.support.simulation import coverage, forecast_over_cost

pytestmark = pytest.mark.benchmark


def optimum(epsilon):
    """The cost of the smooth problem by the formula of Clare et al., and its samples at the finest level."""
    inputs, efforts = dict(zip("ab", qmc.Sobol(2, rng=0).random(2**16).T, strict=True)), []
    for level in problems.LEVELS:
        pair = [level, level - 1][: level + 1]
        high, low = ([model(inputs, n) for n in pair] for model in (problems.smooth_high, problems.smooth_low))
        y, regressors = high[0] - sum(high[1:]), np.column_stack([np.ones(2**16), *low])
        unexplained = np.linalg.lstsq(regressors, y)[1][0] / len(y)
        dear, cheap = (sum(costs[n] for n in pair) for costs in (problems.HIGH_COSTS, problems.LOW_COSTS))
        efforts.append(np.sqrt(unexplained * dear) + np.sqrt((y.var() - unexplained) * cheap))
    return 2 * sum(efforts) ** 2 / epsilon**2, 2 * sum(efforts) * np.sqrt(unexplained / dear) / epsilon**2


@pytest.mark.parametrize(("epsilon", "most"), [(0.001, 1.15), (0.01, 2)])
def test_mlmf_costs_little_more_than_the_optimum(epsilon, most):
    (least, finest), (_, cost) = optimum(epsilon), coverage(*problems.smooth(epsilon), seeds=30)
    print(f"\nepsilon {epsilon}: {cost / least:.3f} times the optimum, which has {finest:.1f} of the finest samples")
    assert cost <= most * least


def test_mlblue_on_the_polynomial_ensemble():
    began = time.process_time()
    allocation = ensemble.variance_times_cost() / ensemble.LEAST
    seconds = time.process_time() - began
    whole = coverage(*problems.polynomial(0.001, estimator="mlblue"), seeds=30)[1] / (ensemble.LEAST * 2 / 0.001**2)
    print(f"\nallocation {allocation:.4f} times the least, in {seconds:.3f} s; campaign {whole:.3f} times")
    assert (allocation <= 1.01, seconds < 1, whole <= 1.25) == (True, True, True)


def test_auto_with_sobol_costs_a_tenth_of_the_best_mlmf():
    gain = optimum(0.0005)[0] / coverage(*problems.smooth(0.0005, estimator="auto", sampler="sobol"), seeds=20)[1]
    print(f"\n{gain:.1f} times less")
    assert gain >= 10


@pytest.mark.parametrize("problem", problems.PROBLEMS)
def test_plan_is_within_a_factor_of_one_and_a_half(problem):
    campaign = problems.PROBLEMS[problem](0.005).campaign
    ratio = np.median([forecast_over_cost(campaign.replace(seed=seed)) for seed in range(50)])
    print(f"\n{problem}: forecast over cost {ratio:.2f}")
    assert 1 / 1.5 <= ratio <= 1.5
