"""Reading delimited text, such as CSV, into a Grid."""

import io
import re
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path
from warnings import catch_warnings

import numpy as np
import pandas as pd

from mlmf_hpc.errors import InputError, some
from mlmf_hpc.observations.cells import COMMENT, NO_SEPARATOR, SPACES, is_value, kind, split, trimmed
from mlmf_hpc.observations.grid import Column, Grid
from mlmf_hpc.observations.layout import Layout, find_layout, stem
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.separators import NAMES, find_separator

# These limits are judgements. They bound memory and time, and admit 95 years of 10-minute values.
MOST_LINES = 5_000_000
MOST_CELLS = 50_000_000
MOST_COLUMNS = 1000
MOST_FILES = 5000
LONGEST_LINE = 20_000
# Lines searched for the layout at the start, and for a footer at the end. Judgements: a longer search is slower, and
# could drop more damaged rows as a footer.
HEAD_LINES = 1000
FOOTER_LINES = 20

FIXED_WIDTH = "split the columns by their widths first, as a spreadsheet's Text to Columns does, and save it as CSV"
_LONGEST_NUMBER = 20
_QUOTED = re.compile(r'"[^"]*"')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
# Lines that one quoted cell may span. A judgement: more lets two stray quotes swallow more rows.
_MOST_QUOTED_LINES = 5
# Lines read above --header-line or --first-line, to find names and units. A judgement.
_LINES_ABOVE = 20


def read_delimited(path: Path, text: str, options: ReadOptions) -> list[Grid]:
    """One grid, unless files with preambles of their own were joined end to end."""
    lines = _lines(path, text)[: options.last_line]
    grids = list[Grid]()
    start = 0
    separator, layout = _layout(path, lines, 0, len(lines), options)
    is_chosen = options.first_line or options.header_line is not None or not options.numbers_needed
    for stop in [*([] if is_chosen else _joins(path, lines, layout)), len(lines)]:
        if start or stop < len(lines):
            separator, layout = _layout(path, lines, start, stop, options)
        grids.append(_read(path, lines, start, stop, separator, layout, options))
        start = stop
    return grids


def _joins(path: Path, lines: list[str], layout: Layout) -> list[int]:
    """Where the first line comes again. A header and its units alone are just skipped."""
    preamble = [line for line in lines[: layout.first_line - 1] if line.strip()]
    begins = stem(preamble[0]) if preamble else ""
    if not re.search(r"[^\W\d_]", begins):
        return []
    found = list[int]()
    lead = preamble[0].strip()[:1]
    current = preamble
    for number in [n for n, line in enumerate(lines) if n >= layout.first_line and line.lstrip()[:1] == lead]:
        is_within = found and number < found[-1] + len(preamble)
        own = lines[number : number + len(preamble)]
        is_plain = len(preamble) <= 2 and layout.header_line and preamble[0] == lines[layout.header_line - 1]
        if (
            stem(lines[number]) == begins
            and not is_within
            and not (is_plain and own == current)
            and not _is_like(lines[number], lines[layout.first_line - 1])
        ):
            found.append(number)
            current = own
    if len(found) > MOST_FILES:
        raise InputError(f"{path}: more than the limit of {MOST_FILES:,} files joined end to end; cut the file")
    return found


def _is_like(line: str, row: str) -> bool:
    return stem(line) == stem(row)


def _layout(path: Path, lines: list[str], first: int, stop: int, options: ReadOptions) -> tuple[str, Layout]:
    head = _head(lines, first, stop, options)
    if not head:
        raise InputError(f"{path}: holds no rows; is it the right file?")
    start = options.first_line or options.header_line or 0
    separator = find_separator(path, [line for n, line in head.items() if n >= start] or [""], options)
    return separator, find_layout(path, head, separator, options)


