"""Intervals for overtopping from ten-year records, beside the sea that made them."""

import numpy as np
import pytest

from mlmf_hpc import JointModel, examples

pytestmark = pytest.mark.benchmark


def test_overtopping_intervals_hold_the_truth_at_about_their_rate(load_example):
    truth, overtopping = JointModel.load(examples._HOME / "seawall/truth.toml"), load_example("seawall").overtopping
    hits, levels = [], [level.value for level in truth.return_levels(overtopping, [10, 100])]
    for seed in range(100):
        found = JointModel.fit(truth.simulate(10, seed), 706, period="period").return_levels(
            overtopping, [10, 100], 120
        )
        hits.append([own.ci95[0] <= level <= own.ci95[1] for own, level in zip(found, levels, strict=True)])
    print(f"\n10 and 100 years: {np.mean(hits, axis=0)}")
    assert np.mean(hits, axis=0).min() >= 0.88
