"""When a campaign stops."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, TypeAdapter, model_validator

from mlmf_hpc.config.schema import Count, Integer, KeyProblem, Name, Number, Positive, Section

# The length of the 30-bit Sobol sequence.
MAX_SOBOL_SAMPLES = 2**30
# Fewer base samples give no useful interval.
MIN_SOBOL_SAMPLES = 4
# The half-width of an index's 95% interval. A smaller one would take too many runs to reach.
MIN_SOBOL_TOLERANCE = 1e-6
# High enough for very cheap models, yet it refuses an epsilon that is too small by mistake.
DEFAULT_MAX_RUNS = 100_000_000
# Return periods in one target. A study has about five.
MAX_PERIODS = 20


def _one_or_several_periods(value: Any) -> float | list[float]:
    if not isinstance(value, list | tuple):
        return TypeAdapter(Positive).validate_python(value)
    if not 1 <= len(value) <= MAX_PERIODS:
        raise ValueError(f"needs 1 to {MAX_PERIODS} periods in years, such as [10, 100, 1000]")
    return sorted(set(TypeAdapter(list[Positive]).validate_python(value)))


def _one_or_by_output(kind: Any) -> PlainValidator:
    def validate(value: Any) -> Any:
        if isinstance(value, Mapping):
            return TypeAdapter(dict[str, kind]).validate_python(value)
        return TypeAdapter(kind).validate_python(value)

    return PlainValidator(validate)


class SensitivityTarget(Section):
    """`target.sensitivity`: which model and level to compute Sobol indices for, and when to stop."""

    samples: Annotated[Integer, Field(ge=MIN_SOBOL_SAMPLES, le=MAX_SOBOL_SAMPLES)] | None = None
    tolerance: Annotated[Number, Field(ge=MIN_SOBOL_TOLERANCE, lt=1)] | None = None
    model: Name | None = None
    level: Integer | None = None

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if (self.samples is None) == (self.tolerance is None):
            raise ValueError("needs either samples or tolerance, to say when to stop")
        return self


class Target(Section):
    """The `[target]` table: the accuracy or sample count to reach, and the limits on cost."""

    epsilon: Annotated[float | dict[str, float], _one_or_by_output(Positive)] | None = None
    relative: bool = False
    difference: bool = False
    exceed: Annotated[float | dict[str, float], _one_or_by_output(Number)] | None = None
    return_period: Annotated[float | list[float], PlainValidator(_one_or_several_periods)] | None = None
    samples: Count | None = None
    every_row: bool = False
    sensitivity: SensitivityTarget | None = None
    max_core_hours: Positive | None = None
    max_runs: Count = DEFAULT_MAX_RUNS

    @property
    def periods(self) -> tuple[float, ...]:
        """The return periods in years, from the shortest up."""
        if isinstance(self.return_period, list):
            return tuple(self.return_period)
        return (self.return_period,) if self.return_period else ()

    @property
    def is_only_a_budget(self) -> bool:
        return not (self.epsilon or self.samples or self.every_row or self.sensitivity)

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if self.epsilon is not None and self.samples is not None:
            raise KeyProblem("samples", "stands in place of epsilon; keep one of the two")
        if self.return_period and self.exceed is not None:
            raise KeyProblem("return_period", "stands in place of exceed; keep one of the two")
        if self.return_period and not (self.epsilon or self.max_core_hours):
            raise KeyProblem("return_period", "needs epsilon, the error that is allowed in that return level")
        if self.sensitivity and (self.epsilon, self.samples, self.exceed) != (None, None, None):
            raise KeyProblem("sensitivity", "has its own samples or tolerance; leave out epsilon, samples and exceed")
        if self.every_row and (self.epsilon, self.samples, self.sensitivity) != (None, None, None):
            raise KeyProblem("every_row", "stands in place of epsilon, samples and sensitivity; keep one of them")
        if self.is_only_a_budget and not self.max_core_hours:
            raise ValueError("needs epsilon, samples or max_core_hours, to say when to stop")
        return self
