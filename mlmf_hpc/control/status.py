"""Where a campaign stands, from the ledger and the shards' headers alone."""

import os
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace

from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.analysis.result import Document, RunCount, run_counts
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.summary import standing
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.jobs import accounts
from mlmf_hpc.execution.jobs.accounts import JobStatus


@dataclass(frozen=True, kw_only=True)
class RunProgress(RunCount):
    ordered: int  # the runs planned by the end of the current round


@dataclass(frozen=True)
class Status(Document):
    """The result of `mlmf status`, also used for the progress display."""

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
    opened = StoredCampaign.open(directory)
    status = opened.reading(status_of)
    # A running driver keeps the ledger up to date, so the scheduler is asked only when there is none.
    if status.status != "running" and (scheduler := accounts.last_scheduler(opened.directory)):
        with suppress(ClusterError):
            status = replace(status, jobs=accounts.asked(scheduler, opened.directory, opened.ledger))
            if status.status == "submitted" and not status.jobs:
                advice = f"the driver's job ended before it began the campaign; see its log in {opened.directory.jobs}"
                return replace(status, status="failed", warnings=[advice, *status.warnings[1:]])
    return status


def status_of(opened: StoredCampaign) -> Status:
    ordered: Counter[tuple[str, int]] = Counter()
    for column, length in opened.ordered().items():
        ordered[column.model, column.level] += length
    runs = [
        RunProgress(**vars(run), ordered=ordered.pop((run.model, run.level), 0))
        for run in run_counts(opened.campaign, opened.store)
    ]
    runs += [RunProgress(*key, 0, 0, 0.0, ordered=count) for key, count in ordered.items()]
    rounds = opened.ledger.all("round")
    status, warnings = standing(opened)
    return Status(
        name=opened.campaign.name,
        status=status,
        rounds=len(rounds),
        variance_over_target=rounds[-1]["excess"] if rounds else None,
        runs=runs,
        core_seconds=CoreSeconds.of(opened.ledger, opened.store),
        jobs=accounts.recorded(opened.ledger) if status == "running" else [],
        warnings=warnings,
    )
