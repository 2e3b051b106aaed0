"""Return periods as the target of a field, against closed forms."""

import functools
import os
import signal

import numpy as np
import pytest
import xarray
from scipy import optimize, stats

import mlmf_hpc
from mlmf_hpc import Campaign
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.errors import InputError, ModelError
from mlmf_hpc.estimators.columns import of_fidelity
from mlmf_hpc.sampling.catalogue import CatalogueInputs, EventTable, spelt
from mlmf_hpc.sampling.inputs import Inputs
from tests.known import coasts
from tests.support.hazard import finest_inputs, layers_of
from tests.support.simulation import simulate

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
BEDS = np.linspace(-1, 4.5, 12)
HOUR = 3600.0
CENTURY = {"return_period": 100, "epsilon": 0.06}


def shore(inputs, level):
    """The sea's level is standard normal."""
    return np.maximum((0.8 * inputs["a"] + 0.6 * inputs["b"])[:, None] - BEDS, 0)


def campaign_of(model=shore, target=CENTURY, **keys):
    keys = {"inputs": {"a": NORMAL, "b": NORMAL}, "method": "auto"} | keys
    models = [{"name": "m", "python": model, "vectorized": True, "cost": [HOUR]}]
    return Campaign(models=models, outputs=[{"name": "depth", "field": True, "lower": 0}], target=target, **keys)


def finished(campaign, **options):
    """Its last round."""
    return simulate(campaign, **options)[1][-1]


def assert_near(last, truth, period=100):
    """Within twice the intervals, which a sound campaign very seldom misses."""
    layers = layers_of(last.planner, last.lengths, Request(return_periods=[period]))
    value, low, high = (layers[f"return_level{end}"][0] for end in ("", "_low", "_high"))
    assert np.all(np.abs(value - truth) <= 2 * np.maximum(high - value, value - low) + 1e-3)
    assert np.sqrt(np.mean((value - truth) ** 2)) < 0.1


def runs(last):
    return len(finest_inputs(last))


def of_sea(level):
    return np.maximum(level - BEDS, 0)


@functools.cache
def on_the_shore():
    return simulate(campaign_of())[1]


def test_a_map_takes_about_a_hundred_runs_in_a_few_rounds():
    history = on_the_shore()
    assert history[-1].verdict == "converged"
    assert runs(history[-1]) <= 130
    assert len(history) <= 5
    assert_near(history[-1], of_sea(stats.norm.isf(0.01)))


def test_runs_are_aimed_at_the_period_though_some_cells_flood_far_more_rarely():
    periods = 1 / stats.norm.sf(finest_inputs(on_the_shore()[-1]) @ [0.8, 0.6])
    assert np.mean((periods > 20) & (periods < 1000)) > 0.25
    assert periods.max() < 50_000


def test_the_error_of_a_chance_is_in_proportion_to_it():
    last = on_the_shore()[-1]
    layers = layers_of(last.planner, last.lengths, Request(exceed=[0.1]))
    truth = stats.norm.sf(BEDS + 0.1)
    is_reached = truth > 0.003
    np.testing.assert_allclose(layers["exceedance"][0, is_reached], truth[is_reached], rtol=0.2)
    assert np.all(layers["exceedance_standard_error"][0, is_reached] < 0.2 * truth[is_reached])
    assert np.all(np.diff(layers["exceedance"][0]) <= 0)
    assert 0 < layers["exceedance_high"][0, -1] < 0.02


def test_a_period_far_beyond_the_runs_is_not_given_even_for_dry_land():
    last = on_the_shore()[-1]
    assert np.isnan(layers_of(last.planner, last.lengths, Request(return_periods=[1e6]))["return_level"]).all()
    results = Statistics.of(last.planner, last.lengths)
    assert results.fields([1e6])["depth"].return_levels[0].standard_error is None
    assert any("1,000,000-year map is beyond" in warning for warning in results.warnings)


def test_a_round_that_is_cut_short_gives_the_maps_of_the_round_before():
    *_, before, last = on_the_shore()
    request = Request(return_periods=[100])
    expected = layers_of(before.planner.reshaped(before.estimate.study.shape), before.lengths, request)
    begun = layers_of(last.planner, last.lengths | {last.planner.study.main: 3}, request)
    np.testing.assert_array_equal(begun["return_level"], expected["return_level"])


