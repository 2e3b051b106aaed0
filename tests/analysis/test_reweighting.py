import numpy as np
import pytest
import xarray
from scipy import stats

import mlmf_hpc
from mlmf_hpc import Campaign, InputError
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.sources.reweighting import Reweighting
from tests.known import scenarios
from tests.known.problems import NORMAL, UNIFORM
from tests.support.simulation import reweighted


def campaign_of(**keys):
    return Campaign(**{"outputs": ["y"], "target": {"samples": 50}, "models": [{"name": "m", "python": print}]} | keys)


@pytest.mark.parametrize("name", ["risen", "breach"])
@pytest.mark.slow
def test_reweighted_intervals_hold_the_truth(name):
    campaign, inputs, truth = scenarios.CASES[name]()
    found = [reweighted(campaign.replace(seed=seed), inputs).outputs(Request())["y"].ci95 for seed in range(30)]
    assert sum(low <= truth <= high for low, high in found) >= 26


def test_the_ratio_is_that_of_the_joint_densities():
    def keys(mean, correlation):
        inputs = {"a": NORMAL | {"mean": mean}, "b": NORMAL, "c": NORMAL, "d": UNIFORM, "g": 9.81}
        matrix = np.full((3, 3), correlation) + (1 - correlation) * np.eye(3)
        dependence = [{"inputs": ["a", "b", "c"], "family": "gaussian", "correlation": matrix.tolist()}]
        return campaign_of(inputs=inputs, dependence=dependence), stats.multivariate_normal([mean, 0, 0], matrix)

    (old, before), (new, after) = keys(0, 0.3), keys(0.4, 0.5)
    samples, reweighting = old.sampler().draw("level0", 0, 100), Reweighting(old, new)
    np.testing.assert_allclose(reweighting(samples), after.pdf(samples[:, :3]) / before.pdf(samples[:, :3]), rtol=1e-7)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"u": UNIFORM | {"upper": 1.25}}, "inputs.u now has a probability of 0.2 above 1, where nothing was sampled"),
        ({"n": NORMAL | {"mean": 3}}, "on n above .* none of the 50 samples"),
        ({"u": UNIFORM | {"upper": 0.05}}, "count for only"),
        ({"g": 9.8}, "was 9.81 in every run"),
        ({"u": 0.5}, "cannot be reweighted to a constant"),
        ({"u": stats.bernoulli(0.5)}, "must be continuous"),
        ({"other": UNIFORM}, "has other, which the runs lack"),
    ],
)
def test_inputs_beyond_the_samples_are_refused_by_name(tmp_path, inputs, message):
    models = [{"name": "m", "python": lambda inputs, level: inputs["u"]}]
    mlmf_hpc.run(campaign_of(inputs={"u": UNIFORM, "n": NORMAL, "g": 9.81}, models=models), tmp_path, site="serial")
    with pytest.raises(InputError, match=message):
        mlmf_hpc.load_result(tmp_path, inputs=inputs)


@pytest.mark.parametrize("target", ["every_row = true", "samples = 4000"])
def test_a_catalogue_takes_other_rates(project, target):
    project.write("events.csv", "kind,x,now,later\nwest,1,0.5,0.1\nnorth,2,0.3,0.2\nwest,4,0.2,1.7\n")
    project.write("model.py", 'def f(inputs, level):\n    return inputs["x"]\n')
    text = 'outputs = ["y"]\ncatalogue = {{ file = "events.csv", rate = "{}" }}\ntarget.{}\n'
    text += 'models = [{{ name = "m", python = "model.py:f" }}]'
    project.write("campaign.toml", text.format("now", target))
    project.run()
    y = mlmf_hpc.load_result(
        project.directory, inputs=project.write("later.toml", text.format("later", target)), exceed=[3]
    ).outputs["y"]
    assert y.mean == pytest.approx(7.3 / 2, abs=4 * y.standard_error + 1e-12)
    assert y.exceedance[0].per_year.value == pytest.approx(1.7, abs=8 * y.exceedance[0].standard_error + 1e-12)
    project.edit("west,4", "east,4", "events.csv")
    with pytest.raises(InputError, match=r"event 3 of events\.csv could never be sampled"):
        mlmf_hpc.load_result(project.directory, inputs=project.folder / "later.toml")


def test_types_of_event_take_other_rates_and_inputs():
    def campaign(rate, mean):
        events = [
            {"name": "storm", "per_year": rate, "inputs": {"x": NORMAL | {"mean": mean}}},
            {"name": "river", "inputs": {"x": NORMAL}},
        ]
        model = {"name": "m", "python": lambda inputs, level: inputs["x"], "vectorized": True, "cost": [1]}
        return campaign_of(events=events, models=[model], target={"samples": 5000})

    y = reweighted(campaign(1, 2), campaign(3, 2.4)).outputs(Request())["y"]
    assert y.mean == pytest.approx(0.75 * 2.4, abs=4 * y.standard_error)


def test_results_maps_and_reports_take_other_inputs_and_run_nothing(project):
    project.write(
        "model.py",
        'import numpy as np\ndef f(inputs, level):\n    return {"y": inputs["x"], "h": inputs["x"] * '
        "np.arange(6).reshape(2, 3)}\n",
    )
    project.write(
        "campaign.toml",
        """
        outputs = ["y", { name = "h", field = true }]
        target.samples = 400
        inputs.x = { distribution = "uniform", lower = 0, upper = 1 }
        models = [{ name = "m", python = "model.py:f" }]
        """,
    )
    project.run()
    project.write("narrow.toml", 'inputs.x = { distribution = "uniform", lower = 0.5, upper = 1 }')
    found = mlmf_hpc.load_result(project.directory, inputs=project.folder / "narrow.toml", quantiles=[0.02, 0.5])
    y = found.outputs["y"]
    assert y.mean == pytest.approx(0.75, abs=4 * y.standard_error)
    assert [q.value for q in y.quantiles] == pytest.approx([0.51, 0.75], abs=0.05)
    assert found.effective_sample_size == pytest.approx(200, abs=40)
    project.mlmf("maps", project.directory, "maps.nc", "--inputs", "narrow.toml")
    with xarray.open_dataset(project.folder / "maps.nc") as maps:
        assert (abs(maps.h_mean - 0.75 * np.arange(6).reshape(2, 3)) <= 4 * maps.h_standard_error + 1e-6).all()
    page = project.mlmf("report", project.directory, "--inputs", "narrow.toml").stdout.strip()
    assert "reweighted to a change of x" in (project.folder / page).read_text()
    assert not (project.directory / "report.html").exists()
