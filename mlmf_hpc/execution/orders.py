"""Work that needs no driver, as files in the campaign directory.

An *order* lists batches, and the job that runs them. The driver writes one for each job of its own. A worker writes
one for a batch that takes a while, in case its driver dies. Any driver leaves an order's samples alone while its job is
in the queue. The job answers with an *outcome*, and stores its runs as shards like any other.
"""

import base64
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mlmf_hpc import errors
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.execution.batch import Batch, Failure, Receipt
from mlmf_hpc.store.directory import Directory, write_whole
from mlmf_hpc.store.shard import Shard

# How often a worker touches the order that it wrote.
HEARTBEAT_SECONDS = 10.0
# A worker whose order has not been touched for this long is taken to be frozen. It allows for a slow file server, and
# for NFS's minute of cached attributes.
SILENT_SECONDS = 100.0
# A job sets this while it runs an order from the driver, so that its batches get no second one.
HAS_ORDER = "MLMF_JOB_ORDER"


def _batch_to_json(batch: Batch) -> dict[str, Any]:
    keys = batch._asdict()
    if batch.known is not None:
        keys["known"] = base64.b64encode(batch.known).decode()
    return keys


def _batch_from_json(keys: dict[str, Any]) -> Batch:
    batch = Batch(**keys)._replace(column=Column(*keys["column"]))
    if keys["known"] is not None:
        batch = batch._replace(known=base64.b64decode(keys["known"]))
    if keys["inputs"] is not None:
        batch = batch._replace(inputs=tuple(keys["inputs"]))
    return batch


def _receipt_to_json(receipt: Receipt) -> dict[str, Any]:
    keys = receipt._asdict()
    for key in "failure", "handed_back":
        if keys[key]:
            keys[key] = list(keys[key].stored_keys().values())
    if receipt.error:
        keys["error"] = _public_name(receipt.error), str(receipt.error)
    return keys


def _receipt_from_json(keys: dict[str, Any]) -> Receipt:
    keys = dict(keys)
    for key in "failure", "handed_back":
        if keys[key]:
            keys[key] = Failure(*keys[key])
    if keys["shard"]:
        shard = Shard(*keys["shard"])
        keys["shard"] = shard._replace(column=Column(*shard.column), outputs=tuple(shard.outputs))
    if keys["error"]:
        class_name, message = keys["error"]
        error_class = getattr(errors, class_name, errors.InputError)
        keys["error"] = error_class(message)
    return Receipt(**keys)


def _public_name(error: Exception) -> str:
    """Of the nearest class that a user can catch, which also decides the exit code."""
    for error_class in type(error).__mro__:
        if error_class.__module__ == errors.__name__:
            return error_class.__name__
    return "InputError"


def _write(path: Path, contents: object) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, json.dumps(contents).encode())


@dataclass(eq=False)
class Order:
    name: str
    batches: list[Batch]
    cores: int  # for all its runs at once
    job: str | None = None  # None until it has been submitted
    setup: str | None = None  # the file that holds the campaign. None for a batch that a worker has already
    shape: int = 0  # its position among the site's shapes
    gpus: int = 0
    code: str = ""  # a digest of the models

    def path(self, directory: Directory) -> Path:
        return directory.orders / f"{self.name}.json"

    def write(self, directory: Directory) -> None:
        batches = [_batch_to_json(batch) for batch in self.batches]
        _write(self.path(directory), asdict(self) | {"batches": batches})

    def remove(self, directory: Directory) -> None:
        for suffix in ".json", ".outcome", ".sh":
            (directory.orders / f"{self.name}{suffix}").unlink(missing_ok=True)

    @classmethod
    def read(cls, directory: Directory, name: str) -> "Order | None":
        with suppress(OSError, ValueError, KeyError, TypeError):
            keys = json.loads((directory.orders / f"{name}.json").read_bytes())
            keys["batches"] = [_batch_from_json(batch) for batch in keys["batches"]]
            return cls(**keys)
        return None

    @classmethod
    def all(cls, directory: Directory) -> Iterator["Order"]:
        for path in sorted(directory.orders.glob("*.json")):
            order = cls.read(directory, path.stem)
            if order:
                yield order


@dataclass
class Outcome:
    """What a job did of its order."""

    host: str
    scratch: str = ""
    start_up_seconds: float = 0.0
    warning: str | None = None
    receipts: list[tuple[Batch, Receipt]] = field(default_factory=list)
    finished: bool = False  # the job ended by itself, so the scheduler will not start it again
    out_of_time: bool = False

    def write(self, directory: Directory, order: Order) -> None:
        receipts = [
            (_batch_to_json(batch._replace(known=None)), _receipt_to_json(receipt)) for batch, receipt in self.receipts
        ]
        _write(directory.orders / f"{order.name}.outcome", vars(self) | {"receipts": receipts})

    @classmethod
    def read(cls, directory: Directory, order: Order) -> "Outcome | None":
        with suppress(OSError, ValueError, KeyError, TypeError):
            keys = json.loads((directory.orders / f"{order.name}.outcome").read_bytes())
            keys["receipts"] = [
                (_batch_from_json(batch), _receipt_from_json(receipt)) for batch, receipt in keys["receipts"]
            ]
            return cls(**keys)
        return None
