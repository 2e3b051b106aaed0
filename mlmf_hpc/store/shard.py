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

GOOD, SKIPPED = 0, 1
# The size of an HDF5 chunk, which is read whole to verify its checksum, and of one block of `blocks`. Both are
# judgements: larger sizes mean fewer calls, but more memory and more wasted reading.
CHUNK_BYTES = 2**18
READ_BYTES = 2**22
# A field is stored in tiles of at most this many cells, and is cut into at least this many unless they would be tiny.
# Judgements: statistics read a few cells of every run at a time, and small tiles compress badly.
TILE_CELLS, LEAST_TILES, LEAST_TILE_CELLS = 2**14, 16, 2**8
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


_NUMBERS = Shard._fields[2:-1]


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
    done = 0
    failed = 0
    core_seconds = 0.0
    row_bytes = 0
    reused = 0
    with replacing(path) as raw:
        guarded = _DeferredErrorFile(raw)
        # This format puts checksums on metadata, and Fletcher's filter puts them on the data.
        with h5py.File(guarded, "w", libver=("v110", "v110"), rdcc_nbytes=0) as file:
            for rows in blocks:
                count = len(rows["status"])
                rows = rows | {"index": np.arange(start + done, start + done + count)}
                for name, values in rows.items():
                    dataset = file[name] if done else _create(file, name, values, stop - start)
                    dataset[done : done + count] = values
                if guarded.error:
                    break
                done += count
                failed += int(np.count_nonzero(rows["status"]))
                core_seconds += float(rows["core_seconds"].sum())
                reused += reused_in(rows)
                row_bytes = sum(values.nbytes for values in rows.values()) // count
            field_bytes = sum(_append(file, rows, outputs, stop - start) for rows in fields if not guarded.error)
            numbers = start, stop, stamp, failed, core_seconds, row_bytes, reused, field_bytes
            shard = Shard(path.name, column, *numbers, tuple(outputs))
            # Text of fixed length, since HDF5 keeps other text in a heap that has no checksum.
            model = directory.names.model(column.model)
            texts = {"stream": str(column.stream), "model": model, "outputs": json.dumps(list(outputs))}
            file.attrs.update(dict(zip(_NUMBERS, numbers, strict=True)), level=column.level)
            file.attrs.update({key: np.bytes_(text.encode()) for key, text in texts.items()})
        if guarded.error:
            raise guarded.error
    return shard


def row_keys(rows: Array) -> list[bytes]:
    """Each row as bytes, for use as a dictionary key."""
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel().tolist()


def reused_in(rows: Rows) -> int:
    return int(np.count_nonzero((rows["core_seconds"] == 0) & (rows["status"] == GOOD)))


def _create(file: h5py.File, name: str, like: Array, count: int) -> h5py.Dataset:
    shape = (count, *like.shape[1:])
    if not like.size:
        return file.create_dataset(name, shape, like.dtype)
    chunk = min(count, max(1, CHUNK_BYTES // like[0].nbytes))
    return file.create_dataset(name, shape, like.dtype, chunks=(chunk, *shape[1:]), fletcher32=True)


def _append(file: h5py.File, rows: FieldRows, outputs: Sequence[str], most: int) -> int:
    """Add to the datasets of the fields, each of which is named for its output's position. Returns the bytes."""
    group = file.require_group(_FIELDS)
    for key, values in {"index": rows.samples, **{str(outputs.index(n)): v for n, v in rows.values.items()}}.items():
        if key not in group:
            shape = values.shape[1:]
            tile = [min(max(cells // LEAST_TILES, LEAST_TILE_CELLS), TILE_CELLS, cells) for cells in shape]
            chunks = (min(most, max(1, min(len(values), CHUNK_BYTES // values[0].nbytes * LEAST_TILES))), *tile)
            packing = {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True}
            group.create_dataset(key, (0, *shape), values.dtype, maxshape=(most, *shape), chunks=chunks, **packing)
        group[key].resize(len(group[key]) + len(values), axis=0)
        group[key][-len(values) :] = values
    return sum(values.nbytes for values in rows.values.values())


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
        # Running out of memory does not mean damage: a corrupt size would fail its checksum before any allocation.
        if isinstance(error, MemoryError) or re.search(_NO_MEMORY, str(error), re.IGNORECASE):
            raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM), str(path)) from None
        # h5py reports some failed reads as KeyError or RuntimeError, with the number only in the text.
        in_text = re.search(r", errno = (\d+), error message", str(error))
        number = getattr(error, "errno", None) or (int(in_text[1]) if in_text else None)
        if number == errno.ESTALE:  # How NFS reports a file that was deleted while open.
            raise FileNotFoundError(errno.ENOENT, "deleted while being read", str(path)) from None
        if number and number not in (errno.EINVAL, errno.EOVERFLOW):  # The system's fault, not the file's.
            raise OSError(number, os.strerror(number), str(path)) from None
        raise DamagedShard(path.name, error) from None


def describe(path: Path) -> Shard:
    with _opened(path) as file:
        found = file.attrs
        column = Column(found["stream"].decode(), found["model"].decode(), int(found["level"]))
        numbers = {key: found[key].item() for key in _NUMBERS if key in found or key not in Shard._field_defaults}
        return Shard(path.name, column, **numbers, outputs=_names(bytes(found.get("outputs", b"[]"))))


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
        return file[_FIELDS]["index"][:] if _FIELDS in file else np.zeros(0, np.int64)


def read_field(path: Path, position: int, rows: range, spans: Sequence[range]) -> Iterator[tuple[int, Array]]:
    """These spans of cells, side by side, a few megabytes at a time. Each block comes with its first row."""
    with _opened(path) as file:
        dataset = file[f"{_FIELDS}/{position}"]
        step = dataset.chunks[0] * max(1, READ_BYTES // (4 * sum(map(len, spans)) * dataset.chunks[0]))
        for first in range(rows.start - rows.start % dataset.chunks[0], rows.stop, step):
            own = slice(max(first, rows.start), min(first + step, rows.stop))
            parts = [dataset[own, span.start : span.stop] for span in spans]
            yield own.start, parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def field_blocks(directory: Directory, shard: Shard, start: int, stop: int) -> Iterator[FieldRows]:
    """The whole fields of runs `start` to `stop`, a few megabytes at a time."""
    if not shard.field_bytes:
        return
    with _opened(directory.shards / shard.name) as file:
        samples = file[_FIELDS]["index"][:]
        datasets = {shard.outputs[int(key)]: dataset for key, dataset in file[_FIELDS].items() if key != "index"}
        (first, last) = np.searchsorted(samples, [start, stop])
        step = max(1, READ_BYTES * len(samples) // shard.field_bytes)
        for own in (slice(row, min(row + step, last)) for row in range(first, last, step)):
            yield FieldRows(samples[own], {name: dataset[own] for name, dataset in datasets.items()})


def blocks(directory: Directory, shard: Shard, start: int, stop: int) -> Iterator[Rows]:
    """Runs `start` to `stop`, a few megabytes at a time."""
    step = max(1, READ_BYTES // shard.row_bytes)
    for first in range(start - shard.start, stop - shard.start, step):
        yield read(directory.shards / shard.name, first, min(first + step, stop - shard.start))
