"""Splitting a line into cells, and classifying a cell as a number, date, time, text or missing value."""

import csv
import re
from typing import Literal

Kind = Literal["missing", "number", "date", "clock", "text"]

# The separator that stands for any run of white space.
SPACES = " "
# The separator of a table with one column: a control character that text does not hold.
NO_SEPARATOR = "\x1f"
COMMENT = re.compile(r'\s*"?(?:#(?!N/A|[A-Z/0]+[!?]|NV\b)+|%+|//|!|\*(?!\*)\s)')
MISSING = re.compile(
    r"|[-–—.?*/_]+|-+:[-:]+|mm?|n[./]?[adv]\.?|[+-]?nan|nat|<na>|null|none|nil|missing|no ?data|[+-]?inf(inity)?"
    r"|#n/a|#nv|#[a-z/0]+[!?]|\\n|gap|l(ü|ue|\ufffd)cke|ausfall|hiaat|lacune|manquante?|saknas|mangler|sin datos",
    re.IGNORECASE,
)
NUMBER = re.compile(
    r"[-+−–]?(?:\d{1,3}(?:[.,'’\s]\d{3})+(?:[.,]\d*)?|\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][-+−]?\d+)?", re.A
)
TIME_OF_DAY = (
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,]\d+)?)?)?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?P<zone>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?"
)
_THEN_TIME = rf"(?:(?:[t_:-]|,?\s+){TIME_OF_DAY})?"
_NAME = r"[^\W\d_]{3,9}"
CLOCK = re.compile(TIME_OF_DAY, re.IGNORECASE)
# The groups a, b and c are the parts of a date such as 01/02/03, whose order is not yet known.
DATES = tuple(
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_THEN_TIME}",
        r"(?P<year>\d{4})[-/](?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
        rf"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<c>\d{{4}}|\d\d){_THEN_TIME}",
        rf"(?P<day>\d\d?)\.?[-/ ]?(?P<name>{_NAME})\.?[-/ ]?(?P<year>\d{{4}}|\d\d){_THEN_TIME}",
        rf"(?P<year>\d{{4}})[-/ ](?P<name>{_NAME})[-/ ](?P<day>\d\d?){_THEN_TIME}",
        rf"(?P<name>{_NAME})\.?[-/ ](?P<day>\d\d?),?[-/ ](?P<year>\d{{4}}){_THEN_TIME}",
        rf"(?P<year>\d{{4}})(?P<month>\d\d)(?P<day>\d\d)(?:[t _/-]?{TIME_OF_DAY})?",
    )
)
# A name that says that its column holds dates or times.
TIME_NAME = re.compile(r"date|time|datum|tijd|zeit|fecha|yyyy|hhmm|epoch|^dat[ao]$|^tid|^t$", re.IGNORECASE)
# The most characters in a date and time, with room for a month's name, fractions of a second and a zone.
LONGEST_VALUE = 48
# Text in brackets, which may hold one more pair. With a quote inside, they belong to different cells.
BRACKETED = re.compile(r'[(\[{](?:[^()\[\]{}"]|[(\[{][^()\[\]{}"]*[)\]}])*[)\]}]')

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%].*|\w{1,4}(/\w{1,3}|[ .]?s\^?-1)[23²³]?|[-=_+ ]+|\d+[sdn]|[aif]\d+(\.\d+)?"
    r"|[ymdhs]+([-/.: t]+[ymdhs]+)+z?|[cdkm]?m[23²³]?([ +_].*)?|met(er|re)s?|ft|feet|in|s|secs?|seconds?|min|h|hr|yr|mo"
    r"|dy|mn|deg(rees?)?[ _]?\w*|rad|[hk]?pa|[dm]?bar|mb|kts?|kn|knots|nmi|mph|hz|psu|utc|gmt|ts|rn|avg|smp|units?"
    r"|float\d*|int\d*|double|string|datetime\d*",
    re.IGNORECASE,
)
# A cell of more characters than this is text without trying the patterns, which bounds their time.
_LONGEST_CLASSIFIED = LONGEST_VALUE * 8


def clean(cell: str) -> str:
    """Without padding, or the marks by which a spreadsheet keeps a cell as text."""
    cell = cell.strip().strip("\u200b\ufeff").replace("\xa0", " ").replace("\u202f", " ")
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    if cell.startswith("'"):
        return cell.strip("'")
    return cell


def kind(cell: str) -> Kind:
    if len(cell) > _LONGEST_CLASSIFIED:
        return "text"
    if MISSING.fullmatch(cell):
        return "missing"
    if NUMBER.fullmatch(cell):
        return "number"
    if any(pattern.fullmatch(cell) for pattern in DATES):
        return "date"
    if ":" in cell and CLOCK.fullmatch(cell):
        return "clock"
    return "text"


def is_value(cell: str) -> bool:
    return kind(cell) not in ("missing", "text")


def are_units(cells: list[str]) -> bool:
    """Whether a row gives units or formats, or is a ruled line."""
    filled = [cell for cell in cells if cell]
    if any(cell.lower() in ("date", "time", "datetime", "year") for cell in filled):
        return False
    if 2 * sum(map(_is_unit, filled)) < len(filled):
        return False
    # 1 is the unit of a dimensionless quantity.
    return not any(is_value(cell) and cell != "1" for cell in filled)


def _is_unit(cell: str) -> bool:
    """A name with its unit in brackets is a name, and so is a single capital."""
    return bool(_UNIT.fullmatch(cell)) and not re.match(r"\w.*[(\[]|[A-Z]$", cell)


def split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        line = " ".join(line.split())
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [clean(cell) for cell in cells]


def split_names(line: str, separator: str) -> list[str]:
    """As `split`, but a separator in brackets is part of its name, as in "direction (deg, true)"."""
    stand_in = "\0"  # A file that holds it has been refused.
    masked = BRACKETED.sub(lambda match: match[0].replace(separator, stand_in), line)
    return [name.replace(stand_in, separator) for name in split(masked, separator)]


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing separators leave."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def uncommented(line: str) -> str:
    mark = COMMENT.match(line)
    if not mark:
        return line
    rest = line[mark.end() :]
    if '"' in mark[0]:  # The mark is inside a quoted cell, which keeps its opening quote.
        return '"' + rest
    return rest


def remark_text(line: str) -> str:
    """A line above the rows, without its comment mark or the separators and quotes that pad it."""
    return uncommented(line).strip(' \t,;"')


def stem(line: str) -> str:
    """What a line of metadata keeps from one file to the next, such as "station" of "Station: 12"."""
    return re.split(r"(?<=[^\W\d_])(?:\s*[\d:=,;\t|]|\s\s)", line.strip(), maxsplit=1)[0].casefold()
