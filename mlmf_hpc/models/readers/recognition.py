"""Telling a file's format by its content, and loading the module that reads it."""

import functools
import importlib
import re
from collections.abc import Iterable
from pathlib import Path

from mlmf_hpc import text
from mlmf_hpc.config.readers import FORMATS, Reader, format_by_ending
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.variables import File

# Enough for any format's signature, and to tell text from other files.
_FIRST_BYTES = 2048
_PACKED = re.compile(rb"\x1f\x8b|PK\x03\x04|BZh\d1AY|\xfd7zXZ")
_NOT_TEXT = re.compile(r"[\x00-\x08\x0e-\x19]")


@functools.cache
def opener(kind: str) -> type[File]:
    return importlib.import_module(f"{__package__}.formats.{FORMATS[kind].module or kind}").OPEN


def warm_up(readers: Iterable[Reader]) -> None:
    """Import the likely formats' modules now, so that the import time is not counted in a run's cost."""
    for reader in readers:
        opener(reader.format or format_by_ending(str(reader.file)))


def format_of(path: Path) -> str:
    """The ending decides only where the content shows nothing."""
    with path.open("rb") as file:
        start = file.read(_FIRST_BYTES)
    as_text = start.decode(text.detect_encoding(start), errors="replace")
    for kind, known in FORMATS.items():
        fits = known.signature and any(re.match(known.signature, form) for form in (start, as_text.encode()))
        if fits and opener(kind).recognises(path):
            return kind
    if _PACKED.match(start):
        raise RunFailure(f"{path.name} is compressed; have the run write it plain, or unpack it")
    kind = format_by_ending(path.name)
    if kind == "table" and _NOT_TEXT.search(as_text[: len(as_text) // 2]):
        raise RunFailure(f"{path.name} is no text, and in none of the formats that are read: {', '.join(FORMATS)}")
    return kind
