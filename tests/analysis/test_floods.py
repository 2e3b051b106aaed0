"""Outputs that jump or are mostly dry. tests/benchmarks/test_floods.py has the long form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mlmf_hpc
from mlmf_hpc import Campaign
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.estimators.allocation import Count, allocated
from mlmf_hpc.estimators.blue_design import precision
from mlmf_hpc.estimators.columns import Column, Fidelity
from mlmf_hpc.inference.jumps import find_jumps
from mlmf_hpc.tuning import DEFAULT_TUNING
from tests.known import generator, literature, problems, trials
from tests.support.simulation import simulate, statistics

# A true coverage of 95% gives fewer hits than this about one time in 400. Release 0.1 had 25 to 67% on these.
SEEDS, LEAST_HITS = 20, 16


def check(case_of, method):
    found = trials.columns(trials.trial(case_of(seed), seed, method) for seed in range(SEEDS))
    assert found.holds.sum() >= LEAST_HITS
    assert np.median(found.over_monte_carlo) <= 1.5
    return found


@pytest.mark.parametrize(
    ("name", "setting"),
    [("breach", "default"), ("breach", "auto and sobol"), ("breach_chance", "default"), ("flood_damage", "default")],
)
@pytest.mark.slow
def test_the_interval_holds_on_a_flood(name, setting):
    case = trials.named(name)
    check(lambda seed: case, trials.SETTINGS[setting])


@pytest.mark.parametrize("family", ["hidden", "polder", "steep"])
def test_the_interval_holds_on_generated_floods(family):
    check(lambda seed: trials.generated(family, seed), {})


@pytest.mark.parametrize("what", ["area", "cell"])
def test_the_interval_holds_on_a_real_coast(reference, what):
    check(lambda seed: trials.real(reference, what, seed), {})


@pytest.mark.parametrize(("name", "release_cost"), [("borehole", 233.5), ("few_expensive", 1.7e7)])
def test_a_smooth_problem_pays_nothing_and_gets_no_warning(name, release_cost):
    case = trials.named(name)
    found = check(lambda seed: case, {})
    assert (np.median(found.cost) <= 1.1 * release_cost, found.warns.sum() <= 1) == (True, True)


@pytest.mark.parametrize("number", range(1, 18, 2))
def test_the_generators_answers_are_those_of_a_large_sample(number):
    drawn = generator.draw(number)
    inputs = {f"z{k}": z for k, z in enumerate(np.random.default_rng(0).normal(size=(len(drawn.high.load), 200_000)))}
    values = drawn.high(inputs, len(drawn.costs) - 1)
    assert drawn.moments[0] == pytest.approx(values.mean(), abs=4 * values.std() / 200_000**0.5)
    assert drawn.moments[1] == pytest.approx(values.var(), rel=0.25)
    assert (values > drawn.quantile(0.99)).mean() == pytest.approx(0.01, abs=0.001)


@given(st.integers(0, 999), st.integers(40, 500), st.floats(1e-6, 1e6), st.sampled_from([-1, 1]))
def test_a_jump_is_found_at_its_size_in_any_units_and_a_smooth_sample_has_none(seed, count, unit, sign):
    smooth = np.random.default_rng(seed).uniform(size=(count, 1)) * unit
    jumping = smooth + sign * 30 * unit * (np.arange(count) < 3)[:, None]
    assert find_jumps(smooth, None, DEFAULT_TUNING).size == 0
    assert find_jumps(jumping, None, DEFAULT_TUNING).size == pytest.approx(30 * unit, rel=0.05)


def test_an_unseen_jump_alone_gets_the_closed_form():
    squares, costs = np.array([2.0, 8.0]), np.array([1.0, 64.0])
    counts = allocated(
        [Count(np.zeros(1), c, 1, unseen=u) for u, c in zip(squares, costs, strict=True)],
        np.array([1e-5]),
        False,
        DEFAULT_TUNING,
    )
    assert counts == pytest.approx(
        np.cbrt(squares / costs) * np.sqrt(np.cbrt(squares * costs**2).sum() / 1e-5), rel=2e-3
    )


def test_quantiles_and_probabilities_hold_on_dry_land():
    campaign, wet, hits = trials.named("flood_damage").campaign, stats.lognorm(literature.damage_spread(3)), []
    for seed in range(8):
        y = statistics(campaign.replace(seed=seed).with_target(epsilon=0.05)).outputs(Request([0.5, 0.99], [5]))["y"]
        assert (y.quantiles[0].value, *y.quantiles[0].ci95) == (0, 0, 0)
        entries = zip([y.quantiles[1], *y.exceedance], [wet.ppf(0.9), 0.1 * wet.sf(5)], strict=True)
        hits.append([entry.ci95[0] <= truth <= entry.ci95[1] for entry, truth in entries])
    assert np.sum(hits, axis=0).min() >= 7


def ladder(function, costs, outputs=("y",), method=(), **target):
    model = {"name": "m", "python": function, "vectorized": True, "cost": costs}
    inputs = {"x": problems.UNIFORM, "w": problems.UNIFORM}
    keys = {"levels": range(len(costs)), "outputs": outputs, "method": dict(method)}
    return Campaign(**keys, inputs=inputs, target=target, models=[model])


def test_auto_falls_back_on_plain_monte_carlo_where_jumps_make_levels_useless():
    def model(inputs, level):
        return 1.0 * ((inputs["x"] + 0.15 * level) % 1 < 0.2)

    costs = [1, 2, 4]
    found = statistics(ladder(model, costs, method={"estimator": "auto"}, epsilon=0.01))
    y = found.outputs(Request())["y"]
    assert (found.study.shape.estimator, y.bias is not None) == ("mc", True)
    assert y.mean == pytest.approx(0.2, abs=4 * y.standard_error)
    assert found.study.runs.allocated() < 1.3 * costs[-1] * 2 * 0.16 / 0.01**2


def test_a_spike_that_only_the_low_fidelity_model_has_costs_a_bounded_amount():
    def low(inputs, level):
        return problems.smooth_low(inputs, level) + 1e6 * (inputs["a"] < 0.02)

    campaign = problems.two_models(problems.smooth_high, low, problems.smooth().campaign.inputs, 0.05)
    last = simulate(campaign)[1][-1]
    assert last.verdict == "converged"
    assert max(n for column, n in last.lengths.items() if column.model == "high") <= 4 * 2048


def test_the_seeds_that_ran_away_or_failed_now_end():
    campaign = trials.named("flood_damage").campaign
    last = simulate(campaign.replace(seed=143))[1][-1]
    assert max(n for column, n in last.lengths.items() if column.fidelity == Fidelity("m0", 3)) < 5000
    assert simulate(campaign.replace(seed=10, method=trials.SETTINGS["auto and sobol"]))[1][-1].verdict == "converged"
    assert np.isfinite(precision(np.array([[-2.6e-16]]))).all()


def test_a_proposal_that_misses_ways_of_failing_is_warned_of_and_its_interval_widened():
    settings, truth = literature.four_branch(literature.FOUR_BRANCH_POINT)
    runs = [statistics(Campaign(**settings, seed=seed).with_target(max_runs=30_000)) for seed in range(15)]
    finished = [found for found in runs if found.planner.target.excess(found.of_target) <= 1]
    holds = [found.outputs(Request())["y"].exceedance[0].ci95[1] > truth for found in finished]
    warned = ["proposals hardly draw" in " ".join(found.warnings) for found in finished]
    assert min(sum(holds), sum(warned)) > len(finished) / 2


def test_the_limit_on_runs_holds_beside_a_budget():
    for target in {"epsilon": 1e-4}, {}:
        campaign = ladder(lambda inputs, level: inputs["x"], [1], max_runs=1000, max_core_hours=10, **target)
        last = simulate(campaign, allowance=36_000)[1][-1]
        assert (last.verdict, sum(last.lengths.values()) <= 1000) == ("refused", True)


@pytest.mark.parametrize(("spread", "most"), [(0, 400), (0.1, 20_000)])
def test_a_gauge_that_never_floods_is_named_and_does_not_hold_up_a_relative_target(spread, most):
    def model(inputs, level):
        return inputs["x"], spread * inputs["w"]

    found = statistics(ladder(model, [1], ["quay", "dune"], exceed=0.5, epsilon=0.1, relative=True))
    assert found.study.runs.allocated() <= most
    assert found.warnings[0].startswith("dune: always below the threshold")


def test_a_short_campaign_gives_the_chance_of_an_unseen_event_as_a_figure_and_no_warning():
    found = statistics(ladder(lambda inputs, level: inputs["x"], [1], epsilon=0.1))
    assert found.study.runs.allocated() == 64
    assert found.unseen_chance == 3 / 64
    assert not found.warnings


def test_samples_replaced_by_epsilon_uses_the_cheaper_models(project):
    project.edit("epsilon = 0.02", "samples = 20")
    assert project.run().estimator == "mc"
    assert project.json("resume", project.directory, "--epsilon", 0.05)["estimator"] == "mlmf"
    assert mlmf_hpc.load_result(project.directory).estimator == "mlmf"


def test_runs_of_an_earlier_target_get_their_coarser_partners(project):
    project.edit("epsilon = 0.02", "samples = 100")
    project.run()
    project.edit("samples = 100", "epsilon = 0.2")
    project.run()
    lengths = StoredCampaign.open(project.directory).lengths()
    assert lengths[Column("level1", "high", 0)] == lengths[Column("level1", "high", 1)] == 100


def test_spread_at_rounding_level_has_no_sobol_index():
    def model(inputs, level):
        return 192.53 * (np.sin(inputs["x"]) ** 2 + np.cos(inputs["x"]) ** 2)

    found = statistics(ladder(model, [1], sensitivity={"samples": 256}))
    assert found.outputs(Request())["y"].first_order["x"].value is None
    assert any("constant" in warning for warning in found.warnings)


def test_a_breach_that_only_the_finest_level_and_the_low_fidelity_model_have_is_found():
    def high(inputs, level):
        return 0.1 * inputs["a"] + (level == 3) * (inputs["b"] < 0.03)

    def low(inputs, level):
        return 0.1 * inputs["a"] ** 2 + (inputs["b"] < 0.04)

    campaign = problems.two_models(high, low, problems.smooth().campaign.inputs, 0.01)
    found = trials.columns(trials.trial(trials.Case(campaign, 0.08, 1), seed, {}) for seed in range(10))
    assert found.holds.sum() >= 8
