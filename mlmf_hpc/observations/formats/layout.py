"""The layout of delimited text: its width, its first row, and which lines, if any, give its names and units."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.cells import COMMENT, are_units, is_value, split, split_names, trimmed, uncommented
from mlmf_hpc.observations.formats.first_row import CellsByLine, FirstRowSearch
from mlmf_hpc.observations.formats.header import Preamble
from mlmf_hpc.observations.options import ReadOptions

# Rows that are examined to find the table's width: enough to outvote a few damaged ones.
_SAMPLE_ROWS = 100


@dataclass(frozen=True)
class Layout:
    separator: str
    header_line: int  # 0 if there is none
    first_line: int
    names: list[str]
    units: list[str]
    key: int | None  # the first column of values, used to tell data rows from remarks
    warnings: list[str] = field(default_factory=list)


def find_layout(path: Path, head: dict[int, str], separator: str, options: ReadOptions) -> Layout:
    """`head` is the first lines that are not blank, by number."""
    lines = {number: split(uncommented(line), separator) for number, line in head.items()}
    lines = {number: cells for number, cells in lines.items() if any(cells)}
    candidates = _candidate_rows(head, lines, options)
    value_rows = [cells for cells in candidates.values() if any(map(is_value, cells))]
    if not value_rows:
        least_lines = 2 if options.header_line is None else 1
        if not options.numbers_needed and len(candidates) >= least_lines:
            return _layout_of_text(head, lines, candidates, separator, options)
        raise InputError(
            Message(
                "{path}: found no rows of numbers; if it has some, give {--separator} and {--first-line}", path=path
            )
        )

    later_half = value_rows[len(value_rows) // 2 :]  # Metadata may hold numbers too, but it comes first.
    sample = later_half[-_SAMPLE_ROWS:]
    width = _commonest_width(sample, value_rows)
    key = _key_column(sample, width)

    first = options.first_line
    warnings = list[str]()
    if not first:
        first, warnings = FirstRowSearch(head, candidates, sample[-1], key, width).first_line()
    above = {number: _names(head[number], separator, sample, width) for number in lines if number < first}
    preamble = Preamble(path, head, above, separator, sample[-1], width)
    header = _header_line(path, preamble, options)

    units = []
    if header:
        if not options.first_line:
            # A damaged first row must be refused like any other, not passed over as a remark.
            first = next((n for n in candidates if header < n < first and preamble.is_damaged_row(n)), first)
        if not options.numbers_needed:
            first = _first_event(path, head, preamble.cells, header, first, width, options)
        units = _units(preamble.cells, header, first)
    names = list(options.names) or trimmed(preamble.cells.get(header, []))
    if not names:
        names = [""] * max(len(trimmed(cells)) for cells in sample)
    return Layout(separator, header_line=header, first_line=first, names=names, units=units, key=key, warnings=warnings)


def _candidate_rows(head: dict[int, str], lines: CellsByLine, options: ReadOptions) -> CellsByLine:
    """The lines that are not comments, and that the options allow to be rows."""
    earliest = options.first_line or (options.header_line or 0) + 1
    return {number: cells for number, cells in lines.items() if number >= earliest and not COMMENT.match(head[number])}


def _commonest_width(sample: list[list[str]], value_rows: list[list[str]]) -> int:
    """The commonest number of cells in the sample. All the rows break a tie, and then the latest row does."""
    in_sample = Counter(len(trimmed(cells)) for cells in reversed(sample))
    in_all = Counter(len(trimmed(cells)) for cells in value_rows)
    return max(in_sample, key=lambda width: (in_sample[width], in_all[width]))


def _key_column(sample: list[list[str]], width: int) -> int:
    """The first column with at least half as many values as the fullest."""
    counts = [sum(is_value(cells[i]) for cells in sample if i < len(cells)) for i in range(width)]
    return next((i for i, count in enumerate(counts) if 2 * count >= max(counts)), 0)


def _names(line: str, separator: str, rows: list[list[str]], width: int) -> list[str]:
    """The cells of a line above the rows. Brackets keep a name whole, unless the rows have a column for each part."""
    parts = split(uncommented(line), separator)
    names = split_names(uncommented(line), separator)
    rows_fit_parts = all(len(row) == len(parts) for row in rows) and any(row[-1] for row in rows)
    if rows_fit_parts or len(trimmed(names)) < width:
        return parts
    return names


def _header_line(path: Path, preamble: Preamble, options: ReadOptions) -> int:
    header = options.header_line
    if header is None:
        return preamble.header_line(must_fit=not options.names)
    if header and header not in preamble.cells:
        raise InputError(
            Message(
                "{path}, line {header}: no header there, above the rows; check {--header-line}",
                path=path,
                header=header,
            )
        )
    return header


def _units(above: CellsByLine, header: int, first: int) -> list[str]:
    """The first row of units between the header and the rows. A ruled line is not one."""
    for number, cells in above.items():
        if header < number < first and are_units(cells) and any(re.search(r"[^-=_+ ]", cell) for cell in cells):
            return cells
    return []


def _first_event(
    path: Path, head: dict[int, str], above: CellsByLine, header: int, first: int, width: int, options: ReadOptions
) -> int:
    """The first line of a catalogue's rows. No line that could be an event may be passed over in silence."""
    full = [number for number, cells in above.items() if len(trimmed(cells)) >= width > 1 and not are_units(cells)]
    if options.header_line is None and header - 1 in full and not COMMENT.match(head[header - 1]):
        raise InputError(
            Message(
                "{path}: line {above} and line {header} could each be the header; give {--header-line}",
                path=path,
                above=header - 1,
                header=header,
            )
        )
    if options.first_line:
        return options.first_line
    below_header = [number for number in full if number > header]
    return min([first, *below_header])


def _layout_of_text(
    head: dict[int, str], lines: CellsByLine, candidates: CellsByLine, separator: str, options: ReadOptions
) -> Layout:
    """The layout of a table without numbers, whose header is taken to be the first line."""
    header = options.header_line
    if header is None:
        header = min(candidates)
    first = min(number for number in candidates if number > header)
    header_cells = _names(head.get(header, ""), separator, [lines[first]], len(trimmed(lines[first])))
    names = list(options.names) or trimmed(header_cells)
    if not names:
        names = [""] * len(lines[first])
    return Layout(separator, header_line=header, first_line=first, names=names, units=[], key=None)
