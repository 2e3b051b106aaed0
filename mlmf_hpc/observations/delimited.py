"""Text with one row on each line, into a grid."""

import io
import re
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from mlmf_hpc.errors import InputError, some
from mlmf_hpc.observations.cells import COMMENT, NO_SEPARATOR, SPACES, is_value, kind, split, trimmed
from mlmf_hpc.observations.grid import Column, Grid
from mlmf_hpc.observations.layout import Layout, find_layout
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.separators import NAMES, find_separator

MOST_LINES = 5_000_000
MOST_CELLS = 50_000_000
MOST_COLUMNS = 1000
LONGEST_LINE = 20_000
HEAD_LINES = 1000
FOOTER_LINES = 20

_QUOTED = re.compile(r'"[^"]*"')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')


def read_delimited(path: Path, text: str, options: ReadOptions) -> Grid:
    lines = _lines(path, text)[: options.last_line]
    head = _head(lines, options)
    if not head:
        raise InputError(f"{path}: holds no rows; is it the right file?")
    start = options.first_line or options.header_line or 0
    separator = find_separator(path, [line for n, line in head.items() if n >= start] or [""], options)
    layout = find_layout(path, head, separator, options)
    warnings: list[str] = []
    numbers = _row_numbers(lines, layout, separator, warnings)
    width = len(layout.names)
    if not numbers:
        raise InputError(f"{path}: has no rows from line {layout.first_line} on; check --first-line")
    if width > MOST_COLUMNS or width * len(numbers) > MOST_CELLS:
        raise InputError(
            f"{path}: more than the limit of {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells; cut the file"
        )
    rows = [lines[number - 1] for number in numbers]
    _even_out(path, rows, numbers, width, separator, warnings)
    frame = _parse(path, rows, width, separator)
    units = [*layout.units, *[""] * width]
    columns = [
        Column.of(name, frame[i].to_numpy(), units[i].strip("()[]")) for i, name in enumerate(_unique(layout.names))
    ]
    columns = [column for column, name in zip(columns, layout.names, strict=True) if name or any(column.words)]
    if not layout.header_line and not options.names:
        warnings.append("found no header, so the columns are named by position; --names names them")
    elif options.header_line is None and not options.names and any(map(is_value, layout.names)):
        warnings.append(f"line {layout.header_line} is taken as the header, though it holds values; see --header-line")
    read_as = {"separator": NAMES.get(separator, separator), "header_line": layout.header_line or None}
    return Grid(path, columns, np.array(numbers), {**read_as, "first_line": numbers[0]}, warnings)


def _lines(path: Path, text: str) -> list[str]:
    if text.count("\n") > MOST_LINES:
        raise InputError(f"{path}: more than the limit of {MOST_LINES:,} lines; cut the file")
    lines = text.split("\n")
    if max(map(len, lines)) > LONGEST_LINE:
        number = next(n for n, line in enumerate(lines, 1) if len(line) > LONGEST_LINE)
        raise InputError(f"{path}, line {number}: longer than the limit of {LONGEST_LINE:,} characters; is it a table?")
    if '"' in text:
        # A quoted cell may hold line ends. Its row is joined, and blank lines keep the numbering.
        odd = [i for i, line in enumerate(lines) if line.count('"') % 2 and not COMMENT.match(line)]
        for opening, closing in pairwise(odd):
            closes = re.match(r'(?:[^"]|"")*" *(?:$|[,;\t|])', lines[closing])
            if closing - opening < 5 and closes and _OPEN_QUOTE.search(lines[opening]):
                lines[opening : closing + 1] = [" ".join(lines[opening : closing + 1]), *[""] * (closing - opening)]
    return lines


def _head(lines: list[str], options: ReadOptions) -> dict[int, str]:
    start = max((options.header_line or options.first_line or 0) - 20, 0)
    filled = ((n, line) for n, line in enumerate(islice(lines, start, None), start + 1) if line.strip())
    return dict(islice(filled, HEAD_LINES))


def _row_numbers(lines: list[str], layout: Layout, separator: str, warnings: list[str]) -> list[int]:
    """The lines that are not blank, comments, the header again or a footer."""
    again = {line for line in lines[layout.header_line - 1 : layout.first_line - 1] if layout.header_line}
    blank, numbers, repeats, comments = f' \t\xa0"{separator}', [], [], []
    for number, line in enumerate(islice(lines, layout.first_line - 1, None), layout.first_line):
        if not line[:1].isdigit():
            if not line.strip(blank):
                continue
            if line in again:
                repeats.append(number)
                continue
            if COMMENT.match(line):
                comments.append(number)
                continue
        numbers.append(number)

    def is_remark(number: int) -> bool:
        cells = split(lines[number - 1], separator)
        if layout.key >= len(cells) or cells[layout.key] == "":
            labelled = layout.key > 0 and len(cells) >= len(layout.names)
            return not labelled and not any(map(is_value, cells)) and any(kind(cell) == "text" for cell in cells)
        return kind(cells[layout.key]) == "text" and not re.match(r"[-+<>]?\d", cells[layout.key])

    footer: list[int] = []
    while len(numbers) > 1 and len(footer) < FOOTER_LINES and is_remark(numbers[-1]):
        footer.insert(0, numbers.pop())
    for skipped, what in (repeats, "the header again"), (comments, "comments"), (footer, "a footer"):
        if skipped:
            warnings.append(f"skipped as {what}: line {some(map(str, skipped))} ({lines[skipped[0] - 1][:40]!r})")
    return numbers


def _even_out(path: Path, rows: list[str], numbers: list[int], width: int, separator: str, warnings: list[str]) -> None:
    """Refuse rows whose cells cannot be matched to the names."""
    if separator == SPACES:
        rows[:] = [" ".join(row.split()) for row in rows]
    counts = [(_QUOTED.sub("", row) if '"' in row else row).count(separator) + 1 for row in rows]
    short = []
    for i in np.flatnonzero(np.array(counts) != width).tolist():
        extra = counts[i] - width
        if extra > 0 and separator != SPACES and rows[i].endswith(separator * extra):
            rows[i] = rows[i][:-extra]
            continue
        cells = split(re.sub(r"\s+#\s.*", "", rows[i]), separator)
        if len(trimmed(cells)) > width or (len(cells) < width and separator == SPACES):
            raise InputError(
                f"{path}, line {numbers[i]}: {len(trimmed(cells))} cells for {width} columns in {rows[i][:60]!r}; "
                "mend the line, or give --separator, --names, --header-line or --last-line"
            )
        if len(cells) < width:
            short.append(numbers[i])
        padded = [*cells, *[""] * width][:width]
        rows[i] = separator.join('"' + cell.replace('"', '""') + '"' for cell in padded)
    if short:
        warnings.append(
            f"line {some(map(str, short))}: fewer than {width} cells; the last columns are taken as missing"
        )


def _parse(path: Path, rows: list[str], width: int, separator: str) -> pd.DataFrame:
    try:
        frame = pd.read_csv(
            io.BytesIO("\n".join(rows).encode("utf-8", "replace")),
            sep=separator,
            header=None,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=separator != NO_SEPARATOR,
        )
        if len(frame) == len(rows):
            return frame
    except pd.errors.ParserError:
        pass
    unpaired = next((row for row in rows if row.count('"') % 2), rows[0])
    raise InputError(f"{path}: cannot split the rows near {unpaired[:60]!r}; close its quote, or give --separator")


def _unique(names: list[str]) -> list[str]:
    found: list[str] = []
    for position, name in enumerate(names, 1):
        name = name or f"column{position}"
        while name in found:
            name = f"{name}_{position}"
        found.append(name)
    return found
