"""Runs the command in a new process that is forked with the libraries loaded, which saves two seconds each time."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_LOADED = ["scipy.stats", "scipy.optimize", "pandas", "h5py", "typer", "pydantic", "rich.console", "jinja2", "xarray"]
_OWN = ["cli", "api.campaigns", "api.directories", "api.records", "report.page"]
_CONTEXT.set_forkserver_preload(
    [*_LOADED, "matplotlib.figure", "distributed", *(f"mlmf_hpc.{name}" for name in _OWN), __name__]
)


def _command(words, folder, environment, streams):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for number, name in enumerate(("stdout", "stderr"), 1):
        os.dup2(os.open(Path(streams, name), os.O_WRONLY | os.O_CREAT), number)
    multiprocessing.set_start_method(None, force=True)
    sys.argv = ["mlmf", *words]
    from mlmf_hpc.cli import main

    main()


def run(words, folder, environment):
    with tempfile.TemporaryDirectory() as streams:
        process = _CONTEXT.Process(target=_command, args=(words, folder, environment, streams))
        process.start()
        try:
            process.join()
        finally:
            process.kill()
        out, err = (Path(streams, name).read_text() for name in ("stdout", "stderr"))
    return subprocess.CompletedProcess(words, process.exitcode, out, err)
