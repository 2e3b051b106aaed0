"""The water in a netCDF file, found by CF's standard names: Delft3D FM, SCHISM, ADCIRC and any that follow CF."""

import glob
import re
from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import some
from mlmf_hpc.fields import units
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import arrays, selection
from mlmf_hpc.models.readers.variables import is_time
from mlmf_hpc.models.readers.water import Records, Water, combined

if TYPE_CHECKING:
    from mlmf_hpc.models.readers.formats.netcdf import NetCdf

# What a variable is, by its standard name. ADCIRC has a few of its own. A bathymetry is a bed counted downwards.
_ROLES = {
    "level": r"sea_surface_(height|elevation)(_above_\w+)?|water_surface_height_above_reference_datum",
    "max_level": r"maximum_(of_)?sea_surface_(height|elevation)\w*",
    "depth": r"sea_floor_depth_below_sea_surface|flood_water_thickness",
    "bed": r"(surface_|bedrock_)?altitude",
    "bathymetry": r"(sea_floor_)?depth(_below_(geoid|mean_sea_level|reference_ellipsoid|geopotential_datum))?",
    "speed": r"sea_water_speed",
    "max_speed": r"maximum_water_velocity",
    "u": r"(barotropic_)?(eastward_(sea_)?water_velocity|sea_water_x_velocity)",
    "v": r"(barotropic_)?(northward_(sea_)?water_velocity|sea_water_y_velocity)",
}
# Some versions of these solvers leave out standard names and units. All compute in metres and seconds.
# Each is known by a variable of its mesh.
_SOLVERS_OWN_NAMES = {
    "SCHISM_hgrid_face_nodes": {
        "elevation": "level",
        "elev": "level",
        "depth": "bathymetry",
        "depthAverageVelX": "u",
        "depthAverageVelY": "v",
        "dryFlagNode": "is_dry",
        "wetdry_node": "is_dry",
    },
    "element": {
        "zeta": "level",
        "zeta_max": "max_level",
        "depth": "bathymetry",
        "u-vel": "u",
        "v-vel": "v",
        "vel_max": "max_speed",
    },
    "mesh2d_face_nodes": {
        "mesh2d_s1": "level",
        "mesh2d_waterdepth": "depth",
        "mesh2d_flowelem_bl": "bed",
        "mesh2d_mor_bl": "bed",
        "mesh2d_ucx": "u",
        "mesh2d_ucy": "v",
        "mesh2d_ucmag": "speed",
    },
}
_HEIGHTS = "level", "depth", "max_level", "max_depth"
_WATER = *_HEIGHTS, "speed", "max_speed", "u"
_SPEEDS = "speed", "max_speed", "u", "v"
# A variable that is not the water as it is, by its long name or its cell methods.
_SOMETHING_ELSE = re.compile(r"previous time ?step|time\w*: ?(mean|minimum|sum|standard_deviation)")
# The names of one part of a run's output, with how to get the whole.
_PARTS = {
    r"(.*_)\d{4}(_map\.nc)": "have the run join its partitions, with dfmoutput mapmerge",
    r"(out2d_|schout_)\d+(\.nc)": "have the run write one file, with a larger ihfskip, or join them with ncrcat",
}
_ADVICE = "have the solver write that, or name the variable that holds it, as variable or bed"


def water_of(file: "NetCdf", reader: Reader) -> Water:
    _refuse_parts(file)
    return _Search(file, reader).water()


def _refuse_parts(file: "NetCdf") -> None:
    for pattern, cure in _PARTS.items():
        part = re.fullmatch(pattern, file.name)
        if not part:
            continue
        beside = file.path.parent.glob(f"{glob.escape(part[1])}*{part[2]}")
        parts = [path for path in beside if re.fullmatch(pattern, path.name)]
        if len(parts) > 1 or "mesh2d_flowelem_domain" in file:
            raise RunFailure(f"{file.name} is only one part of the run's output; {cure}")


def _is_a_source(role: str, quantity: str) -> bool:
    if role in ("speed", "max_speed"):
        return "speed" in quantity
    return role in _HEIGHTS and quantity != "max_speed"


