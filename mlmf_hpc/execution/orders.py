"""Orders: batches that are written down for a job to claim, and the outcome with which the job answers."""

import base64
import math
from dataclasses import dataclass, field
from typing import Any

from mlmf_hpc import errors
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.execution.batch import Batch, Failure, Receipt
from mlmf_hpc.store.shard import Shard

# The longest time between a job's reports of progress.
HEARTBEAT_SECONDS = 30.0
# A worker that has not reported for this long is taken to be frozen. It allows for a slow file server.
SILENT_SECONDS = 100.0
# The fields of a batch that hold bytes.
_BYTES = "known", "drawn"


def _batch_to_json(batch: Batch) -> dict[str, Any]:
    keys = batch._asdict()
    for key in _BYTES:
        if keys[key] is not None:
            keys[key] = base64.b64encode(keys[key]).decode()
    return keys


def _batch_from_json(keys: dict[str, Any]) -> Batch:
    keys = keys | {"column": Column(*keys["column"])}
    for key in _BYTES:
        if keys.get(key) is not None:
            keys[key] = base64.b64decode(keys[key])
    if keys["inputs"] is not None:
        keys["inputs"] = tuple(keys["inputs"])
    return Batch(**keys)


def _receipt_to_json(receipt: Receipt) -> dict[str, Any]:
    keys = receipt._asdict()
    for key in "failure", "handed_back", "stuck_on":
        if keys.get(key):
            keys[key] = list(keys[key].stored_keys().values())
    if receipt.error:
        keys["error"] = _public_name(receipt.error), str(receipt.error)
    return keys


def _receipt_from_json(keys: dict[str, Any]) -> Receipt:
    keys = dict(keys)
    for key in "failure", "handed_back", "stuck_on":
        if keys.get(key):
            keys[key] = Failure(*keys[key])
    if keys["shard"]:
        shard = Shard(*keys["shard"])
        keys["shard"] = shard._replace(column=Column(*shard.column), outputs=tuple(shard.outputs))
    if keys["error"]:
        class_name, message = keys["error"]
        error_class = getattr(errors, class_name, errors.InputError)
        keys["error"] = error_class(message)
    keys["troubles"] = tuple(keys.get("troubles", ()))
    return Receipt(**keys)


def _public_name(error: Exception) -> str:
    """Of the nearest class that a user can catch, which also decides the exit code."""
    for error_class in type(error).__mro__:
        if error_class.__module__ == errors.__name__:
            return error_class.__name__
    return "InputError"


@dataclass(eq=False)
class Order:
    name: str
    batches: list[Batch]
    cores: int  # for all its runs at once
    job: str | None = None  # that has claimed it. Only release 0.2 wrote this in the file
    setup: str | None = None  # the file that holds the campaign. None for a batch that is sent to a worker
    shape: int = 0  # its position among the site's shapes
    gpus: int = 0
    code: str = ""  # a digest of the models
    allowance: float = math.inf  # core-seconds from its claim. No further run is begun that would pass them

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"job": None, "batches": [_batch_to_json(batch) for batch in self.batches]}

    @classmethod
    def from_json(cls, keys: Any) -> "Order | None":
        try:
            return cls(**keys | {"batches": [_batch_from_json(batch) for batch in keys["batches"]]})
        except (ValueError, KeyError, TypeError):
            return None


@dataclass
class Outcome:
    """What a job did of its order. The sums include its earlier attempts, if the scheduler requeued it."""

    host: str
    scratch: str = ""
    start_up_seconds: float = 0.0
    warning: str | None = None
    receipts: list[tuple[Batch, Receipt]] = field(default_factory=list)
    finished: bool = False  # the job ended by itself, so the scheduler will not start it again
    out_of_time: bool = False
    held: float = 0.0  # core-seconds since it claimed the order
    unreported: float = 0.0  # core-seconds in batches for which there is no receipt
    activities: list[dict[str, Any]] = field(default_factory=list)  # as entries for the ledger

    def to_json(self) -> dict[str, Any]:
        receipts = [
            (_batch_to_json(batch._replace(known=None, drawn=None)), _receipt_to_json(receipt))
            for batch, receipt in self.receipts
        ]
        return vars(self) | {"receipts": receipts}

    @classmethod
    def from_json(cls, keys: Any) -> "Outcome | None":
        try:
            receipts = [(_batch_from_json(batch), _receipt_from_json(receipt)) for batch, receipt in keys["receipts"]]
            return cls(**keys | {"receipts": receipts})
        except (ValueError, KeyError, TypeError):
            return None
