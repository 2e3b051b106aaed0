"""One HDF5 file of consecutive runs of one column."""

import errno
import io
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.store.directory import Directory, replacing

# The "status" of a run that gave its outputs.
GOOD = 0
# The "status" of a run that failed and was skipped.
SKIPPED = 1
# The size of an HDF5 chunk, which is read whole to verify its checksum. Larger ones mean fewer calls, but more wasted
# reading.
CHUNK_BYTES = 2**18
# The size of one block of `blocks`. Larger ones mean fewer calls, but more memory.
READ_BYTES = 2**22
# A field is stored in tiles of at most this many cells, since statistics read a few cells of every run at a time.
TILE_CELLS = 2**14
# For the same reason, a smaller field is still cut into this many tiles.
LEAST_TILES = 16
# But no tile is cut smaller than this many cells, since small tiles compress badly.
LEAST_TILE_CELLS = 2**8
# Fields are stored as 32-bit floats.
_CELL_BYTES = 4
_FIELDS = "fields"
_NO_MEMORY = "memory allocation failed|(can't|unable to) allocate"  # in HDF5's words

# The datasets of a shard, each with one row for each run.
Rows = dict[str, Array]


class Shard(NamedTuple):
    """A summary of a shard file, as stored in its attributes."""

    name: str
    column: Column
    start: int
    stop: int
    stamp: int  # where shards overlap, the one with the larger stamp counts
    failed: int
    core_seconds: float
    row_bytes: int
    reused: int = 0  # rows that took their outputs from an earlier run on the same inputs, and so cost nothing
    field_bytes: int = 0  # before compression
    outputs: tuple[str, ...] = ()  # the stored names of the columns of "outputs"


# The fields of a Shard that its file has as numeric attributes.
_NUMBERS = ("start", "stop", "stamp", "failed", "core_seconds", "row_bytes", "reused", "field_bytes")


class FieldRows(NamedTuple):
    """The fields of some runs. A sample that failed, or that reused another's run, has none."""

    samples: Array
    values: dict[str, Array]  # by output, as (runs, cells)


class DamagedShard(Exception):
    def __init__(self, name: str, cause: BaseException) -> None:
        super().__init__(f"{name} ({cause})")
        self.name = name


