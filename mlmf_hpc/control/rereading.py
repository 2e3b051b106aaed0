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

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ProgramSpec, module_of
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
from mlmf_hpc.store.shard import GOOD, FieldRows, row_keys

log = logging.getLogger("mlmf_hpc")

# Judgements. A part has at most this many runs, so that a kill loses little. What would take the driver longer than
# these seconds goes to the workers. So many of a run's old outputs are read again, to see that the files are its own.
PART_RUNS, DRIVER_SECONDS, CHECKED_OUTPUTS = 64, 30.0, 3

Origin = tuple[Column, int]  # the run whose files a sample has
Drive = Callable[[Campaign, Path], None]  # runs a campaign on the user's site


class Part(NamedTuple):
    piece: Piece
    origins: list[Origin | None]  # None for a run that failed
    stamp: int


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
        return {spec.name: module_of(spec.kind).program(campaign, spec) for spec in specs}

    def missing(self, piece: Piece) -> list[str]:
        stored = {*piece.shard.outputs}
        columns = self.context.directory.names.models[piece.shard.column.model].columns
        return [name for name, column in columns.items() if column not in stored]

    def split(self, store: Store, pieces: list[Piece]) -> tuple[list[Part], list[Piece]]:
        """The parts of these pieces that kept files can complete, and the rest."""
        parts = list[Part]()
        rest = list[Piece]()
        first_runs = dict[Fidelity, dict[bytes, Origin]]()
        for piece in pieces:
            column = piece.shard.column
            missing = self.missing(piece)
            if (
                not (program := self._programs.get(column.model))
                or not self.context.directory.kept_run(column, 0).parent.is_dir()
            ):
                rest.append(piece)
                continue
            if column.fidelity not in first_runs:
                first_runs[column.fidelity] = (
                    _first_runs(store, column) if self.context.campaign.repeats_samples else {}
                )
            origins = _origins(store, piece, first_runs[column.fidelity])
            kept = [origin and self.context.directory.kept_run(*origin) for origin in origins]
            readable = [not folder or all(program.can_reread(folder, name) for name in missing) for folder in kept]
            ends = [i for i in range(1, len(kept)) if readable[i] != readable[i - 1] or not i % PART_RUNS]
            for first, last in itertools.pairwise([0, *ends, len(kept)]):
                [cut] = store.within(column, piece.start + first, piece.start + last)
                if readable[first]:
                    parts.append(Part(cut, origins[first:last], store.new_stamp()))
                else:
                    rest.append(cut)
        return parts, rest

    def read(self, part: Part) -> None:
        """Raises RunFailure if a file does not hold what is asked for."""
        with (
            fresh_imports(self.context.python_files()),
            chdir(self.context.campaign.folder),
            tempfile.TemporaryDirectory(prefix="mlmf-") as scratch,
        ):
            self._read(part, FieldSheet(self.context, Path(scratch), self.missing(part.piece)))

    def _read(self, part: Part, sheet: FieldSheet) -> None:
        (shard, start, stop, *_) = part.piece
        directory = self.context.directory
        campaign = self.context.campaign
        column = shard.column
        missing = self.missing(part.piece)
        rows = shard_file.read(directory.shards / shard.name, start - shard.start, stop - shard.start)
        program = self._programs[column.model]
        sampler = campaign.sampler()
        outputs = {o.name: o for o in campaign.returned}
        columns = directory.names.models[column.model].columns
        added = np.full((stop - start, len(missing)), np.nan)
        old = {n: shard.outputs.index(c) for n, c in columns.items() if n not in missing and not outputs[n].field}
        for row, origin in [(row, origin) for row, origin in enumerate(part.origins) if origin]:
            kept = directory.kept_run(*origin)
            seed = sampler.model_seed(origin[0].stream, origin[1])
            checked = list(itertools.islice((name for name in old if program.can_reread(kept, name)), CHECKED_OUTPUTS))
            try:
                found = program.reread(
                    kept, sampler.named(rows["inputs"][row]), column.level, seed, [*missing, *checked]
                )
                values = _by_name(found, program, [*missing, *checked])
                for name in checked:
                    if not np.isclose(values[name], was := rows["outputs"][row, old[name]], rtol=1e-6, atol=0):
                        raise RunFailure(f"it gives {values[name]:.7g} for {name}, but the run gave {was:.7g}")
                added[row] = [
                    sheet.put(outputs[n], column, row, values[n]) if outputs[n].field else values[n] for n in missing
                ]
                if not np.isfinite(added[row]).all():
                    raise RunFailure("it gives a value that is not a number")
            except Exception as error:
                raise RunFailure(f"{some(missing)} cannot be read from {kept}: {explain(error)}") from None
        made = np.flatnonzero((rows["status"] == GOOD) & (rows["core_seconds"] > 0))
        rows["outputs"] = np.hstack([rows["outputs"], added])
        names = [*shard.outputs, *(columns[n] for n in missing)]
        has_new_fields = any(outputs[name].field for name in missing)
        fields = (
            self._joined(part.piece, sheet.blocks(column, start, made))
            if has_new_fields
            else shard_file.field_blocks(directory, shard, start, stop)
        )
        shard_file.write(directory, column, start, stop, part.stamp, [rows], names, fields)

    def _joined(self, piece: Piece, blocks: Iterator[FieldRows]) -> Iterator[FieldRows]:
        for samples, values in blocks:
            old = list(shard_file.field_blocks(self.context.directory, piece.shard, samples[0], samples[-1] + 1))
            stored = {
                name: np.concatenate([block.values[name] for block in old]) for name in (old[0].values if old else ())
            }
            yield FieldRows(samples, stored | values)

    def read_all(self, parts: list[Part], drive: Drive) -> None:
        """The driver begins, which shows how much work it is."""
        began = time.monotonic()
        total = sum(len(part.origins) for part in parts)
        done = 0
        for position, part in enumerate(parts):
            if done and (time.monotonic() - began) * (total - done) / done > DRIVER_SECONDS:
                return self._on_workers(parts[position:], drive)
            self.read(part)
            done += len(part.origins)

    def _on_workers(self, parts: list[Part], drive: Drive) -> None:
        """As a campaign of its own, whose events are the parts."""
        log.info("the workers read the kept files of %s runs", f"{sum(len(part.origins) for part in parts):,}")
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


