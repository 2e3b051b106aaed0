"""A campaign whose expensive runs sometimes take five times as long, on a simulated cluster with no faults."""

import random
from typing import NamedTuple

import pytest

import mlmf_hpc
from tests.execution.simulation.cluster import Cluster
from tests.execution.simulation.world import START, Process, World


def high(inputs, level):
    return inputs["x"] + 0.3 * (inputs["x"] * 1e3 % 1)


def low(inputs, level):
    return inputs["x"]


def seconds_of(column, inputs):
    if column.model == "low":
        return 0.2
    return 100 if inputs["x"] * 1e4 % 1 < 0.1 else 20


def campaign(seed, **keys):
    return mlmf_hpc.Campaign(
        **{
            "inputs": {"x": {"distribution": "uniform", "lower": 0, "upper": 1}},
            "models": [{"name": "high", "python": high, "cost": [28]}, {"name": "low", "python": low, "cost": [0.2]}],
            "outputs": ["y"],
            "epsilon": 0.026,
            "method": {"pilot": 16},
            "seed": seed,
        }
        | keys
    )


class Spent(NamedTuple):
    allocated: float
    needed: float
    unused: float  # core-seconds in runs that were stored, and that no plan came to
    seconds: float
    lengths: dict


def simulate(campaign, folder, cores, jobs):
    world = World(folder, random.Random(0), grain=0.2)
    cluster = Cluster(world, campaign, seconds_of, queue_seconds=lambda: 15)
    site = {"scheduler": "slurm", "cores": cores, "memory": "1GB", "walltime": "1h", "max_jobs": jobs}
    spent = []

    def user():
        world.spawn(cluster.slurm.serve, Process("controller"))
        opened, stop = cluster.drive(folder / "study.mlmf", site)
        assert stop["status"] == "converged"
        lengths = opened.lengths()
        needed = sum(opened.store.read(column, 0, n, "core_seconds").sum() for column, n in lengths.items() if n)
        unused = opened.store.core_seconds() - needed
        spent.append(Spent(cluster.slurm.allocated(), needed, unused, world.now - START, lengths))

    with pytest.MonkeyPatch.context() as patch:
        cluster.install(patch)
        world.run(user, patch)
    return spent[0]
