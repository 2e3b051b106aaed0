"""A run that is stopped and started again. SFINCS overwrites its output each time, so the parts are kept and joined."""

import re
import shutil
from contextlib import ExitStack, closing, suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.models.protocol import BEGUN, RunFailure
from mlmf_hpc.models.readers.arrays import is_time
from mlmf_hpc.models.readers.netcdf import NetCdf
from mlmf_hpc.models.solvers.sfincs.deck import Deck

MAP = "sfincs_map.nc"
GAUGES = "sfincs_his.nc"
_PARTS = ".mlmf-parts"
_RESTART_FILE = re.compile(r"sfincs\.(\d{8}\.\d{6})\.rst")
# The keywords that say where a part begins.
_OF_A_PART = "tstart", "rstfile", "tspinup"
# These count from the start of a part.
_CUMULATIVE = "cumprcp", "cuminf"
_OF_HDF5 = re.compile(r"CLASS|NAME|DIMENSION_LIST|REFERENCE_LIST|_Netcdf4\w+|_FillValue")


class _Part(NamedTuple):
    folder: Path  # with its deck's keywords and its output
    start: float  # seconds since tref
    reach: float  # until when its maxima are on disk


def _part(folder: Path) -> _Part:
    start = Deck(folder).span[0]
    with suppress(RunFailure, OSError, KeyError), closing(NetCdf(folder / MAP)) as file:
        times = file.written("timemax" if "timemax" in file else "time")
        return _Part(folder, start, float(times.max(initial=start)))
    return _Part(folder, start, start)


def _earlier(workdir: Path) -> list[Path]:
    folders = (workdir / _PARTS).glob("[0-9]*")
    return sorted(folders, key=lambda folder: int(folder.name))


def _in_use(folders: list[Path]) -> list[_Part]:
    """A part replaces the earlier ones that began no sooner."""
    found: list[_Part] = []
    for part in map(_part, folders):
        found = [*(earlier for earlier in found if earlier.start < part.start), part]
    return found


def set_aside(workdir: Path) -> None:
    """Keep the output of the part that was stopped. The originals stay, for a script that goes by them."""
    unfinished = workdir / _PARTS / "copying"
    unfinished.mkdir(parents=True, exist_ok=True)
    for name in Deck.file_name, MAP, GAUGES:
        with suppress(FileNotFoundError):
            shutil.copyfile(workdir / name, unfinished / name)
    outputs = [unfinished / name for name in (MAP, GAUGES) if (unfinished / name).exists()]
    if not all(map(_is_readable, outputs)):  # It was killed while it wrote, so this part must be run again.
        for path in outputs:
            path.unlink()
    unfinished.rename(unfinished.with_name(str(len(_earlier(workdir)))))


def _is_readable(path: Path) -> bool:
    with suppress(RunFailure, OSError, KeyError, RuntimeError), closing(NetCdf(path)) as file:
        for data in map(file.variable, file.names()):
            has_maps = len(data.dims) > 1 and is_time(data.dims[0])  # which may not all fit in memory
            for part in range(len(data.values)) if has_maps else [...]:
                np.asarray(data.values[part])
        return True
    return False


def choose_start(deck: Deck, is_chosen: bool) -> None:
    """Make the deck begin where the kept output leaves no gap. `is_chosen` if the user's keywords have set a start."""
    last = _in_use(_earlier(deck.folder))[-1]
    first = Deck(_earlier(deck.folder)[0])
    restart_files = _restart_files(deck)
    newest_file = max(map(deck.seconds, restart_files), default=last.start)
    reach = _safe_reach(last, newest_file, deck.time_tolerance)
    usable = {}
    for moment, path in restart_files.items():
        if deck.seconds(moment) > reach:
            path.unlink()
        elif deck.seconds(moment) < deck.span[1]:
            usable[moment] = path
    has_its_file = (own := deck.file("rstfile")) is None or own.exists()
    if is_chosen and has_its_file and deck.span[0] <= reach:
        return
    newest = max(usable, default=None)
    # A restart file holds neither how far the spin-up has come, nor the rain from which an scsfile's losses follow.
    if newest and deck.seconds(newest) >= first.span[0] + first.setting("tspinup") and not deck.file("scsfile"):
        deck.set({"tstart": f"{newest.year:04}{newest:%m%d %H%M%S}", "rstfile": usable[newest].name, "tspinup": 0})
    else:
        deck.set({key: first.values.get(key) for key in _OF_A_PART})


def _safe_reach(part: _Part, newest_restart_file: float, tolerance: float) -> float:
    """The latest time for a restart at which the part's output is surely whole.

    SFINCS flushes its maxima only with the next map. That flush is known to have ended if a later map has begun, or
    if there is a restart file of its time, since those are written afterwards.
    """
    if part.reach == part.start:
        return part.start + tolerance
    with closing(NetCdf(part.folder / MAP)) as file:
        maps = file.written("time")
        windows = file.written("timemax") if "timemax" in file else maps
    if len(maps) and newest_restart_file < maps[-1] - tolerance:
        maps = maps[:-1]
    flushed = windows[windows < maps.max(initial=part.start)]
    return float(flushed.max(initial=part.start)) + tolerance


