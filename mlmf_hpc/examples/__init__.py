"""Runnable campaigns, copied out by `mlmf init`. The first line of each campaign file describes it."""

import shutil
from pathlib import Path

from mlmf_hpc.errors import InputError, some, suggest

_HOME = Path(__file__).parent


def descriptions() -> dict[str, str]:
    return {
        file.parent.name: file.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for file in sorted(_HOME.glob("*/campaign.toml"))
    }


def copy(name: str, folder: Path) -> None:
    if name not in descriptions():
        raise InputError(f"there is no example {name}; {suggest(name, descriptions())}")
    entries = [path.name for path in (_HOME / name).iterdir() if path.name != "__pycache__"]
    if taken := [entry for entry in entries if (folder / entry).exists()]:
        raise InputError(f"{folder} already has {some(taken)}; choose another folder")
    try:
        # Only contents are copied, since an installed package may be read-only.
        for path in (_HOME / name).rglob("*"):
            if path.is_file() and "__pycache__" not in path.relative_to(_HOME).parts:
                target = folder / path.relative_to(_HOME / name)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, target)
                if path.read_bytes().startswith(b"#!"):
                    target.chmod(target.stat().st_mode | 0o111)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}; choose another folder") from None