class _DeferredErrorFile(io.RawIOBase):
    """Hides write errors from HDF5, which can crash while closing a file on a full disk."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.error: BaseException | None = None

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            return getattr(self._file, method)(*arguments)
        except BaseException as error:
            self.error = self.error or error
            return 0

    def write(self, data: Any) -> int:
        self._call("write", data)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        return self._call("readinto", buffer)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._call("seek", offset, whence)

    def tell(self) -> int:
        return self._call("tell")

    def truncate(self, size: int | None = None) -> int:
        return self._call("truncate", size)


def write(
    directory: Directory,
    column: Column,
    start: int,
    stop: int,
    stamp: int,
    blocks: Iterable[Rows],
    outputs: Sequence[str] = (),
    fields: Iterable[FieldRows] = (),
) -> Shard:
    """Store runs `start` to `stop`, which `blocks` and `fields` yield in order."""
    path = directory.shard(column, start, stop, stamp)
    shard = Shard(
        path.name, column, start, stop, stamp, failed=0, core_seconds=0.0, row_bytes=0, outputs=tuple(outputs)
    )
    with replacing(path) as raw:
        guarded = _DeferredErrorFile(raw)
        # This format puts checksums on metadata, and Fletcher's filter puts them on the data.
        with h5py.File(guarded, "w", libver=("v110", "v110"), rdcc_nbytes=0) as file:
            shard = _write_rows(file, guarded, shard, blocks)
            field_bytes = 0
            for rows in fields:
                if not guarded.error:
                    field_bytes += _append_fields(file, rows, outputs, stop - start)
            shard = shard._replace(field_bytes=field_bytes)
            _write_attributes(file, shard, directory.names.model(column.model))
        if guarded.error:
            raise guarded.error
    return shard


def _write_rows(file: h5py.File, guarded: _DeferredErrorFile, shard: Shard, blocks: Iterable[Rows]) -> Shard:
    """Returns the shard with the counts and the cost of those rows."""
    done = 0
    for rows in blocks:
        count = len(rows["status"])
        rows = rows | {"index": np.arange(shard.start + done, shard.start + done + count)}
        for name, values in rows.items():
            dataset = file[name] if done else _create(file, name, values, shard.stop - shard.start)
            dataset[done : done + count] = values
        if guarded.error:
            break
        done += count
        shard = shard._replace(
            failed=shard.failed + int(np.count_nonzero(rows["status"])),
            core_seconds=shard.core_seconds + float(rows["core_seconds"].sum()),
            reused=shard.reused + reused_in(rows),
            row_bytes=sum(values.nbytes for values in rows.values()) // count,
        )
    return shard


def _write_attributes(file: h5py.File, shard: Shard, stored_model: str) -> None:
    for key in _NUMBERS:
        file.attrs[key] = getattr(shard, key)
    file.attrs["level"] = shard.column.level
    texts = {"stream": str(shard.column.stream), "model": stored_model, "outputs": json.dumps(shard.outputs)}
    for key, text in texts.items():
        # Text of fixed length, since HDF5 keeps other text in a heap that has no checksum.
        file.attrs[key] = np.bytes_(text.encode())


def row_keys(rows: Array) -> list[bytes]:
    """Each row as bytes, for use as a dictionary key."""
    row_bytes = rows.shape[1] * rows.itemsize
    return np.ascontiguousarray(rows).view(f"V{row_bytes}").ravel().tolist()


def reused_in(rows: Rows) -> int:
    return int(np.count_nonzero((rows["core_seconds"] == 0) & (rows["status"] == GOOD)))


def _create(file: h5py.File, name: str, like: Array, count: int) -> h5py.Dataset:
    shape = (count, *like.shape[1:])
    if not like.size:
        return file.create_dataset(name, shape, like.dtype)
    chunk = min(count, max(1, CHUNK_BYTES // like[0].nbytes))
    return file.create_dataset(name, shape, like.dtype, chunks=(chunk, *shape[1:]), fletcher32=True)


def _append_fields(file: h5py.File, rows: FieldRows, outputs: Sequence[str], most_rows: int) -> int:
    """Add to the datasets of the fields, each of which is named for its output's position. Returns the bytes."""
    group = file.require_group(_FIELDS)
    arrays = {"index": rows.samples}
    for output, values in rows.values.items():
        arrays[str(outputs.index(output))] = values
    for name, values in arrays.items():
        if name not in group:
            _create_growing(group, name, values, most_rows)
        dataset = group[name]
        dataset.resize(len(dataset) + len(values), axis=0)
        dataset[-len(values) :] = values
    return sum(values.nbytes for values in rows.values.values())


def _create_growing(group: h5py.Group, name: str, like: Array, most_rows: int) -> None:
    """An empty, compressed dataset, whose chunks are one tile of several runs."""
    row_shape = like.shape[1:]
    tile = [_tile_cells(cells) for cells in row_shape]
    rows_that_fit = CHUNK_BYTES // like[0].nbytes * LEAST_TILES
    chunk_rows = min(most_rows, len(like), max(1, rows_that_fit))
    group.create_dataset(
        name,
        (0, *row_shape),
        like.dtype,
        maxshape=(most_rows, *row_shape),
        chunks=(chunk_rows, *tile),
        compression="gzip",
        compression_opts=1,
        shuffle=True,
        fletcher32=True,
    )


