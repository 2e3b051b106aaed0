import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mlmf_hpc.sampling.distributions import Truncated
from mlmf_hpc.sampling.streams import Sampler, random_uniforms


@given(st.integers(0, 2**70), st.integers(0, 10**12), st.integers(1, 40), st.integers(1, 40), st.integers(1, 9))
def test_a_sample_does_not_depend_on_its_batch(seed, start, first, second, dimensions):
    middle, stop = start + first, start + first + second
    parts = [random_uniforms(seed, "s", a, b, dimensions) for a, b in [(start, middle), (middle, stop)]]
    assert np.array_equal(np.vstack(parts), random_uniforms(seed, "s", start, stop, dimensions))


def test_seeds_streams_and_inputs_are_uniform_and_independent():
    columns = np.hstack([random_uniforms(seed, stream, 0, 20000, 5) for seed in (0, 1) for stream in "ab"])
    assert np.abs(np.corrcoef(columns.T) - np.eye(20)).max() < 4.5 / np.sqrt(20000)
    assert stats.kstest(columns.ravel(), "uniform").pvalue > 1e-3


def test_a_models_generator_is_the_same_for_a_sample_and_shares_nothing_with_the_next():
    sampler = Sampler(1, {})
    assert np.array_equal(sampler.rng("s", 5).random(9), sampler.rng("s", 5).random(9))
    assert not set(sampler.rng("s", 5).random(1000)) & set(sampler.rng("s", 6).random(1000))


@given(st.floats(-30, 30), st.floats(0.01, 5), st.floats(1e-6, 1 - 1e-6))
def test_truncation_agrees_with_scipys_truncated_normal_far_into_the_tails(lower, width, u):
    ours = Truncated(stats.norm(), lower, lower + width).ppf(np.array([u]))[0]
    assert abs(ours - stats.truncnorm(lower, lower + width).ppf(u)) < 1e-8


def test_truncating_a_discrete_distribution_keeps_both_ends():
    values = Truncated(stats.randint(0, 10), 2, 5).ppf((np.arange(400) + 0.5) / 400)
    assert np.bincount(values.astype(int)).tolist() == [0, 0, 100, 100, 100, 100]
