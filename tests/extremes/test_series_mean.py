import numpy as np
import pytest

from mlmf_hpc.extremes.series_mean import Mean, long_run_variance, series_means
from tests.known.maxima import autoregression


@pytest.mark.parametrize(("memory", "count"), [(0, 4000), (0.8, 4000), (-0.6, 4000), (0.99, 200_000)])
def test_the_long_run_variance_is_that_of_the_closed_form(memory, count):
    rng = np.random.default_rng(0)
    found = [long_run_variance(5 + autoregression(memory, count, rng)).value for _ in range(20)]
    assert np.mean(found) == pytest.approx(1 / (1 - memory) ** 2, rel=0.08)


def test_the_mean_has_the_variance_of_the_closed_form_and_its_interval_holds_the_truth():
    rng, pairs, count, found = np.random.default_rng(0), 1000, 4000, []
    for _ in range(400):
        cheap = 1 + autoregression(0.8, count, rng)
        expensive = 1.2 * cheap[:pairs] + 2 + autoregression(0.5, pairs, rng)
        found.append(series_means(expensive, cheap[:pairs], cheap[pairs:]).multifidelity)
    # The weights of the cheap series' paired and unpaired means, and the noise that only the expensive one has.
    share = pairs / count
    exact = 25 * (0.2 + share) ** 2 / pairs + 25 * (1 - share) ** 2 / (count - pairs) + 4 / pairs
    assert np.mean([own.standard_error**2 for own in found]) == pytest.approx(exact, rel=0.05)
    assert np.mean([(own.mean - 3.2) ** 2 for own in found]) == pytest.approx(exact, rel=0.2)
    assert 0.92 <= np.mean([own.ci95[0] < 3.2 < own.ci95[1] for own in found]) <= 0.98


def test_constant_series_have_no_error():
    assert series_means(np.full(50, 3.0), np.ones(50), np.ones(9)).multifidelity == Mean(3, 0, (3, 3))
