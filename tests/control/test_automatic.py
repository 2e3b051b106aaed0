"""`method = "auto"`: what it chooses, the blind spots that it covers, and ways of failing as separate outputs."""

import json

import numpy as np
import pytest
from scipy import stats

import mlmf_hpc
from mlmf_hpc import Campaign, InputError
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.tuning import Tuning
from tests.known import hard, literature
from tests.known.problems import NORMAL
from tests.support.judging import judged
from tests.support.simulation import simulate, statistics

RARE = {"exceed": 0, "epsilon": literature.TEN_PER_CENT, "relative": True}


def one_model(function, **keys):
    model = {"name": "m", "python": function, "vectorized": True, "cost": [1000]}
    usual = {"outputs": ["y"], "inputs": {"a": NORMAL, "b": NORMAL}, "models": [model], "method": "auto"}
    return Campaign(**usual | keys)


def plane(inputs, level):
    return 0.6 * inputs["a"] + 0.8 * inputs["b"] - 4


def is_near(outcome):
    """In twice a 95% interval, so that a sound method passes on any seed."""
    return abs(outcome.error) <= 2 * outcome.half_width


def chosen(campaign):
    method = campaign.method
    return method.estimator, method.sampler, method.emulator, method.proposal


@pytest.mark.parametrize(
    ("keys", "wanted"),
    [
        ({"epsilon": 1}, ("auto", "sobol", True, None)),
        ({"max_core_hours": 1}, ("auto", "sobol", True, None)),
        ({"target": RARE}, ("auto", "sobol", True, "auto")),
        ({"return_period": 100, "epsilon": 1}, ("auto", "sobol", True, "auto")),
        ({"samples": 10}, ("mc", "sobol", False, None)),
        ({"target": {"sensitivity": {"samples": 64}}}, ("mlmf", "sobol", False, None)),
        ({"target": RARE, "inputs": {"a": NORMAL | {"proposal": NORMAL}}}, ("auto", "sobol", True, None)),
        ({"epsilon": 1, "inputs": {"a": 1.0}}, ("auto", "sobol", False, None)),
        ({"epsilon": 1, "emulator": False, "sampler": "random"}, ("auto", "random", False, None)),
        ({"epsilon": 1, "method": {"auto": True, "adaptive_levels": True}}, ("auto", "sobol", False, None)),
        ({"epsilon": 1, "method": {}}, ("mlmf", "random", False, None)),
    ],
)
def test_it_allows_what_suits_the_target_and_keeps_what_is_given(keys, wanted):
    assert chosen(one_model(plane, **keys)) == wanted


def test_another_word_for_the_method_is_refused_with_the_cure():
    with pytest.raises(InputError, match='method must be "auto", or a table'):
        one_model(plane, epsilon=1, method="mlmc")


def test_its_choices_follow_a_new_target_in_the_same_directory(tmp_path):
    directory = tmp_path / "a"
    mlmf_hpc.run(one_model(plane, epsilon=0.02), directory, site="serial")
    assert json.loads((directory / "campaign.json").read_text())["campaign"]["method"].keys() >= {"auto"}
    rare = mlmf_hpc.run(one_model(plane, target=RARE), directory, site="serial")
    assert rare["y"].exceedance[0].value == pytest.approx(stats.norm.sf(4), rel=0.3)
    assert "a proposal" in rare.estimator_reason
    assert mlmf_hpc.load_result(directory).outputs == rare.outputs
    again = mlmf_hpc.run(one_model(plane, epsilon=0.01), directory, site="serial")
    assert again["y"].mean == pytest.approx(-4, abs=0.03)
    assert again.effective_sample_size is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["both_high", "barrier", "section", "rp28"])
def test_a_hard_problem_is_answered_with_no_warning(name, seed):
    campaign, truth = hard.problem(name)
    outcome = judged(campaign.replace(seed=seed), truth)
    assert is_near(outcome)
    assert not outcome.warns
    assert name == "both_high" or outcome.cost < 600


@pytest.mark.parametrize("signs", [(1, 1, 1), (1, -1, 1), (-1, -1, -1)])
def test_a_breach_of_three_causes_is_found_though_the_pilot_has_met_the_target(signs):
    def model(inputs, level):
        causes = [sign * inputs[name] > 0.8 for sign, name in zip(signs, "abc", strict=True)]
        return 0.01 * inputs["d"] + 5 * np.all(causes, axis=0)

    campaign = one_model(model, inputs=dict.fromkeys("abcd", NORMAL), epsilon=0.02)
    assert is_near(judged(campaign, 5 * stats.norm.sf(0.8) ** 3))


@pytest.mark.parametrize("levels", [1, 2])
def test_a_switch_that_no_random_run_has_thrown_is_allowed_for(levels):
    model = {"name": "m", "python": lambda x, level: x["a"] + 1000 * x["stuck"], "vectorized": True}
    inputs = {"a": NORMAL, "stuck": {"distribution": "bernoulli", "probability": 0.0005}}
    models = [model | {"cost": [10, 1000][-levels:]}]
    assert is_near(judged(one_model(None, inputs=inputs, models=models, levels=range(levels), epsilon=0.1), 0.5))


def test_a_common_chance_gets_no_search():
    study, _ = simulate(one_model(plane, exceed=-4, epsilon=0.03))
    assert not any(stage.phase for stage in study.runs.stages.values())


@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_the_scale_of_a_margin_changes_no_run(scale):
    def runs(factor):
        _, history = simulate(one_model(lambda x, level: factor * (x["a"] * x["b"] - 8), target=RARE))
        return list(history[-1].lengths.values()), history[-1].estimate.mean.item()

    assert runs(scale) == runs(1)


