"""Reading a file of depth-damage curves, and their units."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlmf_hpc.config.damage import CurveKeys
from mlmf_hpc.errors import InputError
from mlmf_hpc.fields import units
from mlmf_hpc.impacts import names
from mlmf_hpc.impacts.curve_layouts import HEADING, WrittenCurve, find_curves
from mlmf_hpc.impacts.inventory import Curve
from mlmf_hpc.impacts.names import Part
from mlmf_hpc.impacts.table import Table
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.cells import is_value, remark_text

# In metres. Published curves end at 6 to 10 m, and one in centimetres passes this at half a metre.
_DEEPEST = 50
# Curves in feet still rise at several depths beyond this number, and those in metres do not.
_USUAL_DEEPEST = 10
_PERCENT = re.compile(r"%|per ?cent|(?<![a-z])pct(?![a-z])", re.IGNORECASE)
# A remark about the depths' unit, such as #UNIT=feet or "Depths are in cm".
_ABOUT_DEPTHS = re.compile(r"(?<![a-z])(units?|depths?)(?![a-z])(?P<rest>[^,;]*[,;]?[^,;]*)", re.IGNORECASE)
# The label that a column's name gives once the part is taken off, as house of house_contents.
HEADING_LESS_PART = " "


class FieldUnits(NamedTuple):
    """Of the depths that the curves are applied to, as far as they are known before any run."""

    of_output: str | None = None
    of_model: str | None = None


class CurveFile:
    def __init__(self, path: Path, keys: CurveKeys, field: FieldUnits) -> None:
        """A file that states no unit is in metres, unless the field's units leave that in doubt."""
        self.name = path.name
        self.keys = keys
        self.table = _table(path, keys)
        self.layout = find_curves(self.table, keys)
        self.written = [_with_part_taken_off(curve) for curve in self.layout.curves]
        self.parts = [_part_of(curve) for curve in self.written]
        self.depth_unit = self._stated_unit() or self._assumed_unit(field)
        self.damage_units = self._damage_units()
        self._contents: CurveFile | None = None
        self.highest = max(self.curve(position).damages.max() for position in range(len(self.written)))

    def add_contents(self, other: "CurveFile") -> None:
        """All curves of the other file are for contents."""
        if units.factor(other.depth_unit, self.depth_unit) != 1 or other.damage_units != self.damage_units:
            raise InputError(f"{other.name} and {self.name} have different units; give both the same")
        self._contents = other
        self.written += other.written
        self.parts += [Part.CONTENTS] * len(other.written)
        self.highest = max(self.highest, other.highest)

    @property
    def captions(self) -> str:
        """All that may say what the damages are in."""
        return " ".join(dict.fromkeys(curve.caption for curve in self.written))

    @property
    def warnings(self) -> list[str]:
        """A header of depths or of codes is no surprise here."""
        kept = [text for text in self.table.warnings if "though it holds values" not in text]
        return [f"{self.name}: " + text for text in kept] + (self._contents.warnings if self._contents else [])

    @property
    def _remarks(self) -> list[str]:
        """Without the header and the row of units, which name columns."""
        texts = [remark_text(line) for line in self.table.remarks]
        named = [name for name in self.table.columns if not name.startswith("column")]
        headers = [row for row, text in enumerate(texts) if named and all(name in text for name in named)]
        return texts[: headers[-1]] if headers else texts

    def _stated_unit(self) -> str | None:
        layout = self.layout
        if layout.depth_unit and not names.length_unit_in(layout.depth_unit):
            raise self._unit_error(layout.depth_unit)
        about_depths = [match["rest"] for match in map(_ABOUT_DEPTHS.search, self._remarks) if match]
        in_cells = [name for name in self.table.columns if re.fullmatch(r"(depth)?units?", names.squashed(name))]
        texts = [layout.depth_name, layout.depth_unit, *about_depths]
        texts += [word for name in in_cells for word in self.table.words(name).words if units.metres_in(word)]
        in_file = [names.length_unit_in(names.without_areas(text)) for text in texts]
        stated = {units.metres_in(unit): unit for unit in (*in_file, self.keys.units) if unit}
        if len(stated) > 1:
            raise self._unit_error(" and ".join(stated.values()))
        return next(iter(stated.values()), None)

    def _unit_error(self, unit: str) -> InputError:
        by_key = Message(", with {--units}") if self.keys.units else ""
        return InputError(
            f"{self.name} gives {self.layout.depth_name} the unit {unit}"
            + by_key
            + "; give it one unit out of m, cm, mm, ft and in"
        )

    def _assumed_unit(self, field: FieldUnits) -> str:
        question = Message("give its unit, as in {--units ft} or {--units m}")
        depths = np.unique(np.concatenate([curve.depths for curve in self.written]))
        # One far point, at up to 100 m, often closes a curve.
        is_closed = len(depths) > 2 and depths[-2] <= _USUAL_DEEPEST and depths[-1] <= 2 * _DEEPEST
        if np.abs(depths).max() > _DEEPEST and not is_closed:
            raise InputError(
                f"{self.name} has a depth of {depths[-1]:g}, which is beyond {_DEEPEST} m, and states no unit; "
                + Message("give it, as in {--units cm}")
            )
        is_field_metric = units.metres_in(field.of_output) in (None, 1)
        if not is_field_metric and units.metres_in(field.of_model) != 1:
            raise InputError(
                f"{self.name} states no unit for its depths, and the field is in {field.of_output}; " + question
            )
        looks_like_feet = (depths > _USUAL_DEEPEST).sum() >= 3 or (depths <= -2).sum() >= 3
        if looks_like_feet and self.layout.kind != "columns":
            raise InputError(
                f"{self.name} states no unit for its depths, which run from {depths[0]:g} to {depths[-1]:g} as if in "
                "feet; " + question
            )
        if looks_like_feet or self.layout.kind == "rows" or not is_field_metric:
            self.table.warnings.append(
                f"it states no unit, so its depths from {depths[0]:g} to {depths[-1]:g} are taken as metres; "
                + question
            )
        return "m"

    def _damage_units(self) -> str:
        """As the key `damage_units` words them. Empty if the file does not say, and a column may still be in %."""
        captions = [curve.caption for curve in self.written]
        highest = max(curve.damages.max() for curve in self.written)
        remarks = " ".join(self._remarks) if highest > 1 else ""
        areas = {names.per_area_in(text) for text in captions}
        if areas == {None}:
            areas = {names.per_area_in(remarks)}
        given = self.keys.damage_units
        if given and areas != {None}:
            areas = {*filter(None, areas), given.removeprefix("per ")}
        if len(set(map(units.square_metres_in, areas))) > 1:
            stated = " and ".join(sorted(area or "none" for area in areas))
            cure = Message("correct {--damage-units}") if given else Message("choose the curves with {--damage}")
            raise InputError(f"{self.name} gets different units of area for its damage ({stated}); " + cure)
        area = areas.pop()
        if given or area:
            return given or f"per {area}"
        if _PERCENT.search(remarks) and highest <= 100:
            return "%"
        if highest > 1 and all(names.CURRENCY.search(text) and not _PERCENT.search(text) for text in captions):
            return "amount"
        return ""

    def curve(self, position: int) -> Curve:
        """Per m² if it is for an area, and as a share if it is in %."""
        written = self.written[position]
        damages = written.damages
        if self.damage_units == "%" or (not self.damage_units and _PERCENT.search(written.caption)):
            damages = damages / 100
        if self.damage_units.startswith("per "):
            damages = damages / units.factor(self.damage_units.removeprefix("per "), "m2")
        return Curve.through(self.name_of(position), written.depths * units.factor(self.depth_unit, "m"), damages)

    def name_of(self, position: int) -> str:
        labels = {name: word for name, word in self.written[position].labels.items() if name != HEADING_LESS_PART}
        if self.layout.kind == "columns":
            return labels[HEADING]
        words = [word for name, word in labels.items() if name != HEADING and not names.part_named(word)]
        part = self.parts[position]
        return " ".join(words[:2] + ([part.name.lower()] if part else []))

    def has_curves_for(self, part: Part) -> bool:
        return part in self.parts


def _table(path: Path, keys: CurveKeys) -> Table:
    """The reader takes a header such as ",11,12" for a row."""
    options = keys.read_options()
    table = Table.of_text(path, options)
    assert table.text
    first_cells = table.words(next(iter(table.columns)))
    if not table.text.has_header and options.header_line is None and not is_value(first_cells.words[0]):
        table = Table.of_text(path, replace(options, header_line=int(table.lines[0])))
    return table.selected()


def _with_part_taken_off(curve: WrittenCurve) -> WrittenCurve:
    part, rest = names.split_part(curve.labels.get(HEADING, ""))
    if not part:
        return curve
    return curve._replace(labels=curve.labels | {HEADING_LESS_PART: rest})


def _part_of(curve: WrittenCurve) -> Part | None:
    named = (names.part_named(word) for name, word in curve.labels.items() if name != HEADING_LESS_PART)
    return next(filter(None, named), None) or names.split_part(curve.labels.get(HEADING, ""))[0]
