import csv

import numpy as np
import pytest
from scipy import stats

import mlmf_hpc
from mlmf_hpc import Campaign
from mlmf_hpc.analysis.request import Request
from tests.known import problems
from tests.known.problems import NORMAL
from tests.support.simulation import coverage, statistics


def of(function, proposal, outputs=("y",), samples=4000, **keys):
    inputs = {"x": NORMAL | {"proposal": proposal}, "w": NORMAL}
    model = {"name": "m", "python": lambda inputs, level: function(**inputs), "vectorized": True, "cost": [1]}
    return statistics(Campaign(outputs=outputs, target={"samples": samples}, inputs=inputs, models=[model], **keys))


def near(entry, truth):
    return abs(entry.value - truth) < entry.ci95[1] - entry.ci95[0]


@pytest.mark.slow
def test_mlmf_with_proposals_covers_a_chance_of_one_in_a_hundred_thousand():
    assert coverage(*problems.rare(), seeds=30)[0] >= 0.85


def test_a_large_constant_in_an_output_adds_nothing_to_its_error():
    y, shifted = of(lambda x, w: [x, x + 1e4], NORMAL | {"std": 2}, ["y", "shifted"]).outputs(Request()).values()
    assert (shifted.mean - 1e4, shifted.standard_error) == pytest.approx((y.mean, y.standard_error), rel=1e-6)
    assert near(y.standard_deviation, 1)


def test_an_output_that_needs_what_is_left_out_is_named_and_one_that_does_not_is_right():
    found = of(lambda x, w: [x, w], {"distribution": "tail", "lower": 1}, ["aimed", "other"], 40000)
    levels = found.outputs(Request(return_periods=[2, 1000]))["aimed"].return_levels
    assert levels[0].value is None
    assert near(levels[1], stats.norm.isf(1e-3))
    assert [w.partition(" depends")[0] for w in found.warnings if "is biased" in w] == ["other: the 1000-year level"]
    assert any("leave out a probability of 0.841" in warning for warning in found.warnings)


def test_a_level_beyond_the_end_of_a_proposal_is_refused():
    found = of(lambda x, w: x + 0.05 * w, {"distribution": "uniform", "lower": 0, "upper": 4})
    inside, *outside = found.outputs(Request(return_periods=[1000, 1e5, 1e7]))["y"].return_levels
    assert near(inside, stats.norm.isf(1e-3) * np.hypot(1, 0.05))
    assert [level.value for level in outside] == [None, None]


def test_wild_weights_are_warned_of():
    assert any("Trust only the tail" in warning for warning in of(lambda x, w: x, NORMAL | {"mean": 5}).warnings)


def test_an_fn_curve_counts_the_years_with_n_or_more():
    proposal, outputs = NORMAL | {"mean": 2, "std": 2}, [{"name": "y", "fn_curve": True}]
    curve = (
        of(lambda x, w: np.floor(np.exp(2 * x)), proposal, outputs, events_per_year=3).outputs(Request())["y"].fn_curve
    )
    assert [point.threshold for point in curve[:5]] == [1, 2, 5, 10, 20]
    for point in curve:
        assert abs(point.frequency - 3 * stats.norm.sf(np.log(point.threshold) / 2)) < point.ci95[1] - point.ci95[0]


@pytest.mark.slow
def test_weights_are_stored_exported_and_reported(project):
    project.edit("upper = 1", 'upper = 1\nproposal = { distribution = "split", middle = 0.9, upper = 1 }')
    project.edit('"z"]', '{ name = "z", fn_curve = true }]\nevents_per_year = 2')
    project.run()
    result = project.json("result", project.directory, "--exceed", 0.98)
    [chance] = result["outputs"]["z"]["exceedance"]
    assert chance["per_year"]["value"] == pytest.approx(2 * (1 - 0.98**0.5), abs=8 * chance["standard_error"])
    assert (result["effective_sample_size"] > 10, result["probability_left_out"]) == (True, 0)
    project.mlmf("export", project.directory, "runs.csv")
    with (project.folder / "runs.csv").open() as file:
        assert all(
            float(r["weight"]) == pytest.approx(1.8 if float(r["x"]) < 0.9 else 0.2) for r in csv.DictReader(file)
        )
    project.mlmf("report", project.directory)
    assert {"Return levels", "FN curves"} < set(
        (project.directory / "report.html").read_text().replace(">", "<").split("<")
    )


def test_a_mean_that_needs_what_is_left_out_shows_it_as_bias():
    found = of(lambda x, w: [5 + 0.1 * w, np.maximum(x - 2, 0)], {"distribution": "tail", "lower": 1}, ["flat", "tail"])
    flat, tail = found.outputs(Request()).values()
    assert (flat.mean + flat.bias, tail.bias) == (pytest.approx(5, rel=0.01), 0)
    assert [w.partition(" lacks")[0] for w in found.warnings if "see its bias" in w] == ["flat: the mean"]


def test_a_cut_that_does_not_matter_is_not_blamed_for_another_inputs_rarity():
    inputs = {
        name: NORMAL | {"proposal": {"distribution": "tail", "lower": lower}} for name, lower in [("x", 3), ("w", -2)]
    }
    found = statistics(of(lambda x, w: x, NORMAL).study.campaign.replace(inputs=inputs))
    found.outputs(Request(return_periods=[1e4]))
    assert not [warning for warning in found.warnings if "is biased" in warning]


