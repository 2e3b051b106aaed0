"""Tables and live progress in a terminal, or plain log lines when output is redirected."""

import html
import io
import logging
import re
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console, Group, JustifyMethod, RenderableType
from rich.live import Live
from rich.table import Table as RichTable
from rich.text import Text

from mlmf_hpc.control.status import Status
from mlmf_hpc.errors import some
from mlmf_hpc.formatting import Table, counted, duration
from mlmf_hpc.report import tables
from mlmf_hpc.report.tables import Block

log = logging.getLogger("mlmf_hpc")

# Models and levels in a line of progress. With alternatives there can be hundreds.
_MOST_IN_A_LINE = 12

# An unchanged state is logged again after this many seconds. Fewer give more timely progress, and a longer log.
LOG_LINE_SECONDS = 30.0
# Or after the elapsed time over this, if that is longer, so that the log of a long campaign stays short.
_LOG_BACKOFF = 20
# Workers always take a moment to start, so waiting is not logged for this many seconds.
STARTING_SECONDS = 5.0
# Characters in a line, when the output is not a terminal.
_REDIRECTED_WIDTH = 200


def _render(block: Block) -> RenderableType:
    # As Text, so that a user's names are never read as markup.
    if isinstance(block, str):
        return Text(block)
    table = RichTable(box=box.SIMPLE_HEAD, pad_edge=False)
    for position, header in enumerate(block.headers):
        justify: JustifyMethod = "left" if position in block.words else "right"
        table.add_column(Text(header), justify=justify, overflow="fold")
    for row in block.rows:
        table.add_row(*map(Text, row))
    return table


def show(blocks: Iterable[Block]) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = _REDIRECTED_WIDTH
    _print(console, blocks)


def _print(console: Console, blocks: Iterable[Block]) -> None:
    for block in _filled(blocks):
        console.print(_render(block), soft_wrap=isinstance(block, str))


def as_text(blocks: Iterable[Block]) -> str:
    buffer = io.StringIO()
    _print(Console(file=buffer, width=_REDIRECTED_WIDTH, force_jupyter=False, color_system=None), blocks)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines()).strip()


def _html(block: Block) -> str:
    if isinstance(block, Table):
        return block.html()
    return f'<p style="white-space:pre-wrap">{html.escape(block)}</p>'


def as_html(blocks: Iterable[Block]) -> str:
    return "".join(_html(block) for block in _filled(blocks))


def _has_content(block: Block) -> bool:
    if isinstance(block, Table):
        return bool(block.rows)
    return bool(block)


def _filled(blocks: Iterable[Block]) -> list[Block]:
    return [block for block in blocks if _has_content(block)]


def _outlook(status: Status) -> str:
    parts = []
    if status.cores:
        parts.append(counted(status.cores, "core"))
    if status.cores and status.busy_cores is not None:
        parts.append(f"{status.busy_cores:,} busy")
    if status.seconds_left:
        parts.append(f"about {duration(max(round(status.seconds_left), 1))} left")
    if status.waiting_for:
        parts.append(status.waiting_for)
    return ", ".join(parts)


def _log_line(status: Status) -> str:
    runs = [f"{run.model}@{run.level} {run.count + (run.reused or 0)}/{run.ordered}" for run in status.runs]
    parts = [
        f"after round {status.rounds}" if status.rounds else "first round",
        tables.against_target(status),
        f"runs {some(runs, _MOST_IN_A_LINE)}",
        f"core-time {duration(status.core_seconds.models)}",
        _outlook(status),
    ]
    return "; ".join(part for part in parts if part)


class _LogLines:
    """Logs progress as plain lines, when the state changes and otherwise now and then."""

    def __init__(self) -> None:
        self._logged_state: tuple[int, str | None] | None = None
        self._began = time.monotonic()
        self._logged_at = self._began

    def __call__(self, status: Status) -> None:
        now = time.monotonic()
        elapsed = now - self._began
        waiting_for = None
        if status.waiting_for and elapsed > STARTING_SECONDS:
            waiting_for = re.sub(r"\d+", "", status.waiting_for)  # Thousands of jobs would each give a line.
        state = (status.rounds, waiting_for)
        interval = max(LOG_LINE_SECONDS, elapsed / _LOG_BACKOFF)
        if state == self._logged_state and now - self._logged_at < interval:
            return
        self._logged_state = state
        self._logged_at = now
        line = _log_line(status)
        if log.isEnabledFor(logging.INFO):
            log.info("%s", line)
        else:
            print(line, file=sys.stderr, flush=True)


class _NotebookBar:
    """One output of the cell, which is replaced as the runs come in."""

    def __init__(self) -> None:
        self._handle: Any = None

    def __call__(self, status: Status) -> None:
        from IPython.display import display

        done = sum(min(run.count + run.failed + (run.reused or 0), run.ordered) for run in status.runs)
        ordered = max(sum(run.ordered for run in status.runs), 1)
        round_number = status.rounds
        if done < ordered:
            round_number += 1
        parts = [
            f"round {max(round_number, 1)}",
            f"{done:,} of {ordered:,} runs",
            tables.against_target(status),
            _outlook(status),
        ]
        text = ", ".join(part for part in parts if part)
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

        def update(status: Status) -> None:
            live.update(_live_view(status), refresh=True)

        yield update


def watch(statuses: Iterable[Status]) -> None:
    """Show each in place of the last. Redirected output gets a line for each change."""
    console = Console()
    if not console.is_terminal or console.is_dumb_terminal:
        last_line = ""
        for status in statuses:
            jobs = Counter(job.state for job in status.jobs)
            line = "; ".join([status.status, _log_line(status), *(f"{count} {state}" for state, count in jobs.items())])
            if line != last_line:
                print(line, flush=True)
            last_line = line
        return
    with Live(console=console, auto_refresh=False) as live:
        for status in statuses:
            live.update(_live_view(status), refresh=True)


def _live_view(status: Status) -> Group:
    return Group(*map(_render, _filled([*tables.of_status(status), _outlook(status)])))
