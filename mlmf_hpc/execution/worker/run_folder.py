"""Where a run has its folder: in scratch space, or in the campaign directory if it must outlast its job or node."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from mlmf_hpc.execution.batch import Batch, Context
from mlmf_hpc.models.protocol import BEGUN

# A job on several nodes sets this.
SPANS_NODES = "MLMF_JOB_NODES"
# In a restartable run's folder, the file that lists its seconds in each job.
_PARTS = ".mlmf-seconds"


def shared(context: Context, batch: Batch, row: int) -> Path | None:
    """The run's folder in the campaign directory, or None if scratch space will do."""
    if context.campaign.model(batch.column.model).restartable or SPANS_NODES in os.environ:
        return context.directory.shared_run(batch.column, batch.start + row)
    return None


def emptied(folder: Path) -> Path:
    try:  # Emptying a flat folder takes a third of the time of making it anew.
        for name in os.listdir(folder):
            os.unlink(f"{folder}/{name}")
    except OSError:
        shutil.rmtree(folder, ignore_errors=True)
        folder.parent.mkdir(exist_ok=True)  # A campaign directory that is away is not made anew.
        folder.mkdir()
    return folder


def has_begun(folder: Path) -> bool:
    return (folder / BEGUN).exists()


def start_afresh(folder: Path) -> None:
    """A run that failed is not taken up again from its own state."""
    for name in BEGUN, _PARTS:
        (folder / name).unlink(missing_ok=True)


def earlier_parts(folder: Path) -> list[float]:
    """The seconds that a restartable run has had in each earlier job."""
    with suppress(OSError, ValueError):
        if has_begun(folder):
            return [float(word) for word in (folder / _PARTS).read_text().split()]
    return []


def note_parts(folder: Path, seconds: list[float]) -> None:
    with suppress(OSError):
        (folder / _PARTS).write_text(" ".join(f"{part:.3f}" for part in seconds))
