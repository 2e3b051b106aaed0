"""The real XBeach and SFINCS, which must be on the PATH."""

from collections import Counter

import numpy as np
import pytest
import rasterio
import xarray

from mlmf_hpc import examples
from mlmf_hpc.models.solvers import rivers
from tests.support import decks
from tests.support.generated import campaigns, sfincs, xbeach
from tests.support.generated.campaigns import needs_solvers

pytestmark = [pytest.mark.benchmark, needs_solvers]

# Each adaptor and its comparison were made on lower seeds.
FIRST_SEED = {sfincs: 30_000, xbeach: 50_000}


def wrong_cases(solver, count, folder):
    """The features of each."""
    wrong = []
    kinds = Counter()
    for seed in range(FIRST_SEED[solver], FIRST_SEED[solver] + count):
        case = solver.generate(folder / str(seed), seed)
        if lines := campaigns.faults(case, solver.truths):
            print(f"\nseed {seed}: {lines}")
            wrong.append(case.features)
        kinds[case.refusal or "compared"] += 1
    print(f"\n{solver.__name__}: {dict(kinds)}, {len(wrong)} wrong")
    return wrong


def test_generated_sfincs_decks_give_what_they_give_by_hand(tmp_path):
    assert wrong_cases(sfincs, 300, tmp_path) == []


@pytest.fixture(scope="module")
def wrong_in_xbeach(tmp_path_factory):
    return wrong_cases(xbeach, 100, tmp_path_factory.mktemp("xbeach"))


def test_generated_xbeach_decks_differ_only_where_its_time_steps_do(wrong_in_xbeach):
    assert not any(features["fixed_steps"] for features in wrong_in_xbeach)
    assert len(wrong_in_xbeach) <= 1


@pytest.mark.xfail(strict=True, reason="shorter windows change XBeach's time steps, to which a slumping dune responds")
def test_generated_xbeach_decks_give_what_they_give_by_hand(wrong_in_xbeach):
    assert wrong_in_xbeach == []


@pytest.mark.timeout(7200)
def test_the_inlet_gives_monte_carlos_map_for_less(project):
    examples.copy("inlet", project.folder / "inlet")
    text = (project.folder / "inlet/campaign.toml").read_text()

    def run(estimator, epsilon):
        """A second call for one estimator goes on from the first. Returns the core-seconds, and the map."""
        project.write("inlet/campaign.toml", text + f'\n[method]\nestimator = "{estimator}"\n')
        arguments = "inlet/campaign.toml", "--dir", estimator, "--epsilon", str(epsilon), "--workers", "1"
        result = project.json("run", *arguments)
        project.mlmf("maps", estimator, f"{estimator}-{epsilon}.nc")
        counts = [(own["model"], own["level"], own["count"]) for own in result["runs"]]
        print(f"\n{estimator} {epsilon}: {result['core_seconds']} {counts} {result['outputs']} {result['warnings']}")
        assert result["status"] == "converged"
        return result["core_seconds"]["models"], xarray.load_dataset(project.folder / f"{estimator}-{epsilon}.nc")

    cost, maps = run("mlmf", 0.04)
    run("mlmc", 0.04)
    plain_cost, plain = run("mc", 0.04)
    varies = plain["depth_standard_error"] > 0
    difference = np.sqrt(((maps["depth_mean"] - plain["depth_mean"]) ** 2).where(varies).mean()).item()
    print(f"the maps of MLMF and Monte Carlo differ by {difference:.3f} m RMS")
    assert difference < 3 * 0.04  # Each has a standard error of ε/√2.
    assert cost < plain_cost / 3
    assert run("mlmf", 0.02)[0] < 1.2 * run("mlmc", 0.02)[0]  # They are alike, within the noise of timing.


CHARLESTON = """
name = "charleston"
target = {{ samples = 1 }}
outputs = ["charleston_mouth", "cooper_river", "ashley_river", {{ name = "depth", units = "m", field = true }}]

[[models]]
name = "sfincs"
sfincs = "{deck}"
refine = [{factor}]
keywords = {{ manning_land = 0.055, tstart = "19890921 090000", tstop = "19890921 210000" }}
reader = {{ quantity = "max_level", dry = "bed" }}
outputs.depth.quantity = "max_depth"
"""


@pytest.mark.parametrize(("factor", "tolerance"), [(1, 0.01), (0.2, 0.5), (0.1, 0.5)])
def test_charleston_gives_its_gauges_and_a_map(project, reference, factor, tolerance):
    project.write("campaign.toml", CHARLESTON.format(deck=reference / "solvers/charleston/deck", factor=factor))
    levels = [output["mean"] for output in project.json("run", "campaign.toml")["outputs"].values()]
    print(f"\nCharleston at refine = {factor}: {levels}")
    assert levels == pytest.approx([2.315, 1.728, 1.853], abs=tolerance)
    project.mlmf("maps", "charleston.mlmf", "depth.tif")
    with rasterio.open(project.folder / "depth.tif") as file:
        assert file.crs.to_epsg() == 32617


def test_open_rivers_bring_the_piaves_coarse_grids_nearer_to_its_own(reference, tmp_path_factory, monkeypatch):
    def on_the_river(factor, surge):
        keys = {"refine": [factor], "reader": {"quantity": "max_level", "dry": "bed"}}
        keys["keywords"] = {"tstart": "20100201 070000", "tstop": "20100201 110000", "tspinup": 1800}
        keys["forcing"] = {"water_level": f"deck + {surge} * exp(-((t - 32400) / 5400)**2)", "discharge": "300"}
        model = decks.solver(reference / "solvers/piave/deck", outputs=["obs_003"], **keys)
        return model.load().function({}, 0, 1, tmp_path_factory.mktemp("run"), False)["obs_003"]

    def mean_error():
        errors = [on_the_river(factor, surge) - own[surge] for factor in (0.5, 0.25, 0.125, 0.07) for surge in own]
        return np.abs(errors).mean()

    own = {surge: on_the_river(1, surge) for surge in (0.6, 1.4)}
    with_rivers = mean_error()
    monkeypatch.setattr(rivers, "opened", lambda fine, coarse, served: coarse.bed)
    without = mean_error()
    print(f"\nthe Piave's river gauge is off by {with_rivers:.3f} m, and by {without:.3f} m on interpolated beds")
    assert with_rivers < without
