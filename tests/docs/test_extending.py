"""The examples of docs/architecture.md, each with its one registration, through the real store."""

import math

import pytest

import mlmf_hpc
from mlmf_hpc import Campaign
from mlmf_hpc.analysis import reported
from mlmf_hpc.inference.estimation import Integrand
from mlmf_hpc.inference.statistics.interval import Interval
from mlmf_hpc.planning.learners import LEARNERS
from mlmf_hpc.planning.targets import TARGETS
from tests.known.problems import NORMAL
from tests.support.pages import ROOT, blocks

SHOWN = {block.file: block.text for block in blocks(ROOT / "docs/architecture.md")}


def names_in(file):
    names = {}
    exec(SHOWN[file], names)
    return names


@pytest.fixture
def register():
    """Puts an entry first in one of the lists, for this test."""
    changed = []

    def put(listed, entry):
        changed.append(listed)
        listed.insert(0, entry)

    yield put
    for listed in changed:
        del listed[0]


def always_applying(kind):
    """The examples' keys are in no campaign file."""
    return type(kind.__name__, (kind,), {"applies_to": staticmethod(lambda campaign: True)})


def campaign():
    """The high-fidelity model's number and cell are normal, with a mean of 3 and a standard deviation of 4."""

    def model(name, error, cost):
        def function(inputs, level):
            values = 3 + 4 * inputs["a"] + error * inputs["b"]
            return {"y": values, "cell": values[:, None]}

        return {"name": name, "python": function, "vectorized": True, "cost": [cost]}

    return Campaign(
        outputs=["y", {"name": "cell", "field": True}],
        inputs={"a": NORMAL, "b": NORMAL},
        models=[model("high", 0, 100), model("middle", 0.3, 30), model("low", 0.6, 1)],
        target={"epsilon": 0.2},
    )


def test_a_statistic_appears_in_results_and_maps(register, tmp_path):
    register(reported.REPORTED, eval(SHOWN["registration.py"], vars(reported) | names_in("root_mean_square.py")))
    result = mlmf_hpc.run(campaign(), tmp_path / "study", site="serial")
    statistic = result["y"].statistics["root_mean_square"]
    low, high = statistic.ci95
    assert abs(statistic.value - math.hypot(3, 4)) < high - low < 1
    assert result.to_xarray()["cell_root_mean_square_high"].item() == pytest.approx(high, rel=1e-4)


def test_a_target_decides_when_to_stop(register, tmp_path):
    register(TARGETS, always_applying(names_in("half_width.py")["HalfWidth"]))
    low, high = mlmf_hpc.run(campaign(), tmp_path / "study", site="serial")["y"].ci95
    # The usual target would leave a half-width of about 0.28.
    assert 0.15 < (high - low) / 2 <= 0.2


def test_a_learners_stage_is_run_stored_and_opened_again(register, tmp_path):
    register(LEARNERS, always_applying(names_in("cheapest_control.py")["CheapestControl"]))
    result = mlmf_hpc.run(campaign(), tmp_path / "study", site="serial")
    assert result.status == "converged"
    assert (
        result.estimator_reason
        == "The estimate rests on fresh runs at the finest level, with low at level 0 as a control"
    )
    assert abs(result["y"].mean - 3) < 4 * result["y"].standard_error
    assert mlmf_hpc.load_result(tmp_path / "study").outputs == result.outputs


def test_a_further_probability_may_be_of_booleans_and_stays_within_0_and_1(register, tmp_path):
    class IsHuge(Integrand):
        def function(self, estimation):
            return lambda values, column: values > 10

    class ChanceOfHuge:
        is_huge = IsHuge()

        def estimate(self, estimation):
            chance = estimation.mean_of(self.is_huge).mean[None]
            return Interval(chance, chance - 1, chance + 1)

    entry = reported.Reported("huge", "chance of over 10", reported.Scale.PROBABILITY, lambda asked: ChanceOfHuge())
    register(reported.REPORTED, entry)
    result = mlmf_hpc.run(campaign(), tmp_path / "study", site="serial")
    assert result["y"].statistics["huge"].ci95 == (0, 1)
    assert result.to_xarray()["cell_huge_high"].item() == 1
