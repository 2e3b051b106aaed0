"""The `key = value` files of XBeach and SFINCS. Where a key is repeated, the first counts."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar

from mlmf_hpc import text
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.formats.table import number
from mlmf_hpc.models.template_folder import overwrite


class Keywords:
    """The keywords of a deck, to look up and to change. A subclass adds what they mean to its solver."""

    file_name: ClassVar[str]
    line: ClassVar[re.Pattern[str]]  # of a keyword that the solver reads; its groups are the key and the value

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.lines = text.decode((folder / self.file_name).read_bytes()).rstrip().split("\n")
        self.values: dict[str, str] = {}
        for line in self.lines:
            match = self.line.match(line)
            if match:
                self.values.setdefault(self.spelling(match[1]), match[2].strip())

    @staticmethod
    def spelling(key: str) -> str:
        """The form under which `values` has a key."""
        return key

    @staticmethod
    def names_a_file(key: str) -> bool:
        raise NotImplementedError

    @property
    def span(self) -> tuple[float, float]:
        """The run's start and end, in the seconds of the deck's own series."""
        raise NotImplementedError

    def word(self, key: str, default: str = "") -> str:
        """The first word of a key's value, without quotes or a trailing comment."""
        words = re.split(r"[\s!%#]", self.values.get(key, ""))
        return words[0].strip("'\"") or default

    def number(self, key: str, default: float | None = None) -> float:
        value = number(self.word(key)) if key in self.values else default
        if value is None:
            raise RunFailure(f"{self.file_name} needs a number for {key}, not {self.values.get(key)!r}")
        return value

    def file(self, key: str) -> Path | None:
        """The file that a key names. Its name is the whole value if there is such a file, and else the first word."""
        if self.word(key, "none") == "none":
            return None
        whole = self.folder / self.values[key]
        if whole.exists():
            return whole
        return self.folder / self.word(key)

    def needed_file(self, key: str) -> Path:
        path = self.file(key)
        if not path:
            raise RunFailure(f"{self.file_name} names no {key}")
        return path

    def key_of(self, line: str) -> str | None:
        match = self.line.match(line)
        return self.spelling(match[1]) if match else None

    def set(self, changes: Mapping[str, object]) -> None:
        """Change these keys and rewrite the file. A key that is set to None is removed."""
        for given, value in changes.items():
            key = self.spelling(given)
            places = [place for place, line in enumerate(self.lines) if self.key_of(line) == key]
            for place in reversed(places):
                del self.lines[place]
            self.values.pop(key, None)
            if value is not None:
                self.values[key] = str(value)
                # A new key goes first, since the file may end in a list of bare lines.
                self.lines.insert(min(places, default=0), f"{key} = {value}")
        self.write()

    def write(self) -> None:
        overwrite(self.folder / self.file_name, "\n".join([*self.lines, ""]).encode())
