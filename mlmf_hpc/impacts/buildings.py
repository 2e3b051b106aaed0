"""Reading a file of buildings: their values, types and floors."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.damage import ExposureKeys
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.fields import units
from mlmf_hpc.impacts import layers, names, places, standards
from mlmf_hpc.impacts.curve_file import CurveFile, NoCurve
from mlmf_hpc.impacts.inventory import Exposure, Inventory, OwnColumns, Reading
from mlmf_hpc.impacts.names import Part
from mlmf_hpc.messages import Message, Option

# In metres. Houses on piles stand up to 4 or 5 m high, so if most floors are higher, they are levels above a datum.
_HIGHEST_USUAL_FLOOR = 6
# In metres. No single floor that a flood study needs is higher, but the code 99 is, even in feet.
_HIGHEST_FLOOR = 30
# OED's code for an unknown floor is -999, and other files use more nines.
_UNKNOWN_FLOOR = -99
# A shapefile cuts a name to this many characters.
_SHAPEFILE_NAME = 10


class BuildingFile:
    def __init__(self, folder: Path, keys: ExposureKeys, curves: CurveFile) -> None:
        self._folder = folder
        self._keys = keys
        self._curves = curves
        self._table = layers.read_table(folder / keys.file, keys.read_options(), None if keys.places else keys.layer)
        self._name = self._table.path.name
        self._spelt = set(map(names.squashed, self._table.columns))
        self._used: dict[str, str] = {}  # columns, by their key

    def inventory(self) -> Inventory:
        table = self._table
        coordinates = [] if self._keys.places else places.coordinate_columns(table, self._keys)
        measured = [name for key in ("value", "floor") for name in self._candidates(key)[:1]]
        table.parse(coordinates + [name for name in measured if table.looks_numeric(name)])
        located = places.read_places(table, self._keys, self._folder)
        damage_units = self._curves.damage_units or self._unstated_damage_units()
        values = self._values(damage_units, located)
        positions = [self._curve_positions(part, own > 0) for part, own in values.items()]
        used_curves, curve_numbers = np.unique(positions, return_inverse=True)
        floors, floor_units = self._floors()
        self._warn_of_unused_columns(damage_units, coordinates)
        warnings = tuple(f"{self._name}: " + warning for warning in table.warnings)
        return Inventory(
            file_name=self._name,
            curves=[self._curves.curve(position) for position in used_curves],
            exposure=Exposure(
                points=located.points,
                crs=located.crs,
                floors=floors,
                values=np.array(list(values.values())),
                curves=curve_numbers.reshape(len(values), -1).astype(np.int32),
            ),
            reading=Reading(
                columns={"places": located.source} | self._used,
                curve_units=self._curves.depth_unit,
                damage_units=damage_units,
                floor_units=floor_units,
                warnings=warnings,
                multiple=names.multiple_in(self._used.get("value", self._curves.captions)),
            ),
            floor_std=self._keys.floor_std * units.factor(floor_units, "m"),
            own=OwnColumns(table.own_columns(), located.footprints),
        )

    # Columns

    def _candidates(self, key: str) -> list[str]:
        """The column that this key names; or else those that have a known name for it, the likeliest first."""
        given = getattr(self._keys, key)
        if given is not None:
            return [self._table.find(given, Option(key))] if isinstance(given, str) else []
        matches: list[str] = []
        for known in standards.COLUMNS[key]:
            alike = [name for name in self._table.columns if _is_named(name, known)]
            # Of value and value_eur, the bare name is meant.
            alike = [name for name in alike if names.plain(name) == known][:1] or alike
            if len(alike) > 1 and not matches and key == "value":
                both = f"{alike[0]} and {alike[1]}"
                raise InputError(Message("{file} has both {both}; choose with {--value}", file=self._name, both=both))
            matches += alike
        return [name for name in dict.fromkeys(matches) if name not in self._used.values()]

    def _column(self, key: str) -> str | None:
        candidates = self._candidates(key)
        if candidates:
            self._used[key] = candidates[0]
        return self._used.get(key)

    def _unused(self, pattern: re.Pattern[str]) -> list[str]:
        """The columns of numbers with such a name, unless they are all 0."""
        table = self._table
        unused = [name for name in table.columns if name not in self._used.values() and table.looks_numeric(name)]
        alike = [name for name in unused if pattern.search(names.squashed(name)) and "unit" not in name.casefold()]
        return [name for name in alike if any(word.strip("0.,") for word in table.words(name).words)]

    def _warn_of_unused_columns(self, damage_units: str, coordinates: list[str]) -> None:
        advice = {standards.LIKE_A_VALUE: Message("{--value} and {--contents} name the values")}
        if self._keys.floor is None and "floor" not in self._used:
            advice[standards.LIKE_A_FLOOR] = Message("{--floor} names the floor's height above the ground")
        if damage_units == "amount":
            advice[standards.LIKE_AN_AREA] = Message('for a curve for each m², give curve.damage_units = "per m2"')
            advice[standards.LIKE_A_COUNT] = Message("each row counts as one building, so repeat it for several")
        for pattern, cure in advice.items():
            unused = [name for name in self._unused(pattern) if name not in coordinates]
            if unused:
                verb = "is" if len(unused) == 1 else "are"
                self._table.warnings.append(
                    f"{some(unused, 8)} {verb} not used; " + cure + Message(", and {--ignore} leaves a column out")
                )
        method = next((name for name in self._table.columns if names.squashed(name).startswith("extract")), None)
        if method and "area" in self._table.words(method).words:
            self._table.warnings.append(f"{method} is not used; each building gets the depth at its centre")

    # Values

    def _unstated_damage_units(self) -> str:
        """Curves give shares if the buildings have values, and otherwise amounts."""
        highest = self._curves.highest
        if self._candidates("value") and highest > 1:
            raise above_one(self._curves)
        if highest <= 1 or (highest <= 100 and self._unused(standards.LIKE_A_VALUE)):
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

    def _values(self, damage_units: str, located: places.Places) -> dict[Part, Array]:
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
        column = self._used["contents" if part is Part.CONTENTS and "contents" in self._used else "value"]
        per_area = names.per_area_in(f"{column} {self._table.unit(column)}")
        if not per_area and not self._keys.area:
            return 1.0
        if not per_area:
            self._table.warnings.append(f"{column} is taken to be for each m², since exposure.area is given")
        return self._areas(located, per_area or "m2", column) / units.factor(per_area, "m2")

    def _money(self) -> dict[Part, Array]:
        """Contents are added unasked only if they have curves of their own, and no `value` was chosen."""
        column = self._column("value")
        if not column:
            numeric = [name for name in self._table.columns if self._table.looks_numeric(name)]
            candidates = some(self._unused(standards.LIKE_A_VALUE) or numeric, 12)
            cure = Message("name the one with what each building is worth with {--value}, out of {all}", all=candidates)
            if self._table.shapes is not None:
                cure += Message(". If the values are in another file, give that as {--file} and this one as {--places}")
            raise InputError(f"{self._name} has no column named value; " + cure)
        self._check_currency()
        self._table.check_thousands(column)
        values = self._not_negative(column, self._table.complete_numbers(column))
        if names.squashed(column) in standards.COLUMNS["contents"] and not self._keys.contents:
            return {Part.CONTENTS: values}
        has_curves = self._curves.has_curves_for(Part.CONTENTS)
        numbered = [name for name in self._candidates("contents_type") if _has_own_numbers(name)]
        if numbered and not has_curves:
            problem = (
                f"{numbered[0]} numbers curves of contents, and {self._curves.name} has none; give their file as "
                "curve.contents_file"
            )
            if self._keys.contents:
                raise InputError(f"{self._name}: {problem}")
            if not self._keys.value:
                self._table.warnings.append(problem)
        has_curves = has_curves or (not numbered and bool(self._candidates("contents_type")))
        is_wanted = self._keys.contents or (has_curves and not self._keys.value)
        contents = self._column("contents") if is_wanted else None
        if not contents:
            return {Part.STRUCTURE: values}
        of_contents = self._not_negative(contents, self._gaps_as_zero(contents, self._table.numbers(contents)))
        return {Part.STRUCTURE: values, Part.CONTENTS: of_contents}

    def _check_currency(self) -> None:
        for name in self._table.columns:
            currencies = list(filter(None, self._table.words(name).words)) if "currency" in name.casefold() else []
            if len(set(map(str.casefold, currencies))) > 1:
                raise InputError(
                    f"{self._name} has values in {some(currencies)}, by its column {name}; "
                    + Message("convert them to one currency, and leave that column out with {--ignore}")
                )

    def _not_negative(self, column: str, values: Array) -> Array:
        cure = "but cannot be negative; if it marks a gap, fill it in, or take the line out"
        self._table.refuse(column, values < 0, cure)
        return values

    def _gaps_as_zero(self, column: str, values: Array) -> Array:
        gaps = np.count_nonzero(~np.isfinite(values))
        if gaps:
            self._table.warnings.append(f"{column} is missing for {gaps:,} of the buildings, and counts as 0 there")
        return np.where(np.isfinite(values), values, 0.0)

    def _areas(self, located: places.Places, per_area: str, needed_by: str) -> Array:
        """In m²."""
        column = self._column("area")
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
                    file=self._name,
                )
            )
        self._used["area"] = "the footprints"
        return of_footprints

    def _square_metres_in(self, column: str, assumed: str) -> Array | float:
        stated = self._keys.area_units or names.area_unit_in(f"{column} {self._table.unit(column)}")
        if stated:
            return units.factor(stated, "m2")
        if self._spelt >= standards.OF_OED:
            return self._coded_units("floorareaunit", standards.OED_AREAS, units.square_metres_in)
        if self._spelt >= standards.OF_HAZUS:
            return units.factor("ft2", "m2")
        self._table.warnings.append(
            Message("{name} states no unit, and is taken as {unit}; {--area-units} gives it", name=column, unit=assumed)
        )
        return units.factor(assumed, "m2")

    def _coded_units(self, known: str, codes: dict[int, str], size_of: Callable[[str], float | None]) -> Array:
        """The size of each row's unit, in OED."""
        default = next(iter(codes))
        numbers = np.full(len(self._table), default)
        column = next((name for name in self._table.columns if names.squashed(name) == known), None)
        if column:
            numbers = np.nan_to_num(self._table.numbers(column), nan=default)
            meanings = " or ".join(f"{code} for {unit}" for code, unit in codes.items())
            self._table.refuse(column, ~np.isin(numbers, list(codes)), f"which is no unit of OED; give {meanings}")
        return np.select([numbers == code for code in codes], [size_of(unit) or 1.0 for unit in codes.values()])

    # Types

    def _curve_positions(self, part: Part, has_value: Array) -> Array:
        """By the first column of types for which the curves suffice. A building with no value needs no curve."""
        key = "type"
        if part is Part.CONTENTS and self._candidates("contents_type"):
            key = "contents_type"
        candidates = [self._used[key]] if key in self._used else self._candidates(key)
        if not candidates:
            texts = some([name for name in self._table.columns if not self._table.looks_numeric(name)], 12)
            cure = f"name their column with exposure.type{f' (out of {texts})' if texts else ''}, or "
            return np.full(len(self._table), self._curves.only_curve(part, self._name, cure))
        if not has_value.any():
            has_value = np.ones(len(has_value), bool)
        are_of_structure = part is Part.CONTENTS and key in self._used
        aside = ""
        if part is Part.CONTENTS and "contents" in self._used and not self._keys.contents:
            aside = f'. To leave the contents out, give exposure.value = "{self._used["value"]}"'
        errors = []
        for column in candidates:
            cells = self._table.words(column)
            codes, first_rows = np.unique(cells.codes[has_value], return_index=True)
            try:
                positions = self._curves.curves_of(cells.words[codes].tolist(), part, are_of_structure)
            except NoCurve as lack:
                row = int(np.flatnonzero(has_value)[first_rows[lack.position]])
                errors.append(self._table.error(row, lack.problem + aside))
                continue
            if errors:
                self._table.warnings.append(
                    Message(
                        "the types are taken from {column}, since {curves} has no single curve for each of those in "
                        "{first}; {--type} names the column",
                        column=column,
                        curves=self._curves.name,
                        first=candidates[0],
                    )
                )
            self._used[key] = column
            by_code = np.full(len(cells.words), positions[0])
            by_code[codes] = positions
            return by_code[cells.codes]
        raise errors[0]

    # Floors

    def _floors(self) -> tuple[Array, str | None]:
        """In metres, and the unit that they were given in."""
        keys = self._keys
        column = self._column("floor") or self._floor_with_a_unit()
        if not column:
            height = float(keys.floor or 0)
            if not height and not keys.floor_std:
                return np.zeros(len(self._table)), None
            unit = keys.floor_units or self._assumed_floor_unit("the floor")
            return np.full(len(self._table), height * units.factor(unit, "m")), unit
        heights = self._table.numbers(column)
        heights = self._gaps_as_zero(column, np.where(heights <= _UNKNOWN_FLOOR, np.nan, heights))
        stated = self._stated_floor_unit(column)
        if stated is None and self._spelt >= standards.OF_OED:
            metres = self._coded_units("firstfloorheightunit", standards.OED_LENGTHS, units.metres_in)
            unit = "m" if (metres == 1).all() else "ft"
            floors = heights * metres
        else:
            unit = stated or self._assumed_floor_unit(column, is_needed=bool(heights.any() or keys.floor_std))
            floors = heights * units.factor(unit, "m")
        is_high = floors > _HIGHEST_USUAL_FLOOR
        if is_high.mean() > 0.5:
            raise InputError(
                f"{self._name}: {column} is typically {np.median(heights):.5g} {unit}, which is too high for a floor; "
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
                return self._used.setdefault("floor", name)
        return None

    def _stated_floor_unit(self, column: str) -> str | None:
        in_file = names.length_unit_in(f"{column} {self._table.unit(column)}")
        given = self._keys.floor_units
        if in_file and given and units.factor(in_file, given) != 1:
            raise InputError(
                Message(
                    "{file} has {column} in {unit}, but {--floor-units} is {given}; correct one of them",
                    file=self._name,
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
            raise InputError(f"{self._name} states no unit for {what}, the floor's height; " + question)
        self._table.warnings.append(f"{what} has no unit, and is taken to be in {unit}, like the curves; " + question)
        return unit


def above_one(curves: CurveFile) -> InputError:
    return InputError(
        f"{curves.name} reaches {curves.highest:g}, but a curve gives the share of a value that is lost, from 0 to 1; "
        'if these are percentages, put % in the column\'s name, or give curve.damage_units = "%"'
    )


def _has_own_numbers(name: str) -> bool:
    return any(_is_named(name, known) for known in standards.OWN_NUMBERS_OF_CONTENTS)


def _is_named(name: str, known: str) -> bool:
    squashed = names.squashed(name)
    is_cut = len(name) == _SHAPEFILE_NAME and len(squashed) >= _SHAPEFILE_NAME - 1 and name[-1] not in ")]"
    return squashed == known or (is_cut and known.startswith(squashed))
