"""What must hold for every statistic and every method, whatever the problem and the seed."""

from typing import NamedTuple

import numpy as np
import pytest

import mlmf_hpc
from mlmf_hpc import Campaign
from mlmf_hpc.analysis.reported import REPORTED
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.tuning import Tuning
from tests.known import families, problems
from tests.known.problems import NORMAL
from tests.support.simulation import maps, simulate, statistics

PROBABILITIES = [0.1, 0.5, 0.9]
PERIODS = [20]
THRESHOLDS = np.array([1.5, 2.5])


def skewed(load, size):
    return np.exp(0.5 * load) + 0.2 * size


def breach(load, size):
    return 0.2 * np.exp(0.3 * size) + 3 * (load > 1.3)


def polder(load, size):
    return np.maximum(load - 0.6, 0) * np.exp(0.5 * size + 1)


SHAPES = [skewed, breach, polder]
CHANCE = {"exceed": 2.5, "epsilon": 0.2, "relative": True}
METHODS = {
    **{name: {"method": {"estimator": name}} for name in ("mc", "mlmc", "mlmf", "mfmc", "mlblue")},
    "auto and sobol": {"method": {"estimator": "auto", "sampler": "sobol"}},
    "samples": {"target": {"samples": 300}},
    "chance": {"target": CHANCE},
    "return level": {"target": {"return_period": 20, "epsilon": 0.6}},
    "skipping": {"method": {"on_failure": "skip"}},
    "given proposal": {"inputs": {"a": NORMAL | {"proposal": NORMAL | {"mean": 0.7, "std": 1.3}}, "b": NORMAL}},
    "learnt proposal": {"target": CHANCE, "method": {"proposal": "auto"}},
    "emulator": {"target": {"epsilon": 0.05}, "method": {"emulator": True}},
}


class Case(NamedTuple):
    """A campaign whose output is `scale` times a shape plus `shift`, and whose cheap model is scaled further."""

    method: str
    seed: int
    scale: float = 1.0
    shift: float = 0.0
    cheap_scale: float = 1.0
    may_emulate: bool = True

    def value(self, inputs, level, is_cheap):
        load = inputs["a"] + 0.2 * 0.4**level * inputs["b"] + is_cheap * 0.15 * np.sin(2 * inputs["b"])
        # In single precision, as a field is stored.
        values = SHAPES[self.seed % len(SHAPES)](load, inputs["b"]).astype(np.float32).astype(float)
        if self.method == "skipping":
            values[inputs["b"] > 1.7 + 0.1 * is_cheap] = np.nan
        return (self.scale * values + self.shift) * (self.cheap_scale if is_cheap else 1)

    def campaign(self, outputs=("y",), returned=lambda values, inputs: values):
        def model(name, costs, is_cheap):
            def function(inputs, level):
                return returned(self.value(inputs, level, is_cheap), inputs)

            return {"name": name, "python": function, "vectorized": True, "cost": costs}

        keys = {"inputs": {"a": NORMAL, "b": NORMAL}, "target": {"epsilon": 0.1}} | METHODS[self.method]
        target = dict(keys.pop("target"))
        if "exceed" in target:
            target["exceed"] = self.scale * target["exceed"] + self.shift
        elif "epsilon" in target:
            target["epsilon"] *= self.scale
        models = [model("high", [100, 600], False), model("low", [2, 12], True)]
        return Campaign(levels=[0, 1], outputs=outputs, models=models, target=target, seed=self.seed, **keys)

    @property
    def request(self):
        return Request(PROBABILITIES, (self.scale * THRESHOLDS + self.shift).tolist(), PERIODS)

    @property
    def options(self):
        tuning = Tuning() if self.may_emulate else Tuning(most_emulated_inputs=0)
        return {"may_fail": self.method == "skipping", "tuning": tuning}

    def answers(self, **keys):
        """The cost, and the value and interval of every statistic of y, in the shape's own units."""
        results = statistics(self.campaign(**keys), **self.options)
        table = table_of(results.outputs(self.request)["y"])
        for name in "mean", "quantile", "return_level":
            table[name] = (table[name] - self.shift) / self.scale
        table["standard_deviation"] /= self.scale
        return results.study.runs.allocated(), table


def table_of(output):
    """By statistic, as (3, values). The chance that is the target stands in place of the same one asked for."""
    chances = {entry.threshold: entry for entry in reversed(output.exceedance)}
    values = {
        "mean": [output.mean],
        "standard_deviation": [output.standard_deviation.value],
        "exceedance": [chances[threshold].value for threshold in sorted(chances)],
        "quantile": [entry.value for entry in output.quantiles],
        "return_level": [entry.value for entry in output.return_levels],
    }
    ends = families.intervals_of_number(output)
    ends["exceedance"] = np.array([chances[threshold].ci95 for threshold in sorted(chances)]).T
    assert values.keys() == {kind.name for kind in REPORTED}
    return {name: np.vstack([np.array(values[name], float), ends[name]]) for name in values}


def table_of_map(layers):
    names = [kind.name for kind in REPORTED]
    return {name: np.array([np.ravel(layers[name + end]) for end in ("", "_low", "_high")]) for name in names}


def assert_same(first, second, tolerance=1e-5):
    for name, table in first.items():
        np.testing.assert_allclose(second[name], table, rtol=tolerance, atol=tolerance, err_msg=name)


