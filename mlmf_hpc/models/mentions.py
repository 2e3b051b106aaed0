"""Finding the files in the campaign's folder that a command names. A change to them can change its results."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

_PLACEHOLDER = r"\{\{\s*folder\s*\}\}"
# Where a file's name may end in a shell line.
_END = re.compile(r"""[\s"';|&<>()]|$""")
# A file named after > is an output of the command, not an input.
_REDIRECTION = re.compile(r""">\s*["']?$""")


def mentioned_files(words: Iterable[str], folder: Path) -> Iterator[str]:
    """The files named through `{{ folder }}` or the folder's path, even inside a word such as a shell line."""
    spellings = [_PLACEHOLDER]
    spellings += [re.escape(str(path).rstrip("/")) for path in dict.fromkeys([folder, folder.resolve()])]
    start = re.compile(rf"""(?:{"|".join(spellings)})["']?/""")
    for word in words:
        for mention in start.finditer(word):
            name = _longest_file_name(word[mention.end() :], folder)
            if name and not os.path.isabs(name) and not _REDIRECTION.search(word[: mention.start()]):
                yield os.path.normpath(name)


def _longest_file_name(text: str, folder: Path) -> str | None:
    """The longest start of the text that is an existing file, since a name may hold spaces."""
    candidates = [text[: end.start()] for end in _END.finditer(text)]
    return next((name for name in reversed(candidates) if os.path.isfile(folder / name)), None)
