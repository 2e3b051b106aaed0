"""Sobol indices of the Ishigami function, beside their closed forms."""

import numpy as np
import pytest

from tests.known import problems
from tests.support.simulation import sobol_indices

pytestmark = pytest.mark.benchmark


@pytest.mark.parametrize(
    "asked", [{"samples": 8192}, {"samples": 256}, {"samples": 1000}, {"tolerance": 0.03}], ids=str
)
def test_intervals_hold_the_ishigami_indices_in_90_of_100_seeds(asked):
    found = [sobol_indices(problems.ishigami(**asked).replace(seed=seed)) for seed in range(200)]
    errors = np.abs([indices.value[..., 0] - problems.ISHIGAMI_INDICES for indices in found])
    halves, worst = np.array([indices.half_width[..., 0] for indices in found]), errors.max(axis=(1, 2))
    shares = (errors <= halves).mean(axis=0)
    print(f"\n{asked}: coverage {shares.min():.1%} to {shares.max():.1%}, mean half-width {halves.mean():.4f}")
    print(f"largest error: median {np.median(worst):.4f}, within 0.01 in {np.mean(worst <= 0.01):.1%} of seeds")
    assert shares.min() >= 0.9
