"""What emulators and learnt proposals save, with all learning counted, and whether their intervals hold."""

import numpy as np
import pytest
from scipy import stats

from mlmf_hpc import Campaign
from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.emulation.emulator import limited
from mlmf_hpc.estimators.columns import Fidelity
from tests.known import coast, families, generator, literature, rare, trials
from tests.support.seeds import each_seed
from tests.support.shortfalls import known_shortfall
from tests.support.simulation import simulate, statistics

pytestmark = pytest.mark.benchmark

SEEDS, EMULATOR, AUTO = 200, {"emulator": True}, {"proposal": "auto"}
BEST = {"estimator": "auto", "sampler": "sobol"}


def measured(label, problem, method, seeds=SEEDS):
    """The median cost, in high-fidelity runs at the finest level."""
    campaign = Campaign(**problem.settings, method=method)

    def trial(seed):
        study, history = simulate(campaign.replace(seed=seed))
        finest, estimate = Fidelity(campaign.models[0].name, campaign.levels[-1]), history[-1].estimate
        waits = {sum(n for column, n in own.lengths.items() if column.fidelity == finest) for own in history}
        holds = abs(estimate.mean.item() - problem.truth) <= estimate.half_width.item()
        return holds, study.runs.allocated() / campaign.models[0].cost[-1], len(waits)

    holds, costs, waits = np.array(each_seed(trial, seeds), float).T
    print(f"\n{label}, {method}: {holds.mean():.1%}, cost {np.median(costs):.0f}, rounds {np.median(waits):.0f}")
    assert seeds < SEEDS or holds.mean() >= 0.92
    assert "proposal" in method or "emulator" not in method or np.median(waits) <= 5
    return np.median(costs)


@pytest.mark.parametrize(("name", "epsilon", "gain"), [("few_expensive", 0.01, 50), ("borehole", 0.1, 5)])
def test_the_emulators_gain_on_smooth_problems(name, epsilon, gain):
    problem = getattr(literature, name)(epsilon)
    assert measured(name, problem, EMULATOR) * gain <= measured(name, problem, {}, 20)


def test_the_emulator_on_waves_of_normal_inputs():
    def trial(seed):
        problem = families.waves(2 * seed + 1)
        truth = problem.truths["mean"]
        study, history = simulate(problem.campaign.replace(seed=seed))
        estimate = history[-1].estimate
        return abs(estimate.mean.item() - truth) <= estimate.half_width.item(), study.runs.allocated()

    holds, costs = np.transpose(each_seed(trial, SEEDS))
    print(f"\nwaves: {holds.mean():.1%}, cost {np.median(costs) / 3600:.0f}")
    assert holds.mean() >= 0.92


def test_the_emulator_on_dykes_that_a_pilot_seldom_tops():
    def trial(seed):
        problem = families.dyke(2 * seed + 1)
        campaign, truth, found = problem.campaign.replace(seed=seed), problem.truths["mean"], []
        for study, history in map(simulate, [campaign, campaign.replace(method={})]):
            estimate = history[-1].estimate
            found += [abs(estimate.mean.item() - truth) <= estimate.half_width.item(), study.runs.allocated() / 3600]
        return found

    holds, cost, holds_without, without = np.array(each_seed(trial, SEEDS), float).T
    print(f"\ndykes: {holds.mean():.1%}, cost {np.median(cost):.0f}")
    print(f"without it: {holds_without.mean():.1%}, cost {np.median(without):.0f}")
    assert holds.mean() >= 0.92


def with_many_values(campaign):
    """Of its output, at enough Sobol points to stand for the exact distribution."""
    scores = stats.qmc.MultivariateNormalQMC(np.zeros(len(campaign.inputs)), seed=0).random(2**19)
    return campaign, campaign.models[0].python(dict(zip(campaign.inputs, scores.T, strict=True)), 0)


@pytest.mark.parametrize("name", ["waves", "dykes", "damage", "Piave"])
def test_an_emulators_quantiles_and_chances_in_the_tail(name, request, tmp_path):
    tails = np.array([0.1, 0.01, 0.001])
    makers = {"waves": families.waves, "dykes": families.dyke, "damage": families.damage}
    if name == "Piave":
        real = coast.as_catalogue(request.getfixturevalue("reference"), tmp_path, "volume", 0.1, (3,), method=EMULATOR)

    def trial(seed):
        campaign, values = real if name == "Piave" else with_many_values(makers[name](2 * seed + 1).campaign)
        # Between two events of a catalogue, either is the quantile.
        lowest, highest = (np.quantile(values, 1 - tails, method=method) for method in ("lower", "higher"))
        y = statistics(campaign.replace(seed=seed)).outputs(Request(1 - tails, lowest))["y"]
        return [
            [
                np.nan if q.ci95 is None else q.ci95[0] <= high and low <= q.ci95[1]
                for q, low, high in zip(y.quantiles, lowest, highest, strict=True)
            ],
            [p.ci95[0] <= np.mean(values > p.threshold) <= p.ci95[1] for p in y.exceedance],
        ]

    levels, chances = np.array(each_seed(trial, SEEDS), float).swapaxes(0, 1)
    held, given = np.nanmean(levels, axis=0), np.isfinite(levels).mean(axis=0)
    print(f"\n{name}, tails {tails}: quantiles {held.round(3)}, given {given}, chances {chances.mean(axis=0)}")
    assert min(*held[:-1], *chances.mean(axis=0)) >= 0.92
    if name in ("dykes", "damage"):
        known_shortfall(held[-1], target=0.92, bound=0.8, cause="the training runs end at about 1 in 1,000")
    assert held[-1] >= 0.92


