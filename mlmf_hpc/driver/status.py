"""Where a campaign stands, from the ledger and the shards' headers alone."""

import os
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace

from mlmf_hpc.driver import jobs
from mlmf_hpc.driver.history import CoreSeconds
from mlmf_hpc.driver.jobs import JobStatus
from mlmf_hpc.driver.records import Records
from mlmf_hpc.driver.result import Document, RunCount, run_counts
from mlmf_hpc.driver.summary import standing
from mlmf_hpc.errors import ClusterError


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
    jobs: list[JobStatus]
    warnings: list[str]
    # Known only to a running driver.
    seconds_left: float | None = None
    cores: int | None = None
    waiting_for: str | None = None


def load_status(directory: str | os.PathLike[str]) -> Status:
    records = Records.open(directory)
    status = records.reading(status_of)
    # A live driver keeps the ledger up to date, and spares the scheduler the question.
    if status.status != "running" and (scheduler := records.scheduler()):
        with suppress(ClusterError):
            status = replace(status, jobs=jobs.asked(scheduler, records.directory, records.ledger))
            if status.status == "submitted" and not status.jobs:
                advice = f"the driver's job ended before it began the campaign; see its log in {records.directory.jobs}"
                return replace(status, status="failed", warnings=[advice, *status.warnings[1:]])
    return status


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
        jobs=jobs.recorded(records.ledger) if status == "running" else [],
        warnings=warnings,
    )
