"""`python -m mlmf_hpc worker`, which job scripts call. It imports little, since thousands of jobs may start at once."""

import argparse
import importlib
import logging
import os
import platform
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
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
    work_and_exit(options.directory, options.cores, options.interface, options.wait, options.order)


def work_and_exit(root: Path, cores: int, interface: str | None, wait: float, order: str | None) -> NoReturn:
    os.environ.update(dict.fromkeys(THREAD_LIMITS, "1"))
    _spare_the_file_system()
    code = 0
    try:
        _work(root, cores, interface, wait, order)
    except MlmfError as error:
        log.info("error: %s", error)
        code = error.exit_code
    sys.stderr.flush()
    os._exit(code)  # dask would wait half a minute for its threads, on cores that are being paid for.


def _spare_the_file_system() -> None:
    """Two libraries do more as they are imported than a job needs."""
    # h5py asks for this, and Python would start a program to find it out.
    vars(platform.uname()).setdefault("processor", platform.machine())
    # pydantic would read a file of every installed package for plugins, and 30 more files to do so.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    name = "importlib.metadata"
    if name in sys.modules:
        return
    stand_in = ModuleType(name)
    stand_in.entry_points = lambda **which: importlib.import_module(name).entry_points(**which)  # type: ignore[attr-defined]
    sys.modules[name] = stand_in
    try:
        with suppress(ImportError, AttributeError):  # Another version is then imported in the usual way.
            importlib.import_module("pydantic.plugin._loader")
    finally:
        del sys.modules[name]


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
