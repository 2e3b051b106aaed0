"""Differences between alternatives, and what the options are worth, against closed forms and sums by hand."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mlmf_hpc as mlmf
from mlmf_hpc.analysis.comparing.discounting import Discounting
from tests.known import options as known
from tests.known.options import RISING, dyke, mean_loss


@pytest.fixture
def study(tmp_path):
    def run(campaign, name="study.mlmf"):
        mlmf.run(campaign, tmp_path / name, site="serial")
        return mlmf.open(tmp_path / name)

    return run


def is_near(value, ci95, truth):
    """Within one and a half times its interval, which is three standard errors or more."""
    low, high = ci95
    return value - 1.5 * (value - low) <= truth <= value + 1.5 * (high - value)


def test_a_difference_is_the_mean_of_the_paired_runs(study):
    opened = study(dyke(samples=300))
    runs = opened.result().to_dataframe().pivot(index="sample", columns="model", values="loss")
    [low, _] = opened.compare().comparisons
    gaps = runs["flood (low)"] - runs["flood"]
    assert (low.option, low.baseline, low.scenario) == ("low", "today", None)
    assert low.outputs["loss"].difference == pytest.approx(gaps.mean())
    assert gaps.sem() <= low.outputs["loss"].standard_error < 1.2 * gaps.sem()
    assert opened.result(option="low")["loss"].mean == pytest.approx(runs["flood (low)"].mean())


def rough(x, level):
    return 3 * known.overtopping(x | {"exposed": 1.0}, level)


def refined(x, level):
    return known.overtopping(x, level) * (1 + 0.2 * (1 - level) * x["exposed"])


LEVELS = {
    "levels": [0, 1],
    "models": [
        {"name": "flood", "python": refined, "vectorized": True, "cost": [1, 8]},
        {"name": "rough", "python": rough, "vectorized": True, "cost": [0.01, 0.08]},
    ],
}
PROPOSED = {
    "distribution": "gamma",
    "shape": 1,
    "scale": 0.5,
    "proposal": {"distribution": "gamma", "shape": 1, "scale": 1},
}
METHODS = {
    **{name: {"estimator": name, **LEVELS} for name in ("mc", "mlmc", "mlmf", "mfmc", "mlblue")},
    "sobol": {"sampler": "sobol"},
    "auto": {"method": "auto"},
    "emulator": {"emulator": True},
    "proposal": {"inputs": dyke().inputs | {"surge": PROPOSED}},
    "proposal and emulator": {"inputs": dyke().inputs | {"surge": PROPOSED}, "emulator": True},
}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_differences_of_means_chances_and_levels(study, method):
    opened = study(dyke(epsilon=1.0, difference=True, **METHODS[method]))
    assert opened.result()["loss"].epsilon is None
    compared = opened.compare(exceed=0, return_periods=5)
    assert compared.status == "converged"
    for comparison, crest in zip(compared.comparisons, (1.0, 1.5), strict=True):
        loss = comparison.outputs["loss"]
        assert loss.standard_error <= 1 / np.sqrt(2)
        assert is_near(loss.difference, loss.ci95, mean_loss(crest) - mean_loss(0.5))
        [chance] = loss.exceedance
        assert is_near(chance.difference, chance.ci95, np.exp(-2 * crest) - np.exp(-1))
    # The high crest is topped once in ten years, so it takes away all of the 5-year loss.
    [level] = compared.comparisons[1].outputs["loss"].return_levels
    assert is_near(level.difference, level.ci95, -five_year_loss())


def five_year_loss():
    exposed = np.linspace(0.8, 1.2, 2001)
    losses = np.linspace(1, 200, 4000)
    chances = np.exp(-(0.5 + losses[:, None] / 100 / exposed) / 0.5).mean(axis=1)
    return np.interp(-0.1, -chances, losses)


@pytest.mark.parametrize(
    ("target", "key"),
    [({"exceed": 0, "epsilon": 0.02}, "exceedance"), ({"return_period": 50, "epsilon": 6}, "return_levels")],
)
@pytest.mark.parametrize("method", ["auto", {}], ids=["auto", "plain"])
def test_epsilon_can_be_on_the_difference_of_a_chance_or_a_level(study, target, key, method):
    options = {"today": {}, "low": {"inputs": {"crest": 0.6}}}
    inputs = dyke().inputs | {"exposed": 1.0}
    compared = study(dyke(inputs=inputs, options=options, difference=True, method=method, **target)).compare()
    [tail] = getattr(compared.comparisons[0].outputs["loss"], key)
    assert compared.status == "converged"
    assert np.ptp(tail.ci95) / 3.92 <= 1.001 * target["epsilon"] / np.sqrt(2)
    assert is_near(tail.difference, tail.ci95, np.exp(-1.2) - np.exp(-1) if key == "exceedance" else -10)


def test_aimed_runs_go_where_the_options_differ(study):
    options = {"today": {"inputs": {"crest": 1.5}}, "higher": {"inputs": {"crest": 1.8}}}
    opened = study(dyke(options=options, epsilon=0.05, difference=True, method="auto"))
    runs = opened.result().to_dataframe().query("model == 'flood (today)' and stream.str.startswith('stage')")
    # Of ordinary storms, 5% top the lower crest, and 22,000 pairs would be needed.
    assert (runs["surge"] > 1.5).mean() > 0.3
    assert len(runs) < 400


@pytest.mark.parametrize("method", [{}, "auto"], ids=["plain", "auto"])
def test_an_option_that_changes_nothing_differs_by_exactly_nothing(study, method):
    options = {"today": {}, "same": {}, "idle": {"inputs": {"idle": 1}}, "low": {"inputs": {"crest": 1.0}}}
    inputs = dyke().inputs | {"idle": 0}
    opened = study(dyke(inputs=inputs, options=options, epsilon=2.0, difference=True, method=method))
    compared = opened.compare(exceed=10, return_periods=5)
    for comparison in compared.comparisons[:2]:
        loss = comparison.outputs["loss"]
        for figure in loss, *loss.exceedance, *loss.return_levels:
            assert (figure.difference, figure.ci95) == (0, (0, 0))
    assert [run.model for run in opened.result().runs] == ["flood", "flood (idle)", "flood (low)"]
    assert [warning.split(" is 0 in every run")[0] for warning in compared.warnings if "every run" in warning] == [
        "loss: idle less today"
    ]
    settled = {frozenset([each.better, each.worse]): each.settled for each in compared.rankings[0].orderings}
    assert (settled[frozenset(["today", "same"])], settled[frozenset(["same", "idle"])]) == (True, False)


def test_a_difference_that_no_run_has_shown_settles_nothing_and_more_samples_find_it(study):
    def wall(x, level):
        return {"loss": 100 * x["surge"] * (x["surge"] > x["crest"]), "freeboard": x["crest"] - x["surge"]}

    options = {"today": {}, "wall": {"inputs": {"crest": 0.5005}, "cost": 0.1}}
    campaign = dyke(wall, outputs=["loss", "freeboard"], options=options, samples=10)
    compared = study(campaign).compare(total="loss")
    [ordering] = compared.rankings[0].orderings
    assert (ordering.better, ordering.settled) == ("today", False)
    assert any(warning.startswith("loss: wall less today is 0 in every run") for warning in compared.warnings)
    assert "0.0005 to 0.0005" in str(compared)
    [ordering] = study(campaign.replace(samples=50_000)).compare(total="loss").rankings[0].orderings
    assert (ordering.better, ordering.settled) == ("wall", True)


def test_net_benefits_agree_with_a_sum_by_hand_and_with_the_closed_form(study):
    compared = study(dyke(scenarios=RISING, samples=4000)).compare(discount=0.03, years=50)
    avoided = {(each.option, each.scenario): -2 * each.outputs["loss"].difference for each in compared.comparisons}
    now, _, later, _ = compared.comparisons
    assert now.avoided_damage.value == pytest.approx(avoided["low", "now"])
    assert now.net_benefit == later.net_benefit
    assert now.over == ["now", "later"]

    high = compared.comparisons[1]
    years = np.arange(1, 51)
    by_year = np.interp(2025 + years, [2025, 2065], [avoided["high", "now"], avoided["high", "later"]])
    benefit = (by_year / 1.03**years).sum()
    cost = 700 + 2 * (1 - 1.03**-50) / 0.03
    assert high.net_benefit.value == pytest.approx(benefit - cost)
    assert high.benefit_cost_ratio.value == pytest.approx(benefit / cost)
    assert is_near(high.net_benefit.value, high.net_benefit.ci95, known.net_benefit(1.5, 700, 2))

    [ranking] = compared.rankings
    assert [standing.option for standing in ranking.options] == ["low", "high", "today"]
    lead = ranking.orderings[0].lead
    assert is_near(lead.value, lead.ci95, known.net_benefit(1.0, 300) - known.net_benefit(1.5, 700, 2))


def test_the_runs_that_it_says_would_settle_an_ordering_do(study):
    """The two options' true net benefits differ by 26."""
    options = dyke().options | {"high": {"inputs": {"crest": 1.5}, "cost": 546}}
    [ordering, *_] = study(dyke(options=options, samples=150)).compare().rankings[0].orderings
    assert not ordering.settled
    half_width = np.ptp(ordering.lead.ci95) / 2
    samples = 150 + ordering.runs_to_settle // 3
    assert samples == pytest.approx(150 * 2.04 * (half_width / ordering.lead.value) ** 2, rel=0.02)
    [ordering, *_] = study(dyke(options=options, samples=20_000)).compare().rankings[0].orderings
    assert (ordering.better, ordering.settled, ordering.runs_to_settle) == ("low", True, None)


