"""Folders that lie beside the package in a checkout, and inside it in a wheel."""

from pathlib import Path


def shipped(folder: str) -> Path:
    package = Path(__file__).parent
    if (package / folder).is_dir():
        return package / folder
    return package.parent / folder
