"""Choosing the workers for a site."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from mlmf_hpc.cluster.batch import Context
from mlmf_hpc.cluster.workers import Workers
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.store.ledger import Ledger

Opener = Callable[[Context, Ledger], AbstractContextManager[Workers]]


def opener(site: str, workers: int | None, client: Any) -> Opener:
    # dask takes a second to import, so only the site in use is imported.
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    if client is not None:
        from mlmf_hpc.cluster.dask_workers import DaskWorkers

        return functools.partial(DaskWorkers, client)
    if site == "serial":
        from mlmf_hpc.cluster.serial import serial_workers

        return lambda context, ledger: serial_workers(context)
    if site == "local":
        from mlmf_hpc.cluster.local import local_workers

        return functools.partial(local_workers, cores=workers)
    raise InputError(f"there is no site {site}; {suggest(site, ['local', 'serial'])}")