def test_scenarios_are_compared_without_options_or_on_request(study):
    [alone] = study(dyke(options={}, scenarios=RISING)).compare().comparisons
    assert (alone.option, alone.scenario, alone.baseline, alone.net_benefit) == (None, "later", "now", None)
    with_options = study(dyke(scenarios=RISING))
    assert with_options.compare(against="now").comparisons[0].outputs == alone.outputs
    high = with_options.compare(against="low").comparisons[1]
    assert (high.option, high.baseline, high.cost) == ("high", "low", pytest.approx(400 + 2 * Discounting().annuity))


def test_one_sample_gives_differences_without_errors(study):
    compared = study(dyke(samples=1, inputs=dyke().inputs | {"surge": 2.0, "exposed": 1.0})).compare()
    assert [(each.outputs["loss"].difference, each.outputs["loss"].ci95) for each in compared.comparisons] == [
        (-50, None),
        (-100, None),
    ]
    assert not compared.rankings


def test_other_inputs_reweight_every_alternative(study):
    lower = {"surge": {"distribution": "gamma", "shape": 1, "scale": 0.4}}
    loss = study(dyke(samples=3000)).compare(inputs=lower).comparisons[0].outputs["loss"]
    assert is_near(loss.difference, loss.ci95, 40 * (np.exp(-1 / 0.4) - np.exp(-0.5 / 0.4)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda opened: opened.compare(discount=3), "such as 0.03 for 3%"),
        (lambda opened: opened.compare(years=2075), "how many years count"),
        (lambda opened: opened.compare(against="tody"), "did you mean today"),
        (lambda opened: opened.compare(total="los"), "did you mean loss"),
        (lambda opened: opened.result(option="hig"), "did you mean high"),
        (lambda opened: opened.result(scenario="now"), "the campaign has none"),
        (lambda opened: opened.maps("a.nc", against="today"), "with itself"),
    ],
)
def test_a_wrong_request_is_refused(study, call, message):
    with pytest.raises(mlmf.InputError, match=message):
        call(study(dyke(samples=4)))


