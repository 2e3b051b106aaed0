"""The driver's part in running a catalogue event only once, however often it is sampled.

A batch carries the outputs of its samples that were run before, and the worker runs only the others. Columns therefore
have no gaps, and the estimators see no difference.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Column, Fidelity
from mlmf_hpc.execution.batch import Batch, max_rows
from mlmf_hpc.sampling.streams import Sampler
from mlmf_hpc.store.runs import Piece, Store
from mlmf_hpc.store.shard import GOOD, Shard, row_keys

# The search for a batch gives up this far into samples that wait for runs in progress. Searching further may keep a
# core busy, but holds up the driver.
MAX_SAMPLES_SEARCHED = 20_000
# The samples in a search's first draw of inputs: few, since most searches end early. It affects only speed.
FIRST_DRAW = 64
# Each further draw is this many times larger, so that a long search needs few calls.
DRAW_GROWTH = 4


class Taken(NamedTuple):
    """The samples chosen for one batch."""

    rows: range
    known: bytes  # as in `Batch`
    new: frozenset[bytes]  # the inputs that it runs


class Reuse:
    """Tracks which inputs have been run, or are running, for each model and level."""

    def __init__(self, campaign: Campaign, store: Store, samplers: Callable[[str], Sampler]) -> None:
        self._store = store
        self._samplers = samplers
        self._most_rows = max_rows(campaign)
        self._models: set[str] = set()
        self._events: dict[str, int] = {}  # by model, the number of distinct samples, if that is finite
        for model in campaign.models:
            own = campaign.running(model.name)
            if own.repeats_samples:
                self._models.add(model.name)
            if own.catalogue and not own.random_inputs:
                self._events[model.name] = len(own.catalogue.table)
        self._done: dict[Fidelity, dict[bytes, bytes]] = {}  # from a run's inputs to its outputs
        self._running: defaultdict[Fidelity, dict[int, frozenset[bytes]]] = defaultdict(dict)
        self.redone: Collection[str] = ()  # the models whose stored failures are tried again

    def applies(self, column: Column) -> bool:
        return column.model in self._models

    def give_up(self, model: str) -> None:
        """Stop reusing this model's runs, because it turns out to draw random numbers."""
        self._models.discard(model)

    def runs_in(self, column: Column, samples: int) -> int:
        """The most runs that this many new samples can need."""
        if column.model not in self._events or not self.applies(column):
            return samples
        return min(samples, max(self._events[column.model] - len(self._known(column)), 1))

    def _known(self, column: Column) -> dict[bytes, bytes]:
        if column.fidelity not in self._done:
            self._done[column.fidelity] = {}
            same_fidelity = [other for other in self._store.pieces if other.fidelity == column.fidelity]
            for other in same_fidelity:
                self._learn(other, self._store.pieces[other], with_failures=column.model not in self.redone)
        return self._done[column.fidelity]

    def _learn(self, column: Column, pieces: list[Piece], with_failures: bool) -> None:
        known = self._known(column)
        self._store.patiently(lambda: self._read_into(known, pieces, with_failures))

    def _read_into(self, known: dict[bytes, bytes], pieces: list[Piece], with_failures: bool) -> None:
        for rows in self._store.blocks(pieces):
            kept = rows["core_seconds"] > 0
            if not with_failures:
                kept &= rows["status"] == GOOD
            known.update(zip(row_keys(rows["inputs"][kept]), row_keys(rows["outputs"][kept]), strict=True))

    def started(self, batch: Batch, taken: Taken) -> None:
        self._running[batch.column.fidelity][batch.stamp] = taken.new

    def adopted(self, batch: Batch) -> None:
        """An earlier driver started this batch."""
        if self.applies(batch.column):
            keys = frozenset(self._keys(batch.column, range(batch.start, batch.stop)))
            self._running[batch.column.fidelity][batch.stamp] = keys.difference(self._known(batch.column))

    def ended(self, batch: Batch, shard: Shard | None) -> None:
        new_inputs = self._running[batch.column.fidelity].pop(batch.stamp, None)
        if new_inputs is not None and self.applies(batch.column):
            if shard:
                self._learn(batch.column, [Piece.whole(shard)], with_failures=True)
            else:  # A lost worker may have stored some runs first.
                self._done.pop(batch.column.fidelity, None)

    def _keys(self, column: Column, gap: range) -> Iterator[bytes]:
        start = gap.start
        step = FIRST_DRAW
        while start < gap.stop:
            yield from row_keys(self._samplers(column.model).draw(column.stream, start, min(start + step, gap.stop)))
            start += step
            step = min(DRAW_GROWTH * step, self._most_rows)

    def take(self, column: Column, gap: range, most: int, least: int) -> Taken | None:
        """The first stretch of the gap that needs at most `most` runs, none of which is in progress elsewhere.

        A stretch that is cut short by such a run must need at least `least` runs, to avoid many tiny batches.
        """
        done = self._known(column)
        busy = frozenset().union(*self._running[column.fidelity].values())
        start = gap.start
        stop = gap.start
        new: set[bytes] = set()
        known: list[tuple[int, bytes]] = []  # each one's position in the stretch, and its outputs
        for key in self._keys(column, gap):
            if key in busy:
                if len(new) >= least or stop - gap.start > MAX_SAMPLES_SEARCHED:
                    break
                start = stop + 1
                new = set()
                known = []
            elif stop - start == self._most_rows or (key not in done and key not in new and len(new) == most):
                break
            elif key in done:
                known.append((stop - start, done[key]))
            else:
                new.add(key)
            stop += 1
        reached_a_limit = start == gap.start and (stop == gap.stop or stop - start == self._most_rows)
        if len(new) < least and not reached_a_limit:
            return None
        positions = np.array([position for position, _ in known], np.int64).tobytes()
        known_outputs = b"".join(outputs for _, outputs in known)
        return Taken(range(start, stop), positions + known_outputs, frozenset(new))
