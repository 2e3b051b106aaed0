import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mlmf_hpc import Campaign, InputError
from tests.known.problems import NORMAL, UNIFORM

GUMBEL = {"distribution": "gumbel", "location": 6612, "scale": 1316}
SEA = {"distribution": "conditional_weibull", "location": 1.97, "scale": 0.0157, "shape": 0.57}
EMPIRICAL = {"distribution": "empirical", "values": [0, 1, 3], "tail_probability": 0.1, "scale": 1, "shape": 0.1}
POISSON = {"distribution": "scipy", "name": "poisson", "parameters": {"mu": 2}}


def uniform(lower, upper):
    return {"distribution": "uniform", "lower": lower, "upper": upper}


def sampler(**keys):
    model = {"name": "m", "python": "m.py:f"}
    return Campaign(outputs=["y"], target={"samples": 2}, method={"sampler": "sobol"}, models=[model], **keys).sampler()


def drawn(count=2**15, **keys):
    made = sampler(**keys)
    values, weights = made.weighted("s", 0, count)
    return dict(zip(made.names, values.T, strict=True)), weights, made.inputs.left_out


def sea(level):
    return np.exp((1.97 / 0.0157) ** 0.57 - (level / 0.0157) ** 0.57)


@pytest.mark.parametrize(
    ("own", "proposal", "level", "tail", "covered"),
    [
        (NORMAL, {"distribution": "tail", "lower": 6}, 6.2, stats.norm.sf, (6, np.inf)),
        (NORMAL, NORMAL | {"mean": 2, "std": 2}, 4, stats.norm.sf, (-np.inf, np.inf)),
        (NORMAL | {"lower": 0}, uniform(-5, 6), 4, stats.halfnorm.sf, (0, 6)),
        (GUMBEL, uniform(6000, 24000), 18000, stats.gumbel_r(6612, 1316).sf, (6000, 24000)),
        (
            GUMBEL,
            {"distribution": "split", "lower": 4000, "middle": 9000, "upper": 30000},
            18000,
            stats.gumbel_r(6612, 1316).sf,
            (4000, 30000),
        ),
        (SEA | {"maximum_of": 7.24}, uniform(2, 7), 5, lambda m: 1 - (1 - sea(m)) ** 7.24, (2, 7)),
        (
            NORMAL | {"upper": 1, "maximum_of": 3},
            uniform(0, 1),
            0.9,
            lambda x: 1 - (stats.norm.cdf(x) / stats.norm.cdf(1)) ** 3,
            (0, 1),
        ),
        (
            EMPIRICAL,
            uniform(0.5, 30),
            9,
            lambda x: np.interp(x, [0, 1], [1, 0.55]) if x < 1 else 0.1 * stats.genpareto.sf(x - 3, 0.1),
            (0.5, 30),
        ),
        (
            {"distribution": "beta", "alpha": 1, "beta": 1, "rescale": [{"probability": 0.01, "value": 2}]},
            uniform(0, 2),
            1.45,
            lambda x: np.interp(x, [0, 0.9, 2], [1, 0.1, 0.01]),
            (0, 2),
        ),
        (
            {"distribution": "bernoulli", "probability": 0.01},
            {"distribution": "bernoulli", "probability": 0.5},
            0.5,
            stats.bernoulli(0.01).sf,
            (-1, 1),
        ),
        (POISSON, {"distribution": "tail", "lower": 8}, 9, stats.poisson(2).sf, (7, np.inf)),
        (
            POISSON | {"maximum_of": 4},
            POISSON | {"parameters": {"mu": 5}},
            7,
            lambda k: 1 - stats.poisson(2).cdf(k) ** 4,
            (-1, np.inf),
        ),
    ],
)
def test_weights_give_the_inputs_own_probabilities(own, proposal, level, tail, covered):
    inputs, weights, left_out = drawn(inputs={"x": own | {"proposal": proposal}})
    assert np.mean(weights * (inputs["x"] > level)) == pytest.approx(tail(level) - tail(covered[1]), rel=0.01)
    assert weights.mean() == pytest.approx(tail(covered[0]) - tail(covered[1]), rel=0.01)
    assert left_out == pytest.approx(1 - tail(covered[0]) + tail(covered[1]), rel=1e-6, abs=1e-12)


def test_the_conditional_weibull_gives_the_published_sea_levels():
    own = sampler(inputs={"x": SEA}).inputs.marginals["x"]
    assert own.ppf(1 - 1 / (7.24 * np.array([10, 100, 10000]))) == pytest.approx([3.007, 3.641, 5.061], abs=1e-3)


TAIL, RANGE = {"distribution": "tail", "lower": stats.norm.ppf(0.9)}, uniform(stats.norm.ppf(0.9), 7)


