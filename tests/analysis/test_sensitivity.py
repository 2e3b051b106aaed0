import numpy as np
import pytest

from mlmf_hpc import Campaign, InputError, run
from tests.known import problems
from tests.known.problems import NORMAL, UNIFORM
from tests.support.simulation import simulate, sobol_indices, statistics


def campaign_of(function, inputs, outputs=("y",), asked=None, **keys):
    model = {"name": "m", "python": function, "vectorized": True, "cost": [1]}
    target = {"sensitivity": asked or {"samples": 4096}}
    return Campaign(outputs=outputs, target=target, inputs=inputs, models=[model], **keys)


def test_ishigami_indices_are_within_a_hundredth():
    assert sobol_indices(problems.ishigami(samples=8192)).value[..., 0] == pytest.approx(
        problems.ISHIGAMI_INDICES, abs=0.01
    )


def test_a_tolerance_bounds_every_interval_and_error():
    found = sobol_indices(problems.ishigami(tolerance=0.05))
    assert found.half_width.max() <= 0.05
    assert found.value[..., 0] == pytest.approx(problems.ISHIGAMI_INDICES, abs=0.05)


def test_dependent_inputs_are_one_group_and_proposals_and_units_change_nothing():
    campaign = campaign_of(
        lambda x, level: 1e12 + 1e3 * (x["a"] + x["b"] + x["c"]),
        {"a": NORMAL, "b": NORMAL | {"proposal": {"distribution": "tail", "lower": 2}}, "c": NORMAL},
        dependence=[{"inputs": ["c", "a"], "family": "gaussian", "correlation": 0.5}],
    )
    assert list(campaign.groups()) == ["a+c", "b"]
    assert sobol_indices(campaign).value[..., 0] == pytest.approx(np.array([[0.75, 0.25]] * 2), abs=0.01)


def test_an_events_type_and_its_own_inputs_are_one_group():
    events = [
        {"name": name, "share": 1 + mean, "inputs": {"a": NORMAL | {"mean": mean}}}
        for name, mean in [("p", 0), ("q", 2)]
    ]
    campaign = campaign_of(lambda x, level: x["a"] + x["b"], {"b": NORMAL}, events=events)
    assert list(campaign.groups()) == ["a+event", "b"]
    assert sobol_indices(campaign).value[1, :, 0] == pytest.approx([2 / 3, 1 / 3], abs=0.01)


def test_a_models_own_noise_is_charged_to_no_input(tmp_path):
    def noisy(inputs, level, rng):
        return inputs["a"] + rng.normal(size=1)

    total = (
        run(campaign_of(noisy, {"a": NORMAL, "b": NORMAL}, asked={"samples": 1024}), tmp_path, site="serial")
        .outputs["y"]
        .total
    )
    assert (total["a"].value, total["b"].value) == (pytest.approx(0.5, abs=0.06), 0)


def test_constant_and_heavy_tailed_outputs_are_reported_and_end_a_tolerance(tmp_path):
    def model(x, level):
        return {"flat": 0 * x["a"] + 0.1, "wild": x["b"] / x["a"], "tame": x["a"]}

    campaign = campaign_of(model, {"a": UNIFORM, "b": UNIFORM}, ["flat", "wild", "tame"], {"tolerance": 0.05})
    result = run(campaign, tmp_path, site="serial").to_dict()
    assert (result["status"], result["outputs"]["flat"]["total"]["a"]) == ("refused", {"value": None, "ci95": None})
    assert result["outputs"]["tame"]["first_order"]["a"]["value"] == pytest.approx(1, abs=0.01)
    for start in "the tolerance was given up", "flat: constant, so", "wild: so heavy-tailed":
        assert any(warning.startswith(start) for warning in result["warnings"])


def test_a_budget_ends_with_whole_samples():
    study, history = simulate(problems.ishigami(samples=8192), allowance=3000)
    assert (history[-1].verdict, set(study.runs.lengths.values())) == ("budget", {600})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"target": {"sensitivity": {}}}, "either samples or tolerance"),
        ({"target": {"sensitivity": {"samples": 8, "model": "n"}}}, "sensitivity.model cannot be 'n'"),
        ({"target": {"sensitivity": {"samples": 8, "level": 3}}}, "choose from 0"),
        ({"method": {"on_failure": "skip"}}, "not independent given success"),
        ({"inputs": {}}, "there are 0 inputs"),
    ],
)
def test_what_cannot_be_answered_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        problems.ishigami(samples=8).replace(**keys)


def test_more_samples_reuse_every_run_and_the_directory_works_like_any(project):
    project.models(low="open('calls', 'a').write('.')")
    project.edit("[target]\nepsilon = 0.02", "")
    asked = "sensitivity", "campaign.toml", "--site", "serial", "--model", "low", "--level", 0, "--samples"
    project.mlmf(*asked, 64)
    result = project.json(*asked, 128)
    assert [(r["model"], r["level"], r["count"]) for r in result["runs"]] == [("low", 0, 3 * 128)]
    assert len((project.folder / "calls").read_text()) == 3 * 128
    assert [point["samples"] for point in result["outputs"]["z"]["convergence"]] == [16, 32, 64, 128]
    assert project.json("resume", "study-sensitivity.mlmf")["outputs"] == result["outputs"]
    project.mlmf("report", "study-sensitivity.mlmf")
    assert "Convergence of the indices" in (project.folder / "study-sensitivity.mlmf/report.html").read_text()


def test_the_base_samples_give_a_median_as_well_as_plain_sampling_would():
    found = statistics(campaign_of(lambda x, level: x["a"], {"a": UNIFORM, "b": UNIFORM})).quantiles(np.array([0.5]))
    assert abs(found.value - 0.5) < found.high - found.value < 1.5 * 1.96 * 0.5 / np.sqrt(4096)


def test_an_input_that_hardly_varied_gets_no_index_and_holds_a_tolerance_open(tmp_path):
    def campaign(**asked):
        inputs = {"a": NORMAL, "rare": {"distribution": "bernoulli", "probability": 0.001}}
        inputs["never"] = {"distribution": "bernoulli", "probability": 0}
        return campaign_of(lambda x, level: x["a"] + 50 * x["rare"], inputs, asked=asked)

    total = run(campaign(samples=256), tmp_path, site="serial").outputs["y"].total
    assert (total["rare"].value, total["never"].value) == (None, 0)
    assert sobol_indices(campaign(tolerance=0.3)).value[1, 2, 0] == pytest.approx(2.4975 / 3.4975, abs=0.3)
