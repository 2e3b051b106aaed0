"""Adding outputs to stored runs, from the files that `keep` saved. Each part becomes a new shard."""

import itertools
import logging
import pickle
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import chdir
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ProgramSpec, module_of
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.errors import ModelError, some
from mlmf_hpc.estimators.columns import Column, Fidelity
from mlmf_hpc.execution.batch import Context
from mlmf_hpc.execution.worker.evaluation import explain
from mlmf_hpc.execution.worker.field_sheet import FieldSheet
from mlmf_hpc.models.program import Program
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.user_code import fresh_imports
from mlmf_hpc.store import shard as shard_file
from mlmf_hpc.store.runs import Piece, Store
from mlmf_hpc.store.shard import GOOD, FieldRows, Rows, row_keys

log = logging.getLogger("mlmf_hpc")

# A part has at most this many runs, so that a kill loses little.
PART_RUNS = 64
# Reading that would take the driver longer than this goes to the workers.
DRIVER_SECONDS = 30.0
# So many of a run's old outputs are read again, to see that the files are its own.
CHECKED_OUTPUTS = 3
# In the folder of the workers' campaign, the file that holds the `Rereading` and its parts.
_WORK = "work.pickle"

Origin = tuple[Column, int]  # the run whose files a sample has
Drive = Callable[[Campaign, Path], None]  # runs a campaign on the user's site


class RereadPart(NamedTuple):
    piece: Piece
    origins: list[Origin | None]  # None for a run that failed
    stamp: int


class Lacking(NamedTuple):
    """The stored runs that lack a new output."""

    readable: list[RereadPart]  # their kept files should hold it
    unreadable: list[Piece]


