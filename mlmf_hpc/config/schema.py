"""What all sections of campaign and site files share: value types and plain error messages."""

import logging
import math
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails

from mlmf_hpc import text
from mlmf_hpc.errors import InputError, suggest

log = logging.getLogger("mlmf_hpc")

# Judgements. A larger file is probably not a campaign or site file, more problems would bury the first one, and a
# longer name would not fit in tables and messages.
MAX_FILE_BYTES = 4 * 2**20
MAX_PROBLEMS_SHOWN = 10
MAX_NAME_CHARACTERS = 200
# The deepest real key has five parts. The parser's time and memory grow with the square of their number.
MAX_KEY_PARTS = 32
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_KEY_PARTS}}}""")


class KeyProblem(ValueError):
    """A mistake that a section finds in one of its own keys."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def _not_a_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    return value


def _one_line(value: str) -> str:
    if not value.strip() or re.search(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", value):
        raise ValueError(f"must be text on one line, not {value!r}")
    return value


def seconds_in(value: Any) -> Any:
    """Convert a duration such as "01:30:00" or "2h" to seconds. A number is already in seconds."""
    if not isinstance(value, str):
        return _not_a_boolean(value)
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", value.strip()):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    if amount := re.fullmatch(r"(\d+(?:\.\d+)?) *(s|m|min|h|d)", value.strip()):
        return float(amount[1]) * {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}[amount[2]]
    raise ValueError(f'must be a duration such as "01:30:00", "90min" or "2h", not {value!r}')


def mebibytes_in(value: Any) -> int:
    amount = re.fullmatch(r"(\d+(?:\.\d+)?) *([mgt])(i?b)?", str(value).strip().lower())
    if not amount or not float(amount[1]):
        raise ValueError(f'must be an amount with its unit, such as "4GB" or "500MB", not {value!r}')
    # Schedulers count in powers of 1024, whatever the unit's spelling.
    return math.ceil(float(amount[1]) * 1024 ** "mgt".index(amount[2]))


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_a_boolean)]
Positive = Annotated[Number, Field(gt=0)]
Integer = Annotated[int, BeforeValidator(_not_a_boolean)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_not_a_boolean)]
Line = Annotated[str, AfterValidator(_one_line)]
Name = Annotated[str, Field(max_length=MAX_NAME_CHARACTERS), AfterValidator(_one_line)]
Duration = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(seconds_in)]
Memory = Annotated[int, BeforeValidator(mebibytes_in)]


class Section(BaseModel):
    """A table of a file: frozen, and with no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            for key in data:
                if key not in cls.model_fields:
                    raise KeyProblem(str(key), f"is not a known key; {suggest(str(key), cls.model_fields)}")
            return {k: v.lower() if isinstance(v, str) and cls._is_a_choice(k) else v for k, v in data.items()}
        return data

    @classmethod
    def _is_a_choice(cls, key: str) -> bool:
        """Whether the key takes one of a few words, whose case then does not matter."""
        kind = cls.model_fields[key].annotation
        return key in ("estimator", "family", "scheduler") or Literal in map(get_origin, (kind, *get_args(kind)))


def one_of(value: Any, key: str, choices: Mapping[str, Any]) -> Any:
    """The entry of `choices` that the user named under `key`."""
    if not isinstance(value, str) or value not in choices:
        raise KeyProblem(key, f"cannot be {value!r}; {suggest(str(value), choices)}")
    return choices[value]


def no_repeats(key: str, values: Any) -> None:
    """Raise KeyProblem if a value occurs twice under `key`."""
    seen = set()
    for value in values:
        if value in seen:
            raise KeyProblem(key, f"has {value!r} twice; each must be different")
        seen.add(value)


_WORDING = {
    "missing": "is missing; add it",
    "greater_than": "must be above {gt:g}, not {input}",
    "greater_than_equal": "must be at least {ge:g}, not {input}",
    "less_than": "must be below {lt:g}, not {input}",
    "less_than_equal": "must be at most {le:g}, not {input}",
    "too_short": "needs at least {min_length} entries",
    "too_long": "has {actual_length} entries; the limit is {max_length}",
    "string_too_long": "is longer than the limit of {max_length} characters",
    "string_pattern_mismatch": "cannot be {input}; it must match {pattern}",
    "literal_error": "must be {expected}, not {input}",
    "finite_number": "must be a finite number, not {input}",
    "float": "must be a number such as 0.5, not {input}",
    "int": "must be a whole number, not {input}",
    "bool": "must be true or false, not {input}",
    "string": "must be text in quotes, not {input}",
    "tuple": "must be a list in square brackets, not {input}",
    "dict": "must be a table, not {input}",
    "model": "must be a table, not {input}",
}


def _explain(error: ErrorDetails, within: tuple[str, ...]) -> str:
    context = error.get("ctx", {})
    path = [part for part in (*within, *error["loc"]) if part != "[key]"]
    if cause := context.get("error"):
        problem = str(cause)
        if isinstance(cause, KeyProblem):
            path.append(cause.key)
    elif wording := _WORDING.get(error["type"]) or _WORDING.get(error["type"].split("_")[0]):
        problem = wording.format(input=repr(error["input"])[:80], **context)
    else:
        problem = f"is wrong: {error['msg']}"
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    return f"{place} {problem}".strip()


@contextmanager
def explained(source: object, *within: str) -> Iterator[None]:
    """Turn pydantic's errors into an InputError with lines of the form "file: key problem; how to fix it"."""
    try:
        yield
    except ValidationError as failure:
        errors = failure.errors()
        # pydantic also calls a list too short when it was only its entries that were wrong.
        real = [e for e in errors if e["type"] != "too_short" or len(e["input"]) < e["ctx"]["min_length"]]
        lines = [f"{source}: {_explain(error, within)}" for error in real[:MAX_PROBLEMS_SHOWN]]
        raise InputError("\n".join(lines)) from None


def read_toml(path: Path) -> dict[str, Any]:
    data = text.read_bytes(path, MAX_FILE_BYTES)
    if text.detect_encoding(data) == text.FALLBACK_ENCODING:
        log.warning("%s is not UTF-8, so it was read as Windows-1252", path)
    source = text.decode(data)
    if deep := _DEEP_KEY.search(source):
        line = source.count("\n", 0, deep.start()) + 1
        raise InputError(
            f"{path}, line {line}: a key has more than the limit of {MAX_KEY_PARTS} dotted parts; shorten it"
        )
    try:
        return tomllib.loads(source)
    except RecursionError:
        raise InputError(f"{path}: lists or tables are nested hundreds deep; flatten them") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_syntax_advice(source, str(error))}") from None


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


def _syntax_advice(source: str, message: str) -> str:
    lines = source.rstrip("\n").split("\n")
    place = re.search(r"line (\d+)", message)
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1]
    advice = next((f"\n  To fix it, {fix}." for mistake, fix in _MISTAKES if re.search(mistake, line)), "")
    return f"\n  {line.strip()[:120]!r}{advice}"
