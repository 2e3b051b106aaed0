import numpy as np
import pytest

from mlmf_hpc.extremes import bootstrap
from mlmf_hpc.extremes.bivariate import fit_bivariate
from mlmf_hpc.extremes.multifidelity import compare
from tests.known.maxima import expensive_margin, logistic_variates, maxima

LEVEL = expensive_margin().isf(0.002)


def comparison(dep, seed, pairs=60, count=3000):
    columns = maxima(logistic_variates(dep, count, np.random.default_rng(seed)), pairs)
    return compare(fit_bivariate(columns, "logistic"), replicates=150)


def test_under_strong_dependence_the_estimate_is_closer_and_its_interval_narrower():
    found = [comparison(0.1, seed) for seed in range(8)]
    tails = [(own.multifidelity, own.baseline) for own in found]
    widths = np.median([[np.ptp(tail.ci95(LEVEL)) for tail in both] for both in tails], axis=0)
    errors = np.mean([[abs(tail.probability(LEVEL) - 0.002) for tail in both] for both in tails], axis=0)
    assert widths[0] < 0.6 * widths[1]
    assert errors[0] < 0.6 * errors[1]
    assert all(own.helps(LEVEL) for own in found)


@pytest.mark.parametrize("seed", range(3))
def test_an_independent_cheap_model_does_not_help(seed):
    found = comparison(1, seed)
    assert not found.helps(LEVEL)
    assert found.error_ratio(LEVEL) == pytest.approx(1, abs=0.15)


def test_with_no_unpaired_cheap_values_the_estimate_is_the_baseline():
    found = comparison(0.1, 0, count=60)
    assert found.multifidelity.probability(LEVEL) == found.baseline.probability(LEVEL)
    assert not found.helps(LEVEL)


def test_errors_scaled_down_from_smaller_data_sets_are_those_of_the_whole(monkeypatch):
    monkeypatch.setattr(bootstrap, "MOST_PAIRS", 150)
    found = comparison(0.3, 0, pairs=1500)
    wanted = np.sqrt(np.diag(found.fit.separate[0].maximum.covariance))
    for errors in found.baseline.errors:
        assert errors.std(axis=0) == pytest.approx(wanted, rel=0.3)


def test_a_cheap_tail_that_is_no_gev_is_warned_of():
    columns = maxima(logistic_variates(0.2, 20_000, np.random.default_rng(0)), 100)
    assert compare(fit_bivariate(columns, "logistic"), replicates=50).cautions([LEVEL]) == []
    columns["low"] += 3 * np.maximum(columns["low"] - 3.6, 0)
    [caution] = compare(fit_bivariate(columns, "logistic"), replicates=50).cautions([LEVEL])
    assert "may be too low" in caution
