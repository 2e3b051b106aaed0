"""What `mlmf compare` gives. A difference is an option's figure less its baseline's."""

from dataclasses import dataclass

from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.documents import Document, Ends, Value


@dataclass(frozen=True)
class TailDifference:
    """Of a chance, a quantile or a return level. Exactly one of the last three says which."""

    difference: float | None  # None if the samples cannot support it
    ci95: Ends | None
    standard_error: float | None = None
    threshold: float | None = None
    probability: float | None = None
    period: float | None = None


@dataclass(frozen=True)
class OutputDifference:
    difference: float  # of the mean in one event
    standard_error: float | None  # these two are None with one sample
    ci95: Ends | None
    units: str | None = None
    sampling_ci95: Ends | None = None  # of a damage whose ci95 also has the errors of its curves, values or floors
    per_year: Value | None = None  # of a damage
    exceedance: list[TailDifference] | None = None
    quantiles: list[TailDifference] | None = None
    return_levels: list[TailDifference] | None = None


@dataclass(frozen=True)
class Comparison:
    option: str | None
    baseline: str  # an option; or a scenario, if those are compared
    scenario: str | None
    outputs: dict[str, OutputDifference]
    avoided_damage: Value | None = None  # in a year of this scenario
    # Present values, with the damage interpolated between the scenarios that `over` names
    benefit: Value | None = None
    cost: float | None = None  # less the baseline's
    net_benefit: Value | None = None
    benefit_cost_ratio: Value | None = None  # None unless it costs more than the baseline
    over: list[str] | None = None


@dataclass(frozen=True)
class Standing:
    """An option in a ranking. These are present values, against the baseline."""

    option: str
    benefit: Value
    cost: float
    net_benefit: Value
    benefit_cost_ratio: Value | None = None


@dataclass(frozen=True)
class Ordering:
    better: str
    worse: str
    lead: Value  # in net benefit
    settled: bool  # the lead's interval leaves out 0, or the two are the same
    runs_to_settle: int | None = None  # None if it is settled, if no runs would settle it, or if none has differed
    core_hours_to_settle: float | None = None


@dataclass(frozen=True)
class Ranking:
    scenarios: list[str]  # one, or those that it interpolates between
    options: list[Standing]  # the best first
    orderings: list[Ordering]  # of the best with each other option, and of neighbours


@dataclass(frozen=True)
class Comparisons(Document):
    """The result of `mlmf compare`."""

    name: str
    status: str
    comparisons: list[Comparison]
    rankings: list[Ranking]
    discount: float
    years: int
    runs: int
    core_seconds: CoreSeconds
    warnings: list[str]
    damage: str | None = None  # the output by which the options are ranked
    units: str | None = None  # of that
    has_costs: bool = False
