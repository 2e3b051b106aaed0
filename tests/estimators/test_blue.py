import math

import numpy as np
import pytest

from mlmf_hpc import Campaign
from mlmf_hpc.analysis.request import Request
from tests.known import problems
from tests.known.ensemble import LEAST, variance_times_cost
from tests.support.simulation import simulate, statistics


@pytest.mark.parametrize(("unit", "cost_unit"), [(1, 1), (1e-9, 3600), (1e9, 1e-6)])
def test_the_allocation_on_the_polynomial_ensemble_is_within_1_per_cent_of_the_least_in_any_units(unit, cost_unit):
    assert LEAST * 0.9999 < variance_times_cost(unit, cost_unit) < LEAST * 1.01


@pytest.mark.parametrize("estimator", ["mlmf", "mfmc", "mlblue"])
def test_a_dozen_pairs_with_copies_constants_and_many_outputs_do_no_harm(estimator):
    def outputs(function):
        return lambda inputs, level: np.outer(np.arange(12), function(inputs, level))

    functions = {
        "high": (problems.smooth_high, problems.HIGH_COSTS),
        "low": (problems.smooth_low, problems.LOW_COSTS),
        "copy": (problems.smooth_low, problems.LOW_COSTS),
        "flat": (lambda inputs, level: 0 * inputs["a"] + 3, problems.LOW_COSTS),
    }
    models = [{"name": name, "python": outputs(f), "vectorized": True, "cost": c} for name, (f, c) in functions.items()]
    campaign = problems.smooth(0.2, estimator=estimator).campaign.replace(models=models, outputs=list("abcdefghijkl"))
    last = simulate(campaign)[1][-1]
    assert last.verdict == "converged"
    error = np.abs(last.estimate.mean - np.arange(12) * problems.SMOOTH_MEAN)
    assert (error <= 4 * last.estimate.standard_error).all()


def test_a_short_group_that_saw_no_flood_does_not_pull_the_mean_to_zero():
    def flooded(inputs, level):
        return (inputs["x"] > 0.97 - 0.01 * 0.5**level).astype(float)

    campaign = problems.two_models(flooded, flooded, {"x": problems.UNIFORM}, 0.01, estimator="mlblue")
    for seed in range(3):
        assert simulate(campaign.replace(seed=seed))[1][-1].estimate.mean[0] == pytest.approx(0.031, abs=0.025)


def test_auto_says_what_it_chose_and_uses_the_whole_pilot():
    study, history = simulate(problems.polynomial(0.003, estimator="auto").campaign)
    assert study.shape.reason.startswith(f"auto chose {study.shape.estimator}")
    assert all(name in study.shape.reason for name in ("mc", "mlmc", "mlmf", "mfmc", "mlblue"))
    assert history[0].lengths.keys() <= {term.column for term in history[-1].estimate.combination.terms}


@pytest.mark.parametrize("sampler", ["random", "sobol"])
@pytest.mark.parametrize("estimator", ["mfmc", "mlblue"])
@pytest.mark.slow
def test_quantiles_and_a_budget_work(estimator, sampler):
    campaign = problems.skewed(0.03, estimator=estimator, sampler=sampler).campaign
    [median] = statistics(campaign).outputs(Request([0.5]))["y"].quantiles
    assert abs(median.value - 1) < 2 * (median.ci95[1] - median.value) < 0.5
    study, history = simulate(Campaign(**dict(campaign) | {"target": {"epsilon": 1e-5}}), allowance=1e4)
    assert history[-1].verdict == "budget"
    assert 5e3 < study.runs.allocated() <= 1e4
    assert math.isfinite(history[-1].estimate.variance[0])


@pytest.mark.parametrize("estimator", ["mlmf", "mfmc", "mlblue"])
def test_rounding_does_not_move_the_mean_of_collinear_models(estimator):
    def mean_in(unit):
        def model(slope):
            return lambda inputs, level: unit * (inputs["a"] + slope * inputs["b"] * (1 + 0.2 / 4**level))

        inputs = {"a": problems.NORMAL, "b": problems.UNIFORM}
        campaign = problems.two_models(model(3), model(2.5), inputs, 0.05 * unit, estimator=estimator)
        return simulate(campaign)[1][-1].estimate.mean[0] / unit

    assert [mean_in(3), mean_in(0.7)] == pytest.approx([mean_in(1)] * 2, rel=1e-12, abs=0)
