"""Where a campaign stands, from the ledger and the shards' headers alone."""

import os
from collections import Counter
from dataclasses import dataclass

from mlmf_hpc.driver.history import CoreSeconds
from mlmf_hpc.driver.records import Records
from mlmf_hpc.driver.result import Document, RunCount, run_counts
from mlmf_hpc.driver.summary import standing


@dataclass(frozen=True)
class RunProgress(RunCount):
    ordered: int  # by the end of the round in progress


@dataclass(frozen=True)
class Status(Document):
    name: str
    status: str
    rounds: int
    variance_over_target: float | None
    runs: list[RunProgress]
    core_seconds: CoreSeconds
    warnings: list[str]
    # Known only to a running driver.
    seconds_left: float | None = None
    cores: int | None = None
    waiting_for: str | None = None


def load_status(directory: str | os.PathLike[str]) -> Status:
    return Records.open(directory).reading(status_of)


def status_of(records: Records) -> Status:
    ordered: Counter[tuple[str, int]] = Counter()
    for column, length in records.ordered().items():
        ordered[column.model, column.level] += length
    runs = [
        RunProgress(**vars(run), ordered=ordered.pop((run.model, run.level), 0))
        for run in run_counts(records.campaign, records.store)
    ]
    runs += [RunProgress(*key, 0, 0, 0.0, count) for key, count in ordered.items()]
    rounds = records.ledger.all("round")
    status, warnings = standing(records)
    return Status(
        name=records.campaign.name,
        status=status,
        rounds=len(rounds),
        variance_over_target=rounds[-1]["excess"] if rounds else None,
        runs=runs,
        core_seconds=CoreSeconds.of(records.ledger, records.store),
        warnings=warnings,
    )
