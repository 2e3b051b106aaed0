"""Inputs with their dependence: part of a campaign file, or the whole of a joint model's file."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator, TypeAdapter, model_validator

from mlmf_hpc.config.distributions import AnyDistribution, Constant, Distribution, WavePeriod
from mlmf_hpc.config.schema import KeyProblem, Name, Number, Positive, Section, explained, no_repeats, one_of, read_toml
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.extremes.copulas import FAMILIES, Copula, MultivariateNormal
from mlmf_hpc.sampling.inputs import Inputs
from mlmf_hpc.sampling.proposals import Tail

# These limits are judgements: enough for any real study, yet they bound the memory and time that a file can demand.
MAX_INPUTS = 10_000
MAX_DEPENDENT = 100  # inputs in one [[dependence]] table


def _number_or_matrix(value: Any) -> Any:
    return TypeAdapter(tuple[tuple[Number, ...], ...] if isinstance(value, list | tuple) else Number).validate_python(
        value
    )


class Dependence(Section):
    """One `[[dependence]]` table: a copula and the inputs that it links."""

    inputs: Annotated[tuple[Name, ...], Field(min_length=2, max_length=MAX_DEPENDENT)]
    family: str
    theta: Number | None = None
    correlation: Annotated[Any, PlainValidator(_number_or_matrix)] = None
    degrees_of_freedom: Number | None = None
    share: Number | None = None
    second_correlation: Number | None = None
    mean_x: Number | None = None
    mean_y: Number | None = None
    std_x: Number | None = None
    std_y: Number | None = None

    def build(self) -> Copula | MultivariateNormal:
        kind = one_of(self.family, "family", FAMILIES)
        needed = [field.name for field in dataclasses.fields(kind)]
        given = {key: value for key, value in self if value is not None and key not in ("inputs", "family")}
        for key in sorted(given.keys() ^ needed, key=needed.__contains__):
            raise KeyProblem(
                key, f"is {'missing' if key in needed else 'not wanted'}: {self.family} takes {some(needed, 7)}"
            )
        size = len(self.inputs)
        if self.family == "gaussian" and isinstance(self.correlation, tuple):
            if {len(self.correlation), *map(len, self.correlation)} != {size}:
                raise KeyProblem("correlation", f"must have {size} rows of {size} numbers")
            return MultivariateNormal(np.array(self.correlation))
        if size > 2 or isinstance(self.correlation, tuple):
            raise ValueError('joins two inputs; for more, use family = "gaussian" with a matrix as correlation')
        return kind(**given)

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        self.build()
        return self


Distributions = Annotated[dict[Name, AnyDistribution], Field(max_length=MAX_INPUTS)]


class InputTables(Section):
    """The `inputs` and `dependence` tables of a campaign or of one event type."""

    inputs: Distributions = Field(default_factory=dict)
    dependence: tuple[Dependence, ...] = ()

    def check_names(self) -> None:
        plain = [name for name, spec in self.inputs.items() if not isinstance(spec, WavePeriod)]
        named = [(f"dependence[{i}].inputs", name) for i, group in enumerate(self.dependence) for name in group.inputs]
        no_repeats("dependence", (name for _, name in named))
        for key, name in named:
            if isinstance(self.inputs.get(name), Constant):
                raise KeyProblem(key, f"cannot name {name}, which is a constant; take it out of the list")
        named += [
            (f"inputs.{n}.height", spec.height) for n, spec in self.inputs.items() if isinstance(spec, WavePeriod)
        ]
        for key, name in named:
            if name not in plain:
                raise KeyProblem(key, f"cannot name {name}; {suggest(name, plain)}")
        for position, group in enumerate(self.dependence):
            proposed = [name for name in group.inputs if getattr(self.inputs[name], "proposal", None)]
            if len(proposed) > 1 and isinstance(group.correlation, tuple):
                raise KeyProblem(
                    f"dependence[{position}]",
                    f"has a matrix, which allows one proposal, and {some(proposed)} have one each; keep one, and "
                    "the other inputs will follow it",
                )

    def own_distribution(self, proposing: bool = True) -> Inputs:
        """The distribution of these tables alone, without event types or a catalogue."""
        marginals = {name: spec.build() for name, spec in self.inputs.items()}
        dependence = {}
        plain = {name: spec for name, spec in self.inputs.items() if proposing and isinstance(spec, Distribution)}
        proposals = {name: proposal for name, spec in plain.items() if (proposal := spec.build_proposal())}
        for group in self.dependence:
            ranks = [2 if name not in proposals else isinstance(proposals[name], Tail) for name in group.inputs]
            order = np.argsort(ranks, kind="stable").tolist()
            dependence[tuple(group.inputs[i] for i in order)] = group.build().reordered(order)
        return Inputs(marginals, dependence, proposals)


class InputSet(InputTables):
    """Inputs with their event rate: all that a file named by `inputs_from` may hold."""

    events_per_year: Positive = 1.0
    fitted_to: Name | None = None  # the record, if these inputs are a fit

    @model_validator(mode="after")
    def _names_are_inputs(self) -> Self:
        self.check_names()
        return self


def with_included(keys: Mapping[str, Any], folder: Path, source: object) -> dict[str, Any]:
    """Merge in the file that `inputs_from` names. An input table without `distribution` extends the included one."""
    own = dict(keys)
    if "inputs_from" not in own:
        return own
    if not isinstance(name := own.pop("inputs_from"), str | Path):
        raise InputError(f"{source}: inputs_from must be a file's name in quotes, not {name!r}")
    included = read_toml(folder / name)
    with explained(folder / name):
        InputSet.model_validate(included)
    merged = included | own
    if isinstance(own.get("inputs"), Mapping):
        theirs = included.get("inputs", {})
        merged["inputs"] = theirs | {
            key: theirs.get(key, {}) | dict(table)
            if isinstance(table, Mapping) and "distribution" not in table
            else table
            for key, table in own["inputs"].items()
        }
    if isinstance(own.get("dependence"), list | tuple):
        merged["dependence"] = [*included.get("dependence", ()), *own["dependence"]]
    return merged
