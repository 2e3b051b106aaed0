import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from mlmf_hpc.estimators.allocation import Count, allocated
from mlmf_hpc.estimators.moments import FOLDS, Moments, kurtosis
from mlmf_hpc.estimators.regression import regress
from mlmf_hpc.tuning import DEFAULT_TUNING


def moments_of(samples):
    """Of one output, whose variables are the columns."""
    return Moments.of(list(samples.T[:, :, None])).scatter


def cheapest(counts, tolerance):
    return allocated(counts, tolerance, False, DEFAULT_TUNING)


@given(st.integers(5, 300), st.floats(-1e6, 1e6))
def test_moments_agree_with_numpy_however_far_from_zero(n, offset):
    samples = np.random.default_rng(n).gamma(2, size=(n, 3)) + offset
    moments = moments_of(samples)
    assert moments.mean[0] == pytest.approx(samples.mean(axis=0), abs=1e-8)
    assert moments.covariance[0] == pytest.approx(np.cov(samples.T), abs=1e-8)
    assert kurtosis(samples) == pytest.approx(stats.kurtosis(samples, fisher=False), rel=1e-6)


@given(st.integers(40, 200), st.integers(0, FOLDS - 1))
def test_the_scatter_without_a_fold_is_that_of_the_other_samples(n, fold):
    samples = np.random.default_rng(n).gamma(2, size=(n, 2))
    others = samples[np.arange(n) % FOLDS != fold]
    assert moments_of(samples).of_other_folds[fold, 0] == pytest.approx(np.cov(others.T) * (len(others) - 1))


def test_regression_gives_the_papers_gamma_and_alpha():
    y, f, c = (
        np.random.default_rng(1).multivariate_normal([0] * 3, [[1, 0.5, 0.1], [0.5, 1, 0.8], [0.1, 0.8, 1]], 500).T
    )
    (_, yf, yc), (_, ff, fc), (_, _, cc) = np.cov([y, f, c])
    gamma = (yc * fc - cc * yf) / (ff * yc - yf * fc)
    z = gamma * f - c
    alpha = -np.corrcoef(y, z)[0, 1] * y.std() / z.std()
    slopes = regress(moments_of(np.column_stack([y, f, c])), np.array([[1.0, 0, 0]]), 1).slopes
    assert slopes[0] == pytest.approx([-alpha * gamma, alpha])


def test_the_residual_variance_of_a_small_sample_is_leave_one_out():
    x = np.random.default_rng(2).normal(size=12)
    y = np.exp(x / 2)
    misses = [y[i] - np.polyval(np.polyfit(np.delete(x, i), np.delete(y, i), 1), x[i]) for i in range(12)]
    fit = regress(moments_of(np.column_stack([y, x])), np.array([[1.0, 0]]), 1)
    assert fit.residual_variance[0] == pytest.approx(np.mean(np.square(misses)) * 11 / 12)


def test_constant_and_repeated_regressors_do_no_harm():
    x, noise = np.random.default_rng(3).normal(size=(2, 2000))
    fit = regress(moments_of(np.column_stack([x + 0.1 * noise, x, x, 0 * x])), np.array([[1.0, 0, 0, 0]]), 1)
    assert fit.residual_variance[0] == pytest.approx(0.01, rel=0.1)
    assert fit.slopes.sum() == pytest.approx(1, abs=0.01)


@given(st.lists(st.tuples(st.floats(1e-3, 1e3), st.floats(1e-3, 1e3)), min_size=1, max_size=6))
def test_one_output_gets_the_closed_form_of_mlmc(levels):
    variances, costs = np.array(levels).T
    counts = cheapest([Count(np.array([v]), c, 1) for v, c in levels], np.array([1e-9]))
    exact = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / 1e-9
    assert (variances / counts).sum() <= 1e-9 * (1 + 1e-9)
    assert costs @ counts == pytest.approx(costs @ exact, rel=1e-4)


@given(st.integers(0, 1000))
def test_several_outputs_cost_what_a_general_optimiser_finds(seed):
    rng = np.random.default_rng(seed)
    variances, costs, have = rng.lognormal(size=(4, 3)), rng.lognormal(size=4), rng.integers(1, 10**5, size=4)
    parts = [Count(variances[j], costs[j], have[j], is_nested=j == 1) for j in range(4)]
    counts = np.array(cheapest(parts, np.full(3, 1e-4)))
    assert (counts >= have).all()
    assert counts[1] >= counts[0]
    assert ((1 / counts) @ variances).max() <= 1e-4 * (1 + 1e-3)
    limits = [lambda x: 1 - 0.1 * np.exp(-x) @ variances, lambda x: x[1] - x[0], lambda x: x - np.log(have / 1e5)]
    best = optimize.minimize(
        lambda x: np.log(costs @ np.exp(x)), np.ones(4), constraints=[{"type": "ineq", "fun": f} for f in limits]
    )
    assert costs @ counts == pytest.approx(1e5 * np.exp(best.fun), rel=2e-3)
