"""The parts of inference, on arrays whose answers are known."""

import gc
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mlmf_hpc.analysis.reported import REPORTED, Asked
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.estimators.columns import Column, Hierarchy, Variable
from mlmf_hpc.estimators.combination import Combination, WeightedMean
from mlmf_hpc.estimators.registry import ESTIMATORS
from mlmf_hpc.inference.calibration import matched
from mlmf_hpc.inference.estimation import Estimation
from mlmf_hpc.inference.jumps import find_jumps
from mlmf_hpc.inference.quantity import Joined, Pooled
from mlmf_hpc.inference.ranked import Ranked
from mlmf_hpc.inference.samples import Samples
from mlmf_hpc.inference.statistics.exceedance import Exceedance
from mlmf_hpc.inference.statistics.indicator import Exceeds
from mlmf_hpc.inference.statistics.interval import in_order
from mlmf_hpc.inference.statistics.mean import Mean
from mlmf_hpc.inference.statistics.quantile import Quantiles
from mlmf_hpc.inference.statistics.standard_deviation import StandardDeviation
from mlmf_hpc.inference.variance import half_width
from mlmf_hpc.tuning import DEFAULT_TUNING
from tests.support.tables import PLAIN, CountingTable, estimation_of, plain_sample

TWO_LEVELS = ESTIMATORS["mlmc"](Hierarchy((0, 1), {"high": (0, 1)}), DEFAULT_TUNING)
FINE, COARSE = TWO_LEVELS.differences[1]


def two_levels(model, long, short, cells=1, seed=0):
    """`model` takes standard normal loads and a level."""
    rng = np.random.default_rng(seed)
    on_level_0, on_level_1 = rng.normal(size=(long, cells)), rng.normal(size=(short, cells))
    return estimation_of(
        TWO_LEVELS, {PLAIN: model(on_level_0, 0), FINE: model(on_level_1, 1), COARSE: model(on_level_1, 0)}
    )


def gentle(load, level):
    return (1 + 0.03 * level) * load + 0.05 * level


def breaching(load, level):
    return 0.01 * load + 1.0 * (load > 1.5 - 0.1 * level)


# Each cell is a campaign of its own, so one call tries a statistic on many seeds.
CONTRACT = {
    "mean": (Mean(), 0.05),
    "standard deviation": (StandardDeviation(), 1.03),
    "chance": (Exceedance([1.0]), stats.norm(0.05, 1.03).sf(1)),
    "quantile": (Quantiles([0.2]), stats.norm(0.05, 1.03).isf(0.2)),
}


@pytest.mark.parametrize("name", CONTRACT)
@pytest.mark.parametrize("levels", [1, 2])
def test_every_statistic_holds_the_truth_in_about_95_of_100_cells_and_is_not_needlessly_wide(name, levels):
    statistic, truth = CONTRACT[name]
    if levels == 1:
        estimation = plain_sample(gentle(np.random.default_rng(1).normal(size=(400, 600)), 1))
    else:
        estimation = two_levels(gentle, 400, 40, cells=600)
    interval = statistic.estimate(estimation)
    assert ((interval.low <= truth) & (truth <= interval.high)).mean() >= 0.92  # Three standard errors below 95%.
    assert np.median(interval.high - interval.low) < 1.5 * 3.92 * np.std(interval.value)


@pytest.mark.parametrize("name", CONTRACT)
def test_a_cells_interval_does_not_depend_on_the_other_cells(name):
    statistic, _ = CONTRACT[name]
    together = two_levels(
        lambda load, level: np.where([0, 1, 0], breaching(load, level), gentle(load, level)), 300, 30, 3
    )
    for cell in range(3):
        alone = statistic.estimate(together.picked(np.array([cell])))
        np.testing.assert_allclose(alone.ends[..., 0], statistic.estimate(together).ends[..., cell], rtol=1e-9)


def test_a_plain_mean_has_the_textbook_standard_error():
    values = np.random.default_rng(0).uniform(size=(50, 4))
    estimate = plain_sample(values).of_value
    assert estimate.mean == pytest.approx(values.mean(axis=0))
    assert estimate.standard_error == pytest.approx(stats.sem(values))