@dataclass
class Rereading:
    """`context` has the new campaign and its names."""

    context: Context

    def __getstate__(self) -> dict[str, Any]:
        return {"context": self.context}

    @cached_property
    def _programs(self) -> dict[str, Program]:
        campaign = self.context.campaign
        specs = [spec for spec in campaign.models if isinstance(spec, ProgramSpec)]
        return {spec.name: module_of(spec.kind).program(campaign.running(spec.name), spec) for spec in specs}

    def missing(self, piece: Piece) -> list[str]:
        stored = set(piece.shard.outputs)
        columns = self.context.directory.names.models[piece.shard.column.model].columns
        return [name for name, column in columns.items() if column not in stored]

    def split(self, store: Store, pieces: list[Piece]) -> Lacking:
        """The parts of these pieces that kept files can complete, and the rest."""
        lacking = Lacking(readable=[], unreadable=[])
        first_runs: dict[Fidelity, dict[bytes, Origin]] = {}
        for piece in pieces:
            column = piece.shard.column
            if not self._has_kept_files(column):
                lacking.unreadable.append(piece)
                continue
            if self.context.campaign.running(column.model).repeats_samples and column.fidelity not in first_runs:
                first_runs[column.fidelity] = _first_runs(store, column)
            origins = _origins(store, piece, first_runs.get(column.fidelity, {}))
            is_readable = self._readable_rows(piece, origins)
            for first, last in _stretches(is_readable):
                [cut] = store.within(column, piece.start + first, piece.start + last)
                if is_readable[first]:
                    lacking.readable.append(RereadPart(cut, origins[first:last], store.new_stamp()))
                else:
                    lacking.unreadable.append(cut)
        return lacking

    def _has_kept_files(self, column: Column) -> bool:
        return column.model in self._programs and self.context.directory.kept_run(column, 0).parent.is_dir()

    def _readable_rows(self, piece: Piece, origins: list[Origin | None]) -> list[bool]:
        program = self._programs[piece.shard.column.model]
        missing = self.missing(piece)
        is_readable = []
        for origin in origins:
            if origin is None:  # A failed run needs no files.
                is_readable.append(True)
            else:
                folder = self.context.directory.kept_run(*origin)
                is_readable.append(all(program.can_reread(folder, name) for name in missing))
        return is_readable

    def read(self, part: RereadPart) -> None:
        """Raises RunFailure if a file does not hold what is asked for."""
        with (
            fresh_imports(self.context.python_files()),
            chdir(self.context.campaign.folder),
            tempfile.TemporaryDirectory(prefix="mlmf-") as scratch,
        ):
            self._read(part, FieldSheet(self.context, Path(scratch), self.missing(part.piece)))

    def _read(self, part: RereadPart, sheet: FieldSheet) -> None:
        piece = part.piece
        shard = piece.shard
        directory = self.context.directory
        missing = self.missing(piece)
        outputs = {output.name: output for output in self.context.campaign.returned}
        rows = shard_file.read(directory.shards / shard.name, piece.start - shard.start, piece.stop - shard.start)
        added = self._new_outputs(part, rows, outputs, sheet)
        rows["outputs"] = np.hstack([rows["outputs"], added])
        columns = directory.names.models[shard.column.model].columns
        names = [*shard.outputs, *(columns[name] for name in missing)]
        if any(outputs[name].field for name in missing):
            made = np.flatnonzero((rows["status"] == GOOD) & (rows["core_seconds"] > 0))
            fields = self._joined(piece, sheet.blocks(shard.column, piece.start, made))
        else:
            fields = shard_file.field_blocks(directory, shard, piece.start, piece.stop)
        shard_file.write(directory, shard.column, piece.start, piece.stop, part.stamp, [rows], names, fields)

    def _new_outputs(self, part: RereadPart, rows: Rows, outputs: dict[str, Output], sheet: FieldSheet) -> Array:
        """The missing outputs of each row. A field goes to `sheet`, and its mean stands for it."""
        shard = part.piece.shard
        column = shard.column
        missing = self.missing(part.piece)
        program = self._programs[column.model]
        sampler = self.context.campaign.running(column.model).sampler()
        old_positions = {}  # of the stored outputs that are not fields
        for name, stored_name in self.context.directory.names.models[column.model].columns.items():
            if name not in missing and not outputs[name].field:
                old_positions[name] = shard.outputs.index(stored_name)
        added = np.full((part.piece.stop - part.piece.start, len(missing)), np.nan)
        for row, origin in enumerate(part.origins):
            if origin is None:
                continue
            origin_column, origin_sample = origin
            kept = self.context.directory.kept_run(origin_column, origin_sample)
            seed = sampler.model_seed(origin_column.stream, origin_sample)
            checkable = (name for name in old_positions if program.can_reread(kept, name))
            checked = list(itertools.islice(checkable, CHECKED_OUTPUTS))
            try:
                inputs = sampler.named(rows["inputs"][row])
                returned = program.reread(kept, inputs, column.level, seed, missing + checked)
                values = _by_name(returned, program, missing + checked)
                for name in checked:
                    _check_unchanged(name, values[name], rows["outputs"][row, old_positions[name]])
                for name in missing:
                    if outputs[name].field:
                        values[name] = sheet.put(outputs[name], column, row, values[name])
                added[row] = [values[name] for name in missing]
                if not np.isfinite(added[row]).all():
                    raise RunFailure("it gives a value that is not a number")
            except Exception as error:
                raise RunFailure(f"{some(missing)} cannot be read from {kept}: {explain(error)}") from None
        return added

    def _joined(self, piece: Piece, blocks: Iterator[FieldRows]) -> Iterator[FieldRows]:
        """These blocks of new fields, with the stored fields of the same samples."""
        for samples, values in blocks:
            old = list(shard_file.field_blocks(self.context.directory, piece.shard, samples[0], samples[-1] + 1))
            stored = {}
            if old:
                for name in old[0].values:
                    stored[name] = np.concatenate([block.values[name] for block in old])
            yield FieldRows(samples, stored | values)

    def read_all(self, parts: list[RereadPart], drive: Drive) -> None:
        """The driver begins, which shows how much work it is."""
        began = time.monotonic()
        total = sum(len(part.origins) for part in parts)
        done = 0
        for position, part in enumerate(parts):
            if done:
                seconds_left = (time.monotonic() - began) * (total - done) / done
                if seconds_left > DRIVER_SECONDS:
                    self._on_workers(parts[position:], drive)
                    return
            self.read(part)
            done += len(part.origins)

    def _on_workers(self, parts: list[RereadPart], drive: Drive) -> None:
        """As a campaign of its own, whose events are the parts."""
        runs = sum(len(part.origins) for part in parts)
        log.info("the workers read the kept files of %s runs", f"{runs:,}")
        folder = self.context.directory.rereading
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        (folder / _WORK).write_bytes(cloudpickle.dumps((self, parts)))
        (folder / "task.py").write_text(f"from {__name__} import read_part\n")
        (folder / "parts.csv").write_text("\n".join(["part", *map(str, range(len(parts)))]))
        keys = {
            "name": "rereading",
            "outputs": ["runs"],
            "catalogue": "parts.csv",
            "target": {"every_row": True},
            "models": [{"name": "reading", "python": "task.py:read_part", "retries": 0}],
        }
        try:
            drive(Campaign._from_keys(keys, folder, None), folder / "work")
        except ModelError as error:
            raise RunFailure(str(error)) from None
        shutil.rmtree(folder, ignore_errors=True)


