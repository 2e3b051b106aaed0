"""`method = "auto"` on hard problems: coverage, cost, rounds, width and warnings, with all learning counted."""

import math

import pytest

from mlmf_hpc import Campaign
from tests.known import blind_spots, generator, hard, literature, rare
from tests.support.judging import Summary, judged
from tests.support.seeds import each_seed
from tests.support.shortfalls import known_shortfall

pytestmark = pytest.mark.benchmark

SEEDS = 200
# The method was tuned on lower seeds.
FIRST_SEED = 1000
# The median costs with estimator = "auto", sampler = "sobol" and emulator = true, before corners and probes were run.
SMOOTH = {"manning2": 99, "manning2_km": 99, "river8": 120}


def on_seeds(label, campaign, truth):
    summary = Summary.of(each_seed(lambda seed: judged(campaign.replace(seed=FIRST_SEED + seed), truth), SEEDS))
    print(f"\n{label}: {summary}")
    return summary


def on_odd_draws(label, draw):
    """Each has an epsilon of its own, so their widths cannot be compared."""
    summary = Summary.of(each_seed(lambda number: judged(*draw(2 * number + 1)), SEEDS))._replace(width=math.nan)
    print(f"\n{label}: {summary}")
    return summary


@pytest.mark.parametrize("name", hard.PROBLEMS)
def test_a_hard_problem(name):
    campaign, truth = hard.problem(name)
    summary = on_seeds(name, campaign, truth)
    assert summary.coverage >= 0.92
    assert summary.warned < 0.1
    if campaign.target.exceed is not None:
        assert summary.cost <= 300
        assert summary.rounds <= 6
    if name in SMOOTH:
        assert summary.cost <= SMOOTH[name]
        assert summary.width <= 2


@pytest.mark.parametrize("name", ["manning2", "river8", "both_high", "barrier", "damage"])
def test_a_budget_of_25_runs(name):
    campaign, truth = hard.problem(name)
    summary = on_seeds(f"{name} in 25 runs", campaign.replace(target={"max_core_hours": 25 * hard.RUN / 3600}), truth)
    assert summary.coverage >= 0.92
    assert summary.cost == 25


@pytest.mark.parametrize(("name", "most"), [("four_branch", 200), ("linear10", 400)])
def test_a_rare_event_with_one_model(name, most):
    settings, truth = getattr(literature, name)()
    summary = on_seeds(name, Campaign(**settings | {"models": settings["models"][:1]}, method="auto"), truth)
    assert summary.coverage >= 0.92
    assert summary.cost <= most
    assert summary.rounds <= 6


@pytest.mark.parametrize("family", generator.FAMILIES)
def test_a_family_of_floods(family):
    def draw(number):
        drawn = generator.draw(2 * (generator.FAMILIES.index(family) + number // 2 * len(generator.FAMILIES)) + 1)
        return drawn.campaign(method="auto", seed=number), drawn.truth

    summary = on_odd_draws(family, draw)
    assert summary.coverage >= 0.9
    assert summary.warned < 0.1


@pytest.mark.parametrize("kind", blind_spots.KINDS)
def test_a_kind_of_blind_spot(kind):
    summary = on_odd_draws(kind, lambda number: blind_spots.draw(kind, number))
    assert summary.warned < 0.1
    if kind.startswith("units"):
        assert summary.cost <= 300
        assert summary.rounds <= 6
    if kind == "oblique causes":
        known_shortfall(summary.coverage, target=0.9, bound=0.8, cause="corners lie along the inputs' own axes")
    assert summary.coverage >= 0.9


def test_most_bad_misses_warn():
    summary = on_odd_draws("bad misses", lambda number: blind_spots.draw("oblique causes", number))
    cause = "a breach that no run has shown leaves no sign"
    known_shortfall(summary.bad_misses_warned / summary.bad_misses, target=0.5, bound=0, cause=cause)


def test_planes_in_up_to_twelve_inputs():
    def draw(number):
        campaign, truth = rare.draw(number, "absent")
        return campaign.replace(method="auto"), truth

    summary = on_odd_draws("planes", draw)
    assert summary.coverage >= 0.9
    assert summary.cost <= 300
    assert summary.rounds <= 6
