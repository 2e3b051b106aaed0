"""Which runs a directory holds, and reading them."""

import os
import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.protocol import Column, Lengths
from mlmf_hpc.store import shard as shard_file
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.shard import DamagedShard, Rows, Shard


class Piece(NamedTuple):
    """The part of a shard that no newer shard covers."""

    shard: Shard
    start: int
    stop: int
    failed: int
    core_seconds: float


class Tally(NamedTuple):
    completed: int
    failed: int
    core_seconds: float


class Store:
    """An index of the shards. It changes no file, so any number can be open while a driver runs."""

    def __init__(self, directory: Directory) -> None:
        self.directory = directory
        self.shards: dict[str, Shard] = {}
        self.damaged: dict[str, DamagedShard] = {}
        self.pieces: dict[Column, list[Piece]] = {}
        self._stamp = 0
        self.scan()

    def scan(self) -> None:
        """Take in what is on disk now."""
        for attempts_left in reversed(range(50)):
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
        names = os.listdir(self.directory.shards) if self.directory.shards.is_dir() else []
        return {name for name in names if name.endswith(".h5") and not name.startswith(".")}

    def _index(self, names: set[str]) -> None:
        for name in names - self.shards.keys() - self.damaged.keys():
            try:
                self.shards[name] = shard_file.describe(self.directory.shards / name)
            except DamagedShard as damage:
                self.damaged[name] = damage
        present = [self.shards[name] for name in names - self.damaged.keys()]
        self.shards, self.pieces = {}, {}
        for shard in sorted(present, key=lambda shard: (shard.stamp, shard.name)):
            self.add(shard)

    def add(self, shard: Shard) -> None:
        """Index a shard, in front of any that it overlaps."""
        self.shards[shard.name] = shard
        self._stamp = max(self._stamp, shard.stamp)
        pieces = self.pieces.setdefault(shard.column, [])
        first, last = self._overlapping(shard.column, shard.start, shard.stop)
        new = [Piece(shard, shard.start, shard.stop, shard.failed, shard.core_seconds)]
        if first < last and pieces[first].start < shard.start:
            new.insert(0, self._cut(pieces[first].shard, pieces[first].start, shard.start))
        if first < last and pieces[last - 1].stop > shard.stop:
            new.append(self._cut(pieces[last - 1].shard, shard.stop, pieces[last - 1].stop))
        pieces[first:last] = new

    def _overlapping(self, column: Column, start: int, stop: int) -> tuple[int, int]:
        pieces = self.pieces.get(column, [])
        return bisect_right(pieces, start, key=lambda p: p.stop), bisect_left(pieces, stop, key=lambda p: p.start)

    def _cut(self, shard: Shard, start: int, stop: int) -> Piece:
        rows = self._rows(shard, start, stop, "status", "core_seconds")
        return Piece(shard, start, stop, int(np.count_nonzero(rows["status"])), float(rows["core_seconds"].sum()))

    def _rows(self, shard: Shard, start: int, stop: int, *names: str) -> Rows:
        return shard_file.read(self.directory.shards / shard.name, start - shard.start, stop - shard.start, names)

    def length(self, column: Column) -> int:
        """Of the unbroken prefix. Only that counts: slow runs finish last, and run time often
        follows the output."""
        reached = 0
        for piece in self.pieces.get(column, []):
            if piece.start > reached:
                break
            reached = piece.stop
        return reached

    def available(self, lengths: Lengths) -> Lengths:
        return {column: min(length, self.length(column)) for column, length in lengths.items()}

    def gaps(self, column: Column, length: int) -> list[range]:
        gaps, reached = [], 0
        for piece in self.pieces.get(column, []):
            gaps.append(range(reached, min(piece.start, length)))
            reached = piece.stop
        return [gap for gap in (*gaps, range(reached, length)) if gap]

    def failures(self, column: Column, length: int) -> list[int]:
        """The skipped runs among the first `length`."""
        found: list[int] = []
        for piece in self.pieces.get(column, []):
            if piece.failed and piece.start < length:
                status = self._rows(piece.shard, piece.start, min(piece.stop, length), "status")["status"]
                found += (piece.start + np.flatnonzero(status)).tolist()
        return found

    def read(self, column: Column, start: int, stop: int, name: str) -> Array:
        """One dataset for runs `start` to `stop`, which must all be stored."""
        first, last = self._overlapping(column, start, stop)
        parts = [
            self._rows(piece.shard, max(piece.start, start), min(piece.stop, stop), name)[name]
            for piece in self.pieces.get(column, [])[first:last]
        ]
        if sum(map(len, parts)) != stop - start:
            raise FileNotFoundError(f"runs {start} to {stop} of {column} are not all stored")
        return np.concatenate(parts)

    def blocks(self, pieces: list[Piece]) -> Iterator[Rows]:
        for piece in pieces:
            yield from shard_file.blocks(self.directory, piece.shard, piece.start, piece.stop)

    def tally(self, column: Column) -> Tally:
        pieces = self.pieces.get(column, [])
        failed = sum(piece.failed for piece in pieces)
        stored = sum(piece.stop - piece.start for piece in pieces)
        return Tally(stored - failed, failed, sum(piece.core_seconds for piece in pieces))

    def core_seconds(self) -> float:
        return sum(self.tally(column).core_seconds for column in self.pieces)

    def new_stamp(self) -> int:
        """Later than every stamp so far, even if this host's clock is behind the last driver's."""
        self._stamp = max(time.time_ns(), self._stamp + 1)
        return self._stamp
