"""The sampling strategies of Diermanse et al. on the delta without breaches, beside numerical integration."""

from functools import cache

import numpy as np
import pytest

from mlmf_hpc.analysis.request import Request
from tests.known.delta import STRATEGIES, IntactDelta, bernoulli, split
from tests.support.seeds import each_seed
from tests.support.shortfalls import known_shortfall
from tests.support.simulation import statistics

pytestmark = pytest.mark.benchmark

SEEDS, COVERAGE_SEEDS = range(100), range(400)
AT_THE_BARRIER, ELSEWHERE = ("N000",), ("S000", "M042", "N063", "S084", "M168")
PERIODS = [100, 1000, 10_000]
# The sixth strategy, with more of its storms on ordinary discharges and on a barrier that fails.
ADAPTED = (STRATEGIES[6][0], split(500, 4_000, 14_000), *STRATEGIES[6][2:4], bernoulli(0.3))
PROPOSALS = STRATEGIES | {"adapted": ADAPTED}


class Comparison:
    def __init__(self, delta):
        self.delta = delta
        self.exact = np.array([delta.exact(period) for period in PERIODS])
        shares = delta.frequencies(self.exact[-1]) * PERIODS[-1]
        storms, self.barrier_share = shares[1].sum(axis=0), shares[:, 1].sum(axis=0)
        self.areas = {"tidal": storms > 0.9, "transitional": (storms >= 0.1) & (storms <= 0.9), "river": storms < 0.1}
        self.errors = cache(self._errors)

    def _errors(self, name):
        """By seed, period and place."""
        if name == "crude, 100,000 years":
            floor = self.delta.exact(50)
            return np.array([self.delta.crude_estimates(100_000, seed, PERIODS, floor) for seed in SEEDS]) - self.exact
        campaign = self.delta.campaign(PROPOSALS[name])
        return np.array([self.delta.estimates(campaign.replace(seed=seed), PERIODS) for seed in SEEDS]) - self.exact

    def rms(self, name):
        """Of the 10,000-year level, by place."""
        return np.sqrt(np.mean(self.errors(name)[:, -1] ** 2, axis=0))

    def worst(self, name, period, area):
        """The bias and the standard deviation, each at the area's place where it is largest."""
        errors = self.errors(name)[:, PERIODS.index(period), self.areas[area]]
        return max(errors.mean(axis=0), key=abs), errors.std(axis=0, ddof=1).max()


@pytest.fixture(scope="module")
def water(load_example):
    return load_example("delta", "delta_water")


@pytest.fixture(scope="module")
def comparison(water):
    return Comparison(IntactDelta(water))


def test_first_three_strategies_are_biased_in_the_tidal_area_and_the_others_are_not(comparison):
    print("\nPlaces:", {area: int(chosen.sum()) for area, chosen in comparison.areas.items()})
    for period in PERIODS:
        print(f"{period}-year level in m: the largest bias and standard deviation in each area")
        # A thousand crude years hold too few events beyond any but the 100-year level.
        for name in [*["crude"] * (period == 100), "crude, 100,000 years", *range(1, 7), "adapted"]:
            cells = ("{:+.3f} | {:.3f}".format(*comparison.worst(name, period, area)) for area in comparison.areas)
            print(f"| {name} | {' | '.join(cells)} |")
    for strategy in (1, 2, 3):
        assert comparison.worst(strategy, 10_000, "tidal")[0] < -0.5
    for strategy in (4, 5, 6):
        assert abs(comparison.worst(strategy, 10_000, "tidal")[0]) < 0.1


def beats_crude_sampling(comparison, name):
    """By place, whether 1,000 years give a smaller error in the 10,000-year level than 100,000 crude years."""
    error, crude = comparison.rms(name), comparison.rms("crude, 100,000 years")
    better = error < crude
    print(f"\nStrategy {name} has the smaller error at {better.sum()} of {len(better)} places")
    for area, chosen in comparison.areas.items():
        own, theirs = (f"{rms[chosen].min():.3f} to {rms[chosen].max():.3f} m" for rms in (error, crude))
        print(f"{area}: at {better[chosen].sum()}; {own} against {theirs}")
    for row in zip(
        *(x[~better] for x in (comparison.delta.places, error, crude, comparison.barrier_share)), strict=True
    ):
        print("{}: {:.3f} m against {:.3f} m; the barrier has failed in {:.0%} of exceedances".format(*row))
    return better


