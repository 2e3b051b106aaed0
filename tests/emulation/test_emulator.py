"""The emulator, on arrays, with no campaign."""

import numpy as np
import pytest
from scipy import optimize, stats

from mlmf_hpc.emulation import gaussian_process
from mlmf_hpc.emulation.emulator import Examples, fit
from mlmf_hpc.emulation.gaussian_process import GaussianProcess
from mlmf_hpc.emulation.training import most_telling
from mlmf_hpc.tuning import DEFAULT_TUNING

INPUTS, FRESH = np.random.default_rng(0).normal(size=(2, 60, 2))
HYPERPARAMETERS = np.array([0.3, 0.8, -1.0, -6.0])


def smooth(inputs):
    return np.column_stack([np.sin(inputs[:, 0]) + inputs[:, 1] ** 2, np.exp(inputs[:, 0] / 2)])


def covariance(first, second):
    """As Rasmussen and Williams write it."""
    r = np.linalg.norm((first[:, None] - second) / np.exp(HYPERPARAMETERS[:2]), axis=-1)
    return (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r) + np.exp(-1) * first @ second.T + 10


def test_the_process_has_the_textbook_mean_and_variance():
    process, values = GaussianProcess(HYPERPARAMETERS, INPUTS), smooth(INPUTS)
    gains = covariance(FRESH, INPUTS) @ np.linalg.inv(covariance(INPUTS, INPUTS) + np.exp(-6) * np.eye(60))
    mean = values.mean(axis=0) + gains @ (values - values.mean(axis=0))
    joint = covariance(FRESH, FRESH) - gains @ covariance(INPUTS, FRESH)
    assert process.basis(FRESH) @ process.coefficients(values) == pytest.approx(mean, abs=1e-7)
    assert process.predictive_covariance(FRESH) == pytest.approx(joint, abs=1e-7)
    assert process.predictive_variance(FRESH) == pytest.approx(np.diag(joint) + np.exp(-6), abs=1e-7)


def test_leaving_a_run_out_is_fitting_without_it():
    values = smooth(INPUTS)
    without = GaussianProcess(HYPERPARAMETERS, INPUTS[1:])
    [by_hand] = without.basis(INPUTS[:1]) @ without.coefficients(values[1:])
    assert GaussianProcess(HYPERPARAMETERS, INPUTS).leave_one_out(values)[0] == pytest.approx(by_hand, abs=1e-4)


def test_the_likelihoods_gradient_is_that_of_its_value(monkeypatch):
    def minimize(function, start, **options):
        numerical = optimize.approx_fprime(start, lambda at: function(at)[0], 1e-6)
        assert function(start)[1] == pytest.approx(numerical, abs=1e-2)
        return optimize.OptimizeResult(x=start)

    monkeypatch.setattr(optimize, "minimize", minimize)
    assert len(gaussian_process.fit_hyperparameters(INPUTS, smooth(INPUTS), DEFAULT_TUNING)) == 4


def test_it_predicts_a_smooth_model_and_expects_errors_as_large_as_it_makes():
    emulator = fit(Examples(INPUTS, smooth(INPUTS)), ["a", "b"])
    errors = np.abs(emulator.predict(FRESH) - smooth(FRESH))
    assert (np.median(errors, axis=0) < 0.01).all()
    assert (errors < 3 * emulator.deviations(FRESH)).mean() > 0.9


def test_it_is_the_same_emulator_in_any_units():
    metres = fit(Examples(INPUTS, smooth(INPUTS)), ["a", "b"])
    other = fit(Examples(INPUTS * [1e3, 0.01] + 7, smooth(INPUTS) * 1e-3 + 5), ["a", "b"])
    assert other.hyperparameters == metres.hyperparameters
    assert other.deviations(FRESH * [1e3, 0.01] + 7) == pytest.approx(metres.deviations(FRESH) * 1e-3, rel=1e-3)


def test_its_hyperparameters_make_it_again_without_a_search(monkeypatch):
    first = fit(Examples(INPUTS, smooth(INPUTS)), ["a", "b"])
    monkeypatch.delattr(optimize, "minimize")
    again = fit(Examples(INPUTS, smooth(INPUTS)), ["a", "b"], hyperparameters=first.hyperparameters)
    assert (again.predict(FRESH) == first.predict(FRESH)).all()


def test_it_never_predicts_below_a_dry_bed():
    emulator = fit(Examples(INPUTS, np.maximum(INPUTS[:, :1], 0)), ["depth"])
    assert emulator.predict(3 * FRESH).min() == 0


def test_a_cheap_models_many_runs_teach_it_what_a_few_of_its_own_cannot():
    def wavy(inputs):
        return np.sin(3 * inputs[:, :1]) * np.cos(2 * inputs[:, 1:])

    many = stats.qmc.MultivariateNormalQMC([0, 0], seed=0).random(256)
    few = Examples(INPUTS[:15], 2 * wavy(INPUTS[:15]))
    alone, helped = (fit(few, ["y"], cheap).predict(FRESH) for cheap in (None, Examples(many, wavy(many))))
    assert np.abs(helped - 2 * wavy(FRESH)).mean() < np.abs(alone - 2 * wavy(FRESH)).mean() / 5


def test_training_runs_begin_with_those_that_must_be_made_and_repeat_none():
    emulator = fit(Examples(INPUTS / 3, smooth(INPUTS / 3)), ["a", "b"])
    chosen = most_telling(emulator, np.vstack([FRESH, INPUTS / 3]), np.ones(120), 5, 100)
    assert chosen[:5] == list(range(5))
    assert sorted(chosen) == list(range(60))
