import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

SLOPE, PERIOD, RUNUP = 0.04, 32.0, 0.1
CALM = np.full(2, 5.0)


@pytest.fixture(scope="module")
def model(load_example):
    return load_example("runup")


@pytest.fixture(scope="module")
def solvers(load_example):
    return load_example("runup", "runup_solvers")


@pytest.fixture(scope="module")
def campaign(model):
    return tomllib.loads(Path(model.__file__).with_name("campaign.toml").read_text())


@pytest.fixture(params=["high", "low"])
def advance(request, solvers):
    """Either solver, as a function that starts from rest and changes the depths in place."""
    if request.param == "low":
        return solvers.local_inertial
    return lambda depth, *rest: solvers.shallow_water(depth, np.zeros_like(depth), *rest)


def centres(cells):
    return (np.arange(cells) + 0.5) * 150 / cells


def standing_wave(x, time):
    """Carrier and Greenspan's water level, which is implicit in itself and the velocity. It starts at rest."""
    omega, bed = 2 * np.pi / PERIOD, SLOPE * (x - 125)
    rise = u = np.zeros(np.broadcast(x, time).shape)
    for _ in range(100):
        z = 2 * omega / SLOPE * np.sqrt(np.maximum(rise - bed, 1e-20) / 9.81)
        phase = omega * (time + u / (9.81 * SLOPE))
        u = -2 * RUNUP * omega / SLOPE * special.j1(z) / z * np.sin(phase)
        rise = RUNUP * special.j0(z) * np.cos(phase) - u**2 / (2 * 9.81)
    return 5 + np.maximum(rise, bed)


def standing_wave_errors(model, advance, level):
    """The mean error of the level after 2.25 periods, and the error of the run-up, from a start at run-down."""
    x, bed = centres(2**level), model.beach(SLOPE, level)[1]
    start, duration = PERIOD / 2, 2.25 * PERIOD
    depth = np.maximum(standing_wave(x, start) - bed, 0)
    highest = advance(depth, bed, standing_wave(0.0, start + np.linspace(0, duration, 2001)), duration)
    return np.abs(depth + bed - standing_wave(x, start + duration)).mean(), highest - (5 + RUNUP)


def high(model, slopes, level):
    return np.array([model.high({"slope": slope}, level)["runup"] for slope in slopes])


def low(model, slopes, level):
    return model.low({"slope": np.array(slopes)}, level)["runup"]


def test_high_converges_to_the_exact_standing_wave(model, solvers):
    def advance(depth, *rest):
        return solvers.shallow_water(depth, np.zeros_like(depth), *rest)

    surface, runup = np.array([standing_wave_errors(model, advance, level) for level in range(5, 10)]).T
    orders = -np.diff(np.log2(surface))
    # The kink at the shoreline keeps the order below two.
    assert np.all(orders > 1)
    assert orders.mean() > 1.5
    assert surface[-1] < 2e-4
    assert abs(runup[-1]) < 0.05 * RUNUP


def test_low_stays_near_the_exact_standing_wave(model, solvers):
    surface, runup = standing_wave_errors(model, solvers.local_inertial, 9)
    assert surface < 0.05 * RUNUP
    assert abs(runup) < 0.2 * RUNUP


def test_still_water_stays_still_among_dry_bars(advance):
    x = centres(128)
    bed = 3 + 0.015 * x + 1.2 * np.sin(x / 6)
    still = np.maximum(5 - bed, 0)
    depth = still.copy()
    assert advance(depth, bed, CALM, 384.0) == pytest.approx(5, abs=1e-12)
    assert depth == pytest.approx(still, abs=1e-11)


def test_water_sloshing_in_a_lagoon_keeps_its_volume(advance):
    x = centres(256)
    lagoon = x > 40
    bed = np.interp(x, [0, 40, 95, 150], [3, 8, 3, 8])
    start = np.maximum(5 + lagoon * 0.02 * (x - 95) - bed, 0)
    depth = start.copy()
    advance(depth, bed, CALM, 100.0)
    assert np.any((start == 0) & (depth > 0.01))
    assert depth[lagoon].sum() == pytest.approx(start[lagoon].sum(), rel=1e-12)


@pytest.mark.parametrize("level", range(5, 10))
@pytest.mark.parametrize("fidelity", [high, low])
def test_runup_is_bounded_at_the_ends_of_the_input_range_and_at_resonance(model, campaign, fidelity, level):
    slope = campaign["inputs"]["slope"]
    runup = fidelity(model, [slope["lower"], 0.026, 0.0645, slope["upper"]], level)
    assert np.all((runup > 5.01) & (runup < 6.5))


@pytest.mark.parametrize("level", [5, 6])
def test_low_explains_most_of_the_variance_on_the_coarse_levels(model, level):
    slopes = stats.truncnorm(-1.75, 5, 0.04, 0.02).ppf((np.arange(80) + 0.5) / 80)
    y, regressors = high(model, slopes, level), [np.ones(80), low(model, slopes, level)]
    if level > 5:
        y -= high(model, slopes, level - 1)
        regressors.append(low(model, slopes, level - 1))
    matrix = np.column_stack(regressors)
    assert np.var(y - matrix @ np.linalg.lstsq(matrix, y)[0]) < 0.2 * y.var()
