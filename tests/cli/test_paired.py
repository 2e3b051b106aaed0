import json
import typing

import numpy as np
import pytest
from typer.testing import CliRunner

from mlmf_hpc import InputError
from mlmf_hpc.cli import app, paired
from mlmf_hpc.extremes.dependence import MODELS
from mlmf_hpc.fitting.paired_runs import paired_runs
from tests.known.maxima import as_csv, autoregression, logistic_variates, maxima


def fit(*words):
    return CliRunner().invoke(app, ["fit", *map(str, words)], catch_exceptions=False).stdout


def table(project, dep, pairs=40, count=1000):
    return project.write("maxima.csv", as_csv(maxima(logistic_variates(dep, count, np.random.default_rng(0)), pairs)))


def test_every_model_can_be_chosen():
    assert list(typing.get_args(paired.Model)) == list(MODELS)


def test_a_table_gives_the_same_narrower_interval_each_time(project):
    words = "bivariate", table(project, 0.1), "--columns", "high,low", "--exceed", "6.5", "--json"
    found = json.loads(fit(*words))
    [chance] = found["exceedance"]
    assert (found["pairs"], found["margins"]["low"]["count"], chance["helps"]) == (40, 1000, True)
    assert np.ptp(chance["ci95"]) < np.ptp(chance["baseline"]["ci95"])
    assert json.loads(fit(*words)) == found


@pytest.mark.parametrize(
    ("dep", "columns", "message"),
    [
        (1, "high,low", "low does not help at 6.5: its dependence with high is too weak"),
        (0.1, "low,high", "Name the expensive column first"),
    ],
)
def test_the_command_says_when_and_why_it_does_not_help(project, caplog, dep, columns, message):
    printed = fit("bivariate", table(project, dep, count=400), "--columns", columns, "--exceed", "6.5")
    assert printed.split()[-1] == "no"
    assert message in caplog.text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "needs --columns A,B"),
        (["--columns", "high,lo"], "did you mean low"),
        (["--columns", "high,low", "--of", "y"], "is a table"),
        (["--columns", "high,low", "--exceed", "nan"], "finite number"),
    ],
)
def test_bad_options_name_their_cure(project, words, message):
    with pytest.raises(InputError, match=message):
        fit("bivariate", table(project, 0.5, count=50), *words)


def test_a_campaigns_pairs_are_the_finest_runs_on_the_same_samples(project):
    project.run()
    high, low = paired_runs(project.directory, None, "z").columns.values()
    both = ~np.isnan(high + low)
    assert both.sum() >= 10
    assert high[both] == pytest.approx(low[both] ** 2)
    x, y = low[both], paired_runs(project.directory, ["high", "low"], "y").columns["high"][both]
    assert y == pytest.approx(np.exp(x) + 0.3 * np.sin(5 * x))
    for words, message in [
        ([], "needs --of; choose from y, z"),
        (["--of", "w"], "has no output w"),
        (["--of", "y", "--columns", "low,high"], "must begin with high"),
        (["--of", "y", "--columns", "high,lwo"], "did you mean low"),
        (["--of", "y", "--sheet", "a"], "do not apply"),
    ]:
        with pytest.raises(InputError, match=message):
            fit("bivariate", project.directory, *words)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("epsilon = 0.02", "samples = 20", "has 0 paired runs .* set pilot"),
        ("upper = 1", 'upper = 1\nproposal = { distribution = "beta", alpha = 1, beta = 0.8 }', "importance sampling"),
    ],
)
def test_a_campaign_without_plain_pairs_is_refused(project, old, new, message):
    project.edit(old, new)
    project.run()
    with pytest.raises(InputError, match=message):
        fit("bivariate", project.directory, "--of", "y")


def test_failed_runs_count_as_missing_and_are_warned_of(project):
    project.models(high="assert x > 0.1")
    project.edit("[target]", '[method]\npilot = 60\non_failure = "skip"\n[target]')
    project.edit("cost = [1, 4]", "cost = [1, 4]\nretries = 0")
    project.run()
    events = paired_runs(project.directory, None, "z")
    high, low = (values[:60] for values in events.columns.values())
    assert np.isnan(high).tolist() == (low <= 0.1).tolist()
    assert "failed runs of high were left out" in events.warnings[0]


@pytest.mark.parametrize(("noise", "helps"), [(0.2, True), (-2, False)])
def test_the_mean_says_whether_it_beats_the_expensive_signal(project, noise, helps):
    rng = np.random.default_rng(0)
    true = autoregression(0.7, 5000, rng)
    columns = {
        "a": np.where(np.arange(5000) < 500, true, np.nan),
        "b": true + 4 + noise * autoregression(0.7, 5000, rng),
    }
    words = "mean", project.write("series.csv", as_csv(columns)), "--columns", "a,b"
    found = json.loads(fit(*words, "--json"))
    assert found["helps"] == (found["standard_error"] < found["baseline"]["standard_error"]) == helps
    assert abs(found["mean"]) < 3.5 * found["standard_error"]
    assert ("does not beat" in fit(*words)) != helps
    with pytest.raises(InputError, match="has 19 rows with both"):
        fit(*words, "--last-line", "20")
