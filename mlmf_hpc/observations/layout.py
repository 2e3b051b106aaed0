"""Where a table's rows are, among titles, metadata and legends; and then which line, if any, is their header."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

from mlmf_hpc.errors import InputError, some
from mlmf_hpc.observations.cells import COMMENT, are_units, is_value, kind, split, trimmed, uncommented
from mlmf_hpc.observations.header import Above
from mlmf_hpc.observations.options import ReadOptions

Rows = dict[int, list[str]]  # by line number

# Rows examined to find the table's width. A judgement: enough to outvote a few damaged ones.
_SAMPLE_ROWS = 100
# A judgement: more lines like the rows than this are no metadata, whatever follows them.
_MOST_DATED_REMARKS = 20


@dataclass(frozen=True)
class Layout:
    header_line: int  # 0 if there is none
    first_line: int
    names: list[str]
    units: list[str]
    key: int | None  # the first column of values, used to tell data rows from remarks
    warnings: list[str] = field(default_factory=list)


def find_layout(path: Path, head: dict[int, str], separator: str, options: ReadOptions) -> Layout:
    """`head` is the first lines that are not blank, by number."""
    rows = {number: split(uncommented(line), separator) for number, line in head.items()}
    rows = {number: cells for number, cells in rows.items() if any(cells)}
    after = options.first_line or (options.header_line or 0) + 1
    plain = {number: cells for number, cells in rows.items() if number >= after and not COMMENT.match(head[number])}
    body = [cells for cells in plain.values() if any(map(is_value, cells))]
    widths = Counter(len(trimmed(cells)) for cells in body)
    body = body[len(body) // 2 :][-_SAMPLE_ROWS:]  # Metadata may hold numbers too, but it comes first.
    if not body and not options.numbers_needed and len(plain) > (options.header_line is None):
        return _layout_of_text(rows, plain, options)
    if not body:
        raise InputError(f"{path}: found no rows of numbers; if it has some, give --separator and --first-line")
    late = Counter(len(trimmed(cells)) for cells in reversed(body))
    width = max(late, key=lambda count: (late[count], widths[count]))
    filled = [sum(is_value(cell) for cells in body for cell in cells[i : i + 1]) for i in range(width)]
    key = next((i for i, count in enumerate(filled) if 2 * count >= max(filled)), 0)
    first, warnings = (options.first_line, []) if options.first_line else _first_line(head, plain, body[-1], key, width)
    lines = Above(
        path, head, {number: cells for number, cells in rows.items() if number < first}, separator, body[-1], width
    )
    above = lines.cells
    header = options.header_line
    if header is None:
        header = lines.header(must_fit=not options.names)
    elif header and header not in above:
        raise InputError(f"{path}, line {header}: no header there, above the rows; check --header-line")
    if header and not options.first_line:
        # A damaged first row must be refused like any other, not passed over as a remark.
        first = next((n for n in plain if header < n < first and lines.is_damaged_row(n)), first)
    if header and not options.numbers_needed:
        first = _first_event(path, head, above, header, first, width, options)
    below = (cells for number, cells in above.items() if header and header < number < first and are_units(cells))
    units = next((cells for cells in below if any(re.search(r"[^-=_+ ]", cell) for cell in cells)), [])
    names = list(options.names) or trimmed(above.get(header, []))
    return Layout(header, first, names or [""] * max(len(trimmed(cells)) for cells in body), units, key, warnings)


def _first_event(
    path: Path, head: dict[int, str], above: Rows, header: int, first: int, width: int, options: ReadOptions
) -> int:
    """The first line of a catalogue's rows. No line that could be an event may be passed over in silence."""
    full = [number for number, cells in above.items() if len(trimmed(cells)) >= width > 1 and not are_units(cells)]
    if options.header_line is None and header - 1 in full and not COMMENT.match(head[header - 1]):
        raise InputError(f"{path}: line {header - 1} and line {header} could each be the header; give --header-line")
    return options.first_line or min([first, *(number for number in full if number > header)])


def _layout_of_text(rows: Rows, plain: Rows, options: ReadOptions) -> Layout:
    """The layout of a table without numbers, whose header is taken to be the first line."""
    header = min(plain) if options.header_line is None else options.header_line
    first = min(number for number in plain if number > header)
    names = list(options.names) or trimmed(rows.get(header, [])) or [""] * len(rows[first])
    return Layout(header, first, names, [], None)


def _shape(cells: list[str], key: int) -> str:
    """The form of a row's first value. Numbers are all alike, unless they are as long as a date."""
    cell = "".join(cells[key : key + 1])
    if kind(cell) == "number":
        return str(len(cell) * (cell.isdecimal() and len(cell) >= len("yyyymmdd")))
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", cell))


def stem(line: str) -> str:
    """What a line of metadata keeps from one file to the next."""
    return re.split(r"(?<=[^\W\d_])(?:\s*[\d:=,;\t|]|\s\s)", line.strip(), maxsplit=1)[0].casefold()


def _first_line(head: dict[int, str], rows: Rows, sample: list[str], key: int, width: int) -> tuple[int, list[str]]:
    """The start of the longest stretch of rows, or of earlier ones that belong with it; and any warning."""
    is_dated = kind(sample[key]) == "date" if key < len(sample) else False
    is_compact = bool(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", "".join(sample[key : key + 1])))

    def is_row(number: int) -> bool:
        cells = rows[number]
        lead = kind(cells[key]) if key < len(cells) and not any(cell.endswith(":") for cell in cells[:key]) else "text"
        if lead == "missing":
            return (any(map(is_value, cells)) and not are_units(cells)) or all(map(_is_gap, cells))
        if is_compact and lead == "number" and _shape(cells, key) == "0":  # A station's number, above dates
            return "text" not in map(kind, cells)
        return lead == "date" if is_dated else lead != "text"

    def weight(stretch: list[int]) -> int:
        return sum(len(rows[n]) >= width and any(map(is_value, rows[n])) for n in stretch)

    stretches = [list(numbers) for found, numbers in groupby(rows, is_row) if found]
    if not stretches:
        return next(iter(rows)), []
    # Metadata comes first, so the rows are those that are like the last ones.
    alike = [own for own in stretches if weight(own) and _shape(sample, key) in (_shape(rows[n], key) for n in own)]
    main = max(alike or stretches, key=lambda own: (weight(own), own[0]))
    numbers = list(rows)
    start = main[0]
    above = dict(zip(numbers[1:], numbers, strict=False))
    for earlier in [own for own in reversed(stretches) if own[0] < main[0] and weight(own)]:
        last = above[start]
        is_damage = (
            above.get(last) == earlier[-1] and not re.search(r"[:\]]\W*$", head[last]) and not _names(rows[last], width)
        )
        if earlier not in alike and not is_damage and len(earlier) <= _MOST_DATED_REMARKS:
            continue
        is_joined = earlier[0] in above and stem(head[above[earlier[0]]]) == stem(head[last])
        if not (is_damage or is_joined or len(earlier) > _MOST_DATED_REMARKS):
            skipped = f"skipped as metadata, though like the rows: line {some(map(str, earlier))}"
            return start, [f"{skipped}; if they are data, give --first-line"] * (is_dated or len(earlier) > 1)
        start = earlier[0]
    return start, []


def _names(cells: list[str], width: int) -> bool:
    return len(trimmed(cells)) >= width and all(kind(cell) == "text" or cell in ("", "m", "mm", "MM") for cell in cells)


def _is_gap(cell: str) -> bool:
    """Right below a header, m is a unit and dashes are a ruled line."""
    return kind(cell) == "missing" and not re.fullmatch(r"mm?|[-_]+", cell)
