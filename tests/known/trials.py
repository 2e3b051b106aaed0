"""Many seeds of one problem: how often the interval holds, what it costs, and whether it warns."""

import math
from typing import NamedTuple

import numpy as np

from mlmf_hpc import Campaign
from mlmf_hpc.analysis.request import Request
from tests.known import coast, generator, literature
from tests.support.simulation import statistics

SETTINGS = {"default": {}, "auto and sobol": {"estimator": "auto", "sampler": "sobol"}}
SMOOTH = {
    "monomial": literature.monomial,
    "tunable": literature.tunable,
    "borehole": literature.borehole,
    "few_expensive": literature.few_expensive,
    "few_expensive, ladder": lambda: literature.few_expensive(0.14, ladder=True),
    "elliptic": literature.elliptic,
}
FLOODS = {
    "flood_damage": literature.flood_damage,
    "breach": literature.breach,
    "breach_chance": literature.breach_chance,
    "four_branch": lambda: literature.four_branch(widen=2),
    "linear10": lambda: literature.linear10(literature.LINEAR_POINT),
}
# Warnings that say nothing against the target's interval.
_ABOUT_OTHER_THINGS = ("the bias", "Trust only the tail")


class Case(NamedTuple):
    campaign: Campaign
    truth: float
    monte_carlo_cost: float


class Trial(NamedTuple):
    holds: bool
    cost: float
    over_monte_carlo: float
    warns: bool
    errors: float  # the distance from the truth, in standard errors


def named(name):
    settings, truth = (SMOOTH | FLOODS)[name]()
    campaign = Campaign(**settings)
    target, model, sampler = campaign.target, campaign.models[0], campaign.sampler()
    if target.exceed is None:
        inputs = dict(zip(sampler.names, sampler.draw("reference", 0, 200_000).T, strict=True))
        variance = model.python(inputs, campaign.levels[-1]).var()
    else:
        variance = truth * (1 - truth)
    runs = 2 * variance / (target.epsilon * (truth if target.relative else 1)) ** 2
    return Case(campaign, truth, runs * model.cost[-1])


def generated(family, number):
    """The odd draws of the generator, on which nothing was tuned."""
    drawn = generator.draw(2 * (number * len(generator.FAMILIES) + generator.FAMILIES.index(family)) + 1)
    return Case(drawn.campaign(), drawn.truth, drawn.monte_carlo_cost)


def real(reference, what, number):
    """The odd cells, likewise. The accuracy is that of 300, 1,000 or 3,000 plain samples."""
    tables, seconds = (
        coast.flooded_area(reference) if what == "area" else coast.seldom_wet_cell(reference, 2 * number + 1)
    )
    runs = [300, 1000, 3000][number % 3]
    return Case(coast.lookup(tables, seconds, runs), tables[-1].mean(), runs * seconds[-1])


def trial(case, seed, method):
    found = statistics(case.campaign.replace(seed=seed, method=method))
    y = found.outputs(Request())["y"]
    value, error, (low, high) = (
        (y.exceedance[0].probability, y.exceedance[0].standard_error, y.exceedance[0].ci95)
        if y.exceedance
        else (y.mean, y.standard_error, y.ci95)
    )
    warns = any(not any(words in warning for words in _ABOUT_OTHER_THINGS) for warning in found.warnings)
    cost, errors = found.study.runs.allocated(), abs(value - case.truth) / error if error else math.inf
    return Trial(low <= case.truth <= high, cost, cost / case.monte_carlo_cost, warns, errors)


def columns(trials):
    """A Trial of arrays."""
    return Trial(*np.array(list(trials), dtype=float).T)
