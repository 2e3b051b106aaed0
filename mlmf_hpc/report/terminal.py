"""Tables and live progress in a terminal, or plain log lines when output is redirected."""

import html
import io
import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table as RichTable
from rich.text import Text

from mlmf_hpc.control.status import Status
from mlmf_hpc.formatting import Table, counted, duration
from mlmf_hpc.report import tables
from mlmf_hpc.report.tables import Block

log = logging.getLogger("mlmf_hpc")

# Judgements between timely progress and a short log. An unchanged state is logged again after this long,
# or after the elapsed time over _LOG_BACKOFF if that is longer. Waiting is not logged for the first STARTING_SECONDS.
LOG_LINE_SECONDS = 30.0
STARTING_SECONDS = 5.0
_LOG_BACKOFF = 20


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


def as_text(blocks: Iterable[Block]) -> str:
    console = Console(file=(buffer := io.StringIO()), width=200, force_jupyter=False, color_system=None)
    for block in _filled(blocks):
        console.print(_render(block), soft_wrap=isinstance(block, str))
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines()).strip()


def as_html(blocks: Iterable[Block]) -> str:
    paragraph = '<p style="white-space:pre-wrap">{}</p>'.format
    return "".join(own.html() if isinstance(own, Table) else paragraph(html.escape(own)) for own in _filled(blocks))


def _filled(blocks: Iterable[Block]) -> list[Block]:
    return [block for block in blocks if (block.rows if isinstance(block, Table) else block)]


def _outlook(status: Status) -> str:
    left = "" if not status.seconds_left else f"about {duration(max(round(status.seconds_left), 1))} left"
    return ", ".join(filter(None, [counted(status.cores, "core") if status.cores else "", left, status.waiting_for]))


class _LogLines:
    """Logs progress as plain lines, when the state changes and otherwise now and then."""

    def __init__(self) -> None:
        self._said: tuple[int, str | None] | None = None
        self._began = self._last = time.monotonic()

    def __call__(self, status: Status) -> None:
        now = time.monotonic()
        # Workers always take a moment to start, which is not worth a line.
        state = status.rounds, (status.waiting_for or None) if now - self._began > STARTING_SECONDS else None
        if state == self._said and now - self._last < max(LOG_LINE_SECONDS, (now - self._began) / _LOG_BACKOFF):
            return
        self._said = state
        self._last = now
        runs = ", ".join(
            f"{run.model}@{run.level} {run.count + (run.reused or 0)}/{run.ordered}" for run in status.runs
        )
        spent = f"core-time {duration(status.core_seconds.models)}"
        parts = [f"after round {status.rounds}" if status.rounds else "first round", tables.against_target(status)]
        line = "; ".join(filter(None, [*parts, f"runs {runs}", spent, _outlook(status)]))
        log.info("%s", line) if log.isEnabledFor(logging.INFO) else print(line, file=sys.stderr, flush=True)


class _NotebookBar:
    """One output of the cell, which is replaced as the runs come in."""

    def __init__(self) -> None:
        self._handle: Any = None

    def __call__(self, status: Status) -> None:
        from IPython.display import display

        done = sum(min(run.count + run.failed + (run.reused or 0), run.ordered) for run in status.runs)
        ordered = max(sum(run.ordered for run in status.runs), 1)
        parts = [
            f"round {max(status.rounds + (done < ordered), 1)}",
            f"{done:,} of {ordered:,} runs",
            tables.against_target(status),
        ]
        text = ", ".join(filter(None, [*parts, _outlook(status)]))
        shown = {
            "text/html": f'<progress value="{done}" max="{ordered}"></progress> {html.escape(text)}',
            "text/plain": text,
        }
        if self._handle:
            self._handle.update(shown, raw=True)
        else:
            self._handle = display(shown, raw=True, display_id=True)


@contextmanager
def progress_display() -> Iterator[Callable[[Status], None]]:
    console = Console(stderr=True)
    if console.is_jupyter:
        yield _NotebookBar()
        return
    if not console.is_terminal or console.is_dumb_terminal:
        yield _LogLines()
        return
    with Live(console=console, transient=True, auto_refresh=False, redirect_stdout=False) as live:
        yield lambda status: live.update(
            Group(*map(_render, _filled([*tables.of_status(status), _outlook(status)]))), refresh=True
        )
