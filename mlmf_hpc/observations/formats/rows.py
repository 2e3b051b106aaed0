"""The rows of delimited text whose layout is known: which lines they are, and the cells of each."""

import io
import re
from contextlib import suppress
from pathlib import Path
from warnings import catch_warnings

import numpy as np
import pandas as pd

from mlmf_hpc.errors import InputError, some
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.cells import COMMENT, NO_SEPARATOR, SPACES, is_value, kind, split, trimmed
from mlmf_hpc.observations.formats.layout import Layout

# Lines at the end that may be a footer. More could drop more damaged rows as a footer.
FOOTER_LINES = 20
# A cell of more digits than this is taken for several numbers of fixed width that touch.
_LONGEST_NUMBER = 20

_FIXED_WIDTH_CURE = (
    "split the columns by their widths first, as a spreadsheet's Text to Columns does, and save it as CSV"
)
_QUOTED = re.compile(r'"[^"]*"')
_TRAILING_COMMENT = re.compile(r"\s+#\s.*")
_DETACHED_FLAG = re.compile(r"(?<=\d) ([A-Za-z*?]{1,2})(?= |$)")


def row_line_numbers(lines: list[str], stop: int, layout: Layout, warnings: list[str]) -> list[int]:
    """The numbers of the lines that are not blank, comments, a repeated header or a footer."""
    header_lines = set()
    if layout.header_line:
        header_lines = set(lines[layout.header_line - 1 : layout.first_line - 1])
    blank_characters = f' \t\xa0"{layout.separator}'
    numbers = []
    repeats = []
    comments = []
    for number, line in enumerate(lines[layout.first_line - 1 : stop], layout.first_line):
        if line[:1].isdigit():  # Most rows begin so, and this spares them the slower checks.
            numbers.append(number)
        elif not line.strip(blank_characters):
            continue
        elif line in header_lines:
            repeats.append(number)
        elif COMMENT.match(line):
            comments.append(number)
        else:
            numbers.append(number)

    footer: list[int] = []
    while len(numbers) > 1 and len(footer) < FOOTER_LINES and _is_remark(lines[numbers[-1] - 1], layout):
        footer.insert(0, numbers.pop())

    for reason, skipped in {"a repeated header": repeats, "comments": comments, "a footer": footer}.items():
        if skipped:
            example = lines[skipped[0] - 1][:40]
            warnings.append(f"skipped as {reason}: line {some(map(str, skipped))} ({example!r})")
    return numbers


def _is_remark(line: str, layout: Layout) -> bool:
    if layout.key is None:
        return False
    cells = split(line, layout.separator)
    if layout.key < len(cells) and cells[layout.key]:
        key_cell = cells[layout.key]
        return kind(key_cell) == "text" and not re.match(r"[-+<>]?\d", key_cell)
    is_labelled_row = layout.key > 0 and len(cells) >= len(layout.names)
    if is_labelled_row or any(map(is_value, cells)):
        return False
    return any(kind(cell) == "text" for cell in cells)


def fit_to_width(path: Path, rows: list[str], line_numbers: list[int], width: int, separator: str) -> list[str]:
    """Pad or trim each row in place to `width` cells, and return a warning if any was padded."""
    if separator == SPACES:
        rows[:] = [" ".join(row.split()) for row in rows]
    unquoted = (_QUOTED.sub("", row) if '"' in row else row for row in rows)
    counts = [row.count(separator) + 1 for row in unquoted]
    short_lines = []
    for i in np.flatnonzero(np.array(counts) != width).tolist():
        extra = counts[i] - width
        if extra > 0 and separator != SPACES and rows[i].endswith(separator * extra):
            rows[i] = rows[i][:-extra]
            continue
        cells = _cells_of_uneven_row(path, rows[i], line_numbers[i], width, separator)
        if len(cells) < width:
            short_lines.append(line_numbers[i])
            cells += [""] * (width - len(cells))
        rows[i] = separator.join(map(_quoted, cells[:width]))
    if not short_lines:
        return []
    return [f"line {some(map(str, short_lines))}: fewer than {width} cells; the last columns are taken as missing"]


def _cells_of_uneven_row(path: Path, row: str, line_number: int, width: int, separator: str) -> list[str]:
    """Raises InputError if the cells cannot be matched to the names."""
    is_spaced = separator == SPACES
    cells = split(_TRAILING_COMMENT.sub("", row), separator)
    if is_spaced and len(cells) > width:  # A flag may stand apart from its value.
        cells = split(_DETACHED_FLAG.sub(r"\1", " ".join(cells)), separator)
    is_too_long = len(trimmed(cells)) > width
    is_too_short = is_spaced and len(cells) < width  # Spaces do not show which cell is missing.
    if not is_too_long and not is_too_short:
        return cells
    if is_spaced and any(len(cell) > _LONGEST_NUMBER and cell.isdecimal() for cell in cells):
        raise InputError(f"{path}, line {line_number}: its numbers run into each other; {_FIXED_WIDTH_CURE}")
    raise InputError(
        Message(
            "{path}, line {line_number}: {count} cells for {width} columns in {row!r}; "
            "fix the line, or give {--separator}, {--names}, {--header-line} or {--last-line}",
            path=path,
            line_number=line_number,
            count=len(trimmed(cells)),
            width=width,
            row=row[:60],
        )
    )


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'


def split_rows(path: Path, rows: list[str], width: int, separator: str) -> pd.DataFrame:
    """The cells of rows that each have `width` of them, as text."""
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
    raise InputError(
        Message(
            "{path}: cannot split the rows near {text!r}; close its quote, or give {--separator}",
            path=path,
            text=unpaired[:60],
        )
    )
