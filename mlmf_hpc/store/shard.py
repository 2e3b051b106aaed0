"""One HDF5 file of consecutive runs of one column."""

import errno
import io
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.protocol import Column
from mlmf_hpc.store.directory import Directory, replacing

GOOD, SKIPPED = 0, 1
CHUNK_BYTES = 2**18
READ_BYTES = 2**22
_NO_MEMORY = "memory allocation failed|(can't|unable to) allocate"  # in HDF5's words

# The datasets of a shard, each with one row for each run.
Rows = dict[str, Array]


class Shard(NamedTuple):
    name: str
    column: Column
    start: int
    stop: int
    stamp: int  # where shards overlap, the one with the larger stamp counts
    failed: int
    core_seconds: float
    row_bytes: int


class DamagedShard(Exception):
    def __init__(self, name: str, cause: BaseException) -> None:
        super().__init__(f"{name} ({cause})")
        self.name = name


class _Deferring(io.RawIOBase):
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


def write(directory: Directory, column: Column, start: int, stop: int, stamp: int, blocks: Iterable[Rows]) -> Shard:
    """Store runs `start` to `stop`, which `blocks` yields in order."""
    path = directory.shard(column, start, stop, stamp)
    done, failed, core_seconds, row_bytes = 0, 0, 0.0, 0
    with replacing(path) as raw:
        guarded = _Deferring(raw)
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
                row_bytes = sum(values.nbytes for values in rows.values()) // count
            shard = Shard(path.name, column, start, stop, stamp, failed, core_seconds, row_bytes)
            # Text of fixed length, since HDF5 keeps other text in a heap that has no checksum.
            names = {"stream": np.bytes_(column.stream.encode()), "model": np.bytes_(column.model.encode())}
            file.attrs.update(column._asdict() | names | dict(zip(Shard._fields[2:], shard[2:], strict=True)))
        if guarded.error:
            raise guarded.error
    return shard


def _create(file: h5py.File, name: str, like: Array, count: int) -> h5py.Dataset:
    shape = (count, *like.shape[1:])
    if not like.size:
        return file.create_dataset(name, shape, like.dtype)
    chunk = min(count, max(1, CHUNK_BYTES // like[0].nbytes))
    return file.create_dataset(name, shape, like.dtype, chunks=(chunk, *shape[1:]), fletcher32=True)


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
        # Sizes have checksums, so a damaged one never gets as far as asking for memory.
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
        return Shard(path.name, column, *(found[field].item() for field in Shard._fields[2:]))


def read(path: Path, first: int, last: int, names: Iterable[str] | None = None) -> Rows:
    """Rows `first` to `last` of the file, counted from its start."""
    with _opened(path) as file:
        return {name: file[name][first:last] for name in names or file}


def blocks(directory: Directory, shard: Shard, start: int, stop: int) -> Iterator[Rows]:
    """Runs `start` to `stop`, a few megabytes at a time."""
    step = max(1, READ_BYTES // shard.row_bytes)
    for first in range(start - shard.start, stop - shard.start, step):
        yield read(directory.shards / shard.name, first, min(first + step, stop - shard.start))
