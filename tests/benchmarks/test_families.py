"""Coverage and cost of every statistic, on the odd draws of every family, against those of release 0.2."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests.known import families
from tests.support.seeds import each_seed
from tests.support.shortfalls import known_shortfall

pytestmark = pytest.mark.benchmark

# By family: the draws, the median cost, and each statistic's share of intervals that held, with its standard error.
RELEASED = json.loads(Path(families.__file__).with_name("released_families.json").read_text())
# A fall counts as chance up to this many standard errors, which is passed once in 20 runs of all the comparisons.
CHANCE = stats.norm.isf(0.05 / sum(len(family["held"]) for family in RELEASED.values()))
# The bound on the cost over the release's, and why it is over the target.
DEARER = {"map of beach, emulator": (1.35, "a cell that is seldom wet gets the same allowance as a number")}


def summary(outcomes):
    held = {}
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome.held):
        shares = np.array([outcome.held.get(name, np.nan) for outcome in outcomes])
        shares = shares[~np.isnan(shares)]
        held[name] = [round(shares.mean(), 4), round(stats.sem(shares), 4)]
    cost = float(f"{np.median([outcome.cost for outcome in outcomes]):.5g}")
    return {"draws": len(outcomes), "cost": cost, "held": held}


def judge(family, found):
    released = RELEASED[family]
    cost = found["cost"] / released["cost"]
    print(f"\n{family}: cost {cost:.2f},", *(f"{name} {share:.1%}," for name, (share, _) in found["held"].items()))
    for name, (share, error) in found["held"].items():
        released_share, released_error = released["held"][name]
        # An interval that held more often than it promises may come down to its promise.
        assert share >= min(released_share, 0.95) - CHANCE * np.hypot(error, released_error), name
    if family in DEARER:
        bound, cause = DEARER[family]
        known_shortfall(cost, target=1.1, bound=bound, cause=cause)
    assert cost <= 1.1


@pytest.mark.parametrize("family", families.FAMILIES)
def test_coverage_does_not_fall_and_the_median_cost_does_not_rise(reference, family):
    judge(family, summary(each_seed(lambda seed: families.trial(family, 2 * seed + 1), RELEASED[family]["draws"])))
