"""What a user can say about a file in place of the reader's guesses."""

from dataclasses import dataclass
from typing import Literal

Decimal = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy", "ymd"]
Duplicates = Literal["first", "last", "keep"]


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
