"""Matching what a run needs to the job shapes that a site offers."""

import math
from typing import NamedTuple

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import Needs
from mlmf_hpc.config.site import Site
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.formatting import counted, duration

# A shape is preferred if it has this many times a run's expected time. A judgement, as run times vary with the inputs.
SPARE_TIME = 1.5
# A run that takes over this share of a worker's walltime gets its own job, since no second one would fit after it.
LONG_SHARE = 0.5


class Fit(NamedTuple):
    shape: int  # its position among the site's shapes
    nodes: int
    width: int  # on one node: the run's cores, or more if it needs their share of the memory


def _fit(position: int, shape: Site, needs: Needs) -> Fit | None:
    cores = shape.cores or 1
    memory = shape.memory or 1
    shares = needs.cores / cores, (needs.memory or 0) / memory, needs.gpus / shape.gpus if shape.gpus else 0
    nodes = math.ceil(max(shares))
    if (needs.gpus and not shape.gpus) or nodes > (min(shape.max_nodes or math.inf, needs.cores) if needs.mpi else 1):
        return None
    return Fit(position, nodes, math.ceil(max(shares[:2]) * cores / nodes - 1e-9))


def best_fit(site: Site, needs: Needs, seconds: float, outgrown: float = 0.0) -> Fit | None:
    """`seconds` is what a run is expected to take, and `outgrown` a walltime that has proved too short."""
    shapes = site.shapes
    fits = [fit for position, shape in enumerate(shapes) if (fit := _fit(position, shape, needs))]
    walltimes = {fit: shapes[fit.shape].walltime or math.inf for fit in fits}
    fits = [fit for fit in fits if needs.restartable or walltimes[fit] > outgrown]
    wanted = min(SPARE_TIME * seconds, needs.timeout or math.inf)

    def drawbacks(fit: Fit) -> tuple[bool, bool, float, int]:
        is_cut_short = seconds >= walltimes[fit] and not needs.restartable
        return is_cut_short, bool(shapes[fit.shape].gpus), max(wanted - walltimes[fit], 0), fit.nodes

    return min(fits, key=drawbacks, default=None)


def declared_seconds(campaign: Campaign, column: Column) -> float:
    """A run's time by its `cost`, or else by its `timeout`; 0 if the campaign does not say."""
    needs = campaign.needs(column.fidelity)
    cost = campaign.declared_cost(column)
    return min(cost / needs.cores, needs.timeout or math.inf) if cost else needs.timeout or 0.0


def needs_own_job(site: Site, needs: Needs, fit: Fit, seconds: float) -> bool:
    return site.own_jobs or fit.shape > 0 or is_long(site, needs, fit, seconds)


def is_long(site: Site, needs: Needs, fit: Fit, seconds: float) -> bool:
    """Whether its job holds no further runs after it."""
    walltime = site.shapes[fit.shape].walltime or math.inf
    return fit.nodes > 1 or needs.restartable or seconds > min(site.own_job_after, LONG_SHARE * walltime)


def why_none(site: Site, needs: Needs, seconds: float) -> str:
    """What a run asks for, what the site has, and what to change."""

    def listed(cores: int, memory: int | None, gpus: int, time: float | None) -> str:
        parts = [counted(cores, "core"), f"{memory:,} MiB" if memory else "", counted(gpus, "GPU") if gpus else ""]
        return ", ".join(filter(None, [*parts, duration(time) if time else ""]))

    offers = "; ".join(dict.fromkeys(listed(s.cores or 1, s.memory, s.gpus, s.walltime) for s in site.shapes))
    if best_fit(site, needs, 0):
        cure = (
            "raise walltime, add a [[pools]] table with a longer one, or make the model restartable. If a run takes "
            "less time than its cost or timeout says, give a timeout that fits"
        )
    elif not needs.mpi and best_fit(site, needs._replace(mpi=True), 0):
        cure = "raise cores or memory, or add a [[pools]] table; only a model with mpi = true can span nodes"
    else:
        cure = "raise cores, memory, gpus or max_nodes, or add a [[pools]] table"
    return f"needs {listed(needs.cores, needs.memory, needs.gpus, seconds)}, but a job offers {offers}: {cure}"
