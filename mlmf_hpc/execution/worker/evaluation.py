"""Calling a model on the rows of a batch. This is the inner loop of a campaign."""

import functools
import math
import os
import struct
import sys
import traceback
from collections.abc import Callable
from operator import itemgetter
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import MlmfError, ModelError
from mlmf_hpc.execution.batch import Batch, Context
from mlmf_hpc.execution.worker import machine, run_folder
from mlmf_hpc.execution.worker.batch_sheet import (
    BEGAN,
    FIRST_ROW,
    LEAST_SECONDS,
    ROW_COUNT,
    BatchSheet,
    Fault,
    RowNumbers,
    fault_in_progress,
)
from mlmf_hpc.execution.worker.field_sheet import FieldSheet, UnusableGrid
from mlmf_hpc.execution.worker.returned import ReturnParser
from mlmf_hpc.models import kind_of
from mlmf_hpc.models.protocol import Loaded, RunFailure, RunTimeout
from mlmf_hpc.store.run_files import keep_files

# Rows converted to Python numbers at a time. That spreads NumPy's overhead, and uses little memory.
_CHUNK_ROWS = 256
# How much of an exception's text a message shows: detail against length.
_MAX_ERROR_CHARS = 2000
# The types of number that need no further check.
_REAL = (float, int, np.floating, np.integer)
# A traceback's frames under this folder are not the user's.
_PACKAGE = str(Path(__file__).parents[2]) + os.sep