@given(st.floats(0, 0.2), st.integers(1, 200), st.lists(st.integers(2000, 2200), min_size=1, max_size=5, unique=True))
def test_the_scenarios_shares_add_up_and_reproduce_a_straight_line(rate, years, dates):
    discounting = Discounting(rate, years)
    dates = sorted(dates)
    shares = discounting.shares(dates)
    by_hand = sum(min(dates[0] + year, dates[-1]) / (1 + rate) ** year for year in range(1, years + 1))
    assert sum(shares) == pytest.approx(1)
    assert discounting.annuity * np.dot(shares, dates) == pytest.approx(by_hand)


# A beach of six cells. The levee stands before the last three, and pushes water into the first.
GROUND = np.array([0.0, 0.2, 9.0, 0.1, 0.4, 0.8])
HOUSES = """x,y,value,street
0.5,0.5,100,shore
1.5,0.5,200,shore
0.5,1.5,300,polder
1.5,1.5,400,polder
2.5,1.5,500,polder
"""
HOUSE_CELLS = [0, 1, 3, 4, 5]
VALUES = np.array([100, 200, 300, 400, 500])


def depths(surge, crest):
    level = surge[:, None] + np.array([0.1, 0, 0, 0, 0, 0]) * crest * (surge[:, None] > 0.3)
    is_reached = np.array([1, 1, 1, 0, 0, 0]) | (surge[:, None] > crest)
    return np.maximum(level - GROUND, 0) * is_reached


