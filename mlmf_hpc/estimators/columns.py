"""Names for sets of runs, which the estimators share with the rest of the package."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from mlmf_hpc.sampling.roles import Stream

# An alternative is one design option in one scenario. This is the campaign as its file gives it.
BASELINE = ""
# The model of an emulator's columns. No real model can have this name, since it holds a control character.
EMULATOR = "\temulator"


class Fidelity(NamedTuple):
    """One model at one level, in one alternative."""

    model: str
    level: int
    alternative: str = BASELINE

    def on(self, stream: str) -> "Column":
        return Column(stream, self.model, self.level, self.alternative)


class _ColumnFields(NamedTuple):
    stream: Stream
    model: str
    level: int
    alternative: str


class Column(_ColumnFields):
    """The runs of one fidelity on one stream."""

    __slots__ = ()

    def __new__(cls, stream: str, model: str, level: int, alternative: str = BASELINE) -> "Column":
        return super().__new__(cls, Stream(stream), model, level, alternative)

    @property
    def fidelity(self) -> Fidelity:
        return Fidelity(self.model, self.level, self.alternative)

    @property
    def is_emulated(self) -> bool:
        return self.model == EMULATOR

    def stored_keys(self) -> dict[str, str | int]:
        """As a ledger names it."""
        assert self.alternative == BASELINE, "the stored format has no place for an alternative"
        return {"stream": str(self.stream), "model": self.model, "level": self.level}


Lengths = dict[Column, int]


def is_emulated(column: Column) -> bool:
    return column.model == EMULATOR


class Variable(NamedTuple):
    """A column, or the difference of two on the same stream."""

    plus: Column
    minus: Column | None = None

    @property
    def columns(self) -> tuple[Column, ...]:
        return (self.plus,) if self.minus is None else (self.plus, self.minus)

    def length(self, lengths: Lengths) -> int:
        return min(lengths.get(column, 0) for column in self.columns)


@dataclass(frozen=True)
class Hierarchy:
    """The campaign's levels, and those handed to each model. The first model is the high-fidelity one."""

    levels: tuple[int, ...]
    models: Mapping[str, tuple[int, ...]]

    @property
    def high_fidelity(self) -> str:
        return next(iter(self.models))

    def coarsest(self, depth: int) -> "Hierarchy":
        return Hierarchy(self.levels[:depth], {name: levels[:depth] for name, levels in self.models.items()})

    def without(self, skipped: int) -> "Hierarchy":
        """Without this many of the coarsest levels."""
        return Hierarchy(self.levels[skipped:], {name: levels[skipped:] for name, levels in self.models.items()})

    def column(self, model: str, step: int) -> Column:
        # A stream is named for its level, so that adding a level leaves the others their runs.
        return Column(f"level{self.levels[step]}", model, self.models[model][step])

    def difference(self, model: str, step: int) -> Variable:
        """The model at one level less the same model at the level below, on that level's stream."""
        fine = self.column(model, step)
        return Variable(fine, fine._replace(level=self.models[model][step - 1]) if step else None)
