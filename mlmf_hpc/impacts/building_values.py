"""What each building's curves are multiplied by: its worth, its area, or 1."""

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.fields import units
from mlmf_hpc.impacts import names, places, standards
from mlmf_hpc.impacts.building_columns import BuildingColumns, is_named
from mlmf_hpc.impacts.curve_file import CurveFile
from mlmf_hpc.impacts.names import Part
from mlmf_hpc.messages import Message, Option


class BuildingValues:
    def __init__(self, columns: BuildingColumns, curves: CurveFile) -> None:
        self._columns = columns
        self._table = columns.table
        self._keys = columns.keys
        self._curves = curves

    def unstated_damage_units(self) -> str:
        """Curves give shares if the buildings have values, and otherwise amounts."""
        highest = self._curves.highest
        if self._columns.candidates("value") and highest > 1:
            raise above_one(self._curves)
        if highest <= 1 or (highest <= 100 and self._columns.unused(standards.LIKE_A_VALUE)):
            return "share"
        if highest <= 100:
            self._table.warnings.append(
                Message(
                    "it has no column of values, so {curves} is taken to give amounts of up to {highest:g} for each "
                    'building; if those are percentages, give {--value} and curve.damage_units = "%"',
                    curves=self._curves.name,
                    highest=highest,
                )
            )
        return "amount"

    def by_part(self, damage_units: str, located: places.Places) -> dict[Part, Array]:
        if damage_units in ("share", "%"):
            return {part: values * self._scale_of(part, located) for part, values in self._money().items()}
        for key in ("value", "contents"):
            if getattr(self._keys, key):
                raise InputError(
                    Message(
                        "{curves} gives amounts and not shares, so {option} would not be used; leave it out",
                        curves=self._curves.name,
                        option=Option(key),
                    )
                )
        scale = np.ones(len(self._table))
        if damage_units != "amount":
            scale = self._areas(located, damage_units.removeprefix("per "), self._curves.name)
        parts = [part for part in (Part.STRUCTURE, Part.CONTENTS) if self._curves.has_curves_for(part)]
        return dict.fromkeys(parts or [Part.STRUCTURE], scale)

    def _scale_of(self, part: Part, located: places.Places) -> Array | float:
        """The building's area, in the value's own unit, if that value is for each unit of area."""
        column = self._columns.used[
            "contents" if part is Part.CONTENTS and "contents" in self._columns.used else "value"
        ]
        per_area = names.per_area_in(f"{column} {self._table.unit(column)}")
        if not per_area and not self._keys.area:
            return 1.0
        if not per_area:
            self._table.warnings.append(f"{column} is taken to be for each m², since exposure.area is given")
        return self._areas(located, per_area or "m2", column) / units.factor(per_area, "m2")

    def _money(self) -> dict[Part, Array]:
        """Contents are added unasked only if they have curves of their own, and no `value` was chosen."""
        column = self._columns.column("value")
        if not column:
            numeric = [name for name in self._table.columns if self._table.looks_numeric(name)]
            candidates = some(self._columns.unused(standards.LIKE_A_VALUE) or numeric, 12)
            cure = Message("name the one with what each building is worth with {--value}, out of {all}", all=candidates)
            if self._table.shapes is not None:
                cure += Message(". If the values are in another file, give that as {--file} and this one as {--places}")
            raise InputError(f"{self._columns.file_name} has no column named value; " + cure)
        self._check_currency()
        self._table.check_thousands(column)
        values = self._not_negative(column, self._table.complete_numbers(column))
        if names.squashed(column) in standards.COLUMNS["contents"] and not self._keys.contents:
            return {Part.CONTENTS: values}
        has_curves = self._curves.has_curves_for(Part.CONTENTS)
        numbered = [name for name in self._columns.candidates("contents_type") if _has_own_numbers(name)]
        if numbered and not has_curves:
            problem = (
                f"{numbered[0]} numbers curves of contents, and {self._curves.name} has none; give their file as "
                "curve.contents_file"
            )
            if self._keys.contents:
                raise InputError(f"{self._columns.file_name}: {problem}")
            if not self._keys.value:
                self._table.warnings.append(problem)
        has_curves = has_curves or (not numbered and bool(self._columns.candidates("contents_type")))
        is_wanted = self._keys.contents or (has_curves and not self._keys.value)
        contents = self._columns.column("contents") if is_wanted else None
        if not contents:
            return {Part.STRUCTURE: values}
        of_contents = self._not_negative(contents, self._columns.gaps_as_zero(contents, self._table.numbers(contents)))
        return {Part.STRUCTURE: values, Part.CONTENTS: of_contents}

    def _check_currency(self) -> None:
        for name in self._table.columns:
            currencies = list(filter(None, self._table.words(name).words)) if "currency" in name.casefold() else []
            if len(set(map(str.casefold, currencies))) > 1:
                raise InputError(
                    f"{self._columns.file_name} has values in {some(currencies)}, by its column {name}; "
                    + Message("convert them to one currency, and leave that column out with {--ignore}")
                )

    def _not_negative(self, column: str, values: Array) -> Array:
        cure = "but cannot be negative; if it marks a gap, fill it in, or take the line out"
        self._table.refuse(column, values < 0, cure)
        return values

    def _areas(self, located: places.Places, per_area: str, needed_by: str) -> Array:
        """In m²."""
        column = self._columns.column("area")
        column = column if column in self._table.columns else None
        if column:
            areas = self._not_negative(column, self._table.complete_numbers(column))
            return areas * self._square_metres_in(column, per_area)
        of_footprints = located.areas()
        if of_footprints is None:
            raise InputError(
                Message(
                    "{needed_by} is for each unit of area, and {file} has no areas; name their column with "
                    "{--area}, or give footprints with a coordinate system",
                    needed_by=needed_by,
                    file=self._columns.file_name,
                )
            )
        self._columns.used["area"] = "the footprints"
        return of_footprints

    def _square_metres_in(self, column: str, assumed: str) -> Array | float:
        stated = self._keys.area_units or names.area_unit_in(f"{column} {self._table.unit(column)}")
        if stated:
            return units.factor(stated, "m2")
        if self._columns.spelt >= standards.OF_OED:
            return self._columns.coded_units("floorareaunit", standards.OED_AREAS, units.square_metres_in)
        if self._columns.spelt >= standards.OF_HAZUS:
            return units.factor("ft2", "m2")
        self._table.warnings.append(
            Message("{name} states no unit, and is taken as {unit}; {--area-units} gives it", name=column, unit=assumed)
        )
        return units.factor(assumed, "m2")


def above_one(curves: CurveFile) -> InputError:
    return InputError(
        f"{curves.name} reaches {curves.highest:g}, but a curve gives the share of a value that is lost, from 0 to 1; "
        'if these are percentages, put % in the column\'s name, or give curve.damage_units = "%"'
    )


def _has_own_numbers(name: str) -> bool:
    return any(is_named(name, known) for known in standards.OWN_NUMBERS_OF_CONTENTS)
