"""Runnable campaigns, copied out by `mlmf init`. The first line of each campaign file describes it."""

import shutil
from pathlib import Path

from mlmf_hpc.errors import InputError, some, suggest

_HOME = Path(__file__).parent


def descriptions() -> dict[str, str]:
    """Each example's description, by name."""
    by_name = {}
    for file in sorted(_HOME.glob("*/campaign.toml")):
        first_line = file.read_text(encoding="utf-8").partition("\n")[0]
        by_name[file.parent.name] = first_line.lstrip("# ")
    return by_name


def copy(name: str, folder: Path) -> None:
    if name not in descriptions():
        raise InputError(f"there is no example {name}; {suggest(name, descriptions())}")
    example = _HOME / name
    entries = [path.name for path in example.iterdir() if path.name != "__pycache__"]
    taken = [entry for entry in entries if (folder / entry).exists()]
    if taken:
        raise InputError(f"{folder} already has {some(taken)}; choose another folder")
    try:
        for path in example.rglob("*"):
            relative = path.relative_to(example)
            if path.is_file() and "__pycache__" not in relative.parts:
                _copy_file(path, folder / relative)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}; choose another folder") from None


def _copy_file(source: Path, target: Path) -> None:
    """Copy the contents but not the mode, since an installed package may be read-only. Scripts become executable."""
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)
    if source.read_bytes().startswith(b"#!"):
        target.chmod(target.stat().st_mode | 0o111)
