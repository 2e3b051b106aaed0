"""Writing a campaign's forcing into a SFINCS deck."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.rendering import Names
from mlmf_hpc.models.solvers import grids
from mlmf_hpc.models.solvers.forcing import Forcing, Series
from mlmf_hpc.models.solvers.keywords import Keywords


class _Files(NamedTuple):
    """The keywords that name a forcing's files."""

    series: str
    points: str | None
    netcdf: str | None  # holds both, in place of the two text files


FILES = {
    "water_level": _Files("bzsfile", "bndfile", "netbndbzsbzifile"),
    "discharge": _Files("disfile", "srcfile", "netsrcdisfile"),
    "rain": _Files("precipfile", None, None),
}
_GRIDDED_RAIN = "netamprfile"


def moment(deck: Keywords, key: str) -> datetime:
    """The date and time that a keyword such as tstart holds."""
    try:
        return datetime.strptime("".join(deck.values.get(key, "20000101 000000").split()[:2]), "%Y%m%d%H%M%S")
    except ValueError:
        raise RunFailure(f"{key} must look like 20000101 000000") from None


def span(deck: Keywords) -> tuple[float, float]:
    """The run's start and end in seconds since tref, as are the times of its output and its series."""
    start, stop = ((moment(deck, key) - moment(deck, "tref")).total_seconds() for key in ("tstart", "tstop"))
    return start, stop


def objection(deck: Keywords, forcings: Mapping[str, Forcing]) -> str | None:
    """The reason why these forcings cannot be applied to this deck, or None if they can."""
    for kind, forcing in forcings.items():
        _, points, netcdf = FILES[kind]
        if netcdf and deck.file(netcdf):
            return f"forcing.{kind} cannot change the deck's {netcdf}; give the deck a text {points} and series instead"
        if points and not deck.file(points):
            return f"forcing.{kind} needs to know where it applies; give the deck a {points} with the points' x and y"
        if kind == "rain" and forcing.by_point:
            return "forcing.rain is one expression, not a list"
        if kind == "rain" and (deck.file("amprfile") or (deck.file("spwfile") and deck.word("usespwprecip") != "0")):
            return (
                "forcing.rain cannot change rain from an amprfile or a spwfile; scale that with the keyword "
                "factor_prcp, or switch it off in the deck"
            )
    return None


def apply(deck: Keywords, kind: str, forcing: Forcing, names: Names) -> None:
    key, points, _ = FILES[kind]
    if kind == "rain" and (gridded := deck.file(_GRIDDED_RAIN)):
        if forcing.uses("deck"):
            return _change_gridded_rain(deck, gridded, forcing, names)
        deck.set({_GRIDDED_RAIN: None})
    if kind == "rain" and deck.file("prcfile"):  # An older name, which SFINCS reads first.
        key = "prcfile"
    places, own = deck.file(points) if points else None, deck.file(key)
    count = len(grids.read_rows(places, 2)) if places else 1
    before = Series.read(own, count) if own and forcing.uses("deck") else Series.constant(0, count, span(deck))
    if kind == "water_level" and (waves := deck.file("bzifile")):
        # SFINCS takes these infragravity waves to have the water level's times.
        short = Series.read(waves, count)
        before = before.at(np.union1d(before.times, short.times)) if forcing.uses("deck") else short
        after = forcing.apply(before, span(deck), names)
        short.at(after.times).write(waves)
    else:
        after = forcing.apply(before, span(deck), names)
    deck.set({key: deck.word(key) if own else f"forcing_{kind}.txt"})
    after.write(deck.folder / deck.word(key))


def _change_gridded_rain(deck: Keywords, path: Path, forcing: Forcing, names: Names) -> None:
    """Apply the forcing to a netCDF rain file, at the file's own times, since each record covers a block of time."""
    import xarray

    with xarray.open_dataset(path) as file:
        rain = file.load()
    if "Precipitation" not in rain or rain["Precipitation"].dims[0] != "time":
        raise RunFailure(f"{path.name} must have a variable Precipitation, with time as its first dimension")
    times = (rain["time"].to_numpy() - np.datetime64(moment(deck, "tref"))) / np.timedelta64(1, "s")
    rain["Precipitation"].values = forcing.values(times, rain["Precipitation"].to_numpy(), names)
    # SFINCS reads the units of time by position, so they are written back exactly as they were.
    with xarray.open_dataset(path, decode_times=False) as file:
        rain["time"] = file["time"].load()
    path.unlink()  # It may be a link to the user's own file.
    rain.to_netcdf(path, engine="h5netcdf")
