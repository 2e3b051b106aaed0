"""Detecting the character that separates a file's cells."""

import re
from pathlib import Path

from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.cells import BRACKETED, COMMENT, NO_SEPARATOR, SPACES, is_value, kind, split
from mlmf_hpc.observations.options import ReadOptions

SEPARATOR_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", SPACES: "space", NO_SEPARATOR: "none"}
# Rows that are examined: enough to outvote damaged ones.
_SAMPLE_ROWS = 60
# Words of a row that are examined, which keeps wide files quick.
_SAMPLE_WORDS = 60


def find_separator(path: Path, head: list[str], options: ReadOptions) -> str:
    """`head` is the first lines that are not blank."""
    if options.separator is not None:
        return _given_separator(options.separator)
    declared = re.fullmatch(r'"?sep=([,;\t|])"?', head[0].strip(" "))
    if declared:
        return declared[1]
    lines = [line for line in head if not COMMENT.match(line)]
    rows = [line for line in lines if _has_values(line)]
    if not options.numbers_needed and not any(map(_has_cell_with_value, rows[-_SAMPLE_ROWS:])):
        return _separator_of_text(lines)
    later_half = rows[len(rows) // 2 :]
    return _separator_of_values(path, head, later_half[-_SAMPLE_ROWS:], options)


def _given_separator(given: str) -> str:
    by_name = {name: separator for separator, name in SEPARATOR_NAMES.items()}
    by_name["\\t"] = "\t"
    separator = by_name.get(given, given)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
        names = ", ".join(SEPARATOR_NAMES.values())
        raise InputError(
            Message(
                "{--separator} takes one character or one of {names}, not {separator!r}",
                names=names,
                separator=separator,
            )
        )
    return separator


def _separator_of_text(lines: list[str]) -> str:
    for separator in "\t;|,":
        if lines and all(separator in line for line in lines):
            return separator
    return NO_SEPARATOR


def _separator_of_values(path: Path, head: list[str], rows: list[str], options: ReadOptions) -> str:
    # A tab may only pad the cells that another character separates.
    tabs_are_padding = all(re.search(r"[,;]\t|\t[,;]", row) for row in rows)
    if _separates_most("\t", rows) and not tabs_are_padding:
        return "\t"
    for separator in ";|":
        if _separates_most(separator, rows):
            return separator
    if _separates_most(",", rows) and not _commas_are_decimal(path, head, rows, options):
        return ","
    lone_numbers = sum(kind(row.strip()) == "number" and " " not in row.strip() for row in rows)
    if _separates_most(SPACES, rows) and 2 * lone_numbers <= len(rows):
        return SPACES
    return NO_SEPARATOR


def _separates_most(separator: str, rows: list[str]) -> bool:
    split_rows = [split(row, separator) for row in rows]
    separated = sum(len(cells) > 1 and any(map(is_value, cells)) for cells in split_rows)
    return 2 * separated > len(rows)


def _has_values(line: str) -> bool:
    return any(is_value(word) for word in re.split(r'[\s,;|"\'=]+', line)[:_SAMPLE_WORDS])


def _has_cell_with_value(line: str) -> bool:
    """Whether some separator gives a cell that is a value. Unlike `_has_values`, this respects quotes."""
    return any(is_value(cell) for separator in "\t;|, " for cell in split(line, separator))


def _commas_are_decimal(path: Path, head: list[str], rows: list[str], options: ReadOptions) -> bool:
    words = [word for line in rows for word in split(line, SPACES) if "," in word]
    if options.decimal == "point" or not all(re.fullmatch(r"[-+−]?\d+,\d+(?:[eE][-+]?\d+)?", word) for word in words):
        return False
    above = [line for line in head[: head.index(rows[0])] if not _has_values(line)]
    if above and "," not in above[-1]:
        return True
    if above and "," in BRACKETED.sub("", above[-1]):  # One in brackets may be part of a name, and tells nothing.
        return False
    if options.decimal == "comma" or all(line.count(",") > 1 for line in rows):
        return True
    raise InputError(
        Message(
            "{path}: the comma in {row!r} may separate two columns or mark decimals; "
            "give {--separator comma} or {--decimal comma}",
            path=path,
            row=rows[0].strip()[:60],
        )
    )
