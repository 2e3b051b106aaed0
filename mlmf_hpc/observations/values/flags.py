"""What an agency says of its own values: columns of quality flags, legends for them, and years that it rejects."""

import re

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import some
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.cells import remark_text
from mlmf_hpc.observations.text_table import TextColumn, TextTable
from mlmf_hpc.observations.values.rejected_periods import rejected_periods

Legend = dict[str, str]  # the meaning of each code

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
# Any title of a legend may have these words, so they do not say which column it is for.
_GENERAL_WORDS = {"flag", "flags", "code", "codes", "value", "values", "the", "of", "for", "and", "in", "to", "is", "a"}
# The codes of the ocean data centres' common scheme. A column that follows it has QC in its name.
_COMMON_SCHEME = {*"012345789", ""}
_BAD_IN_COMMON_SCHEME = {"3", "4"}
_COMMON_SCHEME_NAME = re.compile(r"(?<![a-z])qc(?![a-z])|qartod", re.IGNORECASE)
# A column with more distinct values than this is taken to hold measurements, whatever its name.
_MOST_FLAGS = 40
# "Missing values: 12" may be a count, so a code that is not negative needs nines or a decimal point.
_DECLARED_GAP = re.compile(
    r"(?:null|missing|no ?data|fill|inval|gap)[^\d\n-]{0,40}(-\d+\.?\d*|\d*999[\d.]*|\d+\.\d+(?=[\s,;]*$))",
    re.IGNORECASE,
)


def holds_codes(column: TextColumn) -> bool:
    """Whether its name says so. Such a column may mix numbers, letters and lists."""
    return bool(_FLAG_NAME.search(column.name) or re.search(r"(?i)(_cd|code|symbol|remarks?|comments?)$", column.name))


def declared_gaps(table: TextTable) -> list[float]:
    """The numbers that the lines above the rows give as the code for a gap."""
    codes = []
    for line in table.remarks:
        match = _DECLARED_GAP.search(line)
        if match and match[1].count(".") < 2:
            codes.append(float(match[1].rstrip(".")))
    return codes


def apply_flags(table: TextTable, file_columns: list[TextColumn], values: dict[str, Array]) -> None:
    """Put NaN where a column of flags says that a value is bad. A legend may refer to `file_columns` by number."""
    by_name = {column.name: column for column in table.columns}
    legends = {}
    for column, legend in _legends(table, file_columns).items():
        if column.name in by_name:
            legends[by_name[column.name]] = legend
    for flags, legend in legends.items():
        bad_words = _bad_words(flags, legend)
        names = _flagged_columns(flags, table.columns, list(legends), values)
        if bad_words is None and len(flags.words) > 1:
            _warn_of_unknown_flags(table, flags, names)
        if bad_words:
            rows = np.isin(flags.words, list(bad_words))[flags.codes]
            reason = f"{flags.name} marks them as bad ({some(sorted(bad_words))})"
            for name in names:
                _leave_out(table, name, values[name], rows, reason)


def apply_rejections(table: TextTable, times: Array, values: dict[str, Array]) -> None:
    """Put NaN in the periods that the lines above the rows reject."""
    periods = rejected_periods(table.remarks)
    if not periods:
        return
    rows = np.zeros(len(times), bool)
    for period in periods:
        rows |= (times >= period.start) & (times < period.end)
    reason = f"the file rejects {some(period.text for period in periods)}"
    for name, column in values.items():
        _leave_out(table, name, column, rows, reason)


def _leave_out(table: TextTable, name: str, values: Array, rows: Array, reason: str) -> None:
    count = np.count_nonzero(rows & ~np.isnan(values))
    if count:
        values[rows] = np.nan
        table.warnings.append(
            Message(
                "{name}: left out {count:,} of the values, as {reason}; {--not-missing} all keeps them",
                name=name,
                count=count,
                reason=reason,
            )
        )


def _legends(table: TextTable, columns: list[TextColumn]) -> dict[TextColumn, Legend]:
    """The columns of flags, each with the meaning of its codes. A legend is of those last named or described."""
    by_number = {str(number): column for number, column in enumerate(columns, 1)}
    legends: dict[TextColumn, Legend] = {column: {} for column in columns if _FLAG_NAME.search(column.name)}
    descriptions = {column: _telling_words(column.name) for column in legends}
    subjects = list[TextColumn]()
    for line in dict.fromkeys(map(remark_text, table.remarks)):
        numbered = re.search(r"\bcol(?:umn)?\.? ?(\d+)", line, re.IGNORECASE)
        if numbered:
            subjects = []
            if _FLAG_NAME.search(line) and numbered[1] in by_number:
                subjects = [by_number[numbered[1]]]
            line = line[numbered.end() :]
            for subject in subjects:
                descriptions.setdefault(subject, set()).update(_telling_words(_title(line)))
        else:
            named = _flag_columns_named(line, list(legends))
            described = _flag_columns_described(_title(line), descriptions, legends)
            subjects = named or described or subjects
        for subject in subjects:
            legends.setdefault(subject, {}).update(_legend_entries(line))
    return {column: legend for column, legend in legends.items() if len(column.words) <= _MOST_FLAGS}


