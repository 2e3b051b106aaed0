"""Quantiles, exceedance, spread and bias, against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlmf_hpc import Campaign, InputError
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.inference.statistics.quantile import Quantiles
from tests.known import problems
from tests.support.simulation import forecast_over_cost, shares_covered, statistics
from tests.support.tables import plain_sample

EXACT = problems.SKEWED_DISTRIBUTION


@pytest.mark.slow
def test_intervals_hold_the_truth():
    assert np.mean(shares_covered(20)) >= 0.88


@given(st.lists(st.floats(-1e6, 1e6), min_size=20, max_size=60), st.floats(0.2, 0.8))
def test_one_columns_quantile_is_its_order_statistic(values, probability):
    found = Quantiles([1 - probability]).estimate(plain_sample(np.array(values)[:, None])).value[0, 0]
    assert found in sorted(values)[math.ceil(len(values) * probability - 1e-6) - 1 :][:2]


def test_a_long_columns_interval_has_the_asymptotic_width():
    campaign = problems.skewed().campaign.replace(target={"samples": 100_000}, method={"estimator": "mc"})
    [median] = statistics(campaign).outputs(Request([0.5]))["y"].quantiles
    expected = 1.96 * 0.5 / math.sqrt(1e5) / EXACT.pdf(1)
    assert median.ci95[1] - median.value == pytest.approx(expected, rel=0.4)


def test_the_cdf_rises_and_stops_where_the_samples_do():
    found = statistics(problems.skewed().campaign)
    *inner, far = found.outputs(Request([*np.linspace(0.01, 0.99, 99), 1 - 1e-7], [1e3]))["y"].quantiles
    values = [quantile.value for quantile in inner]
    assert values == sorted(values)
    assert np.sqrt(np.mean((EXACT.cdf(values) - np.linspace(0.01, 0.99, 99)) ** 2)) < 0.03
    assert (far.value, far.ci95) == (None, None)
    assert "0.9999999 is beyond what the samples can support" in " ".join(found.warnings)
    assert "too few samples exceed" in " ".join(found.warnings)


@pytest.mark.parametrize("keys", [{"quantiles": [95]}, {"quantiles": [math.nan]}, {"exceed": [math.inf]}])
def test_a_senseless_request_is_refused(keys):
    with pytest.raises(InputError, match="must"):
        Request(**keys)


def test_an_exceedance_probability_can_be_the_target():
    campaign = problems.skewed().campaign.replace(target={"exceed": 4.0, "epsilon": 0.1, "relative": True})
    y = statistics(campaign).outputs(Request())["y"]
    [found] = y.exceedance
    assert found.standard_error <= found.epsilon / math.sqrt(2) == pytest.approx(0.1 * found.probability / math.sqrt(2))
    assert found.probability == pytest.approx(EXACT.sf(4), abs=4 * found.standard_error)
    assert y.mean == pytest.approx(EXACT.mean(), abs=4 * y.standard_error)


def halving(levels, epsilon, **method):
    """Its bias at level l is 2^-l."""

    def model(inputs, level):
        return inputs["x"] + 2.0**-level * (0.5 + inputs["x"])

    models = [{"name": "m", "python": model, "vectorized": True, "cost": [8**level for level in levels]}]
    keys = {"levels": levels, "inputs": {"x": problems.UNIFORM}, "target": {"epsilon": epsilon}, "method": method}
    return problems.smooth().campaign.replace(models=models, **keys)


def test_bias_and_rates_are_those_of_the_model_and_a_large_bias_is_warned_of():
    found = statistics(halving([0, 1, 2, 3], 0.005))
    y = found.outputs(Request())["y"]
    assert [y.bias, *vars(y.rates).values()] == pytest.approx([1 / 8, 1, 2, 3], rel=0.2)
    assert ["add a finer level" in warning for warning in found.warnings] == [True]


def test_levels_are_added_until_the_bias_test_passes():
    found = statistics(halving(list(range(12)), 0.015, adaptive_levels=True))
    # 2^-7 is the first below 0.015 / √2.
    assert (found.study.hierarchy.levels[-1], found.warnings) == (7, [])
    assert found.of_target.mean[0] == pytest.approx(0.5, abs=0.045)


def test_levels_that_are_not_coupled_are_caught():
    def own_noise(inputs, level):
        return np.sin(1e4 * inputs["x"] * (level + 1) ** 0.5)

    campaign = halving([0, 1], 0.1)
    campaign = campaign.replace(models=[dict(campaign.models[0]) | {"python": own_noise}])
    assert "levels 0 and 1 are not coupled" in " ".join(statistics(campaign).warnings)


@pytest.mark.parametrize("estimator", ["mc", "mlmc", "mlmf"])
def test_the_forecast_is_near_the_cost_that_follows(estimator):
    campaign = problems.smooth(0.01, estimator=estimator).campaign
    assert 1 / 1.5 < np.median([forecast_over_cost(campaign.replace(seed=seed)) for seed in range(7)]) < 1.5


def test_levels_that_run_from_fine_to_coarse_are_warned_of():
    found = statistics(
        problems.smooth(0.1).campaign.replace(
            models=[{"name": "m", "python": problems.smooth_high, "vectorized": True, "cost": [64, 16, 4, 1]}]
        )
    )
    assert any("list levels from coarse to fine" in warning for warning in found.warnings)


def test_levels_that_show_no_rate_give_their_last_step_as_the_bias():
    def model(inputs, level):
        return [7.9, 9.3, 10.7][level] + inputs["x"]

    models = [{"name": "m", "python": model, "vectorized": True, "cost": [1, 2, 4]}]
    keys = {"inputs": {"x": problems.NORMAL}, "outputs": ["volume"], "target": {"epsilon": 0.1}}
    found = statistics(Campaign(**keys, levels=[0, 1, 2], models=models))
    volume = found.outputs(Request())["volume"]
    assert (volume.bias, volume.bias_is_last_step) == (pytest.approx(1.4), True)
    assert (
        [w for w in found.warnings if "bias" in w] == [w for w in found.warnings if "no rate of convergence" in w] != []
    )


def test_two_samples_give_no_standard_deviation():
    campaign = problems.skewed(0.1, estimator="mc").campaign.replace(target={"samples": 2})
    assert statistics(campaign).outputs(Request())["y"].standard_deviation is None
