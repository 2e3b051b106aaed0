"""Reading a file of buildings, and giving each its curves."""

from pathlib import Path

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.damage import ExposureKeys
from mlmf_hpc.errors import some
from mlmf_hpc.fields import units
from mlmf_hpc.impacts import layers, names, places, standards
from mlmf_hpc.impacts.building_columns import BuildingColumns
from mlmf_hpc.impacts.building_floors import BuildingFloors
from mlmf_hpc.impacts.building_values import BuildingValues
from mlmf_hpc.impacts.curve_file import CurveFile
from mlmf_hpc.impacts.curve_matching import CurveMatcher, NoCurve
from mlmf_hpc.impacts.inventory import Exposure, Inventory, OwnColumns, Reading
from mlmf_hpc.impacts.names import Part
from mlmf_hpc.messages import Message

# The keys that may go unused, with the column that each is about.
_NEEDED_FOR = {"area": "area", "area_units": "area", "contents_type": "contents"}


class BuildingFile:
    def __init__(self, folder: Path, keys: ExposureKeys, curves: CurveFile) -> None:
        self._folder = folder
        self._keys = keys
        self._curves = curves
        self._matcher = CurveMatcher(curves)
        self._table = layers.read_table(folder / keys.file, keys.read_options(), None if keys.places else keys.layer)
        self._columns = BuildingColumns(self._table, keys)

    def inventory(self) -> Inventory:
        table = self._table
        coordinates = [] if self._keys.places else places.coordinate_columns(table, self._keys)
        measured = [name for key in ("value", "floor") for name in self._columns.candidates(key)[:1]]
        table.parse(coordinates + [name for name in measured if table.looks_numeric(name)])
        located = places.read_places(table, self._keys, self._folder)
        worth = BuildingValues(self._columns, self._curves)
        damage_units = self._curves.damage_units or worth.unstated_damage_units()
        values = worth.by_part(damage_units, located)
        positions = [self._curve_positions(part, own > 0) for part, own in values.items()]
        used_curves, curve_numbers = np.unique(positions, return_inverse=True)
        floors, floor_units = BuildingFloors(self._columns, self._curves).heights()
        self._warn_of_unused_columns(damage_units, coordinates)
        warnings = tuple(f"{self._columns.file_name}: " + warning for warning in table.warnings)
        return Inventory(
            file_name=self._columns.file_name,
            curves=[self._curves.curve(position) for position in used_curves],
            exposure=Exposure(
                points=located.points,
                crs=located.crs,
                floors=floors,
                values=np.array(list(values.values())),
                curves=curve_numbers.reshape(len(values), -1).astype(np.int32),
            ),
            reading=Reading(
                columns={"places": located.source} | self._columns.used,
                curve_units=self._curves.depth_unit,
                damage_units=damage_units,
                floor_units=floor_units,
                warnings=warnings,
                multiple=names.multiple_in(self._columns.used.get("value", self._curves.captions)),
            ),
            floor_std=self._keys.floor_std * units.factor(floor_units, "m"),
            own=OwnColumns(table.own_columns(), located.footprints),
        )

    def _warn_of_unused_columns(self, damage_units: str, coordinates: list[str]) -> None:
        advice = {standards.LIKE_A_VALUE: Message("{--value} and {--contents} name the values")}
        if self._keys.floor is None and "floor" not in self._columns.used:
            advice[standards.LIKE_A_FLOOR] = Message("{--floor} names the floor's height above the ground")
        if damage_units == "amount":
            advice[standards.LIKE_AN_AREA] = Message('for a curve for each m², give curve.damage_units = "per m2"')
            advice[standards.LIKE_A_COUNT] = Message("each row counts as one building, so repeat it for several")
        for pattern, cure in advice.items():
            unused = [name for name in self._columns.unused(pattern) if name not in coordinates]
            if unused:
                verb = "is" if len(unused) == 1 else "are"
                self._table.warnings.append(
                    f"{some(unused, 8)} {verb} not used; " + cure + Message(", and {--ignore} leaves a column out")
                )
        for key, needs in _NEEDED_FOR.items():
            if getattr(self._keys, key) is not None and needs not in self._columns.used:
                self._table.warnings.append(f"exposure.{key} is not used, since these files need no {needs}")
        method = next((name for name in self._table.columns if names.squashed(name).startswith("extract")), None)
        if method and "area" in self._table.words(method).words:
            self._table.warnings.append(f"{method} is not used; each building gets the depth at its centre")

    def _curve_positions(self, part: Part, has_value: Array) -> Array:
        """By the first column of types for which the curves suffice. A building with no value needs no curve."""
        key = "type"
        if part is Part.CONTENTS and self._columns.candidates("contents_type"):
            key = "contents_type"
        candidates = [self._columns.used[key]] if key in self._columns.used else self._columns.candidates(key)
        if not candidates:
            texts = some([name for name in self._table.columns if not self._table.looks_numeric(name)], 12)
            cure = f"name their column with exposure.type{f' (out of {texts})' if texts else ''}, or "
            return np.full(len(self._table), self._matcher.only_curve(part, self._columns.file_name, cure))
        if not has_value.any():
            has_value = np.ones(len(has_value), bool)
        are_of_structure = part is Part.CONTENTS and key in self._columns.used
        aside = ""
        if part is Part.CONTENTS and "contents" in self._columns.used and not self._keys.contents:
            aside = f'. To leave the contents out, give exposure.value = "{self._columns.used["value"]}"'
        errors = []
        for column in candidates:
            cells = self._table.words(column)
            codes, first_rows = np.unique(cells.codes[has_value], return_index=True)
            try:
                positions = self._matcher.curves_of(cells.words[codes].tolist(), part, are_of_structure)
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
            self._columns.used[key] = column
            by_code = np.full(len(cells.words), positions[0])
            by_code[codes] = positions
            return by_code[cells.codes]
        raise errors[0]