class Evaluator:
    """Loads models and calls them on rows of a `BatchSheet`."""

    def __init__(
        self, context: Context, sheet: BatchSheet, workdir: Path, echo: bool = False, scratch: Path | None = None
    ) -> None:
        """With `echo`, a program's output and a function's call stack are shown. Fields pass through `scratch`."""
        self._context = context
        self._sheet = sheet
        self._echo = echo
        self._samplers = functools.cache(lambda variant: context.campaign.running(variant).sampler())
        self._keys = context.campaign.returned_keys
        self._has_fields = bool(context.campaign.fields)
        self._parser = ReturnParser(context, FieldSheet(context, scratch or workdir.parent))
        self._models: dict[str, Loaded] = {}
        self.workdir = workdir
        self._folder = workdir  # of the run in progress

    def load(self, name: str) -> Loaded:
        if name not in self._models:
            campaign = self._context.campaign.running(name)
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
            if self._echo and not isinstance(error, RunFailure):
                print("".join(traceback.format_list(_users_frames(error))), end="", file=sys.stderr)
            return fault_in_progress(self._sheet, rows, explain(error), timed_out=isinstance(error, RunTimeout))
        finally:
            self._sheet.clock[ROW_COUNT] = 0
        return None

    def _one_by_one(self, model: Loaded, batch: Batch, rows: RowNumbers, until: float) -> None:
        """Its cost for each row adds to that of every cheap run, so the usual path calls no helper."""
        sheet = self._sheet
        sampler = self._samplers(batch.column.model)
        names = sampler.names
        level = batch.column.level
        function = model.function
        # Writing one number to a memory view is several times faster than writing it to an array.
        clock: Any = sheet.clock.data
        seconds: Any = sheet.seconds.data
        outputs: Any = sheet.outputs.data.cast("B")
        layout = struct.Struct(f"{len(self._keys)}d")
        put = layout.pack_into
        row_bytes = layout.size
        isfinite = math.isfinite
        has_one_output = len(self._keys) == 1
        pick = itemgetter(*self._keys)
        has_extras = bool(model.extras)
        has_folder = "workdir" in model.extras
        keep = self._context.campaign.model(batch.column.model).keep
        has_text = bool(sampler.labels)
        has_fields = self._has_fields
        # Only the parser notes how the model returns its outputs, and rearranges a sequence.
        is_new = not self._parser.has_noted(batch.column.model)
        is_rearranged = self._parser.positions_by_length(batch.column.model) is not None
        for first in range(0, len(rows), _CHUNK_ROWS):
            chunk = np.asarray(rows[first : first + _CHUNK_ROWS])
            for row, values in zip(chunk.tolist(), sheet.inputs[chunk].tolist(), strict=True):
                inputs = dict(zip(names, values))  # noqa: B905 (the check would cost a tenth of a cheap run)
                if has_text:
                    inputs = sampler.with_text(inputs)
                clock[FIRST_ROW] = row
                began = monotonic()
                clock[BEGAN] = began
                clock[ROW_COUNT] = 1
                if has_extras:
                    extras = self._extras(model, batch, row)
                    result = function(_as_arrays(inputs) if model.vectorized else inputs, level, **extras)
                    if has_folder:
                        machine.check_room(self._folder)
                else:
                    result = function(inputs, level)
                ended = monotonic()
                # Plain finite numbers are stored at once. Anything else raises, and goes to the parser.
                try:
                    kind = type(result)
                    if has_fields or is_new or (is_rearranged and kind is not dict):
                        is_new = False
                        raise ValueError
                    numbers = pick(result) if kind is dict else result
                    if has_one_output:
                        numbers = (numbers,)
                    elif not (kind is dict or kind is tuple or kind is list):
                        raise ValueError
                    total = sum(numbers)
                    if not (isinstance(total, _REAL) and isfinite(total)):
                        raise ValueError
                    put(outputs, row * row_bytes, *numbers)
                except (TypeError, ValueError, KeyError, struct.error):
                    sheet.outputs[row] = self._parser.parse(result, batch.column, range(row, row + 1), model.vectorized)
                    problem = self._parser.describe_not_finite(sheet.outputs[row])
                    if problem:
                        raise RunFailure(problem) from None
                if keep and not self._echo:
                    keep_files(self._context.directory, batch.column, batch.start + row, self._folder, keep)
                seconds[row] = (ended - began) or LEAST_SECONDS
                if ended > until:
                    return

    def _extras(self, model: Loaded, batch: Batch, row: int) -> dict[str, Any]:
        sampler = self._samplers(batch.column.model)
        stream = batch.column.stream
        index = batch.start + row
        # A replay has a folder of its own, and starts from the beginning.
        shared_folder = None if self._echo else run_folder.shared(self._context, batch, row)
        self._folder = shared_folder or self.workdir
        restart = bool(shared_folder and run_folder.has_begun(shared_folder))
        makers: dict[str, Callable[[], Any]] = {
            "rng": lambda: sampler.rng(stream, index),
            "seed": lambda: sampler.model_seed(stream, index),
            "workdir": lambda: self._folder if restart else run_folder.emptied(self._folder),
            "restart": lambda: restart,
            "echo": lambda: self._echo,
        }
        return {name: makers[name]() for name in model.extras}

    def _all_at_once(self, model: Loaded, batch: Batch, rows: RowNumbers) -> Fault | None:
        sheet = self._sheet
        where = slice(rows.start, rows.stop) if isinstance(rows, range) else rows
        sampler = self._samplers(batch.column.model)
        input_arrays = sheet.inputs[where].T.copy()
        inputs = sampler.with_text(dict(zip(sampler.names, input_arrays, strict=True)))
        sheet.clock[:] = monotonic(), rows[0], len(rows)
        result = model.function(inputs, batch.column.level)
        run_seconds = max(monotonic() - sheet.clock[BEGAN], LEAST_SECONDS) / len(rows)
        outputs = self._parser.parse(result, batch.column, rows, vectorized=True)
        sheet.outputs[where] = outputs
        is_finite = np.isfinite(outputs).all(axis=1)
        sheet.seconds[where] = run_seconds * is_finite
        if is_finite.all():
            return None
        bad_rows = np.asarray(rows)[~is_finite]
        problem = self._parser.describe_not_finite(sheet.outputs[bad_rows[0]])
        return Fault(bad_rows, problem, run_seconds * len(bad_rows), each=True)


def _as_arrays(inputs: dict[str, float]) -> dict[str, Array]:
    return {name: np.array([value]) for name, value in inputs.items()}


def _users_frames(error: BaseException) -> list[traceback.FrameSummary]:
    frames = traceback.extract_tb(error.__traceback__)
    return [frame for frame in frames if not frame.filename.startswith((_PACKAGE, "<frozen"))]


def explain(error: BaseException) -> str:
    """The error's text, with the innermost line of the user's code in its traceback."""
    if isinstance(error, RunFailure):
        return str(error)
    text = f"{type(error).__name__}: {str(error)[:_MAX_ERROR_CHARS]}"
    frames = _users_frames(error)
    if not frames:
        return text
    model_folder = Path(frames[0].filename).parent
    innermost = [frame for frame in frames if Path(frame.filename).parent == model_folder][-1]
    return f"{text} (in {innermost.filename}, line {innermost.lineno})"
