"""What a user types in a notebook."""

import functools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mlmf_hpc as mlmf


def make(**keys):
    return mlmf.Campaign(
        **{"inputs": {"x": stats.norm()}, "models": [lambda x: x], "outputs": "y", "samples": 64} | keys
    )


def scaled(x, g, factor):
    return factor * g * x


@pytest.mark.parametrize(
    "model",
    [
        lambda x, g: g * x,
        lambda g, x, level: g * x,
        lambda *, x, g, rng: g * x,
        lambda inputs, level: inputs["g"] * inputs["x"],
        lambda x, level: x["g"] * x["x"],
        lambda x, level, **rest: {"y": rest["g"] * x},
        functools.partial(scaled, factor=1),
        {"python": lambda x, level: 9.81 * x, "vectorized": True},
    ],
)
def test_each_form_of_function_gets_its_inputs(model, tmp_path):
    campaign = make(inputs={"x": stats.norm(), "g": 9.81}, models=[model])
    runs = mlmf.run(campaign, tmp_path / "d", site="serial").to_dataframe()
    assert len(runs) == 64
    np.testing.assert_allclose(runs["y"], 9.81 * runs["x"])


@pytest.mark.parametrize(
    ("given", "same"),
    [
        (stats.Normal(mu=3, sigma=0.5), stats.norm(3, 0.5)),
        (2 * stats.Normal() + 1, stats.norm(1, 2)),
        (stats.Uniform(a=1, b=3), stats.uniform(1, 2)),
        (stats.truncate(stats.Normal(), lb=0), stats.halfnorm()),
        (stats.exp(stats.Normal(mu=1, sigma=0.5)), stats.lognorm(0.5, scale=math.e)),
        (stats.make_distribution(stats.weibull_min)(c=2) * 3, stats.weibull_min(2, scale=3)),
        (stats.genextreme(-0.1, 2, scale=3), stats.genextreme(-0.1, 2, 3)),
    ],
)
def test_old_and_new_distributions_are_drawn_as_scipy_has_them(given, same):
    drawn = make(inputs={"x": given}).sampler().draw("level0", 0, 200)[:, 0]
    uniform = make(inputs={"x": stats.uniform()}).sampler().draw("level0", 0, 200)[:, 0]
    np.testing.assert_allclose(drawn, same.ppf(uniform), rtol=1e-6)


def test_a_multivariate_normal_keeps_its_covariance():
    covariance = [[4, 1.2], [1.2, 1]]
    campaign = make(inputs={("a", "b"): stats.multivariate_normal([1, 2], covariance)}, models=lambda a, b: a + b)
    drawn = campaign.sampler().draw("level0", 0, 50_000)
    np.testing.assert_allclose([*np.cov(drawn.T), drawn.mean(axis=0)], [*covariance, [1, 2]], atol=0.08)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"inputs": {"x": stats.norm}}, "call it with its parameters"),
        ({"inputs": {"x": stats.norm([0, 1])}}, "a distribution of its own"),
        ({"inputs": {"x": stats.multivariate_normal([0, 0])}}, "needs as many names"),
        ({"inputs": {"x": stats.Mixture([stats.Normal(), stats.Normal(mu=3)])}}, "mixture"),
        ({"inputs": {"x": [1, 2]}}, "a SciPy distribution"),
        ({"inputs": {"x": np.arange(5.0)}}, "rv_histogram"),
        ({"inputs": {"x": stats.rv_discrete(values=([1, 2], [0.5, 0.5]))}}, "catalogue"),
        ({"inputs": {("a", "b"): stats.multivariate_t([0, 0])}}, "dependence="),
        ({"inputs": {"x": stats.norm(), "hs": 4}, "models": lambda x, Hs=2: x * Hs}, "did you mean hs"),
        ({"outputs": {"y", "z"}}, "give a list"),
        ({"models": [1.3]}, "takes functions"),
        ({"levels": 3}, r"range\(3\)"),
        ({"samples": None}, "epsilon="),
        ({"outputs": None}, "outputs="),
        ({"pilot": 10}, "method="),
        ({"eps": 0.1}, "not a known keyword"),
        ({"inputs": {"height": stats.norm()}, "models": [lambda heigth: heigth]}, "did you mean height"),
    ],
)
def test_a_mistake_is_explained_in_pythons_terms(keys, said, tmp_path):
    with pytest.raises(mlmf.InputError, match=said) as caught:
        mlmf.run(make(**keys), tmp_path / "d", site="serial")
    assert "table" not in str(caught.value)
    assert "TOML" not in str(caught.value)


