"""The samples that are neither stored nor under way. No step here takes longer with more batches in progress."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from operator import attrgetter

from mlmf_hpc.estimators.columns import Column, Fidelity, Lengths
from mlmf_hpc.execution.batch import Batch
from mlmf_hpc.store.runs import Store

# A length that no column reaches, and that fits in a 64-bit integer.
ENDLESS = 2**62

_start_of = attrgetter("start")


def _without(ranges: Iterable[range], taken: Iterable[range]) -> list[range]:
    """Both are in order."""
    left = []
    others = iter(taken)
    other = next(others, None)
    for rows in ranges:
        start = rows.start
        while other is not None and other.start < rows.stop:
            left.append(range(start, other.start))
            start = max(start, other.stop)
            if other.stop > rows.stop:
                break
            other = next(others, None)
        left.append(range(start, rows.stop))
    return [rows for rows in left if rows]


def advance_past(gaps: list[range], batch: Batch) -> None:
    """Shorten the first gap to what follows a batch that was cut from it, or drop it if nothing does."""
    rest = range(batch.stop, gaps[0].stop)
    if rest:
        gaps[0] = rest
    else:
        del gaps[0]


class Backlog:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.lengths = Lengths()
        self.redo: dict[Column, set[int]] = defaultdict(set)  # skipped runs that count as missing
        self._under_way: dict[Column, set[range]] = defaultdict(set)
        self._waiting: dict[Column, list[range]] = {}
        self.needed_under_way: dict[Column, int] = defaultdict(int)  # the samples of the round among those

    def plan(self, lengths: Lengths) -> None:
        self.lengths = lengths
        self._waiting = {}
        self.needed_under_way = defaultdict(int)
        for column, ranges in self._under_way.items():
            self.needed_under_way[column] = sum(self._needed(column, rows) for rows in ranges)

    def _needed(self, column: Column, rows: range) -> int:
        return len(range(rows.start, min(rows.stop, self.lengths.get(column, 0))))

    def _all(self, column: Column) -> list[range]:
        if column not in self._waiting:
            missing = [range(sample, sample + 1) for sample in self.redo[column]]
            missing += self._store.gaps(column, ENDLESS)
            under_way = sorted(self._under_way[column], key=_start_of)
            self._waiting[column] = _without(sorted(missing, key=_start_of), under_way)
        return self._waiting[column]

    def count(self, column: Column, length: int | None = None) -> int:
        """Of the samples that are waiting."""
        return sum(map(len, self.waiting(column, length)))

    def waiting(self, column: Column, length: int | None = None) -> list[range]:
        """Below this length, by default the round's."""
        if length is None:
            length = self.lengths.get(column, 0)
        gaps = self._all(column)
        gaps_below = gaps[: bisect_left(gaps, length, key=_start_of)]
        return [range(gap.start, min(gap.stop, length)) for gap in gaps_below]

    @staticmethod
    def without(gaps: list[range], samples: list[int]) -> list[range]:
        if not samples:
            return gaps
        return _without(gaps, (range(sample, sample + 1) for sample in samples))

    def columns(self) -> list[Column]:
        """Those of the round that have samples waiting."""
        return [column for column, length in self.lengths.items() if self._all(column)[0].start < length]

    @property
    def is_done(self) -> bool:
        return not self.columns() and not any(self.needed_under_way.values())

    def is_under_way(self, fidelity: Fidelity) -> bool:
        return any(ranges for column, ranges in self._under_way.items() if column.fidelity == fidelity)

    def started(self, batch: Batch) -> None:
        column = batch.column
        rows = range(batch.start, batch.stop)
        self._waiting[column] = _without(self._all(column), [rows])
        if rows not in self._under_way[column]:
            self._under_way[column].add(rows)
            self.needed_under_way[column] += self._needed(column, rows)

    def ended(self, batch: Batch, is_whole: bool = False) -> None:
        """Whatever the store does not have of it waits again."""
        column = batch.column
        rows = range(batch.start, batch.stop)
        if rows in self._under_way[column]:
            self._under_way[column].remove(rows)
            self.needed_under_way[column] -= self._needed(column, rows)
        if not is_whole:
            self._waiting.pop(column, None)