def beach(x, level):
    maps = depths(x["surge"], x["crest"][0]).reshape(-1, 2, 3)
    return xr.DataArray(maps, dims=("storm", "y", "x"), coords={"y": [0.5, 1.5], "x": [0.5, 1.5, 2.5]})


def coast(folder, curve=None, exposure=None, **keys):
    (folder / "houses.csv").write_text(HOUSES)
    (folder / "curve.csv").write_text("depth_m,damage\n0,0\n4,1\n")
    files = {
        "curve": {"file": str(folder / "curve.csv")} | (curve or {}),
        "exposure": {"file": str(folder / "houses.csv")} | (exposure or {}),
    }
    defaults = {
        "inputs": {"surge": stats.expon(scale=0.5), "crest": 0.0},
        "outputs": [
            {"name": "depth", "field": True, "lower": 0, "units": "m"},
            {"name": "loss", "of": "depth", "total": "damage", **files},
        ],
        "options": {
            "today": {},
            "levee": {"inputs": {"crest": 1.0}, "cost": 100},
            "floors": {"outputs": {"loss": {"exposure": {"floor_rise": "30 cm"}}}, "cost": 1000},
        },
    }
    return dyke(beach, **defaults | keys)


SURGES = stats.expon(scale=0.5).ppf((np.arange(200_000) + 0.5) / 200_000)
COASTS = {
    "samples": {"samples": 600},
    "aimed at the damage": {"method": "auto", "difference": True, "epsilon": {"loss": 1.0}},
    "aimed at the map": {"method": "auto", "difference": True, "epsilon": {"depth": 0.004}},
    "aimed at a period": {"method": "auto", "difference": True, "return_period": 20, "epsilon": {"depth": 0.03}},
    "at each map": {"method": "auto", "return_period": 20, "epsilon": {"depth": 0.05}},
}


def assert_near(table, name, truth, suffix=""):
    value, low, high = (np.ravel(table[f"{name}{end}{suffix}"]) for end in ("", "_low", "_high"))
    # The truth is a sum over so many storms, and maps are in single precision.
    slack = 1e-4 * np.abs(truth).max()
    assert (value - 1.5 * (value - low) - slack <= truth).all(), name
    assert (truth <= value + 1.5 * (high - value) + slack).all(), name


@pytest.mark.parametrize("method", COASTS)
def test_maps_buildings_and_groups_have_their_differences(study, tmp_path, method):
    opened = study(coast(tmp_path, **COASTS[method]))
    assert opened.result().status == "converged"
    with_levee, today = depths(SURGES, 1.0), depths(SURGES, 0.0)
    [path] = opened.maps(tmp_path / "levee.nc", option="levee", against="today", exceed=0.2, return_periods=2)
    maps = xr.load_dataset(path)
    assert_near(maps, "depth_mean", (with_levee - today).mean(axis=0))
    assert_near(maps, "depth_exceedance", (with_levee > 0.2).mean(axis=0) - (today > 0.2).mean(axis=0))
    levels = np.quantile(with_levee, 0.75, axis=0) - np.quantile(today, 0.75, axis=0)
    assert_near(maps.sel(period=2), "depth_return_level", levels)
    assert maps["depth_mean_sign"].values.ravel()[:5].tolist() == [1, 0, 0, -1, -1]

    def damages(water):
        return np.clip(water / 4, 0, 1) * VALUES

    water = today[:, HOUSE_CELLS]
    floors = opened.impacts(option="floors", against="today")
    assert_near(floors, "loss_per_year", 2 * (damages(water - 0.3) - damages(water)).mean(axis=0))
    yearly = [-np.expm1(-2 * (water > floor).mean(axis=0)) for floor in (0.3, 0)]
    assert_near(floors, "loss_flood_chance", yearly[0] - yearly[1])
    assert (floors["loss_per_year_sign"] == -1).all()

    by_house = (damages(with_levee[:, HOUSE_CELLS]) - damages(water)).mean(axis=0)
    streets = opened.impacts(option="levee", against="today", by="street").set_index("street").loc[["shore", "polder"]]
    assert_near(streets, "loss_mean", np.array([by_house[:2].sum(), by_house[2:].sum()]))
    loss = opened.compare().comparisons[0].outputs["loss"]
    assert is_near(loss.difference, loss.ci95, by_house.sum())


