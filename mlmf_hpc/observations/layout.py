"""Where a table's header and rows are, among titles, metadata and units."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.cells import COMMENT, SPACES, are_units, is_value, kind, split, trimmed
from mlmf_hpc.observations.options import ReadOptions

Rows = dict[int, list[str]]  # by line number


@dataclass(frozen=True)
class Layout:
    header_line: int  # 0 if there is none
    first_line: int
    names: list[str]
    units: list[str]
    key: int  # the first column of values, by which a row is told from a remark


def find_layout(path: Path, head: dict[int, str], separator: str, options: ReadOptions) -> Layout:
    """`head` is the first lines that are not blank, by number."""
    rows = {number: split(_uncommented(line), separator) for number, line in head.items()}
    rows = {number: cells for number, cells in rows.items() if any(cells)}
    after = options.first_line or (options.header_line or 0) + 1
    plain = {number: cells for number, cells in rows.items() if number >= after and not COMMENT.match(head[number])}
    body = [cells for cells in plain.values() if any(map(is_value, cells))]
    widths = Counter(len(trimmed(cells)) for cells in body)
    body = body[len(body) // 2 :][-100:]  # Metadata may hold numbers too, but it comes first.
    if not body:
        raise InputError(f"{path}: found no rows of numbers; if it has some, give --separator and --first-line")
    late = Counter(len(trimmed(cells)) for cells in reversed(body))
    width = max(late, key=lambda count: (late[count], widths[count]))
    filled = [sum(is_value(cell) for cells in body for cell in cells[i : i + 1]) for i in range(width)]
    key = next((i for i, count in enumerate(filled) if 2 * count >= max(filled)), 0)
    first = options.first_line or _first_line(
        plain, key, width, any(kind(cell) == "date" for cell in body[0][key : key + 1])
    )
    above = {number: cells for number, cells in rows.items() if number < first}
    if separator == SPACES:
        above = {number: _spaced_names(head[number], cells, body[-1]) for number, cells in above.items()}
    header = options.header_line
    if header is None:
        fitting = {number: cells for number, cells in above.items() if separator != SPACES or len(cells) == width}
        header = _header_line(fitting, {number for number in above if COMMENT.match(head[number])}, width)
        if header and are_units(above[header]) and len(trimmed(above.get(header - 1, []))) > width:
            stray = header - 1  # The names do not fit, and their units would pass for them.
        else:
            stray = max(above) if above and not header and not COMMENT.match(head[max(above)]) else 0
        if stray and not options.names:
            raise InputError(
                f"{path}, line {stray}: {len(trimmed(above[stray]))} names above rows of {width} cells; "
                "give --separator, --names, or --header-line (0 if there is no header)"
            )
    elif header and header not in above:
        raise InputError(f"{path}, line {header}: no header there, above the rows; check --header-line")
    if header and not options.first_line:
        # A damaged first row must be refused like any other, not passed over as a remark.
        damaged = (n for n in plain if header < n < first and _holds_data(plain[n]) and len(plain[n]) >= width)
        first = next(damaged, first)
    below = (cells for number, cells in above.items() if header and header < number < first and are_units(cells))
    units = next((cells for cells in below if any(re.search(r"[^-=_+ ]", cell) for cell in cells)), [])
    names = list(options.names) or trimmed(above.get(header, []))
    return Layout(header, first, names or [""] * max(len(trimmed(cells)) for cells in body), units, key)


def _uncommented(line: str) -> str:
    mark = COMMENT.match(line)
    return line if not mark else '"' * ('"' in mark[0]) + line[mark.end() :]


def _holds_data(cells: list[str]) -> bool:
    return any(map(is_value, cells)) and not are_units(cells)


def _first_line(rows: Rows, key: int, width: int, dated: bool) -> int:
    def is_row(cells: list[str]) -> bool:
        lead = kind(cells[key]) if key < len(cells) else "text"
        if lead == "missing":
            return _holds_data(cells) or all(map(_is_gap, cells))
        return lead != "text"

    numbers = list(rows)
    whole = (
        i
        for i, cells in enumerate(rows.values())
        if len(cells) >= width and is_row(cells) and any(map(is_value, cells))
    )
    start = next((i for i in whole if not dated or kind(rows[numbers[i]][key]) == "date"), 0)
    while start and is_row(rows[numbers[start - 1]]):
        start -= 1
    return numbers[start]


def _is_gap(cell: str) -> bool:
    """Right below a header, m is a unit and dashes are a ruled line."""
    return kind(cell) == "missing" and not re.fullmatch(r"mm?|[-_]+", cell)


def _header_line(above: Rows, comments: set[int], width: int) -> int:
    """The nearest row above the data that is wide enough and is not units; a comment only if there is no other."""
    wide = [
        number
        for number in sorted(above, reverse=True)
        if len(trimmed(above[number])) >= width and (number not in comments or len(trimmed(above[number])) == width)
    ]
    for candidates in [number for number in wide if number not in comments], wide:
        named = [number for number in candidates if not are_units(above[number])]
        for number, higher in zip(named, [*named[1:], None], strict=False):
            if not (_holds_data(above[number]) and higher == number - 1 and not _holds_data(above[higher])):
                return number
        # Short names, such as h and s, look like units.
        if candidates and not any(number + 1 in candidates for number in wide if number not in candidates):
            return candidates[-1]
    return 0


def _spaced_names(line: str, words: list[str], row: list[str]) -> list[str]:
    """Names for a table parted by spaces, where a name may hold a space and one name may cover a date and a time."""
    bracketed = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+", _uncommented(line))
    choices = bracketed if re.search(r"\w\s+[(\[]", line) else words, re.split(r"\s{2,}|\t", _uncommented(line).strip())
    kinds = [kind(cell) for cell in row]
    for names in choices:
        if len(names) == len(row):
            return names
    for names in choices:
        if len(names) == len(row) - 1 and "clock" in kinds[1:]:
            at = kinds.index("clock", 1)
            return [*names[:at], "time of day", *names[at:]]
    return words
