"""Every file name in a campaign directory, and the one way in which files there are written."""

import hashlib
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from mlmf_hpc.estimators.protocol import Column

TEMPORARY = ".partial"


def slug(name: str) -> str:
    """A user's name as a safe file name. Different names stay different, whatever their case."""
    safe = re.sub(r"[^a-z0-9_-]+", "_", name.lower()).strip("_-")[:40]
    return safe if safe == name else f"{safe}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"


@dataclass(frozen=True)
class Directory:
    root: Path

    @property
    def manifest(self) -> Path:
        return self.root / "campaign.json"

    @property
    def campaign_file(self) -> Path:
        return self.root / "campaign.toml"

    @property
    def source(self) -> Path:
        return self.root / "source"

    @property
    def ledger(self) -> Path:
        return self.root / "ledger.jsonl"

    @property
    def lock(self) -> Path:
        return self.root / "lock"

    @property
    def shards(self) -> Path:
        return self.root / "shards"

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
    def driver_script(self) -> Path:
        return self.jobs / "driver.sh"

    @property
    def private(self) -> Path:
        return self.jobs / "private"

    @property
    def driver_address(self) -> Path:
        return self.private / "address"

    def job_log(self, job: str) -> Path:
        return self.jobs / f"{job}.log"

    def shard(self, column: Column, start: int, stop: int, stamp: int) -> Path:
        name = f"{slug(column.stream)}.{slug(column.model)}.{column.level}.{start}-{stop}.{stamp}.h5"
        return self.shards / name

    def failed_run(self, column: Column, index: int) -> Path:
        return self.failed / run_name(column, index)

    def kept_run(self, column: Column, index: int) -> Path:
        return self.root / "kept" / run_name(column, index)

    def replayed_run(self, column: Column, index: int) -> Path:
        return self.root / "replayed" / run_name(column, index)


def run_name(column: Column, index: int) -> str:
    return f"{slug(column.model)}-{column.level}-{slug(column.stream)}-{index}"


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that appears under its name whole and on disk, or not at all."""
    temporary = path.with_name(f".{secrets.token_hex(8)}{TEMPORARY}")
    try:
        with temporary.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except BaseException:
        with suppress(OSError):
            temporary.unlink()
        raise


def sync_folder(folder: Path) -> None:
    """Put its entries on disk. Some network file systems refuse, and order their writes themselves."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
