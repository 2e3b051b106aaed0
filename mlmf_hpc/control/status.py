"""Where a campaign stands, from the ledger and the shards' headers alone."""

import os
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.analysis.result import RunCount, run_counts
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.summary import standing
from mlmf_hpc.documents import Document
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.jobs import accounts
from mlmf_hpc.execution.jobs.accounts import JobStatus
from mlmf_hpc.execution.jobs.pacing import CEILING_SECONDS

# How often a watched campaign is read while its driver runs.
WATCH_SECONDS = 2.0
# It is read less often if that would take more than this share of the time.
WATCH_SHARE = 0.1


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
    # Known only while a driver runs.
    seconds_left: float | None = None
    cores: int | None = None
    busy_cores: int | None = None
    waiting_for: str | None = None


def load_status(directory: str | os.PathLike[str]) -> Status:
    opened = StoredCampaign.open(directory)
    status = opened.reading(status_of)
    if status.status == "running":  # Its driver keeps the ledger up to date, so the scheduler is not asked.
        return status
    scheduler = accounts.last_scheduler(opened.directory)
    if not scheduler:
        return status
    try:
        jobs = accounts.asked(scheduler, opened.directory, opened.ledger)
    except ClusterError as error:
        jobs = accounts.recorded(opened.ledger)
        if not jobs and status.status != "submitted":
            return status
        unasked = f"the scheduler cannot be asked, so any jobs are shown as a driver last saw them: {error}"
        return replace(status, jobs=jobs, warnings=[*status.warnings, unasked])
    if status.status == "submitted" and not jobs:
        advice = f"the driver's job ended before it began the campaign; see its log in {opened.directory.jobs}"
        return replace(status, jobs=jobs, status="failed", warnings=[advice, *status.warnings[1:]])
    return replace(status, jobs=jobs)


def watch_status(directory: str | os.PathLike[str]) -> Iterator[Status]:
    """The status now and then, until the campaign has neither a driver nor a job."""
    while True:
        began = time.monotonic()
        status = load_status(directory)
        yield status
        if status.status == "running":
            time.sleep(max(WATCH_SECONDS, (time.monotonic() - began) / WATCH_SHARE))
        elif status.jobs or status.status == "submitted":
            time.sleep(2 * CEILING_SECONDS)  # Each look asks the scheduler twice: for drivers, and for other jobs.
        else:
            return


def status_of(opened: StoredCampaign, is_running: bool = False) -> Status:
    """A driver knows that it `is_running`, even while its directory is away."""
    ordered: Counter[tuple[str, int]] = Counter()
    for column, length in opened.ordered_runs().items():
        ordered[column.model, column.level] += length
    runs = [
        RunProgress(**vars(run), ordered=ordered.pop((run.model, run.level), 0))
        for run in run_counts(opened.campaign, opened.store)
    ]
    for (model, level), count in ordered.items():  # These have no run yet.
        runs.append(RunProgress(model=model, level=level, count=0, failed=0, core_seconds=0.0, ordered=count))
    rounds = opened.ledger.all("round")
    status, warnings = ("running", opened.ledger.warnings()) if is_running else standing(opened)
    usage = opened.ledger.last("usage", "start") if status == "running" else None
    return Status(
        name=opened.campaign.name,
        status=status,
        rounds=len(rounds),
        variance_over_target=rounds[-1]["excess"] if rounds else None,
        runs=runs,
        core_seconds=CoreSeconds.of(opened.ledger, opened.store),
        jobs=accounts.recorded(opened.ledger) if status == "running" else [],
        warnings=warnings,
        cores=(usage or {}).get("cores"),
        busy_cores=(usage or {}).get("busy_cores"),
    )
