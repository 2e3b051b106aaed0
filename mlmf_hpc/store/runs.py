"""Which runs a directory holds, and reading them."""

import os
import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.store import shard as shard_file
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.outages import at_once
from mlmf_hpc.store.shard import DamagedShard, FieldRows, Rows, Shard

# How often to list the shards again when one disappears or is damaged during a scan. It is far more than
# compaction should need, but finite.
MAX_SCAN_ATTEMPTS = 50
# The pause between those if the whole folder has gone, as when a file server restarts.
OUTAGE_PAUSE_SECONDS = 0.5


class Piece(NamedTuple):
    """The part of a shard that no newer shard covers."""

    shard: Shard
    start: int
    stop: int
    failed: int
    core_seconds: float
    reused: int

    @classmethod
    def whole(cls, shard: Shard) -> "Piece":
        return cls(shard, shard.start, shard.stop, shard.failed, shard.core_seconds, shard.reused)


class Tally(NamedTuple):
    """The counts and cost of one column's stored runs."""

    completed: int
    failed: int
    core_seconds: float


class Store:
    """An index of the shards. It changes no file, so any number can be open while a driver runs.

    It gives models and outputs under their present names. A shard that lacks one of the outputs is in no piece.
    """

    def __init__(self, directory: Directory) -> None:
        self.directory = directory
        self.patiently = at_once  # A driver waits for storage that is away.
        self.shards: dict[str, Shard] = {}
        self.damaged: dict[str, DamagedShard] = {}
        self.pieces: dict[Column, list[Piece]] = {}
        self._stamp = 0
        self._positions: dict[tuple[str, tuple[str, ...]], list[int] | slice | None] = {}
        self.scan()

    def scan(self) -> None:
        """Update the index from the files on disk."""
        self.patiently(self._scan)

    def _scan(self) -> None:
        for attempts_left in reversed(range(MAX_SCAN_ATTEMPTS)):
            # Compaction renames and deletes while this lists, and one listing could miss both files.
            names = self._listing() | self._listing()
            try:
                self._index(names)
            except FileNotFoundError:
                if not attempts_left:
                    raise
            except DamagedShard as damage:
                self.damaged[damage.name] = damage
            else:
                return

    def _listing(self) -> set[str]:
        folder = self.directory.shards
        if not folder.is_dir():
            if not self.shards and self.directory.root.is_dir():
                return set()
            time.sleep(OUTAGE_PAUSE_SECONDS)
        names = os.listdir(folder)
        return {name for name in names if name.endswith(".h5") and not name.startswith(".")}

    def _index(self, names: set[str]) -> None:
        for name in names - self.shards.keys() - self.damaged.keys():
            try:
                self.shards[name] = self._described(name)
            except DamagedShard as damage:
                self.damaged[name] = damage
        present = [self.shards[name] for name in names - self.damaged.keys()]
        self.shards = {}
        self.pieces = {}
        for shard in sorted(present, key=lambda shard: (shard.stamp, shard.name)):
            self.add(shard)

    def _described(self, name: str) -> Shard:
        shard = shard_file.describe(self.directory.shards / name)
        names = self.directory.names
        column = shard.column._replace(model=names.to_present.get(shard.column.model, shard.column.model))
        return shard._replace(column=column, outputs=shard.outputs or tuple(names.first_outputs))

    def positions(self, shard: Shard) -> list[int] | slice | None:
        """Of the campaign's outputs among the shard's. None if it lacks one."""
        key = shard.column.model, shard.outputs
        if key not in self._positions:
            self._positions[key] = self._find_positions(shard)
        return self._positions[key]

    def _find_positions(self, shard: Shard) -> list[int] | slice | None:
        model = self.directory.names.models.get(shard.column.model)
        if model is None or not model.columns:
            return slice(None)
        wanted = tuple(model.columns.values())
        if wanted == shard.outputs:
            return slice(None)
        position_of = {name: position for position, name in enumerate(shard.outputs)}
        if any(name not in position_of for name in wanted):
            return None
        return [position_of[name] for name in wanted]

    def _arranged(self, shard: Shard, rows: Rows) -> Rows:
        if "outputs" in rows:
            rows["outputs"] = np.ascontiguousarray(rows["outputs"][:, self.positions(shard)])
        return rows

    def add(self, shard: Shard) -> None:
        """Index a shard. Where it overlaps others, its runs replace theirs."""
        self.shards[shard.name] = shard
        self._stamp = max(self._stamp, shard.stamp)
        if self.positions(shard) is None:
            return
        pieces = self.pieces.setdefault(shard.column, [])
        first, last = self._overlapping(shard.column, shard.start, shard.stop)
        new = [Piece.whole(shard)]
        if first < last and pieces[first].start < shard.start:
            new.insert(0, self._cut(pieces[first].shard, pieces[first].start, shard.start))
        if first < last and pieces[last - 1].stop > shard.stop:
            new.append(self._cut(pieces[last - 1].shard, shard.stop, pieces[last - 1].stop))
        pieces[first:last] = new

    def is_superseded(self, shard: Shard) -> bool:
        """Whether a newer shard has some of its runs, as when a scan found it and it has been merged since."""
        pieces = self.within(shard.column, shard.start, shard.stop, whole=True)
        return any(piece.shard.stamp > shard.stamp for piece in pieces)

    def _overlapping(self, column: Column, start: int, stop: int) -> tuple[int, int]:
        pieces = self.pieces.get(column, [])
        first = bisect_right(pieces, start, key=lambda piece: piece.stop)
        last = bisect_left(pieces, stop, key=lambda piece: piece.start)
        return first, last

    def within(self, column: Column, start: int, stop: int, whole: bool = False) -> list[Piece]:
        """The pieces that hold these runs. Unless they are wanted `whole`, they are cut to them."""
        first, last = self._overlapping(column, start, stop)
        pieces = self.pieces.get(column, [])[first:last]
        if whole:
            return pieces
        return [self._cut(piece.shard, max(piece.start, start), min(piece.stop, stop)) for piece in pieces]

    def _cut(self, shard: Shard, start: int, stop: int) -> Piece:
        rows = self._rows(shard, start, stop, "status", "core_seconds")
        failed = int(np.count_nonzero(rows["status"]))
        core_seconds = float(rows["core_seconds"].sum())
        return Piece(shard, start, stop, failed, core_seconds, shard_file.reused_in(rows))

    def _rows(self, shard: Shard, start: int, stop: int, *names: str) -> Rows:
        path = self.directory.shards / shard.name
        rows = self.patiently(lambda: shard_file.read(path, start - shard.start, stop - shard.start, names))
        return self._arranged(shard, rows)

    def length(self, column: Column) -> int:
        """The number of runs before the first gap.

        Using later runs would bias the estimate: slow runs finish last, and run time often depends on the output.
        """
        reached = 0
        for piece in self.pieces.get(column, []):
            if piece.start > reached:
                break
            reached = piece.stop
        return reached

    def available(self, lengths: Lengths) -> Lengths:
        return {column: min(length, self.length(column)) for column, length in lengths.items()}

    def gaps(self, column: Column, length: int) -> list[range]:
        """The ranges of samples below `length` that are not stored."""
        gaps = []
        reached = 0
        for piece in self.pieces.get(column, []):
            gaps.append(range(reached, min(piece.start, length)))
            reached = piece.stop
        gaps.append(range(reached, length))
        return [gap for gap in gaps if gap]

    def failures(self, column: Column, length: int) -> list[int]:
        """The skipped runs among the first `length`."""
        skipped: list[int] = []
        for piece in self.pieces.get(column, []):
            if piece.failed and piece.start < length:
                status = self._rows(piece.shard, piece.start, min(piece.stop, length), "status")["status"]
                skipped += (piece.start + np.flatnonzero(status)).tolist()
        return skipped

    def read(self, column: Column, start: int, stop: int, name: str) -> Array:
        """One dataset for runs `start` to `stop`, which must all be stored."""
        parts = [
            self._rows(piece.shard, max(piece.start, start), min(piece.stop, stop), name)[name]
            for piece in self.within(column, start, stop, whole=True)
        ]
        if sum(map(len, parts)) != stop - start:
            raise FileNotFoundError(f"runs {start} to {stop} of {column} are not all stored")
        return np.concatenate(parts)

    def blocks(self, pieces: list[Piece], as_stored: bool = False) -> Iterator[Rows]:
        for piece in pieces:
            for rows in shard_file.blocks(self.directory, piece.shard, piece.start, piece.stop):
                yield rows if as_stored else self._arranged(piece.shard, rows)

    def field_blocks(self, pieces: list[Piece]) -> Iterator[FieldRows]:
        for piece in pieces:
            yield from shard_file.field_blocks(self.directory, piece.shard, piece.start, piece.stop)

    def tally(self, column: Column) -> Tally:
        pieces = self.pieces.get(column, [])
        failed = sum(piece.failed for piece in pieces)
        stored = sum(piece.stop - piece.start for piece in pieces)
        return Tally(
            completed=stored - failed - self.reused(column),
            failed=failed,
            core_seconds=sum(piece.core_seconds for piece in pieces),
        )

    def reused(self, column: Column) -> int:
        """The samples that needed no run of their own, which a tally leaves out."""
        return sum(piece.reused for piece in self.pieces.get(column, []))

    def core_seconds(self) -> float:
        return sum(self.tally(column).core_seconds for column in self.pieces)

    def new_stamp(self) -> int:
        """A stamp larger than all earlier ones, even if this host's clock is behind the last driver's."""
        self._stamp = max(time.time_ns(), self._stamp + 1)
        return self._stamp
