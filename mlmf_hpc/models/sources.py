"""The files that decide each model's results, and whether they have changed."""

import fnmatch
import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ModelSpec
from mlmf_hpc.errors import InputError
from mlmf_hpc.models import kind_of, stored_functions, user_code
from mlmf_hpc.models.essence import Code
from mlmf_hpc.models.protocol import NAMED, STATE

# Text files up to this size are hashed with their line ends normalised, which needs them in memory. The size is a
# judgement. Changing it would change stored hashes.
_SMALL_BYTES = 4 * 2**20


@dataclass(frozen=True)
class Source:
    """The hash of a file or text. For a file, `signature` (size and modification time) saves hashing it again."""

    digest: str
    path: Path | None = None
    signature: tuple[int, int] = (0, 0)
    essence: str | None = None  # for Python code, the hash of the part that can affect the model
    code: Code | None = None  # the files from which that is computed

    @classmethod
    def of(cls, content: Path | str) -> "Source":
        if isinstance(content, str):
            return cls(hashlib.sha256(content.encode()).hexdigest())
        return cls(_digest(content), content, _signature(content))

    def present_signature(self) -> tuple[int, int] | None:
        """None for a text, and for a file that is gone."""
        try:
            return _signature(self.path) if self.path else None
        except FileNotFoundError:
            return None

    def has_changed(self) -> bool:
        if self.path is None:
            return False
        try:
            if _signature(self.path) == self.signature or _digest(self.path) == self.digest:
                return False
        except FileNotFoundError:
            return True
        return not self.code or self.essence not in self.code.essences().values()


Sources = dict[str, dict[str, Source]]  # by model, then by name


def _signature(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _digest(path: Path) -> str:
    if path.stat().st_size <= _SMALL_BYTES and b"\0" not in (data := path.read_bytes()):
        # A copy from Windows, or a checkout there, may change line ends and nothing else.
        return hashlib.sha256(data.replace(b"\r\n", b"\n")).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _hooks(spec: ModelSpec) -> dict[str, Any]:
    return {key: hook for key in ("python", "prepare", "read") if (hook := getattr(spec, key, None))}


def code_of(spec: ModelSpec, folder: Path, paths: Mapping[str, Path]) -> Code:
    """The Python among a model's files."""
    references = [hook for hook in _hooks(spec).values() if isinstance(hook, str)]
    imported = {name for reference in references for name in user_code.sources(reference, folder, spec.name)}
    files = {name: path for name, path in paths.items() if path.suffix == ".py"}
    entries = tuple(reference.rpartition(":")[2] for reference in references)
    return Code(files, imported - {*spec.files}, entries, spec.kind == "python")


def is_untracked(name: str, patterns: Iterable[str]) -> bool:
    """Whether a model's `untracked` covers this file, by its name, a pattern or a folder that holds it."""
    name = name.removesuffix(NAMED)
    plain = map(os.path.normpath, patterns)
    return any(name == own or name.startswith(f"{own}/") or fnmatch.fnmatchcase(name, own) for own in plain)


def _tracked(campaign: Campaign, spec: ModelSpec) -> dict[str, Path | str]:
    contents = kind_of(spec).sources(campaign, spec)
    contents |= {name: campaign.folder / name for name in spec.files}
    files = [name for name, content in contents.items() if isinstance(content, Path)]
    for name in [name for name in files if is_untracked(name, spec.untracked)]:
        if name.endswith(".py"):
            raise InputError(
                f"{campaign.place(spec)}.untracked covers {name}, which is code; list only files that cannot change "
                "a result, such as logs"
            )
        del contents[name]
    return contents


def find_sources(campaign: Campaign, renamed: Mapping[str, str] | None = None) -> Sources:
    """The essences are computed as if the keys that the models return had been `renamed`."""
    found = {}
    for spec in campaign.models:
        contents = _tracked(campaign, spec)
        try:
            found[spec.name] = own = {name: Source.of(content) for name, content in contents.items()}
        except OSError as error:
            raise InputError(f"{campaign.place(spec)}: cannot read {error.filename}: {error.strerror}") from None
        code = code_of(spec, campaign.folder, {name: source.path for name, source in own.items() if source.path})
        for name, essence in code.essences(renamed).items():
            own[name] = replace(own[name], essence=essence, code=code)
        if callable(function := _hooks(spec).get("python")):
            essence = Source.of(stored_functions.essence_of(function, renamed or {})).digest
            texts = [name for name, source in own.items() if not source.path and not name.endswith(STATE)]
            own |= {name: replace(own[name], essence=essence) for name in texts}
    return found
