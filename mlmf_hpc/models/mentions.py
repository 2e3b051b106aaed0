"""The files beside a campaign file that a command names, and that so decide its results."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

_END = re.compile(r"""[\s"';|&<>()]|$""")
# A shell line writes to what follows this.
_REDIRECTION = re.compile(r""">\s*["']?$""")


def mentioned_files(words: Iterable[str], folder: Path) -> Iterator[str]:
    """By `{{ folder }}` or by its path, as a whole word or within one, such as a line for a shell."""
    paths = (re.escape(str(path).rstrip("/")) for path in dict.fromkeys([folder, folder.resolve()]))
    start = re.compile(rf"""(?:\{{\{{\s*folder\s*\}}\}}|{"|".join(paths)})["']?/""")
    for word in words:
        for found in start.finditer(word):
            rest = word[found.end() :]
            # A name may hold spaces, so the longest that exists is meant.
            names = [rest[: end.start()] for end in _END.finditer(rest)]
            name = next((name for name in reversed(names) if os.path.isfile(folder / name)), None)
            if name and not os.path.isabs(name) and not _REDIRECTION.search(word[: found.start()]):
                yield os.path.normpath(name)
