"""A run that is stopped and started again. SFINCS overwrites its output each time, so the parts are kept and joined."""

import re
import shutil
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path

import numpy as np

from mlmf_hpc.models.protocol import BEGUN, RunFailure
from mlmf_hpc.models.readers.formats.netcdf import NetCdf
from mlmf_hpc.models.readers.variables import is_time
from mlmf_hpc.models.solvers.sfincs.deck import SfincsDeck
from mlmf_hpc.models.solvers.sfincs.joining import RunPart, join_files

MAP = "sfincs_map.nc"
GAUGES = "sfincs_his.nc"
_PARTS = ".mlmf-parts"
_RESTART_FILE = re.compile(r"sfincs\.(\d{8}\.\d{6})\.rst")
# The keywords that say where a part begins.
_OF_A_PART = "tstart", "rstfile", "tspinup"


def _part(folder: Path) -> RunPart:
    start = SfincsDeck(folder).span[0]
    with suppress(RunFailure, OSError, KeyError), closing(NetCdf(folder / MAP)) as file:
        times = file.written("timemax" if "timemax" in file else "time")
        return RunPart(folder, start, float(times.max(initial=start)))
    return RunPart(folder, start, start)


def _earlier(workdir: Path) -> list[Path]:
    folders = (workdir / _PARTS).glob("[0-9]*")
    return sorted(folders, key=lambda folder: int(folder.name))


def _in_use(folders: list[Path]) -> list[RunPart]:
    """A part replaces the earlier ones that began no sooner."""
    parts: list[RunPart] = []
    for part in map(_part, folders):
        parts = [earlier for earlier in parts if earlier.start < part.start]
        parts.append(part)
    return parts


def set_aside(workdir: Path) -> None:
    """Keep the output of the part that was stopped. The originals stay, for a script that goes by them."""
    unfinished = workdir / _PARTS / "copying"
    unfinished.mkdir(parents=True, exist_ok=True)
    for name in SfincsDeck.file_name, MAP, GAUGES:
        with suppress(FileNotFoundError):
            shutil.copyfile(workdir / name, unfinished / name)
    outputs = [unfinished / name for name in (MAP, GAUGES) if (unfinished / name).exists()]
    if not all(map(_is_readable, outputs)):  # It was killed while it wrote, so this part must be run again.
        for path in outputs:
            path.unlink()
    number = len(_earlier(workdir))
    unfinished.rename(unfinished.with_name(str(number)))


def _is_readable(path: Path) -> bool:
    with suppress(RunFailure, OSError, KeyError, RuntimeError), closing(NetCdf(path)) as file:
        for data in map(file.variable, file.names()):
            has_maps = len(data.dims) > 1 and is_time(data.dims[0])
            if has_maps:  # They may not all fit in memory.
                for step in range(len(data.values)):
                    np.asarray(data.values[step])
            else:
                np.asarray(data.values[...])
        return True
    return False


def choose_start(deck: SfincsDeck, is_chosen: bool) -> None:
    """Make the deck begin where the kept output leaves no gap. `is_chosen` if the user's keywords have set a start."""
    last = _in_use(_earlier(deck.folder))[-1]
    first = SfincsDeck(_earlier(deck.folder)[0])
    restart_files = _restart_files(deck)
    newest_file = max(map(deck.seconds, restart_files), default=last.start)
    reach = _safe_reach(last, newest_file, deck.time_tolerance)
    usable = {}
    for moment, path in restart_files.items():
        if deck.seconds(moment) > reach:
            path.unlink()
        elif deck.seconds(moment) < deck.span[1]:
            usable[moment] = path
    chosen_file = deck.file("rstfile")
    has_its_file = chosen_file is None or chosen_file.exists()
    if is_chosen and has_its_file and deck.span[0] <= reach:
        return
    newest = max(usable, default=None)
    # A restart file holds neither how far the spin-up has come, nor the rain from which an scsfile's losses follow.
    if newest and deck.seconds(newest) >= first.span[0] + first.setting("tspinup") and not deck.file("scsfile"):
        deck.set({"tstart": f"{newest.year:04}{newest:%m%d %H%M%S}", "rstfile": usable[newest].name, "tspinup": 0})
    else:
        deck.set({key: first.values.get(key) for key in _OF_A_PART})


def _safe_reach(part: RunPart, newest_restart_file: float, tolerance: float) -> float:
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


def _restart_files(deck: SfincsDeck) -> dict[datetime, Path]:
    """Those that this run wrote. A deck's folder may hold others, from a run by hand."""
    begun = (deck.folder / BEGUN).stat().st_mtime_ns
    files = {}
    for path in deck.folder.iterdir():
        match = _RESTART_FILE.fullmatch(path.name)
        if match and path.stat().st_mtime_ns > begun:
            files[datetime.strptime(match[1], "%Y%m%d.%H%M%S")] = path
    return files


def join(workdir: Path) -> None:
    """Make the output and the deck of a finished run those of one that was never stopped."""
    earlier = _earlier(workdir)
    if not earlier:
        return
    parts = _in_use([*earlier, workdir])
    deck = SfincsDeck(workdir)
    first = SfincsDeck(earlier[0])
    reach = first.span[0]
    for part in parts:
        if part.start > reach + deck.time_tolerance:
            raise RunFailure(
                f"it was restarted at {part.start:.10g} s, but its earlier output ends at {reach:.10g} s. Leave the "
                "choice of tstart and rstfile to mlmf-hpc, by giving the deck a dtrstout"
            )
        reach = part.reach
    if len(parts) > 1:
        for name in MAP, GAUGES:
            if all((part.folder / name).exists() for part in parts):
                join_files(name, parts, deck.time_tolerance)
        deck.set({"tstart": first.values.get("tstart")})
