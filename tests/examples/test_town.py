from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

LEVELS = [0, 1, 2]


@pytest.fixture(scope="module")
def model(load_example):
    return load_example("town")


@pytest.fixture(scope="module")
def solver(load_example):
    return load_example("town", "town_solver")


@pytest.fixture(scope="module")
def terrain(load_example):
    return load_example("town", "town_terrain")


def storm(peak, **others):
    """Inputs with this highest sea level: the tide adds 1.2 m and the rise 0.2 m."""
    return {"surge": peak - 1.4, "duration": 6.0, "sea_level_rise": 0.2, "manning": 0.045, "settlement": 0.15} | others


def test_still_water_stays_still_over_a_rough_bed_with_islands(solver):
    bed = np.random.default_rng(0).uniform(-3, 2, (12, 15))
    run = solver.flood(solver.Ground(30.0, bed), 0.7, np.array([0.0, 3600.0]), np.full(2, 0.7), 0.01)
    assert run.inflow == 0
    assert run.deepest == pytest.approx(np.maximum(0.7 - bed, 0), abs=1e-6)


@pytest.mark.parametrize("manning", [0.015, 0.1])
def test_water_gained_in_an_overtopping_storm_is_what_came_from_the_sea(model, solver, terrain, manning):
    coast, sea = terrain.coast(1), model.sea_level(storm(4.2))
    start = np.where(coast.polder, coast.bed, sea[0])
    run = solver.flood(coast.ground(0.3), start, 3600 * model.HOURS, sea, manning)
    gained = (run.depth.sum(dtype=float) - np.maximum(start - coast.bed, 0).sum()) * 60**2
    assert run.depth[coast.polder].mean() > 1
    assert gained == pytest.approx(run.inflow, rel=1e-4)
    assert run.depth.min() >= -1e-6


def test_wave_over_a_dry_plane_converges_to_the_exact_solution(solver):
    # In the local-inertial equations, water that advances at a steady speed u has a depth h with
    # 3/7 h^(7/3) - 3/4 u²/g h^(4/3) = n² u² (u t - y).
    depths = np.linspace(0.03, 2, 2000)
    behind_front = (3 / 7 * depths ** (7 / 3) - 3 / 4 * 0.5**2 / 9.81 * depths ** (4 / 3)) / (0.04 * 0.5) ** 2

    def exact(y, time):
        return np.interp(0.5 * time - y, behind_front, depths, left=0)

    times, errors = np.linspace(0, 3600, 361), []
    for spacing in (80.0, 40.0, 20.0):
        y = np.arange(spacing, 2400, spacing)  # the sea's level is imposed at y = 0
        run = solver.flood(solver.Ground(spacing, np.zeros((len(y), 3))), 0.0, times, exact(0, times), 0.04)
        errors.append(np.abs(run.depth - exact(y, 3600)[:, None])[y < 1500].mean())
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.003


@pytest.mark.parametrize("spacing", [30.0, 120.0])
@pytest.mark.parametrize("face", ["west_crest", "south_crest"])
def test_flow_over_a_crest_follows_the_weir_formula_on_any_grid(solver, spacing, face):
    # A basin of 6 by 6 cells in the north-east corner is walled, but for one side with a crest 0.3 m below the sea.
    crests = {name: np.full((12, 12), -9.0) for name in ("west_crest", "south_crest")}
    crests["west_crest"][6:, 6], crests["south_crest"][6, 6:] = 9.0, 9.0
    crests[face][crests[face] == 9] = 2.0
    bed, start = np.full((12, 12), -8.0), np.full((12, 12), 2.3)
    start[6:, 6:] = -8.0
    duration = 100 * spacing
    run = solver.flood(solver.Ground(spacing, bed, **crests), start, np.array([0, duration]), np.full(2, 2.3), 0.02)
    assert run.depth[6:, 6:].mean() * 6 * spacing == pytest.approx(1.705 * 0.3**1.5 * duration, rel=0.02)


def test_basin_behind_a_crest_fills_as_a_reservoir_does_and_keeps_its_water(solver):
    times = np.linspace(0, 14400, 49)
    sea = 1.5 + np.sin(np.pi * times / 14400)
    crest, start = np.full((30, 2), -9.0), np.full((30, 2), 1.5)
    crest[3], start[3:] = 2.2, -3.0
    run = solver.flood(solver.Ground(50.0, np.full((30, 2), -3.0), south_crest=crest), start, times, sea, 0.02)
    inflow = solve_ivp(
        lambda t, _: [1.705 * max(np.interp(t, times, sea) - 2.2, 0) ** 1.5], (0, 14400), [0.0], max_step=30
    )
    assert run.depth[3:, 0].sum() * 50 == pytest.approx(inflow.y[0, -1], rel=0.02)


@pytest.mark.parametrize("level", LEVELS)
def test_polder_is_dry_until_the_sea_tops_the_settled_crest(model, terrain, level):
    polder, crest = terrain.coast(level).polder, terrain.LOW_CREST - 0.15
    assert model.storm(storm(crest - 0.03), level)["depth"].values[polder].max() == 0
    assert model.storm(storm(crest + 0.15), level)["depth"].values[polder].max() > 0.2


def test_waterfront_floods_to_the_level_of_a_slow_sea(model, terrain):
    inputs = storm(3.0, duration=10.0)
    outputs = model.storm(inputs, 2)
    quay = outputs["depth"].sel(x=slice(800, 1500), y=slice(1000, 1300))
    assert quay.count() > 100
    assert abs(quay + quay.bed - 3.0).max() < 0.02
    assert outputs["harbour"].values[6:] == pytest.approx(model.sea_level(inputs)[6:], abs=0.03)


def test_coarse_grids_cover_the_land_and_approach_the_finest_water_levels(model):
    *coarse, fine = (model.storm(storm(3.8), level)["depth"] for level in LEVELS)
    errors = []
    for depth in coarse:
        held = depth.reindex(x=fine.x, y=fine.y, method="nearest")
        assert held.notnull().values[fine.notnull().values].all()
        on_fine = np.where(held > 0, np.maximum(held.values + held.bed.values - fine.bed.values, 0), 0)
        errors.append(np.sqrt(np.nanmean((on_fine - fine.values) ** 2)))
    assert errors[1] < errors[0] < 0.1


def test_buildings_stand_on_land_and_have_a_damage_curve(model, terrain):
    folder, coast = Path(model.__file__).parent, terrain.coast(2)
    buildings, curves = pd.read_csv(folder / "buildings.csv"), pd.read_csv(folder / "curve.csv")
    assert not any(coast.water[coast.cell(x, y)] for x, y in zip(buildings.x, buildings.y, strict=True))
    assert set(buildings.type) == set(curves.columns) - {"depth"}


def test_settlement_below_the_body_of_the_dyke_is_refused(model):
    with pytest.raises(ValueError, match=r"at most 0\.4 m"):
        model.storm(storm(3.0, settlement=0.5), 0)
