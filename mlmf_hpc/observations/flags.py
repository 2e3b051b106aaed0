"""What an agency says of its own values: columns of quality flags, legends for them, and years that it rejects."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import some
from mlmf_hpc.observations.cells import uncommented
from mlmf_hpc.observations.grid import Column, Grid
from mlmf_hpc.observations.stamps import month_number

_FLAG_NAME = re.compile(
    r"flag|quali|kwaliteit|kvalitet|calidad|(?<![a-z])(qc|qf|qa|use|valid|status)(?![a-z])|qcode|qartod|status$", re.I
)
# A gap needs no flag, and a legend's "missing" may mean that the flag is.
_BAD = re.compile(
    r"\b(bad|wrong|spike|reject|invalid|erro(r|neous)|fail|unreliable|unusable|suspect|doubtful|dubious|improbable|"
    r"do(n't| not)\b|not (to be )?(use|recommended|valid)|fehlerhaft|onbetrouwbaar|hiaat|douteu|mauvais|fau(x|sse))",
    re.IGNORECASE,
)
_NOT_BAD = re.compile(r"\b(no|not|without|never) (bad|suspect|fail|reject|err|spike)|corrected|replaced", re.IGNORECASE)
_CODE = r"-?\d+|[A-Za-z]{1,2}"
_CODE_FIRST = re.compile(rf"(?:^|[(,;:])\s*({_CODE})\s*(?:=|:|-\s|–)\s*([^,;()]+)")
_CODE_LAST = re.compile(rf"^([^:=]+)[:=]\s*({_CODE})$")
# The ocean data centres' common scheme, in which 3 and 4 are bad. A column that follows it has QC in its name.
_COMMON_SCHEME, _BAD_IN_COMMON_SCHEME = {*"012345789", ""}, {"3", "4"}
# A column with more distinct values holds no flags. A judgement.
_MOST_FLAGS = 40
# "Missing values: 12" may be a count, so a code that is not negative needs nines or a decimal point.
_NULL = re.compile(
    r"(?:null|missing|no ?data|fill|inval|gap)[^\d\n-]{0,40}(-\d+\.?\d*|\d*999[\d.]*|\d+\.\d+(?=[\s,;]*$))",
    re.IGNORECASE,
)
_REJECTED = re.compile(r"reject|exclu|invalid|do not use", re.IGNORECASE)
_YEARS = re.compile(r"(\d{4})(?:\s*[-–]\s*(\d{4}))?")


def holds_codes(column: Column) -> bool:
    """Whether its name says so. Such a column may mix numbers, letters and lists."""
    return bool(_FLAG_NAME.search(column.name) or re.search(r"(?i)(_cd|code|symbol|remarks?|comments?)$", column.name))


def _plain(line: str) -> str:
    return uncommented(line).strip(' \t,;"')


def declared_gaps(grid: Grid) -> list[float]:
    """The numbers that the lines above the rows give as the code for a gap."""
    return [
        float(found[1].rstrip("."))
        for line in grid.remarks
        if (found := _NULL.search(line)) and found[1].count(".") < 2
    ]


def _legends(grid: Grid, columns: list[Column]) -> dict[Column, dict[str, str]]:
    """The columns of flags, each with the meaning of its codes. A legend is of the column that was last named."""
    by_number = {str(number): column for number, column in enumerate(columns, 1)}
    legends: dict[Column, dict[str, str]] = {c: {} for c in columns if _FLAG_NAME.search(c.name)}
    current = None
    for line in dict.fromkeys(map(_plain, grid.remarks)):
        if numbered := re.search(r"\bcol(?:umn)?\.? ?(\d+)", line, re.IGNORECASE):
            current = by_number.get(numbered[1]) if _FLAG_NAME.search(line) else None
            legends |= {current: legends.get(current, {})} if current else {}
            rest = line[numbered.end() :]
        else:
            named = [c for c in legends if re.search(rf"(?<!\w){re.escape(c.name)}(?!\w)", line)]
            is_heading = len(legends) == 1 and _FLAG_NAME.search(line)
            current = named[0] if named else next(iter(legends)) if is_heading else current
            rest = line
        entries = _CODE_FIRST.findall(rest) or [pair[::-1] for pair in _CODE_LAST.findall(rest)]
        if current:
            legends[current] |= dict(entries)
    return {column: legend for column, legend in legends.items() if len(column.words) <= _MOST_FLAGS}


def _bad_codes(column: Column, legend: dict[str, str]) -> set[str] | None:
    """None if their meaning is not known."""
    words = {word: re.sub(r"\.0*$", "", word) for word in column.words}
    if legend.keys() & words.values() or any(len(word) > 3 and word[0].isalpha() for word in words):
        meanings = {word: legend.get(code, word) for word, code in words.items()}
        return {word for word, meaning in meanings.items() if _BAD.search(meaning) and not _NOT_BAD.search(meaning)}
    if re.search(r"(?<![a-z])qc(?![a-z])|qartod", column.name, re.I) and {*words.values()} <= _COMMON_SCHEME:
        return {word for word, code in words.items() if code in _BAD_IN_COMMON_SCHEME}
    return None


def _judged(flag: Column, columns: list[Column], flags: list[Column], values: dict[str, Array]) -> list[str]:
    """The columns that a flag is about: the one in its name, all if it is alone, or else the last before it."""
    names = [column.name for column in columns if column.name in values and column not in flags]
    stems = {name: re.split(r"\s*[(\[]", name)[0].casefold() for name in names}
    named = [
        n for n in names if stems[n] and re.search(rf"(?<![^\W_]){re.escape(stems[n])}(?![^\W_])", flag.name.casefold())
    ]
    before = [column.name for column in columns[: columns.index(flag)] if column.name in names]
    return [max(named, key=len)] if named else names if len(flags) == 1 else before[-1:] or names


def apply_flags(grid: Grid, columns: list[Column], values: dict[str, Array]) -> None:
    """Put NaN where a column of flags says that a value is bad. `columns` are all of the file's, for their numbers."""
    by_name = {column.name: column for column in grid.columns}
    legends = {by_name[c.name]: legend for c, legend in _legends(grid, columns).items() if c.name in by_name}
    for flag, legend in legends.items():
        bad = _bad_codes(flag, legend)
        judged = _judged(flag, grid.columns, list(legends), values)
        if bad is None and len(flag.words) > 1:
            counts = some(f"{flag.words[i] or 'blank'} in {flag.counts[i]:,}" for i in np.argsort(-flag.counts))
            about = f"{judged[0]}: " if len(judged) == 1 else ""
            grid.warnings.append(
                f"{about}the file does not say what the flags in {flag.name} mean ({counts} rows), so every value is "
                f"kept; to leave some out, give --where '{flag.name}!=FLAG'"
            )
        rows = np.isin(flag.words, list(bad or ()))[flag.codes]
        for name in judged if bad else ():
            _leave_out(grid, name, values[name], rows, f"{flag.name} marks them as bad ({some(sorted(bad or ()))})")


