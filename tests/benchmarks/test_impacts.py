"""Damage for each building and zone: how often its intervals hold, and what a large study takes."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import rasterio

from mlmf_hpc.analysis.impacts import Impacts
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.fields.grid import UNIT, Grid
from mlmf_hpc.impacts.inventory import Curve, Exposure, Inventory, Reading
from mlmf_hpc.impacts.losses import Members
from mlmf_hpc.sources.damage import Damage
from tests.benchmarks.test_maps import measured
from tests.known import storms
from tests.support.hazard import finest_inputs
from tests.support.seeds import each_seed
from tests.support.shortfalls import known_shortfall
from tests.support.simulation import simulate

pytestmark = pytest.mark.benchmark

SEEDS = 100
# The method was tried on lower seeds.
FIRST_SEED = 1000
BUILDINGS = 400
ZONES = 20
PERIOD = 100
# Made up: one that rises smoothly, one that jumps at the floor, and one with a cellar.
CURVES = [
    Curve("house", np.array([0, 0.5, 1, 2, 4]), np.array([0, 0.25, 0.4, 0.6, 0.85])),
    Curve("shop", np.array([0, 1, 3]), np.array([0.15, 0.5, 1])),
    Curve("cellar", np.array([-0.6, 0, 2]), np.array([0, 0.1, 0.5])),
]


def town_on(depths, rng):
    """Made-up buildings in cells that some storm floods. The land's cells stand in a row, and a zone is a stretch."""
    cells = np.sort(rng.choice(np.flatnonzero(depths.any(axis=0)), BUILDINGS))
    exposure = Exposure(
        points=np.column_stack([cells + 0.5, np.full(BUILDINGS, 0.5)]),
        crs="",
        floors=rng.choice([0, 0.2, 0.5], BUILDINGS),
        values=rng.lognormal(12, 1, (1, BUILDINGS)),
        curves=rng.integers(len(CURVES), size=(1, BUILDINGS)),
    )
    return cells, Inventory("town", CURVES, exposure, Reading({}, "m", "share"))


def exact_figures(rates, water, exposure, rows):
    """By the name of a column."""
    over_floor = (water - exposure.floors) * (water > 0)
    shares = np.choose(exposure.curves[0], [np.interp(over_floor, *curve[1:], left=0) for curve in CURVES])
    starts = np.flatnonzero(np.diff(rows, prepend=-1))
    damage = np.add.reduceat(shares * (water > 0) * exposure.values[0], starts, axis=1)

    def level(values):
        order = np.argsort(-values, axis=0)
        above = (np.cumsum(rates[order], axis=0) <= 1 / PERIOD).sum(axis=0)
        return np.take_along_axis(values, order, axis=0)[above, np.arange(values.shape[1])]

    return {
        "loss_per_year{}": rates @ damage,
        "loss_flood_chance{}": -np.expm1(-rates @ (np.maximum.reduceat(over_floor, starts, axis=1) > 0)),
        f"loss_return_level{{}}_{PERIOD}": level(damage),
        f"depth_return_level{{}}_{PERIOD}": level(np.maximum.reduceat(water, starts, axis=1)),
    }


def judged(campaign, depths, rates):
    """For the buildings and the zones, and each figure: the share that hold of those that are given and not 0.

    Then the runs at the finest level, and the zones' half-widths as a share of their annual damage.
    """
    last = simulate(campaign)[1][-1]
    study, lengths = last.planner.readable(last.lengths)
    cells, inventory = town_on(depths, np.random.default_rng(campaign.seed))
    field = study.runs.fields["depth"]
    placed = SimpleNamespace(
        **{name: getattr(field, name) for name in ("output", "reader", "failed", "is_never_negative")},
        grid=Grid((1, depths.shape[1]), affine=UNIT),
    )
    output = Output(name="loss", of="depth", total="damage", curve="curves", exposure="town")
    damage = Damage(output, placed, 1.0, lambda _: inventory)
    held = []
    for rows in np.arange(BUILDINGS), np.arange(BUILDINGS) * ZONES // BUILDINGS:
        impacts = Impacts(study, last.planner.target, lengths, damage, Members.of_each(rows))
        columns = dict(impacts.columns(Request(return_periods=[PERIOD])))
        for name, exact in exact_figures(rates, depths[:, cells], inventory.exposure, rows).items():
            low, high = columns[name.format("_low")], columns[name.format("_high")]
            holds = (low <= exact * (1 + 1e-4)) & (exact * (1 - 1e-4) <= high)
            counts = (exact > 0) & np.isfinite(high)
            held.append(holds[counts].mean() if counts.any() else np.nan)
    widths = columns["loss_per_year_high"] - columns["loss_per_year_low"]
    return [*held, len(finest_inputs(last)), widths.sum() / 2 / columns["loss_per_year"].sum()]


METHODS = {
    "plain": ({"samples": 300}, (200,), {"estimator": "mc"}),
    "levels": ({"epsilon": 0.02}, (400, 200), {"estimator": "mlmc"}),
    "emulator": ({"epsilon": 0.01}, (200,), "auto"),
    "hazard": ({"return_period": PERIOD, "epsilon": 0.045}, (200,), "auto"),
}


