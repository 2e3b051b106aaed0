"""Writing a campaign's rain, wind and pressure into a SFINCS deck: its series, its grids and its spiderweb.

Grids and spiderwebs are changed cell by cell, at their own times, since a record may stand for a block of time.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.rendering import Names
from mlmf_hpc.models.solvers.forcing import Forcing, Series
from mlmf_hpc.models.solvers.sfincs import cells
from mlmf_hpc.models.solvers.sfincs.deck import Deck
from mlmf_hpc.models.solvers.sfincs.files import MeteoText, NetCdfInput, write_uniform_grid
from mlmf_hpc.models.solvers.sfincs.forcing import own_series, rain_series_key, write_series

SPIDERWEBS = "spwfile", "netspwfile"
_KEYS = {
    "wind": ("wndfile", "amufile", "netamuamvfile", *SPIDERWEBS),
    "pressure": ("ampfile", "netampfile", *SPIDERWEBS),
}
_GRIDDED_WIND = "eastward_wind", "northward_wind"
# The quantities of a text spiderweb, in their order.
_SPEED, _DIRECTION, _PRESSURE_DROP, _RAIN = range(4)
# SFINCS's table of drag ends at this speed, in m/s.
_FASTEST_WIND = 100.0
# In Pa. The deepest storm on record fell by about 14,000, so more is an absolute pressure given by mistake.
_DEEPEST_DROP = 20_000.0

Change = Callable[[Array, Array], Array]  # from times and the deck's values, with time first, to the new values


def objection(deck: Deck, kind: str, forcing: Forcing) -> str | None:
    """The reason why this forcing cannot be applied to the deck, or None if it can."""
    if forcing.by_point:
        return f"forcing.{kind} is one expression, not a list"
    if kind != "rain" and not any(map(deck.file, _KEYS[kind])):
        return f"forcing.{kind} changes the deck's own {kind}, and it has none; give it one of {', '.join(_KEYS[kind])}"
    if kind == "pressure" and deck.word("baro", "1") == "0":
        return "forcing.pressure has no effect with baro = 0; set keywords.baro = 1"
    return None


def apply(deck: Deck, kind: str, forcing: Forcing, names: Names) -> None:
    {"rain": _force_rain, "wind": _force_wind, "pressure": _force_pressure}[kind](deck, forcing, names)


def _spiderweb(path: Path, deck: Deck) -> MeteoText:
    return MeteoText(path, deck, lines_of_time=4)  # The eye's x, y and pressure follow the time.


def _netcdf_spiderweb(deck: Deck) -> NetCdfInput:
    fields = "wind_x", "wind_y", "pressure", "precipitation"
    return NetCdfInput(deck, "netspwfile", fields, ["range", "azimuth", "longitude_eye", "latitude_eye"], any_unit=True)


def _netcdf_grid(deck: Deck, key: str, *fields: str) -> NetCdfInput:
    return NetCdfInput(deck, key, fields, ["x", "y"])


def _force_rain(deck: Deck, forcing: Forcing, names: Names) -> None:
    """A series replaces all other rain in SFINCS. Without one, a spiderweb's replaces a grid's around its eye.

    Rain that is replaced still adds to the total from which SFINCS computes infiltration.
    """

    def change(times: Array, values: Array) -> Array:
        return forcing.values(times, values, names)

    def change_without_adding(times: Array, values: Array) -> Array:
        return change(times, values) - change(times, np.zeros_like(values))

    key = rain_series_key(deck)
    if not forcing.uses("deck"):
        deck.set({"amprfile": None, "netamprfile": None})
        _change_spiderweb_rain(deck, lambda times, values: np.zeros_like(values))
    elif deck.file(key):
        _change_gridded_rain(deck, change_without_adding, adds_rain=False)
        _change_spiderweb_rain(deck, change_without_adding)
    else:
        has_grid = _change_gridded_rain(deck, change, bool(_without_deck(deck, forcing, names).values.any()))
        has_spiderweb = _change_spiderweb_rain(deck, change)
        if has_spiderweb and not has_grid:
            _rain_around_spiderweb(deck, forcing, names)
        if has_spiderweb or has_grid:
            return
    write_series(deck, key, forcing.apply(own_series(deck, key, 1, forcing), deck.span, names))


def _change_gridded_rain(deck: Deck, change: Change, adds_rain: bool) -> bool:
    """Returns whether the deck has any."""
    if path := deck.file("amprfile"):
        grid = MeteoText(path, deck)
        if adds_rain:
            _check_reach(deck, path.name, grid.times, *grid.axes())
        grid.write({0: change(grid.times, grid[0])})
        return True
    if path := deck.file("netamprfile"):
        file = _netcdf_grid(deck, "netamprfile", "Precipitation", "precipitation")
        if adds_rain:
            _check_reach(deck, path.name, file.times, file["x"], file["y"])
        name = "precipitation" if "precipitation" in file and "Precipitation" not in file else "Precipitation"
        file.write({name: change(file.times, file[name])})
        return True
    return False


def _without_deck(deck: Deck, forcing: Forcing, names: Names) -> Series:
    """The rain that the forcing gives where the deck has none."""
    return forcing.apply(Series.constant(0, 1, deck.span), deck.span, names)


def _check_reach(deck: Deck, name: str, times: Array, x: Array, y: Array) -> None:
    """Rain that is added to a grid falls only where and when that has values."""
    if problem := Series(times, np.zeros((len(times), 1)), name).shortfall(deck.span):
        raise RunFailure(f"forcing.rain adds rain, but {problem}")
    east, north = cells.active_centres(deck)
    beyond = (east < x.min()) | (east > x.max()) | (north < y.min()) | (north > y.max())
    if beyond.any():
        raise RunFailure(
            f"forcing.rain adds rain, but {beyond.sum():,} of the deck's {len(beyond):,} cells lie beyond {name}; "
            "widen that grid with zeros"
        )


def _change_spiderweb_rain(deck: Deck, change: Change) -> bool:
    """Returns whether the deck has any."""
    if (path := deck.file("spwfile")) and deck.setting("usespwprecip"):
        web = _spiderweb(path, deck)
        if web.quantities > _RAIN:
            web.write({_RAIN: change(web.times, web[_RAIN])})
            return True
    if deck.file("netspwfile"):  # SFINCS takes its rain whatever usespwprecip says.
        file = _netcdf_spiderweb(deck)
        if "precipitation" in file:
            file.write({"precipitation": change(file.times, file["precipitation"])})
            return True
    return False


def _rain_around_spiderweb(deck: Deck, forcing: Forcing, names: Names) -> None:
    """What the forcing gives where the deck has no rain falls beyond the spiderweb too."""
    rain = _without_deck(deck, forcing, names)
    if rain.values.any():
        deck.set({"amprfile": "forcing_rain.ampr"})
        write_uniform_grid(deck.folder / deck.word("amprfile"), deck, rain.times, rain.values[:, 0])


def _force_wind(deck: Deck, forcing: Forcing, names: Names) -> None:
    """The forcing gives the speed, and the direction stays."""

    def change(times: Array, speeds: Array) -> Array:
        found = forcing.values(times, speeds, names)
        for extreme in np.nanmin(found), np.nanmax(found):
            if not 0 <= extreme < _FASTEST_WIND:
                raise RunFailure(
                    f"{forcing.where} gives {extreme:.4g} m/s, and SFINCS takes 0 to {_FASTEST_WIND:g}; "
                    "bound it with min and max"
                )
        return found

    def components(times: Array, east: Array, north: Array) -> tuple[Array, Array]:
        """Where the deck's air is calm it has no direction, and stays calm."""
        speeds = np.hypot(east, north)
        factors = ratio(change(times, speeds), speeds)
        return east * factors, north * factors

    if path := deck.file("wndfile"):
        own = Series.read(path, 2)
        times = forcing.times(own, deck.span)
        own.values[:, 1] = np.unwrap(own.values[:, 1], period=360)
        wind = own.at(times)
        wind.values[:, :1] = change(times, wind.values[:, :1])
        write_series(deck, "wndfile", wind)
    if (east_path := deck.file("amufile")) and (north_path := deck.file("amvfile")):
        grids = MeteoText(east_path, deck), MeteoText(north_path, deck)
        for grid, values in zip(grids, components(grids[0].times, grids[0][0], grids[1][0]), strict=True):
            grid.write({0: values})
    elif deck.file("netamuamvfile"):
        _change_components(_netcdf_grid(deck, "netamuamvfile", *_GRIDDED_WIND), _GRIDDED_WIND, components)
    if path := deck.file("spwfile"):
        web = _spiderweb(path, deck)
        web.write({_SPEED: change(web.times, web[_SPEED])})
    if deck.file("netspwfile"):
        _change_components(_netcdf_spiderweb(deck), ("wind_x", "wind_y"), components)