def test_an_error_of_the_curves_scales_a_difference_and_can_keep_an_ordering_open(study, tmp_path):
    options = {"today": {}, "levee": {"inputs": {"crest": 1.0}, "cost": 800}}
    compared = study(coast(tmp_path, curve={"relative_std": 0.5}, options=options, samples=2000)).compare()
    loss = compared.comparisons[0].outputs["loss"]
    factor = stats.lognorm(np.log(1.25) ** 0.5, scale=1.25**-0.5)
    assert loss.ci95 == pytest.approx(loss.difference * factor.ppf([0.975, 0.025]), rel=0.05)
    assert np.ptp(loss.sampling_ci95) < np.ptp(loss.ci95) / 4
    [ordering] = compared.rankings[0].orderings
    assert (ordering.settled, ordering.runs_to_settle) == (False, None)


def test_an_error_of_the_floors_moves_both_alternatives_together(study, tmp_path):
    unsure = {"floor": 0.2, "floor_std": 0.1, "floor_units": "m"}
    floors = study(coast(tmp_path, exposure=unsure, scenarios={"a": {"year": 1}, "b": {"year": 9}}, samples=4000))
    loss = floors.compare().comparisons[1].outputs["loss"]
    # With an exponential surge, floors that are higher by h take all damages down by exp(-h / 0.5).
    assert loss.ci95 == pytest.approx(loss.difference * np.exp([0.392, -0.392]), rel=0.08)


def test_other_buildings_are_compared_only_in_sum(study, tmp_path):
    (tmp_path / "fewer.csv").write_text(HOUSES.rsplit("\n", 2)[0])
    options = {"today": {}, "buy": {"outputs": {"loss": {"exposure": str(tmp_path / "fewer.csv")}}}}
    opened = study(coast(tmp_path, options=options))
    bought = opened.impacts()["loss_mean"].iloc[-1]
    assert opened.compare().comparisons[0].outputs["loss"].difference == pytest.approx(-bought, rel=1e-5)
    assert sorted(opened.impacts(option="buy", against="today", by="street")["loss_mean"]) == pytest.approx(
        [-bought, 0], rel=1e-5
    )
    with pytest.raises(mlmf.InputError, match="different buildings"):
        opened.impacts(option="buy", against="today")


def test_an_alternatives_runs_are_exported_with_its_own_totals_and_replayed_by_their_name(study, tmp_path):
    opened = study(coast(tmp_path, samples=20))
    assert opened.export(tmp_path / "floors.nc", option="floors") == 20
    runs = xr.load_dataset(tmp_path / "floors.nc")
    water = depths(runs["surge"].values, 0.0)[:, HOUSE_CELLS]
    assert runs["loss"].values == pytest.approx(np.clip((water - 0.3) / 4, 0, 1) @ VALUES, abs=1e-3)
    replayed = opened.replay("flood (levee)-0-level0-3")
    assert (replayed.inputs["crest"], replayed.inputs["surge"]) == (1.0, runs["surge"].values[3])


def test_the_report_opens_with_the_decision_and_keeps_names_as_text(study, tmp_path):
    options = {"today": {}, "<b>levee</b> $1$": {"inputs": {"crest": 1.0}, "cost": 100}}
    opened = study(coast(tmp_path, options=options))
    page = opened.report(plots=tmp_path / "plots", plot_format="png").read_text()
    opening = page.partition('class="opening"')[2]
    assert opening.startswith("><p>Over 50 years, discounted at 3% a year, &lt;b&gt;levee&lt;/b&gt; $1$ is best")
    assert "<b>levee" not in page
    assert {"net-benefits.png", "difference-1.png"} <= {path.name for path in (tmp_path / "plots").iterdir()}
    json.dumps(opened.compare().to_dict(), allow_nan=False)
