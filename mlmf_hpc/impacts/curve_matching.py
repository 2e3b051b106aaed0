"""Which curve each type of building follows."""

import difflib
from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from mlmf_hpc.errors import InputError, some
from mlmf_hpc.impacts import names
from mlmf_hpc.impacts.curve_file import HEADING_LESS_PART, CurveFile
from mlmf_hpc.impacts.curve_layouts import HEADING
from mlmf_hpc.impacts.names import Part
from mlmf_hpc.messages import Option


class NoCurve(Exception):
    """For the type at this position. The message says what the file lacks, and the cure."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(problem)
        self.position = position
        self.problem = problem


class CurveMatcher:
    """A curve is given as its position in the file."""

    def __init__(self, file: CurveFile) -> None:
        self._file = file
        self._keys = file.keys
        self._table = file.table
        self._layout = file.layout
        self._written = file.written
        self._parts = file.parts
        self._type_column = file.table.find(file.keys.type, Option("type")) if file.keys.type else None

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
            listed = some(map(self._file.name_of, pool))
            raise InputError(
                f"{self._file.name} has {len(pool):,} curves ({listed}), and {exposure_name} has no "
                f"types; {type_cure}choose one curve with {self._choice(pool)}"
            )
        return pool[0]

    def _choice(self, positions: Sequence[int]) -> str:
        """The key that picks the first of these curves, or narrows them down."""
        labels = [self._written[position].labels for position in positions]
        differing = [name for name in labels[0] if len({other.get(name) for other in labels}) > 1]
        columns = [name for name in differing if name not in (HEADING, HEADING_LESS_PART)]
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
        if are_of_structure and is_by_number and self._file.has_curves_for(part):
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
        problem = f"has the type {words[0]}, and {self._file.name} "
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
                problem = f"has the type {word}, for which {self._file.name} has {len(positions)} curves (line {lines})"
                raise NoCurve(type_position, f"{problem}; choose with {self._choice_for(word, positions)}")
        return positions[0]
