"""Calling a model on the rows of a batch. This is the inner loop of a campaign."""

import errno
import math
import mmap
import os
import struct
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import ClusterError, MlmfError, ModelError, some, suggest
from mlmf_hpc.execution.batch import Batch, Context, max_rows
from mlmf_hpc.execution.worker import run_folder
from mlmf_hpc.execution.worker.field_sheet import FieldSheet, UnusableGrid
from mlmf_hpc.models import kind_of
from mlmf_hpc.models.protocol import Loaded, RunFailure
from mlmf_hpc.store.run_files import keep_files

RowNumbers = range | Array
# Rows converted to Python numbers at a time. A judgement: it spreads NumPy's overhead and uses little memory.
_CHUNK_ROWS = 256
# The least time stored for a run, far below any real one, because 0 means that the row has not been run.
_MIN_SECONDS = 1e-9
# How much of a returned value and of an exception's text a message shows. Judgements: detail against length.
_MAX_VALUE_CHARS, _MAX_ERROR_CHARS = 60, 2000
_REAL = (float, int, np.floating, np.integer)
_PACKAGE = str(Path(__file__).parents[2]) + os.sep


class Sheet:
    """A batch's inputs, outputs and timings, in shared memory so that they survive a crash of the model's process."""

    def __init__(self, campaign: Campaign) -> None:
        rows = max_rows(campaign)
        self.inputs = _shared(rows, len(campaign.input_names))
        self.outputs = _shared(rows, len(campaign.returned))
        self.seconds = _shared(rows)  # above 0 once the row has its outputs
        self.clock = _shared(3)  # of the call in progress: its start, its first row, its number of rows
        self.random = _shared(1)  # whether the model that was last called draws random numbers


def _shared(*shape: int) -> Array:
    size = math.prod(shape)
    return np.frombuffer(mmap.mmap(-1, 8 * max(size, 1)), count=size).reshape(shape)


class Fault(NamedTuple):
    """A failed call of a model. If `each` is true all of `rows` failed; otherwise at least one did."""

    rows: RowNumbers
    error: str
    seconds: float
    each: bool = False