@pytest.mark.parametrize("budget", [25, 60])
def test_a_small_budget_is_spent_and_gives_a_map(budget):
    campaign = campaign_of(target={"return_period": 100, "max_core_hours": budget})
    last = finished(campaign, allowance=budget * HOUR)
    assert 0.9 * budget <= runs(last) <= budget
    assert_near(last, of_sea(stats.norm.isf(0.01)))


def test_every_period_meets_the_target_behind_dykes_and_along_a_river():
    coast = coasts.coast(6)
    last = finished(coast.campaign({"return_period": [1000, 10], "epsilon": 0.12}))
    errors = Statistics.of(last.planner, last.lengths).fields([10, 1000])["depth"].return_levels
    assert [error.period for error in errors] == [10, 1000]
    assert all(error.standard_error <= 0.12 / np.sqrt(2) for error in errors)
    for period in 10, 1000:
        layers = layers_of(last.planner, last.lengths, Request(return_periods=[period]))
        assert np.sqrt(np.mean((layers["return_level"] - coast.return_level(period)) ** 2)) < 0.12


def test_a_flood_is_found_that_needs_two_causes_and_that_the_pilot_has_not_shown():
    def polder(inputs, level):
        return np.maximum((inputs["a"] - inputs["b"])[:, None] / np.sqrt(2) - np.array([2.1, 2.2]), 0)

    assert_near(finished(campaign_of(polder)), stats.norm.isf(0.01) - np.array([2.1, 2.2]))


def test_a_map_that_no_run_floods_is_tried_in_severe_storms_and_says_so():
    last = finished(campaign_of(lambda inputs, level: shore(inputs, level)[:, -2:] * 0))
    assert (finest_inputs(last) @ [0.8, 0.6]).max() > 3.3
    assert any("no run has changed any cell" in text for text in Statistics.of(last.planner, last.lengths).warnings)


@pytest.mark.parametrize("seed", range(3))
def test_land_that_only_one_or_two_runs_have_flooded_is_not_called_wet(seed):
    coast = coasts.coast(24)
    last = finished(coast.campaign({"return_period": 100, "epsilon": 0.1}, seed=seed))
    layers = layers_of(last.planner, last.lengths, Request(return_periods=[100]))
    assert not layers["return_level"][0, coast.chance(1e-6) < 1e-3].any()


def test_a_polder_that_is_either_dry_or_deep_takes_no_more_runs_than_a_shore():
    def breaching(inputs, level):
        sea = shore(inputs, level)[:, :1] + BEDS[0]
        return np.hstack([shore(inputs, level), np.where(sea > 1.9, sea + np.linspace(0, 1, 12), 0)])

    last = finished(campaign_of(breaching))
    level = stats.norm.isf(0.01)
    assert runs(last) <= 130
    assert_near(last, np.append(of_sea(level), level + np.linspace(0, 1, 12)))


def test_a_rare_type_of_event_has_its_part():
    events = [
        {"name": "gale", "per_year": 2},
        {"name": "hurricane", "per_year": 0.03, "inputs": {"a": NORMAL | {"mean": 3}}},
    ]
    level = optimize.brentq(lambda y: 2 * stats.norm.sf(y) + 0.03 * stats.norm.sf(y - 2.4) - 0.01, 0, 9)
    last = finished(campaign_of(events=events))
    assert runs(last) <= 200
    assert_near(last, of_sea(level))


@pytest.mark.parametrize("has_other_input", [False, True])
def test_a_catalogue_with_uneven_rates(tmp_path, has_other_input):
    a, b = (values.ravel() for values in np.meshgrid(np.linspace(-4, 5, 61), np.linspace(-4, 4.1, 23)))
    rates = stats.norm.pdf(a) * stats.norm.pdf(b)
    rates /= rates.sum()
    table = np.column_stack([a, b, rates])
    np.savetxt(tmp_path / "events.csv", table, delimiter=",", header=f"a,{'c' if has_other_input else 'b'},rate")
    (tmp_path / "events.csv").write_text((tmp_path / "events.csv").read_text().removeprefix("# "))
    catalogue = {"file": str(tmp_path / "events.csv"), "rate": "rate"}
    last = finished(campaign_of(catalogue=catalogue, inputs={"b": NORMAL} if has_other_input else {}))
    levels = np.sort(0.8 * a + 0.6 * b)[::-1]
    exact = levels[np.searchsorted(rates[np.argsort(-0.8 * a - 0.6 * b)].cumsum(), 0.01)]
    assert runs(last) <= 130
    assert_near(last, of_sea(stats.norm.isf(0.01) if has_other_input else exact))


