import numpy as np
import pytest
from scipy import integrate


@pytest.fixture(scope="module")
def model(load_example):
    return load_example("roll")


def test_small_rolls_have_the_variance_of_linear_theory(model):
    def spectrum(w):
        return np.exp(-1.25 * (0.6 / w) ** 4) / w**5

    response = integrate.quad(lambda w: spectrum(w) / ((0.36 - w * w) ** 2 + (0.18 * w) ** 2), 0.1, 20, points=[0.6])
    exact = 0.1**2 * response[0] / integrate.quad(spectrum, 0.1, 20, points=[0.6])[0]
    rng = np.random.default_rng(0)
    rolls = [model.roll(0.1 * model.excitation(rng, 2048), 0.5, 1.0)[248:] for _ in range(600)]
    assert np.var(rolls) == pytest.approx(exact, rel=0.025)


@pytest.mark.parametrize("side", [1, -1])
def test_beyond_the_knuckle_the_roll_follows_scipys_solver(model, side):
    def force(t):
        return side * 6 * np.sin(0.5 * t)

    def slope(t, state):
        restoring = 0.36 * np.interp(state[0], [-60, -30, 30, 60], [0, -30, 30, 0])
        return state[1], force(t) - 0.18 * state[1] - restoring

    times = np.linspace(0, 16, 2001)
    exact = integrate.solve_ivp(slope, (0, 16), [0, 0], t_eval=times[2::2], rtol=1e-9, atol=1e-9).y[0]
    assert 35 < np.abs(exact).max() < 60
    assert model.roll(force(times), 0.016, 1.0) == pytest.approx(exact, abs=0.01)


def test_a_ship_that_capsizes_stays_at_the_vanishing_angle(model):
    assert model.restoring(-60, 1) == pytest.approx(0) == model.restoring(130, 0.3)
    assert model.roll(np.full(2001, -12.0), 0.5, 1.0)[100:].tolist() == [-60] * 900
    assert model.largest_roll(np.random.default_rng(0), 2048, 1.0, sea=20) == 60


def test_both_models_meet_the_same_sea(model):
    fine, coarse = (model.excitation(np.random.default_rng(0), steps) for steps in (8192, 2048))
    assert fine[::4] == pytest.approx(coarse)
    runs = [[own({}, 0, np.random.default_rng(seed)) for own in (model.high, model.low)] for seed in range(30)]
    assert np.corrcoef(runs, rowvar=False)[0, 1] > 0.9
