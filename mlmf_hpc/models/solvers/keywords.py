"""The `key = value` files of XBeach and SFINCS. Where a key is repeated, the first counts."""

import re
from collections.abc import Mapping
from pathlib import Path

from mlmf_hpc import text
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.table import number
from mlmf_hpc.models.template_folder import overwrite

_LINE = re.compile(r"\s*(\w+)\s*=\s*(.*?)\s*$")


class Keywords:
    """One such file, read so that its keys can be looked up and changed."""

    def __init__(self, path: Path, ignore_case: bool) -> None:
        self._path, self.folder = path, path.parent
        self.spelling = str.lower if ignore_case else str
        self._lines = text.decode(path.read_bytes()).split("\n")
        self.values: dict[str, str] = {}
        for found in filter(None, map(_LINE.match, self._lines)):
            self.values.setdefault(self.spelling(found[1]), found[2])

    def word(self, key: str, default: str = "") -> str:
        """The first word of a key's value, without quotes or a trailing comment."""
        words = re.split(r"[\s!%#]", self.values.get(key, ""))
        return words[0].strip("'\"") or default

    def number(self, key: str, default: float | None = None) -> float:
        value = number(self.word(key)) if key in self.values else default
        if value is None:
            raise RunFailure(f"{self._path.name} needs a number for {key}, not {self.values.get(key)!r}")
        return value

    def file(self, key: str) -> Path | None:
        name = self.word(key, "none")
        return None if name == "none" else self.folder / name

    def set(self, changes: Mapping[str, object]) -> None:
        """Change these keys and rewrite the file. A key that is set to None is removed."""
        new = {self.spelling(key): "" if value is None else f"{key} = {value}" for key, value in changes.items()}
        self.values |= {self.spelling(key): str(value) for key, value in changes.items()}
        self.values = {key: value for key, value in self.values.items() if new.get(key) != ""}
        lines, added = [], dict(new)
        for line in self._lines:
            key = self.spelling(found[1]) if (found := _LINE.match(line)) else None
            lines += [added.pop(key)] if key in added else [] if key in new else [line]
        # New keys go first, since the file may end in a list of bare lines.
        self._lines = [*filter(None, added.values()), *lines]
        overwrite(self._path, "\n".join(self._lines).encode().rstrip() + b"\n")
