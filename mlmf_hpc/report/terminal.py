"""Tables and live progress in a terminal, or plain lines where there is none."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table as RichTable
from rich.text import Text

from mlmf_hpc.driver.status import Status
from mlmf_hpc.formatting import Table, counted, duration
from mlmf_hpc.report import tables
from mlmf_hpc.report.tables import Block

log = logging.getLogger("mlmf_hpc")

LOG_LINE_SECONDS = 30.0
STARTING_SECONDS = 5.0


def _render(block: Block) -> RenderableType:
    # As Text, so that a user's names are never read as markup.
    if isinstance(block, str):
        return Text(block)
    table = RichTable(box=box.SIMPLE_HEAD, pad_edge=False)
    for position, header in enumerate(block.headers):
        table.add_column(Text(header), justify="left" if position in block.words else "right", overflow="fold")
    for row in block.rows:
        table.add_row(*map(Text, row))
    return table


def show(blocks: Iterable[Block]) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = 200
    for block in _filled(blocks):
        console.print(_render(block), soft_wrap=isinstance(block, str))


def _filled(blocks: Iterable[Block]) -> list[Block]:
    return [block for block in blocks if (block.rows if isinstance(block, Table) else block)]


def _outlook(status: Status) -> str:
    left = "" if not status.seconds_left else f"about {duration(max(round(status.seconds_left), 1))} left"
    return ", ".join(filter(None, [counted(status.cores, "core") if status.cores else "", left, status.waiting_for]))


class _LogLines:
    def __init__(self) -> None:
        self._said: tuple[int, str | None] | None = None
        self._began = self._last = time.monotonic()

    def __call__(self, status: Status) -> None:
        now = time.monotonic()
        # Workers always take a moment to start, which is not worth a line.
        state = status.rounds, (status.waiting_for or None) if now - self._began > STARTING_SECONDS else None
        if state == self._said and now - self._last < max(LOG_LINE_SECONDS, (now - self._began) / 20):
            return
        self._said, self._last = state, now
        runs = ", ".join(f"{run.model}@{run.level} {run.count}/{run.ordered}" for run in status.runs)
        spent = f"core-time {duration(status.core_seconds.models)}"
        parts = [f"after round {status.rounds}" if status.rounds else "first round", tables.against_target(status)]
        log.info("%s", "; ".join(filter(None, [*parts, f"runs {runs}", spent, _outlook(status)])))


@contextmanager
def progress_display() -> Iterator[Callable[[Status], None]]:
    console = Console(stderr=True)
    if not console.is_terminal or console.is_dumb_terminal:
        yield _LogLines()
        return
    with Live(console=console, transient=True, auto_refresh=False, redirect_stdout=False) as live:
        yield lambda status: live.update(
            Group(*map(_render, _filled([*tables.of_status(status), _outlook(status)]))), refresh=True
        )
