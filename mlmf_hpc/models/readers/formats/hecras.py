"""The results of a HEC-RAS plan, which are HDF5. All its 2D flow areas make one mesh, without their ghost cells."""

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.fields import building, cf, units
from mlmf_hpc.fields.grid import MAX_CELLS, Grid
from mlmf_hpc.fields.mesh import Mesh
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import arrays, selection
from mlmf_hpc.models.readers.formats.netcdf import NetCdf
from mlmf_hpc.models.readers.variables import FileVariable
from mlmf_hpc.models.readers.water import Records, Water

_GEOMETRY = "Geometry/2D Flow Areas"
_OUTPUT = "Results/Unsteady/Output/Output Blocks/Base Output"
_TIME = f"{_OUTPUT}/Unsteady Time Series/Time"
_SERIES = f"{_OUTPUT}/Unsteady Time Series/2D Flow Areas"
# Each dataset there has a row of values, and then one of the times at which they were reached.
_SUMMARY = f"{_OUTPUT}/Summary Output/2D Flow Areas"
_OF_ONE_AREA = re.compile(rf"/?({_GEOMETRY}|{_SERIES}|{_SUMMARY})/([^/]+)/([^/]+)")
_BED = "Cells Minimum Elevation"
_KNOWN_VERSIONS = "5", "6"
# The unit of length of each system of units.
_LENGTHS = {"SI Units": "m", "US Customary": "ft"}
_DAY = 86400.0
# The dimension of all the areas' cells together.
_CELLS = "cells"


class _Area:
    """One 2D flow area. Around its edge lie ghost cells, which have no bed and no size."""

    def __init__(self, file: "HecRas", name: str) -> None:
        self.name = name
        self._file = file
        self._corners = self._geometry("Cells FacePoint Indexes", "iu", (None, None))
        self.stored_cells = len(self._corners)
        bed = self._geometry(_BED, "f", (self.stored_cells,))
        self.cells = np.flatnonzero(np.isfinite(bed) & ((self._corners >= 0).sum(axis=1) >= 3))

    def _geometry(self, name: str, kinds: str, shape: tuple[int | None, ...]) -> Array:
        """A dataset that must have one of these kinds of number, and this shape. None stands for any length."""
        path = f"{_GEOMETRY}/{self.name}/{name}"
        if path not in self._file:
            raise RunFailure(f"{self._file.name} has no {path}; did HEC-RAS compute the area's geometry?")
        values = self._file.dataset(path)
        where = f"{path} in {self._file.name}"
        fits = values.ndim == len(shape) and all(n in (None, size) for n, size in zip(shape, values.shape, strict=True))
        if not fits or values.dtype.kind not in kinds:
            raise RunFailure(f"{where} has {values.dtype} in the shape {values.shape}, which does not fit the area")
        if len(values) > MAX_CELLS or values.size > len(values) * building.MAX_CORNERS:
            raise RunFailure(f"{where} has the shape {values.shape}, past the limit of {MAX_CELLS:,} cells")
        return values[...]

    def _has(self, name: str) -> bool:
        return f"{_GEOMETRY}/{self.name}/{name}" in self._file

    def _bends(self) -> dict[tuple[int, int], Array]:
        """The points along each face that is not straight, as many on the area's edge are, by its two ends."""
        if not all(map(self._has, ("Faces FacePoint Indexes", "Faces Perimeter Info", "Faces Perimeter Values"))):
            return {}
        ends = self._geometry("Faces FacePoint Indexes", "iu", (None, 2))
        spans = self._geometry("Faces Perimeter Info", "iu", (len(ends), 2))
        is_bent = spans[:, 1] > 0
        if not is_bent.any():
            return {}
        points = self._geometry("Faces Perimeter Values", "f", (None, 2))
        bent = zip(ends[is_bent].tolist(), spans[is_bent].tolist(), strict=True)
        return {(first, second): points[start : start + count] for (first, second), (start, count) in bent}

    def centres(self) -> Array:
        if not self._has("Cells Center Coordinate"):
            return self.mesh.for_every_face(self.mesh.centres)
        return self._geometry("Cells Center Coordinate", "f", (self.stored_cells, 2))[self.cells]

    @cached_property
    def mesh(self) -> Mesh:
        """A cell's size is taken from the file, since its outline may be simplified."""
        x, y = self._geometry("FacePoints Coordinate", "f", (None, 2)).T
        mesh = building.mesh_of(x, y, self._corners[self.cells]).with_bends(self._bends())
        if not self._has("Cells Surface Area"):
            return mesh
        areas = self._geometry("Cells Surface Area", "f", (self.stored_cells,))
        return replace(mesh, stated_areas=areas[self.cells].astype(float))

    def speeds(self) -> Records | None:
        """A cell's velocity is the one that best fits those across its faces, each weighted by its length."""
        path = f"{_SERIES}/{self.name}/Face Velocity"
        if path not in self._file:
            return None
        across = self._file.dataset(path)
        face_count = across.shape[-1]
        sides = self._geometry("Faces Cell Indexes", "iu", (face_count, 2))
        x, y, lengths = self._geometry("Faces NormalUnitVector and Length", "f", (face_count, 3)).T.astype(float)
        if across.ndim != 2 or sides.min() < 0 or sides.max() >= self.stored_cells:
            raise RunFailure(f"the faces of {self.name} in {self._file.name} do not fit its cells")

        def by_cell(of_faces: Array) -> Array:
            weighted = np.repeat(of_faces * lengths, 2)
            return np.bincount(sides.ravel(), weighted, self.stored_cells)[self.cells]

        xx = by_cell(x * x)
        xy = by_cell(x * y)
        yy = by_cell(y * y)

        def at(step: int) -> Array:
            velocity = selection.values_of(FileVariable(("time", "faces"), across), {"time": step}, path)
            along_x = by_cell(velocity * x)
            along_y = by_cell(velocity * y)
            return ratio(np.hypot(yy * along_x - xy * along_y, xx * along_y - xy * along_x), xx * yy - xy**2)

        return Records(len(across), at)


