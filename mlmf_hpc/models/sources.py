"""The files that decide each model's results, and whether they have changed."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import InputError
from mlmf_hpc.models import kind_of

_SMALL_BYTES = 4 * 2**20


@dataclass(frozen=True)
class Source:
    digest: str
    path: Path | None = None
    signature: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, content: Path | str) -> "Source":
        if isinstance(content, str):
            return cls(hashlib.sha256(content.encode()).hexdigest())
        return cls(_digest(content), content, _signature(content))

    def has_changed(self) -> bool:
        if self.path is None:
            return False
        try:
            return _signature(self.path) != self.signature and _digest(self.path) != self.digest
        except FileNotFoundError:
            return True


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


def find_sources(campaign: Campaign) -> Sources:
    found = {}
    for spec in campaign.models:
        contents = kind_of(spec).sources(campaign, spec)
        contents |= {name: campaign.folder / name for name in spec.files}
        try:
            found[spec.name] = {name: Source.of(content) for name, content in contents.items()}
        except OSError as error:
            raise InputError(f"{campaign.place(spec)}: cannot read {error.filename}: {error.strerror}") from None
    return found
