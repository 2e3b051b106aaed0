"""Writing a campaign's rain, wind and pressure into a SFINCS deck: its series, its grids and its spiderweb.

Grids and spiderwebs are changed cell by cell, at their own times, since a record may stand for a block of time.
"""

from collections.abc import Callable

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.rendering import Names
from mlmf_hpc.models.solvers.forcing import Forcing, Series
from mlmf_hpc.models.solvers.sfincs import cells
from mlmf_hpc.models.solvers.sfincs.deck import SfincsDeck
from mlmf_hpc.models.solvers.sfincs.files import MeteoText, NetCdfInput, write_uniform_grid
from mlmf_hpc.models.solvers.sfincs.forcing import deck_series, rain_series_key, write_series

SPIDERWEBS = "spwfile", "netspwfile"
_KEYS = {
    "wind": ("wndfile", "amufile", "netamuamvfile", *SPIDERWEBS),
    "pressure": ("ampfile", "netampfile", *SPIDERWEBS),
}
_GRIDDED_WIND = "eastward_wind", "northward_wind"
# The positions of the quantities in a text spiderweb. The wind's direction has position 1.
_SPEED = 0
_PRESSURE_DROP = 2
_RAIN = 3
# SFINCS's table of drag ends at this speed, in m/s.
_FASTEST_WIND = 100.0
# In Pa. The deepest storm on record fell by about 14,000, so more is an absolute pressure given by mistake.
_DEEPEST_DROP = 20_000.0

Change = Callable[[Array, Array], Array]  # from times and the deck's values, with time first, to the new values


def objection(deck: SfincsDeck, kind: str, forcing: Forcing) -> str | None:
    """The reason why this forcing cannot be applied to the deck, or None if it can."""
    if forcing.by_point:
        return f"forcing.{kind} is one expression, not a list"
    if kind != "rain" and not any(map(deck.file, _KEYS[kind])):
        return f"forcing.{kind} changes the deck's own {kind}, and it has none; give it one of {', '.join(_KEYS[kind])}"
    if kind == "pressure" and deck.word("baro", "1") == "0":
        return "forcing.pressure has no effect with baro = 0; set keywords.baro = 1"
    return None


def apply(deck: SfincsDeck, kind: str, forcing: Forcing, names: Names) -> None:
    force = {"rain": _force_rain, "wind": _force_wind, "pressure": _force_pressure}[kind]
    force(deck, forcing, names)


def _text_grid(deck: SfincsDeck, key: str) -> MeteoText:
    return MeteoText(deck.needed_file(key), deck)


def _text_spiderweb(deck: SfincsDeck) -> MeteoText:
    return MeteoText(deck.needed_file("spwfile"), deck, lines_of_time=4)  # The eye's x, y and pressure follow the time.


def _netcdf_spiderweb(deck: SfincsDeck) -> NetCdfInput:
    fields = "wind_x", "wind_y", "pressure", "precipitation"
    return NetCdfInput(deck, "netspwfile", fields, ["range", "azimuth", "longitude_eye", "latitude_eye"], any_unit=True)


def _netcdf_grid(deck: SfincsDeck, key: str, *fields: str) -> NetCdfInput:
    return NetCdfInput(deck, key, fields, ["x", "y"])


def _force_rain(deck: SfincsDeck, forcing: Forcing, names: Names) -> None:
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
        adds_rain = bool(_without_deck(deck, forcing, names).values.any())
        has_grid = _change_gridded_rain(deck, change, adds_rain)
        has_spiderweb = _change_spiderweb_rain(deck, change)
        if has_spiderweb and not has_grid:
            _rain_around_spiderweb(deck, forcing, names)
        if has_spiderweb or has_grid:
            return
    before = deck_series(deck, key, 1, forcing)
    write_series(deck, key, forcing.apply(before, deck.span, names))


def _change_gridded_rain(deck: SfincsDeck, change: Change, adds_rain: bool) -> bool:
    """Returns whether the deck has any."""
    if deck.file("amprfile"):
        grid = _text_grid(deck, "amprfile")
        if adds_rain:
            _check_reach(deck, grid.path.name, grid.times, *grid.axes())
        grid.write({0: change(grid.times, grid[0])})
        return True
    if deck.file("netamprfile"):
        file = _netcdf_grid(deck, "netamprfile", "Precipitation", "precipitation")
        if adds_rain:
            _check_reach(deck, file.path.name, file.times, file["x"], file["y"])
        name = "Precipitation"
        if name not in file and "precipitation" in file:
            name = "precipitation"
        file.write({name: change(file.times, file[name])})
        return True
    return False


def _without_deck(deck: SfincsDeck, forcing: Forcing, names: Names) -> Series:
    """The rain that the forcing gives where the deck has none."""
    return forcing.apply(Series.constant(0, 1, deck.span), deck.span, names)


def _check_reach(deck: SfincsDeck, name: str, times: Array, x: Array, y: Array) -> None:
    """Rain that is added to a grid falls only where and when that has values."""
    problem = Series(times, np.zeros((len(times), 1)), name).shortfall(deck.span)
    if problem:
        raise RunFailure(f"forcing.rain adds rain, but {problem}")
    east, north = cells.active_centres(deck)
    beyond = (east < x.min()) | (east > x.max()) | (north < y.min()) | (north > y.max())
    if beyond.any():
        raise RunFailure(
            f"forcing.rain adds rain, but {beyond.sum():,} of the deck's {len(beyond):,} cells lie beyond {name}; "
            "widen that grid with zeros"
        )