@given(st.floats(1, 1e6))
def test_the_half_width_is_students(freedom):
    assert half_width(np.array(4.0), freedom) == pytest.approx(2 * stats.t.ppf(0.975, freedom), rel=1e-5)


def test_a_cells_variance_is_right_for_weights_that_do_not_suit_it():
    """The estimate is mean(y - 2 z) over 200 samples plus 2 mean(z) over 800, whose parts are correlated."""
    y, z = (Variable(Column("level0", model, 0)) for model in ("high", "low"))
    chain = (
        WeightedMean((y, z), 200, np.array([[1.0, -2.0]]), np.zeros(1)),
        WeightedMean((z,), 800, np.array([[2.0]]), np.zeros(1)),
    )
    common, noise = np.random.default_rng(0).normal(size=(2, 800, 3000))
    free = estimation_of(plain_sample(common).design.estimator, {y.plus: (common + noise)[:200], z.plus: common})
    estimate = Estimation(free, free.design, lambda *_: Combination((chain,), np.zeros((1, 1)))).of_value
    exact = 200 * (1 + (1 - 2 + 0.5) ** 2) / 200**2 + 600 * (2 / 800) ** 2
    assert estimate.variance.mean() == pytest.approx(exact, rel=0.04)
    assert estimate.mean.var() == pytest.approx(exact, rel=0.08)


def test_a_short_difference_that_saw_no_breach_gets_two_samples_of_the_jump_that_a_long_column_saw():
    quantity = two_levels(breaching, 2000, 12, cells=40).of_value.quantity
    difference = (TWO_LEVELS.differences[1],)
    assert quantity.unseen_squares(difference, np.ones((1, 1)), 12) == pytest.approx(np.full(40, 2.0), rel=0.1)


def test_a_smooth_sample_gets_no_allowance_for_jumps():
    quantity = plain_sample(np.random.default_rng(0).uniform(size=(200, 50))).of_value.quantity
    assert not quantity.unseen_products((Variable(PLAIN),), 200).any()


def test_levels_that_lie_close_together_get_a_smaller_allowance_for_crossing_a_threshold():
    def allowance(gap):
        quantity = two_levels(lambda load, level: load + gap * level, 2000, 20, cells=200).mean_of(Exceeds(0)).quantity
        return np.median(quantity.unseen_squares((TWO_LEVELS.differences[1],), np.ones((1, 1)), 20))

    assert allowance(0.01) == pytest.approx(20 * 0.01 * stats.norm.pdf(0), rel=0.2)  # The crossings to expect.
    assert allowance(3) == 2


def test_looking_for_jumps_leaves_the_runs_in_their_order():
    values = np.asfortranarray(np.random.default_rng(0).random((40, 3)))
    before = values.copy()
    assert not find_jumps(values, None, DEFAULT_TUNING).size.any()
    assert (values == before).all()


def test_a_weighted_jump_counts_with_its_weight():
    values = np.append(np.linspace(0, 0.01, 95), np.ones(5))[:, None]
    weights = np.append(np.full(90, 1.1), np.full(10, 0.1))
    assert find_jumps(values, weights, DEFAULT_TUNING).size == pytest.approx(0.1, rel=0.02)


def test_a_field_pools_the_covariances_of_its_cells_and_one_cell_is_a_number():
    values = np.random.default_rng(0).gamma([1, 2, 5], size=(100, 3)) * [1, -1, 1]
    cells = plain_sample(values).of_value.quantity
    variables = (Variable(PLAIN),)
    pooled = Pooled(cells).scatter(variables, 100)
    assert pooled.variance.item() == pytest.approx(values.var(axis=0, ddof=1).mean())
    assert pooled.mean.item() == pytest.approx(np.abs(values.mean(axis=0)).mean())
    one_cell = Pooled(cells.picked(np.array([2])))
    both = Joined([cells, one_cell], np.array([3, 2])).scatter(variables, 100)
    assert both.held_out[:, 0] == pytest.approx(both.held_out[:, 1])