def coverage_on_storms(reference, folder, option, method, first_seed=FIRST_SEED, seeds=SEEDS):
    known = storms.storms(reference)
    target, grids, keys = METHODS[method]
    campaign = storms.campaign(reference, folder, option, target, grids, method=keys)

    def judge(seed):
        return judged(campaign.replace(seed=first_seed + seed), known.depths[option, 200], known.rates)

    outcomes = np.ma.masked_invalid(each_seed(judge, seeds))
    held = outcomes[:, :8].mean(axis=0).filled(np.nan).reshape(2, 4)
    runs, width = np.ma.median(outcomes[:, 8:], axis=0)
    print(
        f"\n{option}, {method}: {runs:.0f} runs, zones ± {width:.0%}. Annual damage, chance, 100-year damage and depth "
        f"held for {(100 * held[0]).round(1)}% of buildings and {(100 * held[1]).round(1)}% of zones"
    )
    return held


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("option", ["none", "levee"])
def test_intervals_of_buildings_and_zones_hold_on_a_real_coast(reference, tmp_path, option, method):
    held = coverage_on_storms(reference, tmp_path, option, method)
    assert np.isfinite(held[:, :2]).all()
    if method == "levels":
        assert min(held[0].min(), held[1, :2].min()) >= 0.92
        cause = "about one run of the finest level lies beyond a zone's 100-year level"
        known_shortfall(held[1, 2:].min(), target=0.92, bound=0.88, cause=cause)
    assert np.nanmin(held) >= 0.92


MODEL = """
import numpy as np, xarray

CENTRES = 10.0 * np.arange({side}) + 5
BED = np.linspace(0, 2.5, {side}) + np.random.default_rng(0).normal(0, 0.1, ({side}, {side}))

def flood(surge):
    places = dict(y=5e6 + CENTRES, x=5e5 + CENTRES)
    return xarray.DataArray(np.maximum(surge - BED, 0), places, attrs=dict(crs="EPSG:32633"))
"""
CAMPAIGN = """
name = "{name}"
outputs = [
  {{ name = "depth", field = true }},
  {{ name = "loss", of = "depth", total = "damage", curve = "curve.csv", exposure = "{exposure}" }},
]
target.samples = {runs}
inputs.surge = {{ distribution = "gumbel", location = 1, scale = 0.4 }}
models = [{{ name = "m", python = "flood.py:flood" }}]
"""


def test_a_million_buildings_take_under_a_minute_and_a_gigabyte(project):
    """On 250,000 cells, nearly all of which flood. Each building has a floor of its own, so hardly two are alike."""
    project.write("flood.py", MODEL.format(side=500))
    project.write("curve.csv", "depth,house,shop\n0,0,0\n0.5,0.25,0.15\n1,0.4,0.3\n3,0.75,0.75\n")
    rng = np.random.default_rng(0)
    figures = []
    for count in 10**5, 10**6:
        x, y = rng.uniform(0, 5000, (2, count)).round(2)
        columns = {"id": np.arange(count), "x": 5e5 + x, "y": 5e6 + y, "value": rng.integers(10**4, 10**6, count)}
        columns |= {"type": rng.choice(["house", "shop"], count), "floor (m)": rng.random(count).round(2)}
        pd.DataFrame(columns).to_csv(project.folder / "buildings.csv", index=False)
        project.write("campaign.toml", CAMPAIGN.format(name=count, exposure="buildings.csv", runs=300))
        steps = [["run", "campaign.toml"], ["impacts", f"{count}.mlmf", "i.csv"]]
        steps.append(["impacts", f"{count}.mlmf", "i.csv", "--by", "type"])
        seconds, memory = np.transpose([measured(project, *words) for words in steps])
        print(f"\n{count:,} buildings: run, impacts and groups {seconds.round(1)} s, {(memory / 1e6).round()} MB")
        figures.append((seconds, memory))
    (few_seconds, _), (seconds, memory) = figures
    assert (seconds <= 12 * few_seconds).all()
    assert memory.max() <= 1e9
    assert seconds[1] <= 60


def test_a_national_raster_takes_no_longer_than_its_clipped_part(project):
    """400 km each way in pixels of 20 m, over a model of 1 km²."""
    project.write("flood.py", MODEL.format(side=100))
    project.write("curve.csv", "depth,damage\n0,0\n3,1\n")
    block = np.ones((1000, 20_000), np.uint8)
    for name, side in ("national", 20_000), ("clipped", 50):
        margin = 20 * (side - 50) // 2
        place = rasterio.Affine(20, 0, 5e5 - margin, 0, -20, 5e6 + 1000 + margin)
        keys = {"count": 1, "dtype": "uint8", "crs": "EPSG:32633", "transform": place, "compress": "deflate"}
        with rasterio.open(project.folder / f"{name}.tif", "w", "GTiff", side, side, **keys) as file:
            for top in range(0, side, len(block)):
                file.write(block[:side, :side], 1, window=((top, min(top + len(block), side)), (0, side)))
    seconds = {"national": [], "clipped": []}
    for attempt in range(5):
        for name, taken in seconds.items():
            project.write("campaign.toml", CAMPAIGN.format(name=f"{name}{attempt}", exposure=f"{name}.tif", runs=20))
            taken.append(measured(project, "run", "campaign.toml")[0])
    national, clipped = map(min, seconds.values())
    print(f"\nA national raster: {national:.2f} s; its clipped part: {clipped:.2f} s")
    means = [project.json("result", f"{name}0.mlmf")["outputs"]["loss"]["mean"] for name in seconds]
    assert means[0] == pytest.approx(means[1])
    assert national <= 1.1 * clipped  # Two runs of one command differ by this much.
