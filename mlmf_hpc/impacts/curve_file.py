"""Reading a file of depth-damage curves: their units, and which of them each type of building follows."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlmf_hpc.config.damage import CurveKeys
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.fields import units
from mlmf_hpc.impacts import names
from mlmf_hpc.impacts.curve_layouts import HEADING, WrittenCurve, find_curves
from mlmf_hpc.impacts.inventory import Curve
from mlmf_hpc.impacts.names import Part
from mlmf_hpc.impacts.table import Table
from mlmf_hpc.messages import Message, Option
from mlmf_hpc.observations.cells import is_value, remark_text

# In metres. Published curves end at 6 to 10 m, and one in centimetres passes this at half a metre.
_DEEPEST = 50
# Curves in feet still rise at several depths beyond this number, and those in metres do not.
_USUAL_DEEPEST = 10
_PERCENT = re.compile(r"%|per ?cent|(?<![a-z])pct(?![a-z])", re.IGNORECASE)
# A remark about the depths' unit, such as #UNIT=feet or "Depths are in cm".
_ABOUT_DEPTHS = re.compile(r"(?<![a-z])(units?|depths?)(?![a-z])(?P<rest>[^,;]*[,;]?[^,;]*)", re.IGNORECASE)
# The label that a column's name gives once the part is taken off, as house of house_contents.
_HEADING_LESS_PART = " "


class FieldUnits(NamedTuple):
    """Of the depths that the curves are applied to, as far as they are known before any run."""

    of_output: str | None = None
    of_model: str | None = None


class NoCurve(Exception):
    """For the type at this position. The message says what the file lacks, and the cure."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(problem)
        self.position = position
        self.problem = problem