@pytest.mark.parametrize("proposals", [(TAIL, None), (None, RANGE), (TAIL, TAIL), (TAIL, RANGE), (RANGE, RANGE)])
def test_dependent_inputs_keep_their_joint_tail(proposals):
    inputs = {name: NORMAL | {"proposal": own} for name, own in zip("ab", proposals, strict=True)}
    found, weights, left_out = drawn(
        inputs=inputs, dependence=[{"inputs": ["a", "b"], "family": "gumbel", "theta": 1.6}]
    )
    both = np.minimum(found["a"], found["b"]) > stats.norm.ppf(0.99)
    assert np.mean(weights * both) == pytest.approx(0.004620, rel=0.03)
    assert 1 - left_out == pytest.approx(0.1 if None in proposals else 0.9**2 ** (1 / 1.6) - 0.8)


@pytest.mark.parametrize(
    "group",
    [
        {"inputs": ["a", "c", "b"], "family": "gaussian", "correlation": [[1, 0.1, 0.8], [0.1, 1, 0.3], [0.8, 0.3, 1]]},
        {
            "inputs": ["a", "b"],
            "family": "mixture",
            "share": 0.3,
            "correlation": 0,
            "second_correlation": 0.7,
            "mean_x": 2,
            "mean_y": -1,
            "std_x": 1,
            "std_y": 2,
        },
    ],
)
def test_a_proposal_on_a_later_member_of_a_group_leaves_the_dependence_as_it_was(group):
    def moments(extra):
        found, weights, _ = drawn(inputs={"a": UNIFORM, "b": UNIFORM | extra, "c": UNIFORM}, dependence=[group])
        return [np.mean(weights * found["a"] ** 3 * found[name]) for name in "bc"]

    assert moments({"proposal": {"distribution": "split", "middle": 0.8, "upper": 1}}) == pytest.approx(
        moments({}), abs=1e-3
    )


STORMS = [
    {"name": "surge", "per_year": 3, "share": 1, "inputs": {"x": NORMAL | {"proposal": uniform(1, 7)}}},
    {"name": "river", "share": 1, "inputs": {"x": NORMAL | {"mean": 2}}},
]


def test_the_frequencies_of_event_types_add():
    found, weights, left_out = drawn(events=STORMS, inputs={"y": UNIFORM})
    assert 4 * np.mean(weights * (found["x"] > 2)) == pytest.approx(3 * stats.norm.sf(2) + 0.5, rel=0.01)
    assert (found["event"].mean(), left_out) == pytest.approx((0.5, 0.75 * stats.norm.cdf(1)))


@given(st.integers(0, 10**6), st.integers(1, 20), st.integers(1, 20))
def test_a_weighted_sample_does_not_depend_on_its_batch(start, first, second):
    made, middle = sampler(events=STORMS), start + first
    parts = [np.column_stack(made.weighted("s", *ends)) for ends in [(start, middle), (middle, middle + second)]]
    assert np.array_equal(np.vstack(parts), np.column_stack(made.weighted("s", start, middle + second)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"inputs": {"x": NORMAL | {"proposal": {"distribution": "tial"}}}}, "inputs.x.proposal.distribution .* tail"),
        ({"inputs": {"x": NORMAL | {"proposal": {"distribution": "tail"}}}}, "inputs.x.proposal needs lower"),
        ({"inputs": {"x": UNIFORM | {"proposal": uniform(2, 3)}}}, "proposal has no probability"),
        ({"inputs": {"x": NORMAL | {"proposal": POISSON}}}, "must be continuous"),
        (
            {"inputs": {"x": NORMAL | {"proposal": {"distribution": "split", "middle": 3, "upper": 2}}}},
            "proposal.middle",
        ),
        (
            {
                "inputs": {
                    "x": UNIFORM | {"proposal": {"distribution": "histogram", "edges": [0, 0.5, 1], "weights": [0, 1]}}
                }
            },
            "never draws",
        ),
        ({"inputs": {"x": EMPIRICAL | {"values": [0, 1, 1, 3], "proposal": uniform(0, 9)}}}, "repeats"),
        ({"inputs": {"x": NORMAL | {"proposal": NORMAL | {"proposal": NORMAL}}}}, "one too many"),
        ({"inputs": {"x": POISSON | {"proposal": POISSON | {"parameters": {"mu": 2, "loc": 0.5}}}}}, "lie between"),
        ({"events": STORMS, "inputs": {"event": NORMAL}}, "rename it"),
        ({"events": STORMS, "events_per_year": 3}, "give each type its per_year"),
        ({"events": [*STORMS, {"name": "calm", "share": 1}]}, r"events\[2\].inputs lacks x"),
        ({"events": [*STORMS, {"name": "calm"}]}, "share for every type"),
        (
            {
                "inputs": dict.fromkeys("ab", NORMAL | {"proposal": NORMAL}),
                "dependence": [{"inputs": ["a", "b"], "family": "gaussian", "correlation": [[1, 0], [0, 1]]}],
            },
            "allows one proposal",
        ),
    ],
)
def test_a_mistake_names_its_place(keys, message):
    with pytest.raises(InputError, match=message):
        sampler(**keys)
