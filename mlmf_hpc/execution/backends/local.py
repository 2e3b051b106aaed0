"""The `local` site: a dask LocalCluster on loopback, with mutual TLS."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distributed import LocalCluster

from mlmf_hpc.config.site import Site
from mlmf_hpc.execution.backends.cores import local_cores, visible_gpus
from mlmf_hpc.execution.backends.dask_workers import DaskWorkers, own_client
from mlmf_hpc.execution.batch import Context
from mlmf_hpc.execution.security import LOOPBACK, http_options, make_key, private_dask
from mlmf_hpc.store.ledger import Ledger


@contextmanager
def local_workers(context: Context, ledger: Ledger, site: Site) -> Iterator[DaskWorkers]:
    widest = max(context.campaign.needs(fidelity).cores for fidelity in context.campaign.fidelities())
    cores = site.cores or local_cores()
    with ExitStack() as stack:
        stack.enter_context(private_dask(site.dashboard_port))
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="mlmf-"))
        # The dask worker's threads only wait for supervisor processes, so it can run in this process.
        # The user's script is then not imported again, and needs no __main__ guard.
        cluster = LocalCluster(
            n_workers=1,
            threads_per_worker=max(cores, widest),
            processes=False,
            host=LOOPBACK,
            protocol="tls://",
            security=make_key(Path(folder)),
            scheduler_kwargs=http_options(site.dashboard_port),
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            local_directory=folder,
        )
        client = stack.enter_context(own_client(cluster))
        yield stack.enter_context(DaskWorkers(client, context, ledger, site.scratch, site.gpus or visible_gpus()))