@lru_cache(maxsize=1)
def _work(path: Path, written: int) -> tuple[Rereading, list[RereadPart]]:
    """`written` is the file's time, so that a new file is not served from the cache."""
    return pickle.loads(path.read_bytes())


def read_part(inputs: Mapping[str, float], level: int) -> int:
    """The model of the campaign that `Rereading` gives to the workers. It runs in that campaign's folder."""
    rereading, parts = _work(Path(_WORK).absolute(), Path(_WORK).stat().st_mtime_ns)
    part = parts[int(inputs["part"])]
    rereading.read(part)
    return len(part.origins)


def _stretches(is_readable: list[bool]) -> Iterator[tuple[int, int]]:
    """The starts and stops of stretches that are all readable or all not, and that fit in a part."""
    starts = [0]
    for row in range(1, len(is_readable)):
        if is_readable[row] != is_readable[row - 1] or row % PART_RUNS == 0:
            starts.append(row)
    return itertools.pairwise([*starts, len(is_readable)])


def _first_runs(store: Store, column: Column) -> dict[bytes, Origin]:
    """By its inputs, the run of this model and level that the repeats of an event rely on."""
    first_runs: dict[bytes, Origin] = {}
    same_fidelity = [other for other in store.pieces if other.fidelity == column.fidelity]
    for other in same_fidelity:
        for rows in store.blocks(store.pieces[other]):
            ran = (rows["core_seconds"] > 0) & (rows["status"] == GOOD)
            for key, sample in zip(row_keys(rows["inputs"][ran]), rows["index"][ran].tolist(), strict=True):
                first_runs[key] = other, sample
    return first_runs


def _origins(store: Store, piece: Piece, first_runs: Mapping[bytes, Origin]) -> list[Origin | None]:
    origins: list[Origin | None] = []
    for rows in store.blocks([piece]):
        for row, sample in enumerate(rows["index"].tolist()):
            itself = piece.shard.column, sample
            if rows["status"][row] != GOOD:
                origins.append(None)
            elif rows["core_seconds"][row]:
                origins.append(itself)
            else:
                origins.append(first_runs.get(rows["inputs"][row].tobytes(), itself))
    return origins


def _by_name(returned: Any, program: Program, names: list[str]) -> dict[str, Any]:
    if not hasattr(returned, "keys"):
        raise RunFailure("its read function must return a dictionary by name")
    absent = [name for name in names if program.keys[name] not in returned]
    if absent:
        raise RunFailure(f"its read function returns no {some(absent)}")
    return {name: returned[program.keys[name]] for name in names}


def _check_unchanged(name: str, value: float, stored: float) -> None:
    if not np.isclose(value, stored, rtol=1e-6, atol=0):
        raise RunFailure(f"it gives {value:.7g} for {name}, but the run gave {stored:.7g}")
