"""The delta's loads, dikes and answers, against the published statistics and numerical integration."""

import numpy as np
import pytest
from scipy import stats

from mlmf_hpc import Campaign
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.inference.ranked import weighted_quantiles
from tests.known.delta import FILE, KEYS, STRATEGIES, IntactDelta, draw, inputs_with
from tests.support.simulation import statistics


@pytest.fixture(scope="module")
def water(load_example):
    return load_example("delta", "delta_water")


@pytest.fixture(scope="module")
def dikes(load_example):
    return load_example("delta", "delta_dikes")


@pytest.fixture(scope="module")
def delta(water):
    """On every branch: the mouth, the apex, and three places between."""
    return IntactDelta(water, np.flatnonzero(np.tile(water.KM % 42 == 0, 3)))


def ten_thousand_year_levels(delta, strategy):
    found = statistics(delta.campaign(STRATEGIES[strategy]))
    outputs = found.outputs(Request(return_periods=[10_000]))
    return [output.return_levels[0] for output in outputs.values()], found.warnings


def test_campaign_file_has_the_sixth_strategy_and_the_places_of_the_model(water):
    assert inputs_with(STRATEGIES[6]) == {"inputs": KEYS["inputs"], "events": KEYS["events"]}
    listed = {output["name"]: output["x"] for output in KEYS["outputs"] if output["units"] == "m"}
    assert listed == dict(zip(water.PLACES, np.tile(water.KM, 3), strict=True))
    assert len(listed) == 171


def test_loads_have_the_published_return_levels():
    inputs, weights = draw(Campaign.load(FILE), 400_000)

    def level(name, event, chance):
        return weighted_quantiles(inputs[name] * (inputs["event"] == event), weights, np.atleast_1d(chance) / 2)

    assert level("discharge", 0, 0.01) == pytest.approx(12_666, rel=0.003)
    # The sea's levels are those of a frequency, which the year's highest storm passes a little less often.
    chances = -np.expm1(-1 / np.array([10, 100, 10_000]))
    assert level("sea_level", 1, chances) == pytest.approx([3.007, 3.641, 5.061], abs=0.02)
    storms = weights * (inputs["event"] == 1)
    assert np.average(inputs["barrier_fails"], weights=storms) == pytest.approx(0.01, rel=0.15)


def test_integration_gives_the_closed_form_where_only_the_river_counts(water):
    apex = IntactDelta(water, [water.PLACES.index("N168")])
    discharge = stats.gumbel_r(6612, 1316).isf(1e-4)
    assert apex.exact(10_000)[0] == pytest.approx(5.9 + 9.3 * (discharge / 10_000) ** 0.6, abs=0.003)


def test_a_long_campaign_converges_to_the_integrated_levels(delta):
    [found] = delta.estimates(delta.campaign(STRATEGIES[6], years=100_000), [10_000])
    assert found == pytest.approx(delta.exact(10_000), abs=0.04)


def test_the_benchmarks_short_cuts_give_the_products_estimates(delta):
    levels, _ = ten_thousand_year_levels(delta, 6)
    assert delta.estimates(delta.campaign(STRATEGIES[6]), [10_000])[0].tolist() == [level.value for level in levels]
    crude = delta.estimates(delta.campaign(STRATEGIES["crude"], years=10_000), [100, 1000])
    assert (delta.crude_estimates(10_000, 0, [100, 1000], floor=delta.exact(50)) == crude).all()


def test_sixth_strategy_finds_the_levels_from_1000_years_with_no_warning_of_bias(delta):
    levels, warnings = ten_thousand_year_levels(delta, 6)
    for level, exact in zip(levels, delta.exact(10_000), strict=True):
        width = level.ci95[1] - level.ci95[0]
        assert abs(level.value - exact) < width < 1
    assert not [warning for warning in warnings if "10000-year level depends" in warning]


@pytest.mark.parametrize("strategy", [2, 3])
def test_leaving_out_ordinary_discharges_lowers_the_tidal_levels_and_is_warned_of(delta, strategy):
    seeds = [delta.estimates(delta.campaign(STRATEGIES[strategy], seed=seed), [10_000])[0] for seed in range(10)]
    bias = np.mean(seeds, axis=0) - delta.exact(10_000)
    assert bias[delta.km == 0].max() < -0.3
    assert np.abs(bias[delta.km == 168]).max() < 0.1
    [warning] = [
        warning for warning in ten_thousand_year_levels(delta, strategy)[1] if "10000-year level depends" in warning
    ]
    assert "N000" in warning


def test_a_dike_breaches_as_often_as_its_three_fragility_curves_say(dikes):
    overload = dikes.breaching_levels(1000, np.random.default_rng(0)) - dikes.DESIGN_LEVEL
    for height in (0.0, 0.4, 0.8):
        holds = stats.norm.sf(height, [0.7, 1.5, 1.2], [0.2, 0.55, 0.4]).prod()
        assert np.mean(overload < height) == pytest.approx(1 - holds, rel=0.1)


def test_a_breach_floods_its_polder_and_lowers_only_its_branch_downstream(water, dikes):
    discharge, sea, barrier = np.array([16_000.0]), np.array([2.0]), np.zeros(1)
    intact = water.water_levels(discharge, sea, barrier)
    strength = np.full(intact.shape, np.inf)
    strength[0, 1, 40] = 0
    levels, overload = dikes.flood(intact, discharge, strength)
    expected = intact.copy()
    expected[0, 1, :40] = water.water_levels(0.85 * discharge, sea, barrier)[0, 1, :40]
    assert levels == pytest.approx(expected)
    assert np.argwhere(np.isfinite(overload[0])).tolist() == [[1, 4]]


def test_fn_curve_with_retention_lies_below_the_one_without_at_large_numbers(load_example):
    def totals(inputs, level):
        found = load_example("delta").with_retention(inputs, level, np.random.default_rng(0))
        return found["fatalities"], found["fatalities_without_retention"]

    model = {"name": "delta", "python": totals, "vectorized": True, "cost": [1]}
    outputs = statistics(Campaign(**KEYS | {"outputs": KEYS["outputs"][:2], "models": [model]})).outputs(Request())
    retained, unretained = (output.fn_curve for output in outputs.values())
    large = [pair for pair in zip(retained, unretained, strict=False) if pair[0].threshold >= 2000]
    assert large
    assert all(below.threshold == above.threshold and below.ci95[1] < above.ci95[0] for below, above in large)
    # Retention cannot prevent the first breach.
    assert retained[0].frequency == pytest.approx(unretained[0].frequency, rel=0.05)


def test_without_retention_the_levels_are_those_of_an_intact_delta(load_example, water):
    inputs, _ = draw(Campaign.load(FILE), 200)
    found = load_example("delta").without_retention(inputs, 0, np.random.default_rng(0))
    assert np.array([found[place] for place in water.PLACES]) == pytest.approx(IntactDelta(water).levels(inputs))
    assert found["fatalities"].any()
    assert found["fatalities"] == pytest.approx(sum(found[name] for name in found if name.startswith("polder")))
