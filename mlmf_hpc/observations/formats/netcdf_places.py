"""Choosing one cell or station of a netCDF file, by --at."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.limits import MOST_CELLS
from mlmf_hpc.observations.text_table import TextTable, as_numbers

_AXIS_NAMES = ("lon", "lat"), ("longitude", "latitude"), ("x", "y"), ("station_x_coordinate", "station_y_coordinate")
# A place may be this many cells from the nearest one, which allows for the half cell around a grid.
_NEAR_CELLS = 1.0


@dataclass(frozen=True)
class _Places:
    """The coordinates of every cell or station. `x` and `y` have an axis for each of `dims`."""

    axes: list[str]  # the names of x and y in the file
    dims: list[str]
    x: Array
    y: Array

    @property
    def extent(self) -> str:
        x_name, y_name = self.axes
        x_range = f"{np.nanmin(self.x):g} to {np.nanmax(self.x):g}"
        y_range = f"{np.nanmin(self.y):g} to {np.nanmax(self.y):g}"
        return f"{x_name} {x_range}, {y_name} {y_range}"

    def coordinates(self, cell: tuple[Any, ...]) -> str:
        return f"{self.x[cell]:g},{self.y[cell]:g}"

    def distances(self, east: float, north: float) -> Array:
        """In degrees of latitude, unless the axes are x and y. Infinite where a coordinate is missing."""
        across = self.x - east
        if str(self.axes[0]).casefold() != "x":
            across = ((across + 180) % 360 - 180) * np.cos(np.radians(north))
        return np.nan_to_num(np.hypot(across, self.y - north), nan=np.inf)

    def spacing(self, cell: tuple[Any, ...]) -> float:
        """The distance from a cell to its second nearest neighbour."""
        itself_and_neighbours = np.sort(self.distances(self.x[cell], self.y[cell]), axis=None)[:3]
        return itself_and_neighbours[-1]


def nearest_place(
    table: TextTable, dataset: Any, time_dim: str, names: list[str], at: tuple[str, ...]
) -> dict[str, int]:
    """The index, by dimension, of the cell or station nearest to `at`. Empty if the variables have only one place."""
    places = _places(dataset, time_dim, names)
    if places is None:
        return {}
    if len(at) != 2 or np.isnan(as_numbers(at)).any():
        raise InputError(
            Message(
                "{path}: holds {count:,} places ({extent}); choose one with {--at} {axes}",
                path=table.path,
                count=places.x.size,
                extent=places.extent,
                axes=",".join(places.axes).upper(),
            )
        )
    east, north = as_numbers(at)
    distances = places.distances(east, north)
    cell = _nearest(distances)
    is_grid = len(places.dims) > 1
    if is_grid and distances[cell] > _NEAR_CELLS * places.spacing(cell):
        raise InputError(
            Message(
                "{path}: {--at} {place} lies outside its grid ({extent}); give {axes}",
                path=table.path,
                place=",".join(at),
                extent=places.extent,
                axes=" before ".join(places.axes),
            )
        )
    indices = {dim: int(index) for dim, index in zip(places.dims, cell, strict=True)}
    maps = [dataset[name] for name in names if set(places.dims) <= set(dataset[name].dims)]
    if maps and all(variable.isel(indices).isnull().all() for variable in maps):
        has_values = _has_values(maps[0], time_dim, places.dims)
        suggested = _nearest(np.where(has_values, distances, np.inf))
        raise InputError(
            Message(
                "{path}: the cell at {cell} has no values, as on land; the nearest that has is {--at}={nearest}",
                path=table.path,
                cell=places.coordinates(cell),
                nearest=places.coordinates(suggested),
            )
        )
    table.read_as["at"] = places.coordinates(cell)
    if not is_grid and distances[cell]:
        table.warnings.append(f"the nearest station, at {places.coordinates(cell)}, is read")
    return indices


def _nearest(distances: Array) -> tuple[Any, ...]:
    return np.unravel_index(distances.argmin(), distances.shape)


def _places(dataset: Any, time_dim: str, names: list[str]) -> _Places | None:
    """None if the named variables do not vary from place to place."""
    axes = _axes(dataset, time_dim)
    dims = list(dict.fromkeys(dim for axis in axes for dim in dataset[axis].dims))
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    if not axes or np.prod(list(sizes.values())) == 1:
        return None
    if not any(set(dims) & set(dataset[name].dims) for name in names):
        return None

    def at_every_place(axis: str) -> Array:
        return dataset[axis].variable.set_dims(sizes).transpose(*dims).values.astype(float)

    return _Places(axes, dims, x=at_every_place(axes[0]), y=at_every_place(axes[1]))


def _axes(dataset: Any, time_dim: str) -> list[str]:
    """The names of the two coordinates as the file spells them, or none."""
    fixed = [name for name, variable in dataset.variables.items() if time_dim not in variable.dims]
    spelling = {str(name).casefold(): name for name in fixed}
    for x_name, y_name in _AXIS_NAMES:
        if x_name in spelling and y_name in spelling:
            return [spelling[x_name], spelling[y_name]]
    return []


def _has_values(variable: Any, time_dim: str, dims: list[str]) -> Array:
    """For each place, whether it has any value. Of a large variable, only the first time is read."""
    if variable.size >= MOST_CELLS:
        variable = variable.isel({time_dim: [0]})
    other_dims = [dim for dim in variable.dims if dim not in dims]
    return variable.notnull().any(other_dims).transpose(*dims).values
