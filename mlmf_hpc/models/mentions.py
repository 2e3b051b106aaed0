"""Finding the files in the campaign's folder that a command names. A change to them can change its results."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

_END = re.compile(r"""[\s"';|&<>()]|$""")
# A file named after > is an output of the command, not an input.
_REDIRECTION = re.compile(r""">\s*["']?$""")


def mentioned_files(words: Iterable[str], folder: Path) -> Iterator[str]:
    """The files named through `{{ folder }}` or the folder's path, even inside a word such as a shell line."""
    paths = (re.escape(str(path).rstrip("/")) for path in dict.fromkeys([folder, folder.resolve()]))
    start = re.compile(rf"""(?:\{{\{{\s*folder\s*\}}\}}|{"|".join(paths)})["']?/""")
    for word in words:
        for found in start.finditer(word):
            rest = word[found.end() :]
            # A name may hold spaces, so take the longest candidate that is an existing file.
            names = [rest[: end.start()] for end in _END.finditer(rest)]
            name = next((name for name in reversed(names) if os.path.isfile(folder / name)), None)
            if name and not os.path.isabs(name) and not _REDIRECTION.search(word[: found.start()]):
                yield os.path.normpath(name)
