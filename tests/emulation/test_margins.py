"""The search's emulator, and where it finds that it fails."""

import numpy as np
import pytest
from scipy import stats

from mlmf_hpc.emulation import margins, ridges
from mlmf_hpc.emulation.emulator import Examples
from mlmf_hpc.emulation.failure_region import FailureRegion, LimitState
from mlmf_hpc.sampling.inputs import Inputs
from mlmf_hpc.sampling.scores import ScoreSpace
from mlmf_hpc.tuning import DEFAULT_TUNING

POINTS = 9 * stats.qmc.Sobol(3, seed=0).random(128) - 4.5
SPACE = ScoreSpace(Inputs(dict.fromkeys("abc", stats.norm())))
TWO_WAYS = 1 - stats.norm.cdf(3) * stats.norm.cdf(3.2)


def two_ways(points, size=1.0):
    return np.maximum(size * (points[:, 0] - 3), -(0.6 * points[:, 1] + 0.8 * points[:, 2]) - 3.2)


def fitted(values, sign=1.0, hyperparameters=None):
    return margins.fit(Examples(POINTS, values[:, None]), {"y": sign}, None, hyperparameters or {}, DEFAULT_TUNING)


def region(values, threshold=0.0, sign=1.0):
    [margin] = fitted(values, sign).margins
    limits = [LimitState(margin, 1.0, margin.level_of(threshold), event=0)]
    return FailureRegion(limits, SPACE, POINTS, np.random.default_rng(0), DEFAULT_TUNING)


def test_no_rising_function_of_the_output_changes_the_planes():
    values = two_ways(POINTS)
    planes = [ridges.fit_planes(POINTS, own, DEFAULT_TUNING) for own in (values, np.exp(3 * values), 1e-9 * values + 7)]
    assert np.array_equal(planes[0], planes[1])
    assert np.array_equal(planes[0], planes[2])


@pytest.mark.parametrize(
    ("values", "threshold", "sign"),
    [
        (two_ways(POINTS), 0, 1),
        (two_ways(POINTS, size=10), 0, 1),
        (np.exp(3 * two_ways(POINTS)), 1, 1),
        (5 - two_ways(POINTS), 5, -1),
    ],
    ids=["plain", "unlike units", "exponential", "fails low"],
)
def test_both_ways_of_failing_are_found_with_their_chance(values, threshold, sign):
    found = region(values, threshold, sign)
    assert found.chances[0] == pytest.approx(TWO_WAYS, rel=0.25)
    for point in [3, 0, 0], [0, -1.92, -2.56]:
        assert np.linalg.norm(found.ways.centres - point, axis=1).min() < 1.2


def test_the_runs_that_would_teach_most_lie_near_the_limit():
    assert np.median(np.abs(two_ways(region(two_ways(POINTS)).most_telling(20)))) < 0.5


@pytest.mark.parametrize("values", [np.zeros(128), np.minimum(POINTS[:, 0], 1) - 2], ids=["dry", "capped"])
def test_an_output_that_shows_no_way_to_its_threshold_has_no_failures(values):
    assert region(values).ways is None


def test_its_stored_settings_make_the_same_emulator():
    first = fitted(two_ways(POINTS, size=10))
    again = fitted(two_ways(POINTS, size=10), hyperparameters=first.hyperparameters)
    assert np.array_equal(first.predict(POINTS / 2), again.predict(POINTS / 2))
