"""A campaign's maps as files, in the format that a name's ending chooses."""

from collections.abc import Sequence
from pathlib import Path

from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.errors import InputError
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.fields.mapping import is_same_place
from mlmf_hpc.report.map_files import geotiff, netcdf
from mlmf_hpc.store.directory import slug

# The file endings that choose each format.
NETCDF = (".nc", ".nc4")
GEOTIFF = (".tif", ".tiff")


def check_name(path: Path) -> None:
    if path.suffix.lower() not in NETCDF + GEOTIFF:
        raise InputError(f"{path}: its ending chooses the format, so make it .nc for netCDF or .tif for GeoTIFF")


def write(maps: Sequence[Maps], path: Path, title: str) -> tuple[list[Path], list[str]]:
    """The files that were written, and warnings. A GeoTIFF has one grid, so each further grid gets a file beside it."""
    if path.suffix.lower() in NETCDF:
        netcdf.write(_by_grid(maps), path, title)
        return [path], _warnings(maps)
    return _write_geotiffs(maps, path, title)


def _warnings(maps: Sequence[Maps]) -> list[str]:
    return [warning for field_maps in maps for warning in field_maps.warnings()]


def _by_grid(maps: Sequence[Maps]) -> list[list[Maps]]:
    groups: list[list[Maps]] = []
    for field_maps in maps:
        matching = [group for group in groups if _is_same_grid(group[0].grid, field_maps.grid)]
        if matching:
            matching[-1].append(field_maps)
        else:
            groups.append([field_maps])
    return groups


def _is_same_grid(one: Grid, other: Grid) -> bool:
    return one.is_bare == other.is_bare and one.crs == other.crs and is_same_place(one, other)


def _write_geotiffs(maps: Sequence[Maps], path: Path, title: str) -> tuple[list[Path], list[str]]:
    writable = []
    notes = []
    for field_maps in maps:
        grid = field_maps.grid
        if grid.is_map and not grid.has_stations:
            writable.append(field_maps)
        else:
            notes.append(f"{field_maps.output.name} is no map, so only a file ending in .nc can hold it")
    if not writable:
        raise InputError(notes[0])
    paths: list[Path] = []
    for group in _by_grid(writable):
        name = group[0].output.name
        group_path = path
        if paths:
            group_path = path.with_stem(f"{path.stem}-{slug(name)}")
        geotiff.write(group, group_path, title)
        paths.append(group_path)
        if not group[0].grid.crs:
            notes.append(f"{name} has no coordinate system, so a GIS cannot place {group_path.name}")
    return paths, notes + _warnings(writable)
