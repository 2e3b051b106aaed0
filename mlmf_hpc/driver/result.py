"""The answer of a campaign."""

import dataclasses
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.driver.history import CoreSeconds
from mlmf_hpc.store.runs import Store, Tally


class Document:
    """A dataclass that a command prints as JSON."""

    def to_dict(self) -> dict[str, Any]:
        """Plain dictionaries, lists, text and numbers, as `--json` prints them."""
        return _plain(self)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        optional = {field.name for field in dataclasses.fields(value) if field.default is None}
        return {name: _plain(item) for name, item in fields.items() if item is not None or name not in optional}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


@dataclass(frozen=True)
class OutputResult:
    """The first three are None until every level has two runs."""

    mean: float | None
    standard_error: float | None
    ci95: tuple[float, float] | None
    epsilon: float | None  # in the output's units


@dataclass(frozen=True)
class RunCount:
    model: str
    level: int
    count: int
    failed: int
    core_seconds: float


@dataclass(frozen=True)
class RoundRecord:
    round: int
    runs: int  # in use after it
    core_seconds: float  # in the models, during it
    variance_over_target: float | None  # at the worst output


@dataclass(frozen=True)
class Result(Document):
    name: str
    status: str
    estimator: str
    rounds: int
    outputs: dict[str, OutputResult]
    runs: list[RunCount]
    core_seconds: CoreSeconds
    by_round: list[RoundRecord]
    conditional_on_success: bool
    warnings: list[str]


def run_counts(campaign: Campaign, store: Store) -> list[RunCount]:
    tallies: dict[tuple[str, int], list[Tally]] = defaultdict(list)
    for column in store.pieces:
        tallies[column.model, column.level].append(store.tally(column))
    order = [(model.name, level) for model in campaign.models for level in campaign.levels_of(model)]
    return [
        RunCount(*key, *map(sum, zip(*tallies[key], strict=True)))
        for key in dict.fromkeys([*order, *sorted(tallies)])
        if key in tallies
    ]
