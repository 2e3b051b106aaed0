"""The `mlmf` command. Commands parse, call and print; each imports what it needs when it runs."""

import logging
import os
import signal
import sys
from typing import Annotated

import typer

from mlmf_hpc.api.common import IN_TERMINAL
from mlmf_hpc.cli import data, fitting, importing, queueing, reading, running, storms
from mlmf_hpc.errors import Interrupted, MlmfError
from mlmf_hpc.version import __version__

log = logging.getLogger("mlmf_hpc")

app = typer.Typer(
    help="Multilevel multifidelity Monte Carlo on laptops and clusters.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for commands in (running, queueing, reading, importing, data, storms, fitting):
    app.add_typer(commands.app)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"mlmf-hpc {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    IN_TERMINAL.set(True)
    context.call_on_close(lambda: IN_TERMINAL.set(False))


class _Stderr(logging.Handler):
    """Looks up standard error each time, since the live display replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        label = "warning: " if record.levelno >= logging.WARNING else ""
        print(label + record.getMessage(), file=sys.stderr, flush=True)


def _log_to_stderr() -> None:
    log.addHandler(_Stderr())
    log.setLevel(logging.INFO)
    log.propagate = False


def _catch_signals() -> list[Interrupted]:
    """Make the signals that end a command raise `Interrupted`. Each is added to the list that is returned."""
    caught: list[Interrupted] = []

    def interrupt(number: int, _frame: object) -> None:
        caught.append(Interrupted(number))
        # Ignore a second signal, so that the clean-up can finish. A third interrupts it.
        if len(caught) != 2:
            raise caught[0]

    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, interrupt)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # Under nohup it stays ignored.
        signal.signal(signal.SIGHUP, interrupt)
    return caught


def main() -> None:
    # The driver's matrices are small, and a thread for each core of a login node only slows them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _log_to_stderr()
    sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    caught = _catch_signals()
    try:
        app(prog_name="mlmf")
    except BaseException as error:
        # Libraries may turn an interrupt into another exception, so check whether a signal arrived.
        if caught:
            log.info("%s", caught[0].note)
            sys.exit(caught[0].exit_code)
        if isinstance(error, MlmfError):
            log.info("error: %s", error)
            sys.exit(error.exit_code)
        raise
