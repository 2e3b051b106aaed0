"""The heights of buildings' floors, and their unit."""

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.fields import units
from mlmf_hpc.impacts import names, standards
from mlmf_hpc.impacts.building_columns import BuildingColumns
from mlmf_hpc.impacts.curve_file import CurveFile
from mlmf_hpc.messages import Message

# In metres. Houses on piles stand up to 4 or 5 m high, so if most floors are higher, they are levels above a datum.
_HIGHEST_USUAL_FLOOR = 6
# In metres. No single floor that a flood study needs is higher, but the code 99 is, even in feet.
_HIGHEST_FLOOR = 30
# OED's code for an unknown floor is -999, and other files use more nines.
_UNKNOWN_FLOOR = -99


class BuildingFloors:
    def __init__(self, columns: BuildingColumns, curves: CurveFile) -> None:
        self._columns = columns
        self._table = columns.table
        self._keys = columns.keys
        self._curves = curves

    def heights(self) -> tuple[Array, str | None]:
        """In metres, and the unit that they were given in."""
        keys = self._keys
        column = self._columns.column("floor") or self._floor_with_a_unit()
        if not column:
            height = float(keys.floor or 0)
            if not height and not keys.floor_std:
                if keys.floor_units and keys.floor is None:
                    self._table.warnings.append(Message("{--floor-units} is not used; name the column with {--floor}"))
                return np.zeros(len(self._table)), None
            unit = keys.floor_units or self._assumed_floor_unit("the floor")
            return np.full(len(self._table), height * units.factor(unit, "m")), unit
        heights = self._table.numbers(column)
        heights = self._columns.gaps_as_zero(column, np.where(heights <= _UNKNOWN_FLOOR, np.nan, heights))
        stated = self._stated_floor_unit(column)
        if stated is None and self._columns.spelt >= standards.OF_OED:
            metres = self._columns.coded_units("firstfloorheightunit", standards.OED_LENGTHS, units.metres_in)
            unit = "m" if (metres == 1).all() else "ft"
            floors = heights * metres
        else:
            unit = stated or self._assumed_floor_unit(column, is_needed=bool(heights.any() or keys.floor_std))
            floors = heights * units.factor(unit, "m")
        is_high = floors > _HIGHEST_USUAL_FLOOR
        if is_high.mean() > 0.5:
            raise InputError(
                f"{self._columns.file_name}: {column} is typically {np.median(heights):.5g} {unit}, "
                "which is too high for a floor; "
                + Message("give heights above the ground, with their {--floor-units}, or {--floor} = 0 for none")
            )
        cure = Message("which is too high for a floor; if it marks a gap, list it in {--missing}")
        self._table.refuse(column, floors > _HIGHEST_FLOOR, cure)
        return floors, unit

    def _floor_with_a_unit(self) -> str | None:
        """A column that is called just floor may count storeys."""
        if self._keys.floor is not None:
            return None
        for name in self._table.columns:
            if names.squashed(name) == "floor" and self._stated_floor_unit(name):
                return self._columns.used.setdefault("floor", name)
        return None

    def _stated_floor_unit(self, column: str) -> str | None:
        in_file = names.length_unit_in(f"{column} {self._table.unit(column)}")
        given = self._keys.floor_units
        if in_file and given and units.factor(in_file, given) != 1:
            raise InputError(
                Message(
                    "{file} has {column} in {unit}, but {--floor-units} is {given}; correct one of them",
                    file=self._columns.file_name,
                    column=column,
                    unit=in_file,
                    given=given,
                )
            )
        is_in_feet = names.squashed(column) in standards.FLOORS_IN_FEET
        return given or in_file or ("ft" if is_in_feet else None)

    def _assumed_floor_unit(self, what: str, is_needed: bool = True) -> str:
        unit = self._curves.depth_unit
        if not is_needed:
            return unit
        question = Message("give its unit, as in {--floor-units ft} or {--floor-units m}")
        if names.squashed(what) in standards.FLOORS_IN_ANY_UNIT and units.metres_in(unit) == 1:
            raise InputError(f"{self._columns.file_name} states no unit for {what}, the floor's height; " + question)
        self._table.warnings.append(f"{what} has no unit, and is taken to be in {unit}, like the curves; " + question)
        return unit