# Each method meets one shape here, and all of them among the slow tests.
each_case = pytest.mark.parametrize(
    "case",
    [
        pytest.param(Case(method, seed), id=f"{method}-{seed}", marks=[pytest.mark.slow] * (seed != position % 3))
        for position, method in enumerate(METHODS)
        for seed in range(3)
    ],
)


def drawn(case, low, high):
    return float(np.random.default_rng([case.seed, len(case.method)]).uniform(low, high))


@each_case
def test_scaling_and_shifting_an_output_scales_and_shifts_its_intervals(case):
    scale = 10 ** drawn(case, -6, 6)
    cost, table = case.answers()
    moved_cost, moved = case._replace(scale=scale, shift=scale * drawn(case, -100, 100)).answers()
    assert moved_cost == cost
    assert_same(table, moved)


@each_case
def test_scaling_a_cheap_model_changes_neither_the_answer_nor_the_cost(case):
    cost, table = case.answers()
    for cheap_scale in 1 / 0.3048, 10 ** drawn(case, -6, 6):
        scaled_cost, scaled = case._replace(cheap_scale=cheap_scale).answers()
        assert scaled_cost == cost
        assert_same(table, scaled)


@each_case
def test_a_number_and_a_field_of_one_cell_agree(case):
    # A field's rare events are searched for on real runs, so the number's must be too.
    case = case._replace(may_emulate=case.method != "learnt proposal")
    cost, table = case.answers()
    field = case.campaign([{"name": "y", "field": True}], lambda values, inputs: values[:, None])
    layers, study = maps(field, case.request, **case.options)
    assert study.runs.allocated() == cost
    assert_same(table, table_of_map(layers))


@each_case
def test_an_interval_does_not_depend_on_the_order_of_the_outputs(case):
    def others(values, inputs):
        return {"y": values, "steady": 2.4 + 0.2 * inputs["b"] + 0 * values, "jumpy": 2 * (values > 1) + values}

    def in_order(names):
        return case.answers(outputs=names, returned=lambda *run: [others(*run)[name] for name in names])

    cost, table = in_order(["y", "steady", "jumpy"])
    other_cost, other = in_order(["jumpy", "steady", "y"])
    assert other_cost == cost
    assert_same(table, other)


@pytest.mark.parametrize("estimator", ["mc", "mlmc", "mlmf", "mfmc"])
@pytest.mark.parametrize("seed", range(3))
def test_a_second_output_does_not_change_a_mean_in_its_last_digit(estimator, seed):
    case = Case(estimator, seed)
    alone = simulate(case.campaign())[1][-1].estimate
    with_a_copy = simulate(case.campaign(["y", "copy"], lambda values, inputs: [values, values]))[1][-1].estimate
    assert with_a_copy.mean[0] == alone.mean[0]


@each_case
def test_a_stored_campaign_with_a_number_and_a_field_reopens_to_its_last_decision(case, tmp_path):
    outputs = ["y", {"name": "cell", "field": True}]
    campaign = case.campaign(outputs, lambda values, inputs: {"y": values, "cell": values[:, None]})
    at_the_end = mlmf_hpc.run(campaign, tmp_path / "study", site="serial")
    opened = StoredCampaign.open(tmp_path / "study")
    again = opened.planner.decide(opened.lengths())
    assert again.verdict == at_the_end.status == "converged"
    assert again.planner.study.shape == opened.study.shape
    assert (again.excess or 0) == pytest.approx(opened.ledger.last("round")["excess"] or 0, rel=1e-9)
    asked = {"quantiles": PROBABILITIES, "exceed": THRESHOLDS, "return_periods": PERIODS}
    result = mlmf_hpc.load_result(tmp_path / "study", **asked)
    dataset = result.to_xarray()
    layers = {name.removeprefix("cell_"): dataset[name].values for name in dataset if name.startswith("cell_")}
    assert_same(table_of(result["y"]), table_of_map(layers), tolerance=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_mlblue_costs_the_same_whatever_the_units_of_five_models(seed):
    def cost(factors):
        models = [
            dict(model) | {"python": lambda inputs, level, f=model.python, factor=factor: factor * f(inputs, level)}
            for model, factor in zip(campaign.models, factors, strict=True)
        ]
        return simulate(campaign.replace(models=models, target={"epsilon": 0.002 * factors[0]}))[0].runs.allocated()

    campaign = problems.polynomial(estimator="mlblue").campaign.replace(seed=seed)
    assert cost([1e-4, 1, 1, 1000, 1]) == pytest.approx(cost([1, 1, 1, 1, 1]), rel=0.01)


def test_a_return_level_is_judged_by_the_estimator_that_is_asked_and_not_the_first():
    campaign = Case("return level", 0).campaign()
    last = simulate(campaign)[1][-1]
    fresh = type(last.planner).of(campaign, last.planner.study.runs)
    fresh.reshaped(fresh.study.changed(estimator="mlmc").shape).decide(last.lengths)
    assert fresh.decide(last.lengths).excess == last.excess


def test_a_constant_output_has_no_spread_whatever_its_cheap_model_does():
    campaign = Case("mlmf", 0).campaign()
    constant = dict(campaign.models[0]) | {"python": lambda inputs, level: 0 * inputs["a"] - 7}
    cheap = dict(campaign.models[1]) | {"python": Case("mlmf", 2).campaign().models[1].python}
    y = statistics(campaign.replace(models=[constant, cheap])).outputs(Request())["y"]
    assert (y.mean, y.standard_deviation.value) == (-7, 0)
