"""Coverage, cost and warnings on floods, beside smooth problems. Each test uses two processes."""

import functools

import numpy as np
import pytest
from scipy import stats

from mlmf_hpc.analysis.request import Request
from tests.known import generator, literature, trials
from tests.support.seeds import each_seed
from tests.support.simulation import statistics

pytestmark = pytest.mark.benchmark
each_setting = pytest.mark.parametrize("setting", trials.SETTINGS)

# The median costs of release 0.1, over seeds 0 to 99. Costs are declared, so they hold on any machine.
RELEASE_COSTS = {
    "default": {
        "monomial": 119.3,
        "tunable": 238.7,
        "borehole": 234.0,
        "few_expensive": 16980000.0,
        "few_expensive, ladder": 15710000.0,
        "elliptic": 8430.0,
    },
    "auto and sobol": {
        "monomial": 76.65,
        "tunable": 92.16,
        "borehole": 84.48,
        "few_expensive": 16720000.0,
        "few_expensive, ladder": 6888000.0,
        "elliptic": 3198.0,
    },
}


def measured(label, setting, case_of):
    found = trials.columns(each_seed(lambda seed: trials.trial(case_of(seed), seed, trials.SETTINGS[setting])))
    far = found.errors > 4
    print(
        f"\n{label}, {setting}: coverage {found.holds.mean():.1%}, median cost {np.median(found.cost):.5g}, or "
        f"{np.median(found.over_monte_carlo):.3g} of plain Monte Carlo's, "
        f"warns in {found.warns.mean():.1%}, and in {found.warns[far].sum():.0f} of {far.sum()} far misses"
    )
    return found


@each_setting
@pytest.mark.parametrize("name", trials.SMOOTH | trials.FLOODS)
def test_a_named_problem(name, setting):
    case = trials.named(name)
    found = measured(name, setting, lambda seed: case)
    assert found.holds.mean() >= 0.92
    assert np.median(found.over_monte_carlo) <= 1.5
    assert found.cost.max() <= 10 * np.median(found.cost)
    if name in trials.SMOOTH:
        assert np.median(found.cost) <= 1.1 * RELEASE_COSTS[setting][name]
        assert found.warns.mean() < 0.1


@each_setting
def test_the_generators_unseen_half(setting):
    found = {f: measured(f"generated {f}", setting, functools.partial(trials.generated, f)) for f in generator.FAMILIES}
    shares = [family.holds.mean() for family in found.values()]
    print(f"all generated, {setting}: coverage {np.mean(shares):.1%}")
    assert 0.94 <= np.mean(shares) <= 0.98
    assert min(shares) >= 0.9
    assert max(np.median(family.over_monte_carlo) for family in found.values()) <= 1.5
    assert max(found["smooth"].warns.mean(), found["skewed"].warns.mean()) < 0.1


@each_setting
@pytest.mark.parametrize("what", ["area", "cell"])
def test_the_real_coast(reference, what, setting):
    trials.real(reference, what, 0)  # Read once, before the fork.
    found = measured(f"Piave {what}", setting, functools.partial(trials.real, reference, what))
    assert found.holds.mean() >= 0.92
    assert np.median(found.over_monte_carlo) <= 1.5


@pytest.mark.parametrize("estimator", ["mc", "mlmc", "mfmc", "mlblue"])
def test_the_other_estimators_on_a_breach(estimator):
    case = trials.named("breach")
    found = trials.columns(each_seed(lambda seed: trials.trial(case, seed, {"estimator": estimator})))
    print(f"\nbreach, {estimator}: coverage {found.holds.mean():.1%}, {np.median(found.over_monte_carlo):.2f} of plain")
    assert found.holds.mean() >= 0.92


def test_the_distribution_of_flood_damage():
    campaign, mean, _ = trials.named("flood_damage")
    wet = stats.lognorm(literature.damage_spread(3))
    truths = [wet.ppf(0.9), 0.1 * wet.sf(5), np.sqrt(0.1 * wet.moment(2) - mean**2)]

    def holds(seed):
        y = statistics(campaign.replace(seed=seed)).outputs(Request([0.99], [5]))["y"]
        entries = zip([*y.quantiles, *y.exceedance, y.standard_deviation], truths, strict=True)
        return [entry.ci95[0] <= truth <= entry.ci95[1] for entry, truth in entries]

    shares = np.mean(each_seed(holds), axis=0)
    print(f"\nflood_damage's 0.99 quantile, chance above 5 and standard deviation: coverage {shares.round(3)}")
    assert shares.min() >= 0.92
