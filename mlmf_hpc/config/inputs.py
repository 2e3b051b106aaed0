"""Inputs with their dependence: part of a campaign file, or the whole of a joint model's file."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator, TypeAdapter, model_validator

from mlmf_hpc.config.distributions import AnyDistribution, Constant, Distribution, WavePeriod
from mlmf_hpc.config.schema import KeyProblem, Name, Number, Positive, Section, explained, no_repeats, one_of
from mlmf_hpc.config.toml_file import read_toml
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.extremes.copulas import FAMILIES, Copula, MultivariateNormal
from mlmf_hpc.sampling.inputs import Inputs
from mlmf_hpc.sampling.proposals import Proposal, Tail

# Inputs of one campaign. It bounds the memory and time that a file can demand.
MAX_INPUTS = 10_000
# Inputs in one [[dependence]] table, whose correlation matrix grows with their square.
MAX_DEPENDENT = 100


def _number_or_matrix(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return TypeAdapter(tuple[tuple[Number, ...], ...]).validate_python(value)
    return TypeAdapter(Number).validate_python(value)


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
        advice = f"{self.family} takes {some(needed, 7)}"
        for key in given:
            if key not in needed:
                raise KeyProblem(key, f"is not wanted: {advice}")
        for key in needed:
            if key not in given:
                raise KeyProblem(key, f"is missing: {advice}")
        size = len(self.inputs)
        if self.family == "gaussian" and isinstance(self.correlation, tuple):
            if len(self.correlation) != size or any(len(row) != size for row in self.correlation):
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


class _Marginals(Mapping[str, Any]):
    """Each is built when it is first used, so a job that is given its samples never imports SciPy's statistics."""

    def __init__(self, specs: Mapping[str, Any]) -> None:
        self._specs = specs
        self._built: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._built:
            self._built[name] = self._specs[name].build()
        return self._built[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._specs)

    def __len__(self) -> int:
        return len(self._specs)


class InputTables(Section):
    """The `inputs` and `dependence` tables of a campaign or of one event type."""

    inputs: Distributions = Field(default_factory=dict)
    dependence: tuple[Dependence, ...] = ()

    def check_names(self) -> None:
        # Each reference is a key, and the input that it names.
        references: list[tuple[str, str]] = []
        for position, group in enumerate(self.dependence):
            references += [(f"dependence[{position}].inputs", name) for name in group.inputs]
        no_repeats("dependence", (name for _, name in references))
        for key, name in references:
            if isinstance(self.inputs.get(name), Constant):
                raise KeyProblem(key, f"cannot name {name}, which is a constant; take it out of the list")
        for name, spec in self.inputs.items():
            if isinstance(spec, WavePeriod):
                references.append((f"inputs.{name}.height", spec.height))
        unconditional = [name for name, spec in self.inputs.items() if not isinstance(spec, WavePeriod)]
        for key, name in references:
            if name not in unconditional:
                raise KeyProblem(key, f"cannot name {name}; {suggest(name, unconditional)}")
        self._check_proposals()

    def _check_proposals(self) -> None:
        for position, group in enumerate(self.dependence):
            proposed = [name for name in group.inputs if getattr(self.inputs[name], "proposal", None)]
            if len(proposed) > 1 and isinstance(group.correlation, tuple):
                raise KeyProblem(
                    f"dependence[{position}]",
                    f"has a matrix, which allows one proposal, and {some(proposed)} have one each; keep one, and "
                    "the other inputs will follow it",
                )

    def own_distribution(self, proposing: bool = True, changed: Mapping[str, Any] | None = None) -> Inputs:
        """The distribution of these tables alone, without event types or a catalogue."""
        marginals = _Marginals({**self.inputs, **(changed or {})})
        proposals = self._proposals() if proposing else {}
        dependence = {}
        for group in self.dependence:
            ranks = [_drawing_rank(proposals.get(name)) for name in group.inputs]
            order = np.argsort(ranks, kind="stable").tolist()
            names = tuple(group.inputs[position] for position in order)
            dependence[names] = group.build().reordered(order)
        return Inputs(marginals, dependence, proposals, frozenset(changed or ()))

    def _proposals(self) -> dict[str, Proposal]:
        proposals = {}
        for name, spec in self.inputs.items():
            if not isinstance(spec, Distribution):
                continue
            proposal = spec.build_proposal()
            if proposal:
                proposals[name] = proposal
        return proposals


def _drawing_rank(proposal: Proposal | None) -> int:
    """Of dependent inputs, those with a proposal are drawn first, so that the others follow them."""
    if proposal is None:
        return 2
    if isinstance(proposal, Tail):
        return 1
    return 0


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
    given = dict(keys)
    if "inputs_from" not in given:
        return given
    name = given.pop("inputs_from")
    if not isinstance(name, str | Path):
        raise InputError(f"{source}: inputs_from must be a file's name in quotes, not {name!r}")
    included = read_toml(folder / name)
    with explained(folder / name):
        InputSet.model_validate(included)
    merged = included | given
    if isinstance(given.get("inputs"), Mapping):
        merged["inputs"] = _merged_inputs(included.get("inputs", {}), given["inputs"])
    if isinstance(given.get("dependence"), list | tuple):
        merged["dependence"] = [*included.get("dependence", ()), *given["dependence"]]
    return merged


def _merged_inputs(included: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(included)
    for name, table in given.items():
        if isinstance(table, Mapping) and "distribution" not in table:
            merged[name] = included.get(name, {}) | dict(table)
        else:
            merged[name] = table
    return merged
