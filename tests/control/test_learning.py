"""Campaigns that learn an emulator or a proposal, through the real store."""

import math

import numpy as np
import pytest
from scipy import stats

import mlmf_hpc
from mlmf_hpc import Campaign
from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.planning.learners.exploring import worth_running
from mlmf_hpc.planning.learners.training import trained
from mlmf_hpc.report.page import report
from mlmf_hpc.sampling.roles import Role
from tests.known import beach, coast, literature, rare
from tests.known.problems import NORMAL
from tests.support.simulation import coverage, maps, simulate, statistics

EMULATOR, AUTO = {"emulator": True}, {"proposal": "auto"}
SMOOTH = literature.few_expensive(0.01)
RARE = literature.four_branch(faithful=True)


def within(truth, interval):
    """In twice a 95% interval, so that a sound method passes on any seed."""
    low, high = interval
    return abs(truth - (low + high) / 2) <= high - low


def finest_runs(result):
    return max(result.runs, key=lambda run: (run.model == result.runs[0].model, run.level)).count


def one_model(function, **keys):
    model = {"name": "m", "python": function, "vectorized": True, "cost": [1000]}
    return Campaign(**{"outputs": ["y"], "inputs": {"a": NORMAL, "b": NORMAL}, "models": [model]} | keys)


def on_a_catalogue(folder, rows, function, **keys):
    np.savetxt(folder / "events.csv", rows, delimiter=",", header="a,b", comments="")
    return one_model(function, inputs={}, catalogue={"file": str(folder / "events.csv")}, **keys)


def test_an_emulator_meets_a_tight_target_with_few_runs_and_is_shown_on_fresh_ones(tmp_path):
    result = mlmf_hpc.run(Campaign(**SMOOTH.settings, method=EMULATOR), tmp_path / "a", site="serial")
    assert result.status == "converged"
    assert within(SMOOTH.truth, result.outputs["y"].ci95)
    assert finest_runs(result) < 180
    assert mlmf_hpc.load_result(tmp_path / "a").outputs == result.outputs
    [plot] = [plot for plot in report(StoredCampaign.open(tmp_path / "a"), Request()).plots if plot.name == "emulator"]
    assert np.corrcoef(*plot.figure.axes[0].lines[-1].get_data())[0, 1] > 0.999


def test_a_learnt_proposal_finds_four_ways_of_failing_and_the_report_shows_the_likeliest(tmp_path):
    result = mlmf_hpc.run(Campaign(**RARE.settings, method=AUTO), tmp_path / "a", site="serial")
    assert within(RARE.truth, result.outputs["y"].exceedance[0].ci95)
    assert finest_runs(result) < 600
    [plot] = [plot for plot in report(StoredCampaign.open(tmp_path / "a"), Request()).plots if plot.name == "failures"]
    # The nearest failures lie at a distance of 3.
    assert 3 <= np.hypot(*plot.figure.axes[0].lines[-1].get_data()).min() < 3.5


