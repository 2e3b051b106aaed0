"""The real driver and claims on a simulated cluster. A benchmark runs 1,000 such histories."""

import itertools
import math
import random

import pytest

import mlmf_hpc
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.control.working_ahead import WorkingAhead
from mlmf_hpc.execution.dispatch.job_dispatcher import JobDispatcher
from mlmf_hpc.execution.dispatch.pool import Pool
from mlmf_hpc.execution.order_folder import OrderFolder
from tests.execution.simulation import stragglers
from tests.execution.simulation.cluster import Cluster
from tests.execution.simulation.histories import History
from tests.execution.simulation.world import Process, World


# Beyond the first: a run whose bound is more than the budget; a worker that is requeued between two polls; a twin that
# is taken for another order's job; and a worker that is released while its order waits for the storage.
@pytest.mark.parametrize("seed", [*range(30), 82, 473, 1011, 1043])
def test_no_fault_repeats_or_loses_a_run_leaves_a_job_or_breaks_the_budget(tmp_path, seed):
    history = History(seed, tmp_path).run()
    assert history.cluster.stored


def claim_without_renaming(folder, name, job):
    path = folder._order_path(name, None)
    if path.exists():
        folder._order_path(name, job).write_bytes(path.read_bytes())
    return folder.is_held(name, job)


@pytest.mark.parametrize(
    ("owner", "name", "broken", "said"),
    [
        (OrderFolder, "claim", claim_without_renaming, "while job|run again|cancelled with a run"),
        (JobDispatcher, "takes_over", lambda dispatcher, batch: False, "while job|run again|cancelled with a run"),
        (Pool, "_spare", lambda pool: math.inf, "converged|core-seconds"),
    ],
)
def test_the_simulation_notices_broken_code(tmp_path_factory, monkeypatch, owner, name, broken, said):
    def run_histories():
        for seed in range(30):
            History(seed, tmp_path_factory.mktemp("history")).run()

    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(AssertionError, match=said):
        run_histories()


def test_a_budget_is_not_spent_beyond_the_gap_that_an_underpriced_job_will_leave(tmp_path):
    model = {"name": "high", "python": stragglers.high, "cost": [0.01]}
    campaign = stragglers.campaign(0, models=[model], method={}, epsilon=None, samples=160, max_core_hours=40 / 3600)
    world = World(tmp_path, random.Random(0), grain=0.2)
    waits = itertools.chain([60], itertools.repeat(1))  # The job with the first samples starts last.
    cluster = Cluster(world, campaign, lambda column, inputs: 1.0, queue_seconds=lambda: next(waits))
    site = {"scheduler": "slurm", "cores": 2, "memory": "1GB", "walltime": "1h", "max_jobs": 2, "own_jobs": True}

    def user():
        world.spawn(cluster.slurm.serve, Process("controller"))
        cluster.drive(tmp_path / "study.mlmf", site)

    with pytest.MonkeyPatch.context() as patch:
        cluster.install(patch)
        world.run(user, patch)
    [runs] = mlmf_hpc.load_result(tmp_path / "study.mlmf").runs
    assert (runs.unused or 0) <= 4 < runs.count


def curved(inputs, level):
    return math.sin(3 * inputs["x"]) + 0.3 * (inputs["x"] * 1e3 % 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"method": {"emulator": True}, "epsilon": 0.008},
        {"method": {"proposal": "auto"}, "exceed": 1.2, "epsilon": 0.15, "relative": True},
    ],
    ids=["plain", "emulator", "proposal"],
)
def test_working_ahead_saves_core_time_and_changes_no_answer(tmp_path_factory, monkeypatch, keys):
    if keys:
        keys = keys | {"models": [{"name": "high", "python": curved, "cost": [28]}]}
    campaign = stragglers.campaign(100, **keys)
    folders = [tmp_path_factory.mktemp("stragglers") for _ in range(3)]
    ahead = stragglers.simulate(campaign, folders[0], cores=4, jobs=2)
    wanted = mlmf_hpc.run(campaign, folders[1] / "study.mlmf", site="serial")
    monkeypatch.setattr(WorkingAhead, "__call__", lambda _: {})
    waiting = stragglers.simulate(campaign, folders[2], cores=4, jobs=2)
    assert ahead.lengths == StoredCampaign.open(folders[1] / "study.mlmf").lengths()
    assert mlmf_hpc.load_result(folders[0] / "study.mlmf")["y"].mean == pytest.approx(wanted["y"].mean, rel=1e-12)
    assert ahead.allocated < waiting.allocated
    assert ahead.unused < 0.03 * ahead.needed