class CurveFile:
    def __init__(self, path: Path, keys: CurveKeys, field: FieldUnits) -> None:
        """A file that states no unit is in metres, unless the field's units leave that in doubt."""
        self.name = path.name
        self._keys = keys
        self._table = _table(path, keys)
        self._layout = find_curves(self._table, keys)
        self._type_column = self._table.find(keys.type, Option("type")) if keys.type else None
        self._written = [_with_part_taken_off(curve) for curve in self._layout.curves]
        self._parts = [_part_of(curve) for curve in self._written]
        self.stated_unit = self._stated_unit()
        self.depth_unit = self.stated_unit or self._assumed_unit(field)
        self.damage_units = self._damage_units()
        self._contents: CurveFile | None = None
        self.highest = max(self.curve(position).damages.max() for position in range(len(self._written)))

    def add_contents(self, other: "CurveFile") -> None:
        """All curves of the other file are for contents."""
        if units.factor(other.depth_unit, self.depth_unit) != 1 or other.damage_units != self.damage_units:
            raise InputError(f"{other.name} and {self.name} have different units; give both the same")
        self._contents = other
        self._written += other._written
        self._parts += [Part.CONTENTS] * len(other._written)
        self.highest = max(self.highest, other.highest)

    @property
    def captions(self) -> str:
        """All that may say what the damages are in."""
        return " ".join(dict.fromkeys(curve.caption for curve in self._written))

    @property
    def warnings(self) -> list[str]:
        """A header of depths or of codes is no surprise here."""
        kept = [text for text in self._table.warnings if "though it holds values" not in text]
        return [f"{self.name}: " + text for text in kept] + (self._contents.warnings if self._contents else [])

    # Units

    @property
    def _remarks(self) -> list[str]:
        """Without the header and the row of units, which name columns."""
        texts = [remark_text(line) for line in self._table.remarks]
        named = [name for name in self._table.columns if not name.startswith("column")]
        headers = [row for row, text in enumerate(texts) if named and all(name in text for name in named)]
        return texts[: headers[-1]] if headers else texts

    def _stated_unit(self) -> str | None:
        layout = self._layout
        if layout.depth_unit and not names.length_unit_in(layout.depth_unit):
            raise self._unit_error(layout.depth_unit)
        about_depths = [match["rest"] for match in map(_ABOUT_DEPTHS.search, self._remarks) if match]
        in_cells = [name for name in self._table.columns if re.fullmatch(r"(depth)?units?", names.squashed(name))]
        texts = [layout.depth_name, layout.depth_unit, *about_depths]
        texts += [word for name in in_cells for word in self._table.words(name).words if units.metres_in(word)]
        in_file = [names.length_unit_in(names.without_areas(text)) for text in texts]
        stated = {units.metres_in(unit): unit for unit in (*in_file, self._keys.units) if unit}
        if len(stated) > 1:
            raise self._unit_error(" and ".join(stated.values()))
        return next(iter(stated.values()), None)

    def _unit_error(self, unit: str) -> InputError:
        by_key = Message(", with {--units}") if self._keys.units else ""
        return InputError(
            f"{self.name} gives {self._layout.depth_name} the unit {unit}"
            + by_key
            + "; give it one unit out of m, cm, mm, ft and in"
        )

    def _assumed_unit(self, field: FieldUnits) -> str:
        question = Message("give its unit, as in {--units ft} or {--units m}")
        depths = np.unique(np.concatenate([curve.depths for curve in self._written]))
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
        if looks_like_feet and self._layout.kind != "columns":
            raise InputError(
                f"{self.name} states no unit for its depths, which run from {depths[0]:g} to {depths[-1]:g} as if in "
                "feet; " + question
            )
        if looks_like_feet or self._layout.kind == "rows" or not is_field_metric:
            self._table.warnings.append(
                f"it states no unit, so its depths from {depths[0]:g} to {depths[-1]:g} are taken as metres; "
                + question
            )
        return "m"

    def _damage_units(self) -> str:
        """As the key `damage_units` words them. Empty if the file does not say, and a column may still be in %."""
        captions = [curve.caption for curve in self._written]
        highest = max(curve.damages.max() for curve in self._written)
        remarks = " ".join(self._remarks) if highest > 1 else ""
        areas = {names.per_area_in(text) for text in captions}
        if areas == {None}:
            areas = {names.per_area_in(remarks)}
        given = self._keys.damage_units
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
        written = self._written[position]
        damages = written.damages
        if self.damage_units == "%" or (not self.damage_units and _PERCENT.search(written.caption)):
            damages = damages / 100
        if self.damage_units.startswith("per "):
            damages = damages / units.factor(self.damage_units.removeprefix("per "), "m2")
        return Curve.through(self._name_of(position), written.depths * units.factor(self.depth_unit, "m"), damages)

    def _name_of(self, position: int) -> str:
        labels = {name: word for name, word in self._written[position].labels.items() if name != _HEADING_LESS_PART}
        if self._layout.kind == "columns":
            return labels[HEADING]
        words = [word for name, word in labels.items() if name != HEADING and not names.part_named(word)]
        part = self._parts[position]
        return " ".join(words[:2] + ([part.name.lower()] if part else []))

    # Matching types

    def has_curves_for(self, part: Part) -> bool:
        return part in self._parts

    def _pool(self, part: Part) -> list[int]:
        """The curves of this part; or else those that name none; or else all."""
        of_part = [position for position, own in enumerate(self._parts) if own is part]
        unnamed = [position for position, own in enumerate(self._parts) if own is None]
        if part is Part.STRUCTURE:
            return sorted(of_part + unnamed) or list(range(len(self._parts)))
        return of_part or self._pool(Part.STRUCTURE)

    def only_curve(self, part: Part, exposure_name: str, type_cure: str) -> int:
        """For an exposure that has no types."""
        pool = self._pool(part)
        if "*" in self._keys.types:
            try:
                return self.curves_of([""], part)[0]
            except NoCurve as lack:
                raise InputError(f"{exposure_name} " + lack.problem) from None
        if len(pool) > 1:
            raise InputError(
                f"{self.name} has {len(pool):,} curves ({some(map(self._name_of, pool))}), and {exposure_name} has no "
                f"types; {type_cure}choose one curve with {self._choice(pool)}"
            )
        return pool[0]

    def _choice(self, positions: Sequence[int]) -> str:
        """The key that picks the first of these curves, or narrows them down."""
        labels = [self._written[position].labels for position in positions]
        differing = [name for name in labels[0] if len({other.get(name) for other in labels}) > 1]
        columns = [name for name in differing if name not in (HEADING, _HEADING_LESS_PART)]
        if columns:
            return f'curve.where = "{columns[0]}={labels[0][columns[0]]}", for example'
        if HEADING in differing:
            return f'curve.damage = "{labels[0][HEADING]}", for example'
        return "curve.first_line and curve.last_line, or take the others out"

    def _choice_for(self, word: str, positions: Sequence[int]) -> str:
        """Choosing rows by a label that no other type has would lose the other types' curves."""
        pool = self._pool(self._parts[positions[0]] or Part.STRUCTURE)
        for column, label in self._written[positions[0]].labels.items():
            if len(self._by_label(column, pool)) == len(pool) > len(positions) and not self._type_column:
                return (
                    f'curve.types = {{ "{word}" = "{label}" }}, for example, giving each type the {column} of its curve'
                )
        return self._choice(positions)

    def _translated(self, word: str) -> str:
        """By `curve.types`, in which an exact name comes before a pattern."""
        types = {pattern.casefold(): wanted for pattern, wanted in self._keys.types.items()}
        matching = (wanted for pattern, wanted in types.items() if fnmatchcase(word.casefold(), pattern))
        return names.type_name(types.get(word.casefold()) or next(matching, word))

    def _by_label(self, column: str, pool: Sequence[int]) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position in pool:
            if column in self._written[position].labels:
                positions.setdefault(names.type_name(self._written[position].labels[column]), []).append(position)
        positions.pop("", None)
        return positions

    def curves_of(self, words: Sequence[str], part: Part, are_of_structure: bool = False) -> list[int]:
        """For each type, by the label that the most of them have. One curve that has none of them serves all.

        `are_of_structure` if the types of the structure are to serve for another part too.
        """
        types = [self._translated(word) for word in words]
        pool = self._pool(part)
        columns = [self._type_column] if self._type_column else list(self._written[pool[0]].labels)
        choices = [(column, self._by_label(column, pool)) for column in columns]
        if self._layout.kind == "columns" and part is Part.STRUCTURE:  # A type may be called contents.
            choices.append((HEADING, self._by_label(HEADING, range(len(self._written)))))
        column, by_type = max(choices, key=lambda choice: sum(name in choice[1] for name in types), default=("", {}))
        is_by_number = column.casefold().endswith("id") and not set(types).isdisjoint(by_type)
        if are_of_structure and is_by_number and self.has_curves_for(part):
            # Hazus numbers each part's curves by themselves, so the same number is another kind of building.
            problem = f"has a curve's {column} for its structure, and none for its contents"
            raise NoCurve(0, f"{problem}; name their column with exposure.contents_type")
        empty = set(map(names.type_name, self._layout.empty))
        is_chosen = len(self._keys.damage) == 1 and self._layout.kind == "columns"
        if len(pool) == 1 and (is_chosen or set(types).isdisjoint([*by_type, *empty])):
            return pool * len(types)
        lacking = [position for position, name in enumerate(types) if name not in by_type]
        if lacking:
            for name in self._table.columns:
                if names.type_name(name) == types[lacking[0]]:
                    self._table.numbers(name)  # It names the cell that keeps this column from being a curve.
            spelt = [self._written[positions[0]].labels[column] for positions in by_type.values()]
            raise NoCurve(lacking[0], self._lack([words[i] for i in lacking], types[lacking[0]], spelt, empty))
        return [self._one_of(by_type[name], words[position], position) for position, name in enumerate(types)]

    def _lack(self, words: list[str], name: str, known: list[str], empty: set[str]) -> str:
        if not name:
            return "has no type; fill it in, or leave such rows out with exposure.where"
        problem = f"has the type {words[0]}, and {self.name} "
        if name in empty:
            return problem + "no numbers in that column; fill it in"
        problem += "no column of that name" if self._layout.kind == "columns" else "no curve of that name"
        if len(words) > 1:
            problem += f" (nor for {some(words[1:], 8)})"
        nearest = difflib.get_close_matches(words[0], known, n=1, cutoff=0) or ["house"]
        return (
            f"{problem}; add one, or say which curve it follows, as in "
            f'curve.types = {{ "{words[0]}" = "{nearest[0]}" }}, '
            f"where * stands for any text. The curves are {some(known, 8)}"
        )

    def _one_of(self, positions: list[int], word: str, type_position: int) -> int:
        first = self._written[positions[0]]
        for other in (self._written[position] for position in positions[1:]):
            if not np.array_equal(first.depths, other.depths) or not np.array_equal(first.damages, other.damages):
                lines = some(dict.fromkeys(str(self._written[position].line) for position in positions))
                problem = f"has the type {word}, for which {self.name} has {len(positions)} curves (line {lines})"
                raise NoCurve(type_position, f"{problem}; choose with {self._choice_for(word, positions)}")
        return positions[0]


def _table(path: Path, keys: CurveKeys) -> Table:
    """The reader takes a header such as ",11,12" for a row."""
    if not path.is_file():
        raise InputError(f"there is no file {path}; check its name, which starts from the campaign file's folder")
    options = keys.read_options()
    table = Table.of_text(path, replace(options, where=(), ignore=()))
    assert table.text
    first_cells = table.words(next(iter(table.columns)))
    if not table.text.has_header and options.header_line is None and not is_value(first_cells.words[0]):
        options = replace(options, header_line=int(table.lines[0]))
    return Table.of_text(path, options)


def _with_part_taken_off(curve: WrittenCurve) -> WrittenCurve:
    part, rest = names.split_part(curve.labels.get(HEADING, ""))
    if not part:
        return curve
    return curve._replace(labels=curve.labels | {_HEADING_LESS_PART: rest})


def _part_of(curve: WrittenCurve) -> Part | None:
    named = (names.part_named(word) for name, word in curve.labels.items() if name != _HEADING_LESS_PART)
    return next(filter(None, named), None) or names.split_part(curve.labels.get(HEADING, ""))[0]
