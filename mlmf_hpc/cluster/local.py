"""The `local` site: a dask LocalCluster on loopback, with mutual TLS."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distributed import LocalCluster

from mlmf_hpc.cluster.batch import Context
from mlmf_hpc.cluster.dask_workers import DaskWorkers, own_client
from mlmf_hpc.cluster.processes import local_cores
from mlmf_hpc.cluster.security import LOOPBACK, http_options, make_key, private_dask
from mlmf_hpc.config.site import Site
from mlmf_hpc.store.ledger import Ledger


@contextmanager
def local_workers(context: Context, ledger: Ledger, site: Site) -> Iterator[DaskWorkers]:
    widest = max(model.cores for model in context.campaign.models)
    cores = site.cores or local_cores()
    with ExitStack() as stack:
        stack.enter_context(private_dask(site.dashboard_port))
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="mlmf-"))
        # dask's worker is only threads that wait on supervisor processes, so it lives in this process.
        # No module is imported anew for it, so a script needs no __main__ guard.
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
        yield stack.enter_context(DaskWorkers(client, context, ledger, site.scratch))
