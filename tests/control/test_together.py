"""Every estimator and sampler, with every other feature, on a problem whose answer is known."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

from mlmf_hpc import Campaign, InputError, run
from mlmf_hpc.estimators import AUTO
from mlmf_hpc.estimators.registry import ESTIMATORS
from tests.known.problems import NORMAL
from tests.support.simulation import simulate

METHODS = list(itertools.product([*ESTIMATORS, AUTO], ["random", "sobol"]))
RHO, FAILS_BELOW = 0.7, -0.8

PROGRAM = """\
#!/bin/sh
exec awk -v a="$1" -v b="$2" -v l="$3" 'BEGIN {
    if (a < -0.8) exit 1
    printf "{\\"y\\": %.17g}", a + 0.5 * a * b + 0.2 * a * a / 4 ^ l > "outputs.json"
}'
"""


def low(inputs, level):
    return inputs["a"] * (1 + 0.4 * inputs["b"]) + 0.1 / 4**level


def campaign_with(features, estimator, sampler, epsilon):
    def high(inputs, level):
        a, b = inputs["a"], inputs["b"]
        return np.where((a < FAILS_BELOW) & ("skip" in features), np.nan, a + 0.5 * a * b + 0.2 * a * a / 4**level)

    proposal = {"proposal": NORMAL | {"mean": 0.5, "std": 1.2}} if "proposal" in features else {}
    return Campaign(
        levels=[0, 1],
        outputs=["y"],
        target={"epsilon": epsilon},
        method={"estimator": estimator, "sampler": sampler, "on_failure": "skip" if "skip" in features else "stop"},
        inputs={"a": NORMAL, "b": NORMAL | proposal},
        dependence=[{"inputs": ["a", "b"], "family": "gaussian", "correlation": RHO}] * ("dependent" in features),
        models=[
            {"name": "high", "python": high, "vectorized": True, "cost": [1, 4]},
            {"name": "low", "python": low, "vectorized": True, "cost": [0.05, 0.2]},
        ],
    )


def truth(features):
    lowest, square = FAILS_BELOW if "skip" in features else -np.inf, 0.5 * RHO * ("dependent" in features) + 0.05
    return integrate.quad(lambda a: (a + square * a * a) * stats.norm.pdf(a), lowest, np.inf)[0] / stats.norm.sf(lowest)


@pytest.mark.parametrize(("estimator", "sampler"), METHODS)
@pytest.mark.parametrize("features", ["proposal", "dependent", "skip", "proposal dependent skip"])
def test_each_method_is_right_with_each_way_of_sampling(features, estimator, sampler):
    _, history = simulate(campaign_with(features, estimator, sampler, 0.02), may_fail="skip" in features)
    found = history[-1].estimate
    assert history[-1].verdict == "converged"
    assert abs(found.mean[0] - truth(features)) < 4 * found.standard_error[0] <= 4 * 0.02 / np.sqrt(2)


@pytest.mark.parametrize(("estimator", "sampler"), METHODS)
@pytest.mark.slow
def test_each_method_is_right_with_all_that_and_a_program_a_budget_and_a_resume(project, estimator, sampler):
    features = "proposal dependent skip"
    campaign = campaign_with(features, estimator, sampler, 0.15)
    words = [str(project.write("solver", PROGRAM)), "{{ a }}", "{{ b }}", "{{ level }}"]
    campaign = campaign.replace(
        models=[{"name": "high", "command": words, "cost": [1, 4], "retries": 0}, campaign.models[1]]
    )
    assert run(campaign.with_target(max_core_hours=2e-5), project.directory, site="serial").status == "budget"
    result = run(campaign, project.directory, site="serial")
    assert (result.status, result.conditional_on_success) == ("converged", True)
    assert abs(result.outputs["y"].mean - truth(features)) < 4 * result.outputs["y"].standard_error


@pytest.mark.parametrize(("estimator", "sampler"), METHODS)
def test_each_method_gets_a_probability_with_proposals_and_event_types(estimator, sampler):
    events = [
        {"name": name, "share": 1, "per_year": rate, "inputs": {"a": NORMAL | {"mean": mean}}}
        for name, rate, mean in [("p", 3, 0), ("q", 1, 1)]
    ]
    campaign = campaign_with("proposal", estimator, sampler, 1).replace(
        events=events, target={"exceed": 2, "epsilon": 0.01}
    )

    def chance(a):
        density = 0.75 * stats.norm.pdf(a) + 0.25 * stats.norm.pdf(a - 1)
        return density * stats.norm.sf((2 - a - 0.05 * a * a) / abs(0.5 * a))

    found, grid = simulate(campaign)[1][-1].estimate, np.linspace(-8, 9, 1000)
    assert abs(found.mean[0] - np.trapezoid(chance(grid), grid)) < 4 * found.standard_error[0]


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"method": {"estimator": "mfmc", "adaptive_levels": True}}, "an estimator with levels"),
        ({"method": {"estimator": "mlblue"}, "target": {"samples": 10}}, "other estimators take epsilon"),
        ({"method": {"on_failure": "skip"}, "target": {"sensitivity": {"samples": 8}}}, "given success"),
        ({"emulator": True, "samples": 10, "estimator": "mc"}, "emulator needs a target of epsilon"),
        ({"method": {"emulator": True, "adaptive_levels": True}}, "cannot go with adaptive_levels"),
        ({"proposal": "auto"}, "needs a rare event"),
    ],
)
def test_a_pair_with_no_right_answer_is_refused_before_any_run(keys, reason):
    with pytest.raises(InputError, match=reason):
        campaign_with("", "mlmf", "random", 1).replace(**keys)