def test_statistics_by_name_hold_the_exact_ones_and_agree_with_the_dataset(tmp_path):
    model = {"python": lambda x: (x, 2 * x), "by_name": True, "vectorized": True}
    result = mlmf.run(make(models=[model], outputs=["y", "z"], samples=20_000), tmp_path / "d", site="serial")
    z, dataset = result["z"], result.to_xarray(quantiles=[0.9, 0.5], exceed=1, return_periods=20).sel(output="z")
    for found, exact, kept in [
        (z.quantile(0.9), 2 * stats.norm.ppf(0.9), dataset["quantile"].sel(probability=0.9)),
        (z.exceedance_of(1), stats.norm.sf(0.5), dataset["exceedance"].sel(threshold=1)),
        (z.return_level(20), 2 * stats.norm.ppf(0.95), dataset["return_level"].sel(period=20)),
    ]:
        assert abs(found.value - exact) < np.ptp(found.ci95)
        assert found.value == pytest.approx(float(kept))
    assert pickle.loads(pickle.dumps(result))["z"].quantile(0.9) == z.quantile(0.9)
    with pytest.raises(KeyError, match="did you mean z"):
        result["Z"]


def test_a_result_keeps_to_its_runs_when_the_campaign_goes_on(tmp_path):
    first = mlmf.run(make(samples=None, epsilon=0.2), tmp_path / "d", site="serial")
    median = mlmf.load_result(tmp_path / "d", quantiles=0.5)["y"].quantiles[0]
    later = mlmf.open(tmp_path / "d").resume(epsilon=0.05)
    assert later["y"].standard_error <= 0.05 / 2**0.5 < first["y"].standard_error
    assert first["y"].quantile(0.5) == median


def test_a_message_gives_the_keyword_for_an_option(tmp_path):
    mlmf.run(make(), tmp_path / "d", site="serial")
    with pytest.raises(mlmf.InputError, match="accept_changed_code=True"):
        mlmf.run(make(models=[lambda x: 2 * x]), tmp_path / "d", site="serial")


def test_a_new_epsilon_leaves_a_total_without_a_target_as_it_was():
    outputs = [{"name": "depth", "field": True}, {"name": "area", "of": "depth", "total": "area"}]
    campaign = make(outputs=outputs, samples=None, epsilon={"depth": 0.1})
    assert campaign.with_target(epsilon=0.05).target.epsilon == {"depth": 0.05}


def test_a_result_prints_as_plain_text_where_colour_is_forced(tmp_path, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")  # As Jupyter does.
    assert "\x1b" not in repr(mlmf.run(make(), tmp_path / "d", site="serial"))


def test_a_forecast_for_another_epsilon_leaves_the_target(tmp_path):
    first = mlmf.run(make(samples=None, epsilon=0.2), tmp_path / "d", site="serial")
    study = mlmf.open(tmp_path / "d")
    assert max(forecast.runs for forecast in study.plan(epsilon=0.002).forecasts) > 100_000
    assert (study.status().status, study.resume()["y"].mean) == ("converged", first["y"].mean)


def test_a_named_model_that_took_the_inputs_for_one_is_told_so(tmp_path):
    with pytest.raises(mlmf.ModelError, match=r"(?s)x is a dictionary.*by_name.*In Python"):
        mlmf.run(make(models=[{"name": "m", "python": lambda x, level: x**2}]), tmp_path / "d", site="serial")


def test_a_pandas_series_is_a_field_along_its_index(tmp_path):
    def model(x):
        return pd.Series([x, 1.0, 2.0], pd.Index([0, 600, 1200], name="time"))

    result = mlmf.run(make(models=model, outputs=[{"name": "y", "field": True}]), tmp_path / "d", site="serial")
    assert float(result["y"].mean.sel(time=1200)) == 2


def test_a_multilevel_map_of_chances_does_not_warn_of_proposals_that_it_lacks(tmp_path, caplog):
    model = {"python": lambda x, level: np.maximum(x * (1 + 0.3 / 2**level) - np.linspace(0, 3, 200), 0)}
    keys = {"inputs": {"x": stats.gumbel_r(1, 0.25)}, "levels": range(3), "samples": None, "epsilon": 0.05}
    campaign = make(models=[model | {"cost": [1, 4, 16]}], outputs=[{"name": "y", "field": True}], **keys)
    chances = mlmf.run(campaign, tmp_path / "d", site="serial")["y"].exceedance_of(0.1)
    assert float(chances.value[0]) == 1
    assert "proposals" not in caplog.text
