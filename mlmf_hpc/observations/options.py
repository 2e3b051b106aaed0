"""The options that override the reader's guesses about a file."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

from mlmf_hpc.errors import InputError, suggest

Decimal = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy", "ymd"]
Duplicates = Literal["first", "last", "keep"]
_CHOICES = {"decimal": get_args(Decimal), "date_order": get_args(DateOrder), "duplicates": get_args(Duplicates)}


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the option of the same name. Lines and columns count from 1."""

    encoding: str | None = None
    sheet: str | None = None
    separator: str | None = None
    decimal: Decimal | None = None
    header_line: int | None = None  # 0 if there is none
    first_line: int | None = None
    last_line: int | None = None
    names: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    time: tuple[str, ...] = ()  # ("none",) for a record without times
    time_format: str | None = None
    date_order: DateOrder | None = None
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    where: tuple[str, ...] = ()  # each COLUMN=VALUE
    duplicates: Duplicates | None = None
    at: tuple[str, ...] = ()  # a longitude and a latitude, or an x and a y
    numbers_needed: bool = True  # not a command-line option: a catalogue may hold nothing but text

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "ReadOptions":
        """From keywords in Python, where a list of one needs no brackets, and a number no quotes."""
        defaults = {field.name: field.default for field in fields(cls)}
        options = dict[str, Any]()
        for name, value in given.items():
            if name not in defaults:
                offered = [known for known in defaults if known != "numbers_needed"]
                raise InputError(f"{name} is no reading option; {suggest(name, offered)}")
            if value is None:
                continue
            if isinstance(value, Mapping):
                value = [f"{key}={item}" for key, item in value.items()]
            if name in _CHOICES and value not in _CHOICES[name]:
                raise InputError(f"{name} cannot be {value!r}; {suggest(str(value), _CHOICES[name])}")
            if defaults[name] == ():
                value = _as_words(value)
            options[name] = value
        return cls(**options)


def _as_words(value: Any) -> tuple[str, ...]:
    if isinstance(value, list | tuple):
        return tuple(map(str, value))
    return (str(value),)