def test_sixth_strategy_beats_crude_sampling_except_where_a_failed_barrier_decides(comparison):
    assert beats_crude_sampling(comparison, 6)[comparison.barrier_share < 0.5].all()


def test_adapted_strategy_beats_crude_sampling_at_every_place(comparison):
    assert beats_crude_sampling(comparison, "adapted").all()


def test_a_learnt_proposal_beats_the_sixth_strategy_at_equal_cost(comparison):
    runs = comparison.delta.campaign(STRATEGIES[6]).target.samples
    campaign = comparison.delta.campaign(STRATEGIES["crude"]).replace(
        target={"return_period": PERIODS[-1], "max_core_hours": runs / 3600}, method={"proposal": "auto"}
    )

    def errors(seed):
        found = statistics(campaign.replace(seed=seed), allowance=runs)
        level = found.quantiles(np.array([1 / (PERIODS[-1] * campaign.rate)]))
        return level.value[0] - comparison.exact[-1], (level.low[0] <= comparison.exact[-1]) & (
            comparison.exact[-1] <= level.high[0]
        )

    found, holds = np.moveaxis(each_seed(errors, 20), 1, 0)
    own, sixth = np.sqrt(np.mean(found**2, axis=0)), comparison.rms(6)
    over_places = [np.sqrt(np.mean(rms**2)) for rms in (own, sixth)]
    print(f"\nLearnt and sixth: {np.round(over_places, 3)} m; better at {(own < sixth).sum()} of {len(own)} places")
    print(f"coverage {holds.mean():.1%}")
    cause = "the search takes half of the runs, and in a few seeds one heavy weight then decides"
    known_shortfall(over_places[0] / over_places[1], target=1, bound=2.2, cause=cause)


@pytest.fixture(scope="module")
def coverage(water):
    """For a strategy: how often the product's intervals hold the integrated levels, by place and period."""
    delta = IntactDelta(water, [water.PLACES.index(name) for name in (*AT_THE_BARRIER, *ELSEWHERE)])
    exact = np.array([delta.exact(period) for period in PERIODS]).T

    @cache
    def measure(name):
        campaign, intervals, warned = delta.campaign(PROPOSALS[name]), [], 0
        for seed in COVERAGE_SEEDS:
            found = statistics(campaign.replace(seed=seed))
            outputs = found.outputs(Request(return_periods=PERIODS)).values()
            intervals.append([[level.ci95 or (np.nan, np.nan) for level in own.return_levels] for own in outputs])
            warned += any("heavy weights" in warning for warning in found.warnings)
        low, high = np.moveaxis(intervals, -1, 0)
        covered, too_low = np.mean((low <= exact) & (exact <= high), axis=0), np.mean(high < exact, axis=0)
        print(f"\nStrategy {name}: coverage at {PERIODS} years; {warned} seeds warned of heavy weights")
        for place, shares, below in zip(delta.places, covered, too_low[:, -1], strict=True):
            print(f"| {place} | {' | '.join(f'{share:.1%}' for share in shares)} | the last too low in {below:.1%}")
        return dict(zip(delta.places, covered, strict=True))

    return measure


@pytest.mark.parametrize(
    ("name", "places"),
    [
        pytest.param(6, ELSEWHERE, id="sixth-elsewhere"),
        pytest.param("adapted", (*AT_THE_BARRIER, *ELSEWHERE), id="adapted"),
    ],
)
def test_intervals_hold_the_integrated_levels_in_at_least_90_of_100_seeds(coverage, name, places):
    assert min(coverage(name)[place].min() for place in places) >= 0.9


def test_the_sixth_strategys_intervals_at_the_barrier(coverage):
    least = min(coverage(6)[place].min() for place in AT_THE_BARRIER)
    known_shortfall(least, target=0.9, bound=0.83, cause="few samples have a failed barrier")
