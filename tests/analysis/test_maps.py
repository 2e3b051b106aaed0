"""The statistics of a field, against closed forms and the table of a real coast."""

import numpy as np
import pytest

from mlmf_hpc.analysis.request import Request
from mlmf_hpc.estimators.registry import ESTIMATORS
from tests.known import beach, coast
from tests.support.simulation import maps, simulate

ASKED = Request(quantiles=[0.5, 0.9], exceed=[0.1, 0.5])
SETTINGS = {name: {"estimator": name} for name in ESTIMATORS} | {
    "auto and sobol": {"estimator": "auto", "sampler": "sobol"},
    "proposal": {"proposal": {"distribution": "normal", "mean": 0.5, "std": 1.3}},
}


def root_mean_square(errors):
    return np.sqrt(np.mean(errors[errors > 0] ** 2))


@pytest.mark.parametrize("setting", SETTINGS)
def test_every_method_gives_maps_whose_intervals_hold_the_closed_forms(setting):
    mean, deviation = beach.moments()
    truths = {
        "mean": mean,
        "standard_deviation": deviation,
        "exceedance": np.array([beach.exceedance(depth) for depth in ASKED.exceed]),
        "quantile": np.array([beach.quantile(p) for p in ASKED.quantiles]),
    }
    hits = []
    for seed in range(10):
        layers, _ = maps(beach.campaign(0.08, **SETTINGS[setting]).replace(seed=seed), ASKED)
        assert beach.in_bounds_and_order(layers)
        assert root_mean_square(layers["standard_error"]) <= 0.08 / np.sqrt(2) * 1.001
        hits.append([beach.holds(layers, name, truth).mean() for name, truth in truths.items()])
    # A seed's cells miss together, so ten seeds give only a coarse bound. The benchmark has the fine one.
    assert np.mean(hits, axis=0).min() >= 0.8


def test_with_exceed_the_target_is_on_the_map_of_probabilities():
    layers, _ = maps(beach.campaign(0.03, target={"exceed": 0.1}), ASKED)
    assert 0.5 < root_mean_square(layers["exceedance_standard_error"][0]) / (0.03 / np.sqrt(2)) <= 1.001


def test_what_a_proposal_leaves_out_widens_the_intervals_and_empties_the_quantiles():
    campaign = beach.campaign(0.01, proposal={"distribution": "tail", "lower": 1}, estimator="mc")
    layers, _ = maps(campaign, Request(quantiles=[0.5, 0.99], exceed=[0.1]))
    assert layers["exceedance"][0, 0] == pytest.approx(0.159, abs=0.01)
    assert beach.holds(layers, "exceedance", beach.exceedance(0.1))[0, :20].all()
    assert np.isnan(layers["quantile"][0]).all()
    assert beach.holds(layers, "quantile", beach.quantile(0.99))[1, 0]


def test_one_odd_cell_does_not_set_the_cost():
    def cost(odd):
        def model(inputs, level):
            return inputs["a"][:, None] * np.append(np.ones(9999), odd)

        one = {"name": "m", "python": model, "vectorized": True, "cost": [1]}
        return simulate(beach.campaign(0.1).replace(levels=[0], models=[one]))[0].runs.allocated()

    assert cost(30) < 1.3 * cost(1)


def test_a_cheap_model_pays_on_a_smooth_field():
    wet = slice(0, 4)
    plain, helped = (simulate(beach.campaign(0.02, wet, estimator=e))[0].runs.allocated() for e in ("mlmc", "mlmf"))
    assert helped < plain / 2


def test_the_intervals_hold_on_a_real_coast(reference):
    campaign, table = coast.depth_map(reference, {"epsilon": 0.04}, grids=(1, 3))
    hits = []
    for seed in range(3):
        layers, _ = maps(campaign.replace(seed=seed), Request(exceed=[0.1, 0.5]))
        assert beach.in_bounds_and_order(layers)
        truths = {"mean": table.mean(axis=0), "exceedance": np.array([(table > t).mean(axis=0) for t in (0.1, 0.5)])}
        hits.append([beach.holds(layers, name, truth).mean() for name, truth in truths.items()])
    assert np.mean(hits, axis=0).min() >= 0.85
