"""The append-only record of what each driver decided, submitted and saw fail."""

import json
import logging
import os
import threading
import time
from collections.abc import Iterable
from typing import Any

from mlmf_hpc.estimators.protocol import Column, Lengths
from mlmf_hpc.store.directory import Directory

log = logging.getLogger("mlmf_hpc")

Event = dict[str, Any]


class Ledger:
    """One JSON object a line. A line that a kill or a full disk cut short is passed over."""

    def __init__(self, directory: Directory) -> None:
        self._path, self._writing = directory.ledger, threading.Lock()
        data = self._path.read_bytes() if self._path.exists() else b""
        self._torn = bool(data) and not data.endswith(b"\n")
        self.events: list[Event] = []
        for line in data.splitlines():
            try:
                event = json.loads(line)
            except ValueError:
                continue
            if isinstance(event, dict) and "event" in event:
                self.events.append(event)

    def append(self, kind: str, **fields: Any) -> None:
        event = {"event": kind, "time": round(time.time(), 3), **fields}
        with self._writing:
            line = "\n" * self._torn + json.dumps(event) + "\n"
            self._torn = True
            with self._path.open("a", encoding="utf-8") as file:
                file.write(line)
                file.flush()
                os.fsync(file.fileno())
            self._torn = False
            self.events.append(event)

    def warn(self, message: str) -> None:
        """Say it now, and in every later result."""
        if message not in self.warnings():
            log.warning("%s", message)
            self.append("warning", message=message)

    def warnings(self) -> list[str]:
        return [event["message"] for event in self.all("warning")]

    def all(self, *kinds: str) -> list[Event]:
        return [event for event in self.events if event["event"] in kinds]

    def last(self, *kinds: str) -> Event | None:
        return next((event for event in reversed(self.events) if event["event"] in kinds), None)


def pack(lengths: Lengths) -> list[list[Any]]:
    return [[*column, length] for column, length in lengths.items()]


def unpack(rows: Iterable[list[Any]]) -> Lengths:
    return {Column(stream, model, level): length for stream, model, level, length in rows}
