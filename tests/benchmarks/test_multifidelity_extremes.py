"""Intervals from paired maxima and paired series, beside the truth that made them."""

import time

import numpy as np
import pytest
from scipy import stats

from mlmf_hpc.extremes.bivariate import fit_bivariate
from mlmf_hpc.extremes.multifidelity import compare
from mlmf_hpc.extremes.series_mean import series_means
from tests.known.maxima import autoregression, expensive_margin, logistic_variates, maxima, normal_variates

pytestmark = pytest.mark.benchmark

DATA_SETS, REPLICATES, CHEAP = 200, 200, 2000
# Three standard errors below 95%, for this many data sets.
LEAST_COVERAGE = 0.9


def measure(name, draw, levels, truths):
    """By level: the coverage of both intervals, and the shares of data sets with a narrower one and with help."""
    rows, joint = [], []
    for seed in range(DATA_SETS):
        found = compare(fit_bivariate(draw(np.random.default_rng([1, seed])), "logistic"), seed, REPLICATES)
        location, scale, shape = found.fit.margin(0).values()
        joint.append(stats.genextreme(-shape, location, scale).sf(levels))
        tails = found.multifidelity, found.baseline
        rows.append([[[own.probability(x), *own.ci95(x), found.helps(x)] for own in tails] for x in levels])
    value, low, high, helps = np.moveaxis(rows, -1, 0)
    truth = np.array(truths)[:, None]
    covered, widths = ((low <= truth) & (truth <= high)).mean(axis=0), high - low
    narrower, helped = (widths[..., 0] < widths[..., 1]).mean(axis=0), helps[..., 0].mean(axis=0)
    for i, chance in enumerate(truths):
        print(
            f"\n{name}, chance {chance:.2g}: coverage {covered[i]}, median over truth "
            f"{np.median(value[:, i] / chance, axis=0).round(2)}, median ratio of widths "
            f"{np.median(widths[:, i, 0] / np.maximum(widths[:, i, 1], 1e-300)):.2f}, "
            f"narrower {narrower[i]}, helps {helped[i]}; "
            f"the joint fit's margin over truth {np.median(joint, axis=0)[i] / chance:.2f}"
        )
    return covered, narrower, helped


@pytest.mark.parametrize(
    ("variates", "strength", "shape", "helps"),
    [
        (logistic_variates, 0.1, 0.1, True),
        (logistic_variates, 0.2, -0.15, True),
        (logistic_variates, 0.6, 0.1, None),
        (logistic_variates, 1, 0.1, False),
        (normal_variates, 0.95, 0.1, None),
    ],
)
def test_intervals_hold_a_gevs_tail(variates, strength, shape, helps):
    chances = [0.01, 0.001]
    covered, narrower, helped = measure(
        f"{variates.__name__} {strength}, shape {shape}",
        lambda rng: maxima(variates(strength, CHEAP, rng), 50, shape),
        expensive_margin(shape).isf(chances),
        chances,
    )
    assert covered.min() >= LEAST_COVERAGE
    if helps:
        assert helped.min() >= 0.95
        assert narrower.min() > 0.5
    if helps is False:
        assert helped.max() <= 0.05


def test_intervals_hold_the_tail_of_the_roll_example(load_example):
    """The data sets are drawn from many runs, whose own frequencies are then the truth."""
    model = load_example("roll")
    runs = np.array(
        [[own({}, 0, np.random.default_rng([2, i])) for i in range(100_000)] for own in (model.high, model.low)]
    )

    def draw(rng):
        high, low = runs[:, rng.integers(runs.shape[1], size=CHEAP)]
        return {"high": np.where(np.arange(CHEAP) < 100, high, np.nan), "low": low}

    covered, narrower, _ = measure("roll", draw, [50, 55], [np.mean(runs[0] > level) for level in (50, 55)])
    print(f"capsized: {np.mean(runs[0] == 60)}")
    assert covered.min() >= LEAST_COVERAGE
    assert narrower.min() > 0.5


def test_the_roll_example_runs_within_a_minute_and_its_cheap_model_helps(project):
    project.mlmf("init", "roll", "ship")
    project.mlmf("check", "ship/campaign.toml")
    began = time.monotonic()
    project.mlmf("run", "ship/campaign.toml", "--workers", "2", "--dir", "roll.mlmf")
    seconds = time.monotonic() - began
    found = project.json("fit", "bivariate", "roll.mlmf", "--exceed", "50,55", "--plots", "plots")
    print(f"\nrun: {seconds:.0f} s, {found['pairs']} pairs, {found['exceedance']}")
    assert seconds < 60
    assert found["margins"]["low"]["count"] > 10 * found["pairs"] >= 1000
    assert all(own["helps"] and np.ptp(own["ci95"]) < np.ptp(own["baseline"]["ci95"]) for own in found["exceedance"])
    assert len(list(project.folder.glob("plots/*.pdf"))) == 2


@pytest.mark.parametrize(("memory", "pairs"), [(0.5, 100), (0.9, 500), (0.9, 5000)])
def test_intervals_hold_the_mean_of_an_autoregression(memory, pairs):
    rng, hits = np.random.default_rng(1), []
    for _ in range(1000):
        cheap = autoregression(memory, 10 * pairs, rng)
        found = series_means(cheap[:pairs] + 1 + 0.3 * autoregression(memory, pairs, rng), cheap[:pairs], cheap[pairs:])
        hits.append([own.ci95[0] <= 1 <= own.ci95[1] for own in (found.multifidelity, found.baseline)])
    print(f"\nmemory {memory}, {pairs} pairs: coverage {np.mean(hits, axis=0)}")
    assert np.mean(hits, axis=0).min() >= 0.93
