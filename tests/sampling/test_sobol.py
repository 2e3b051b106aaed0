import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mlmf_hpc.sampling.sobol import SCRAMBLINGS, sobol_uniforms


@given(st.integers(0, 3000), st.integers(1, 200), st.integers(1, 5))
def test_a_sample_does_not_depend_on_its_batch(start, count, dimensions):
    whole = sobol_uniforms(1, 0, start + count, dimensions)
    assert (sobol_uniforms(1, start, start + count, dimensions) == whole[start:]).all()


def test_each_scrambling_is_a_net():
    points = sobol_uniforms(2, 0, 64 * SCRAMBLINGS, 2)
    for own in (points[fold::SCRAMBLINGS] for fold in range(SCRAMBLINGS)):
        for across in 1, 8, 64:
            assert (np.histogram2d(*own.T, bins=(across, 64 // across), range=[(0, 1)] * 2)[0] == 1).all()


def test_scramblings_are_uniform_and_have_owens_variance():
    points = np.array([sobol_uniforms(key, 0, 16 * SCRAMBLINGS, 1).reshape(16, SCRAMBLINGS) for key in range(60)])
    assert stats.kstest(points[:, 0].ravel(), "uniform").pvalue > 1e-3
    # Each of 16 points is uniform in its own sixteenth, independently of the others.
    errors = (points.mean(axis=1).ravel() - 0.5) * np.sqrt(12 * 16**3)
    assert stats.kstest(errors, "norm").pvalue > 1e-3
