"""Every file name in a campaign directory, and how to write files there atomically."""

import hashlib
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO

from mlmf_hpc.estimators.columns import Column, Fidelity
from mlmf_hpc.store.names import Names

TEMPORARY = ".partial"


def slug(name: str) -> str:
    """A user's name as a safe file name. Different names stay different, whatever their case."""
    safe = re.sub(r"[^a-z0-9_-]+", "_", name.lower()).strip("_-")[:40]
    if safe == name:
        return name
    digest = hashlib.sha256(name.encode()).hexdigest()
    return f"{safe}_{digest[:6]}"


@dataclass(frozen=True)
class Directory:
    """The paths inside a campaign directory."""

    root: Path
    names: Names = field(default_factory=Names, compare=False)
    shard_folder: str = "shards"

    def absolute(self) -> "Directory":
        return replace(self, root=self.root.absolute())

    @property
    def imports(self) -> "Directory":
        """The same directory, with the runs that were made elsewhere in place of its own."""
        return replace(self, shard_folder="imported")

    def _stored(self, column: Column) -> Column:
        return column._replace(model=self.names.model(column.model))

    @property
    def manifest(self) -> Path:
        return self.root / "campaign.json"

    @property
    def campaign_file(self) -> Path:
        return self.root / "campaign.toml"

    @property
    def catalogue(self) -> Path:
        return self.root / "catalogue.npz"

    @property
    def source(self) -> Path:
        return self.root / "source"

    @property
    def functions(self) -> Path:
        return self.root / "functions.pickle"

    @property
    def ledger(self) -> Path:
        return self.root / "ledger.jsonl"

    @property
    def lock(self) -> Path:
        return self.root / "lock"

    @property
    def shards(self) -> Path:
        return self.root / self.shard_folder

    @property
    def grids(self) -> Path:
        return self.root / "grids"

    def stage(self, stream: str) -> Path:
        return self.root / "stages" / f"{slug(stream)}.json"

    def run_grid(self, output: str, fidelity: Fidelity) -> Path:
        stored_output = slug(self.names.output(fidelity.model, output))
        stored_model = slug(self.names.model(fidelity.model))
        return self.grids / f"{stored_output}.{stored_model}.{fidelity.level}.npz"

    def moved_cells(self, output: str, fidelity: Fidelity) -> Path:
        """The folder whose files mark the cells in which runs had other beds than that grid."""
        return self.run_grid(output, fidelity).with_suffix(".moved")

    def returns(self, model: str, by_name: bool) -> Path:
        """This file exists once the model has returned its outputs by name, or by position."""
        suffix = "names" if by_name else "positions"
        return self.root / "returns" / f"{slug(self.names.model(model))}.{suffix}"

    @property
    def rereading(self) -> Path:
        """The folder of the small campaign that has workers read new outputs from kept files."""
        return self.root / "rereading"

    def given_file(self, output: str) -> Path:
        """A field's terrain. Release 0.2 kept a damage's curve and exposure here too."""
        return self.grids / f"{slug(output)}.npz"

    def inventory(self, output: str) -> Path:
        """A damage's curves and exposure."""
        return self.grids / f"{slug(output)}.inventory.npz"

    @property
    def damaged(self) -> Path:
        return self.root / "damaged"

    @property
    def failed(self) -> Path:
        return self.root / "failed"

    @property
    def report(self) -> Path:
        return self.root / "report.html"

    @property
    def jobs(self) -> Path:
        return self.root / "jobs"

    @property
    def worker_script(self) -> Path:
        return self.jobs / "worker.sh"

    @property
    def order_script(self) -> Path:
        return self.jobs / "order.sh"

    @property
    def job_name(self) -> Path:
        return self.jobs / "name.json"

    @property
    def driver_script(self) -> Path:
        return self.jobs / "driver.sh"

    @property
    def private(self) -> Path:
        return self.jobs / "private"

    @property
    def driver_address(self) -> Path:
        return self.private / "address"

    @property
    def orders(self) -> Path:
        return self.jobs / "orders"

    @property
    def waiting_successor(self) -> Path:
        """The script of a driver that could not be queued. The job scripts know this name too."""
        return self.jobs / "successor.sh"

    def shared_run(self, column: Column, index: int) -> Path:
        """The folder of a run that outlasts its job, or spans nodes."""
        return self.root / "running" / run_name(self._stored(column), index)

    def job_log(self, job: str) -> Path:
        return self.jobs / f"{job}.log"

    def shard(self, column: Column, start: int, stop: int, stamp: int) -> Path:
        model = self.names.model(column.model)
        return self.shards / f"{slug(column.stream)}.{slug(model)}.{column.level}.{start}-{stop}.{stamp}.h5"

    def failed_run(self, column: Column, index: int) -> Path:
        return self.failed / run_name(column, index)

    def kept_run(self, column: Column, index: int) -> Path:
        return self.root / "kept" / run_name(self._stored(column), index)

    def replayed_run(self, column: Column, index: int) -> Path:
        return self.root / "replayed" / run_name(column, index)


def run_name(column: Column, index: int) -> str:
    return f"{slug(column.model)}-{column.level}-{slug(column.stream)}-{index}"


@contextmanager
def replacing_path(path: Path, first_wins: bool = False) -> Iterator[Path]:
    """Write a file atomically: it appears under its name only once it is complete and flushed to disk.

    With `first_wins`, a file that another process has put there meanwhile stays.
    """
    temporary = path.with_name(f".{secrets.token_hex(8)}{TEMPORARY}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if first_wins:
            with suppress(OSError):  # It exists, or the file system has no links.
                os.link(temporary, path)
        if first_wins and path.exists():
            temporary.unlink()
        else:
            os.replace(temporary, path)
    except BaseException:
        with suppress(OSError):
            temporary.unlink()
        raise


@contextmanager
def replacing(path: Path, first_wins: bool = False) -> Iterator[BinaryIO]:
    """The same, as an open file."""
    with replacing_path(path, first_wins) as temporary, temporary.open("w+b") as file:
        yield file


def sync_folder(folder: Path) -> None:
    """Flush a folder's listing to disk. Some network file systems refuse, but order their writes themselves."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_whole(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)
