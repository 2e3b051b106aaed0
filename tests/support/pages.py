"""The README and the docs, in the order of the README's table, and their fenced blocks."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
PAGES = [README, *(ROOT / name for name in re.findall(r"(?m)^\| \[.*?\]\((docs/.*?\.md)\)", README.read_text("utf-8")))]


class Block(NamedTuple):
    language: str
    file: str  # the name after the language, under which a reader would save it
    text: str


def blocks(page):
    return [Block(*found) for found in re.findall(r"(?ms)^```(\w*) ?([^\n]*)\n(.*?)^```$", page.read_text("utf-8"))]
