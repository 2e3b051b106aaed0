"""How often the 95% interval holds the truth, with the real controller on computed runs."""

import pytest

from mlmf_hpc.estimators.registry import ESTIMATORS
from tests.known import problems
from tests.support.shortfalls import known_shortfall
from tests.support.simulation import coverage, shares_covered

pytestmark = pytest.mark.benchmark


def check(label, problem, seeds=1000):
    share, cost = coverage(*problem, seeds=seeds)
    print(f"\n{label}: coverage {share:.1%}, median cost {cost:.0f}")
    assert 0.93 <= share <= 0.97


@pytest.mark.parametrize("problem", ["skewed", "useless"])
def test_mlmf_covers_the_exact_mean_of_a_hard_problem_in_93_to_97_of_100_seeds(problem):
    check(problem, problems.PROBLEMS[problem]())


@pytest.mark.parametrize(("sampler", "epsilon"), [("random", 0.01), ("sobol", 0.002)])
@pytest.mark.parametrize("estimator", [*ESTIMATORS, "auto"])
def test_every_method_covers_the_exact_mean_in_93_to_97_of_100_seeds(estimator, sampler, epsilon):
    check(f"{estimator}, {sampler}", problems.smooth(epsilon, estimator=estimator, sampler=sampler))


def test_sobol_points_cover_the_mean_of_a_skewed_output_in_93_to_97_of_100_seeds():
    check("skewed, mlmf, sobol", problems.skewed(0.005, estimator="mlmf", sampler="sobol"))


@pytest.mark.parametrize(("epsilon", "bound"), [(0.03, 0.9), (0.005, 0.88)])
def test_mfmc_with_sobol_points_on_a_skewed_output(epsilon, bound):
    share, _ = coverage(*problems.skewed(epsilon, estimator="mfmc", sampler="sobol"), seeds=1000)
    known_shortfall(share, target=0.93, bound=bound, cause="the estimate is low by about half of its standard error")


def test_mlmf_with_proposals_gets_one_in_a_hundred_thousand_to_ten_per_cent():
    check("rare", problems.rare(0.1), seeds=3000)


def test_quantile_and_exceedance_intervals_hold_the_truth_in_90_of_100_seeds():
    *shares, deviation = shares_covered(200)
    print(f"\nquantiles {shares[:3]}, exceedance {shares[3:]}, standard deviation {deviation}")
    assert min(shares) >= 0.9


def test_an_exceedance_target_keeps_its_coverage():
    campaign = problems.skewed().campaign.replace(target={"exceed": 4.0, "epsilon": 0.1, "relative": True})
    share, cost = coverage(campaign, problems.SKEWED_DISTRIBUTION.sf(4), seeds=200)
    print(f"\ncoverage {share:.1%}, median cost {cost:.0f}")
    assert share >= 0.9