def _leave_out(grid: Grid, name: str, values: Array, rows: Array, why: str) -> None:
    if count := np.count_nonzero(rows & ~np.isnan(values)):
        values[rows] = np.nan
        grid.warnings.append(f"{name}: left out {count:,} of the values, as {why}; --not-missing all keeps them")


def _rejected(remarks: list[str]) -> Iterator[tuple[np.datetime64, np.datetime64, str]]:
    """Each period's start and end, and its text. Years are named for the year in which they begin."""
    starts = (
        re.search(r"(?:water|hydrological) year\W+(?:\w+ ){0,3}?([a-z]{3,9})\W*$", line, re.I) for line in remarks
    )
    month = next((month_number(found[1]) for found in starts if found), 1) or 1
    is_open = False
    for line in map(_plain, remarks):
        label, _, listed = line.partition(":")
        if _REJECTED.search(label) and len(label) < 40 and not re.search(r"\d", label):
            is_open = not listed.strip()
            line = listed
        elif not (is_open := is_open and bool(re.match(r"\d", line))):
            continue
        elif re.fullmatch(r"\d{4}\s*,\s*\d{4}", line):  # On a line of its own, a pair is a range.
            line = line.replace(",", "-")
        is_years = not _YEARS.sub("", line).strip(" ,;")
        for first, last in _YEARS.findall(line) if is_years else ():
            start, end = (
                np.datetime64(f"{year:04}-{month:02}") for year in (int(first), min(int(last or first) + 1, 9999))
            )
            yield start, end, f"{first} to {last}" if last not in ("", first) else first
        if not is_years and len(ends := line.split(",")) == 2:
            dates = [
                pd.to_datetime(text.strip(), errors="coerce", utc=True, dayfirst=not _YEARS.match(text.strip()))
                for text in ends
            ]
            if not any(map(pd.isna, dates)):
                start, end = (np.datetime64(date.tz_localize(None), "D") for date in dates)
                yield start, end + 1, f"{start} to {end}"


def apply_rejections(grid: Grid, times: Array, values: dict[str, Array]) -> None:
    periods = list(dict.fromkeys(_rejected(grid.remarks)))
    rows = np.zeros(len(times), bool)
    for start, end, _ in periods:
        rows |= (times >= start) & (times < end)
    for name, own in values.items() if periods else ():
        _leave_out(grid, name, own, rows, f"the file rejects {some(text for _, _, text in periods)}")
