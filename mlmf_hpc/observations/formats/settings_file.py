"""Telling a file of settings, such as TOML, INI or YAML, from a table."""

import re

from mlmf_hpc.observations.cells import COMMENT

# A key begins with a letter and its colon ends a word, so neither 12:30 nor C:\storms is a setting.
_SETTING = re.compile(r"""(- +)?["']?[^\W\d][\w .-]*["']?\s*(=|:\s|:$)""")
# A section's title, an item of a YAML list, the marks round a YAML document or a Fortran namelist, or an INI comment.
_STRUCTURE = re.compile(r"\[.+\]\s*(#.*)?|-( .*)?|---|\.\.\.|&\w+|/|;.*")
# TOML's and YAML's strings of several lines, which may hold anything.
_LONG_STRING = re.compile(r'"""[\s\S]*?"""|[|>][-+]?(\n+ .*)+')


def holds_only_settings(text: str) -> bool:
    """A table may have settings above it, so a single line that could be a header or a row makes this false."""
    has_setting = False
    open_brackets = 0  # A list may go on over several lines.
    for match in re.finditer(r".+", _LONG_STRING.sub("", text)):
        line = match[0].strip()
        if not line or COMMENT.match(line):
            continue
        if _SETTING.match(line):
            has_setting = True
        elif not open_brackets and not _STRUCTURE.fullmatch(line):
            return False
        open_brackets += line.count("[") + line.count("{")
        open_brackets -= line.count("]") + line.count("}")
        open_brackets = max(open_brackets, 0)
    return has_setting and not open_brackets
