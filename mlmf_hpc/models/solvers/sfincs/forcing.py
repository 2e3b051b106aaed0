"""Writing a campaign's water level and discharge into a SFINCS deck, and checking that its series cover the run."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.rendering import Names
from mlmf_hpc.models.solvers import grids
from mlmf_hpc.models.solvers.forcing import Forcing, Series, rounded
from mlmf_hpc.models.solvers.sfincs.deck import SfincsDeck
from mlmf_hpc.models.solvers.sfincs.files import NetCdfInput


class _Files(NamedTuple):
    """The keywords that name a forcing's files."""

    series: str
    points: str
    netcdf: str  # holds both, in place of the two text files
    variable: str  # in that


AT_POINTS = {
    "water_level": _Files(series="bzsfile", points="bndfile", netcdf="netbndbzsbzifile", variable="zs"),
    "discharge": _Files(series="disfile", points="srcfile", netcdf="netsrcdisfile", variable="discharge"),
}
_WAVES = "zi"  # the infragravity waves in a netCDF boundary


def objection(deck: SfincsDeck, kind: str) -> str | None:
    """The reason why this forcing cannot be applied to the deck, or None if it can."""
    files = AT_POINTS[kind]
    if deck.file(files.points) or deck.file(files.netcdf):
        return None
    return f"forcing.{kind} needs to know where it applies; give the deck a {files.points} with the points' x and y"


def _is_in_netcdf(deck: SfincsDeck, kind: str) -> bool:
    """If a deck has both forms, SFINCS takes its boundary from netCDF, and its sources from text."""
    files = AT_POINTS[kind]
    if kind == "discharge" and deck.file(files.points):
        return False
    return deck.file(files.netcdf) is not None


def _opened(deck: SfincsDeck, kind: str) -> tuple[NetCdfInput, Series]:
    variable = AT_POINTS[kind].variable
    file = NetCdfInput(deck, AT_POINTS[kind].netcdf, [variable, _WAVES], ["x", "y"])
    return file, Series(rounded(file.times), file[variable].reshape(len(file.times), -1), file.path.name)


def apply(deck: SfincsDeck, kind: str, forcing: Forcing, names: Names) -> None:
    if _is_in_netcdf(deck, kind):
        _apply_to_netcdf(deck, kind, forcing, names)
        return
    files = AT_POINTS[kind]
    count = len(grids.read_rows(deck.needed_file(files.points), 2))
    if not count:
        raise RunFailure(f"{deck.word(files.points)} is empty; give it a line with the x and y of each point")
    before = deck_series(deck, files.series, count, forcing)
    waves_file = deck.file("bzifile")
    if kind == "water_level" and waves_file:
        waves = Series.read(waves_file, count)
        if not forcing.uses("deck"):
            before = waves
        elif deck.file(files.series) and not np.array_equal(before.times, waves.times):
            raise RunFailure(f"SFINCS takes {waves_file.name} to have the times of {before.name}; give them the same")
        else:
            before = before.at(waves.times)
        after = forcing.apply(before, deck.span, names)
        waves.at(after.times).write(waves_file)
    else:
        after = forcing.apply(before, deck.span, names)
    write_series(deck, files.series, after)


def deck_series(deck: SfincsDeck, key: str, points: int, forcing: Forcing) -> Series:
    """The deck's, if the forcing uses it and there is one. Otherwise zeros."""
    path = deck.file(key)
    if path and forcing.uses("deck"):
        return Series.read(path, points)
    return Series.constant(0, points, deck.span)


def write_series(deck: SfincsDeck, key: str, series: Series) -> None:
    """To a file of its own, since two keywords may name the same one."""
    deck.set({key: f"forcing_{key}.txt"})
    series.write(deck.folder / deck.word(key))


def _apply_to_netcdf(deck: SfincsDeck, kind: str, forcing: Forcing, names: Names) -> None:
    file, before = _opened(deck, kind)
    minutes = file.whole_minutes(forcing.times(before, deck.span))
    times = rounded(minutes)
    changes = {AT_POINTS[kind].variable: forcing.values(times, before.at(times).values, names)}
    if _WAVES in file:
        changes[_WAVES] = Series(before.times, file[_WAVES]).at(times).values
    file.write(changes, minutes)


def rain_series_key(deck: SfincsDeck) -> str:
    return "prcfile" if deck.file("prcfile") else "precipfile"  # SFINCS looks for the older name first.


def shortfall(deck: SfincsDeck, unchecked: Collection[str]) -> str | None:
    """Describe a series that does not cover the run. SFINCS would move its end, or extend it, and carry on."""
    for key, series in _series(deck):
        if key in unchecked:
            continue
        problem = series.shortfall(deck.span, allow_flat_ends=True)
        if problem:
            return f"{problem}, since SFINCS makes up the rest (if that is meant, list {key} in unchecked)"
    return None


def _series(deck: SfincsDeck) -> Iterator[tuple[str, Series]]:
    """By their keywords. One that cannot be read here is left for SFINCS to judge."""
    in_text = [rain_series_key(deck), "wndfile"]
    for kind, files in AT_POINTS.items():
        if _is_in_netcdf(deck, kind):
            with suppress(RunFailure, OSError):
                _, series = _opened(deck, kind)
                yield files.netcdf, series
        elif deck.file(files.points):
            in_text.append(files.series)
    for key in in_text:
        with suppress(RunFailure, OSError):
            path = deck.file(key)
            if path:
                yield key, Series.ends_of(path)
