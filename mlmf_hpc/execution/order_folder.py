"""Who owns each order. An order's file is renamed by the job that claims it, and deleted by a driver that withdraws it.

The file server lets only one of those succeed, so neither clocks nor the scheduler's replies decide who runs a sample.

| File | Written by | Says |
|---|---|---|
| NAME.json | The driver | Nobody has the order yet |
| NAME=JOB.claim | That job | It has the order |
| NAME.progress | The job, now and then | It is alive, and what it has spent |
| NAME.outcome | The job, as it ends | What came of each batch |
| NAME.recall | The driver | Begin no further run |
"""

import json
import os
import secrets
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from mlmf_hpc.execution.orders import Order, Outcome
from mlmf_hpc.store.directory import TEMPORARY, Directory

_NOTES = ".progress", ".outcome", ".recall"


class Listing(NamedTuple):
    owners: dict[str, str | None]  # the job that has claimed each order
    files: set[str]

    def has_outcome(self, name: str) -> bool:
        return f"{name}.outcome" in self.files


class OrderFolder:
    """Any method raises OSError while the directory is away, and can be repeated."""

    def __init__(self, directory: Directory) -> None:
        self._directory = directory

    def _path(self, file: str) -> Path:
        return self._directory.orders / file

    def _order_path(self, name: str, owner: str | None) -> Path:
        return self._path(f"{name}={owner}.claim" if owner else f"{name}.json")

    def make(self) -> None:
        self._directory.jobs.mkdir(exist_ok=True)
        self._directory.orders.mkdir(exist_ok=True)

    def write(self, file: str, data: bytes) -> None:
        """It appears whole. It is not flushed to disk, since one that a crash loses only costs a repeat."""
        temporary = self._path(f".{secrets.token_hex(8)}{TEMPORARY}")
        try:
            temporary.write_bytes(data)
            os.replace(temporary, self._path(file))
        finally:
            with suppress(OSError):
                temporary.unlink()

    def _read(self, path: Path) -> Any:
        """None if it is missing or damaged."""
        try:
            return json.loads(path.read_bytes())
        except FileNotFoundError:
            self._check_is_there()
        except ValueError:
            pass
        return None

    def _check_is_there(self) -> None:
        os.scandir(self._directory.root).close()

    def _delete(self, path: Path) -> bool:
        try:
            path.unlink()
        except FileNotFoundError:
            self._check_is_there()
            return False
        return True

    # For the driver

    def post(self, order: Order) -> None:
        self.write(f"{order.name}.json", json.dumps(order.to_json()).encode())

    def withdraw(self, name: str) -> bool:
        """Returns True only if no job has the order, or ever will."""
        return self._delete(self._order_path(name, None))

    def recall(self, name: str) -> None:
        self._path(f"{name}.recall").touch()

    def remove(self, name: str, owner: str | None) -> None:
        """Of an order on which no job works."""
        self._delete(self._order_path(name, None))
        if owner:
            self._delete(self._order_path(name, owner))
        for suffix in _NOTES:
            self._delete(self._path(name + suffix))

    def listing(self, expected: Collection[str] | None = None) -> Listing:
        """It lacks no order that was there throughout. It is quicker if it has all that are `expected`."""
        files = self._files()
        owners = _owners(files)
        if expected is None or any(name not in owners for name in expected):
            # A listing can miss a file that is renamed meanwhile, which happens to each only once.
            files |= self._files()
            owners = _owners(files)
        return Listing(owners, files)

    def _files(self) -> set[str]:
        try:
            return set(os.listdir(self._directory.orders))
        except FileNotFoundError:
            self._check_is_there()
            return set()

    def order(self, name: str, owner: str | None) -> Order | None:
        keys = self._read(self._order_path(name, owner))
        order = Order.from_json(keys) if keys else None
        if order and owner:
            order.job = owner
        return order

    def orders(self) -> tuple[list[Order], Listing]:
        """All of them, and the listing from which they come."""
        while True:
            listing = self.listing()
            orders = {name: self.order(name, owner) for name, owner in listing.owners.items()}
            unread = [name for name, order in orders.items() if order is None]
            # One that is still there is damaged, and no job can run it. Any other may have been claimed meanwhile.
            if all(self._has(self._order_path(name, listing.owners[name])) for name in unread):
                return [order for order in orders.values() if order], listing

    def outcome(self, name: str) -> Outcome | None:
        return Outcome.from_json(self._read(self._path(f"{name}.outcome")))

    def progress(self, name: str) -> Outcome | None:
        return Outcome.from_json(self._read(self._path(f"{name}.progress")))

    def last_word(self, name: str) -> Outcome | None:
        """The outcome, or the progress of a job that gave none. A requeued job may have written both."""
        outcome = self.outcome(name)
        progress = self.progress(name)
        if not outcome or not progress:
            return outcome or progress
        if progress.held > outcome.held:
            progress.receipts = outcome.receipts
            return progress
        return outcome

    def sign_of_life(self, name: str) -> float:
        """A number that changes while the order's job is alive. A job of release 0.2 touches the order's file."""
        progress = self.progress(name)
        if progress:
            return progress.held
        with suppress(FileNotFoundError):
            return self._order_path(name, None).stat().st_mtime
        return 0.0

    def sweep(self, listing: Listing, kept: Collection[Order]) -> None:
        """Delete the listed files that none of these orders needs."""
        names = {order.name for order in kept}
        setups = {order.setup for order in kept}
        for file in listing.files:
            is_being_written = file.endswith(TEMPORARY) and names
            if _name_of(file) not in names and file not in setups and not is_being_written:
                self._delete(self._path(file))

    # For a job

    def claim(self, name: str, job: str) -> bool:
        """Returns whether the job has the order, which it may have had before it was requeued."""
        try:
            os.rename(self._order_path(name, None), self._order_path(name, job))
        except FileNotFoundError:
            return self.is_held(name, job)
        return True

    def _has(self, path: Path) -> bool:
        try:
            path.stat()
        except FileNotFoundError:
            self._check_is_there()
            return False
        return True

    def is_held(self, name: str, job: str) -> bool:
        return self._has(self._order_path(name, job))

    def is_open_to(self, name: str, job: str) -> bool:
        return self._has(self._order_path(name, None)) or self.is_held(name, job)

    def is_recalled(self, name: str) -> bool:
        return self._has(self._path(f"{name}.recall"))

    def write_progress(self, name: str, progress: Outcome) -> None:
        self.write(f"{name}.progress", json.dumps(progress.to_json() | {"receipts": []}).encode())

    def write_outcome(self, name: str, outcome: Outcome) -> None:
        self.write(f"{name}.outcome", json.dumps(outcome.to_json()).encode())


def _name_of(file: str) -> str:
    return file.rpartition(".")[0].partition("=")[0]


def _owners(files: set[str]) -> dict[str, str | None]:
    owners: dict[str, str | None] = {_name_of(file): None for file in files if file.endswith(".json")}
    for file in files:
        if file.endswith(".claim"):
            name, _, job = file.removesuffix(".claim").partition("=")
            owners[name] = job
    return owners
