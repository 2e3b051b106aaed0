"""Keeping the folders of failed runs, within a cap, and chosen files of good ones."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.store.directory import Directory

# The folders of failed runs that are kept: enough to debug.
MAX_FOLDERS = 20
# What is kept of each, so that all together take at most about 2 GB of the user's quota.
MAX_FOLDER_BYTES = 100 * 2**20


def keep_folder(directory: Directory, column: Column, index: int, folder: Path) -> str | None:
    """Copy a run's folder, smallest files first. Returns the copy's path, or None if too many are kept already."""
    target = directory.failed_run(column, index)
    shutil.rmtree(target, ignore_errors=True)
    directory.failed.mkdir(exist_ok=True)
    if sum(1 for _ in directory.failed.iterdir()) >= MAX_FOLDERS:
        return None
    target.mkdir()
    room = MAX_FOLDER_BYTES
    left_out = []
    files = [path for path in folder.rglob("*") if path.is_symlink() or path.is_file()]
    for path in sorted(files, key=lambda path: path.lstat().st_size):
        name = path.relative_to(folder)
        room -= path.lstat().st_size
        if room < 0:
            left_out.append(f"{name}\n")
            continue
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, target / name, follow_symlinks=False)
    if left_out:
        (target / "too-large-to-keep.txt").write_text("".join(left_out))
    return str(target.relative_to(directory.root))


def keep_files(directory: Directory, column: Column, index: int, folder: Path, patterns: Sequence[str]) -> None:
    files: set[Path] = set()
    for pattern in patterns:
        files.update(path for path in folder.glob(pattern) if path.is_file())
    directory.kept_run(column, index).parent.mkdir(exist_ok=True)  # This fails if the directory is away.
    for path in files:
        target = directory.kept_run(column, index) / path.relative_to(folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, target)