def test_a_level_that_a_few_heavy_weights_carry_is_warned_of():
    found = of(lambda x, w: np.maximum(x, w + 0.3), NORMAL | {"mean": 3, "std": 1.5})
    found.outputs(Request(exceed=[3]))
    assert any("few heavy weights" in warning for warning in found.warnings)


def test_an_interval_does_not_go_below_a_dry_bed():
    found = of(lambda x, w: np.maximum(x - 2.3, 0), NORMAL | {"std": 2}).outputs(Request(return_periods=[80, 90]))
    assert [level.ci95[0] for level in found["y"].return_levels] == [0, 0]


def test_a_rare_type_of_event_is_drawn_or_else_warned_of():
    def level(**share):
        storm = {"name": "storm", "per_year": 3} | dict.fromkeys(share, 1000)
        tsunami = {"name": "tsunami", "per_year": 0.001, "inputs": {"x": NORMAL | {"mean": 10}}, **share}
        found = of(lambda x, w, event: x, NORMAL | {"mean": 2, "std": 2}, events=[storm, tsunami])
        return found.outputs(Request(return_periods=[1e4]))["y"].return_levels[0], " ".join(found.warnings)

    assert near(level()[0], 10 + stats.norm.isf(0.1))
    assert "too few samples are events of the type tsunami" in level(share=0.3)[1]


@pytest.mark.parametrize("estimator", ["mc", "mlmc", "mlmf"])
def test_the_end_of_a_proposal_is_noticed_though_coarse_levels_lie_lower(estimator):
    def model(inputs, level):
        return inputs["x"] - 0.3 * (3 - level) + 0.02 * inputs["w"]

    inputs = {"x": NORMAL | {"proposal": {"distribution": "uniform", "lower": -5, "upper": 4}}, "w": NORMAL}
    found = statistics(problems.two_models(model, model, inputs, 0.03, estimator=estimator))
    y = found.outputs(Request(return_periods=[1e5], exceed=[3.9, 4.2]))["y"]
    assert y.return_levels[0].value is None
    assert all(stats.norm.sf(chance.threshold) < chance.ci95[1] < 1e-3 for chance in y.exceedance)


def test_skipped_runs_do_not_lower_a_tail():
    campaign = of(lambda x, w: x, {"distribution": "tail", "lower": 2}, samples=20000).study.campaign
    failing = campaign.models[0].model_copy(update={"python": lambda x, level: np.where(x["w"] > 0.5, np.nan, x["x"])})
    y = statistics(campaign.replace(models=[failing]), may_fail=True).outputs(
        Request(exceed=[3], return_periods=[1e3])
    )["y"]
    assert y.exceedance[0].probability == pytest.approx(stats.norm.sf(3), abs=4 * y.exceedance[0].standard_error)
    assert near(y.return_levels[0], stats.norm.isf(1e-3))


def test_a_little_left_out_changes_a_standard_deviation_little():
    y = of(lambda x, w: x + 120, {"distribution": "uniform", "lower": -2.5, "upper": 6}).outputs(Request())["y"]
    assert near(y.standard_deviation, stats.truncnorm.std(-2.5, 6))


@pytest.mark.parametrize("proposal", [NORMAL | {"std": 2}, {"distribution": "tail", "upper": -2}])
def test_proposals_serve_a_lower_tail_too(proposal):
    [low] = of(lambda x, w: x, proposal).outputs(Request([1e-3]))["y"].quantiles
    assert near(low, stats.norm.ppf(1e-3))
    assert low.ci95[1] - low.ci95[0] < 0.3


def test_a_low_quantile_that_needs_what_is_left_out_is_warned_of():
    found = of(lambda x, w: w, {"distribution": "tail", "lower": -1}, samples=20000)
    found.outputs(Request([0.1]))
    assert any("quantile at 0.1 depends" in warning for warning in found.warnings)


def test_short_weighted_columns_allow_for_the_exceedances_that_a_lower_coarse_level_hides():
    def model(inputs, level):
        return inputs["x"] + (3 - level) * (0.1 * inputs["w"] - 0.3)

    inputs = {"x": NORMAL | {"proposal": {"distribution": "split", "middle": 1.5, "upper": 6}}, "w": NORMAL}
    campaign = problems.two_models(model, model, inputs, 0.05, estimator="mlmc", sampler="sobol")
    found = [statistics(campaign.replace(seed=seed)).outputs(Request(exceed=[3.5]))["y"] for seed in range(20)]
    assert sum(y.exceedance[0].ci95[0] < stats.norm.sf(3.5) < y.exceedance[0].ci95[1] for y in found) >= 18


@pytest.mark.parametrize(("own", "exact"), [({}, 1 / 3), ({"dependence": []}, 1 / 4)])
def test_a_type_of_event_keeps_the_shared_dependence_unless_it_lists_its_own(project, own, exact):
    model = {"name": "m", "python": lambda inputs, level: np.minimum(inputs["x"], inputs["w"]), "vectorized": True}
    campaign = Campaign(
        outputs=["y"],
        target={"samples": 20_000},
        inputs={"x": NORMAL, "w": NORMAL},
        dependence=[{"inputs": ["x", "w"], "family": "gaussian", "correlation": 0.5}],
        events=[{"name": "storm", **own}],
        models=[model],
    )
    mlmf_hpc.run(campaign, project.directory, site="serial")
    [found] = mlmf_hpc.load_result(project.directory, exceed=[0]).outputs["y"].exceedance
    assert found.probability == pytest.approx(exact, abs=0.015)
