"""The campaign: inputs, models, outputs and a target."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from mlmf_hpc.config.events import Year
from mlmf_hpc.config.inputs import with_included
from mlmf_hpc.config.models import AnyModel, ModelSpec
from mlmf_hpc.config.schema import (
    Integer,
    KeyProblem,
    Name,
    Number,
    Section,
    explained,
    no_repeats,
    one_of,
    read_toml,
)
from mlmf_hpc.config.target import SensitivityTarget, Target
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.estimators import AUTO, ESTIMATORS
from mlmf_hpc.estimators.protocol import Column, Hierarchy
from mlmf_hpc.sampling.saltelli import SaltelliSampler
from mlmf_hpc.sampling.streams import Sampler

MAX_OUTPUTS = 20_000
MAX_LEVELS = 32
MAX_MODELS = 32
MAX_GROUPS = 500
MAX_INDICES = 50_000


class Output(Section):
    name: Name
    units: Name | None = None
    x: Number | None = None
    y: Number | None = None
    fn_curve: bool = False

    @property
    def place(self) -> tuple[float, ...] | None:
        return tuple(value for value in (self.x, self.y) if value is not None) or None

    @model_validator(mode="after")
    def _x_before_y(self) -> Self:
        if self.y is not None and self.x is None:
            raise KeyProblem("x", "is missing; a place along a line has x, and one on a map has x and y")
        return self


def _output(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


class Method(Section):
    estimator: str = "mlmf"
    sampler: Literal["random", "sobol"] = "random"
    pilot: Annotated[Integer, Field(ge=2, le=10_000_000)] | None = None
    adaptive_levels: bool = False
    on_failure: Literal["stop", "skip"] = "stop"

    @model_validator(mode="after")
    def _known_estimator(self) -> Self:
        one_of(self.estimator, "estimator", dict.fromkeys([*ESTIMATORS, AUTO]))
        return self


class Campaign(Year):
    """One study. The arguments are the keys of a campaign file, with dictionaries for its tables."""

    name: Name = "campaign"
    seed: Annotated[Integer, Field(ge=0)] = 0
    levels: Annotated[tuple[Integer, ...], Field(min_length=1, max_length=MAX_LEVELS)] = (0,)
    outputs: Annotated[
        tuple[Annotated[Output, BeforeValidator(_output)], ...], Field(min_length=1, max_length=MAX_OUTPUTS)
    ]
    target: Target
    method: Method = Method()
    models: Annotated[tuple[AnyModel, ...], Field(min_length=1, max_length=MAX_MODELS)]

    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    _file: Path | None = PrivateAttr(default=None)

    def __init__(self, /, **keys: Any) -> None:
        with explained("campaign"):
            super().__init__(**with_included(keys, Path(), "campaign"))

    # pydantic would otherwise route `model_validate` through `__init__`, whose errors name no file.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a campaign file. Paths in it are relative to it."""
        file = Path(path)
        if file.is_dir():
            raise InputError(f"{file} is a folder; name a campaign file, or continue a campaign with `mlmf resume`")
        return cls._from_keys(read_toml(file), file.absolute().parent, file)

    @classmethod
    def _from_keys(cls, keys: Mapping[str, Any], folder: Path, file: Path | None) -> Self:
        with explained(file or "campaign"):
            campaign = cls.model_validate(with_included(keys, folder, file or "campaign"))
        campaign._folder, campaign._file = folder, file
        return campaign

    @classmethod
    def _for_sensitivity(cls, file: Path, asked: Mapping[str, Any]) -> Self:
        """A campaign file with its target replaced. Its limits stay."""
        keys = read_toml(file)
        target, method = (own if isinstance(own := keys.get(key), Mapping) else {} for key in ("target", "method"))
        limits = {key: target[key] for key in ("max_core_hours", "max_runs") if key in target}
        keys["target"] = limits | {"sensitivity": asked}
        keys["method"] = {key: value for key, value in method.items() if key != "adaptive_levels"}
        return cls._from_keys(keys, file.absolute().parent, file)

    def replace(self, **keys: Any) -> Self:
        """A copy with some top-level keys changed, checked like a file."""
        return self._from_keys({**dict(self), **keys}, self._folder, self._file)

    def with_target(self, **keys: Any) -> Self:
        """A copy with these keys of the target changed. A key given as None stays as it is."""
        changed = {key: value for key, value in keys.items() if value is not None}
        kept = dict(self.target) | ({"samples": None} if "epsilon" in changed else {})
        with explained("the target"):
            return self.replace(target=Target.model_validate(kept | changed)) if changed else self

    @model_validator(mode="before")
    @classmethod
    def _samples_imply_monte_carlo(cls, data: Any) -> Any:
        match data:
            case {"target": {"samples": int() | float()}} if isinstance(data.get("method", {}), Mapping):
                return {**data, "method": {"estimator": "mc", **data.get("method", {})}}
        return data

    @model_validator(mode="before")
    @classmethod
    def _top_level_keys_come_first(cls, data: Any) -> Any:
        """In TOML, a key below a table's heading belongs to that table."""
        for table in ("target", "method") if isinstance(data, Mapping) else ():
            for key in data[table] if isinstance(data.get(table), Mapping) else ():
                if key in cls.model_fields or key == "inputs_from":
                    raise KeyProblem(f"{table}.{key}", "is a top-level key; move it above the first [table]")
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        no_repeats("levels", self.levels)
        no_repeats("outputs", self.output_names)
        no_repeats("models", (model.name for model in self.models))
        no_repeats("models[0].levels", self.levels_of(self.models[0]))
        for position, model in enumerate(self.models):
            for name in model.by_output().keys() - self.output_names:
                key = f"models[{position}].outputs.{name}"
                raise KeyProblem(key, f"is not an output; {suggest(name, self.output_names)}")
            for key, values in model.by_level().items():
                if len(values) != len(self.levels):
                    raise KeyProblem(
                        f"models[{position}].{key}",
                        f"needs one entry for each level: {len(self.levels)}, not {len(values)}",
                    )
        if self.target.samples is not None and self.method.estimator != "mc":
            raise KeyProblem("target.samples", 'needs estimator = "mc"; other estimators take epsilon')
        self._check_by_output("target.epsilon", self.target.epsilon)
        self._check_by_output("target.exceed", self.target.exceed)
        if self.method.adaptive_levels and (self.target.epsilon is None or self.method.estimator in ("mc", "mfmc")):
            raise KeyProblem(
                "method.adaptive_levels", "needs target.epsilon and an estimator with levels, such as mlmf"
            )
        if self.target.sensitivity:
            self._check_sensitivity(self.target.sensitivity)
        return self

    def _check_sensitivity(self, asked: SensitivityTarget) -> None:
        models, groups = {model.name: model for model in self.models}, self.groups()
        levels = self.levels_of(one_of(asked.model or self.models[0].name, "target.sensitivity.model", models))
        if asked.level is not None and asked.level not in levels:
            raise KeyProblem(
                "target.sensitivity.level", f"cannot be {asked.level}; choose from {some(map(str, levels), 32)}"
            )
        if sum(map(len, groups.values())) != len(self.input_names):
            raise KeyProblem("inputs", "has a name with + that is also a dependent group's; rename it")
        if not 1 <= len(groups) <= min(MAX_GROUPS, MAX_INDICES / len(self.outputs)):
            raise KeyProblem(
                "target.sensitivity",
                f"takes 1 to {MAX_GROUPS} independent inputs, and up to {MAX_INDICES:,} inputs times outputs; "
                f"there are {len(groups)} inputs and {len(self.outputs)} outputs",
            )
        if self.method.on_failure == "skip":
            raise KeyProblem(
                "method.on_failure",
                'cannot be "skip" for Sobol indices, since inputs are not independent given success; '
                "mend the failures, or narrow the inputs",
            )

    def by_output(self, given: float | dict[str, float]) -> list[float]:
        return [given[name] if isinstance(given, dict) else given for name in self.output_names]

    def _check_by_output(self, key: str, table: object) -> None:
        if isinstance(table, dict):
            for name in table.keys() - self.output_names:
                raise KeyProblem(f"{key}.{name}", f"is not an output; {suggest(name, self.output_names)}")
            if missing := [name for name in self.output_names if name not in table]:
                raise KeyProblem(key, f"needs a value for every output; add {some(missing)}")

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(output.name for output in self.outputs)

    @property
    def folder(self) -> Path:
        return self._folder

    @property
    def file(self) -> Path | None:
        return self._file

    def place(self, model: ModelSpec) -> str:
        """Where a model is defined, for messages."""
        return f"{self._file or 'campaign'}: models[{self.models.index(model)}]"

    def model(self, name: str) -> ModelSpec:
        return next(model for model in self.models if model.name == name)

    def levels_of(self, model: ModelSpec) -> tuple[int, ...]:
        return model.levels or self.levels

    def declared_cost(self, column: Column) -> float | None:
        model = self.model(column.model)
        return model.cost[self.levels_of(model).index(column.level)] if model.cost else None

    def hierarchy(self) -> Hierarchy:
        return Hierarchy(self.levels, {model.name: self.levels_of(model) for model in self.models})

    def sampler(self) -> Sampler:
        if self.target.sensitivity:
            return SaltelliSampler(self.seed, self.joint(proposing=False), groups=tuple(self.groups().values()))
        return Sampler(self.seed, self.joint(), self.method.sampler == "sobol")
