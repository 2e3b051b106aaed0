"""The folder of files from which each run's own folder is made."""

import mmap
import os
import shutil
from collections.abc import Collection, Sequence
from pathlib import Path

from mlmf_hpc import text
from mlmf_hpc.errors import InputError
from mlmf_hpc.models.rendering import Names, Render, Templates, is_template

# Every run copies the folder, and one with more files is probably not just the deck.
MAX_FILES = 10_000
# A larger file may hold no placeholder, since it would be slow to fill in for each run.
MAX_TEMPLATE_BYTES = 16 * 2**20
# A large file with a zero byte this near its start is binary, and is not searched.
_FIRST_BYTES = 2**16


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
        self._templates = templates
        self._large: list[Path] = []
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
            self._large.append(path)
            return None
        data = path.read_bytes()
        # Solvers read neither UTF-16 nor a byte-order mark, so write plain UTF-8. Other bytes are kept as they are.
        is_utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        source = text.decode(data) if is_utf16 else data.decode("utf-8-sig", "surrogateescape")
        if not is_template(source) or "\0" in source:
            return None
        return templates.compile(source, str(path))

    def check_large_files(self) -> None:
        """Raise if one that is too large to fill in has a placeholder."""
        for path in self._large:
            with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                is_binary = b"\0" in data[:_FIRST_BYTES]
                placeholder = None if is_binary else self._templates.placeholder_in(data)
            if placeholder:
                raise InputError(
                    f"{path} holds {placeholder}, but only files of up to {MAX_TEMPLATE_BYTES // 2**20} MiB are filled "
                    "in; move that part to a smaller file, or write it in a prepare hook. If the braces are meant "
                    "literally, list the file in link"
                )

    def is_copied(self, path: Path) -> bool:
        """Whether runs get this file unchanged, because it is not a template."""
        return path.is_file() and os.path.relpath(path, self._folder) not in self._rendered

    def linked_folders(self) -> set[Path]:
        """Those that really hold the files to which a run's folder has links."""
        if not self._linked:
            return set()
        return {(self._folder / name).resolve().parent for name in self._linked} | {Path(os.path.abspath(self._folder))}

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
