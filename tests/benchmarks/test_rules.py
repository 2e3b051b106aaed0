"""What each optional rule is worth: a family's odd draws with it, and without. A rule that changes nothing must go."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from mlmf_hpc.inference import estimation, variance
from mlmf_hpc.inference.allowance import Crossings, JumpsAndTails
from mlmf_hpc.inference.evidence import Evidence
from mlmf_hpc.inference.statistics import exceedance
from mlmf_hpc.planning import safeguards
from mlmf_hpc.planning.learners import cheap_model
from mlmf_hpc.tuning import Tuning
from tests.known import families
from tests.support.seeds import each_seed

pytestmark = pytest.mark.benchmark

DRAWS = 60


def no_jump(allowance, column, length):
    return np.zeros(1)


def as_if_it_could_not_stop(with_own_tails, total, parts, can_stop_early, tuning):
    return with_own_tails(total, parts, False, tuning)


def no_sharpening(table, estimation, thresholds):
    return np.zeros(table.shape[1:], bool)


# A family, its statistic, and what switches the rule off: either constants, or a function and what replaces it.
RULES = {
    "jumps": ("breach", "mean", (JumpsAndTails, "jump", no_jump)),
    "a longer column's tail": ("Piave area", "mean", (JumpsAndTails, "_missed_tail", lambda *_: 0.0)),
    "a part's own tail": (
        "damage",
        "mean",
        (variance, "_with_own_tails", partial(as_if_it_could_not_stop, variance._with_own_tails)),
    ),
    "skew": ("floods, mc", "mean", {"skew_factor": 0}),
    "looking": ("floods, mfmc", "mean", (safeguards, "_looks", lambda estimate, pilot: {})),
    "looking for jumps": ("floods, mc", "mean", (safeguards, "_for_jumps_and_constants", lambda *_: {})),
    "close levels": ("map of beach, chance", "exceedance", (Crossings, "chance_alone", lambda *_: 1.0)),
    "chances from quantiles": ("skewed", "exceedance", (exceedance, "_sharpen", no_sharpening)),
    "commoner levels": ("return level, proposal", "return_level", {"commoner_levels": (1,)}),
    "the emulator's own error": (
        "emulator, damage",
        "mean",
        (estimation, "widened_variance", lambda variance, *_: variance),
    ),
    "corners": ("emulator, dykes", "mean", {"corner_score": 1, "end_score": 1}),
    "probes": ("emulator, dykes", "mean", (Evidence, "missed_surprises", lambda *_: 0.0)),
    "a narrow spread": ("proposal, biased", "exceedance", {"narrow_share": 0}),
    "a trend between models": ("proposal, biased", "exceedance", (cheap_model, "_trend", lambda *given: given[-1])),
}


def measured(family, statistic, **options):
    """The coverage, and the geometric means of the cost and of the width."""
    outcomes = each_seed(lambda seed: families.trial(family, 2 * seed + 1, **options), DRAWS)
    held = [outcome.held.get(statistic, np.nan) for outcome in outcomes]
    sizes = [(outcome.cost, outcome.width.get(statistic) or np.nan) for outcome in outcomes]
    return np.nanmean(held), np.exp(np.nanmean(np.log(sizes), axis=0))


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_changes_the_coverage_the_cost_or_the_width(reference, monkeypatch, rule):
    family, statistic, switch = RULES[rule]
    # The rules of proposals are those of a search on real runs.
    tuning = Tuning(most_emulated_inputs=0) if "proposal" in family else Tuning()
    coverage, sizes = measured(family, statistic, tuning=tuning)
    if isinstance(switch, dict):
        tuning = replace(tuning, **switch)
    else:
        monkeypatch.setattr(*switch)
    coverage_without, sizes_without = measured(family, statistic, tuning=tuning)
    cost, width = sizes_without / sizes
    print(f"\n{rule}, {family}: {coverage:.0%}; without it {coverage_without:.0%}, cost {cost:.2f}, width {width:.2f}")
    assert coverage - coverage_without >= 0.03 or abs(cost - 1) >= 0.03 or abs(width - 1) >= 0.03