_WORK = "work.pickle"


@lru_cache(maxsize=1)
def _work(path: Path, written: int) -> tuple[Rereading, list[Part]]:
    return pickle.loads(path.read_bytes())


def read_part(inputs: Mapping[str, float], level: int) -> int:
    """The model of the campaign that `Rereading` gives to the workers. It runs in that campaign's folder."""
    rereading, parts = _work(Path(_WORK).absolute(), Path(_WORK).stat().st_mtime_ns)
    rereading.read(part := parts[int(inputs["part"])])
    return len(part.origins)


def _first_runs(store: Store, column: Column) -> dict[bytes, Origin]:
    """By its inputs, the run of this model and level that the repeats of an event rely on."""
    found: dict[bytes, Origin] = {}
    for other in [other for other in store.pieces if other.fidelity == column.fidelity]:
        for rows in store.blocks(store.pieces[other]):
            ran = (rows["core_seconds"] > 0) & (rows["status"] == GOOD)
            found |= {
                k: (other, i) for k, i in zip(row_keys(rows["inputs"][ran]), rows["index"][ran].tolist(), strict=True)
            }
    return found


def _origins(store: Store, piece: Piece, first_runs: Mapping[bytes, Origin]) -> list[Origin | None]:
    column = piece.shard.column
    found = list[Origin | None]()
    for rows in store.blocks([piece]):
        for index, status, seconds, inputs in zip(
            *map(rows.__getitem__, ("index", "status", "core_seconds", "inputs")), strict=True
        ):
            own = column, int(index)
            found.append(None if status != GOOD else own if seconds else first_runs.get(inputs.tobytes(), own))
    return found


def _by_name(found: Any, program: Program, names: list[str]) -> dict[str, Any]:
    if not hasattr(found, "keys"):
        raise RunFailure("its read function must return a dictionary by name")
    if absent := [name for name in names if program.keys[name] not in found]:
        raise RunFailure(f"its read function returns no {some(absent)}")
    return {name: found[program.keys[name]] for name in names}
