"""Corners, and the scores in which they are chosen."""

import itertools

import numpy as np
import pytest
from scipy import stats

from mlmf_hpc import Campaign
from mlmf_hpc.sampling import aiming
from mlmf_hpc.sampling.corners import corners, sign_patterns
from mlmf_hpc.tuning import DEFAULT_TUNING
from tests.known.problems import NORMAL


def space_of(**keys):
    return Campaign(outputs=["y"], models=[lambda inputs, level: 0.0], epsilon=1, **keys).sampler().space


def patterns(signs, columns):
    return len(np.unique(signs[:, columns], axis=0))


@pytest.mark.parametrize("width", [1, 3, 4, 5, 6, 12, 13, 24])
def test_any_four_inputs_are_high_and_low_in_every_way(width):
    signs = sign_patterns(width)
    count = min(width, 4)
    codes = [(signs[:, columns] > 0) @ 2 ** np.arange(count) for columns in itertools.combinations(range(width), count)]
    assert all(len(set(code.tolist())) == 2**count for code in codes)
    assert len(signs) <= 48


@pytest.mark.parametrize("width", [1, 2, 4, 8, 30])
def test_each_input_reaches_both_ends_and_the_first_eight_corners_pair_most(width):
    scores = corners(space_of(inputs={f"z{k}": NORMAL for k in range(width)}), DEFAULT_TUNING)
    assert (scores.max(axis=0) > 3).all()
    assert (scores.min(axis=0) < -3).all()
    assert len(np.unique(scores, axis=0)) == len(scores)
    pairs = [patterns(np.sign(scores[:8]), list(pair)) for pair in itertools.combinations(range(min(width, 8)), 2)]
    assert sum(count == 4 for count in pairs) >= 0.8 * len(pairs)


def test_every_value_of_a_discrete_input_is_run_however_rare():
    events = [{"name": f"type{k}", "per_year": 10.0**-k} for k in range(5)]
    inputs = {"load": NORMAL, "crest": 3.0, "stuck": {"distribution": "bernoulli", "probability": 1e-7}}
    space = space_of(inputs=inputs, events=events)
    scores = corners(space, DEFAULT_TUNING)
    crest, event, _, stuck = space.samples(scores)[0].T
    assert len(space.dimensions) == 3
    assert (set(crest), set(event), set(stuck)) == ({3}, {0, 1, 2, 3, 4}, {0, 1})
    assert space.rarest_chances(scores)[stuck == 1] == pytest.approx(1e-7, rel=0.05)


def test_a_shaped_proposal_has_the_density_that_it_draws_from():
    shape = np.array([[0.3, 0.1], [0.1, 1.4]])
    aimed = aiming.aimed([0, 1], np.array([[3.0, 1.0]]), np.ones(1), 0.1, DEFAULT_TUNING)
    mixture = aiming.narrowed(aimed, DEFAULT_TUNING, shape[None])
    scores = mixture.draw(stats.qmc.Sobol(3, seed=0).random(2**15))
    weights = 1 / mixture.ratio(scores)
    assert np.mean(weights * (scores[:, 0] > 3)) == pytest.approx(stats.norm.sf(3), rel=0.01)
    assert weights.max() <= 20.01
