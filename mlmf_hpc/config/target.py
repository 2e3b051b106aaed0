"""When a campaign stops."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, TypeAdapter, model_validator

from mlmf_hpc.config.schema import Count, Integer, KeyProblem, Name, Number, Positive, Section


def _one_or_by_output(kind: Any) -> PlainValidator:
    def validate(value: Any) -> Any:
        return TypeAdapter(dict[str, kind] if isinstance(value, Mapping) else kind).validate_python(value)

    return PlainValidator(validate)


class SensitivityTarget(Section):
    samples: Annotated[Integer, Field(ge=4, le=2**30)] | None = None
    tolerance: Annotated[Number, Field(ge=1e-6, lt=1)] | None = None
    model: Name | None = None
    level: Integer | None = None

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if (self.samples is None) == (self.tolerance is None):
            raise ValueError("needs either samples or tolerance, to say when to stop")
        return self


class Target(Section):
    epsilon: Annotated[float | dict[str, float], _one_or_by_output(Positive)] | None = None
    relative: bool = False
    exceed: Annotated[float | dict[str, float], _one_or_by_output(Number)] | None = None
    samples: Annotated[Integer, Field(ge=2)] | None = None
    sensitivity: SensitivityTarget | None = None
    max_core_hours: Positive | None = None
    max_runs: Count = 100_000_000

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if self.epsilon is not None and self.samples is not None:
            raise KeyProblem("samples", "stands in place of epsilon; keep one of the two")
        if self.sensitivity and (self.epsilon, self.samples, self.exceed) != (None, None, None):
            raise KeyProblem("sensitivity", "has its own samples or tolerance; leave out epsilon, samples and exceed")
        if (self.epsilon, self.samples, self.sensitivity, self.max_core_hours) == (None, None, None, None):
            raise ValueError("needs epsilon, samples or max_core_hours, to say when to stop")
        return self