def test_moments_are_the_same_to_the_bit_whatever_was_asked_before_and_old_runs_are_not_reread():
    values = np.random.default_rng(0).normal(size=(300_000, 1))
    table, design, variables = CountingTable({PLAIN: values}), plain_sample(values).design, (Variable(PLAIN),)
    grown = Samples(table.values, 1, design, {})
    for count in 10, 70_000, 290_000:
        grown.moments(variables, count)
    table.rows_read = 0
    last = grown.moments(variables, 300_000)
    assert table.rows_read < 70_000
    assert np.array_equal(last.products, Samples(table.values, 1, design, {}).moments(variables, 300_000).products)


@given(st.integers(0, 999), st.floats(0.01, 0.99))
def test_weighted_quantiles_are_numpys(seed, tail):
    values, weights = np.random.default_rng(seed).exponential(size=(2, 60, 3))
    shares = weights[:, 0] / weights[:, 0].sum()
    exact = np.quantile(values, 1 - tail, axis=0, weights=shares, method="inverted_cdf")
    assert (Ranked(values, shares).quantile(np.array([[tail]]))[0] == exact).all()


def test_runs_that_cancel_do_not_move_a_quantile_off_a_dry_bed():
    coarse = np.append(np.zeros(90), np.arange(1.0, 11))
    pairs = np.zeros(40)
    shares = np.concatenate([np.full(100, 0.01), np.full(20, -0.05), np.full(20, 0.05)])
    ranked = Ranked(np.append(coarse, pairs)[:, None], shares)
    assert ranked.quantile(np.array([[0.5], [0.1], [0.05]]))[:, 0].tolist() == [0, 0, 5]


def test_rearranging_puts_estimates_in_order_and_leaves_the_missing_ones_missing():
    ends = np.tile([[3.0], [np.nan], [1.0], [2.0]], (3, 1, 1))
    np.testing.assert_array_equal(in_order(ends, np.array([1, 2, 4, 3]))[0, :, 0], [1, np.nan, 3, 2])


@given(st.integers(0, 999), st.floats(1e-6, 1e6), st.sampled_from([-1, 1]), st.floats(-100, 100))
def test_calibration_undoes_any_units_and_datum(seed, scale, sign, shift):
    high = np.random.default_rng(seed).lognormal(size=(30, 2))
    cheap = sign * scale * (high + shift)
    assert matched(high, cheap, 0.5)(cheap) == pytest.approx(high, abs=1e-6)


def test_calibration_keeps_a_dry_bed_dry_and_ignores_a_breach_that_only_one_model_has():
    load = np.random.default_rng(0).normal(size=(64, 1))
    high, cheap = np.maximum(load + 0.5, 0), 3 * np.maximum(load + 0.7, 0)
    assert (matched(high, cheap, 0.5)(cheap)[cheap == 0] == 0).all()
    assert matched(load, load + 50 * (load == load.max()), 0.5).scale == pytest.approx(1)


def test_a_rise_from_a_dry_bed_counts_for_less_in_a_column_that_is_often_wet_but_a_breach_does_not():
    load = np.random.default_rng(0).normal(size=(2000, 1))
    estimation = plain_sample(np.hstack([np.maximum(load - 1, 0), 2.0 * (load > 1)]))
    model = estimation.design.high_fidelity
    in_few, in_many = (estimation.evidence.expected_jump(model, length) for length in (10, 500))
    assert in_many[0] < in_few[0] / 10
    assert in_many[1] == in_few[1] == 2


def test_putting_estimates_in_order_spreads_no_wide_interval_to_the_others():
    value = [1.0, 3.0, 2.0]
    low = [0.9, 0.0, 1.9]
    high = [9.0, 3.1, 3.2]
    ends = in_order(np.array([value, low, high])[..., None], np.arange(3))[..., 0]
    assert ends.tolist() == [[1, 2, 3], [0.9, 0.9, 1.9], [3.1, 3.1, 3.2]]


def test_a_block_of_cells_is_freed_without_the_garbage_collector():
    gc.disable()
    try:
        estimation = plain_sample(np.random.default_rng(0).normal(size=(100, 3)))
        for kind in REPORTED:
            kind.make(Asked(Request([0.5], [1.0], [10]), 1)).estimate(estimation)
        alive = weakref.ref(estimation)
        del estimation
        assert alive() is None
    finally:
        gc.enable()
