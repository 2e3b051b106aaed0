import tomllib

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from mlmf_hpc import Campaign, InputError, JointModel, examples, run

DYKE = examples._HOME / "dyke"
RANGES = tomllib.loads((DYKE / "campaign.toml").read_text("utf-8"))["inputs"]
MIDDLE = {name: (table["lower"] + table["upper"]) / 2 for name, table in RANGES.items()}
CLIMATE = tomllib.loads((DYKE / "joint.toml").read_text("utf-8"))
PERIOD = {"distribution": "wave_period", "height": "height", "intercept": 0.01, "slope": 0.003, "std": 1e-9}
GUMBEL = CLIMATE["dependence"][0]


def wavelength(period):
    return 9.81 * period**2 / (2 * np.pi)


@pytest.fixture(scope="module")
def model(load_example):
    return load_example("dyke")


@pytest.fixture(scope="module")
def flow(load_example):
    return load_example("dyke", "dyke_flow")


@pytest.fixture
def dyke(model, flow):
    def make(**changes):
        fields = MIDDLE | {"crest_width": model.CREST_WIDTH, "foreshore_slope": model.FORESHORE_SLOPE} | changes
        return flow.Dyke(**{name: value for name, value in fields.items() if name != "theta_error"})

    return make


@pytest.fixture
def storms(model, tmp_path):
    def make(keys):
        JointModel(keys).save(tmp_path / "joint.toml")
        return model.StormClimate(tmp_path / "joint.toml", "height", "water_level", model.STEEPNESS)

    return make


def one(**changes):
    return {name: np.array([value], dtype=float) for name, value in (MIDDLE | changes).items()}


@pytest.mark.parametrize(("cotangent", "expected"), [(6, 2.915705), (2, 6.157337)])
def test_run_up_agrees_with_the_deltares_toolbox(flow, dyke, cotangent, expected):
    smooth = dyke(seaward_slope=np.degrees(np.arctan(1 / cotangent)), roughness_factor=1, berm_factor=1)
    assert flow.run_up(smooth, 2, wavelength(6)) == pytest.approx(expected, abs=1e-6)


def test_a_berm_acts_as_a_gentler_slope_and_roughness_scales_the_run_up(flow, dyke):
    rough = dyke(seaward_slope=np.degrees(np.arctan(1 / 4.5)), roughness_factor=0.5, berm_factor=0.75)
    assert flow.run_up(rough, 2, wavelength(6)) == pytest.approx(2.915705 / 2, abs=1e-6)


@pytest.mark.parametrize("depth", [0.01, 0.5, 3, 10, 20, 50, 500])
def test_shoaling_conserves_the_flux_of_energy(flow, depth):
    def wavenumber(frequency):
        return optimize.brentq(lambda k: 9.81 * k * np.tanh(k * depth) - frequency**2, 1e-6, 100, xtol=1e-14)

    frequency = 2 * np.pi / 8
    group_velocity = 2e-5 / (wavenumber(frequency + 1e-5) - wavenumber(frequency - 1e-5))
    expected = np.sqrt(9.81 / (2 * frequency) / group_velocity)
    assert flow.shoaling(depth / wavelength(8)) == pytest.approx(expected, rel=1e-6)


# From goda_wave_heights of the package breakwater 1.0, given the linear shoaling coefficient.
@pytest.mark.parametrize(
    ("height", "period", "depth", "cotangent", "expected"),
    [
        pytest.param(4, 8, 1.2, 100, 1.03891, id="broken"),
        pytest.param(3, 12, 2, 20, 1.82476, id="broken on a steep foreshore"),
        pytest.param(4, 8, 8.5, 100, 3.68, id="capped"),
        pytest.param(4, 14, 7.6, 100, 4.61213, id="capped swell"),
        pytest.param(2, 14, 4, 30, 2.69679, id="unbroken"),
        pytest.param(3, 6, 15, 50, 2.81377, id="deep"),
    ],
)
def test_the_height_at_the_toe_agrees_with_another_implementation(
    flow, dyke, height, period, depth, cotangent, expected
):
    goda = dyke(goda_b0=0.028, goda_b1=0.52, foreshore_slope=1 / cotangent)
    assert flow.height_at_toe(goda, height, wavelength(period), depth) == pytest.approx(expected, abs=1e-5)


def test_the_terminal_velocity_is_where_the_flow_down_a_long_slope_settles(flow, dyke):
    def acceleration(distance, velocity):
        thickness = 0.3 / velocity
        return (9.81 * np.sin(np.radians(25)) - 0.02 * velocity**2 / (2 * thickness)) / velocity

    settled = integrate.solve_ivp(acceleration, (0, 100), [1.0], rtol=1e-9, atol=1e-9).y[0, -1]
    assert flow.terminal_velocity(dyke(landward_slope=25, friction=0.02), 0.3) == pytest.approx(settled)


def test_the_crest_flow_and_the_critical_velocity_follow_the_printed_equations(flow, dyke):
    crest = dyke(thickness_factor=0.2, velocity_factor=1.4, crest_width=5)
    assert flow.crest_flow(crest, 0.6, 70) == pytest.approx((0.08, 3.0733), abs=1e-4)
    assert flow.peterka_velocity(0.2) == pytest.approx(2.157, abs=1e-3)


@pytest.mark.parametrize("theta", [1, 1.6, 5])
def test_the_integral_gives_the_closed_forms_of_a_level_and_of_the_diagonal(model, theta):
    def chance(boundary):
        return model.STORMS.frequency(lambda height, _: boundary(height)[None], np.array([theta]))[0] / 10

    for tail in 0.5, 1e-2, 1e-6:
        level = stats.gumbel_r(0.3, 0.12).isf(tail)
        assert chance(lambda height, level=level: np.full_like(height, level)) == pytest.approx(tail, rel=1e-4)
    # Along this line u = v, and the copula is symmetric.
    assert chance(lambda height: 0.3 + 0.12 * (height - 2.5) / 0.5) == pytest.approx(0.5, rel=1e-4)


