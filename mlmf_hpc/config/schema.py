"""What all sections of campaign and site files share: value types and plain error messages."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails

from mlmf_hpc.config.toml_file import read_toml as read_toml  # Other packages import it from here.
from mlmf_hpc.errors import InputError, message_of, suggest
from mlmf_hpc.messages import Message, Term

# More problems in one message would bury the first.
MAX_PROBLEMS_SHOWN = 10
# A longer name would not fit in tables and messages.
MAX_NAME_CHARACTERS = 200
_SECONDS_PER_UNIT = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
# Schedulers count in powers of 1024, whatever the unit's spelling.
_MEBIBYTES_PER_UNIT = {"m": 1, "g": 1024, "t": 1024**2}
_KEY = Term("key", "keyword")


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
    clock = re.fullmatch(r"(?:(?P<days>\d+)-)?(?P<hours>\d+):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d)", value.strip())
    if clock:
        hours = int(clock["days"] or 0) * 24 + int(clock["hours"])
        minutes = hours * 60 + int(clock["minutes"])
        return minutes * 60 + int(clock["seconds"])
    amount = re.fullmatch(r"(?P<number>\d+(?:\.\d+)?) *(?P<unit>s|m|min|h|d)", value.strip())
    if amount:
        return float(amount["number"]) * _SECONDS_PER_UNIT[amount["unit"]]
    raise ValueError(f'must be a duration such as "01:30:00", "90min" or "2h", not {value!r}')


def mebibytes_in(value: Any) -> int:
    amount = re.fullmatch(r"(?P<number>\d+(?:\.\d+)?) *(?P<unit>[mgt])(i?b)?", str(value).strip().lower())
    if not amount or float(amount["number"]) == 0:
        raise ValueError(f'must be an amount with its unit, such as "4GB" or "500MB", not {value!r}')
    return math.ceil(float(amount["number"]) * _MEBIBYTES_PER_UNIT[amount["unit"]])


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
        """Refuse unknown keys, and put choices in lower case."""
        if not isinstance(data, Mapping):
            return data
        checked = dict(data)
        for key, value in data.items():
            if key not in cls.model_fields:
                advice = suggest(str(key), cls.model_fields)
                raise KeyProblem(str(key), Message("is not a known {key}; {advice}", key=_KEY, advice=advice))
            if isinstance(value, str) and cls._is_a_choice(key):
                checked[key] = value.lower()
        return checked

    @classmethod
    def _is_a_choice(cls, key: str) -> bool:
        """Whether the key takes one of a few words, whose case then does not matter."""
        if key in ("estimator", "family", "scheduler"):
            return True
        annotation = cls.model_fields[key].annotation
        return any(get_origin(kind) is Literal for kind in (annotation, *get_args(annotation)))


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
}
# What a value of the wrong type should have been, by the first word of pydantic's name for the error.
_TYPES = {
    "bool": Term("true or false", "True or False"),
    "string": Term("text in quotes", "a string"),
    "tuple": Term("a list in square brackets", "a list"),
    "dict": Term("a table", "a dictionary"),
    "model": Term("a table", "a dictionary"),
}
_MISSING_IN_PYTHON = {
    "target": "say when to stop, with epsilon=, samples= or max_core_hours=",
    "outputs": "name what the models return, as in outputs=['runup']",
    "models": "give the models, the high-fidelity one first, as in models=[fine, cheap]",
}


def _key_of(error: ErrorDetails, within: tuple[str, ...]) -> str:
    path = [part for part in (*within, *error["loc"]) if part != "[key]"]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, KeyProblem):
        path.append(cause.key)
    return _dotted(path)


def _explain(error: ErrorDetails, within: tuple[str, ...]) -> Message:
    key = _key_of(error, within)
    problem = _problem(error)
    if not key:
        return problem
    line = Message("{key} {problem}", key=key, problem=problem)
    if error["type"] == "missing" and key in _MISSING_IN_PYTHON:
        return Message.of(Term(str(line), _MISSING_IN_PYTHON[key]))
    return line


def _problem(error: ErrorDetails) -> Message:
    context = error.get("ctx", {})
    if context.get("error"):
        return message_of(context["error"])
    given = repr(error["input"])[:80]
    family = error["type"].split("_")[0]
    wording = _WORDING.get(error["type"]) or _WORDING.get(family)
    if wording:
        if error["type"] == "too_long":  # Of a table, pydantic does not count them.
            context = context | {"actual_length": len(error["input"])}
        return Message.of(wording.format(input=given, **context))
    if family in _TYPES:
        return Message("must be {expected}, not {given}", expected=_TYPES[family], given=given)
    return Message("is wrong: {reason}", reason=error["msg"])


def _dotted(path: list[str | int]) -> str:
    """A key as the user would write it, such as models[0].name."""
    key = ""
    for part in path:
        if isinstance(part, int):
            key += f"[{part}]"
        else:
            key += f".{part}"
    return key.lstrip(".")


def _is_spurious(error: ErrorDetails) -> bool:
    """pydantic also calls a list too short when it was only its entries that were wrong."""
    return error["type"] == "too_short" and len(error["input"]) >= error["ctx"]["min_length"]


@contextmanager
def explained(source: object, *within: str) -> Iterator[None]:
    """Turn pydantic's errors into an InputError with lines of the form "file: key problem; how to fix it"."""
    try:
        yield
    except ValidationError as failure:
        errors = [error for error in failure.errors() if not _is_spurious(error)]
        lines = [f"{source}: " + _explain(error, within) for error in errors[:MAX_PROBLEMS_SHOWN]]
        raise InputError(Message.joined("\n", lines)) from None


@contextmanager
def checked_as(key: str) -> Iterator[None]:
    """For keys that are checked as part of something else: their first problem is reported under `key`."""
    try:
        yield
    except ValidationError as failure:
        error = next(error for error in failure.errors() if not _is_spurious(error))
        raise KeyProblem(_key_of(error, (key,)), _problem(error)) from None
    except KeyProblem as problem:
        raise KeyProblem(f"{key}.{problem.key}", message_of(problem)) from None
    except ValueError as problem:
        raise KeyProblem(key, message_of(problem)) from None
