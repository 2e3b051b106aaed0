"""Calling a model on the rows of a batch. This is the inner loop of a campaign."""

import errno
import math
import mmap
import os
import shutil
import struct
import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.cluster.batch import Batch, Context, max_rows
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import ClusterError, MlmfError, ModelError, some, suggest
from mlmf_hpc.models import kind_of
from mlmf_hpc.models.protocol import Loaded, RunFailure
from mlmf_hpc.store.run_files import keep_files

RowNumbers = range | Array
_REAL = (float, int, np.floating, np.integer)
_PACKAGE = str(Path(__file__).parents[1]) + os.sep


class Sheet:
    """A batch's numbers, in memory that outlives a forked process that crashes while filling it."""

    def __init__(self, campaign: Campaign) -> None:
        rows = max_rows(campaign)
        self.inputs = _shared(rows, len(campaign.input_names))
        self.outputs = _shared(rows, len(campaign.outputs))
        self.seconds = _shared(rows)  # above 0 once the row has its outputs
        self.clock = _shared(3)  # of the call in progress: its start, its first row, its number of rows


def _shared(*shape: int) -> Array:
    size = math.prod(shape)
    return np.frombuffer(mmap.mmap(-1, 8 * max(size, 1)), count=size).reshape(shape)


class Fault(NamedTuple):
    """One of `rows` failed; or, if `each`, all of them did."""

    rows: RowNumbers
    error: str
    seconds: float
    each: bool = False


