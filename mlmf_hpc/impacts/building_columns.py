"""Finding the columns of a file of buildings, by a key or by their known names."""

import re
from collections.abc import Callable

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.damage import ExposureKeys
from mlmf_hpc.errors import InputError
from mlmf_hpc.impacts import names, standards
from mlmf_hpc.impacts.table import Table
from mlmf_hpc.messages import Message, Option

# A shapefile cuts a name to this many characters.
_SHAPEFILE_NAME = 10


class BuildingColumns:
    def __init__(self, table: Table, keys: ExposureKeys) -> None:
        self.table = table
        self.keys = keys
        self.file_name = table.path.name
        self.spelt = set(map(names.squashed, table.columns))
        self.used: dict[str, str] = {}  # columns, by their key

    def candidates(self, key: str) -> list[str]:
        """The column that this key names; or else those that have a known name for it, the likeliest first."""
        given = getattr(self.keys, key)
        if given is not None:
            return [self.table.find(given, Option(key))] if isinstance(given, str) else []
        matches: list[str] = []
        for known in standards.COLUMNS[key]:
            alike = [name for name in self.table.columns if is_named(name, known)]
            # Of value and value_eur, the bare name is meant.
            alike = [name for name in alike if names.plain(name) == known][:1] or alike
            if len(alike) > 1 and not matches and key == "value":
                both = f"{alike[0]} and {alike[1]}"
                raise InputError(
                    Message("{file} has both {both}; choose with {--value}", file=self.file_name, both=both)
                )
            matches += alike
        return [name for name in dict.fromkeys(matches) if name not in self.used.values()]

    def column(self, key: str) -> str | None:
        candidates = self.candidates(key)
        if candidates:
            self.used[key] = candidates[0]
        return self.used.get(key)

    def unused(self, pattern: re.Pattern[str]) -> list[str]:
        """The columns of numbers with such a name, unless they are all 0."""
        table = self.table
        unused = [name for name in table.columns if name not in self.used.values() and table.looks_numeric(name)]
        alike = [name for name in unused if pattern.search(names.squashed(name)) and "unit" not in name.casefold()]
        return [name for name in alike if any(word.strip("0.,") for word in table.words(name).words)]

    def coded_units(self, known: str, codes: dict[int, str], size_of: Callable[[str], float | None]) -> Array:
        """The size of each row's unit, in OED."""
        default = next(iter(codes))
        numbers = np.full(len(self.table), default)
        column = next((name for name in self.table.columns if names.squashed(name) == known), None)
        if column:
            numbers = np.nan_to_num(self.table.numbers(column), nan=default)
            meanings = " or ".join(f"{code} for {unit}" for code, unit in codes.items())
            self.table.refuse(column, ~np.isin(numbers, list(codes)), f"which is no unit of OED; give {meanings}")
        return np.select([numbers == code for code in codes], [size_of(unit) or 1.0 for unit in codes.values()])

    def gaps_as_zero(self, column: str, values: Array) -> Array:
        gaps = np.count_nonzero(~np.isfinite(values))
        if gaps:
            self.table.warnings.append(f"{column} is missing for {gaps:,} of the buildings, and counts as 0 there")
        return np.where(np.isfinite(values), values, 0.0)


def is_named(name: str, known: str) -> bool:
    squashed = names.squashed(name)
    is_cut = len(name) == _SHAPEFILE_NAME and len(squashed) >= _SHAPEFILE_NAME - 1 and name[-1] not in ")]"
    # Foundation is what is left of a foundation's type as well as of its height.
    return squashed == known or (is_cut and known.startswith(squashed) and squashed != "foundation")