def _restart_files(deck: Deck) -> dict[datetime, Path]:
    """Those that this run wrote. A deck's folder may hold others, from a run by hand."""
    begun = (deck.folder / BEGUN).stat().st_mtime_ns
    named = ((_RESTART_FILE.fullmatch(path.name), path) for path in deck.folder.iterdir())
    return {
        datetime.strptime(found[1], "%Y%m%d.%H%M%S"): path
        for found, path in named
        if found and path.stat().st_mtime_ns > begun
    }


def join(workdir: Path) -> None:
    """Make the output and the deck of a finished run those of one that was never stopped."""
    earlier = _earlier(workdir)
    if not earlier:
        return
    parts = _in_use([*earlier, workdir])
    deck = Deck(workdir)
    first = Deck(earlier[0])
    reach = first.span[0]
    for part in parts:
        if part.start > reach + deck.time_tolerance:
            raise RunFailure(
                f"it was restarted at {part.start:.10g} s, but its earlier output ends at {reach:.10g} s. Leave the "
                "choice of tstart and rstfile to mlmf-hpc, by giving the deck a dtrstout"
            )
        reach = part.reach
    if len(parts) > 1:
        for name in [name for name in (MAP, GAUGES) if all((part.folder / name).exists() for part in parts)]:
            _join_files(name, parts, deck.time_tolerance)
        deck.set({"tstart": first.values.get("tstart")})


def _join_files(name: str, parts: list[_Part], tolerance: float) -> None:
    import h5netcdf

    target = parts[-1].folder / name
    unfinished = target.with_suffix(".joining")
    with ExitStack() as stack:
        files = [stack.enter_context(closing(NetCdf(part.folder / name))) for part in parts]
        joined = stack.enter_context(h5netcdf.File(unfinished, "w"))
        clocks = [clock for clock in ("time", "timemax") if clock in files[-1]]
        records = {clock: _records(clock, files, parts, tolerance) for clock in clocks}
        for variable in files[-1].names():
            _copy(variable, files, records, joined)
    unfinished.replace(target)


class _Record(NamedTuple):
    part: int
    step: int
    time: float
    share: float = 1.0  # of a window, the share that lies before the next part


def _records(clock: str, files: list[NetCdf], parts: list[_Part], tolerance: float) -> list[_Record]:
    """Those that make up the whole run. A map is of a moment, and maxima are of the window that ends at their time."""
    found = []
    for number, (file, part) in enumerate(zip(files, parts, strict=True)):
        is_last = part is parts[-1]
        cut = np.inf if is_last else parts[number + 1].start
        times = file.written(clock)
        for step, (begin, time) in enumerate(zip([part.start, *times], times, strict=False)):
            if clock == "time" and time < cut:
                found.append(_Record(number, step, time))
            elif clock == "timemax" and (is_last or cut - begin > min(tolerance, (time - begin) / 2)):
                share = min((cut - begin) / max(time - begin, 1e-9), 1.0)
                found.append(_Record(number, step, min(time, cut), share))
    return found


def _copy(variable: str, files: list[NetCdf], records: dict[str, list[_Record]], joined: Any) -> None:
    last = files[-1].variable(variable)
    own = records.get(last.dims[0]) if last.dims else None
    shape = last.values.shape if own is None else (len(own), *last.values.shape[1:])
    for dim, size in zip(last.dims, shape, strict=True):
        if dim not in joined.dimensions:
            joined.dimensions[dim] = size
    fill = last.fills[0] if last.fills else None
    copy = joined.create_variable(variable, last.dims, last.values.dtype.newbyteorder("="), fillvalue=fill)
    for key, value in files[-1].attributes(variable).items():
        if not _OF_HDF5.fullmatch(key) and np.size(value):
            copy.attrs[key] = np.bytes_(value) if isinstance(value, bytes) else value
    if own is None:
        copy[...] = last.values[...]
    elif variable in records:
        copy[...] = [record.time for record in own]
    else:
        _copy_records(variable, files, own, copy)


def _copy_records(variable: str, files: list[NetCdf], records: list[_Record], copy: Any) -> None:
    carried: Array | float = 0.0
    latest: Array | float = 0.0
    for position, record in enumerate(records):
        data = files[record.part].variable(variable)
        values = np.asarray(data.values[record.step])
        has_value = ~np.isin(values, data.fills)
        if variable in _CUMULATIVE:
            if position and record.part != records[position - 1].part:
                carried = latest
            values = latest = np.where(has_value, values + carried, values)
        elif variable == "tmax":
            values = np.where(has_value, values * record.share, values)
        copy[position] = values
