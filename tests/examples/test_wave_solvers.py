import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

EXACT_MEANS = [2.057493, 1.877529, 1.670985, 1.423090]
LEVELS = range(4, 11)
MANNING_RANGE = np.array([1e-6, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.083, 0.11])


@pytest.fixture(scope="module")
def model(load_example):
    return load_example("wave")


@pytest.fixture(scope="module")
def solvers(load_example):
    return load_example("wave", "wave_solvers")


@pytest.fixture(scope="module")
def campaign(model):
    return tomllib.loads(Path(model.__file__).with_name("campaign.toml").read_text())


def table(outputs):
    return np.array(list(outputs.values())).T


def high(model, manning, level):
    return np.array([table(model.high({"manning": n}, level)) for n in manning])


def low(model, manning, level):
    return table(model.low({"manning": np.array(manning)}, level))


def centres(cells):
    return (np.arange(cells) + 0.5) * 5000 / cells


def orders(errors):
    return -np.diff(np.log2(np.abs(errors)), axis=0)


def quadrature(campaign):
    manning = campaign["inputs"]["manning"]
    nodes, weights = np.polynomial.legendre.leggauss(40)
    nodes = manning["lower"] + (nodes + 1) * 0.05
    weights = weights * stats.norm.pdf(nodes, manning["mean"], manning["std"])
    return nodes, weights / weights.sum()


def test_exact_solution_has_the_reference_means(model, campaign):
    nodes, weights = quadrature(campaign)
    assert list(model.exact(0.03)) == [output["name"] for output in campaign["outputs"]]
    assert weights @ table(model.exact(nodes)) == pytest.approx(EXACT_MEANS, abs=2e-6)


def test_finest_level_of_the_campaign_has_the_bias_it_states(model, campaign):
    nodes, weights = quadrature(campaign)
    assert weights @ high(model, nodes, campaign["levels"][-1]) == pytest.approx(EXACT_MEANS, abs=3e-4)


@pytest.mark.parametrize("manning", [0.02, 0.03, 0.06])
def test_high_converges_to_the_exact_solution_at_second_order(model, manning):
    errors = [high(model, [manning], level)[0] - table(model.exact(manning)) for level in range(4, 10)]
    assert np.all(orders(errors).mean(axis=0) > 1.8)
    assert np.all(orders(errors) > 1)


def test_low_converges_to_a_limit_that_lies_below_the_exact_solution(model):
    """Without advection the equations differ by terms in the Froude number, which falls as n rises."""
    manning = np.array([0.02, 0.03, 0.06])
    results = np.array([low(model, manning, level) for level in range(6, 11)])
    changes = np.abs(np.diff(results, axis=0)).max(axis=-1)
    assert np.all(orders(changes).mean(axis=0) > 0.9)
    assert np.all(changes[-1] < 1e-4)

    shortfall = 1 - results[-1] / table(model.exact(manning))
    assert np.all((shortfall > 5e-4) & (shortfall < 0.03))
    assert np.all(np.diff(shortfall, axis=0) < 0)


@pytest.mark.parametrize("level", [5, 6, 7])
def test_low_explains_99_percent_of_the_variance_of_the_level_difference(model, level):
    manning = stats.truncnorm(-3, np.inf, 0.03, 0.01).ppf((np.arange(60) + 0.5) / 60)
    difference = high(model, manning, level) - high(model, manning, level - 1)
    fine, coarse = low(model, manning, level), low(model, manning, level - 1)
    for y, f, c in zip(difference.T, fine.T, coarse.T, strict=True):
        regressors = np.column_stack([np.ones_like(y), f, c])
        residual = y - regressors @ np.linalg.lstsq(regressors, y)[0]
        assert residual.var() < 0.01 * y.var()


@pytest.mark.parametrize("level", LEVELS)
def test_high_stays_near_the_exact_solution_over_the_input_range(model, level):
    assert high(model, MANNING_RANGE, level) == pytest.approx(table(model.exact(MANNING_RANGE)), rel=0.03)


@pytest.mark.parametrize("level", LEVELS)
def test_low_falls_from_the_inlet_without_ripples_over_the_input_range(solvers, level):
    depth = solvers.local_inertial(MANNING_RANGE, 2**level, 3600.0)
    inlet = (7 / 3 * MANNING_RANGE**2 * 3600) ** (3 / 7)
    assert np.all(depth >= 0)
    assert np.all(np.diff(depth, axis=0) <= 0)
    assert np.all((depth[0] > 0) & (depth[0] < 1.1 * inlet))


def test_low_gives_a_sample_the_same_bits_in_any_batch(model):
    manning = np.random.default_rng(0).uniform(0, 0.11, 300)
    alone = np.concatenate([low(model, [n], 5) for n in manning])
    np.testing.assert_array_equal(low(model, manning, 5), alone)


def test_still_water_stays_still_between_dry_banks(solvers):
    bed = 2 + 1.5 * np.cos(2 * np.pi * centres(128) / 2500)
    still = np.maximum(2 - bed, 0)
    depth, flow = still.copy(), np.zeros(128)
    solvers.shallow_water(depth, flow, bed, 0.0, 3600.0)
    assert depth == pytest.approx(still, abs=1e-12)
    assert flow == pytest.approx(0, abs=1e-12)


def test_water_sloshing_in_a_parabolic_bowl_keeps_its_volume_and_converges(solvers):
    """Thacker's exact solution: after half a period the water has moved to its mirror image."""
    half_period = np.pi * 1500 / np.sqrt(2 * 9.81 * 10)
    errors = []
    for cells in (64, 128, 256, 512):
        x = centres(cells) - 2500
        start = np.maximum(10 * (1 - ((x - 300) / 1500) ** 2), 0)
        depth = start.copy()
        solvers.shallow_water(depth, np.zeros(cells), 10 * (x / 1500) ** 2, 0.0, half_period)
        assert depth.sum() == pytest.approx(start.sum(), rel=1e-12)
        errors.append(np.abs(depth - start[::-1]).mean())
    assert np.all(orders(errors) > 1)


def test_a_grid_too_coarse_for_the_gauges_is_refused(model):
    with pytest.raises(ValueError, match="use a finer level"):
        model.high({"manning": 0.03}, 1)
