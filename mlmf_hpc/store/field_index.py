"""Finding the field of each sample in the shards, and reading some of its cells."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.store import shard as shard_file
from mlmf_hpc.store.runs import Store
from mlmf_hpc.store.shard import Shard, row_keys


class Stretch(NamedTuple):
    """Some of the samples that were asked for, and where one shard has their fields."""

    shard: Shard
    rows: Array  # in the shard, rising
    positions: Array  # among the samples


def stretches(store: Store, column: Column, start: int, stop: int) -> list[Stretch]:
    """A sample that repeats an event gets the field of that event's run, on any stream. A failed one has none."""
    found = []
    has_field = store.read(column, start, stop, "status") != shard_file.GOOD
    for piece in [piece for piece in store.pieces[column] if piece.start < stop and piece.stop > start]:
        samples = shard_file.field_samples(store.directory.shards / piece.shard.name)
        rows = np.flatnonzero((samples >= max(start, piece.start)) & (samples < min(stop, piece.stop)))
        found += [Stretch(piece.shard, rows, samples[rows] - start)] * bool(len(rows))
        has_field[samples[rows] - start] = True
    if has_field.all():
        return found
    wanted = defaultdict(list)
    for position, key in zip(
        np.flatnonzero(~has_field).tolist(),
        row_keys(store.read(column, start, stop, "inputs")[~has_field]),
        strict=True,
    ):
        wanted[key].append(position)
    pieces = (piece for other, own in store.pieces.items() if other.fidelity == column.fidelity for piece in own)
    for shard in dict.fromkeys(piece.shard for piece in pieces if piece.shard.field_bytes):
        path = store.directory.shards / shard.name
        inputs = shard_file.read(path, 0, shard.stop - shard.start, ["inputs"])["inputs"]
        keys = enumerate(row_keys(inputs[shard_file.field_samples(path) - shard.start]))
        if pairs := [(row, position) for row, key in keys for position in wanted.pop(key, ())]:
            found.append(Stretch(shard, *np.array(pairs).T))
    for positions in wanted.values():
        # The run that it relied on is gone, so its shard must be made again.
        piece = next(piece for piece in store.pieces[column] if piece.stop > start + positions[0])
        raise shard_file.DamagedShard(piece.shard.name, LookupError("it repeats a run that is no longer stored"))
    return found


def spans_of(cells: Array) -> tuple[list[range], Array]:
    """Ranges of cells that hold these, and where each of these lies once the ranges are put side by side."""
    tiles = np.flatnonzero(np.bincount(cells.ravel() // shard_file.TILE_CELLS))
    breaks = np.flatnonzero(np.diff(tiles) > 1)
    starts = tiles[np.append(0, breaks + 1)] * shard_file.TILE_CELLS
    stops = (tiles[np.append(breaks, -1)] + 1) * shard_file.TILE_CELLS
    starts[0] = cells.min()
    stops[-1] = cells.max() + 1
    span = np.searchsorted(starts, cells, side="right") - 1
    return list(map(range, starts, stops)), cells - starts[span] + np.append(0, np.cumsum(stops - starts))[span]


def read(store: Store, found: Sequence[Stretch], output: str, spans: Sequence[range]) -> Iterator[tuple[Array, Array]]:
    """Positions among the samples, and the values of their spans."""
    for shard, rows, positions in found:
        path = store.directory.shards / shard.name
        position = shard.outputs.index(store.directory.names.output(shard.column.model, output))
        for first, values in shard_file.read_field(path, position, range(rows[0], rows[-1] + 1), spans):
            own = slice(*np.searchsorted(rows, [first, first + len(values)]))
            is_whole = np.array_equal(rows[own], np.arange(first, first + len(values)))
            yield positions[own], values if is_whole else values[rows[own] - first]
