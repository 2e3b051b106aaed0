"""Reading delimited text, such as CSV, into a TextTable."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.cells import COMMENT, SPACES, is_value, split, stem, trimmed
from mlmf_hpc.observations.formats.layout import Layout, find_layout
from mlmf_hpc.observations.formats.rows import fit_to_width, row_line_numbers, split_rows
from mlmf_hpc.observations.formats.separators import SEPARATOR_NAMES, find_separator
from mlmf_hpc.observations.limits import LONGEST_LINE, MOST_CELLS, MOST_COLUMNS, MOST_FILES, MOST_LINES
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.text_table import TextColumn, TextTable

# Lines at the start that are searched for the layout. More allow a longer preamble, but are slower.
HEAD_LINES = 1000
# Lines that one quoted cell may span. More would let two stray quotes swallow more rows.
_MOST_QUOTED_LINES = 5
# Lines that are read above --header-line or --first-line, to find names and units.
_LINES_ABOVE = 20

_OPENS_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_CLOSES_QUOTE = re.compile(r'(?:[^"]|"")*" *(?:$|[,;\t|])')


def read_delimited(path: Path, text: str, options: ReadOptions) -> list[TextTable]:
    """One table, unless files with preambles of their own were joined end to end."""
    lines = _lines(path, text)[: options.last_line]
    layout = _layout(path, lines, 0, len(lines), options)
    joins = []
    if options.numbers_needed and not options.first_line and options.header_line is None:
        joins = _joins(path, lines, layout)
    tables = []
    for start, stop in pairwise([0, *joins, len(lines)]):
        if joins:
            layout = _layout(path, lines, start, stop, options)
        tables.append(_read_table(path, lines, start, stop, layout, options))
    return tables


def _lines(path: Path, text: str) -> list[str]:
    if text.count("\n") > MOST_LINES:
        raise InputError(f"{path}: more than the limit of {MOST_LINES:,} lines; cut the file")
    lines = text.split("\n")
    if max(map(len, lines)) > LONGEST_LINE:
        number = next(n for n, line in enumerate(lines, 1) if len(line) > LONGEST_LINE)
        raise InputError(f"{path}, line {number}: longer than the limit of {LONGEST_LINE:,} characters; is it a table?")
    if '"' in text:
        _join_quoted_lines(lines)
    return lines


def _join_quoted_lines(lines: list[str]) -> None:
    """A quoted cell may hold line ends. Its row is joined in place, and blank lines keep the numbering."""
    unpaired = [i for i, line in enumerate(lines) if line.count('"') % 2 and not COMMENT.match(line)]
    for opening, closing in pairwise(unpaired):
        line_ends = closing - opening
        if line_ends >= _MOST_QUOTED_LINES:
            continue
        if _CLOSES_QUOTE.match(lines[closing]) and _OPENS_QUOTE.search(lines[opening]):
            lines[opening] = " ".join(lines[opening : closing + 1])
            lines[opening + 1 : closing + 1] = [""] * line_ends


def _layout(path: Path, lines: list[str], start: int, stop: int, options: ReadOptions) -> Layout:
    """The layout of `lines[start:stop]`."""
    head = _head(lines, start, stop, options)
    if not head:
        raise InputError(f"{path}: holds no rows; is it the right file?")
    given_line = options.first_line or options.header_line or 0
    table_lines = [line for number, line in head.items() if number >= given_line]
    separator = find_separator(path, table_lines or [""], options)
    return find_layout(path, head, separator, options)


def _head(lines: list[str], start: int, stop: int, options: ReadOptions) -> dict[int, str]:
    """The first lines that are not blank, by line number."""
    given_line = options.header_line or options.first_line or 0
    head = {}
    for index in range(max(given_line - _LINES_ABOVE, start), stop):
        if lines[index].strip():
            head[index + 1] = lines[index]
        if len(head) == HEAD_LINES:
            break
    return head


def _joins(path: Path, lines: list[str], layout: Layout) -> list[int]:
    """The index of each line at which the preamble comes again. A header and its units alone are just skipped."""
    preamble = [line for line in lines[: layout.first_line - 1] if line.strip()]
    if not preamble:
        return []
    opening = stem(preamble[0])
    has_letters = re.search(r"[^\W\d_]", opening)
    if not has_letters or opening == stem(lines[layout.first_line - 1]):
        return []
    is_only_header = len(preamble) <= 2 and layout.header_line and preamble[0] == lines[layout.header_line - 1]
    first_character = preamble[0].strip()[:1]
    joins = list[int]()
    for index in range(layout.first_line, len(lines)):
        # Comparing one character first is far quicker than finding the stem of every line.
        if lines[index].lstrip()[:1] != first_character or stem(lines[index]) != opening:
            continue
        if joins and index < joins[-1] + len(preamble):
            continue
        next_preamble = lines[index : index + len(preamble)]
        last_preamble = lines[joins[-1] : joins[-1] + len(preamble)] if joins else preamble
        if not (is_only_header and next_preamble == last_preamble):
            joins.append(index)
    if len(joins) > MOST_FILES:
        raise InputError(f"{path}: more than the limit of {MOST_FILES:,} files joined end to end; cut the file")
    return joins


def _read_table(path: Path, lines: list[str], start: int, stop: int, layout: Layout, options: ReadOptions) -> TextTable:
    separator = layout.separator
    warnings = list(layout.warnings)
    line_numbers = row_line_numbers(lines, stop, layout, warnings)
    if not line_numbers:
        raise InputError(
            Message(
                "{path}: has no rows from line {first_line} on; check {--first-line}",
                path=path,
                first_line=layout.first_line,
            )
        )
    rows = [lines[number - 1] for number in line_numbers]

    names = layout.names
    is_named = bool(layout.header_line or options.names)
    if not is_named and separator != SPACES:  # Some rows may end in a flag that the first ones lack.
        widest = max(rows, key=lambda row: row.count(separator))
        names = [""] * max(len(names), len(trimmed(split(widest, separator))))
    if len(names) > MOST_COLUMNS or len(names) * len(rows) > MOST_CELLS:
        raise InputError(
            f"{path}: more than the limit of {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells; cut the file"
        )

    padding_warnings = fit_to_width(path, rows, line_numbers, len(names), separator)
    columns = _columns(path, rows, names, layout)
    if is_named:
        warnings += padding_warnings
    else:
        warnings.append(Message("found no header, so the columns are named by position; {--names} names them"))
    is_header_guessed = is_named and options.header_line is None and not options.names
    if is_header_guessed and any(map(is_value, layout.names)):
        warnings.append(
            Message(
                "line {header_line} is taken as the header, though it holds values; see {--header-line}",
                header_line=layout.header_line,
            )
        )

    preamble = lines[start : layout.first_line - 1]
    return TextTable(
        path=path,
        columns=columns,
        lines=np.array(line_numbers),
        read_as={
            "separator": SEPARATOR_NAMES.get(separator, separator),
            "header_line": layout.header_line or None,
            "first_line": line_numbers[0],
        },
        warnings=warnings,
        remarks=[line for line in preamble[-HEAD_LINES:] if line.strip()],
        has_header=is_named,
    )


def _columns(path: Path, rows: list[str], names: list[str], layout: Layout) -> list[TextColumn]:
    """A column that has neither a name nor any cell is left out."""
    frame = split_rows(path, rows, len(names), layout.separator)
    units = layout.units + [""] * len(names)
    columns = []
    for position, unique_name in enumerate(_unique(names)):
        column = TextColumn.of(unique_name, frame[position].to_numpy(), units[position].strip("()[]"))
        if names[position] or any(column.words):
            columns.append(column)
    return columns


def _unique(names: list[str]) -> list[str]:
    unique: list[str] = []
    for position, name in enumerate(names, 1):
        name = name or f"column{position}"
        while name in unique:
            name = f"{name}_{position}"
        unique.append(name)
    return unique
