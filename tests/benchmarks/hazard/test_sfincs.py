"""The Piave's 100-year map from the real SFINCS, with inputs that are fitted to a made-up record."""

import shutil

import numpy as np
import pytest
from scipy import stats

import mlmf_hpc

pytestmark = [pytest.mark.benchmark, pytest.mark.skipif(not shutil.which("sfincs"), reason="needs SFINCS on the PATH")]

CAMPAIGN = """
inputs_from = "joint.toml"
inputs.manning = {{ distribution = "uniform", lower = 0.03, upper = 0.08 }}
levels = {levels}
outputs = [{{ name = "depth", units = "m", field = true }}]
method = "auto"
target = {target}

[[models]]
name = "sfincs"
sfincs = "{deck}"
refine = {refine}
forcing.water_level = "deck + surge * exp(-((t - 32400) / 5400)**2)"
forcing.discharge = "river"
outputs.depth.quantity = "max_depth"

[models.keywords]
tstart = "20100201 070000"
tstop = "20100201 110000"
tspinup = 1800
viscosity = 0
advection = 1
manning_land = "{{{{ manning }}}}"
"""
WORKERS = 2
PERIOD = "{ return_period = 100, epsilon = 0.045 }"


@pytest.fixture
def run(reference, project):
    """Sixty years of two storms a year, in which a high surge tends to come with a high river."""
    folder = project.folder
    scores = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 120)
    surge = stats.gumbel_r(0.5, 0.2).ppf(stats.norm.cdf(scores[:, 0]))
    river = 270 * np.exp(0.45 * scores[:, 1])
    np.savetxt(folder / "storms.csv", np.column_stack([surge, river]), delimiter=",", header="surge,river", comments="")
    project.mlmf("fit", "joint", "storms.csv", "--columns", "surge,river", "--per-year", "2", "--tail", "0.3")

    def run_campaign(name, refine, target):
        deck = reference / "solvers/piave/deck"
        keys = {"levels": list(range(len(refine))), "refine": refine, "target": target, "deck": deck}
        (folder / f"{name}.toml").write_text(CAMPAIGN.format(**keys))
        return mlmf_hpc.run(mlmf_hpc.Campaign.load(folder / f"{name}.toml"), folder / f"{name}.mlmf", workers=WORKERS)

    return run_campaign


def test_the_map_agrees_with_a_large_plain_sample_on_a_coarse_grid(run):
    aimed = run("aimed", [0.125], PERIOD)
    plain = run("plain", [0.125], "{ samples = 8192 }")
    ours, theirs = (result["depth"].return_level(100) for result in (aimed, plain))
    is_wet = theirs.value.values > 0
    difference = (ours.value - theirs.value).values[is_wet]
    own, other = ((level.ci95[1] - level.ci95[0]).values[is_wet] / 2 for level in (ours, theirs))
    agreeing = np.mean(np.abs(difference) <= np.hypot(own, other))
    sizes = ", ".join(f"{100 * np.sqrt(np.mean(values**2)):.1f}" for values in (difference, own, other))
    print(f"\n{aimed.runs[-1].count} runs; {agreeing:.1%} agree; difference and both half-widths {sizes} cm")
    assert aimed.runs[-1].count <= 250
    assert agreeing >= 0.92


def test_the_map_on_the_decks_own_grid_takes_few_runs_and_little_of_the_drivers_time(run):
    result = run("fine", [0.25, 1], PERIOD)
    counts = [row.count for row in result.runs]
    driver = (result.core_seconds.allocated - result.core_seconds.models) / WORKERS
    print(f"\n{counts} runs in {result.rounds} rounds; {driver:.0f} s outside the models")
    assert result.status == "converged"
    assert counts[-1] <= 250
    assert driver < 0.05 * 60 * counts[-1]
