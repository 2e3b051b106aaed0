"""Comparing options: the runs that a difference takes, and how often its interval holds."""

import logging
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mlmf_hpc as mlmf
from mlmf_hpc.sources.emulators.of_alternatives import EmulatorOfAlternatives
from tests.known import options as known
from tests.known import storms
from tests.support.seeds import each_seed
from tests.support.shortfalls import known_shortfall

pytestmark = pytest.mark.benchmark

SEEDS = 200
# The method was tuned on lower seeds. On the recorded storms, each seed also draws its own town.
FIRST_SEED = 1000


@contextmanager
def folder():
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


def finished(campaign, place):
    """Its directory, and the runs that were made."""
    result = mlmf.run(campaign, place / "study", site="serial")
    assert result.status == "converged"
    return mlmf.open(place / "study"), sum(run.count for run in result.runs)


def holds(ci95, truth):
    return ci95[0] <= truth <= ci95[1]


def to_a_share(share):
    """The target for a standard error of this share of the difference."""
    return {"epsilon": {"loss": share * np.sqrt(2)}, "relative": True, "difference": True}


def mean_damages(reference, town, option):
    """Of each house."""
    recorded = storms.storms(reference)
    return recorded.rates @ town.damages(recorded.depths[option, 200]) / recorded.rates.sum()


def report(label, rows, names):
    runs, *held = np.array(rows, float).T
    shares = [np.nanmean(column) for column in held]
    figures = ", ".join(f"{name} {share:.1%}" for name, share in zip(names, shares, strict=True))
    print(f"\n{label}, {len(rows)} seeds: {np.median(runs):.0f} runs, at most {runs.max():.0f}; held: {figures}")
    return np.median(runs), shares


@pytest.mark.parametrize("has_map", [True, False], ids=["map", "number"])
@pytest.mark.parametrize(("option", "baseline", "share"), [("levee", "none", 0.02), ("high", "levee", 0.1)])
def test_the_damage_that_a_levee_avoids(reference, option, baseline, share, has_map):
    storms.storms(reference)

    def judged(seed):
        town = storms.Town.drawn(reference, FIRST_SEED + seed)
        truth = (mean_damages(reference, town, option) - mean_damages(reference, town, baseline)).sum()
        options = {baseline: baseline, option: option, "same": baseline}
        with folder() as place:
            campaign = storms.of_options(
                reference, place, town, options, to_a_share(share), has_map, seed=FIRST_SEED + seed
            )
            study, runs = finished(campaign, place)
            changed, same = (comparison.outputs["loss"] for comparison in study.compare().comparisons)
        return runs, holds(changed.ci95, truth), (same.difference, same.ci95) == (0, (0, 0))

    label = f"{option} less {baseline} to {share:.0%}, {'with a map' if has_map else 'as a number'}"
    runs, (held, exact) = report(label, each_seed(judged, SEEDS), ["the difference", "no change"])
    assert held >= 0.92
    assert exact == 1
    assert runs <= 400


def test_separate_campaigns_and_plain_pairs_take_more_runs(reference):
    storms.storms(reference)

    def counted(seed):
        town = storms.Town.drawn(reference, FIRST_SEED + seed)
        avoided = (mean_damages(reference, town, "none") - mean_damages(reference, town, "levee")).sum()

        def runs(options, target, offset=0, **keys):
            with folder() as place:
                keys["seed"] = FIRST_SEED * (1 + offset) + seed
                campaign = storms.of_options(reference, place, town, options, target, False, **keys)
                if len(options) == 1:
                    campaign = campaign.replace(options={}, inputs={"crest": storms.CRESTS[next(iter(options))]})
                return finished(campaign, place)[1]

        def separately(method):
            """Each of two independent campaigns may have half of the variance."""
            target = {"epsilon": 0.02 * avoided}
            return sum(runs({name: name}, target, offset, method=method) for offset, name in enumerate(both))

        both = {"none": "none", "levee": "levee"}
        together = [runs(both, to_a_share(0.02), method=method) for method in ("auto", {})]
        return *together, separately("auto"), separately({})

    aimed, paired, apart, plain_apart = np.median(each_seed(counted, 20), axis=0)
    print(f"\nruns for 2%, 20 seeds, in one campaign: {aimed:.0f} with auto, {paired:.0f} in plain pairs")
    print(f"in separate campaigns: {apart:.0f} with auto, {plain_apart:.0f} plain")
    assert aimed < apart
    assert 2 * aimed < paired < plain_apart