def test_a_short_pilot_for_an_expensive_model():
    over_optimum = measured("few_expensive", literature.few_expensive(), {}) / 18
    known_shortfall(over_optimum, target=1.5, bound=1.7, cause="the interval allows for what few runs have not shown")


def test_the_emulator_costs_little_and_holds_on_floods():
    def pair(seed):
        case = trials.generated(generator.FAMILIES[seed % count], seed // count)
        return [*trials.trial(case, seed, BEST | EMULATOR)[:2], trials.trial(case, seed, BEST).cost]

    count = len(generator.FAMILIES)
    holds, cost, without = np.array(each_seed(pair, 40 * count), float).reshape(-1, count, 3).T
    for family, own, ratios in zip(generator.FAMILIES, holds, cost / without, strict=True):
        print(f"\n{family}: {own.mean():.0%}, {np.median(ratios):.2f} of the cost without, at most {ratios.max():.2f}")
    print(f"all: {holds.mean():.1%}")
    assert np.median(cost / without, axis=1).max() <= 1.3
    assert holds.mean() >= 0.92


def flattery(study, table, quantity):
    """How many times greater the emulator's error would be if each event that trained it were a new one.

    A table has few events, so fresh runs repeat some of those, and are predicted exactly. No real study enjoys that.
    """
    if not study.is_staged:
        return 1.0
    emulator, inputs = study.emulator.fitted, study.runs.sampler.inputs
    events = np.column_stack([inputs.table.columns[name] for name in inputs.names])
    [group], table = emulator.groups, table.reshape(len(table), -1).astype(float)
    rows = [np.flatnonzero(events[:, 0] == first).item() for first in emulator.examples.inputs[:, 0]]
    seen = table[rows]
    predicted = group.predict(group.basis(events), seen)
    as_new = predicted.copy()
    as_new[rows] = limited(group.process.leave_one_out(seen), seen)
    honest, flattered = ((quantity(table) - quantity(own)).var(axis=0).sum() for own in (as_new, predicted))
    return honest / flattered


@pytest.mark.parametrize(("what", "gain"), [("volume", 100), ("depth", 20), ("chance", 2)])
def test_the_emulators_gain_on_a_real_coast(reference, tmp_path, what, gain):
    campaign, table = coast.as_catalogue(reference, tmp_path, what, 1e-9, grids=(3,), method=EMULATOR)
    quantity = (lambda depths: 1.0 * (np.float32(depths) > np.float32(0.1))) if what == "chance" else np.asarray
    truth, each = quantity(table), campaign.models[0].cost[0]
    budget = {"max_core_hours": 100 * each / 3600}
    campaign = campaign.replace(target=campaign.target.model_dump(exclude={"epsilon"}) | budget)

    def trial(seed):
        study, history = simulate(campaign.replace(seed=seed), allowance=100 * each)
        lengths = history[-1].lengths
        if what == "volume":
            errors = history[-1].estimate.mean - truth.mean()
        else:
            threshold = campaign.target.exceed
            request = Request(exceed=[threshold] if threshold else [])
            layers = Maps(study, history[-1].planner.target, lengths, "depth", request).whole()
            errors = (layers["exceedance"][0] if threshold else layers["mean"]) - truth.mean(axis=0, dtype=float)
        return np.sum(errors**2) * flattery(study, table, quantity) * study.runs.allocated() / each

    found = truth.var(axis=0, dtype=float).sum() / np.mean(each_seed(trial, SEEDS))
    print(f"\nPiave, {what}: {found:.1f} times less variance than plain Monte Carlo")
    assert found >= gain


def alone(problem):
    return problem._replace(settings=problem.settings | {"models": problem.settings["models"][:1]})


@pytest.mark.parametrize(
    ("name", "problem", "most"),
    [
        ("four_branch", literature.four_branch(), 1000),
        ("linear10", literature.linear10(), 1000),
        ("four_branch alone", alone(literature.four_branch()), 5000),
        ("linear10 alone", alone(literature.linear10()), 5000),
        ("faithful", literature.four_branch(faithful=True), 300),
    ],
)
def test_the_cost_of_a_learnt_proposal(name, problem, most):
    assert measured(name, problem, AUTO) <= most


@pytest.mark.parametrize("cheap", ["biased", "blind", "absent"])
def test_learnt_proposals_on_problems_that_were_never_tuned_on(cheap):
    def trial(number):
        campaign, truth = rare.draw(2 * number + 1, cheap)
        found = statistics(campaign)
        low, high = found.outputs(Request())["y"].exceedance[0].ci95
        return low <= truth <= high, any("way of failing" in w for w in found.warnings), found.study.runs.allocated()

    holds, warns, costs = np.array(each_seed(trial, SEEDS), float).T
    safe = np.maximum(holds, warns).mean()
    print(
        f"\n{cheap}: {holds.mean():.1%}, {safe:.1%} with the {warns.mean():.0%} that warn, cost {np.median(costs):.0f}"
    )
    assert (safe if cheap == "blind" else holds.mean()) >= 0.92
