import json

import numpy as np
import pytest
from scipy import stats

import mlmf_hpc
from mlmf_hpc import Campaign, InputError, JointModel, examples
from mlmf_hpc.observations.reader import read_record
from tests.known import problems
from tests.support.simulation import simulate

SEAWALL = examples._HOME / "seawall"
NORMALS = dict.fromkeys("abc", problems.NORMAL)
MATRIX = [[1, 0.7, 0.3], [0.7, 1, 0.5], [0.3, 0.5, 1]]


@pytest.fixture(scope="module")
def truth():
    return JointModel.load(SEAWALL / "truth.toml")


@pytest.fixture(scope="module")
def fitted(truth):
    return JointModel.fit(truth.simulate(10), 706, period="period", rescale={"water_level": {100: 5.5, 1000: 6}})


def test_a_fit_keeps_the_steepness_and_the_rescaled_levels_through_its_file(fitted, tmp_path):
    fitted.save(tmp_path / "joint.toml")
    model = JointModel.load(tmp_path / "joint.toml")
    period = model.to_dict()["inputs"]["period"]
    assert [period["intercept"], period["slope"], period["std"]] == pytest.approx([0.04, 0.002, 0.007], abs=8e-4)
    assert model.return_periods({"height": -1, "water_level": 5.5}).both == pytest.approx(100)
    assert np.median(model.simulate(30)["water_level"]) == pytest.approx(3, abs=0.03)


def test_quantiles_are_those_of_the_margin_and_follow_its_rescaling(truth, fitted):
    chances = [1e-6, 0.5, 1 - 1e-9]
    assert truth.quantiles("height", chances) == pytest.approx(stats.weibull_min(1.4, scale=1.3).ppf(chances))
    assert fitted.quantiles("water_level", [1 - 1 / 70600]) == pytest.approx([5.5])
    for name, chance, message in [
        ("heigth", 0.5, "did you mean height"),
        ("period", 0.5, "no margin of its own"),
        ("height", 1, "below 1, not 1"),
        ("height", np.nan, "not nan"),
    ]:
        with pytest.raises(InputError, match=message):
            truth.quantiles(name, [0.5, chance])


def test_curves_and_return_periods_agree_with_a_long_simulation(truth):
    sea = truth.simulate(2000)
    curve = truth.exceedance_curve(1, points=5)
    for height, level in zip(curve["height"], curve["water_level"], strict=True):
        periods = truth.return_periods({"height": height, "water_level": level})
        above = sea["height"] > height, sea["water_level"] > level
        counted = [2000 / np.logical_and(*above).sum(), 2000 / np.logical_or(*above).sum()]
        assert [periods.both, *counted] == pytest.approx([1, 1, periods.either], rel=0.1)


def test_return_levels_of_a_response_agree_with_a_closed_form_and_widen_with_the_period(truth, fitted):
    [level] = truth.return_levels(lambda sea: sea["water_level"], [100])
    assert (level.value, level.ci95) == (pytest.approx(stats.norm(3, 0.5).isf(1 / 70600), abs=0.02), None)
    one, hundred = fitted.return_levels(lambda sea: sea["height"], [1, 100], replicates=30)
    assert 0 < 2 * np.ptp(one.ci95) < np.ptp(hundred.ci95)


def test_the_trivariate_normal_recovers_its_correlations():
    model = JointModel(
        {"inputs": NORMALS, "dependence": [{"inputs": list("abc"), "family": "gaussian", "correlation": MATRIX}]}
    )
    [found] = JointModel.fit(model.simulate(8000), 1, tail=0.8).to_dict()["dependence"]
    np.testing.assert_allclose(found["correlation"], MATRIX, atol=0.06)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"inputs": list("abc"), "correlation": [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]}, "not consistent"),
        ({"inputs": list("abc"), "correlation": 0.5}, "joins two inputs"),
        ({"inputs": ["a", "x"], "correlation": 0.5}, "cannot name x"),
        ({"inputs": ["a", "b"], "theta": 0.5}, "theta is not wanted: gaussian takes correlation"),
        ({"inputs": ["a", "b"], "theta": 0.5, "family": "gumbel"}, "theta must lie between 1 and"),
    ],
)
def test_a_wrong_dependence_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        JointModel({"inputs": NORMALS, "dependence": [{"family": "gaussian"} | keys]})


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_dependent_inputs_drive_a_campaign_to_the_exact_mean(sampler):
    def product(inputs, level):
        return inputs["a"] * inputs["b"]

    campaign = problems.two_models(product, product, NORMALS, 0.02, sampler=sampler)
    campaign = campaign.replace(dependence=[{"inputs": ["b", "a"], "family": "gaussian", "correlation": 0.7}])
    assert simulate(campaign)[1][-1].estimate.mean[0] == pytest.approx(0.7, abs=0.05)


