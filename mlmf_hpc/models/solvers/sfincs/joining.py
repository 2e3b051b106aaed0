"""Joining the netCDF output of the parts of a run that was restarted."""

import re
from contextlib import ExitStack, closing
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.models.readers.formats.netcdf import NetCdf

# These variables count from the start of a part.
_CUMULATIVE = "cumprcp", "cuminf"
# The attributes that the netCDF library writes itself, and that are not copied.
_OF_HDF5 = re.compile(r"CLASS|NAME|DIMENSION_LIST|REFERENCE_LIST|_Netcdf4\w+|_FillValue")


class RunPart(NamedTuple):
    """A run from one start until it stopped. Times are in seconds since tref."""

    folder: Path  # with its deck's keywords and its output
    start: float
    reach: float  # until when its maxima are on disk


class _OutputStep(NamedTuple):
    """One map, or one window of maxima, of the joined file."""

    part: int
    index_in_part: int  # along time, in that part's file
    time: float  # in seconds since tref
    share: float = 1.0  # of a window, the share that lies before the next part


def join_files(name: str, parts: list[RunPart], tolerance: float) -> None:
    """Replace the last part's file of this name by one for the whole run. `tolerance` is in seconds."""
    import h5netcdf

    target = parts[-1].folder / name
    unfinished = target.with_suffix(".joining")
    with ExitStack() as stack:
        files = [stack.enter_context(closing(NetCdf(part.folder / name))) for part in parts]
        joined = stack.enter_context(h5netcdf.File(unfinished, "w"))
        clocks = [clock for clock in ("time", "timemax") if clock in files[-1]]
        steps_by_clock = {clock: _steps(clock, files, parts, tolerance) for clock in clocks}
        for variable in files[-1].names():
            _copy(variable, files, steps_by_clock, joined)
    unfinished.replace(target)


def _steps(clock: str, files: list[NetCdf], parts: list[RunPart], tolerance: float) -> list[_OutputStep]:
    """Those that make up the whole run. A map is of a moment, and maxima are of the window that ends at their time."""
    steps = []
    for number, (file, part) in enumerate(zip(files, parts, strict=True)):
        is_last = part is parts[-1]
        cut = np.inf if is_last else parts[number + 1].start
        times = file.written(clock)
        for step, (begin, time) in enumerate(pairwise([part.start, *times])):
            if clock == "time" and time < cut:
                steps.append(_OutputStep(number, step, time))
            elif clock == "timemax" and (is_last or cut - begin > min(tolerance, (time - begin) / 2)):
                share = min((cut - begin) / max(time - begin, 1e-9), 1.0)
                steps.append(_OutputStep(number, step, min(time, cut), share))
    return steps


def _copy(variable: str, files: list[NetCdf], steps_by_clock: dict[str, list[_OutputStep]], joined: Any) -> None:
    last = files[-1].variable(variable)
    if not last.dims or last.dims[0] not in steps_by_clock:
        copy = _create(variable, files[-1], last.values.shape, joined)
        copy[...] = last.values[...]
        return
    steps = steps_by_clock[last.dims[0]]
    copy = _create(variable, files[-1], (len(steps), *last.values.shape[1:]), joined)
    if variable in steps_by_clock:
        copy[...] = [step.time for step in steps]
    else:
        _copy_steps(variable, files, steps, copy)


def _create(variable: str, file: NetCdf, shape: tuple[int, ...], joined: Any) -> Any:
    """An empty variable in `joined`, with the type and attributes that it has in `file`."""
    data = file.variable(variable)
    for dim, size in zip(data.dims, shape, strict=True):
        if dim not in joined.dimensions:
            joined.dimensions[dim] = size
    fill = data.packing.fills[0] if data.packing.fills else None
    created = joined.create_variable(variable, data.dims, data.values.dtype.newbyteorder("="), fillvalue=fill)
    for key, value in file.attributes(variable).items():
        if not _OF_HDF5.fullmatch(key) and np.size(value):
            created.attrs[key] = np.bytes_(value) if isinstance(value, bytes) else value
    return created


def _copy_steps(variable: str, files: list[NetCdf], steps: list[_OutputStep], copy: Any) -> None:
    carried: Array | float = 0.0  # the total of the earlier parts
    latest: Array | float = 0.0
    for position, step in enumerate(steps):
        data = files[step.part].variable(variable)
        values = np.asarray(data.values[step.index_in_part])
        has_value = ~np.isin(values, data.packing.fills)
        if variable in _CUMULATIVE:
            if position and step.part != steps[position - 1].part:
                carried = latest
            values = np.where(has_value, values + carried, values)
            latest = values
        elif variable == "tmax":
            values = np.where(has_value, values * step.share, values)
        copy[position] = values