def _read(
    path: Path, lines: list[str], start: int, stop: int, separator: str, layout: Layout, options: ReadOptions
) -> Grid:
    warnings = list(layout.warnings)
    names = layout.names
    numbers = _row_numbers(lines, stop, layout, separator, warnings)
    rows = [lines[number - 1] for number in numbers]
    is_named = bool(layout.header_line or options.names)
    if not is_named and separator != SPACES and rows:  # Some rows may end in a flag that the first ones lack.
        names = [""] * max(len(names), len(trimmed(split(max(rows, key=lambda row: row.count(separator)), separator))))
    width = len(names)
    if not numbers:
        raise InputError(f"{path}: has no rows from line {layout.first_line} on; check --first-line")
    if width > MOST_COLUMNS or width * len(numbers) > MOST_CELLS:
        raise InputError(
            f"{path}: more than the limit of {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells; cut the file"
        )
    _fit_to_width(path, rows, numbers, width, separator, warnings if is_named else [])
    frame = _parse(path, rows, width, separator)
    units = [*layout.units, *[""] * width]
    columns = [Column.of(name, frame[i].to_numpy(), units[i].strip("()[]")) for i, name in enumerate(_unique(names))]
    columns = [column for column, name in zip(columns, names, strict=True) if name or any(column.words)]
    if not is_named:
        warnings.append("found no header, so the columns are named by position; --names names them")
    elif options.header_line is None and not options.names and any(map(is_value, layout.names)):
        warnings.append(f"line {layout.header_line} is taken as the header, though it holds values; see --header-line")
    read_as = {"separator": NAMES.get(separator, separator), "header_line": layout.header_line or None}
    remarks = [line for line in lines[start : layout.first_line - 1][-HEAD_LINES:] if line.strip()]
    return Grid(path, columns, np.array(numbers), {**read_as, "first_line": numbers[0]}, warnings, remarks, is_named)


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
            if closing - opening < _MOST_QUOTED_LINES and closes and _OPEN_QUOTE.search(lines[opening]):
                lines[opening : closing + 1] = [" ".join(lines[opening : closing + 1]), *[""] * (closing - opening)]
    return lines


def _head(lines: list[str], first: int, stop: int, options: ReadOptions) -> dict[int, str]:
    start = max((options.header_line or options.first_line or 0) - _LINES_ABOVE, first)
    filled = ((n, line) for n in range(start + 1, stop + 1) if (line := lines[n - 1]).strip())
    return dict(islice(filled, HEAD_LINES))


def _row_numbers(lines: list[str], stop: int, layout: Layout, separator: str, warnings: list[str]) -> list[int]:
    """The lines that are not blank, comments, a repeated header or a footer."""
    again = {line for line in lines[layout.header_line - 1 : layout.first_line - 1] if layout.header_line}
    blank = f' \t\xa0"{separator}'
    numbers = []
    repeats = []
    comments = []
    for number, line in enumerate(lines[layout.first_line - 1 : stop], layout.first_line):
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
        if layout.key is None:
            return False
        cells = split(lines[number - 1], separator)
        if layout.key >= len(cells) or cells[layout.key] == "":
            labelled = layout.key > 0 and len(cells) >= len(layout.names)
            return not labelled and not any(map(is_value, cells)) and any(kind(cell) == "text" for cell in cells)
        return kind(cells[layout.key]) == "text" and not re.match(r"[-+<>]?\d", cells[layout.key])

    footer: list[int] = []
    while len(numbers) > 1 and len(footer) < FOOTER_LINES and is_remark(numbers[-1]):
        footer.insert(0, numbers.pop())
    for skipped, what in (repeats, "a repeated header"), (comments, "comments"), (footer, "a footer"):
        if skipped:
            warnings.append(f"skipped as {what}: line {some(map(str, skipped))} ({lines[skipped[0] - 1][:40]!r})")
    return numbers


def _fit_to_width(
    path: Path, rows: list[str], numbers: list[int], width: int, separator: str, warnings: list[str]
) -> None:
    """Pad or trim each row in place to `width` cells. Refuse one whose cells cannot be matched to the names."""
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
        if separator == SPACES and len(cells) > width:  # A flag may stand apart from its value.
            cells = split(re.sub(r"(?<=\d) ([A-Za-z*?]{1,2})(?= |$)", r"\1", " ".join(cells)), separator)
        if len(trimmed(cells)) > width or (len(cells) < width and separator == SPACES):
            if separator == SPACES and any(len(cell) > _LONGEST_NUMBER and cell.isdecimal() for cell in cells):
                raise InputError(f"{path}, line {numbers[i]}: its numbers run into each other; {FIXED_WIDTH}")
            raise InputError(
                f"{path}, line {numbers[i]}: {len(trimmed(cells))} cells for {width} columns in {rows[i][:60]!r}; "
                "fix the line, or give --separator, --names, --header-line or --last-line"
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
    with (
        suppress(pd.errors.ParserError, pd.errors.ParserWarning),
        catch_warnings(action="error", category=pd.errors.ParserWarning),
    ):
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
