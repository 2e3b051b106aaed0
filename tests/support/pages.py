"""The README and the docs, in the order of the manual's index, and their fenced blocks."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
INDEX = ROOT / "docs/index.md"
_LISTED = re.findall(r"(?m)^\| \[.*?\]\((.*?\.md)\)", INDEX.read_text("utf-8"))
PAGES = [ROOT / "README.md", INDEX, *(INDEX.parent / name for name in _LISTED)]


class Block(NamedTuple):
    language: str
    file: str  # the title after the language, under which a reader would save it
    text: str


def blocks(page):
    fenced = r'(?ms)^```(\w*)(?: title="([^\n]*)")?\n(.*?)^```$'
    return [Block(*found) for found in re.findall(fenced, page.read_text("utf-8"))]