def _tile_cells(field_cells: int) -> int:
    wanted = max(field_cells // LEAST_TILES, LEAST_TILE_CELLS)
    return min(wanted, TILE_CELLS, field_cells)


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with ExitStack() as stack:
            try:
                file = h5py.File(path, "r", locking=False)
            except OSError as error:
                if "flag values don't match" not in str(error):
                    raise
                # The user has it open in this process, with locking. HDF5 cannot recognise it as a Python file.
                file = h5py.File(stack.enter_context(path.open("rb")), "r")
            yield stack.enter_context(file)
    except (OSError, KeyError, ValueError, RuntimeError, TypeError, MemoryError) as error:
        raise _diagnosed(error, path) from None


def _diagnosed(error: Exception, path: Path) -> OSError | DamagedShard:
    """Tell a fault of the system from damage to the file."""
    # Running out of memory does not mean damage: a corrupt size would fail its checksum before any allocation.
    if isinstance(error, MemoryError) or re.search(_NO_MEMORY, str(error), re.IGNORECASE):
        return OSError(errno.ENOMEM, os.strerror(errno.ENOMEM), str(path))
    number = getattr(error, "errno", None)
    # h5py reports some failed reads as KeyError or RuntimeError, with the number only in the text.
    in_text = re.search(r", errno = (\d+), error message", str(error))
    if not number and in_text:
        number = int(in_text[1])
    if number == errno.ESTALE:  # How NFS reports a file that was deleted while open.
        return FileNotFoundError(errno.ENOENT, "deleted while being read", str(path))
    if number and number not in (errno.EINVAL, errno.EOVERFLOW):
        return OSError(number, os.strerror(number), str(path))
    return DamagedShard(path.name, error)


def describe(path: Path) -> Shard:
    with _opened(path) as file:
        attributes = file.attrs
        column = Column(attributes["stream"].decode(), attributes["model"].decode(), int(attributes["level"]))
        numbers = {}
        for key in _NUMBERS:
            # Older shards may lack those that have a default. If any other is missing, the KeyError means damage.
            if key in attributes or key not in Shard._field_defaults:
                numbers[key] = attributes[key].item()
        outputs = _names(bytes(attributes.get("outputs", b"[]")))
        return Shard(path.name, column, **numbers, outputs=outputs)


@lru_cache(maxsize=16)
def _names(text: bytes) -> tuple[str, ...]:
    """Shards share one tuple, since a campaign may have thousands of outputs."""
    return tuple(json.loads(text))


def read(path: Path, first: int, last: int, names: Iterable[str] | None = None) -> Rows:
    """Rows `first` to `last` of the file, counted from its start."""
    with _opened(path) as file:
        return {name: file[name][first:last] for name in names or file if name != _FIELDS}


def field_samples(path: Path) -> Array:
    """The samples whose fields the file holds, in the order of their rows."""
    with _opened(path) as file:
        if _FIELDS not in file:
            return np.zeros(0, np.int64)
        return file[_FIELDS]["index"][:]


def read_field(path: Path, position: int, rows: range, spans: Sequence[range]) -> Iterator[tuple[int, Array]]:
    """These spans of cells, side by side, a few megabytes at a time. Each block comes with its first row."""
    with _opened(path) as file:
        dataset = file[f"{_FIELDS}/{position}"]
        chunk_rows = dataset.chunks[0]
        row_bytes = _CELL_BYTES * sum(len(span) for span in spans)
        # Blocks begin and end where chunks do, so that none is read twice.
        step = chunk_rows * max(1, READ_BYTES // (row_bytes * chunk_rows))
        for first in range(rows.start - rows.start % chunk_rows, rows.stop, step):
            block = slice(max(first, rows.start), min(first + step, rows.stop))
            parts = [dataset[block, span.start : span.stop] for span in spans]
            if len(parts) == 1:
                yield block.start, parts[0]
            else:
                yield block.start, np.concatenate(parts, axis=1)


def field_blocks(directory: Directory, shard: Shard, start: int, stop: int) -> Iterator[FieldRows]:
    """The whole fields of runs `start` to `stop`, a few megabytes at a time."""
    if not shard.field_bytes:
        return
    with _opened(directory.shards / shard.name) as file:
        samples = file[_FIELDS]["index"][:]
        datasets = {shard.outputs[int(key)]: dataset for key, dataset in file[_FIELDS].items() if key != "index"}
        first, last = np.searchsorted(samples, [start, stop])
        step = max(1, READ_BYTES * len(samples) // shard.field_bytes)
        for row in range(first, last, step):
            block = slice(row, min(row + step, last))
            yield FieldRows(samples[block], {name: dataset[block] for name, dataset in datasets.items()})


def blocks(directory: Directory, shard: Shard, start: int, stop: int) -> Iterator[Rows]:
    """Runs `start` to `stop`, a few megabytes at a time."""
    step = max(1, READ_BYTES // shard.row_bytes)
    for first in range(start - shard.start, stop - shard.start, step):
        yield read(directory.shards / shard.name, first, min(first + step, stop - shard.start))
