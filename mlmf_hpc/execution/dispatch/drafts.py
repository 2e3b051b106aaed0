"""The job that some batches need."""

import math

from mlmf_hpc.config.models import Needs
from mlmf_hpc.config.site import Site
from mlmf_hpc.execution.batch import Batch
from mlmf_hpc.execution.dispatch.shapes import Placement, own_memory
from mlmf_hpc.execution.dispatch.workers import Draft

# A job whose runs have a time-out asks for this multiple of it as its walltime.
TIMEOUT_FACTOR = 1.05
# Such a job also asks for this much more, for its prologue and for storing the run.
START_UP_SECONDS = 120.0


def parallel_runs(batch: Batch) -> int:
    """How many of its runs can go side by side. A job cannot cut a batch that holds reused runs."""
    return batch.size if batch.known is None else 1


def smallest_job(shape: Site, placement: Placement, needs: Needs, batches: list[Batch]) -> Draft:
    """It runs as many of these batches' runs at once as the shape allows. `placement` and `needs` are the first's."""
    runs = sum(parallel_runs(batch) for batch in batches)
    usable_cores = sum(batch.width * parallel_runs(batch) for batch in batches)
    usable_gpus = sum(batch.gpus * parallel_runs(batch) for batch in batches)
    cores = min(usable_cores, shape.cores or 1)
    gpus = min(math.ceil(usable_gpus / placement.nodes), shape.gpus)
    side_by_side = max(cores // placement.width, 1)
    memory = math.ceil((shape.memory or 1) * cores / (shape.cores or 1))
    if needs.memory:
        needed = math.ceil(needs.memory / placement.nodes) * side_by_side + own_memory(side_by_side)
        memory = min(needed if runs == 1 else max(needed, memory), shape.memory or needed)
    seconds = shape.walltime or 0.0
    all_start_at_once = runs * placement.width <= cores and len({batch.column.fidelity for batch in batches}) == 1
    if all_start_at_once and needs.timeout and not needs.restartable:
        seconds = min(seconds, needs.timeout * TIMEOUT_FACTOR + START_UP_SECONDS)
    ranks = 0
    if runs == 1:
        cores = math.ceil(needs.cores / placement.nodes)
        if needs.mpi:
            ranks = needs.cores
        batches = [batch._replace(width=1, gpus=min(batch.gpus, gpus)) for batch in batches]
    return Draft(
        batches=batches,
        shape=placement.shape,
        nodes=placement.nodes,
        cores=cores,
        memory=memory,
        gpus=gpus,
        seconds=seconds,
        ranks=ranks,
    )