class Evaluator:
    def __init__(self, context: Context, sheet: Sheet, workdir: Path, echo: bool = False) -> None:
        """With `echo`, a program's output and a function's call stack are shown."""
        self._context, self._sheet, self._echo = context, sheet, echo
        self._sampler = context.campaign.sampler()
        self._outputs = context.campaign.output_names
        self._models: dict[str, Loaded] = {}
        self.workdir = workdir

    def load(self, name: str) -> Loaded:
        if name not in self._models:
            campaign = self._context.campaign
            spec = campaign.model(name)
            try:
                self._models[name] = kind_of(spec).load(campaign, spec)
            except MlmfError:
                raise
            except (Exception, SystemExit) as error:
                raise ModelError(f"model {name} cannot be loaded: {explain(error)}") from None
        return self._models[name]

    def __call__(self, batch: Batch, rows: RowNumbers, until: float) -> Fault | None:
        """Fill these rows of the sheet, beginning no run after the time `until`."""
        model = self.load(batch.column.model)
        clock = self._sheet.clock
        try:
            # A generator or a folder belongs to one sample, so a model that takes one gets one row a call.
            if model.vectorized and not model.extras:
                return self._all_at_once(model, batch, rows)
            self._one_by_one(model, batch, range(rows[0], rows[-1] + 1), until)
        except (Exception, SystemExit) as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise ClusterError(f"model {batch.column.model} ran out of disk space: {error}") from None
            if self._echo and not isinstance(error, RunFailure):
                print("".join(traceback.format_list(_users_frames(error))), end="", file=sys.stderr)
            return fault_in_progress(self._sheet, rows, explain(error))
        finally:
            clock[2] = 0
        return None

    def _one_by_one(self, model: Loaded, batch: Batch, rows: range, until: float) -> None:
        sheet, names, level, function = self._sheet, self._sampler.names, batch.column.level, model.function
        # Memory views take a number several times faster than arrays do.
        views: tuple[Any, ...] = sheet.clock.data, sheet.seconds.data, sheet.outputs.data.cast("B")
        clock, seconds, outputs = views
        layout = struct.Struct(f"{len(self._outputs)}d")
        put, row_bytes, isfinite = layout.pack_into, layout.size, math.isfinite
        single, pick = len(self._outputs) == 1, itemgetter(*self._outputs)
        special, keep = bool(model.extras), self._context.campaign.model(batch.column.model).keep
        for first in range(rows.start, rows.stop, 256):
            for row, values in enumerate(sheet.inputs[first : min(first + 256, rows.stop)].tolist(), first):
                inputs = dict(zip(names, values))  # noqa: B905 (the check would cost a tenth of a cheap run)
                clock[1] = row
                clock[0] = began = monotonic()
                clock[2] = 1
                if special:
                    extras = self._extras(model, batch, row)
                    result = function(_as_arrays(inputs) if model.vectorized else inputs, level, **extras)
                else:
                    result = function(inputs, level)
                ended = monotonic()
                try:
                    kind = type(result)
                    found = pick(result) if kind is dict else result
                    numbers = (found,) if single else found
                    total = sum(numbers) if single or kind is dict or kind is tuple or kind is list else None
                    if not (isinstance(total, _REAL) and isfinite(total)):
                        raise ValueError
                    put(outputs, row * row_bytes, *numbers)
                except (TypeError, ValueError, KeyError, struct.error):
                    sheet.outputs[row] = self._checked(result, 1 if model.vectorized else None)
                    if problem := self._not_finite(sheet.outputs[row]):
                        raise RunFailure(problem) from None
                if keep and not self._echo:
                    keep_files(self._context.directory, batch.column, batch.start + row, self.workdir, keep)
                seconds[row] = ended - began or 1e-9
                if ended > until:
                    return

    def _extras(self, model: Loaded, batch: Batch, row: int) -> dict[str, Any]:
        stream, index = batch.column.stream, batch.start + row
        makers: dict[str, Callable[[], Any]] = {
            "rng": lambda: self._sampler.rng(stream, index),
            "seed": lambda: self._sampler.model_seed(stream, index),
            "workdir": self._fresh_workdir,
            "echo": lambda: self._echo,
        }
        return {name: makers[name]() for name in model.extras}

    def _fresh_workdir(self) -> Path:
        try:  # Emptying a flat folder takes a third of the time of making it anew.
            for name in os.listdir(self.workdir):
                os.unlink(f"{self.workdir}/{name}")
        except OSError:
            shutil.rmtree(self.workdir, ignore_errors=True)
            self.workdir.mkdir()
        return self.workdir

    def _all_at_once(self, model: Loaded, batch: Batch, rows: RowNumbers) -> Fault | None:
        sheet = self._sheet
        where = slice(rows.start, rows.stop) if isinstance(rows, range) else rows
        inputs = dict(zip(self._sampler.names, sheet.inputs[where].T.copy(), strict=True))
        sheet.clock[:] = monotonic(), rows[0], len(rows)
        result = model.function(inputs, batch.column.level)
        each = max(monotonic() - sheet.clock[0], 1e-9) / len(rows)
        sheet.outputs[where] = values = self._checked(result, len(rows))
        good = np.isfinite(values).all(axis=1)
        sheet.seconds[where] = each * good
        if good.all():
            return None
        bad = np.asarray(rows)[~good]
        return Fault(bad, self._not_finite(sheet.outputs[bad[0]]), each * len(bad), each=True)

    def _checked(self, result: Any, count: int | None) -> Array:
        """Whatever the model returned, as rows of outputs. `count` is None unless it is vectorised."""
        names, shape = self._outputs, () if count is None else (count,)
        if isinstance(result, tuple) and {*getattr(result, "_fields", ())} & {*names}:
            result = result._asdict()  # type: ignore[attr-defined]
        if isinstance(result, Mapping) or hasattr(result, "keys"):
            given = [str(key) for key in result.keys()]  # noqa: SIM118 (a pandas Series iterates over values)
            if missing := [name for name in names if name not in given]:
                raise RunFailure(f"it returned no output {some(missing)}; {suggest(missing[0], given)}")
            result = [result[name] for name in names]
        elif len(names) == 1 and (not isinstance(result, Sequence | np.ndarray) or np.shape(result) == shape):
            result = [result]
        if not isinstance(result, list | tuple | np.ndarray) or np.iterable(result) is False:
            raise RunFailure(f"it returned {_brief(result)} where {len(names)} outputs were expected")
        if len(result) != len(names):
            raise RunFailure(f"it returned {len(result)} values for {len(names)} outputs ({some(names)})")
        columns = []
        for name, value in zip(names, result, strict=True):
            column = np.asarray(value)
            if column.dtype.kind not in "biuf" or column.shape != shape:
                wanted = "one real number" if count is None else f"an array of {count} real numbers"
                raise RunFailure(f"it returned {_brief(value)} for {name}, which must be {wanted}")
            columns.append(np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else column)
        return np.stack(columns, axis=-1)

    def _not_finite(self, row: Array) -> str:
        bad = [f"{value} for {name}" for name, value in zip(self._outputs, row, strict=True) if not np.isfinite(value)]
        return f"it returned {some(bad)}" if bad else ""


def fault_in_progress(sheet: Sheet, rows: RowNumbers, error: str) -> Fault:
    began, row, count = sheet.clock
    return Fault(rows if count > 1 else range(int(row), int(row) + 1), error, monotonic() - began)


def _as_arrays(inputs: dict[str, float]) -> dict[str, Array]:
    return {name: np.array([value]) for name, value in inputs.items()}


def _brief(value: Any) -> str:
    if np.ndim(value) and hasattr(value, "shape"):
        return f"an array of shape {value.shape} and type {np.asarray(value).dtype}"
    return repr(value)[:60]


def _users_frames(error: BaseException) -> list[traceback.FrameSummary]:
    return [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith((_PACKAGE, "<frozen"))]


def explain(error: BaseException) -> str:
    """The error, and the last place in the user's code that it passed."""
    if isinstance(error, RunFailure):
        return str(error)
    theirs = _users_frames(error)
    own = [f for f in theirs if Path(f.filename).parent == Path(theirs[0].filename).parent]
    place = f" (in {own[-1].filename}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {str(error)[:2000]}{place}"