def test_a_search_over_types_of_event_that_are_drawn_equally_often():
    events = [{"name": "calm", "per_year": 999}, {"name": "storm", "inputs": {"a": NORMAL | {"mean": 2.5}}}]
    truth = 0.999 * stats.norm.sf(4) + 0.001 * stats.norm.sf(2.5)
    found = statistics(one_model(plane, events=events, target=RARE))
    assert found.outputs(Request())["y"].exceedance[0].value == pytest.approx(truth, rel=0.3)
    assert not found.warnings


@pytest.mark.parametrize("seed", range(8))
def test_the_failures_of_a_rare_type_of_event_do_not_hide_those_of_a_common_one(seed):
    events = [
        {"name": "storm", "per_year": 3},
        {"name": "hurricane", "per_year": 0.001, "inputs": {"b": NORMAL | {"mean": 3}}},
    ]
    truth = (3 * stats.norm.sf(4) + 0.001 * stats.norm.sf(1.6)) / 3.001
    outcome = judged(one_model(plane, events=events, target=RARE, seed=seed), truth)
    assert is_near(outcome)
    assert outcome.cost < 600


def test_an_emulator_whose_own_mean_cannot_meet_the_target_is_given_up():
    campaign = one_model(lambda x, level: np.sign(x["a"]) + 0 * x["b"], epsilon=0.01, sampler="random")
    few_points = Tuning(emulator_points=(64, 1, 64))
    study, history = simulate(campaign.with_target(max_runs=200_000), tuning=few_points)
    assert history[-1].verdict == "converged"
    assert not study.is_staged


def test_an_output_that_always_exceeds_does_not_unsettle_the_search():
    campaign = one_model(lambda x, level: (plane(x, level), x["a"] + 50), outputs=["y", "z"], target=RARE)
    found = statistics(campaign)
    assert not found.warnings
    assert found.study.runs.allocated() < 300 * 1000


def test_a_plan_for_an_event_that_the_pilot_has_not_seen_gives_the_usual_cost_of_a_search(tmp_path):
    plan = mlmf_hpc.plan(one_model(plane, target=RARE), tmp_path / "a", site="serial")
    assert plan.forecasts == []
    assert "search for it" in plan.advice[0]


def test_a_return_level_is_searched_for():
    found = statistics(one_model(plane, return_period=10_000, epsilon=0.05))
    [level] = found.outputs(Request(return_periods=[10_000]))["y"].return_levels
    assert level.value == pytest.approx(stats.norm.isf(1e-4) - 4, abs=0.1)
    assert found.study.runs.allocated() < 500 * 1000


def test_a_cheap_level_stays_a_control_where_it_follows_what_the_emulator_cannot():
    def model(inputs, level):
        return 3 * inputs["a"] ** 2 + 0.3 * np.sin(1e4 * inputs["b"]) + 0.002 * level * inputs["b"]

    models = [{"name": "m", "python": model, "vectorized": True, "cost": [30, 3600]}]
    keys = {"models": models, "levels": [0, 1], "epsilon": 0.01, "sampler": "random"}
    study, history = simulate(one_model(None, **keys))
    without, _ = simulate(one_model(None, emulator=False, **keys))
    assert study.emulator
    assert [control.level for control in study.shape.stage.controls] == [0]
    assert study.runs.allocated() < without.runs.allocated() / 10
    assert abs(history[-1].estimate.mean - 3) < 2 * history[-1].estimate.half_width


def dyke(inputs, level):
    return {"overtopping": 10 * np.exp(2 * (inputs["a"] - 3.5)), "safety": 1 + 0.01 * (inputs["b"] + 3.7)}


WAYS = ["overtopping", "safety", {"name": "failure", "any_above": {"overtopping": 10}, "any_below": {"safety": 1}}]
ANY_WAY = 1 - stats.norm.cdf(3.5) * stats.norm.cdf(3.7)


def test_ways_of_failing_are_joined_and_only_their_joint_chance_has_a_target(tmp_path):
    result = mlmf_hpc.run(one_model(dyke, outputs=WAYS, target=RARE), tmp_path / "a", site="serial")
    assert result["failure"].exceedance[0].value == pytest.approx(ANY_WAY, rel=0.3)
    assert result.runs[0].count <= 300
    assert (result.warnings, result.outputs["safety"].exceedance) == ([], [])
    opened = StoredCampaign.open(tmp_path / "a")
    overtopping, safety, failure = opened.study.runs.values(opened.study.main, 0, 20).T
    assert np.array_equal(failure, np.maximum(overtopping - 10, 1 - safety))


def test_such_an_output_is_added_with_no_model_run(tmp_path):
    before = mlmf_hpc.run(one_model(dyke, outputs=WAYS[:2], samples=50), tmp_path / "a", site="serial")
    after = mlmf_hpc.run(one_model(dyke, outputs=WAYS, samples=50), tmp_path / "a", site="serial")
    assert after.runs == before.runs
    assert after["failure"].mean == pytest.approx(-0.037, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"any_above": {"overtoping": 1}}, "any_above.overtoping must name an output that is a number.*overtopping"),
        ({"any_below": {"failure": 1}}, "any_below.failure joins ways of failing itself"),
        ({"any_above": {}}, "any_above is empty"),
        ({"any_above": {"safety": 2}, "any_below": {"safety": 1}}, "is in any_above too"),
        ({"any_above": {"safety": 2}, "field": True}, "field cannot go with any_above"),
    ],
)
def test_ways_of_failing_that_make_no_sense_are_refused(keys, said):
    with pytest.raises(InputError, match=said):
        one_model(dyke, outputs=[*WAYS[:2], {"name": "failure"} | keys], target=RARE)
