"""Names for sets of runs, which the estimators share with the rest of the package."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from mlmf_hpc.sampling.roles import Stream

# The model of an emulator's columns. No real model can have this name, since it holds a control character.
EMULATOR = "\temulator"


class Fidelity(NamedTuple):
    """One model at one level."""

    model: str
    level: int

    def on(self, stream: str) -> "Column":
        return Column(stream, self.model, self.level)


class _ColumnFields(NamedTuple):
    stream: Stream
    model: str
    level: int


class Column(_ColumnFields):
    """The runs of one fidelity on one stream."""

    __slots__ = ()

    def __new__(cls, stream: str, model: str, level: int) -> "Column":
        return super().__new__(cls, Stream(stream), model, level)

    @property
    def fidelity(self) -> Fidelity:
        return Fidelity(self.model, self.level)

    @property
    def is_emulated(self) -> bool:
        return self.model == EMULATOR

    def stored_keys(self) -> dict[str, str | int]:
        """As a ledger names it."""
        return {"stream": str(self.stream), "model": self.model, "level": self.level}


Lengths = dict[Column, int]


class Variable(NamedTuple):
    """A column, or the difference of two on the same stream."""

    plus: Column
    minus: Column | None = None

    @property
    def columns(self) -> tuple[Column, ...]:
        if self.minus is None:
            return (self.plus,)
        return (self.plus, self.minus)

    def sign_of(self, column: Column) -> int:
        return (column == self.plus) - (column == self.minus)

    def length(self, lengths: Lengths) -> int:
        return min(lengths.get(column, 0) for column in self.columns)


# Variables of one stream.
Variables = tuple[Variable, ...]


def columns_of(variables: Variables) -> tuple[Column, ...]:
    return tuple(dict.fromkeys(column for variable in variables for column in variable.columns))


def length_of(variables: Variables, lengths: Lengths) -> int:
    """The samples on which all of them have been run."""
    return min(variable.length(lengths) for variable in variables)


def at_least(lengths: Lengths, least: Lengths) -> Lengths:
    """The columns of both, each with the greater of its lengths."""
    return least | {column: max(length, least.get(column, 0)) for column, length in lengths.items()}


def of_fidelity(lengths: Lengths, fidelity: Fidelity) -> Lengths:
    return {column: length for column, length in lengths.items() if column.fidelity == fidelity}


@dataclass(frozen=True)
class Hierarchy:
    """The campaign's levels, and those handed to each model. The first model is the high-fidelity one."""

    levels: tuple[int, ...]
    models: Mapping[str, tuple[int, ...]]

    @property
    def high_fidelity(self) -> str:
        return next(iter(self.models))

    @property
    def finest(self) -> Fidelity:
        """The high-fidelity model at its finest level, whose statistics are estimated."""
        return self.column(self.high_fidelity, -1).fidelity

    def coarsest(self, depth: int) -> "Hierarchy":
        """Only this many of the coarsest levels."""
        return Hierarchy(self.levels[:depth], {name: levels[:depth] for name, levels in self.models.items()})

    def without(self, skipped: int) -> "Hierarchy":
        """Without this many of the coarsest levels."""
        return Hierarchy(self.levels[skipped:], {name: levels[skipped:] for name, levels in self.models.items()})

    def column(self, model: str, step: int) -> Column:
        """`step` is a position among the levels."""
        # A stream is named for its level, so that adding a level leaves the others their runs.
        return Column(f"level{self.levels[step]}", model, self.models[model][step])

    def difference(self, model: str, step: int) -> Variable:
        """The model at one level less the same model at the level below, on that level's stream."""
        fine = self.column(model, step)
        if step == 0:
            return Variable(fine)
        return Variable(fine, fine._replace(level=self.models[model][step - 1]))

    def differences(self) -> Variables:
        """The high-fidelity model's, coarsest first. Their means add up to that of the finest level."""
        return tuple(self.difference(self.high_fidelity, step) for step in range(len(self.levels)))