class _OverAreas:
    """The same dataset of several areas side by side, without the ghost cells. It reads only what is indexed."""

    def __init__(self, datasets: Sequence[Any], areas: Sequence[_Area], row: int | None) -> None:
        self._parts = list(zip(datasets, areas, strict=True))
        self._rows = () if row is None else (row,)
        self._starts = np.cumsum([0, *(len(area.cells) for area in areas)])
        self.shape = (*datasets[0].shape[len(self._rows) : -1], int(self._starts[-1]))
        self.dtype = datasets[0].dtype

    def __getitem__(self, index: tuple[int | slice, ...]) -> Array:
        *times, cell = index
        rows = (*self._rows, *times)
        if isinstance(cell, slice):
            return np.concatenate([dataset[rows][..., area.cells] for dataset, area in self._parts], axis=-1)
        cell %= self.shape[-1]
        part = int(np.searchsorted(self._starts, cell, side="right")) - 1
        dataset, area = self._parts[part]
        return dataset[(*rows, int(area.cells[cell - self._starts[part]]))]


class HecRas(NetCdf):
    """A variable is a dataset's path, or its name alone for that dataset of all the areas."""

    stored_as = "netcdf"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        with closing(NetCdf(path)) as file:
            return file.has_group(_GEOMETRY) or cf.text_of(file.global_attributes.get("File Type")).startswith("HEC")

    def _attribute(self, name: str) -> str:
        return cf.text_of(self.global_attributes.get(name))

    def dataset(self, path: str) -> Any:
        return self._variables[path]

    @cached_property
    def _areas(self) -> dict[str, _Area]:
        """In HEC-RAS's own order, where it gives that."""
        names = []
        if self.has_group(_GEOMETRY):
            names = [name for name in self._variables[_GEOMETRY] if self.has_group(f"{_GEOMETRY}/{name}")]
        if not names:
            raise RunFailure(f"{self.name} has no 2D flow area; name a plan's results, such as plan.p01.hdf")
        listing = f"{_GEOMETRY}/Attributes"
        if listing in self and "Name" in (self.dataset(listing).dtype.names or ()):
            listed = [cf.text_of(name) for name in self.dataset(listing)[: len(names)]["Name"]]
            names = listed if sorted(listed) == sorted(names) else names
        return {name: _Area(self, name) for name in names}

    @property
    def _length_unit(self) -> str:
        system = self._attribute("Units System")
        if system not in _LENGTHS:
            raise RunFailure(
                f"the Units System of {self.name} is {system or 'not given'}, and must be {' or '.join(_LENGTHS)}"
            )
        return _LENGTHS[system]

    @cached_property
    def crs(self) -> str | None:
        return self._attribute("Projection") or None

    def _paths(self, variable: str) -> tuple[str, list[_Area], list[str]] | None:
        """The group, the areas and their datasets, if the variable has a value in each cell."""
        one_area = _OF_ONE_AREA.fullmatch(variable)
        if "/" in variable and not one_area:
            return None
        groups = [one_area[1]] if one_area else [_SERIES, _SUMMARY, _GEOMETRY]
        areas = [area for name, area in self._areas.items() if not one_area or name == one_area[2]]
        for group in groups:
            paths = [f"{group}/{area.name}/{variable.rpartition('/')[2]}" for area in areas]
            if areas and all(path in self for path in paths):
                shapes = [self.dataset(path).shape for path in paths]
                rows = shapes[0][:-1]
                fits = shapes == [(*rows, area.stored_cells) for area in areas]
                return (group, areas, paths) if fits and len(rows) <= 1 else None
        return None

    def variable(self, variable: str | int) -> FileVariable:
        found = self._paths(str(variable))
        if not found:
            return super().variable(variable)
        group, areas, paths = found
        datasets = [self.dataset(path) for path in paths]
        row = 0 if group == _SUMMARY and datasets[0].ndim == 2 else None
        values = _OverAreas(datasets, areas, row)
        cells = _CELLS if len(areas) == len(self._areas) else f"{_CELLS} {list(self._areas).index(areas[0].name)}"
        return FileVariable(("time", cells)[-len(values.shape) :], values)

    def units(self, variable: str | int) -> str | None:
        is_height = str(variable).endswith(("Water Surface", "Depth", _BED))
        return self._length_unit if is_height else None

    def crs_of(self, variable: str | int) -> str | None:
        return self.crs

    def native_grid(self, dims: Sequence[str], crs: str | None) -> Grid | None:
        if len(dims) != 1 or not dims[0].startswith(_CELLS):
            return None
        areas = list(self._areas.values())
        if dims[0] != _CELLS:
            areas = [areas[int(dims[0].removeprefix(_CELLS))]]
        grid = building.on_mesh(Mesh.joined([area.mesh for area in areas]), on_nodes=False)
        centres = np.concatenate([area.centres() for area in areas])
        return cf.in_system(replace(grid, points=centres, coordinate_unit=units.metres_in(self._length_unit)), crs)

    def _check_run(self, reader: Reader) -> None:
        version = re.search(r"(\d+)[.\d]*", self._attribute("File Version"))
        if version and version[1] not in _KNOWN_VERSIONS and not reader.format:
            raise RunFailure(
                f"{self.name} is of HEC-RAS version {version[0]}, and only 5 and 6 are known. To read it as those, set "
                'format = "hecras", and compare a map with RAS Mapper\'s'
            )
        if not self.has_group(_OUTPUT):
            raise RunFailure(f"{self.name} has no results of an unsteady run; name a plan's, such as plan.p01.hdf")
        if self.has_group("Results/Unsteady/Summary"):
            solution = cf.text_of(self._variables["Results/Unsteady/Summary"].attrs.get("Solution"))
            if solution and "success" not in solution.lower():
                raise RunFailure(f'{self.name} says that the run did not finish: "{solution[:100]}"')

    def _records(self, name: str) -> Records | None:
        if not self._paths(name):
            return None
        clock = "time" if "time" in self.variable(name).dims else None
        return arrays.records_of(self, name, clock)

    def _speeds(self) -> Records | None:
        of_areas = list(filter(None, (area.speeds() for area in self._areas.values())))
        if len(of_areas) < len(self._areas):
            return None
        length = min(records.length for records in of_areas)
        return Records(length, lambda step: np.concatenate([records.at(step) for records in of_areas]))

    def water(self, reader: Reader) -> Water:
        self.refuse_keys(reader, "variable", "bed")
        grid = self.native_grid([_CELLS], reader.crs or self.crs)
        assert grid
        self._check_run(reader)
        metres = units.factor(self._length_unit, "m")
        bed = self._records(_BED)
        level = self._records("Water Surface")
        highest = self._records("Maximum Water Surface")
        speed = self._speeds() if "speed" in str(reader.quantity) else None
        return Water(
            grid=grid,
            advice="have the plan write Water Surface and Face Velocity at its mapping output interval",
            times=lambda: _DAY * selection.values_of(self.variable(_TIME), {}, f"the time in {self.name}"),
            bed=bed and bed.scaled(metres),
            level=level and level.scaled(metres),
            speed=speed and speed.scaled(metres),
            tracked={"max_level": highest.scaled(metres)} if highest else {},
            has_lowest_points=True,
        )


OPEN = HecRas
