import math

import numpy as np
import pytest

from mlmf_hpc import Campaign
from mlmf_hpc.planning.warnings import interval_warnings
from tests.known import problems
from tests.support.simulation import coverage, simulate, statistics


def one_model(function, outputs, **target):
    model = {"name": "m", "python": function, "vectorized": True, "cost": [1]}
    return Campaign(outputs=outputs, target=target, inputs={"x": problems.UNIFORM}, models=[model])


def two_outputs(inputs, level):
    return inputs["x"], 100 + 10 * inputs["x"]


@pytest.mark.parametrize(
    ("target", "needed"),
    [
        ({"epsilon": 0.05}, 100 / 12 / 0.05**2 * 2),
        ({"epsilon": {"a": 0.002, "b": 1}}, 1 / 12 / 0.002**2 * 2),
        ({"epsilon": 0.01, "relative": True}, 1 / 12 / 0.005**2 * 2),
        ({"samples": 1234}, 1234),
    ],
)
def test_the_hardest_output_sets_the_count(target, needed):
    last = simulate(one_model(two_outputs, ["a", "b"], **target))[1][-1]
    assert last.verdict == "converged"
    assert sum(last.lengths.values()) == pytest.approx(needed, rel=0.08)


@pytest.mark.parametrize("target", [{"epsilon": 1e-6}, {}])
def test_a_budget_buys_about_the_least_variance_that_it_can(target):
    campaign = problems.smooth(0.002).campaign
    study, history = simulate(campaign)
    cost, variance = study.runs.allocated(), history[-1].estimate.variance[0]
    study, history = simulate(campaign.replace(target=target | {"max_core_hours": cost / 3600}), allowance=cost)
    assert history[-1].verdict == "budget"
    assert 0.95 * cost < study.runs.allocated() <= cost
    assert history[-1].estimate.variance[0] < 1.15 * variance


@pytest.mark.parametrize("target", [{"epsilon": 1e-9}, {"epsilon": 1e-3, "relative": True}])
def test_an_absurd_target_is_refused_early(target):
    study, history = simulate(one_model(lambda inputs, level: inputs["x"] - 0.5, ["y"], **target))
    assert history[-1].verdict == "refused"
    assert study.runs.allocated() < 2000


def test_a_constant_output_is_sampled_further_and_warned_of():
    _, history = simulate(one_model(lambda inputs, level: 0 * inputs["x"] + 0.1, ["dry"], epsilon=0.1))
    assert (history[-1].estimate.mean[0], history[-1].estimate.variance[0]) == (0.1, 0)
    assert "dry: constant in all 300 samples" in next(interval_warnings(history[-1].estimate))


def spiky(inputs, level):
    return 0.01 * inputs["x"] + (inputs["x"] < 0.004)


@pytest.mark.parametrize(("costs", "is_lengthened"), [([1], False), ([1, 1000], True)])
def test_high_kurtosis_lengthens_the_column_if_that_costs_less_than_plain_monte_carlo(costs, is_lengthened):
    campaign = one_model(spiky, ["y"], epsilon=0.01)
    models = [dict(campaign.models[0]) | {"cost": costs}]
    study, history = simulate(campaign.replace(method={"pilot": 1000}, models=models, levels=range(len(costs))))
    assert (history[-1].lengths[study.main] > 1500) == is_lengthened


@pytest.mark.parametrize(("power", "least", "most"), [(0.1, 0, 0), (0.9, 10, 20)])
def test_a_variance_is_warned_of_if_very_few_samples_carry_it(power, least, most):
    """These are Pareto distributions. With a power over a half, the variance is infinite."""
    campaign = one_model(lambda inputs, level: inputs["x"] ** -power, ["y"], samples=1000)
    estimates = [simulate(campaign.replace(seed=seed))[1][-1].estimate for seed in range(20)]
    warned = sum("a few extreme samples dominate" in "".join(interval_warnings(estimate)) for estimate in estimates)
    assert least <= warned <= most


@pytest.mark.slow
def test_skipping_gives_the_mean_given_success_though_each_model_fails_elsewhere():
    def high(inputs, level):
        return np.where(inputs["x"] > 0.9 - 0.05 * level, np.nan, np.exp(inputs["x"]) + 0.5**level)

    def low(inputs, level):
        return np.where(inputs["x"] < 0.1, np.nan, inputs["x"])

    campaign = problems.two_models(high, low, {"x": problems.UNIFORM}, 0.03, on_failure="skip")
    assert coverage(campaign, (math.exp(0.75) - 1) / 0.75 + 0.125, seeds=40, may_fail=True)[0] >= 0.85


def breaching(levels, epsilon):
    """A breach, with a chance of 2%, adds 3 to the first model and nothing to the second."""
    models = [
        {
            "name": "high",
            "python": lambda inputs, level: inputs["x"] + 3 * (inputs["u"] < 0.02),
            "cost": [1, 4, 16][:levels],
        },
        {"name": "low", "python": lambda inputs, level: inputs["x"], "cost": [0.01, 0.04, 0.16][:levels]},
    ]
    return Campaign(
        levels=list(range(levels)),
        outputs=["y"],
        target={"epsilon": epsilon},
        inputs={"x": problems.NORMAL, "u": problems.UNIFORM},
        models=[model | {"vectorized": True} for model in models],
    )


def test_what_only_the_wanted_model_does_is_looked_for_where_that_is_cheap():
    campaign = breaching(3, 0.003).replace(method={"pilot": 10})
    for seed in range(10):
        study, history = simulate(campaign.replace(seed=seed))
        assert history[-1].lengths[study.estimator.differences[0].plus] >= 150


def test_a_breach_that_a_short_column_misses_is_warned_of():
    missed = 0
    for seed in range(40):
        found = statistics(breaching(1, 0.01).replace(seed=seed))
        far = abs(found.of_target.mean[0] - 0.06) > 4 * found.of_target.standard_error[0]
        missed += far
        assert not far or "only high does" in " ".join(found.warnings)
    assert missed > 0
    assert statistics(breaching(1, 0.01).replace(method={"pilot": 300})).warnings == []