def test_events_that_are_drawn_with_odds_have_weights_that_make_up_for_them():
    rng = np.random.default_rng(0)
    table = EventTable({"x": np.arange(50.0), "rate": rng.lognormal(size=50)}, {}, ())
    inputs = CatalogueInputs(table, "rate", Inputs({}))
    evenly = np.tile((np.arange(200_000)[:, None] + 0.5) / 200_000, 2)
    samples, weights = inputs.tilted(spelt(rng.lognormal(size=50))).transform(evenly)
    np.testing.assert_allclose(
        np.bincount(samples[:, 1].astype(int), weights) / len(weights), inputs.chances, atol=1e-4
    )
    assert weights.max() > 10 * weights.min()


def test_with_skipped_runs_the_map_is_conditional_on_success():
    def failing(inputs, level):
        return np.where(inputs["c"][:, None] > 1.3, np.nan, shore(inputs, level))

    keys = {"inputs": dict.fromkeys("abc", NORMAL), "method": {"auto": True, "on_failure": "skip"}}
    campaign = campaign_of(failing, {"return_period": 100, "epsilon": 0.1}, **keys)
    assert_near(finished(campaign, may_fail=True), of_sea(stats.norm.isf(0.01)))


def test_an_emulator_of_inputs_that_explain_nothing_is_given_up():
    def scrambled(inputs, level):
        return of_sea(stats.norm.ppf(inputs["a"] * 1e5 % 1)[:, None])

    last = finished(campaign_of(scrambled, {"return_period": 20, "epsilon": 0.1}))
    assert not last.planner.study.is_aimed
    assert_near(last, of_sea(stats.norm.isf(0.05)), period=20)


def test_a_cheap_model_teaches_the_emulator_for_a_small_share_of_the_cost():
    last = finished(coasts.coast(2).campaign({"return_period": 100, "epsilon": 0.1}, with_cheap_model=True))
    study = last.planner.study
    assert sum(study.shape.stage.emulator.cheap_runs.values()) > 2 * study.emulator.training.count
    assert study.cost_of(last.lengths) < 1.16 * study.cost_of(of_fidelity(last.lengths, study.finest))


def test_an_emulator_that_is_switched_off_stays_off():
    campaign = campaign_of(
        method={"proposal": "auto", "emulator": False}, target={"return_period": 100, "epsilon": 0.3}
    )
    assert finished(campaign).planner.study.emulator is None


def test_a_map_that_is_read_from_a_campaign_for_the_mean_says_what_the_target_would_cost():
    last = finished(campaign_of(target={"samples": 100}, method={}))
    results = Statistics.of(last.planner, last.lengths)
    results.fields([20])
    [warning] = [warning for warning in results.warnings if "20-year map is too uncertain to use" in warning]
    assert "110 runs at the finest level, or 110 core-hours" in warning


@pytest.mark.parametrize(
    ("periods", "message"),
    [([], "needs 1 to 20 periods"), ([10, -1], "above 0"), ([0.5, 10], "longer than"), ([10, "a"], "number")],
)
def test_bad_periods_are_refused(periods, message):
    with pytest.raises(InputError, match=f"return_period.*{message}"):
        campaign_of(target={"return_period": periods, "epsilon": 0.1})


STORED_MODEL = """
import os, signal
from pathlib import Path
import numpy as np

def storm(inputs, level):
    with open("calls", "a") as calls:
        calls.write(".")
    if Path("driver").exists() and Path("calls").stat().st_size == 50:
        os.kill(int(Path("driver").read_text()), signal.SIGKILL)
    sea = 0.8 * inputs["a"] + 0.6 * inputs["b"]
    return {"depth": np.maximum(sea - np.linspace(0, 3.9, 40).reshape(4, 10), 0), "gauge": sea}
"""
STORED_CAMPAIGN = """
name = "study"
method = "auto"
outputs = [{ name = "depth", field = true, lower = 0 }, "gauge", { name = "water", of = "depth", total = "volume" }]
target = { return_period = [10, 100], epsilon = { depth = 0.08, gauge = 0.08 } }
inputs.a = { distribution = "normal", mean = 0, std = 1 }
inputs.b = { distribution = "normal", mean = 0, std = 1 }
models = [{ name = "m", python = "model.py:storm", cost = [3600] }]
"""


