"""The keys of a campaign, each checked alone, and the views of them that need no file."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mlmf_hpc.config.alternative_keys import MAX_OF_A_KIND, Option, Scenario
from mlmf_hpc.config.input_keys import InputKeys
from mlmf_hpc.config.models import AnyModel, ModelSpec
from mlmf_hpc.config.outputs import Output, with_thresholds_converted
from mlmf_hpc.config.schema import Integer, Name, Section, one_of
from mlmf_hpc.config.target import Target
from mlmf_hpc.estimators import AUTO

# Outputs of one campaign. This limit and those below should admit any real study, yet stop a mistyped or generated
# file before it exhausts memory or time.
MAX_OUTPUTS = 20_000
# Levels of each model.
MAX_LEVELS = 32
# Models, with the high-fidelity one.
MAX_MODELS = 32
# The largest `method.pilot`, in samples.
MAX_PILOT = 10_000_000


def _output(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


def spelt_out(method: Any) -> Any:
    """The table that `method = "auto"` stands for. Anything else stays as it is."""
    if isinstance(method, str) and method.lower() == AUTO:
        return {"auto": True}
    return method


def _method(value: Any) -> Any:
    from mlmf_hpc.estimators.registry import ESTIMATORS

    value = spelt_out(value)
    if isinstance(value, str):
        example = value if value in ESTIMATORS else "mlmc"
        raise ValueError(f'must be "auto", or a table such as {{ estimator = "{example}" }}')
    return value


class Method(Section):
    """The `[method]` table: how to sample and estimate."""

    auto: bool = False
    estimator: str = "mlmf"
    sampler: Literal["random", "sobol"] = "random"
    pilot: Annotated[Integer, Field(ge=2, le=MAX_PILOT)] | None = None
    adaptive_levels: bool = False
    emulator: bool = False
    proposal: Literal["auto"] | None = None
    on_failure: Literal["stop", "skip"] = "stop"

    @model_validator(mode="after")
    def _known_estimator(self) -> Self:
        if "estimator" not in self.model_fields_set:  # A job needs no estimator, and imports none for the default.
            return self
        from mlmf_hpc.estimators.registry import ESTIMATORS

        one_of(self.estimator, "estimator", dict.fromkeys([*ESTIMATORS, AUTO]))
        return self


class CampaignKeys(InputKeys):
    """The top level of a campaign file. `Campaign` adds the check that its keys go together."""

    name: Name = "campaign"
    seed: Annotated[Integer, Field(ge=0)] = 0
    levels: Annotated[tuple[Integer, ...], Field(min_length=1, max_length=MAX_LEVELS)] = (0,)
    outputs: Annotated[
        tuple[Annotated[Output, BeforeValidator(_output)], ...],
        Field(min_length=1, max_length=MAX_OUTPUTS),
        BeforeValidator(with_thresholds_converted),
    ]
    target: Target
    method: Annotated[Method, BeforeValidator(_method)] = Method()
    models: Annotated[tuple[AnyModel, ...], Field(min_length=1, max_length=MAX_MODELS)]
    options: dict[Name, Option] = Field(default_factory=dict, max_length=MAX_OF_A_KIND)
    scenarios: dict[Name, Scenario] = Field(default_factory=dict, max_length=MAX_OF_A_KIND)

    @property
    def has_alternatives(self) -> bool:
        return bool(self.options or self.scenarios)

    @property
    def shares(self) -> list[float]:
        """A learnt proposal starts from each event type's own frequency. Under `auto`, the target changes no sample."""
        if self.method.proposal and not self.method.auto:
            return [event.share or event.per_year for event in self.events]
        return super().shares

    def by_output(self, given: float | dict[str, float]) -> list[float]:
        """One value for each output, from a single number or a table by name. One that is left out is infinite."""
        if isinstance(given, dict):
            return [given.get(name, math.inf) for name in self.output_names]
        return [given] * len(self.outputs)

    @property
    def targeted(self) -> list[bool]:
        """For each output, whether the target applies to it.

        A total can be left out of a table by name, and with alternatives any output can. A way of failing has no
        target unless it is in one.
        """
        table = self.target.epsilon
        if table is None:
            table = self.target.exceed
        ways = {name for output in self.outputs for name in output.limits}
        if not isinstance(table, dict):
            return [output.name not in ways for output in self.outputs]
        if self.has_alternatives:
            return [output.name in table for output in self.outputs]
        return [not (output.of or output.name in ways) or output.name in table for output in self.outputs]

    @property
    def may_aim_at_tails(self) -> bool:
        """A learnt proposal for a field, or for alternatives, has an emulator, unless that is switched off."""
        method = self.method
        is_switched_off = not method.emulator and "emulator" in method.model_fields_set
        return bool(method.proposal) and bool(self.fields or self.has_alternatives) and not is_switched_off

    @property
    def keeps_aimed_runs(self) -> bool:
        """Under `auto`, the runs of a hazard map serve a later target too, until that needs better ones."""
        serves_any_target = self.has_alternatives or (bool(self.fields) and self.method.auto)
        return self.may_aim_at_tails or (serves_any_target and self.method.emulator)

    @property
    def tails(self) -> list[float]:
        """For each of the target's return periods, the chance that one event exceeds its level. The last is least."""
        return [1 / (period * self.rate) for period in self.target.periods]

    @property
    def targeted_names(self) -> list[str]:
        return [name for name, is_targeted in zip(self.output_names, self.targeted, strict=True) if is_targeted]

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(output.name for output in self.outputs)

    @property
    def returned(self) -> tuple[Output, ...]:
        """The outputs that the models return, as opposed to those that are computed from them."""
        return tuple(output for output in self.outputs if not output.of and not output.limits)

    @property
    def returned_names(self) -> tuple[str, ...]:
        return tuple(output.name for output in self.returned)

    @property
    def returned_keys(self) -> tuple[str, ...]:
        """What the models call them."""
        return tuple(output.key or output.name for output in self.returned)

    @property
    def fields(self) -> tuple[Output, ...]:
        return tuple(output for output in self.outputs if output.field)

    def model(self, name: str) -> ModelSpec:
        return next(model for model in self.models if model.name == name)

    def levels_of(self, model: ModelSpec) -> tuple[int, ...]:
        return model.levels or self.levels
