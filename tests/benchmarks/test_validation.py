"""The three test cases of Clare et al., with real runs."""

import numpy as np
import pytest
from scipy import stats

import mlmf_hpc
from mlmf_hpc import examples

pytestmark = pytest.mark.benchmark

BEST_SETTINGS = '[method]\nestimator = "auto"\nsampler = "sobol"\nemulator = true\n'


def costs(project, example, *edits):
    """Core-seconds: measured for MLMF and MLMC, and forecast from MLMF's runs for Monte Carlo."""
    examples.copy(example, project.folder / example)
    file = f"{example}/campaign.toml"
    for edit in edits:
        project.edit(*edit, name=file)
    planned = project.json("plan", file, "--dir", "mlmf")["forecasts"]
    result = project.json("run", file, "--dir", "mlmf")
    after = project.json("plan", file, "--dir", "mlmf")["forecasts"]
    multilevel = mlmf_hpc.Campaign.load(project.folder / file).replace(method={"estimator": "mlmc"})
    found = {"mlmf": result["core_seconds"]["models"]}
    found["mlmc"] = mlmf_hpc.run(multilevel, project.folder / "mlmc").core_seconds.models
    for name, estimator, forecasts in ("mc", "mc", after), ("planned", "mlmf", planned):
        [found[name]] = [3600 * f["core_hours"] for f in forecasts if (f["estimator"], f["factor"]) == (estimator, 1)]
    worst = {key: max(output[key] for output in result["outputs"].values()) for key in ("standard_error", "bias")}
    print(f"\n{example}: {found} {worst} {result['warnings']}")
    assert found["mlmf"] < found["mlmc"]
    return found


@pytest.mark.parametrize("example", ["runup", "beach"])
def test_mlmf_costs_less_than_mlmc(project, example):
    costs(project, example)


def test_the_wave_at_the_papers_levels_costs_a_hundredth_of_monte_carlo_and_has_the_exact_cdf(project):
    found = costs(project, "wave", ("[4, 5, 6, 7]", "[4, 5, 6, 7, 8, 9, 10]"), (BEST_SETTINGS, ""))
    assert found["mc"] > 100 * found["mlmf"]
    manning = stats.truncnorm(-3, np.inf, 0.03, 0.01)
    for name, output in project.json("result", "mlmf", "--cdf")["outputs"].items():
        probabilities, levels = np.array([[q["probability"], q["value"]] for q in output["quantiles"]]).T
        exact = manning.cdf(np.sqrt(levels ** (7 / 3) * 3 / 7 / (3600 - int(name[1:]))))
        error = np.sqrt(np.mean((exact - probabilities) ** 2))
        print(f"{name}: mean {output['mean']:.5f}, CDF error {error:.5f} RMS")
        assert error < 0.01
        assert (np.diff(levels) >= 0).all()
