"""The `[options]` and `[scenarios]` tables."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, field_serializer

from mlmf_hpc.config.inputs import Distributions
from mlmf_hpc.config.models import IN_CODE
from mlmf_hpc.config.schema import KeyProblem, Name, Number, Section

# Options, or scenarios. A study has about five of each, and every pair of options is compared.
MAX_OF_A_KIND = 30
# Options times scenarios. Each sample is run in all of them.
MAX_ALTERNATIVES = 100

Money = Annotated[Number, Field(ge=0)]


class Changes(Section):
    """What differs from the rest of the campaign file."""

    inputs: Distributions = Field(default_factory=dict)
    models: dict[Name, dict[str, Any]] = Field(default_factory=dict)  # by a model's name, some of its keys
    outputs: dict[Name, dict[str, Any]] = Field(default_factory=dict)  # by an output's name, some of its keys

    @field_serializer("models", when_used="json")
    def _without_functions(self, models: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
        return {
            name: {key: IN_CODE if callable(value) else value for key, value in keys.items()}
            for name, keys in models.items()
        }


class Option(Changes):
    """One `[options.NAME]` table: something that could be built or done."""

    cost: Money | None = None  # at the start, in the damage's units
    cost_per_year: Money | None = None


class Scenario(Changes):
    """One `[scenarios.NAME]` table: a state of the world that no option decides."""

    year: Number | None = None


def paths_of(scenarios: Mapping[str, Scenario]) -> list[list[str]]:
    """The futures in which options are ranked: the dated scenarios by year, and each other scenario by itself.

    Where several share a year, the first belongs to the first path, and so on. Raises KeyProblem if they do not fit.
    """
    by_year: dict[float, list[str]] = {}
    for name, scenario in scenarios.items():
        if scenario.year is not None:
            by_year.setdefault(scenario.year, []).append(name)
    count = max(map(len, by_year.values()), default=0)
    for year, names in by_year.items():
        if len(names) not in (1, count):
            raise KeyProblem(
                f"scenarios.{names[-1]}.year",
                f"gives {year:g} {len(names)} scenarios, and another year has {count}, so it is not clear which lead "
                f"to which; give each year one scenario, or {count} in the same order",
            )
    dated = [[by_year[year][path % len(by_year[year])] for year in sorted(by_year)] for path in range(count)]
    undated = [[name] for name, scenario in scenarios.items() if scenario.year is None]
    return [*dated, *undated] or [[]]
