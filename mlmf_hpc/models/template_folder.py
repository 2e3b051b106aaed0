"""The folder of files from which each run's own folder is made."""

import os
import shutil
from collections.abc import Collection, Sequence
from pathlib import Path

from mlmf_hpc import text
from mlmf_hpc.errors import InputError
from mlmf_hpc.models.rendering import Names, Render, Templates, is_template

# A judgement: every run copies the folder, and one with more files is probably not just the deck.
MAX_FILES = 10_000
# Larger files are copied without looking for placeholders. A judgement: they are probably data, and slow to render.
MAX_TEMPLATE_BYTES = 16 * 2**20


class TemplateFolder:
    def __init__(self, folder: Path, link: Sequence[str], stale: Collection[str], templates: Templates) -> None:
        """`stale` names the files that a run writes. They are not copied, or old ones could be read as results."""
        if not folder.is_dir():
            raise InputError(f"{templates.place}: there is no folder {folder}")
        self._folder = folder
        self._folders: list[str] = []
        self.files: list[str] = []
        for parent, folders, files in os.walk(folder, followlinks=True):
            # A campaign directory may lie inside a deck.
            folders[:] = sorted(f for f in folders if f not in (".git", "__pycache__") and not f.endswith(".mlmf"))
            self._folders += [os.path.relpath(os.path.join(parent, name), folder) for name in folders]
            names = (os.path.relpath(os.path.join(parent, name), folder) for name in sorted(files))
            self.files += [name for name in names if name not in stale and name != ".DS_Store"]
            if len(self.files) + len(self._folders) > MAX_FILES:
                raise InputError(f"{folder} holds more than {MAX_FILES:,} files; give a folder with only the deck")
        self._linked = {name for pattern in link for name in self._matching(pattern, templates.place)}
        try:
            found = {name: self._template(name, templates) for name in self.files if name not in self._linked}
        except OSError as error:
            raise InputError(f"{templates.place}: cannot read {error.filename}: {error.strerror}") from None
        self._rendered = {name: render for name, render in found.items() if render}

    def _matching(self, pattern: str, place: str) -> list[str]:
        literal = self._folder / pattern
        matches = [literal] if literal.exists() else list(self._folder.glob(pattern))
        if not matches:
            raise InputError(f"{place}.link: nothing in {self._folder} matches {pattern}")
        return [name for name in self.files if any((self._folder / name).is_relative_to(path) for path in matches)]

    def _template(self, name: str, templates: Templates) -> Render | None:
        path = self._folder / name
        if path.stat().st_size > MAX_TEMPLATE_BYTES:
            return None
        data = path.read_bytes()
        # Solvers read neither UTF-16 nor a byte-order mark, so write plain UTF-8. Other bytes are kept as they are.
        wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        source = text.decode(data) if wide else data.decode("utf-8-sig", "surrogateescape")
        return templates.compile(source, str(path)) if is_template(source) and "\0" not in source else None

    def is_copied(self, path: Path) -> bool:
        """Whether runs get this file unchanged, because it is not a template."""
        return path.is_file() and os.path.relpath(path, self._folder) not in self._rendered

    def fill(self, workdir: Path, names: Names, leave_out: Collection[str] = ()) -> None:
        """Copy, link or render the files into a run's folder."""
        for name in self._folders:
            (workdir / name).mkdir()
        for name in [name for name in self.files if name not in leave_out]:
            original = self._folder / name
            target = workdir / name
            if name in self._linked:
                target.symlink_to(original)
                continue
            if render := self._rendered.get(name):
                target.write_bytes(render(names).encode("utf-8", "surrogateescape"))
            else:
                shutil.copyfile(original, target)
            if os.access(original, os.X_OK):
                target.chmod(0o755)


def overwrite(path: Path, data: bytes) -> None:
    """Replace a file in a run's folder. If it is a link, the user's original is left untouched."""
    path.unlink(missing_ok=True)
    path.write_bytes(data)