def _change_components(
    file: NetCdfInput, variables: tuple[str, str], change: Callable[[Array, Array, Array], tuple[Array, Array]]
) -> None:
    east, north = variables
    file.write(dict(zip(variables, change(file.times, file[east], file[north]), strict=True)))


def _force_pressure(deck: Deck, forcing: Forcing, names: Names) -> None:
    """The forcing gives the drop below the background pressure, which is what a text spiderweb holds."""
    background = deck.setting("gapres")

    def change(times: Array, drops: Array) -> Array:
        found = forcing.values(times, drops, names)
        if np.nanmax(found) > max(_DEEPEST_DROP, np.nanmax(drops)):
            raise RunFailure(
                f"{forcing.where} gives {np.nanmax(found):.6g} Pa, which no storm reaches; it is the drop below "
                f"{background:g} Pa, and not the pressure itself"
            )
        return found

    def absolute(times: Array, pressures: Array) -> Array:
        return background - change(times, background - pressures.astype(float))

    if path := deck.file("ampfile"):
        grid = MeteoText(path, deck)
        grid.write({0: absolute(grid.times, grid[0])})
    elif deck.file("netampfile"):
        file = _netcdf_grid(deck, "netampfile", "barometric_pressure")
        file.write({"barometric_pressure": absolute(file.times, file["barometric_pressure"])})
    if path := deck.file("spwfile"):
        web = _spiderweb(path, deck)
        web.write({_PRESSURE_DROP: change(web.times, web[_PRESSURE_DROP])})
    if deck.file("netspwfile"):
        file = _netcdf_spiderweb(deck)
        file.write({"pressure": absolute(file.times, file["pressure"])})