class Evaluator:
    """Loads models and calls them on rows of a `Sheet`."""

    def __init__(
        self, context: Context, sheet: Sheet, workdir: Path, echo: bool = False, scratch: Path | None = None
    ) -> None:
        """With `echo`, a program's output and a function's call stack are shown. Fields pass through `scratch`."""
        self._context = context
        self._sheet = sheet
        self._echo = echo
        self._sampler = context.campaign.sampler()
        self._outputs = context.campaign.returned_names
        self._keys = context.campaign.returned_keys
        self._noted: set[str] = set()
        self._fields = {output.name: output for output in context.campaign.fields}
        self.field_sheet = FieldSheet(context, scratch or workdir.parent)
        self._models: dict[str, Loaded] = {}
        self.workdir = self._folder = workdir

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
        self._sheet.random[0] = model.random
        if not len(rows):
            return None
        try:
            # Each sample has its own random generator and folder, so a model that uses them is called once per row.
            if model.vectorized and not model.extras:
                return self._all_at_once(model, batch, rows)
            self._one_by_one(model, batch, rows, until)
        except UnusableGrid:
            raise
        except (Exception, SystemExit) as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise ClusterError(f"model {batch.column.model} ran out of disk space: {error}") from None
            if self._echo and not isinstance(error, RunFailure):
                print("".join(traceback.format_list(_users_frames(error))), end="", file=sys.stderr)
            return fault_in_progress(self._sheet, rows, explain(error))
        finally:
            clock[2] = 0
        return None

    def _one_by_one(self, model: Loaded, batch: Batch, rows: RowNumbers, until: float) -> None:
        sheet = self._sheet
        names = self._sampler.names
        level = batch.column.level
        function = model.function
        # Writing one number to a memory view is several times faster than writing it to an array.
        views: tuple[Any, ...] = sheet.clock.data, sheet.seconds.data, sheet.outputs.data.cast("B")
        clock, seconds, outputs = views
        layout = struct.Struct(f"{len(self._outputs)}d")
        put = layout.pack_into
        row_bytes = layout.size
        isfinite = math.isfinite
        single = len(self._outputs) == 1
        pick = itemgetter(*self._keys)
        special = bool(model.extras)
        keep = self._context.campaign.model(batch.column.model).keep
        has_text = bool(self._sampler.labels)
        has_fields = bool(self._fields)
        # Only `_checked` notes how the model returns its outputs, and rearranges a sequence.
        is_new = batch.column.model not in self._noted
        is_rearranged = self._orders(batch.column.model) is not None
        for first in range(0, len(rows), _CHUNK_ROWS):
            chunk = np.asarray(rows[first : first + _CHUNK_ROWS])
            for row, values in zip(chunk.tolist(), sheet.inputs[chunk].tolist(), strict=True):
                inputs = dict(zip(names, values))  # noqa: B905 (the check would cost a tenth of a cheap run)
                if has_text:
                    inputs = self._sampler.with_text(inputs)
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
                    if has_fields or is_new or (is_rearranged and kind is not dict):
                        is_new = False
                        raise ValueError
                    found = pick(result) if kind is dict else result
                    numbers = (found,) if single else found
                    total = sum(numbers) if single or kind is dict or kind is tuple or kind is list else None
                    if not (isinstance(total, _REAL) and isfinite(total)):
                        raise ValueError
                    put(outputs, row * row_bytes, *numbers)
                except (TypeError, ValueError, KeyError, struct.error):
                    sheet.outputs[row] = self._checked(result, batch, range(row, row + 1), model.vectorized)
                    if problem := self._not_finite(sheet.outputs[row]):
                        raise RunFailure(problem) from None
                if keep and not self._echo:
                    keep_files(self._context.directory, batch.column, batch.start + row, self._folder, keep)
                seconds[row] = ended - began or _MIN_SECONDS
                if ended > until:
                    return

    def _extras(self, model: Loaded, batch: Batch, row: int) -> dict[str, Any]:
        stream = batch.column.stream
        index = batch.start + row
        # A replay has a folder of its own, and starts from the beginning.
        lasting = None if self._echo else run_folder.shared(self._context, batch, row)
        self._folder = lasting or self.workdir
        restart = bool(lasting and run_folder.has_begun(lasting))
        makers: dict[str, Callable[[], Any]] = {
            "rng": lambda: self._sampler.rng(stream, index),
            "seed": lambda: self._sampler.model_seed(stream, index),
            "workdir": lambda: self._folder if restart else run_folder.emptied(self._folder),
            "restart": lambda: restart,
            "echo": lambda: self._echo,
        }
        return {name: makers[name]() for name in model.extras}

    def _all_at_once(self, model: Loaded, batch: Batch, rows: RowNumbers) -> Fault | None:
        sheet = self._sheet
        where = slice(rows.start, rows.stop) if isinstance(rows, range) else rows
        inputs = self._sampler.with_text(dict(zip(self._sampler.names, sheet.inputs[where].T.copy(), strict=True)))
        sheet.clock[:] = monotonic(), rows[0], len(rows)
        result = model.function(inputs, batch.column.level)
        each = max(monotonic() - sheet.clock[0], _MIN_SECONDS) / len(rows)
        sheet.outputs[where] = values = self._checked(result, batch, rows, True)
        good = np.isfinite(values).all(axis=1)
        sheet.seconds[where] = each * good
        if good.all():
            return None
        bad = np.asarray(rows)[~good]
        return Fault(bad, self._not_finite(sheet.outputs[bad[0]]), each * len(bad), each=True)

    def _checked(self, result: Any, batch: Batch, rows: RowNumbers, vectorized: bool) -> Array:
        """Whatever the model returned for these rows, as rows of outputs."""
        count = len(rows) if vectorized else None
        names = self._outputs
        keys = self._keys
        shape = () if count is None else (count,)
        if isinstance(result, tuple) and {*getattr(result, "_fields", ())} & {*keys}:
            result = result._asdict()  # type: ignore[attr-defined]
        if len(names) == 1 and self._fields and hasattr(result, "to_xarray") and keys[0] not in result:
            result = result.to_xarray()  # A pandas Series, whose index is the field's coordinate
        by_name = hasattr(result, "keys")
        orders = self._orders(batch.column.model)
        if by_name:
            given = dict.fromkeys(str(key) for key in result.keys())  # noqa: SIM118 (a Series iterates over values)
            if missing := [key for key in keys if key not in given]:
                raise RunFailure(f"it returned no output {some(missing)}; {suggest(missing[0], given)}")
            result = [result[key] for key in keys]
        elif orders is not None and (len(names) > 1 or _length(result) in orders.keys() - {1}):
            result = _rearranged(result, orders)
        elif len(names) == 1 and self._fields:
            is_wrapped = isinstance(result, list | tuple) and len(result) == 1 and np.ndim(result[0]) > len(shape)
            result = result if is_wrapped else [result]
        elif len(names) == 1 and (not isinstance(result, Sequence | np.ndarray) or np.shape(result) == shape):
            result = [result]
        if not isinstance(result, list | tuple | np.ndarray) or np.iterable(result) is False:
            raise RunFailure(f"it returned {_brief(result)} where {len(names)} outputs were expected")
        if len(result) != len(names):
            raise RunFailure(f"it returned {len(result)} values for {len(names)} outputs ({some(names)})")
        self._note(batch.column.model, by_name)
        columns = []
        for name, value in zip(names, result, strict=True):
            if name in self._fields:
                value = np.reshape(self._kept(name, value, batch, rows, vectorized), shape)
            column = np.asarray(value)
            if column.dtype.kind not in "biuf" or column.shape != shape:
                expected = "one real number" if count is None else f"an array of {count} real numbers"
                expected += ", unless that output has field = true" * (column.ndim > len(shape))
                raise RunFailure(f"it returned {_brief(value)} for {name}, which must be {expected}")
            columns.append(np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else column)
        return np.stack(columns, axis=-1)

    def _orders(self, model: str) -> dict[int, list[int]] | None:
        """By the length of a sequence that the model returns, where each output is in it. None if all are in place."""
        stored = self._context.directory.names.models.get(model)
        if not stored or stored.orders == [wanted := list(stored.columns.values())]:
            return None
        return {
            len(order): list(map({n: i for i, n in enumerate(order)}.__getitem__, wanted)) for order in stored.orders
        }

    def _note(self, model: str, by_name: bool) -> None:
        """This tells a later campaign whether an output under a new name is the old one."""
        if model not in self._noted:
            self._noted.add(model)
            with suppress(OSError):
                (path := self._context.directory.returns(model, by_name)).parent.mkdir(exist_ok=True)
                path.touch()

    def _kept(self, name: str, value: Any, batch: Batch, rows: RowNumbers, vectorized: bool) -> list[float]:
        if vectorized and (np.ndim(value) < 2 or len(value) != len(rows)):
            raise RunFailure(f"it returned {_brief(value)} for {name}, which must have the {len(rows)} samples first")
        each = zip(rows, value if vectorized else [value], strict=True)
        return [self.field_sheet.put(self._fields[name], batch.column, int(row), own) for row, own in each]

    def _not_finite(self, row: Array) -> str:
        bad = [f"{value} for {name}" for name, value in zip(self._outputs, row, strict=True) if not np.isfinite(value)]
        return f"it returned {some(bad)}" if bad else ""