class _Search:
    def __init__(self, file: "NetCdf", reader: Reader) -> None:
        self._file = file
        self._reader = reader
        self._own_names = next((names for mark, names in _SOLVERS_OWN_NAMES.items() if mark in file), {})
        self._candidates: dict[str, list[str]] = defaultdict(list)  # by role, on the water's grid
        roles = {name: self._role(name) for name in file.names()} | self._given_roles()
        self._main = self._main_variable(roles)
        self._space = self._space_of(self._main)
        for name, role in roles.items():
            if role and self._space_of(name) == self._space:
                self._candidates[role].append(name)

    # Which variable is what

    def _role(self, name: str) -> str | None:
        file = self._file
        standard_name = file.text(name, "standard_name").replace(" ", "_")
        roles = (role for role, pattern in _ROLES.items() if re.fullmatch(pattern, standard_name))
        role = self._own_names.get(name) or next(roles, None)
        if not role:
            return None
        methods = file.text(name, "cell_methods")
        if _SOMETHING_ELSE.search(f"{file.text(name, 'long_name')} {methods}"):
            return None
        if role in ("level", "depth", "speed") and re.search(r"time\w*: ?maximum", methods):
            return f"max_{role}"
        if standard_name == "depth" and self._clock(name):  # SFINCS calls its water that.
            return None
        return role

    def _given_roles(self) -> dict[str, str | None]:
        """A `variable` whose attributes say nothing holds the quantity itself."""
        reader = self._reader
        roles: dict[str, str | None] = {}
        if reader.variable:
            name = str(reader.variable)
            self._file.variable(name)  # It raises an error if there is none.
            role = self._role(name)
            roles[name] = role or reader.quantity
            if role and not _is_a_source(role, str(reader.quantity)):
                raise RunFailure(f"{name} in {self._file.name} holds no {reader.quantity}; leave variable out")
        if reader.bed:
            self._file.variable(reader.bed)
            is_downwards = self._role(reader.bed) == "bathymetry" or self._file.text(reader.bed, "positive") == "down"
            roles[reader.bed] = "bathymetry" if is_downwards else "bed"
        return roles

    def _clock(self, name: str) -> str | None:
        """The variable's dimension of time."""
        for dim in self._file.variable(name).dims:
            if is_time(dim) or (dim in self._file and " since " in self._file.text(dim, "units")):
                return dim
        return None

    def _space_of(self, name: str) -> list[str]:
        sizes = self._file.variable(name).sizes.items()
        return [dim for dim, size in sizes if dim != self._clock(name) and (size != 1 or self._file.topology(dim))]

    def _is_map(self, name: str) -> bool:
        space = self._space_of(name)
        if any(map(self._file.topology, space)):
            return len(space) == 1
        return len(space) == 2

    def _main_variable(self, roles: dict[str, str | None]) -> str:
        """The one that decides the grid."""
        file = self._file
        if self._reader.variable:
            names = [str(self._reader.variable)]
        else:
            names = [name for wanted in _WATER for name, role in roles.items() if role == wanted]
        maps = list(filter(self._is_map, names))
        if names and not maps:
            raise RunFailure(
                f"in {file.name}, {names[0]} lies along {some(self._space_of(names[0])) or 'time alone'}, and not on "
                "a two-dimensional grid or mesh; name the solver's map file, or read it with variable and no quantity"
            )
        if not maps:
            raise RunFailure(
                f"{file.name} has no variable whose standard_name marks it as a water level, a depth or a velocity; "
                f"name the one that holds {self._reader.quantity} as variable. It has {some(file.names(), 12)}"
            )
        meshes = {file.topology(self._space_of(name)[0]) for name in maps} - {None}
        if len(meshes) > 1:
            raise RunFailure(f"{file.name} has water on several meshes; choose one of {some(maps, 8)} as variable")
        return maps[0]

    def _chosen(self, role: str) -> str | None:
        names = self._candidates[role]
        for given in (self._reader.variable, self._reader.bed):
            if given in names:
                return str(given)
        if self._reader.bed and role in ("bed", "bathymetry"):
            return None
        names = list(filter(self._clock, names)) or names  # A bed that moves comes before the first bed.
        names = [name for name in names if name in self._own_names] or names
        if len(names) > 1:
            key = "bed" if role in ("bed", "bathymetry") else "variable"
            raise RunFailure(
                f"{self._file.name} has several variables for the {role}; choose one of {some(names)} as {key}"
            )
        return next(iter(names), None)

    # Reading them

    def _factor(self, name: str, role: str) -> float:
        """From the variable's units to metres and seconds."""
        file = self._file
        if "flag_values" in file.attributes(name) or "flag_meanings" in file.attributes(name):
            raise RunFailure(f"{name} in {file.name} holds classes, and not values; name the solver's full map file")
        stated = file.text(name, "units")
        if not stated and name in self._own_names:
            return 1.0
        if role in _SPEEDS:
            factor = units.metres_a_second_in(stated)
        elif role == "max_depth_speed":
            factor = 1.0 if re.fullmatch(r"m\^?[2²](/s| s\^?-1)", stated) else None
        elif role in ("arrival_time", "duration"):
            factor = None if " since " in stated else units.seconds_in(stated)
        else:
            factor = units.metres_in(stated)
        if not factor:
            has = f"the units {stated!r}, which are not known for a {role}" if stated else "no units"
            raise RunFailure(f"{name} in {file.name} has {has}; correct its attribute, or read it with no quantity")
        return factor

    def _records(self, role: str) -> Records | None:
        name = self._chosen(role)
        if not name:
            return None
        records = arrays.records_of(self._file, name, self._clock(name))
        if role == "is_dry":
            return records
        return records.scaled(self._factor(name, role))

    def _times(self) -> Callable[[], Array] | None:
        clock = self._clock(self._chosen("depth") or self._chosen("level") or self._main)
        if not clock or clock not in self._file:
            return None
        file = self._file
        times = selection.values_of(file.variable(clock), {}, f"{clock} in {file.name}")
        if np.isnan(times).any():
            raise RunFailure(f"some of the times in {file.name} were never written; did the run end early?")

        def in_seconds() -> Array:
            stated = file.text(clock, "units")
            factor = units.seconds_in(stated or ("s" if self._own_names else None))
            if not factor:
                raise RunFailure(
                    f'{clock} in {file.name} has the units {stated!r}; give it such as "seconds since 2000-01-01"'
                )
            return times * factor

        return in_seconds

    def _set_aside_other_water(self) -> None:
        """The user's `variable` comes before all that the file says of the same thing."""
        for group in _HEIGHTS, _SPEEDS:
            if any(self._reader.variable in self._candidates[role] for role in group):
                for role in group:
                    self._candidates[role] = [name for name in self._candidates[role] if name == self._reader.variable]

    def water(self) -> Water:
        self._set_aside_other_water()
        if any(map(self._clock, self._candidates["level"])):
            # A depth that stays while the level moves is that of still water.
            self._candidates["depth"] = list(filter(self._clock, self._candidates["depth"]))
        level = self._records("level")
        is_dry = self._records("is_dry")
        if level and is_dry:
            level = combined(lambda level, is_dry: np.where(is_dry == 1, np.nan, level), level, is_dry)
        bed = self._records("bed")
        bathymetry = None if bed else self._records("bathymetry")
        quantity = str(self._reader.quantity)
        tracked = {role: self._records(role) for role in {"max_level", "max_depth", quantity} - {"level"}}
        sizes = self._file.variable(self._main).sizes
        crs = self._reader.crs or self._file.crs_of(self._main)
        return Water(
            grid=arrays.grid_along(self._file, self._space, tuple(sizes[dim] for dim in self._space), (), crs),
            advice=_ADVICE,
            times=self._times(),
            bed=bathymetry.scaled(-1) if bathymetry else bed,
            level=level,
            depth=self._records("depth"),
            speed=self._speed() if "speed" in quantity else None,
            tracked={role: records for role, records in tracked.items() if records},
        )

    def _speed(self) -> Records | None:
        speed = self._records("speed")
        if speed:
            return speed
        u = self._records("u")
        v = self._records("v")
        return combined(np.hypot, u, v) if u and v else None
