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
    stored = []
    is_settled = store.read(column, start, stop, "status") != shard_file.GOOD
    for piece in store.within(column, start, stop, whole=True):
        if not piece.shard.field_bytes:
            continue
        samples = shard_file.field_samples(store.directory.shards / piece.shard.name)
        rows = np.flatnonzero((samples >= max(start, piece.start)) & (samples < min(stop, piece.stop)))
        if len(rows):
            positions = samples[rows] - start
            stored.append(Stretch(piece.shard, rows, positions))
            is_settled[positions] = True
    if is_settled.all():
        return stored
    return stored + _of_repeats(store, column, start, stop, np.flatnonzero(~is_settled))


def _of_repeats(store: Store, column: Column, start: int, stop: int, positions: Array) -> list[Stretch]:
    """Find the runs that have the same inputs as the samples at these positions."""
    keys = row_keys(store.read(column, start, stop, "inputs")[positions])
    wanted = defaultdict(list)
    for position, key in zip(positions.tolist(), keys, strict=True):
        wanted[key].append(position)

    repeats = []
    for shard in _shards_with_fields(store, column):
        rows = []
        matched = []
        for row, key in enumerate(_field_keys(store, shard)):
            for position in wanted.pop(key, ()):
                rows.append(row)
                matched.append(position)
        if rows:
            repeats.append(Stretch(shard, np.array(rows), np.array(matched)))

    if wanted:
        # The run that this sample relied on is gone, so its shard must be made again.
        sample = start + min(min(unmatched) for unmatched in wanted.values())
        piece = next(piece for piece in store.pieces[column] if piece.stop > sample)
        raise shard_file.DamagedShard(piece.shard.name, LookupError("it repeats a run that is no longer stored"))
    return repeats


def _shards_with_fields(store: Store, column: Column) -> list[Shard]:
    """Those of the column's model and level, on any stream."""
    shards = []
    for other, pieces in store.pieces.items():
        if other.fidelity == column.fidelity:
            shards += [piece.shard for piece in pieces if piece.shard.field_bytes]
    return list(dict.fromkeys(shards))


def _field_keys(store: Store, shard: Shard) -> list[bytes]:
    """The inputs of each field in the shard, as dictionary keys."""
    path = store.directory.shards / shard.name
    inputs = shard_file.read(path, 0, shard.stop - shard.start, ["inputs"])["inputs"]
    return row_keys(inputs[shard_file.field_samples(path) - shard.start])


def spans_of(cells: Array) -> tuple[list[range], Array]:
    """Ranges of cells that hold these, and where each of these lies once the ranges are put side by side."""
    tiles = np.flatnonzero(np.bincount(cells.ravel() // shard_file.TILE_CELLS))
    breaks = np.flatnonzero(np.diff(tiles) > 1)
    first_tiles = tiles[np.append(0, breaks + 1)]
    last_tiles = tiles[np.append(breaks, -1)]
    starts = first_tiles * shard_file.TILE_CELLS
    stops = (last_tiles + 1) * shard_file.TILE_CELLS
    starts[0] = cells.min()
    stops[-1] = cells.max() + 1
    spans = [range(start, stop) for start, stop in zip(starts, stops, strict=True)]
    offsets = np.append(0, np.cumsum(stops - starts))
    span_of_cell = np.searchsorted(starts, cells, side="right") - 1
    return spans, cells - starts[span_of_cell] + offsets[span_of_cell]


def read(
    store: Store, located: Sequence[Stretch], output: str, spans: Sequence[range]
) -> Iterator[tuple[Array, Array]]:
    """Positions among the samples, and the values of their spans."""
    for shard, rows, positions in located:
        path = store.directory.shards / shard.name
        output_position = shard.outputs.index(store.directory.names.output(shard.column.model, output))
        for first, values in shard_file.read_field(path, output_position, range(rows[0], rows[-1] + 1), spans):
            last = first + len(values)
            low, high = np.searchsorted(rows, [first, last])
            wanted_rows = rows[low:high]
            if not np.array_equal(wanted_rows, np.arange(first, last)):  # A whole block is passed on without a copy.
                values = values[wanted_rows - first]
            yield positions[low:high], values