def _length(result: Any) -> int:
    return len(result) if isinstance(result, list | tuple) or np.ndim(result) else 0


def _rearranged(result: Any, orders: dict[int, list[int]]) -> list[Any]:
    if _length(result) not in orders:
        raise RunFailure(
            f"it returned {_brief(result)}, but the outputs have changed since its first runs, so their order is "
            "ambiguous; return a dictionary by name, and pass --accept-changed-code"
        )
    return [result[position] for position in orders[len(result)]]


def fault_in_progress(sheet: Sheet, rows: RowNumbers, error: str) -> Fault:
    """A `Fault` for the call that the sheet's clock shows to be in progress."""
    began, row, count = sheet.clock
    return Fault(rows if count > 1 else range(int(row), int(row) + 1), error, monotonic() - began)


def _as_arrays(inputs: dict[str, float]) -> dict[str, Array]:
    return {name: np.array([value]) for name, value in inputs.items()}


def _brief(value: Any) -> str:
    if np.ndim(value) and hasattr(value, "shape"):
        return f"an array of shape {value.shape} and type {np.asarray(value).dtype}"
    return repr(value)[:_MAX_VALUE_CHARS]


def _users_frames(error: BaseException) -> list[traceback.FrameSummary]:
    return [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith((_PACKAGE, "<frozen"))]


def explain(error: BaseException) -> str:
    """The error's text, with the innermost line of the user's code in its traceback."""
    if isinstance(error, RunFailure):
        return str(error)
    theirs = _users_frames(error)
    own = [f for f in theirs if Path(f.filename).parent == Path(theirs[0].filename).parent]
    place = f" (in {own[-1].filename}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {str(error)[:_MAX_ERROR_CHARS]}{place}"
