"""`mlmf worker`, which job scripts call. It imports little, since thousands of jobs may start at once."""

import argparse
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from mlmf_hpc.errors import MlmfError
from mlmf_hpc.variables import THREAD_LIMITS

log = logging.getLogger("mlmf_hpc")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mlmf worker", description="Serve a campaign's running driver.")
    parser.add_argument("directory", type=Path, help="A campaign directory.")
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--interface")
    parser.add_argument("--wait", type=float, default=3.0, help="Seconds to wait for the driver.")
    parser.add_argument("--order", help="Run this order, with no driver.")
    return parser


def main(arguments: Sequence[str]) -> NoReturn:
    options = _parser().parse_args(arguments)
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    os.environ.update(dict.fromkeys(THREAD_LIMITS, "1"))
    # pydantic would otherwise read a file of every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    code = 0
    try:
        _work(options.directory, options.cores, options.interface, options.wait, options.order)
    except MlmfError as error:
        log.info("error: %s", error)
        code = error.exit_code
    sys.stderr.flush()
    os._exit(code)  # dask would wait half a minute for its threads, on cores that are being paid for.


def _work(root: Path, cores: int, interface: str | None, wait: float, order: str | None) -> None:
    from mlmf_hpc.execution.worker import node, order_worker
    from mlmf_hpc.store.directory import Directory
    from mlmf_hpc.store.outages import FollowedDirectory

    try:
        directory = FollowedDirectory(Directory(root))
    except OSError as error:
        raise MlmfError(f"cannot use {root}: {error.strerror}; is that on a shared file system?") from None
    node.fork_first_server()
    try:
        if order:
            order_worker.carry_out(directory, order)
        else:
            from mlmf_hpc.execution.worker.job_worker import serve

            serve(directory, max(cores, 1), interface, wait)
    finally:
        if directory.waiting_successor.exists():
            from mlmf_hpc.execution.jobs.successor import submit_if_waiting

            submit_if_waiting(directory)