def share_held(table, name, truth, suffix=""):
    """Of the cells or rows in which the options differ, and for which it is given."""
    low, high = (np.ravel(table[f"{name}_{end}{suffix}"]) for end in ("low", "high"))
    counts = (truth != 0) & np.isfinite(low)
    slack = 1e-6 * np.abs(truth).max()
    return np.mean(((low - slack <= truth) & (truth <= high + slack))[counts])


@pytest.mark.parametrize(
    ("label", "target", "method"),
    [
        ("300 samples", {"samples": 300}, {}),
        ("aimed at the damage", to_a_share(0.02), "auto"),
        ("aimed at the 100-year map", {"return_period": 100, "epsilon": {"depth": 0.05}, "difference": True}, "auto"),
    ],
)
def test_the_differences_of_cells_and_houses(reference, label, target, method):
    recorded = storms.storms(reference)
    chances = recorded.rates / recorded.rates.sum()
    levee, none = (recorded.depths[option, 200] for option in ("levee", "none"))
    truths = {
        "depth_mean": chances @ (levee - none),
        "depth_exceedance": chances @ (1.0 * (levee > 0.3) - (none > 0.3)),
        "depth_return_level": recorded.return_level("levee", 100) - recorded.return_level("none", 100),
    }

    def judged(seed):
        town = storms.Town.drawn(reference, FIRST_SEED + seed)
        with folder() as place:
            options = {"none": "none", "levee": "levee"}
            campaign = storms.of_options(reference, place, town, options, target, method=method, seed=FIRST_SEED + seed)
            study, runs = finished(campaign, place)
            [path] = study.maps(place / "map.nc", option="levee", against="none", exceed=0.3, return_periods=100)
            maps = xr.load_dataset(path)
            houses = study.impacts(option="levee", against="none")
        of_houses = mean_damages(reference, town, "levee") - mean_damages(reference, town, "none")
        of_cells = [share_held(maps, name, truth) for name, truth in truths.items()]
        return runs, *of_cells, share_held(houses, "loss_mean", of_houses)

    _, held = report(label, each_seed(judged, 20), ["means", "chances", "100-year depths", "houses' damage"])
    assert min(held) >= 0.92


@pytest.mark.parametrize("method", [{}, "auto"], ids=["plain", "auto"])
def test_net_benefits_hold_on_a_closed_form(method):
    low, high = known.net_benefit(1.0, 300), known.net_benefit(1.5, 700, 2)

    def judged(seed):
        campaign = known.dyke(
            scenarios=known.RISING, epsilon=2.0, difference=True, method=method, seed=FIRST_SEED + seed
        )
        with folder() as place:
            study, runs = finished(campaign, place)
            [ranking] = study.compare().rankings
        values = {standing.option: standing.net_benefit for standing in ranking.options}
        [lead] = [each for each in ranking.orderings if {each.better, each.worse} == {"low", "high"}]
        true_lead = low - high if lead.better == "low" else high - low
        return runs, holds(values["low"].ci95, low), holds(values["high"].ci95, high), holds(lead.lead.ci95, true_lead)

    _, held = report(f"closed form, {method or 'plain'}", each_seed(judged, SEEDS), ["low", "high", "the lead"])
    assert min(held) >= 0.92


