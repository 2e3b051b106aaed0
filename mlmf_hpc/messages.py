"""Messages that keep the options, commands and keys that they name as data, for each front end to word."""

import string
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Option:
    """An option of the command line, named without its leading dashes, and perhaps a value for it."""

    name: str
    value: str | None = None

    @property
    def keyword(self) -> str:
        return self.name.replace("-", "_")

    def __str__(self) -> str:
        if self.value is None:
            return f"--{self.name}"
        return f"--{self.name} {self.value}"


@dataclass(frozen=True)
class Command:
    name: str

    def __str__(self) -> str:
        return f"mlmf {self.name}"


@dataclass(frozen=True)
class Key:
    """A key of a campaign that is switched on or off."""

    name: str
    value: bool

    def __str__(self) -> str:
        return f"{self.name} = {str(self.value).lower()}"


@dataclass(frozen=True)
class Term:
    """Words that differ between a TOML file and the keywords of `Campaign`."""

    in_file: str
    in_python: str

    def __str__(self) -> str:
        return self.in_file


Mention = Option | Command | Key | Term
Part = str | Mention


class Message(str):
    """Plain text and mentions. As a string, it reads as it does in a terminal.

    The template is that of `str.format`, in which `{--sheet}` and `{--decimal comma}` are options and `{mlmf resume}`
    is a command. It must be a literal: the user's text goes in `values`, which are never parsed.

        Message("{path}: has several sheets; choose one with {--sheet}", path=path)

    A value that is a mention or a message keeps its mentions, and so does `+`. An f-string or `str.join` loses them.
    """

    parts: tuple[Part, ...]

    def __new__(cls, template: str, /, **values: object) -> "Message":
        return cls.of(*_filled(template, values))

    @classmethod
    def of(cls, *pieces: Part) -> "Message":
        """Text, mentions and messages in a row."""
        parts: list[Part] = []
        for piece in pieces:
            if isinstance(piece, Message):
                parts += piece.parts
            else:
                parts.append(piece)
        message = str.__new__(cls, "".join(map(str, parts)))
        message.parts = tuple(parts)
        return message

    @classmethod
    def joined(cls, separator: str, pieces: Iterable[Part]) -> "Message":
        separated: list[Part] = []
        for piece in pieces:
            separated += [separator, piece]
        return cls.of(*separated[1:])

    @property
    def options(self) -> list[Option]:
        return [part for part in self.parts if isinstance(part, Option)]

    @property
    def commands(self) -> list[Command]:
        return [part for part in self.parts if isinstance(part, Command)]

    def worded(self, wording: "Wording") -> "Message":
        return Message.of(*(part if isinstance(part, str) else wording(part) for part in self.parts))

    def split_advice(self) -> tuple["Message", "Message"]:
        """The problem, and the advice that follows the last semicolon. Without one, the advice is empty."""
        for position, part in reversed(list(enumerate(self.parts))):
            if isinstance(part, str) and "; " in part:
                before, _, after = part.rpartition("; ")
                return Message.of(*self.parts[:position], before), Message.of(after, *self.parts[position + 1 :])
        return self, Message.of()

    def __add__(self, other: str) -> "Message":
        return Message.of(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message.of(other, self)

    def __reduce__(self) -> tuple[Any, ...]:
        # The default would read the finished text as a template.
        return Message.of, self.parts


# How a front end words a mention. It returns those that it has no words for, so that the next front end may.
Wording = Callable[[Mention], Part]


def _filled(template: str, values: dict[str, object]) -> Iterator[Part]:
    formatter = string.Formatter()
    for text, field, format_spec, conversion in formatter.parse(template):
        if text:
            yield text
        if field is None:
            continue
        if field.startswith("--"):
            yield Option(*field.removeprefix("--").split())
        elif field.startswith("mlmf "):
            yield Command(field.removeprefix("mlmf "))
        else:
            value = formatter.convert_field(values[field], conversion)
            if isinstance(value, Message | Mention):
                yield value
            else:
                yield format(value, format_spec or "")
