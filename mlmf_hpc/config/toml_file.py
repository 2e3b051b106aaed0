"""Reading a TOML file, with advice on common mistakes."""

import logging
import re
from pathlib import Path
from typing import Any

from mlmf_hpc import text
from mlmf_hpc.errors import InputError

log = logging.getLogger("mlmf_hpc")

# A larger file is probably not a campaign or site file.
MAX_FILE_BYTES = 4 * 2**20
# The deepest real key has five parts. The parser's time and memory grow with the square of their number.
MAX_KEY_PARTS = 32
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_KEY_PARTS}}}""")

# Common TOML mistakes: a pattern for the faulty line, and how to fix it.
_MISTAKES = (
    ("[“”‘’]", 'use straight quotes (")'),
    ("[\u00a0\u200b\u202f\ufeff]", "retype its spaces, one of which is invisible or non-breaking"),
    ("[−–]", "use a plain minus sign (-)"),
    (r"\\", "write paths with / or inside single quotes"),
    (r"=\s*-?\d+,\d", "write decimals with a point"),
    (r"=\s*-?\.\d|\d\.(\s|$)", "put a digit on both sides of the decimal point"),
    (r"=\s*(True|False|TRUE|FALSE)", "write true and false in lower case"),
    (r"=\s*([A-Za-z$]|\d+[A-Za-z]{1,3}\s*$)", "put text in quotes"),
    (r"^\s*\w+\s*:", "write key = value"),
)


def read_toml(path: Path) -> dict[str, Any]:
    import tomllib

    data = text.read_bytes(path, MAX_FILE_BYTES)
    if text.detect_encoding(data) == text.FALLBACK_ENCODING:
        log.warning("%s is not UTF-8, so it was read as Windows-1252", path)
    source = text.decode(data)
    deep_key = _DEEP_KEY.search(source)
    if deep_key:
        line = source.count("\n", 0, deep_key.start()) + 1
        raise InputError(
            f"{path}, line {line}: a key has more than the limit of {MAX_KEY_PARTS} dotted parts; shorten it"
        )
    try:
        return tomllib.loads(source)
    except RecursionError:
        raise InputError(f"{path}: lists or tables are nested hundreds deep; flatten them") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_syntax_advice(source, str(error))}") from None


def _syntax_advice(source: str, message: str) -> str:
    """The line that the parser's message names, or else the last, and how to fix it if that is known."""
    lines = source.rstrip("\n").split("\n")
    line_number = len(lines)
    named = re.search(r"line (\d+)", message)
    if named:
        line_number = min(int(named[1]), len(lines))
    line = lines[line_number - 1]
    quoted = f"\n  {line.strip()[:120]!r}"
    for mistake, fix in _MISTAKES:
        if re.search(mistake, line):
            return f"{quoted}\n  To fix it, {fix}."
    return quoted