@pytest.mark.parametrize("method", [{}, "auto"], ids=["plain", "auto"])
def test_differences_hold_with_jumps_zeros_heavy_tails_and_switches(method):
    known.Hard.drawn("smooth", 0).values()

    def judged(seed):
        problem = known.Hard.drawn(known.KINDS[seed % len(known.KINDS)], FIRST_SEED + seed)
        today, higher = problem.values()
        threshold = float(np.quantile(today, 0.96))
        mean = (higher - today).mean()
        target = {"epsilon": 0.2 * np.abs(higher - today).mean(), "difference": True}
        with folder() as place:
            study, runs = finished(problem.campaign(method=method, seed=FIRST_SEED + seed, **target), place)
            loss = study.compare(exceed=threshold, return_periods=10).comparisons[0].outputs["loss"]
        [chance], [level] = loss.exceedance, loss.return_levels
        return (
            runs,
            holds(loss.ci95, mean),
            holds(chance.ci95, (higher > threshold).mean() - (today > threshold).mean()),
            holds(level.ci95, np.quantile(higher, 0.95) - np.quantile(today, 0.95)) if level.ci95 else np.nan,
        )

    rows = each_seed(judged, 40 * len(known.KINDS))
    names = ["means", "chances", "10-year levels"]
    for position, kind in enumerate(known.KINDS):
        report(f"{kind}, {method or 'plain'}", rows[position :: len(known.KINDS)], names)
    _, (of_means, *of_tails) = report(f"all kinds, {method or 'plain'}", rows, names)
    assert min(of_tails) >= 0.92
    if not method:
        known_shortfall(of_means, target=0.92, bound=0.9, cause="a pilot of 18 samples can miss a heavy tail")
    assert of_means >= 0.92


@pytest.mark.parametrize("method", [{"pilot": 100}, {"auto": True, "pilot": 100}], ids=["plain", "auto"])
def test_a_longer_pilot_finds_a_heavy_tail(method):
    def judged(draw):
        seed = FIRST_SEED + known.KINDS.index("heavy") + draw * len(known.KINDS)
        problem = known.Hard.drawn("heavy", seed)
        today, higher = problem.values()
        target = {"epsilon": 0.2 * np.abs(higher - today).mean(), "difference": True}
        with folder() as place:
            study, runs = finished(problem.campaign(method=method, seed=seed, **target), place)
            return runs, holds(study.compare().comparisons[0].outputs["loss"].ci95, (higher - today).mean())

    _, [held] = report(f"heavy, {method}", each_seed(judged, 40), ["means"])
    if method.get("auto"):
        known_shortfall(held, target=0.92, bound=0.85, cause="36 of 40 draws; the cause was not traced")
    assert held >= 0.92


def test_learning_across_alternatives_saves_runs(monkeypatch):
    def flood(x, level):
        water = x["surge"] + x["rise"] + 0.15 * x["wind"] + 0.05 * x["river"] ** 2
        return np.logaddexp(0, 6 * (water - x["crest"])) * np.exp(0.2 * x["value"])

    normal = dict.fromkeys(["wind", "river", "value"], stats.norm())
    campaign = known.dyke(
        flood,
        inputs=normal | {"surge": stats.gumbel_r(1, 0.25), "rise": 0.0, "crest": 1.2},
        options={str(crest): {"inputs": {"crest": crest}} for crest in (1.2, 1.5, 1.8)},
        scenarios={str(rise): {"inputs": {"rise": rise}} for rise in (0.0, 0.25, 0.5)},
        target=to_a_share(0.04),
        method="auto",
    )

    def counted(seed):
        with folder() as place:
            return finished(campaign.replace(seed=FIRST_SEED + seed), place)[1]

    together = np.mean(each_seed(counted, 10))
    monkeypatch.setattr(EmulatorOfAlternatives, "_numbers", None)
    apart = np.mean(each_seed(counted, 10))
    print(f"\nnine alternatives, 10 seeds: {together:.0f} runs with a process across them, {apart:.0f} without")
    assert together < apart