@pytest.mark.slow
def test_a_stored_campaign_is_planned_killed_read_and_resumed_to_the_same_maps(project):
    project.write("model.py", STORED_MODEL)
    project.write("campaign.toml", STORED_CAMPAIGN)
    [forecast] = [row for row in project.json("plan", "campaign.toml")["forecasts"] if row["factor"] == 1]
    driver = project.start("run", "campaign.toml", "--site", "serial")
    project.write("driver", str(driver.pid))
    assert driver.wait(100) == -signal.SIGKILL
    os.remove(project.folder / "driver")
    assert np.isfinite(mlmf_hpc.load_result(project.directory)["depth"].return_level(100).value).all()

    resumed = project.run()
    undisturbed = project.run(project.folder / "undisturbed.mlmf")
    assert resumed.to_xarray().equals(undisturbed.to_xarray())
    assert forecast["runs"] / 2 < resumed.runs[0].count < 2 * forecast["runs"]

    beds = np.linspace(0, 3.9, 40)
    mean_volume = np.sum(stats.norm.pdf(beds) - beds * stats.norm.sf(beds))
    assert resumed["water"].mean == pytest.approx(mean_volume, rel=0.05)
    assert resumed["gauge"].return_level(100).value == pytest.approx(stats.norm.isf(0.01), abs=0.1)
    project.mlmf("maps", "study.mlmf", "maps.nc", "--exceed", "0.15")
    with xarray.open_dataset(project.folder / "maps.nc") as maps:
        for end in "", "_low", "_high":
            cells = (maps[f"depth_return_level{end}"] > 0.15).sum(["row", "column"])
            np.testing.assert_array_equal(maps[f"depth_extent{end}"], cells)
        np.testing.assert_allclose(maps["depth_extent"], [12, 22], atol=1)
    project.mlmf("report", "study.mlmf")
    assert "100-year flooded extent" in (project.directory / "report.html").read_text()


def test_the_maps_are_kept_when_the_target_becomes_a_mean_that_they_already_meet(tmp_path):
    campaign = campaign_of()
    before = mlmf_hpc.run(campaign, tmp_path / "study", site="serial")
    expected = before["depth"].return_level(100).value
    for target in {"epsilon": 0.2}, CENTURY:
        after = mlmf_hpc.run(campaign.replace(target=target), tmp_path / "study", site="serial")
        assert after.runs == before.runs
        assert after["depth"].return_level(100).value.equals(expected)


def interruptible(inputs, level):
    """The shore, as a model of one sample. It fails once as many runs were made as the environment allows."""
    os.environ["RUNS_LEFT"] = str(int(os.environ["RUNS_LEFT"]) - 1)
    assert int(os.environ["RUNS_LEFT"]) >= 0
    return shore({name: np.array([value]) for name, value in inputs.items()}, level)[0]


@pytest.mark.parametrize("change", ["epsilon", "mean", "level"])
def test_a_campaign_that_has_just_begun_a_stage_can_be_changed(tmp_path, monkeypatch, change):
    def campaign(target, levels=1):
        models = [{"name": "m", "python": interruptible, "cost": [HOUR, 8 * HOUR][:levels]}]
        return campaign_of(target=target).replace(models=models, levels=list(range(levels)))

    monkeypatch.setenv("RUNS_LEFT", "35")
    with pytest.raises(ModelError):
        mlmf_hpc.run(campaign(CENTURY), tmp_path / "study", site="serial")
    monkeypatch.setenv("RUNS_LEFT", "1000")
    changed = {
        "epsilon": campaign(CENTURY | {"epsilon": 0.1}),
        "mean": campaign({"epsilon": 0.1}),
        "level": campaign(CENTURY, levels=2),
    }
    result = mlmf_hpc.run(changed[change], tmp_path / "study", site="serial")
    assert result.status == "converged"
    assert max(row.count for row in result.runs) < 130
    truth = stats.norm.pdf(BEDS) - BEDS * stats.norm.sf(BEDS)
    np.testing.assert_allclose(result["depth"].mean, truth, atol=0.25)
