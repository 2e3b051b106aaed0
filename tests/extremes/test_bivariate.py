import numpy as np
import pytest
from scipy import stats

from mlmf_hpc import InputError
from mlmf_hpc.extremes.bivariate import fit_bivariate
from mlmf_hpc.extremes.dependence import MODELS
from mlmf_hpc.observations.reader import read_record
from tests.known.maxima import logistic_variates, maxima

# Parameters, then A(0.25), A(0.5) and G(1, 2), as the R package evd gives them.
CHECKS = {
    "logistic": ([0.6], [0.81995912, 0.75785828, 0.66489941]),
    "asymmetric-logistic": ([0.4, 0.9, 0.6], [0.91666222, 0.86664777, 0.64487869]),
    "husler-reiss": ([1.3], [0.82875076, 0.77912184, 0.66146011]),
    "negative-logistic": ([0.9], [0.82408216, 0.76853132, 0.66326737]),
    "bilogistic": ([0.4, 0.7], [0.79694803, 0.75209774, 0.66140690]),
}


def cdf(model, x, y):
    total = np.exp(-x) + np.exp(-y)
    return np.exp(-total * MODELS[model].pickands(np.exp(-x) / total, CHECKS[model][0]))


@pytest.mark.parametrize("model", MODELS)
def test_dependence_functions_agree_with_evd(model):
    parameters, wanted = CHECKS[model]
    found = [*MODELS[model].pickands(np.array([0.25, 0.5]), parameters), cdf(model, 1, 2)]
    assert found == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_the_density_and_the_sampler_follow_the_distribution_function(model):
    x, y, h = np.array([-1, 0, 0.5, 3, 2]), np.array([0, 2, 0.5, -0.5, 3]), 1e-3
    mixed = sum(a * b * cdf(model, x + a * h, y + b * h) for a in (1, -1) for b in (1, -1)) / (4 * h * h)
    assert np.exp(MODELS[model].log_density(x, y, CHECKS[model][0])) == pytest.approx(mixed, rel=1e-4)
    first, second = MODELS[model].sample((100_000, 1), CHECKS[model][0], np.random.default_rng(0))
    assert ((first <= x) & (second <= y)).mean(axis=0) == pytest.approx(cdf(model, x, y), abs=0.006)


@pytest.fixture
def sealevel(reference):
    record = read_record(reference / "data/sealevel.csv")
    return {name: record.column(name) for name in ("dover", "harwich")}


@pytest.mark.parametrize(
    ("model", "dependence", "deviance", "of_pairs"),
    [
        ("logistic", [0.63221], -9.67638, -22.09321),
        ("asymmetric-logistic", [0.53819, 0.43020, 0.19264], -13.20704, -26.03088),
        ("husler-reiss", [1.22713], -8.06597, -20.36373),
        ("negative-logistic", [0.84687], -8.84997, -21.22783),
        ("bilogistic", [0.63419, 0.63026], -9.67674, -22.13955),
    ],
)
def test_fits_agree_with_evd(sealevel, model, dependence, deviance, of_pairs):
    fit, both = fit_bivariate(sealevel, model), ~np.isnan(sealevel["dover"] + sealevel["harwich"])
    assert [*fit.parameters.values(), fit.deviance] == pytest.approx([*dependence, deviance], abs=1e-3)
    pairs = {name: values[both] for name, values in sealevel.items()}
    assert fit_bivariate(pairs, model).deviance == pytest.approx(of_pairs, abs=1e-3)


def test_margins_and_standard_errors_agree_with_evd(sealevel):
    fit = fit_bivariate(sealevel, "logistic")
    wanted = [3.58746, 0.20463, -0.07657, 2.55383, 0.23865, -0.02559]
    assert [*fit.margin(0).values(), *fit.margin(1).values()] == pytest.approx(wanted, abs=1e-4)
    for model, error in ("logistic", 0.0905), ("husler-reiss", 0.2452), ("negative-logistic", 0.2291):
        assert fit_bivariate(sealevel, model).standard_errors["dep"] == pytest.approx(error, abs=2e-4)


def test_a_fit_finds_the_parameters_that_made_the_data():
    fit = fit_bivariate(maxima(logistic_variates(0.3, 3000, np.random.default_rng(0)), 600), "logistic")
    found, errors = fit.margin(0) | fit.parameters, fit.margin_errors(0) | fit.standard_errors
    for name, truth in {"location": 3, "scale": 0.5, "shape": 0.1, "dep": 0.3}.items():
        assert abs(found[name] - truth) < 3.5 * errors[name] < 0.1


@pytest.mark.parametrize("model", ["logistic", "husler-reiss", "negative-logistic"])
def test_opposed_columns_give_the_separate_fits_and_say_that_the_dependence_is_at_its_limit(model):
    shares = np.random.default_rng(0).random(80)
    columns = {"a": stats.gumbel_r.ppf(shares), "b": stats.gumbel_r.isf(shares)}
    fit = fit_bivariate(columns, model)
    assert fit.deviance == pytest.approx(2 * sum(own.nllh for own in fit.separate), abs=0.05)
    assert fit.margin_errors(0) == pytest.approx(fit.separate[0].standard_errors, rel=0.01)
    assert not fit.is_dependent
    assert "no standard error for dep" in fit.cautions()[0]


def test_too_few_pairs_and_a_capped_column_are_said_plainly():
    variates = logistic_variates(0.3, 300, np.random.default_rng(0))
    with pytest.raises(InputError, match="too little data: 9 different pairs of high and low"):
        fit_bivariate(maxima(variates, 9), "logistic")
    capped = fit_bivariate({"a": np.minimum(variates[0], 3), "b": variates[1]}, "logistic")
    assert "values of a equal its largest, 3" in capped.cautions()[-1]
