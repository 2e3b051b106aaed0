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

# A worker touches its own order this often, and one that has been silent for the second time is taken to be frozen.
# Judgements: the second allows for a slow file server, and for NFS's minute of cached attributes.
HEARTBEAT_SECONDS, SILENT_SECONDS = 10.0, 100.0
# A job sets this while it runs an order from the driver, so that its batches get no second one.
HAS_ORDER = "MLMF_JOB_ORDER"


def _plain(batch: Batch) -> dict[str, Any]:
    return batch._asdict() | {"known": None if batch.known is None else base64.b64encode(batch.known).decode()}


def _batch(keys: dict[str, Any]) -> Batch:
    known = keys["known"]
    inputs = keys["inputs"]
    return Batch(**keys)._replace(
        column=Column(*keys["column"]),
        known=None if known is None else base64.b64decode(known),
        inputs=None if inputs is None else tuple(inputs),
    )


def _public_name(error: Exception) -> str:
    """Of the nearest class that a user can catch, which also decides the exit code."""
    return next((kind.__name__ for kind in type(error).__mro__ if kind.__module__ == errors.__name__), "InputError")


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
        _write(self.path(directory), asdict(self) | {"batches": list(map(_plain, self.batches))})

    def remove(self, directory: Directory) -> None:
        for suffix in ".json", ".outcome", ".sh":
            (directory.orders / f"{self.name}{suffix}").unlink(missing_ok=True)

    @classmethod
    def read(cls, directory: Directory, name: str) -> "Order | None":
        with suppress(OSError, ValueError, KeyError, TypeError):
            keys = json.loads((directory.orders / f"{name}.json").read_bytes())
            return cls(**keys | {"batches": list(map(_batch, keys["batches"]))})
        return None

    @classmethod
    def all(cls, directory: Directory) -> Iterator["Order"]:
        yield from filter(None, (cls.read(directory, path.stem) for path in sorted(directory.orders.glob("*.json"))))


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
        def plain(receipt: Receipt) -> dict[str, Any]:
            return receipt._asdict() | {"error": receipt.error and (_public_name(receipt.error), str(receipt.error))}

        receipts = [(_plain(batch._replace(known=None)), plain(receipt)) for batch, receipt in self.receipts]
        _write(directory.orders / f"{order.name}.outcome", vars(self) | {"receipts": receipts})

    @classmethod
    def read(cls, directory: Directory, order: Order) -> "Outcome | None":
        def receipt(keys: dict[str, Any]) -> Receipt:
            failures = {key: keys[key] and Failure(*keys[key]) for key in ("failure", "handed_back")}
            shard = keys["shard"] and Shard(*keys["shard"])
            shard = shard and shard._replace(column=Column(*shard.column), outputs=tuple(shard.outputs))
            error = keys["error"] and getattr(errors, keys["error"][0], errors.InputError)(keys["error"][1])
            keys |= failures | {"shard": shard, "error": error}
            return Receipt(**keys)

        with suppress(OSError, ValueError, KeyError, TypeError):
            keys = json.loads((directory.orders / f"{order.name}.outcome").read_bytes())
            return cls(**keys | {"receipts": [(_batch(batch), receipt(own)) for batch, own in keys["receipts"]]})
        return None
