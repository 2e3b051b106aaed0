"""The files that decide each model's results, and whether they have changed."""

import fnmatch
import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ModelSpec
from mlmf_hpc.errors import InputError
from mlmf_hpc.models import kind_of, user_code
from mlmf_hpc.models.normalised_source import Code
from mlmf_hpc.models.protocol import NAMED, STATE

# Text files up to this size are hashed with their line ends normalised, which needs the whole file in memory.
# Changing the size would change stored hashes.
_SMALL_BYTES = 4 * 2**20


@dataclass(frozen=True)
class Source:
    """The hash of a file or text. For a file, `signature` (size and modification time) saves hashing it again."""

    digest: str
    path: Path | None = None
    signature: tuple[int, int] = (0, 0)
    normalised_digest: str | None = None  # for Python code, the hash of its normalised source
    code: Code | None = None  # the files from which that is computed

    @classmethod
    def of(cls, content: Path | str) -> "Source":
        if isinstance(content, str):
            return cls(hashlib.sha256(content.encode()).hexdigest())
        return cls(_digest(content), content, _signature(content))

    def present_signature(self) -> tuple[int, int] | None:
        """None for a text, and for a file that is gone."""
        if self.path is None:
            return None
        try:
            return _signature(self.path)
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
        return not self.code or self.normalised_digest not in self.code.normalised_digests().values()


Sources = dict[str, dict[str, Source]]  # by model, then by name


def _signature(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _digest(path: Path) -> str:
    if path.stat().st_size <= _SMALL_BYTES:
        data = path.read_bytes()
        is_text = b"\0" not in data
        if is_text:
            # A copy from Windows, or a checkout there, may change line ends and nothing else.
            return hashlib.sha256(data.replace(b"\r\n", b"\n")).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def code_of(spec: ModelSpec, folder: Path, paths: Mapping[str, Path]) -> Code:
    """The Python among a model's files."""
    hooks = [getattr(spec, key, None) for key in ("python", "prepare", "read")]
    references = [hook for hook in hooks if hook and isinstance(hook, str)]
    imported = {name for reference in references for name in user_code.sources(reference, folder, spec.name)}
    return Code(
        files={name: path for name, path in paths.items() if path.suffix == ".py"},
        imported=imported - set(spec.files),
        entries=tuple(reference.rpartition(":")[2] for reference in references),
        is_model=spec.kind == "python",
    )


def is_untracked(name: str, patterns: Iterable[str]) -> bool:
    """Whether a model's `untracked` covers this file, by its name, a pattern or a folder that holds it."""
    name = name.removesuffix(NAMED)
    return any(
        name == pattern or name.startswith(f"{pattern}/") or fnmatch.fnmatchcase(name, pattern)
        for pattern in map(os.path.normpath, patterns)
    )


def _tracked(campaign: Campaign, spec: ModelSpec) -> dict[str, Path | str]:
    contents = kind_of(spec).sources(campaign, spec)
    contents |= {name: campaign.folder / name for name in spec.files}
    files = [name for name, content in contents.items() if isinstance(content, Path)]
    for name in files:
        if not is_untracked(name, spec.untracked):
            continue
        if name.endswith(".py"):
            raise InputError(
                f"{campaign.place(spec)}.untracked covers {name}, which is code; list only files that cannot change "
                "a result, such as logs"
            )
        del contents[name]
    return contents


def find_sources(campaign: Campaign, renamed: Mapping[str, str] | None = None) -> Sources:
    """The normalised sources are computed as if the keys that the models return had been `renamed`."""
    variants = campaign.flattened().models
    return {spec.name: _sources_of(campaign.running(spec.name), spec, renamed or {}) for spec in variants}


def _sources_of(campaign: Campaign, spec: ModelSpec, renamed: Mapping[str, str]) -> dict[str, Source]:
    contents = _tracked(campaign, spec)
    try:
        sources = {name: Source.of(content) for name, content in contents.items()}
    except OSError as error:
        raise InputError(f"{campaign.place(spec)}: cannot read {error.filename}: {error.strerror}") from None

    paths = {name: source.path for name, source in sources.items() if source.path}
    code = code_of(spec, campaign.folder, paths)
    for name, digest in code.normalised_digests(renamed).items():
        sources[name] = replace(sources[name], normalised_digest=digest, code=code)

    function = getattr(spec, "python", None)
    if function and callable(function):
        from mlmf_hpc.models import stored_functions

        digest = Source.of(stored_functions.normalised_source_of(function, renamed)).digest
        for name, source in sources.items():
            if not source.path and not name.endswith(STATE):
                sources[name] = replace(source, normalised_digest=digest)
    return sources
