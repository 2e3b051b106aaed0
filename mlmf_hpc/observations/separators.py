"""Detecting the character that separates a file's cells."""

import re
from pathlib import Path

from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.cells import COMMENT, NO_SEPARATOR, SPACES, is_value, kind, split
from mlmf_hpc.observations.options import ReadOptions

NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", SPACES: "space", NO_SEPARATOR: "none"}
# Rows, and words of a row, that are examined. Judgements: enough to outvote damaged rows, and quick on wide files.
_SAMPLE_ROWS, _SAMPLE_WORDS = 60, 60


def find_separator(path: Path, head: list[str], options: ReadOptions) -> str:
    """`head` is the first lines that are not blank."""
    if options.separator is not None:
        given = {"\\t": "\t", **{name: mark for mark, name in NAMES.items()}}.get(options.separator, options.separator)
        if len(given) != 1 or not given.isascii() or given in '"\r\n\0':
            raise InputError(f"--separator takes one character or one of {', '.join(NAMES.values())}, not {given!r}")
        return given
    if declared := re.fullmatch(r'"?sep=([,;\t|])"?', head[0].strip(" ")):
        return declared[1]
    plain = [line for line in head if not COMMENT.match(line)]
    rows = [line for line in plain if _has_values(line)]
    if not options.numbers_needed and not any(
        is_value(c) for row in rows[-_SAMPLE_ROWS:] for mark in "\t;|, " for c in split(row, mark)
    ):
        return next((mark for mark in "\t;|," if plain and all(mark in line for line in plain)), NO_SEPARATOR)
    rows = rows[len(rows) // 2 :][-_SAMPLE_ROWS:]

    def separates(separator: str) -> bool:
        split_rows = (split(line, separator) for line in rows)
        return 2 * sum(len(cells) > 1 and any(map(is_value, cells)) for cells in split_rows) > len(rows)

    for separator in "\t;|":
        # A tab may only pad the cells that another character separates.
        if separates(separator) and not (separator == "\t" and all(re.search(r"[,;]\t|\t[,;]", line) for line in rows)):
            return separator
    if separates(",") and not _commas_are_decimal(path, head, rows, options):
        return ","
    alone = 2 * sum(kind(line.strip()) == "number" and " " not in line.strip() for line in rows) > len(rows)
    return SPACES if separates(SPACES) and not alone else NO_SEPARATOR


def _has_values(line: str) -> bool:
    return any(is_value(word) for word in re.split(r'[\s,;|"\'=]+', line)[:_SAMPLE_WORDS])


def _commas_are_decimal(path: Path, head: list[str], rows: list[str], options: ReadOptions) -> bool:
    words = [word for line in rows for word in split(line, SPACES) if "," in word]
    if options.decimal == "point" or not all(re.fullmatch(r"[-+−]?\d+,\d+(?:[eE][-+]?\d+)?", word) for word in words):
        return False
    above = [line for line in head[: head.index(rows[0])] if not _has_values(line)]
    if above:
        return "," not in above[-1]
    if options.decimal == "comma" or all(line.count(",") > 1 for line in rows):
        return True
    raise InputError(
        f"{path}: the comma in {rows[0].strip()[:60]!r} may separate two columns or mark decimals; "
        "give --separator comma or --decimal comma"
    )
