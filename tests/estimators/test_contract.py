"""What every estimator must do."""

import csv
from collections import defaultdict

import numpy as np
import pytest

from mlmf_hpc.estimators.columns import Hierarchy
from mlmf_hpc.estimators.registry import ESTIMATORS
from mlmf_hpc.tuning import DEFAULT_TUNING
from tests.known import problems
from tests.support.simulation import coverage, simulate
from tests.support.tables import estimation_of

each_estimator = pytest.mark.parametrize("estimator", [*ESTIMATORS, "auto"])


@each_estimator
def test_with_sobol_points_it_meets_a_tight_target_at_balanced_lengths(estimator):
    campaign, mean = problems.smooth(0.001, estimator=estimator, sampler="sobol")
    last = simulate(campaign)[1][-1]
    assert abs(last.estimate.mean[0] - mean) < 4 * last.estimate.standard_error[0] <= 4 * 0.001 / 2**0.5
    assert all(n <= 32 or n.bit_count() == 1 for n in last.lengths.values())
    assert max(last.lengths.values()) < 1e5


@each_estimator
def test_it_meets_the_target_near_the_exact_mean_and_no_column_shrinks(estimator):
    campaign, mean = problems.smooth(0.005, estimator=estimator)
    _, history = simulate(campaign)
    estimate = history[-1].estimate
    assert estimate.variance[0] <= 0.005**2 / 2
    assert abs(estimate.mean[0] - mean) < 4 * estimate.standard_error[0]
    for current in history:
        assert all(n <= current.following[c] <= 4 * max(n, 4) for c, n in current.lengths.items())


@each_estimator
def test_its_terms_add_up_to_its_mean(estimator):
    _, history = simulate(problems.smooth(0.01, estimator=estimator).campaign)
    estimate = history[-1].estimate
    values = estimate.outputs.scalars.values
    total = sum(weight * values(column, 0, length).mean() for column, length, weight in estimate.combination.terms)
    assert total == pytest.approx(estimate.mean)


@each_estimator
def test_its_answer_does_not_depend_on_units(estimator):
    def scaled(factor):
        def high(inputs, level):
            return factor * problems.smooth_high(inputs, level)

        inputs = problems.smooth().campaign.inputs
        campaign = problems.two_models(high, problems.smooth_low, inputs, 0.02 * factor, estimator=estimator)
        return simulate(campaign)[1][-1].estimate.mean[0] / factor

    assert scaled(2.0**-40) == pytest.approx(scaled(2.0**40), abs=1e-3)


@pytest.mark.parametrize("problem", problems.PROBLEMS)
@pytest.mark.slow
def test_interval_covers_exact_mean_in_about_95_of_100_seeds(problem):
    # 88 is three standard deviations below 95.
    assert coverage(*problems.PROBLEMS[problem](0.04), seeds=100)[0] >= 0.88


def test_mlmf_with_one_model_is_mlmc():
    campaign = problems.smooth(0.02).campaign
    alone = simulate(campaign.replace(models=campaign.models[:1]))[1][-1]
    multilevel = simulate(campaign.replace(method={"estimator": "mlmc"}))[1][-1]
    assert (alone.lengths, alone.estimate.mean) == (multilevel.lengths, multilevel.estimate.mean)


def test_a_useless_model_is_dropped_and_a_good_one_pays():
    def cost(problem, estimator):
        return simulate(problem(0.003, estimator=estimator).campaign)[0].runs.allocated()

    assert cost(problems.useless, "mlmf") < 1.05 * cost(problems.useless, "mlmc")
    assert cost(problems.smooth, "mlmf") < 0.2 * cost(problems.smooth, "mlmc")


@pytest.mark.parametrize(
    ("file", "levels", "least_gain"),
    [
        ("nonbreaking-wave-runs.csv", (4, 5, 6, 7, 8), 1.5),
        (
            "nonbreaking-wave-runs-fixed-inlet.csv",
            (4, 5, 6, 7),
            0.99,
        ),  # The cheap model barely helps here, and is followed a little in case it does.
    ],
)
def test_allocations_on_real_pilot_runs_are_sound(reference, file, levels, least_gain):
    table = defaultdict(list)
    with (reference / "solvers" / file).open() as lines:
        for model, level, _sample, _manning, *numbers in list(csv.reader(lines))[1:]:
            table[model, int(level)].append(list(map(float, numbers)))
    hierarchy = Hierarchy(levels, {"xbeach": levels, "sfincs": levels})
    pilot = ESTIMATORS["mlmf"](hierarchy, DEFAULT_TUNING).pilot(60)
    costs = {column: np.array(table[column.model, column.level])[:, 4].mean() for column in pilot}
    values = {column: np.array(table[column.model, column.level])[:, :4] for column in pilot}
    totals, tolerance = {}, np.full(4, 1e-3**2 / 2)
    for name in ("mc", "mlmc", "mlmf"):
        estimator = ESTIMATORS[name](hierarchy, DEFAULT_TUNING)
        data = estimation_of(estimator, values, cost=costs.get).of_value.quantity
        lengths = estimator.allocate(data, estimator.pilot(60), tolerance, estimator.pilot(60))
        assert all(60 <= n < 1e7 for n in lengths.values())
        totals[name] = sum((n - 60) * costs[column] for column, n in lengths.items())

    # The paper's variance, from plain least squares, is met by the MLMF lengths.
    variance = np.zeros(4)
    for step in range(len(levels)):
        high, low = (hierarchy.difference(model, step) for model in hierarchy.models)
        y = values[high.plus] - (values[high.minus] if step else 0)
        n, m = lengths[high.plus], max(lengths[low.plus], lengths[high.plus])
        for output in range(4):
            regressors = np.column_stack([np.ones(60), *(values[column][:, output] for column in low.columns)])
            unexplained = np.linalg.lstsq(regressors, y[:, output])[1][0] / 59
            variance[output] += unexplained / n + (y[:, output].var(ddof=1) - unexplained) / m
    assert 0.7 < (variance / tolerance).max() <= 1.01
    assert totals["mlmf"] * least_gain < totals["mlmc"] < totals["mc"]
