"""The append-only log of what each driver decided, submitted and saw fail."""

import json
import logging
import os
import threading
import time
from collections.abc import Iterable, Mapping
from typing import Any

from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.names import renamed
from mlmf_hpc.store.outages import at_once

log = logging.getLogger("mlmf_hpc")

Entry = dict[str, Any]
# In the file, these entries call each model by its stored name.
_NAMING_MODELS = "plan", "failure", "retry", "code_change"


def _with_model_names(entry: Entry, new_names: Mapping[str, str]) -> Entry:
    if entry["event"] in _NAMING_MODELS:
        return renamed(entry, new_names)
    return entry


class Ledger:
    """One JSON entry per line, with its kind under the key "event". Lines cut short by a crash are ignored."""

    def __init__(self, directory: Directory) -> None:
        self._path = directory.ledger
        self._writing = threading.Lock()
        self.patiently = at_once  # A driver waits for storage that is away.
        self.names = directory.names
        to_present = directory.names.to_present
        data = self._path.read_bytes() if self._path.exists() else b""
        self._line_unfinished = bool(data) and not data.endswith(b"\n")
        self.entries: list[Entry] = []
        for line in data.splitlines():
            try:
                entry = json.loads(line)
            except ValueError:
                continue
            if isinstance(entry, dict) and "event" in entry:
                self.entries.append(_with_model_names(entry, to_present))

    def append(self, kind: str, **fields: Any) -> None:
        self.extend(kind, [fields])

    def extend(self, kind: str, each: Iterable[Mapping[str, Any]]) -> None:
        """Append several entries in one write."""
        entries = [{"event": kind, "time": round(time.time(), 3), **fields} for fields in each]
        if entries:
            self.patiently(lambda: self._write(entries))

    def _write(self, entries: list[Entry]) -> None:
        lines = "".join(json.dumps(_with_model_names(entry, self.names.to_stored)) + "\n" for entry in entries)
        with self._writing, self._path.open("a", encoding="utf-8") as file:
            if self._line_unfinished:
                lines = "\n" + lines
            self._line_unfinished = True  # It stays so if the write fails.
            file.write(lines)
            file.flush()
            os.fsync(file.fileno())
            self._line_unfinished = False
            self.entries += entries

    def warn(self, message: str) -> None:
        """Log a warning once, and store it so that every later result repeats it."""
        if message not in self.warnings():
            log.warning("%s", message)
            self.append("warning", message=message)

    def warnings(self) -> list[str]:
        return [entry["message"] for entry in self.all("warning")]

    def all(self, *kinds: str) -> list[Entry]:
        return [entry for entry in self.entries if entry["event"] in kinds]

    def last(self, *kinds: str) -> Entry | None:
        return next((entry for entry in reversed(self.entries) if entry["event"] in kinds), None)


def pack(lengths: Lengths) -> list[list[Any]]:
    """Column lengths as lists, for a JSON entry."""
    return [[*column.stored_keys().values(), length] for column, length in lengths.items()]


def unpack(rows: Iterable[list[Any]]) -> Lengths:
    return {Column(stream, model, level): length for stream, model, level, length in rows}
