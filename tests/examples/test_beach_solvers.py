import tomllib
from pathlib import Path

import numpy as np
import pytest

SOLVERS = ["shallow_water", "local_inertial"]


@pytest.fixture(scope="module")
def model(load_example):
    return load_example("beach")


@pytest.fixture(scope="module")
def solvers(load_example):
    return load_example("beach", "beach_solvers")


@pytest.fixture(scope="module")
def campaign(model):
    return tomllib.loads(Path(model.__file__).with_name("campaign.toml").read_text())


def grid(columns, rows):
    return np.meshgrid((np.arange(columns) + 0.5) * 1240 / columns, (np.arange(rows) + 0.5) * 60 / rows)


def levels(fidelity, tides, level):
    return np.array([list(fidelity({"tide": tide}, level).values()) for tide in tides])


def test_the_campaign_places_its_outputs_where_the_models_read_them(model, campaign):
    assert {output["name"]: (output["x"], output["y"]) for output in campaign["outputs"]} == model.GAUGES


@pytest.mark.parametrize("solver", SOLVERS)
def test_still_water_stays_still_among_dry_islands(solvers, solver):
    x, y = grid(78, 6)
    bed = -2 + x / 300 + np.sin(x / 40) * np.cos(y / 15)
    still = np.maximum(-bed, 0)
    depth, deepest = getattr(solvers, solver)(still, bed, 0.0, 3600.0)
    assert depth == pytest.approx(still, abs=1e-11)
    assert deepest == pytest.approx(still, abs=1e-11)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_mound_of_water_that_spreads_in_a_basin_keeps_its_volume(solvers, solver):
    x, y = grid(155, 6)
    bed = 1 + ((x - 620) / 250) ** 2 + 0.3 * np.sin(x / 40) * np.cos(y / 15)
    start = np.maximum(3 - ((x - 550) / 100) ** 2 - (y / 40) ** 2, 0)
    depth, _ = getattr(solvers, solver)(start, bed, 0.0, 600.0)
    assert np.any((start == 0) & (depth > 0.1))
    assert depth.sum() == pytest.approx(start.sum(), rel=1e-12)


def test_high_converges_at_second_order_on_a_seiche_between_the_walls(solvers):
    """After half a period a low standing wave has moved to its mirror image. The ends are too far to matter."""
    errors = []
    for rows in (8, 16, 32):
        rise = 1e-4 * np.cos(np.pi * grid(39, rows)[1] / 60)
        depth, _ = solvers.shallow_water(4 + rise, np.full_like(rise, -4), 0.0, 60 / np.sqrt(9.81 * 4))
        errors.append(np.abs(depth - 4 + rise)[:, 19].mean())
    assert np.all(-np.diff(np.log2(errors)) > 1.7)


@pytest.mark.parametrize("level", [0, 1, 2])
@pytest.mark.parametrize("fidelity", ["high", "low"])
def test_levels_follow_the_tide_at_the_ends_of_the_input_range(model, campaign, fidelity, level):
    tide = campaign["inputs"]["tide"]
    weak, strong = levels(getattr(model, fidelity), [tide["lower"], tide["upper"]], level)
    beds = np.array([model.bed_level(x, y) for x, y in model.GAUGES.values()])
    # The dune and the road stay dry; a coarse grid shaves their crests.
    assert weak == pytest.approx(np.maximum(beds, tide["lower"]), abs=0.2)
    assert strong[0] == pytest.approx(tide["upper"], abs=0.05)
    assert np.all((strong > beds + 2) & (strong < tide["upper"] + 0.05))


def test_low_explains_most_of_the_variance_at_every_place(model):
    tides = np.linspace(3.5, 6.5, 9)
    for y, x in zip(levels(model.high, tides, 0).T, levels(model.low, tides, 0).T, strict=True):
        assert np.corrcoef(y, x)[0, 1] ** 2 > 0.98
