import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from mlmf_hpc.extremes.copula_fit import fit_copula
from mlmf_hpc.extremes.copulas import FAMILIES, GaussianCopula, GumbelCopula

CASES = {
    "gumbel": [1.6],
    "clayton": [2.0],
    "frank": [-4.0],
    "gaussian": [0.6],
    "student": [0.5, 4.0],
    "mixture": [0.3, -0.2, 0.8, 2.0, 1.5, 1.0, 1.0],
}
each_family = pytest.mark.parametrize("family", CASES)
probability = st.floats(1e-4, 1 - 1e-6)


def drawn(family, count):
    return FAMILIES[family](*CASES[family]).transform(np.random.default_rng(0).random((count, 2))).T


@each_family
@given(probability, probability)
def test_the_inverse_undoes_the_conditional(family, w, u):
    copula, w, u = FAMILIES[family](*CASES[family]), np.array([w]), np.array([u])
    assert copula.conditional(copula.inverse(w, u), u) == pytest.approx(w, abs=1e-6)


@each_family
def test_the_density_integrates_to_the_conditional_and_margins_stay_uniform(family):
    copula, v = FAMILIES[family](*CASES[family]), np.linspace(0.2, 0.7, 401)
    area = integrate.simpson(np.exp(copula.log_density(np.full(401, 0.8), v)), x=v)
    assert area == pytest.approx(np.diff(copula.conditional(v[[0, -1]], np.full(2, 0.8)))[0], abs=1e-5)
    assert copula.both_exceed(0, 0.9) == pytest.approx(0.1, abs=1e-6)


def test_joint_exceedance_agrees_with_closed_forms():
    assert GumbelCopula(1.6).both_exceed(0.99, 0.99) == pytest.approx(0.004620, abs=1e-6)
    assert GaussianCopula(0.6).both_exceed(0.5, 0.5) == pytest.approx(0.25 + np.arcsin(0.6) / (2 * np.pi))


@pytest.mark.parametrize(("family", "tau"), [("gumbel", 1 - 1 / 1.6), ("clayton", 0.5), ("student", 1 / 3)])
def test_samples_have_kendalls_tau(family, tau):
    assert stats.kendalltau(*drawn(family, 20_000)).statistic == pytest.approx(tau, abs=0.015)


@each_family
def test_a_fit_recovers_the_parameters(family):
    fit = fit_copula(*drawn(family, 2000), family)
    for (name, value), truth in zip(fit.parameters.items(), CASES[family], strict=True):
        assert value == pytest.approx(truth, abs=4 * fit.standard_errors[name])
        assert fit.standard_errors[name] < 0.3 * max(abs(truth), 1)


def test_a_normal_fit_above_a_threshold_ignores_what_lies_below():
    u, v = drawn("gaussian", 20_000)
    low = (u < 0.8) & (v < 0.8)
    v[low] = np.random.default_rng(1).permutation(v[low])
    assert fit_copula(u, v, "gaussian", 0.9).parameters["correlation"] == pytest.approx(0.6, abs=0.04)


def test_the_standard_error_allows_for_ranks():
    # For the Gaussian copula, ranks have the variance (1 - rho^2)^2 / n, and known margins 1 + rho^2 times less.
    error = fit_copula(*drawn("gaussian", 20_000), "gaussian").standard_errors["correlation"]
    assert error == pytest.approx(0.64 / 20_000**0.5, rel=0.07)
