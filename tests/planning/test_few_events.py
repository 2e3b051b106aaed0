"""A dear model's short pilot may hold one or two events, which say little of the variance."""

import numpy as np
import pytest
from scipy import stats

import mlmf_hpc as mlmf


def overtopping(x, level):
    return np.maximum(x["surge"] - 1.5, 0) ** 1.5


@pytest.mark.parametrize("seed", range(6))
def test_a_campaign_does_not_end_on_one_or_two_small_events(tmp_path, seed):
    model = {"name": "dear", "python": overtopping, "vectorized": True, "cost": [200]}
    campaign = mlmf.Campaign(inputs={"surge": stats.norm()}, models=[model], outputs=["volume"], epsilon=0.1, seed=seed)
    runs = mlmf.run(campaign, tmp_path / "study", site="serial").to_dataframe()
    assert np.count_nonzero(runs["volume"]) >= 5
