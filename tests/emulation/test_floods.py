"""The flood emulator, on fields whose levels are known."""

import numpy as np
import pytest

from mlmf_hpc.emulation import floods
from mlmf_hpc.emulation.emulator import Examples, fit
from mlmf_hpc.tuning import DEFAULT_TUNING

BEDS = np.linspace(-4, 1.2, 30)


def sea(x):
    return x[:, :1] + 0.3 * x[:, 1:2]


def slope(x):
    return np.maximum(sea(x) - BEDS, 0)


def with_polder(x):
    """The sea depends on three inputs, and the polder fills steeply once that tops its dyke."""
    level = sea(x) + 0.4 * np.sin(x[:, 2:])
    return np.hstack([np.maximum(level - BEDS, 0), np.clip(4 * (level - 0.8), 0, 1.5) * np.linspace(1, 2, 10)])


def two_causes(x):
    return np.hstack([slope(x), np.maximum(np.exp(0.6 * x[:, 2:]) - np.linspace(1, 2, 10), 0)])


def predicted(model, seed, settings=None):
    """The inputs and the predictions of new events, and the training runs."""
    rng = np.random.default_rng(seed)
    known, new = 1.3 * rng.standard_normal((60, 3)), rng.uniform(-2, 2, (500, 3))
    examples = Examples(known, model(known))
    emulator = floods.fit(examples, None, (), {} if settings is None else settings, DEFAULT_TUNING)
    return new, emulator.cells(examples.values).levels(emulator.basis(new)), examples


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("seed", range(3))
def test_a_dry_run_is_a_bound_so_the_level_goes_on_below_the_ground(seed):
    new, levels, _ = predicted(slope, seed)
    truth = sea(new) - BEDS
    assert rms((levels - truth)[truth > 0]) < 0.01
    assert rms((levels - truth)[(truth < 0) & (truth > -0.5)]) < 0.05


@pytest.mark.parametrize(("model", "share"), [(with_polder, 0.5), (two_causes, 0.8)])
def test_it_errs_less_than_one_process_on_land_that_seldom_floods(model, share):
    ours, plain = [], []
    for seed in range(3):
        new, levels, examples = predicted(model, seed)
        as_field = Examples(examples.inputs, examples.values.mean(axis=1, keepdims=True), {0: examples.values})
        group = fit(as_field, ["depth"]).groups[0]
        ours.append(rms((np.maximum(levels, 0) - model(new))[:, -10:]))
        plain.append(rms((group.predict(group.basis(new), examples.values) - model(new))[:, -10:]))
    assert np.mean(ours) < share * np.mean(plain)


def test_stored_hyperparameters_give_the_same_predictions():
    settings = {}
    _, first, _ = predicted(with_polder, 0, settings)
    stored = {name: list(numbers) for name, numbers in settings.items()}
    _, again, _ = predicted(with_polder, 0, stored)
    assert stored == settings
    np.testing.assert_array_equal(again, first)


def test_predictions_do_not_depend_on_the_units_or_the_datum():
    _, in_metres, _ = predicted(with_polder, 1)
    _, in_feet, _ = predicted(lambda x: 7 + with_polder(x) / 0.3048, 1)
    np.testing.assert_allclose((in_feet - 7) * 0.3048, in_metres, atol=0.01)