def fitted(margins):
    record = JointModel(CLIMATE).simulate(50, seed=1)
    rounded = {name: values.round(2) for name, values in record.items()}
    return JointModel.fit(rounded, 10, margins=margins, dependence="gumbel", tail=0.7).to_dict()


STRONG = {"crest_height": 2.47, "roughness_factor": 0.45, "critical_velocity": 3.5}


@pytest.mark.parametrize(
    ("climate", "changes"),
    [
        pytest.param(lambda: CLIMATE, {}, id="middle"),
        pytest.param(lambda: CLIMATE, STRONG | {"theta_error": 1.0}, id="strong"),
        pytest.param(lambda: CLIMATE, STRONG | {"theta_error": -1.0}, id="independent"),
        pytest.param(lambda: CLIMATE, {"toe_depth": 12, "crest_height": 9}, id="waves decide"),
        pytest.param(lambda: CLIMATE, {"toe_depth": -0.6, "crest_height": 0.9}, id="dry toe"),
        pytest.param(lambda: CLIMATE, {"crest_height": 0.7, "critical_velocity": 30}, id="overflow"),
        pytest.param(lambda: CLIMATE | {"inputs": CLIMATE["inputs"] | {"period": PERIOD}}, STRONG, id="period"),
        pytest.param(lambda: fitted("gpd"), STRONG, id="fitted gpd"),
        pytest.param(lambda: fitted("gev"), STRONG, id="fitted gev"),
    ],
)
def test_the_return_period_agrees_with_a_long_simulation(model, flow, dyke, storms, climate, changes):
    keys, section, years = climate(), dyke(**changes), 50_000
    theta = max(keys["dependence"][0]["theta"] + changes.get("theta_error", 0), 1)
    sea = JointModel(keys | {"dependence": [GUMBEL | {"theta": theta}]}).simulate(years)
    lengths = wavelength(sea["period"]) if "period" in sea else sea["height"] / model.STEEPNESS
    wet = sea["water_level"] > -section.toe_depth
    height, length, level = sea["height"][wet], lengths[wet], sea["water_level"][wet]
    too_fast = flow.landward_velocity(section, height, length, level) > section.critical_velocity
    count = np.sum(too_fast | (level > section.crest_height))
    [period] = model.return_period(one(**changes), storms(keys))
    assert 1000 < count < 400_000
    assert years / period == pytest.approx(count, abs=4 * np.sqrt(count))


def test_a_dyke_that_never_erodes_has_the_longest_period(model):
    assert model.erosion(one(crest_height=50)) == {"return_period": [1e6], "log10_return_period": [6]}


def test_a_run_does_not_depend_on_its_batch(model):
    rng = np.random.default_rng(0)
    inputs = {name: rng.uniform(table["lower"], table["upper"], 70) for name, table in RANGES.items()}
    alone = [model.return_period({name: values[[i]] for name, values in inputs.items()})[0] for i in range(70)]
    assert model.return_period(inputs) == pytest.approx(alone, rel=1e-12)


MARGIN = CLIMATE["inputs"]["height"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dependence": []}, "joint.toml has no dependence; fit it with --dependence gumbel"),
        ({"dependence": [GUMBEL | {"family": "clayton"}]}, "has clayton dependence"),
        ({"inputs": {"wave": MARGIN, "surge": MARGIN}, "dependence": []}, "has wave and surge.*HEIGHT and WATER_LEVEL"),
        ({"inputs": CLIMATE["inputs"] | {"wind": MARGIN}}, "wind; fit two columns"),
        ({"inputs": CLIMATE["inputs"] | {"period": PERIOD | {"height": "water_level"}}}, "must follow height"),
    ],
)
def test_a_joint_model_that_cannot_be_used_is_explained(storms, changes, message):
    with pytest.raises(InputError, match=message):
        storms(CLIMATE | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"friction": -0.01}, "friction must be above 0, not -0.01"),
        ({"crest_width": -1}, "crest_width must be at least 0"),
        ({"seaward_slope": 90}, "below 90"),
        ({"toe_depth": -3}, "above the toe"),
    ],
)
def test_an_impossible_dyke_is_refused(model, changes, message):
    with pytest.raises(ValueError, match=message):
        model.erosion(one(**changes))


def test_the_campaign_runs_and_notices_a_changed_climate(tmp_path):
    examples.copy("dyke", tmp_path)
    campaign = Campaign.load(tmp_path / "campaign.toml").replace(target={"samples": 64})
    assert run(campaign, tmp_path / "dyke.mlmf", site="serial").status == "converged"
    JointModel(CLIMATE | {"events_per_year": 5}).save(tmp_path / "joint.toml")
    with pytest.raises(InputError, match=r"joint\.toml"):
        run(campaign, tmp_path / "dyke.mlmf", site="serial")


def test_the_study_finds_the_peak_and_the_parameters_of_a_known_gev(load_example):
    study, truth = load_example("dyke", "dyke_study"), stats.genextreme(-0.5, 3, 2)
    years = truth.ppf((np.arange(4000) + 0.5) / 4000)
    assert study.peak(years) == pytest.approx(3 + 2 * (1.5**-0.5 - 1) / 0.5, abs=0.01)
    assert study.fitted_gev(years, 1e6).startswith("location 3, scale 2, shape 0.5;")
    assert study.fitted_gev(np.append(years[:99], 1e6), 1e6).startswith("not fitted, since 1.00%")