@pytest.mark.parametrize(("problem", "method"), [(SMOOTH, EMULATOR), (RARE, AUTO | EMULATOR)], ids=["emulator", "both"])
def test_an_interrupted_campaign_gives_the_same_answer(tmp_path, monkeypatch, problem, method):
    campaign = Campaign(**problem.settings, method=method)
    wanted = mlmf_hpc.run(campaign, tmp_path / "whole", site="serial")
    fill, calls = mlmf_hpc.execution.dispatch.pool.Pool.fill, []

    def every_other_round(pool, lengths, *more):
        calls.append(lengths)
        if len(calls) % 2:
            fill(pool, {column: length // 2 for column, length in lengths.items()})
            raise OSError("the power failed")
        return fill(pool, lengths, *more)

    monkeypatch.setattr(mlmf_hpc.execution.dispatch.pool.Pool, "fill", every_other_round)
    for _ in range(wanted.rounds):
        with pytest.raises(mlmf_hpc.ClusterError, match="power"):
            mlmf_hpc.run(campaign, tmp_path / "cut", site="serial")
        assert mlmf_hpc.load_result(tmp_path / "cut").status != "converged"
    found = mlmf_hpc.run(campaign, tmp_path / "cut", site="serial")
    assert found.outputs["y"].mean == pytest.approx(wanted.outputs["y"].mean, rel=1e-9)
    assert [run.count for run in found.runs] == [run.count for run in wanted.runs]


def test_an_emulator_of_noise_costs_little_and_biases_nothing():
    campaign = one_model(lambda x, level: np.sin(1e4 * x["a"] * x["b"]), target={"epsilon": 0.03})
    plain, (study, history) = simulate(campaign)[0], simulate(campaign.replace(method=EMULATOR))
    assert study.runs.allocated() <= 1.3 * plain.runs.allocated()
    assert abs(history[-1].estimate.mean) < 2 * history[-1].estimate.half_width


def test_an_emulator_keeps_to_a_budget_and_beats_plain_sampling_within_it():
    campaign = one_model(lambda x, level: np.sin(x["a"]) + x["b"] ** 2, target={"max_core_hours": 40}, method=EMULATOR)
    study, history = simulate(campaign, allowance=40 * 3600)
    assert study.runs.allocated() <= 40 * 3600
    assert abs(history[-1].estimate.mean - 1) < 2 * history[-1].estimate.half_width
    assert history[-1].estimate.variance < 2.4 / 144 / 5


def test_an_emulator_with_skipped_runs_gives_the_mean_given_success():
    def model(x, level):
        return np.where(x["b"] > 1, np.nan, x["a"] + x["b"])

    campaign = one_model(model, target={"epsilon": 0.05}, method=EMULATOR | {"on_failure": "skip"})
    y = statistics(campaign, may_fail=True).outputs(Request([0.5], [1.0]))["y"]
    assert within(-stats.norm.pdf(1) / stats.norm.cdf(1), y.ci95)


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_an_emulator_gives_quantiles_and_chances_of_dependent_inputs(sampler):
    campaign = one_model(
        lambda x, level: x["a"] + x["b"],
        dependence=[{"inputs": ["a", "b"], "family": "gaussian", "correlation": 0.5}],
        target={"epsilon": 0.01},
        method=EMULATOR | {"sampler": sampler},
    )
    found, exact = statistics(campaign), stats.norm(0, math.sqrt(3))
    y = found.outputs(Request([0.9], [2.0]))["y"]
    assert found.study.runs.allocated() < 200 * 1000
    assert within(0, y.ci95)
    assert within(exact.ppf(0.9), y.quantiles[0].ci95)
    assert within(exact.sf(2), y.exceedance[0].ci95)
    assert within(exact.std(), y.standard_deviation.ci95)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sign", [1, -1])
def test_an_emulators_far_tail_has_its_doubt_and_a_warning_and_is_not_given_past_all_runs(sign, seed):
    campaign = one_model(
        lambda x, level: sign * np.exp(0.3 * x["a"] + 0.4 * x["b"]), target={"epsilon": 0.02}, method=EMULATOR
    )
    found, threshold = statistics(campaign.replace(seed=seed)), math.exp(0.5 * stats.norm.isf(0.003))
    y = found.outputs(Request(0.5 + sign * np.array([0.497, 0.4995]), [sign * threshold]))["y"]
    assert within(sign * threshold, y.quantiles[0].ci95)
    assert within(0.5 - sign * 0.497, y.exceedance[0].ci95)
    fresh = found.study.estimator.main
    furthest = (sign * found.study.runs.values(fresh, 0, found.lengths[fresh])).max()
    assert y.quantiles[1].value is None or sign * y.quantiles[1].value < furthest
    warned = [own.split()[2] for own in found.warnings if "runs that check the emulator" in own]
    # A chance that is counted, and not read off the quantiles, allows for no such event at all.
    is_counted = y.exceedance[0].ci95[0] == 0 or y.exceedance[0].ci95[1] == 1
    assert warned == ["chance"] * (not is_counted) + ["quantile"]


def test_an_emulator_of_a_map_saves_runs_and_its_cells_hold():
    campaign = beach.campaign(0.02, slice(40), emulator=True)
    campaign = campaign.replace(models=campaign.models[:1])
    layers, study = maps(campaign, Request([0.9], [0.1]))
    assert study.shape.stage
    assert beach.in_bounds_and_order(layers)
    assert (abs(layers["mean"] - beach.moments()[0][:40]) <= layers["mean_high"] - layers["mean_low"]).all()


def test_an_emulated_map_gives_no_quantile_past_its_training(reference, tmp_path):
    campaign, table = coast.as_catalogue(reference, tmp_path, "volume", 0.1, (3,), method=EMULATOR)
    volume = campaign.models[0].python
    model = {"name": "m", "python": lambda x, level: np.outer(volume(x, level), [1, 2]), "vectorized": True}
    campaign = campaign.replace(outputs=[{"name": "y", "field": True}], models=[model | {"cost": [3600]}])
    layers, study = maps(campaign, Request([0.99, 0.9999]))
    assert study.emulator
    assert layers["quantile_low"][0, 0] <= np.quantile(table, 0.99) <= layers["quantile_high"][0, 0]
    assert np.isnan(layers["quantile"][1]).all()


def test_a_return_level_is_a_target_and_is_reported_unasked(tmp_path):
    target = {"return_period": 10_000, "epsilon": 0.05}
    campaign = one_model(lambda x, level: 0.6 * x["a"] + 0.8 * x["b"], target=target, method=AUTO)
    result = mlmf_hpc.run(campaign, tmp_path / "a", site="serial")
    [level] = result.outputs["y"].return_levels
    assert within(stats.norm.isf(1e-4), level.ci95)
    assert level.ci95[1] - level.ci95[0] <= 3.92 * 0.05 / math.sqrt(2)
    assert finest_runs(result) < 5000


def test_a_threshold_that_nothing_reaches_is_refused(tmp_path):
    target = {"exceed": 4, "epsilon": 0.15, "relative": True}
    campaign = one_model(lambda x, level: np.minimum(x["a"] + x["b"], 3), target=target, method=AUTO)
    result = mlmf_hpc.run(campaign, tmp_path / "a", site="serial")
    assert "the highest value was 3." in result.warnings[0]
    assert finest_runs(result) < 6000


@pytest.mark.slow
def test_an_emulators_interval_allows_for_the_tails_that_no_run_has_reached():
    campaign = one_model(lambda x, level: np.exp(0.3 * x["a"]) + np.sin(x["b"]) ** 2, target={"epsilon": 0.002})
    truth = math.exp(0.045) + (1 - math.exp(-2)) / 2
    assert coverage(campaign.replace(method=EMULATOR), truth, 20)[0] >= 0.85


@pytest.mark.slow
def test_a_return_level_is_a_target_over_a_map(tmp_path):
    campaign = beach.campaign(0.1, slice(40), target={"return_period": 10_000}).replace(method=AUTO)
    mlmf_hpc.run(campaign, tmp_path / "a", site="serial")
    layers = Maps.of(StoredCampaign.open(tmp_path / "a"), Request())[0].whole()
    assert np.sqrt(np.mean((layers["return_level"][0] - beach.quantile(1 - 1e-4)[:40]) ** 2)) < 0.25


def test_a_proposal_is_learnt_over_event_types():
    events = [
        {"name": "calm", "per_year": 9, "inputs": {"a": NORMAL}},
        {"name": "storm", "per_year": 1, "inputs": {"a": NORMAL | {"mean": 1}}},
    ]
    target = {"exceed": 5, "epsilon": 0.15, "relative": True}
    campaign = one_model(lambda x, level: x["a"], inputs={"b": NORMAL}, events=events, target=target, method=AUTO)
    found = statistics(campaign)
    assert within(0.9 * stats.norm.sf(5) + 0.1 * stats.norm.sf(4), found.outputs(Request())["y"].exceedance[0].ci95)
    assert found.study.runs.allocated() < 5000 * 1000


def test_a_proposal_is_learnt_over_a_catalogue(tmp_path):
    rows = np.random.default_rng(0).normal(size=(50_000, 2))
    target = {"exceed": 4.8, "epsilon": 0.15, "relative": True}
    campaign = on_a_catalogue(tmp_path, rows, lambda x, level: x["a"] + x["b"], target=target, method=AUTO)
    found = statistics(campaign)
    assert within(np.mean(rows.sum(axis=1) > 4.8), found.outputs(Request())["y"].exceedance[0].ci95)
    assert found.study.runs.allocated() < 5000 * 1000


def test_a_rare_target_with_no_proposal_is_refused_on_the_cheap_model(tmp_path):
    result = mlmf_hpc.run(Campaign(**literature.linear10().settings), tmp_path / "a", site="serial")
    assert 'proposal = "auto"' in result.warnings[0]
    assert finest_runs(result) < 2000


@pytest.mark.parametrize("number", [1, 3])
def test_ways_of_failing_that_were_never_tuned_on(number):
    campaign, truth = rare.draw(number)
    assert within(truth, statistics(campaign).outputs(Request())["y"].exceedance[0].ci95)


def test_plan_forecasts_the_emulator_and_refuses_a_proposal_to_be_learnt(project):
    project.edit("[target]", "[method]\nemulator = true\n[target]")
    project.edit("epsilon = 0.02", "epsilon = 0.0005")
    runs = {own["estimator"]: own["runs"] for own in project.json("plan", "campaign.toml", "--workers", 1)["forecasts"]}
    assert runs["emulator"] < runs["mlmf"] / 50
    project.edit("emulator = true", 'proposal = "auto"')
    project.edit("[target]", "[target]\nexceed = 2")
    assert "cannot forecast" in project.mlmf("plan", "campaign.toml", code=2).stderr


def test_a_budget_ends_with_the_emulator_that_it_has_paid_for():
    problem = literature.few_expensive()
    seconds = 100 * problem.settings["models"][0]["cost"][0]
    campaign = Campaign(**problem.settings | {"target": {"max_core_hours": seconds / 3600}}, method={"emulator": True})
    study, history = simulate(campaign, allowance=seconds)
    assert study.is_staged
    assert history[-1].estimate.standard_error.item() < 0.02  # MLMF reaches 0.07.


def test_an_emulators_gain_on_a_catalogue_is_not_capped_by_the_points_for_its_mean(tmp_path):
    rows = np.random.default_rng(0).normal(size=(20_000, 2))
    target = {"epsilon": 0.005}
    campaign = on_a_catalogue(tmp_path, rows, lambda x, level: x["a"] + x["b"], target=target, method=EMULATOR)
    found = statistics(campaign)
    assert within(rows.sum(axis=1).mean(), found.outputs(Request())["y"].ci95)
    # In the file's order, that mean would need 160,000 points, which go with over 2,000 runs.
    assert found.study.runs.allocated() < 100 * 1000


def chosen_column(lengths):
    """Of the high-fidelity model, whose pilot comes first."""
    model = next(iter(lengths)).model
    [column] = [column for column in lengths if column.stream.endswith("-chosen") and column.model == model]
    return column


def test_runs_that_are_chosen_reach_further_than_random_ones_and_enter_no_estimate():
    campaign = one_model(lambda x, level: np.sin(x["a"]) * x["b"] + x["a"] ** 2, target={"epsilon": 0.005})
    study, history = simulate(campaign.replace(method=EMULATOR))
    lengths, estimate = history[-1].lengths, history[-1].estimate
    chosen = study.runs.sampler.draw(chosen_column(lengths).stream, 0, lengths[chosen_column(lengths)])
    assert len(np.unique(chosen, axis=0)) == len(chosen)
    # For random samples it is 2.
    assert (chosen**2).sum(axis=1).mean() > 3
    assert chosen_column(lengths) not in {term.column for term in estimate.combination.terms}
    assert abs(estimate.mean - 1) < 2 * estimate.half_width


def test_no_event_of_a_small_catalogue_is_chosen_twice(tmp_path):
    rows = np.random.default_rng(0).normal(size=(40, 2))
    campaign = on_a_catalogue(tmp_path, rows, lambda x, level: np.sin(2 * x["a"]) * x["b"], epsilon=1)
    study, history = simulate(campaign.replace(method=EMULATOR))
    emulator = trained(study, history[0].lengths, math.inf)
    chosen, _ = study.runs.sampler.space.samples(worth_running(study, emulator, 100))
    assert sorted(np.concatenate([chosen, emulator.training.inputs])[:, 0]) == pytest.approx(sorted(rows[:, 0]))


def test_lost_files_of_stages_are_written_again_from_the_ledger(tmp_path):
    campaign = Campaign(**SMOOTH.settings, method=EMULATOR)
    wanted = mlmf_hpc.run(campaign, tmp_path / "a", site="serial")
    stored = {file: file.read_text() for file in (tmp_path / "a/stages").iterdir()}
    assert len(stored) > 1
    for file in stored:
        file.unlink()
    assert mlmf_hpc.run(campaign, tmp_path / "a", site="serial").outputs == wanted.outputs
    assert {file: file.read_text() for file in stored} == stored


def test_a_target_that_changes_while_chosen_runs_are_made_keeps_those_that_are_stored(tmp_path, monkeypatch):
    campaign, fill = Campaign(**SMOOTH.settings, method=EMULATOR), mlmf_hpc.execution.dispatch.pool.Pool.fill

    def until_some_are_chosen(pool, lengths, *more):
        fill(pool, lengths, *more)
        if any(column.stream.role is Role.TRAINING for column in lengths):
            raise OSError("the power failed")
        return True

    with monkeypatch.context() as patch:
        patch.setattr(mlmf_hpc.execution.dispatch.pool.Pool, "fill", until_some_are_chosen)
        with pytest.raises(mlmf_hpc.ClusterError, match="power"):
            mlmf_hpc.run(campaign, tmp_path / "a", site="serial")
    chosen = chosen_column(StoredCampaign.open(tmp_path / "a").lengths())
    result = mlmf_hpc.run(campaign.replace(target={"epsilon": 0.02}), tmp_path / "a", site="serial")
    assert within(SMOOTH.truth, result.outputs["y"].ci95)
    assert chosen in StoredCampaign.open(tmp_path / "a").study.shape.stage.emulator.runs


@pytest.mark.parametrize("seed", range(4))
def test_an_output_that_is_mostly_near_zero_is_emulated_in_few_rounds(seed):
    """A few such values may seem to have other units, or to jump. Neither may lead to one training after another."""
    problem = literature.tunable(0.01)
    study, history = simulate(Campaign(**problem.settings, method=EMULATOR, seed=seed))
    assert len(history) <= 6
    assert study.runs.allocated() < 1000  # Without an emulator it is 5,500.
    assert abs(history[-1].estimate.mean) < 2 * history[-1].estimate.half_width


def test_the_error_of_an_emulators_mean_is_negligible_at_a_tight_target():
    estimate = simulate(Campaign(**literature.borehole(0.03).settings, method=EMULATOR))[1][-1].estimate
    assert estimate.combination.means[-1].planned_variance < 0.1 * 0.03**2 / 2


def test_the_search_for_rare_events_adds_no_runs_that_the_emulators_estimate_cannot_use():
    campaign = one_model(lambda x, level: np.abs(x["a"]) * x["b"], target={"epsilon": 0.01}, method=EMULATOR)
    study, history = simulate(campaign)
    [pilot] = history[0].lengths
    assert study.is_staged
    assert history[-1].lengths[pilot] == history[0].lengths[pilot]


@pytest.mark.parametrize("runs_left", [24.5, 28, 31, 40])
def test_the_end_of_a_budget_goes_to_the_emulator_that_it_has_trained(runs_left):
    """Chosen runs are often severe events, which take longer than was planned."""
    campaign = one_model(lambda x, level: np.sin(x["a"]) * x["b"], target={"max_core_hours": 25}, method=EMULATOR)
    history = simulate(campaign, allowance=25 * 3600)[1]
    chosen_column(history[1].lengths)
    assert history[0].planner.decide(history[1].lengths, 1000 * runs_left).planner.study.is_staged


def topped(x, level):
    """The dyke is topped in 2% of storms, which a pilot and 24 fresh runs often all miss."""
    return 0.3 * x["b"] + 10 * np.maximum(x["a"] - 2, 0)


@pytest.mark.parametrize("seed", range(6))
def test_an_emulator_is_not_trusted_before_the_ends_of_the_inputs_are_run(seed):
    estimate = simulate(one_model(topped, target={"epsilon": 0.02}, method=EMULATOR, seed=seed))[1][-1].estimate
    assert abs(estimate.mean - 10 * (stats.norm.pdf(2) - 2 * stats.norm.sf(2))) < 2 * estimate.half_width


def test_a_chosen_run_that_failed_is_not_forgotten_when_failures_come_to_be_skipped(tmp_path):
    def crashes(x, level):
        return np.where(x["b"] < -3, np.nan, x["a"] + np.sin(x["b"]))

    campaign = one_model(crashes, target={"epsilon": 0.05}, method=EMULATOR)
    with pytest.raises(mlmf_hpc.ModelError, match=r"stage1-\w+-chosen"):
        mlmf_hpc.run(campaign, tmp_path / "a", site="serial")
    assert "to train an emulator" in str(mlmf_hpc.load_result(tmp_path / "a"))
    result = mlmf_hpc.run(campaign.replace(method=EMULATOR | {"on_failure": "skip"}), tmp_path / "a", site="serial")
    assert any("no emulator can be trained" in warning for warning in result.warnings)


def test_the_level_that_an_emulator_learnt_can_be_removed(tmp_path):
    model = {"name": "m", "python": lambda x, level: np.sin(x["a"]) * x["b"] + level, "vectorized": True}
    keys = {"target": {"epsilon": 0.02}, "method": EMULATOR | {"estimator": "mc"}}
    for levels in [0, 1], [0]:
        campaign = one_model(None, models=[model | {"cost": [1000] * len(levels)}], levels=levels, **keys)
        result = mlmf_hpc.run(campaign, tmp_path / "a", site="serial")
        assert finest_runs(result) < 500
        assert within(levels[-1], result.outputs["y"].ci95)