def _change_spiderweb_rain(deck: SfincsDeck, change: Change) -> bool:
    """Returns whether the deck has any."""
    if deck.file("spwfile") and deck.setting("usespwprecip"):
        web = _text_spiderweb(deck)
        if web.quantities > _RAIN:
            web.write({_RAIN: change(web.times, web[_RAIN])})
            return True
    if deck.file("netspwfile"):  # SFINCS takes its rain whatever usespwprecip says.
        file = _netcdf_spiderweb(deck)
        if "precipitation" in file:
            file.write({"precipitation": change(file.times, file["precipitation"])})
            return True
    return False


def _rain_around_spiderweb(deck: SfincsDeck, forcing: Forcing, names: Names) -> None:
    """What the forcing gives where the deck has no rain falls beyond the spiderweb too."""
    rain = _without_deck(deck, forcing, names)
    if rain.values.any():
        deck.set({"amprfile": "forcing_rain.ampr"})
        write_uniform_grid(deck.folder / deck.word("amprfile"), deck, rain.times, rain.values[:, 0])


def _force_wind(deck: SfincsDeck, forcing: Forcing, names: Names) -> None:
    """The forcing gives the speed in m/s, and the direction stays."""

    def change(times: Array, speeds: Array) -> Array:
        new_speeds = forcing.values(times, speeds, names)
        for extreme in np.nanmin(new_speeds), np.nanmax(new_speeds):
            if not 0 <= extreme < _FASTEST_WIND:
                raise RunFailure(
                    f"{forcing.where} gives {extreme:.4g} m/s, and SFINCS takes 0 to {_FASTEST_WIND:g}; "
                    "bound it with min and max"
                )
        return new_speeds

    if deck.file("wndfile"):
        before = Series.read(deck.needed_file("wndfile"), 2)  # the speed, and the direction in degrees
        times = forcing.times(before, deck.span)
        before.values[:, 1] = np.unwrap(before.values[:, 1], period=360)
        wind = before.at(times)
        wind.values[:, :1] = change(times, wind.values[:, :1])
        write_series(deck, "wndfile", wind)
    if deck.file("amufile") and deck.file("amvfile"):
        east_grid = _text_grid(deck, "amufile")
        north_grid = _text_grid(deck, "amvfile")
        east, north = _with_changed_speed(east_grid.times, east_grid[0], north_grid[0], change)
        east_grid.write({0: east})
        north_grid.write({0: north})
    elif deck.file("netamuamvfile"):
        _change_netcdf_wind(_netcdf_grid(deck, "netamuamvfile", *_GRIDDED_WIND), _GRIDDED_WIND, change)
    if deck.file("spwfile"):
        web = _text_spiderweb(deck)
        web.write({_SPEED: change(web.times, web[_SPEED])})
    if deck.file("netspwfile"):
        _change_netcdf_wind(_netcdf_spiderweb(deck), ("wind_x", "wind_y"), change)


def _with_changed_speed(times: Array, east: Array, north: Array, change: Change) -> tuple[Array, Array]:
    """The wind's two components. Where the deck's air is calm it has no direction, and stays calm."""
    speeds = np.hypot(east, north)
    factors = ratio(change(times, speeds), speeds)
    return east * factors, north * factors


def _change_netcdf_wind(file: NetCdfInput, variables: tuple[str, str], change: Change) -> None:
    east_name, north_name = variables
    east, north = _with_changed_speed(file.times, file[east_name], file[north_name], change)
    file.write({east_name: east, north_name: north})


def _force_pressure(deck: SfincsDeck, forcing: Forcing, names: Names) -> None:
    """The forcing gives the drop below the background pressure in Pa, which is what a text spiderweb holds."""
    background = deck.setting("gapres")

    def change(times: Array, drops: Array) -> Array:
        new_drops = forcing.values(times, drops, names)
        deepest = np.nanmax(new_drops)
        if deepest > max(_DEEPEST_DROP, np.nanmax(drops)):
            raise RunFailure(
                f"{forcing.where} gives {deepest:.6g} Pa, which no storm reaches; it is the drop below "
                f"{background:g} Pa, and not the pressure itself"
            )
        return new_drops

    def absolute(times: Array, pressures: Array) -> Array:
        return background - change(times, background - pressures.astype(float))

    if deck.file("ampfile"):
        grid = _text_grid(deck, "ampfile")
        grid.write({0: absolute(grid.times, grid[0])})
    elif deck.file("netampfile"):
        file = _netcdf_grid(deck, "netampfile", "barometric_pressure")
        file.write({"barometric_pressure": absolute(file.times, file["barometric_pressure"])})
    if deck.file("spwfile"):
        web = _text_spiderweb(deck)
        web.write({_PRESSURE_DROP: change(web.times, web[_PRESSURE_DROP])})
    if deck.file("netspwfile"):
        file = _netcdf_spiderweb(deck)
        file.write({"pressure": absolute(file.times, file["pressure"])})
