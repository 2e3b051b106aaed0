"""The folder of files from which each run's own folder is made."""

import os
import shutil
from collections.abc import Collection, Sequence
from pathlib import Path

from mlmf_hpc import text
from mlmf_hpc.errors import InputError
from mlmf_hpc.models.rendering import Names, Render, Templates, is_template

# Every run copies the folder, and one with more files is probably not just the deck.
MAX_FILES = 10_000
# Larger files are copied without looking for placeholders, since they are probably data, and slow to render.
MAX_TEMPLATE_BYTES = 16 * 2**20


def _is_skipped_folder(name: str) -> bool:
    return name in (".git", "__pycache__") or name.endswith(".mlmf")  # A campaign directory may lie inside a deck.


def _contents(folder: Path, stale: Collection[str]) -> tuple[list[str], list[str]]:
    """The relative names of all the subfolders, and of all the files."""
    all_folders: list[str] = []
    all_files: list[str] = []
    for parent, folders, files in os.walk(folder, followlinks=True):
        folders[:] = sorted(name for name in folders if not _is_skipped_folder(name))
        all_folders += [os.path.relpath(os.path.join(parent, name), folder) for name in folders]
        names = (os.path.relpath(os.path.join(parent, name), folder) for name in sorted(files))
        all_files += [name for name in names if name not in stale and name != ".DS_Store"]
        if len(all_files) + len(all_folders) > MAX_FILES:
            raise InputError(f"{folder} holds more than {MAX_FILES:,} files; give a folder with only the deck")
    return all_folders, all_files


class TemplateFolder:
    def __init__(self, folder: Path, link: Sequence[str], stale: Collection[str], templates: Templates) -> None:
        """`stale` names the files that a run writes. They are not copied, or old ones could be read as results."""
        if not folder.is_dir():
            raise InputError(f"{templates.place}: there is no folder {folder}")
        self._folder = folder
        self._folders, self.files = _contents(folder, stale)
        self._linked = {name for pattern in link for name in self._matching(pattern, templates.place)}
        try:
            renderers = {name: self._template(name, templates) for name in self.files if name not in self._linked}
        except OSError as error:
            raise InputError(f"{templates.place}: cannot read {error.filename}: {error.strerror}") from None
        self._rendered = {name: render for name, render in renderers.items() if render}

    def _matching(self, pattern: str, place: str) -> list[str]:
        matches = [self._folder / pattern]
        if not matches[0].exists():
            matches = list(self._folder.glob(pattern))
        if not matches:
            raise InputError(f"{place}.link: nothing in {self._folder} matches {pattern}")
        return [name for name in self.files if any((self._folder / name).is_relative_to(path) for path in matches)]

    def _template(self, name: str, templates: Templates) -> Render | None:
        path = self._folder / name
        if path.stat().st_size > MAX_TEMPLATE_BYTES:
            return None
        data = path.read_bytes()
        # Solvers read neither UTF-16 nor a byte-order mark, so write plain UTF-8. Other bytes are kept as they are.
        is_utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        source = text.decode(data) if is_utf16 else data.decode("utf-8-sig", "surrogateescape")
        if not is_template(source) or "\0" in source:
            return None
        return templates.compile(source, str(path))

    def is_copied(self, path: Path) -> bool:
        """Whether runs get this file unchanged, because it is not a template."""
        return path.is_file() and os.path.relpath(path, self._folder) not in self._rendered

    def fill(self, workdir: Path, names: Names, leave_out: Collection[str] = ()) -> None:
        """Copy, link or render the files into a run's folder."""
        for name in self._folders:
            (workdir / name).mkdir()
        for name in self.files:
            if name in leave_out:
                continue
            original = self._folder / name
            target = workdir / name
            if name in self._linked:
                target.symlink_to(original)
                continue
            if name in self._rendered:
                target.write_bytes(self._rendered[name](names).encode("utf-8", "surrogateescape"))
            else:
                shutil.copyfile(original, target)
            if os.access(original, os.X_OK):
                target.chmod(0o755)


def overwrite(path: Path, data: bytes) -> None:
    """Replace a file in a run's folder. If it is a link, the user's original is left untouched."""
    path.unlink(missing_ok=True)
    path.write_bytes(data)