def test_owens_formula_has_its_reference_value(load_example):
    model = load_example("seawall")
    sea = {"height": np.array(4.0), "period": np.array(8.0), "water_level": np.array(model.CREST - 3)}
    assert model.overtopping(sea) == pytest.approx(0.362429, abs=1e-6)


def test_a_fit_to_the_real_wave_and_surge_record_drives_a_campaign(project, reference):
    record = reference / "data/wavesurge.csv"
    assert project.json("fit", "copula", record, "--columns", "wave,surge")["theta"] == pytest.approx(
        1.187645, abs=1e-3
    )
    project.mlmf("fit", "joint", record, "--columns", "wave,surge", "--per-year", 706, "--dependence", "gumbel")
    model = {"name": "m", "python": lambda inputs, level: inputs["wave"], "vectorized": True}
    campaign = Campaign(
        inputs_from=project.folder / "joint.toml", outputs=["y"], target={"epsilon": 0.01}, models=[model]
    )
    assert mlmf_hpc.run(campaign, project.directory, site="serial").status == "converged"
    result = mlmf_hpc.load_result(project.directory, return_periods=[1, 1e4])
    one, far = result.outputs["y"].return_levels
    exact = 6.08 + stats.genpareto(-0.183034, 0, 1.324925).isf(2894 / 144 / 706)
    assert (one.value, far.value) == (pytest.approx(exact, abs=np.ptp(one.ci95)), None)
    assert result.outputs["y"].mean == pytest.approx(
        np.loadtxt(record, delimiter=",", skiprows=1)[:, -2].mean(), abs=0.03
    )
    assert "leave out that fit's error" in json.dumps(result.warnings)


def test_hourly_records_give_the_reference_fits_of_their_maxima_and_storms(project, reference):
    def fit(kind, file, column, *options):
        name = list(read_record(reference / "data" / file).columns)[column]
        return project.json("fit", kind, reference / "data" / file, "--column", name, "--return-periods", 10, *options)

    found = fit("gev", "rws_hoekvanholland_1976-1994.dia", 0)
    assert [found["location"] / 100, found["scale"] / 100, found["shape"]] == pytest.approx(
        [2.319184, 0.208071, -0.006986], abs=1e-3
    )
    found = fit("gpd", "ecbench_A_1996-2000.txt", 0, "--threshold", 3)
    assert [found[key] for key in ("count", "scale", "shape", "nllh")] == pytest.approx(
        [67, 1.558742, -0.301795, 76.51965], abs=1e-3
    )
    assert found["events_per_year"] == pytest.approx(67 / (42293 / 8766), rel=0.01)


def test_fits_say_what_they_assume_and_nothing_of_other_columns(project):
    rng = np.random.default_rng(0)
    wave, surge = rng.gumbel(size=(2, 2000))
    surge = np.where(wave > 2.5, wave + 0.3 * surge, surge)  # Dependent only in the tail.
    project.write(
        "storms.csv",
        "wave,surge,other\n" + "".join(f"{a},{b},{'NA' if a < 0 else 1}\n" for a, b in zip(wave, surge, strict=True)),
    )
    [warning] = project.json("fit", "gev", "storms.csv", "--column", "wave")["warnings"]
    assert "each row counts as a year" in warning
    assert "bvn follows the tail" in project.mlmf("fit", "joint", "storms.csv", "--columns", "wave,surge").stderr