def _flag_columns_named(line: str, flag_columns: list[TextColumn]) -> list[TextColumn]:
    """If there is only one column of flags, any mention of flags names it."""
    for column in flag_columns:
        if re.search(rf"(?<!\w){re.escape(column.name)}(?!\w)", line):
            return [column]
    if len(flag_columns) == 1 and _FLAG_NAME.search(line):
        return flag_columns
    return []


def _flag_columns_described(
    title: str, descriptions: dict[TextColumn, set[str]], legends: dict[TextColumn, Legend]
) -> list[TextColumn]:
    """Those that share most words with a title such as "QC flags", or else the only one that still lacks a legend."""
    if not _FLAG_NAME.search(title):
        return []
    words = _telling_words(title)
    shared = {column: len(words & description) for column, description in descriptions.items()}
    most = max(shared.values(), default=0)
    if most:
        return [column for column, count in shared.items() if count == most]
    unexplained = [column for column, legend in legends.items() if not legend]
    if len(unexplained) == 1 and re.search("flag", title, re.IGNORECASE):
        return unexplained
    return []


def _title(line: str) -> str:
    """What comes before the line's first entry of a legend."""
    if _CODE_FIRST.search(line):
        return _CODE_FIRST.split(line)[0]
    return _CODE_LAST.sub("", line)


def _telling_words(text: str) -> set[str]:
    abbreviated = re.sub(r"quality(.?control)?", "qc", text.casefold())
    return set(re.findall(r"[^\W_]+", abbreviated)) - _GENERAL_WORDS


def _legend_entries(text: str) -> Legend:
    code_first = _CODE_FIRST.findall(text)
    if code_first:
        return dict(code_first)
    return {code: meaning for meaning, code in _CODE_LAST.findall(text)}


def _bad_words(column: TextColumn, legend: Legend) -> set[str] | None:
    """The words of a column of flags that mark a value as bad. None if their meaning is not known."""
    code_of_word = {word: re.sub(r"\.0*$", "", word) for word in column.words}
    codes = set(code_of_word.values())
    is_spelt_out = any(len(word) > 3 and word[0].isalpha() for word in code_of_word)
    if is_spelt_out or codes & legend.keys():
        meanings = {word: legend.get(code, word) for word, code in code_of_word.items()}
        return {word for word, meaning in meanings.items() if _BAD.search(meaning) and not _NOT_BAD.search(meaning)}
    if _COMMON_SCHEME_NAME.search(column.name) and codes <= _COMMON_SCHEME:
        return {word for word, code in code_of_word.items() if code in _BAD_IN_COMMON_SCHEME}
    return None


def _flagged_columns(
    flags: TextColumn, columns: list[TextColumn], flag_columns: list[TextColumn], values: dict[str, Array]
) -> list[str]:
    """The columns that `flags` is about: the one in its name, all if it is alone, or else the last before it."""
    names = [column.name for column in columns if column.name in values and column not in flag_columns]
    mentioned = [name for name in names if _mentions(flags.name, name)]
    if mentioned:
        return [max(mentioned, key=len)]
    before = [column.name for column in columns[: columns.index(flags)] if column.name in names]
    if len(flag_columns) > 1 and before:
        return [before[-1]]
    return names


def _mentions(flag_name: str, name: str) -> bool:
    """Whether `name`, without its unit, is a word of `flag_name`, as level is of level_qc."""
    bare_name = re.split(r"\s*[(\[]", name)[0].casefold()
    if not bare_name:
        return False
    return bool(re.search(rf"(?<![^\W_]){re.escape(bare_name)}(?![^\W_])", flag_name.casefold()))


def _warn_of_unknown_flags(table: TextTable, flags: TextColumn, names: list[str]) -> None:
    commonest_first = np.argsort(-flags.counts)
    counts = some(f"{flags.words[i] or 'blank'} in {flags.counts[i]:,}" for i in commonest_first)
    warning = Message(
        "the file does not say what the flags in {name} mean ({counts} rows), so no value is left out for them; "
        "to leave some out, give {--where} '{name}!=FLAG'",
        name=flags.name,
        counts=counts,
    )
    if len(names) == 1:
        warning = f"{names[0]}: " + warning
    table.warnings.append(warning)
