"""Matching what a run needs to the job shapes that a site offers."""

import math
from typing import NamedTuple

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import Needs
from mlmf_hpc.config.site import Site
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.formatting import counted, duration

# A shape is preferred if it has this many times a run's expected time, since run times vary with the inputs.
SPARE_TIME = 1.5
# A run that takes over this share of a worker's walltime gets its own job, since no second one would fit after it.
LONG_SHARE = 0.5
# The memory of a job's own processes, in MiB: 66 were measured for a shell model, or 176 if shared pages
# are counted for each process.
OWN_MEBIBYTES = 160
# What each further slot adds to that: 11 were measured, with shared pages counted once.
SLOT_MEBIBYTES = 24


class Placement(NamedTuple):
    """How one run sits in a job."""

    shape: int  # its position among the site's shapes
    nodes: int
    width: int  # on one node: the run's cores, or more if it needs their share of the memory


def own_memory(slots: int) -> int:
    return OWN_MEBIBYTES + SLOT_MEBIBYTES * (slots - 1)


def _place(position: int, shape: Site, needs: Needs) -> Placement | None:
    if needs.gpus and not shape.gpus:
        return None
    cores = shape.cores or 1
    # These shares are of one node.
    core_share = needs.cores / cores
    memory_share = (needs.memory or 0) / (shape.memory or 1)
    gpu_share = needs.gpus / shape.gpus if shape.gpus else 0
    nodes = math.ceil(max(core_share, memory_share, gpu_share))
    most_nodes: float = 1
    if needs.mpi:
        most_nodes = min(shape.max_nodes or math.inf, needs.cores)
    if nodes > most_nodes:
        return None
    width = math.ceil(max(core_share, memory_share) * cores / nodes - 1e-9)
    return Placement(position, nodes, width)


def best_placement(site: Site, needs: Needs, seconds: float, outgrown: float = 0.0) -> Placement | None:
    """`seconds` is what a run is expected to take, and `outgrown` a walltime that has proved too short."""
    shapes = site.shapes
    walltimes = [shape.walltime or math.inf for shape in shapes]
    placements = []
    for position, shape in enumerate(shapes):
        placement = _place(position, shape, needs)
        if placement and (needs.restartable or walltimes[position] > outgrown):
            placements.append(placement)
    wanted_seconds = min(SPARE_TIME * seconds, needs.timeout or math.inf)

    def drawbacks(placement: Placement) -> tuple[bool, bool, float, int]:
        """The worst comes first."""
        walltime = walltimes[placement.shape]
        is_cut_short = seconds >= walltime and not needs.restartable
        holds_gpus = bool(shapes[placement.shape].gpus)
        seconds_lacking = max(wanted_seconds - walltime, 0)
        return is_cut_short, holds_gpus, seconds_lacking, placement.nodes

    return min(placements, key=drawbacks, default=None)


def declared_seconds(campaign: Campaign, column: Column) -> float:
    """A run's time by its `cost`, or else by its `timeout`; 0 if the campaign does not say."""
    needs = campaign.needs(column.fidelity)
    cost = campaign.declared_cost(column)
    if cost:
        return min(cost / needs.cores, needs.timeout or math.inf)
    return needs.timeout or 0.0


def needs_own_job(site: Site, needs: Needs, placement: Placement, seconds: float) -> bool:
    return site.own_jobs or placement.shape > 0 or is_long(site, needs, placement, seconds)


def is_long(site: Site, needs: Needs, placement: Placement, seconds: float) -> bool:
    """Whether its job holds no further runs after it."""
    walltime = site.shapes[placement.shape].walltime or math.inf
    return placement.nodes > 1 or needs.restartable or seconds > min(site.own_job_after, LONG_SHARE * walltime)


def _listed(cores: int, mebibytes: int | None, gpus: int, seconds: float | None) -> str:
    parts = [counted(cores, "core")]
    if mebibytes:
        parts.append(f"{mebibytes:,} MiB")
    if gpus:
        parts.append(counted(gpus, "GPU"))
    if seconds:
        parts.append(duration(seconds))
    return ", ".join(parts)


def why_none(site: Site, needs: Needs, seconds: float) -> str:
    """What a run asks for, what the site has, and what to change."""
    each_shape = [_listed(shape.cores or 1, shape.memory, shape.gpus, shape.walltime) for shape in site.shapes]
    offers = "; ".join(dict.fromkeys(each_shape))
    if best_placement(site, needs, 0):
        cure = (
            "raise walltime, add a [[pools]] table with a longer one, or make the model restartable. If a run takes "
            "less time than its cost or timeout says, give a timeout that fits"
        )
    elif not needs.mpi and best_placement(site, needs._replace(mpi=True), 0):
        cure = "raise cores or memory, or add a [[pools]] table; only a model with mpi = true can span nodes"
    else:
        cure = "raise cores, memory, gpus or max_nodes, or add a [[pools]] table"
    return f"needs {_listed(needs.cores, needs.memory, needs.gpus, seconds)}, but a job offers {offers}: {cure}"
